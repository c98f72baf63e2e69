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
    /// Creates a correction of this record, with no changes yet.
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

    /// Gives the evidence that the new values are right. A sensitive column requires it.
    pub fn evidence(self, evidence: impl Into<String>) -> Self {
        NewCorrection { evidence: Some(evidence.into()), ..self }
    }
}

/// The state of a correction.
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
    /// It was declined, or its request was rejected.
    Declined,
}

/// A change to some columns of one record. It never stores their old values.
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
    /// The columns' new values. They are stored only while the correction waits for review.
    pub values: Vec<Option<Literal>>,
    /// The evidence that the new values are right.
    pub evidence: Option<String>,
    /// Who entered it.
    pub entered_by: String,
}

impl Correction {
    /// Creates a correction that waits for review, without storing it. It gets its number when it is added to a
    /// request.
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

    /// Sets the final state, and forgets the new values.
    pub(crate) fn settle(&mut self, state: CorrectionState) {
        self.state = state;
        self.values = Vec::new();
    }
}
