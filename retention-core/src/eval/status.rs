//! Where a record stands with one action.

use std::fmt;

use serde::Serialize;

/// Where a record stands with respect to one action.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// Free to go.
    Due,
    /// It would be due, but it lacks an approval.
    AwaitingApproval,
    /// It would be due, but a hold covers it or one of its family.
    Held,
    /// It would be due, but another row refers to it or to one of its family.
    Blocked,
    /// Something that the verdict depends on cannot be read, so it stays.
    Unreadable,
    /// A rule's date has come, but a floor or an exception keeps it or one of its family.
    Floored,
    /// Its date is still to come.
    NotDue,
    /// A rule matches, but its clock has not started.
    NotStarted,
    /// The action has been carried out already.
    Done,
    /// No rule makes the action due.
    NoRule,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Status::Due => "due",
            Status::AwaitingApproval => "awaiting approval",
            Status::Held => "held",
            Status::Blocked => "blocked",
            Status::Unreadable => "unreadable",
            Status::Floored => "floored",
            Status::NotDue => "not due",
            Status::NotStarted => "not started",
            Status::Done => "done",
            Status::NoRule => "no rule",
        })
    }
}
