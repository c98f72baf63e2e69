//! An `[approvals.NAME]` table.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::document::Data;
use super::field::Field;
use crate::base::{Period, Problems};

/// An approval procedure: the stages that a disposal must pass, in order.
#[derive(Debug, Clone)]
pub(crate) struct Procedure {
    pub(crate) name: String,
    pub(crate) stages: Vec<Stage>,
    pub(crate) expires: Option<Period>,
}

/// A set of approval procedures, with one bit for each position in the policy's list.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Needs(u64);

impl Needs {
    pub(super) const MOST: usize = 64;

    pub(crate) fn of(procedure: usize) -> Needs {
        Needs(1 << (procedure % Needs::MOST))
    }

    pub(crate) fn and(self, other: Needs) -> Needs {
        Needs(self.0 | other.0)
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn has(self, procedure: usize) -> bool {
        self.0 & Needs::of(procedure).0 != 0
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = usize> {
        (0..Needs::MOST).filter(move |&procedure| self.has(procedure))
    }
}

impl FromIterator<Needs> for Needs {
    fn from_iter<I: IntoIterator<Item = Needs>>(all: I) -> Needs {
        all.into_iter().fold(Needs::default(), Needs::and)
    }
}

impl Procedure {
    pub(super) fn read(name: &str, field: &Field<'_>, problems: &mut Problems) -> Option<Procedure> {
        let name = field.as_name(name, problems)?.text;
        let fields = field.fields(&["stages", "expires"], problems)?;
        let stages = fields.require("stages", "write `stages = [{ role = \"legal\" }]`", problems);
        let stages = stages.map(|stages| stages.one_or_more(problems)).unwrap_or_default();
        Some(Procedure {
            name,
            stages: stages.iter().filter_map(|stage| read_stage(stage, problems)).collect(),
            expires: fields.get("expires").and_then(|expires| expires.period(problems)),
        })
    }
}

fn read_stage(field: &Field<'_>, problems: &mut Problems) -> Option<Stage> {
    let fields = field.fields(&["role", "count"], problems)?;
    let count = fields.get("count").map_or(Some(1), |count| match count.data() {
        Data::Int(number @ 1..=100) => u32::try_from(*number).ok(),
        _ => count.expected("a number of people from 1 to 100", problems),
    });
    let role = fields.require("role", "name the role that approves", problems)?.name(problems)?;
    Some(Stage { role: role.text, count: count?, approved_by: Vec::new() })
}

/// One step of an approval, in which a number of different people with the same role must approve.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stage {
    /// The role that the approvers must have.
    pub role: String,
    /// The number of people who must approve.
    pub count: u32,
    /// The people who have approved so far.
    pub approved_by: Vec<Approver>,
}

/// One person's approval in a [`Stage`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Approver {
    /// Their name.
    pub name: String,
    /// When they approved.
    pub at: DateTime<Utc>,
}

impl Stage {
    /// Returns whether the stage still needs more approvals.
    pub(crate) fn needs_more_approvals(&self) -> bool {
        self.approved_by.len() < self.count as usize
    }
}
