//! The reasons that explain a verdict.

use std::fmt;

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::{
    ApprovalId, Count, ExceptionId, HoldId, Printable, SubjectRequestId, Unreadable, instant, quoted,
    quoted_list,
};

/// One fact behind a verdict. Reasons sort in the order of these variants, holds first.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reason {
    /// A hold covers the record.
    #[non_exhaustive]
    Held {
        /// The hold.
        hold: HoldId,
        /// The hold's case.
        case: String,
        /// When it stops protecting the record, if that is set.
        until: Option<DateTime<Utc>>,
    },
    /// The application's own hold flag is set on the record or on an ancestor.
    #[non_exhaustive]
    HoldFlag {
        /// The dataset that has the flag.
        dataset: String,
        /// The flag's column.
        column: String,
    },
    /// A value that the verdict depends on cannot be read.
    #[non_exhaustive]
    Unreadable {
        /// The value's column.
        column: String,
        /// What is wrong with the value.
        cause: Unreadable,
        /// The rule that needs the value.
        rule: Option<String>,
    },
    /// A minimum retention period (a floor) keeps the record.
    #[non_exhaustive]
    Floor {
        /// The rule.
        rule: String,
        /// When the period ends, or `None` if it never does.
        until: Option<DateTime<Utc>>,
        /// The rule's legal basis.
        basis: Option<String>,
    },
    /// A minimum retention period has not started, so it keeps the record indefinitely.
    #[non_exhaustive]
    FloorNotStarted {
        /// The rule.
        rule: String,
        /// The columns, or the event, that would start the period.
        columns: Vec<String>,
    },
    /// A rule's `keep` keeps the record.
    #[non_exhaustive]
    Counted {
        /// The rule.
        rule: String,
        /// The first count that includes the record. It is `None` if the record cannot be counted, because it has no
        /// group or no time in the past.
        count: Option<Count>,
        /// The rule's legal basis.
        basis: Option<String>,
    },
    /// An exception keeps the record.
    #[non_exhaustive]
    Excepted {
        /// The exception.
        exception: ExceptionId,
        /// When it ends; `None` for a permanent one.
        until: Option<DateTime<Utc>>,
    },
    /// A reviewer rejected the disposal of the record or of a member of its family, or excluded that record.
    #[non_exhaustive]
    ApprovalRefused {
        /// The approval request in which the reviewer did so.
        request: ApprovalId,
    },
    /// The disposal needs an approval.
    #[non_exhaustive]
    ApprovalNeeded {
        /// The name of the policy's `[approvals.NAME]`.
        procedure: String,
        /// The pending request that includes the record, if there is one.
        request: Option<ApprovalId>,
    },
    /// A row outside the family refers to the record.
    #[non_exhaustive]
    Referenced {
        /// That row's table.
        table: String,
        /// Its referring columns.
        columns: Vec<String>,
    },
    /// A reference to the record could be set to NULL, but the referring row is held.
    #[non_exhaustive]
    ReferrerHeld {
        /// That row's table.
        table: String,
        /// Its referring columns.
        columns: Vec<String>,
    },
    /// The object is the linked file of a deleted row. It is removed once no hold on that row keeps it.
    RemovalPending,
    /// An encryption key that the record names is due to be destroyed, and that must happen first.
    ShredPending,
    /// The record shares its encryption key with another record, which must stay readable.
    #[non_exhaustive]
    KeyNeeded {
        /// The other record's dataset.
        dataset: String,
        /// Whether the other record is in an archive.
        archived: bool,
    },
    /// The record belongs to another person, so this erasure does not delete it.
    AnotherSubject,
    /// The `on_erasure` of the record's dataset does not delete it.
    NotErased,
    /// An erasure has yet to process the record, and must do so first.
    ErasurePending,
    /// Records of the family refer to each other in a cycle, through columns that cannot be NULL.
    Circular,
    /// Something keeps a descendant, and so keeps the record.
    #[non_exhaustive]
    Descendant {
        /// The descendant's dataset.
        dataset: String,
        /// The descendant's key. If several descendants are kept for the same reason, only one is named.
        key: Vec<String>,
        /// What keeps the descendant.
        reason: Box<Reason>,
    },
    /// A person's request for erasure sets the date of the action.
    #[non_exhaustive]
    Erasure {
        /// The request.
        request: SubjectRequestId,
        /// When the action is due, after any grace period.
        due: Option<DateTime<Utc>>,
    },
    /// The dataset has `owned_by`, and the last record that referred to this one has been disposed of.
    LastOwnerGone,
    /// A rule sets the date of the action.
    #[non_exhaustive]
    Scheduled {
        /// The rule.
        rule: String,
        /// The time in its `from` column.
        from: Option<DateTime<Utc>>,
        /// When the action is due, or `None` if it is due as soon as the rule matches.
        due: Option<DateTime<Utc>>,
        /// The rule's legal basis.
        basis: Option<String>,
    },
    /// A rule matches, but its period has not started.
    #[non_exhaustive]
    NotStarted {
        /// The rule.
        rule: String,
        /// The columns, or the event, that would start the period.
        columns: Vec<String>,
    },
    /// A minimum retention period applied and has ended.
    #[non_exhaustive]
    FloorEnded {
        /// The rule.
        rule: String,
        /// When the period ended.
        at: DateTime<Utc>,
    },
    /// A rule matches, but one of a higher priority decides.
    #[non_exhaustive]
    Outranked {
        /// The rule with the lower priority.
        rule: String,
    },
    /// The record is deleted together with an ancestor. The inner reason is about that ancestor.
    #[non_exhaustive]
    Ancestor {
        /// The ancestor's dataset.
        dataset: String,
        /// The ancestor's key.
        key: Vec<String>,
        /// One reason from the ancestor's verdict.
        reason: Box<Reason>,
    },
    /// The action has been carried out already.
    Done,
    /// No rule makes the action due for this record.
    NoRule,
}

impl Reason {
    /// Returns the underlying reason, without any [`Reason::Descendant`] or [`Reason::Ancestor`] around it.
    pub fn innermost(&self) -> &Reason {
        match self {
            Reason::Descendant { reason, .. } | Reason::Ancestor { reason, .. } => reason.innermost(),
            other => other,
        }
    }

    /// Returns the reason without the end date and legal basis of a floor, so that the same reason compares equal
    /// across records.
    pub(crate) fn topic(&self) -> Reason {
        match self {
            Reason::Floor { rule, .. } => Reason::Floor { rule: rule.clone(), until: None, basis: None },
            other => other.clone(),
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rule_with = |rule: &str, basis: &Option<String>| match basis {
            Some(basis) => format!("rule {} ({})", quoted(rule), Printable(basis)),
            None => format!("rule {}", quoted(rule)),
        };
        let end = |until: &Option<DateTime<Utc>>, otherwise: &str| {
            until.map_or_else(|| otherwise.to_owned(), |until| format!("until {}", instant(until)))
        };
        match self {
            Reason::Held { hold, case, until } => {
                write!(f, "hold {hold} (case {}) covers it {}", Printable(case), end(until, "until released"))
            }
            Reason::HoldFlag { dataset, column } => {
                write!(f, "the hold flag {} of {} is raised", quoted(column), quoted(dataset))
            }
            Reason::Unreadable { column, cause, .. } => {
                write!(f, "{} is unreadable: {cause}", quoted(column))
            }
            Reason::Floor { rule, until, basis } => {
                write!(f, "{} keeps it {}", rule_with(rule, basis), end(until, "forever"))
            }
            Reason::FloorNotStarted { rule, columns } => {
                write!(f, "rule {} keeps it, and its clock waits for {}", quoted(rule), quoted_list(columns))
            }
            Reason::Counted { rule, count: Some(count), basis } => {
                write!(f, "{} keeps it by its count `{count}`", rule_with(rule, basis))
            }
            Reason::Counted { rule, count: None, basis } => {
                write!(
                    f,
                    "{} keeps it, since it has no group or no time in the past to be counted by",
                    rule_with(rule, basis)
                )
            }
            Reason::AnotherSubject => f.write_str("it is another person's"),
            Reason::NotErased => f.write_str("its `on_erasure` does not delete it"),
            Reason::ErasurePending => f.write_str("its own erasure comes first"),
            Reason::Erasure { request, due } => {
                write!(f, "the erasure {request} makes it due")?;
                due.map_or(Ok(()), |due| write!(f, " at {}", instant(due)))
            }
            Reason::ShredPending => f.write_str("its key is due to be shredded first"),
            Reason::RemovalPending => {
                f.write_str("it is the file of a deleted row, and goes on that row's terms")
            }
            Reason::KeyNeeded { dataset, archived } => {
                write!(
                    f,
                    "{} record of {} still needs its key",
                    if *archived { "an archived" } else { "a" },
                    quoted(dataset)
                )
            }
            Reason::Excepted { exception, until } => {
                write!(f, "exception {exception} keeps it {}", end(until, "until revoked"))
            }
            Reason::ApprovalRefused { request } => {
                write!(f, "it was rejected or excluded in {request}, and stays until that is reopened")
            }
            Reason::ApprovalNeeded { procedure, request: Some(request) } => {
                write!(f, "it needs the approval {}, and {request} is pending", quoted(procedure))
            }
            Reason::ApprovalNeeded { procedure, request: None } => {
                write!(f, "it needs the approval {}", quoted(procedure))
            }
            Reason::Referenced { table, columns } => {
                write!(f, "a row of {} refers to it through {}", quoted(table), quoted_list(columns))
            }
            Reason::ReferrerHeld { table, columns } => {
                write!(f, "a held row of {} refers to it through {}", quoted(table), quoted_list(columns))
            }
            Reason::Circular => {
                f.write_str("its family has a circle of references that cannot be set to NULL")
            }
            Reason::Descendant { dataset, key, reason } => {
                write!(f, "descendant {} {}: {reason}", Printable(dataset), Printable(key.join(" ")))
            }
            Reason::Scheduled { rule, from, due, basis } => {
                let due = due.map_or_else(|| "at once".to_owned(), |due| format!("at {}", instant(due)));
                write!(f, "{} makes it due {due}", rule_with(rule, basis))?;
                from.map_or(Ok(()), |from| write!(f, ", counted from {}", instant(from)))
            }
            Reason::NotStarted { rule, columns } => {
                write!(f, "rule {} waits for {}", quoted(rule), quoted_list(columns))
            }
            Reason::FloorEnded { rule, at } => {
                write!(f, "the floor of rule {} ended at {}", quoted(rule), instant(*at))
            }
            Reason::Outranked { rule } => {
                write!(f, "rule {} matches, but has a lower priority", quoted(rule))
            }
            Reason::Ancestor { dataset, key, reason } => {
                write!(f, "goes with {} {}: {reason}", Printable(dataset), Printable(key.join(" ")))
            }
            Reason::LastOwnerGone => f.write_str("the last record that owned it has been disposed of"),
            Reason::Done => f.write_str("it has been done already"),
            Reason::NoRule => f.write_str("no rule makes it due"),
        }
    }
}
