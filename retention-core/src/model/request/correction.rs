//! A change to one of a person's records, at their request.

use serde::{Deserialize, Serialize};

use crate::base::Key;
use crate::policy::Literal;

/// A correction that has yet to be entered.
#[derive(Debug, Clone)]
#[must_use]
pub struct NewCorrection {
    pub(crate) dataset: String,
    pub(crate) key: Key,
    pub(crate) changes: Vec<(String, Option<Literal>)>,
    pub(crate) evidence: Option<String>,
}

impl NewCorrection {
    /// A correction of this record, with no change yet.
    pub fn new(dataset: impl Into<String>, key: impl Into<Key>) -> Self {
        NewCorrection { dataset: dataset.into(), key: key.into(), changes: Vec::new(), evidence: None }
    }

    /// Gives a column a new value. Text is read as the column's type.
    pub fn set(mut self, column: impl Into<String>, value: impl Into<Literal>) -> Self {
        self.changes.push((column.into(), Some(value.into())));
        self
    }

    /// Sets a column to NULL.
    pub fn clear(mut self, column: impl Into<String>) -> Self {
        self.changes.push((column.into(), None));
        self
    }

    /// Says what shows that the new values are right. A sensitive column needs it.
    pub fn evidence(self, evidence: impl Into<String>) -> Self {
        NewCorrection { evidence: Some(evidence.into()), ..self }
    }
}

/// Where a correction stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CorrectionState {
    /// It waits for review.
    #[strum(to_string = "waiting for review")]
    Waiting,
    /// The record has been changed.
    Applied,
    /// It was turned down, or its request was.
    Declined,
}

/// A change to some columns of one record. It never has their old values.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Correction {
    /// Its number within its request, counted from 1.
    pub number: usize,
    /// Its state.
    pub state: CorrectionState,
    /// The record's dataset.
    pub dataset: String,
    /// The record's key.
    pub key: Vec<String>,
    /// The columns.
    pub columns: Vec<String>,
    /// Their new values, but only while it waits.
    pub values: Vec<Option<Literal>>,
    /// What shows that they are right.
    pub evidence: Option<String>,
    /// Who entered it.
    pub entered_by: String,
}

impl Correction {
    /// A correction that waits, without storing it. Its number is given when a request takes it in.
    pub(crate) fn new(new: NewCorrection, entered_by: &str) -> Correction {
        let (columns, values) = new.changes.into_iter().unzip();
        Correction {
            number: 0,
            state: CorrectionState::Waiting,
            dataset: new.dataset,
            key: new.key.spelled(),
            columns,
            values,
            evidence: new.evidence,
            entered_by: entered_by.to_owned(),
        }
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.state == CorrectionState::Waiting
    }

    pub(crate) fn settle(&mut self, state: CorrectionState) {
        self.state = state;
        self.values = Vec::new();
    }
}
