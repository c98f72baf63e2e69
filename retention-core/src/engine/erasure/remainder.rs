//! Reduces the reasons of a verdict to the one obstacle that an erasure reports.

use crate::base::time::PAST;
use crate::base::{Instant, NEVER, Reason, quoted};
use crate::model::Obstacle;

// These texts are stored with a request and matched later. Rewording one would lose the stored remainders.

/// The detail for a record whose id differs from the person's only in case, accents, space or leading zeros.
pub(super) const NEAR_MATCH: &str = "it has the id in another spelling; if it is the same person's, open a request for \
that spelling, and otherwise close this one";

/// The detail for a child record that names the person as its parent, after the application deleted the person's row.
pub(super) const ORPHAN: &str =
    "its parent has been deleted, so no erasure reaches it; give its dataset a `subject`";

/// The detail for a record that may be newer than the erasure, or may only have been moved.
pub(super) const NEW_TABLE: &str = "its table has joined the policy or has a new key since the erasure began; \
close this request and open another";

/// The detail for a dataset that finds people by an identifier, when the person's value of it could not be read.
pub(super) const UNRESOLVED: &str = "it is searched by a value of the person's own records, which was not known when the erasure \
    began; close this request and open another, with their address as its subject if their own record is gone";

/// Why a record has not been erased yet.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Remaining {
    pub(super) obstacle: Obstacle,
    pub(super) detail: Option<String>,
    pub(super) basis: Option<String>,
    pub(super) until: Option<Instant>,
    pub(super) blocker: Blocker,
}

/// What blocks a record, ordered from the least serious to the most.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Blocker {
    /// Nothing, a hold, or a record of the same person.
    Lawful,
    /// A row of this table, which may be the same person's.
    Table(String),
    /// A descendant in this dataset, which the erasure does not delete.
    Dataset(String),
    /// Another person's record, a cycle of references, or a key that other records still need.
    Stranger,
}

impl Remaining {
    pub(super) fn new(obstacle: Obstacle) -> Remaining {
        Remaining { obstacle, detail: None, basis: None, until: None, blocker: Blocker::Lawful }
    }

    pub(super) fn because(obstacle: Obstacle, detail: impl ToString) -> Remaining {
        Remaining { detail: Some(detail.to_string()), ..Remaining::new(obstacle) }
    }

    /// Returns the obstacle to report for these reasons, or `None` if none of them keeps the record.
    pub(super) fn of(reasons: &[Reason], now: Instant) -> Option<Remaining> {
        Remaining::foremost(reasons.iter().map(|reason| Remaining::one(reason, now)))
    }

    /// Picks the obstacle to report. Anything that would keep the record without a hold ranks above a hold, so that a
    /// change in the reported obstacle does not reveal the hold.
    pub(super) fn foremost(stays: impl IntoIterator<Item = Option<Remaining>>) -> Option<Remaining> {
        let rank = |stay: &Remaining| {
            let dated = matches!(stay.obstacle, Obstacle::Grace | Obstacle::Floor);
            (
                stay.obstacle == Obstacle::Unfinished,
                if dated { stay.until.unwrap_or(NEVER) } else { PAST },
                std::cmp::Reverse(stay.obstacle),
                stay.blocker.clone(),
            )
        };
        stays.into_iter().flatten().max_by_key(rank)
    }

    /// Converts one reason to an obstacle, or returns `None` if that reason does not keep the record.
    fn one(reason: &Reason, now: Instant) -> Option<Remaining> {
        let by_rule =
            |obstacle, rule: &str| Remaining::because(obstacle, format_args!("rule {}", quoted(rule)));
        let blocker = match reason.innermost() {
            Reason::Referenced { table, .. } => Blocker::Table(table.clone()),
            Reason::AnotherSubject | Reason::Circular | Reason::KeyNeeded { .. } => Blocker::Stranger,
            Reason::NotErased => match reason {
                Reason::Descendant { dataset, .. } => Blocker::Dataset(dataset.clone()),
                _ => Blocker::Lawful,
            },
            _ => Blocker::Lawful,
        };
        let stay = match reason.innermost() {
            Reason::Erasure { due, .. } => {
                Remaining { until: Some(due.filter(|due| now < *due)?), ..Remaining::new(Obstacle::Grace) }
            }
            Reason::Floor { rule, until, basis } => {
                Remaining { until: *until, basis: basis.clone(), ..by_rule(Obstacle::Floor, rule) }
            }
            Reason::Counted { rule, basis, .. } => {
                Remaining { basis: basis.clone(), ..by_rule(Obstacle::Floor, rule) }
            }
            Reason::FloorNotStarted { rule, .. } => by_rule(Obstacle::Unfinished, rule),
            Reason::Held { .. } | Reason::HoldFlag { .. } => Remaining::new(Obstacle::Hold),
            Reason::Excepted { .. } => Remaining::new(Obstacle::Exception),
            Reason::ApprovalNeeded { .. } | Reason::ApprovalRefused { .. } => {
                Remaining::new(Obstacle::AwaitingApproval)
            }
            cause @ Reason::Unreadable { .. } => Remaining::because(Obstacle::Unreadable, cause),
            Reason::Referenced { table, columns } | Reason::ReferrerHeld { table, columns } => {
                Remaining::because(
                    Obstacle::Blocked,
                    Reason::Referenced { table: table.clone(), columns: columns.clone() },
                )
            }
            Reason::ErasurePending if reason.innermost() == reason => return None,
            cause @ (Reason::AnotherSubject
            | Reason::NotErased
            | Reason::ErasurePending
            | Reason::Circular
            | Reason::KeyNeeded { .. }) => match reason {
                Reason::Descendant { dataset, .. } => Remaining::because(
                    Obstacle::Blocked,
                    format_args!("it has a descendant in {}, and {cause}", quoted(dataset)),
                ),
                _ => Remaining::because(Obstacle::Blocked, cause),
            },
            Reason::RemovalPending
            | Reason::ShredPending
            | Reason::Scheduled { .. }
            | Reason::LastOwnerGone
            | Reason::NotStarted { .. }
            | Reason::FloorEnded { .. }
            | Reason::Outranked { .. }
            | Reason::Descendant { .. }
            | Reason::Ancestor { .. }
            | Reason::Done
            | Reason::NoRule => return None,
        };
        Some(Remaining { blocker, ..stay })
    }
}
