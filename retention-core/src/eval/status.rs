//! Where a record stands with one action.

use serde::Serialize;

/// Where a record stands with respect to one action.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// The action is due, and nothing prevents it.
    Due,
    /// The action would be due, but a required approval is missing.
    #[strum(to_string = "awaiting approval")]
    AwaitingApproval,
    /// The action would be due, but a hold covers the record or a member of its family.
    Held,
    /// The action would be due, but another row refers to the record or to a member of its family.
    Blocked,
    /// A value that the verdict depends on cannot be read, so the record is kept.
    Unreadable,
    /// A rule's date has come, but a minimum retention period or an exception keeps the record or a member of its
    /// family.
    Floored,
    /// The action's date is still in the future.
    #[strum(to_string = "not due")]
    NotDue,
    /// A rule matches, but its period has not started, because its `from` column is not set or its event has not been
    /// recorded.
    #[strum(to_string = "not started")]
    NotStarted,
    /// The action has been carried out already.
    Done,
    /// No rule makes the action due.
    #[strum(to_string = "no rule")]
    NoRule,
}
