//! Where a record stands with one action.

use serde::Serialize;

/// Where a record stands with respect to one action.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// Free to go.
    Due,
    /// It would be due, but it lacks an approval.
    #[strum(to_string = "awaiting approval")]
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
    #[strum(to_string = "not due")]
    NotDue,
    /// A rule matches, but its clock has not started.
    #[strum(to_string = "not started")]
    NotStarted,
    /// The action has been carried out already.
    Done,
    /// No rule makes the action due.
    #[strum(to_string = "no rule")]
    NoRule,
}
