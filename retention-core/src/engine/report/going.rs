//! The records that a plan lists as due.

use std::fmt;

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::Report;
use crate::base::{Printable, SubjectRequestId, instant, quoted};
use crate::policy::Action;

/// One record that a run would dispose of. A descendant has the rule and the date of the record that it goes with.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct GoingRecord {
    /// The record's key.
    pub key: Vec<String>,
    /// What would be done. A record on which two actions are due is listed once for each.
    pub action: Action,
    /// The id of the rule that makes it due. It is `None` if an erasure does.
    pub rule: Option<String>,
    /// The erasure that makes it due.
    pub request: Option<SubjectRequestId>,
    /// When it fell due. It is `None` if the rule has no date, because it acts on whatever its `when` matches.
    pub due_at: Option<DateTime<Utc>>,
}

impl Report {
    pub(super) fn write_going(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.datasets.values().any(|counts| !counts.going.is_empty()) {
            write!(f, "\n\nThe first records that are due:")?;
        }
        for (name, counts) in &self.datasets {
            for GoingRecord { key, action, rule, request, due_at } in &counts.going {
                write!(f, "\n  {} {}: {action}", Printable(name), Printable(key.join(" ")))?;
                rule.iter().try_for_each(|rule| write!(f, ", by rule {}", quoted(rule)))?;
                request.iter().try_for_each(|request| write!(f, ", for erasure {request}"))?;
                due_at.iter().try_for_each(|due_at| write!(f, ", due at {}", instant(*due_at)))?;
            }
        }
        Ok(())
    }
}
