//! What a plan or run found and did.

use std::collections::BTreeMap;
use std::fmt;

use chrono::{DateTime, Utc};
use serde::Serialize;

use crate::store::Space;
use crate::text::{count_of, instant};
use crate::{Action, ApprovalId, CertificateId, Printable, Problem, Reason, Status};

/// What a plan or run found and did. Its `Display` is a table for a terminal.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// Whether this is a plan, in which nothing was changed.
    pub plan: bool,
    /// The instant at which the rules were applied.
    pub as_of: DateTime<Utc>,
    /// The [hash](crate::Policy::hash) of the policy.
    pub policy: String,
    /// The counts for each dataset, and for any other table that rows were detached from.
    pub datasets: BTreeMap<String, DatasetReport>,
    /// What deserves a look.
    pub warnings: Vec<Problem>,
    /// Why it stopped before the end. The counts are then of what it got to.
    pub stopped: Option<Stop>,
    /// The numbers of the first and last audit entries for the disposals.
    pub evidence: Option<(u64, u64)>,
    /// The certificate for the disposals. One is issued if there were any, and a signing key.
    pub certificate: Option<CertificateId>,
    /// The requests for approval that were pending when the run ended, its own among them.
    pub pending_approvals: Vec<ApprovalId>,
    /// Why the certificate, the requests or the notification could not be written. The disposals stand.
    pub closing_error: Option<String>,
    /// What became of the space, if the store says.
    pub space: Option<Space>,
    /// Why the space could not be reclaimed. The disposals stand.
    pub space_error: Option<String>,
}

/// Why a plan or run stopped before the end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Stop {
    /// It used up its time budget.
    TimeBudget,
    /// It was cancelled.
    Cancelled,
    /// Replicas did not catch up within ten minutes.
    ReplicaLag,
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Stop::TimeBudget => "its time budget was used up",
            Stop::Cancelled => "it was cancelled",
            Stop::ReplicaLag => "replicas did not catch up within ten minutes",
        })
    }
}

/// The counts for one dataset. Descendants that would go with a record are counted as it is.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct DatasetReport {
    /// Records that were free to go: in a run, those disposed of and those that failed.
    pub due: u64,
    /// Records that were deleted or changed. It is 0 in a plan.
    pub disposed: u64,
    /// Records that would be due but for a hold.
    pub held: u64,
    /// Records that would be due but for a reference.
    pub blocked: u64,
    /// Records that would be due but for an approval.
    pub awaiting_approval: u64,
    /// Records that stay because something about them cannot be read.
    pub unreadable: u64,
    /// Records that were due, but that the store did not dispose of. The next run tries again.
    pub failed: u64,
    /// Records whose rule's date has come, but that a floor keeps.
    pub floored: u64,
    /// Records whose clock has not started.
    pub not_started: u64,
    /// References in this dataset that were, or would be, set to NULL.
    pub detached: u64,
    /// For each action, the records that it was, or would be, carried out on.
    pub actions: BTreeMap<Action, u64>,
    /// The first few records of each kind that were left, with the reasons.
    pub left: Vec<LeftRecord>,
    /// Why the dataset was not swept to its end. Its counts are then incomplete.
    pub error: Option<String>,
}

/// Why a record was left.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Leftover {
    /// The store did not dispose of it.
    Failed,
    /// See [`Status::Unreadable`].
    Unreadable,
    /// See [`Status::Blocked`].
    Blocked,
    /// See [`Status::AwaitingApproval`].
    AwaitingApproval,
    /// See [`Status::Held`].
    Held,
    /// See [`Status::Floored`].
    Floored,
    /// See [`Status::NotStarted`].
    NotStarted,
}

impl Leftover {
    /// How a status is counted, if it is.
    pub(super) fn of(status: Status) -> Option<Leftover> {
        match status {
            Status::AwaitingApproval => Some(Leftover::AwaitingApproval),
            Status::Held => Some(Leftover::Held),
            Status::Blocked => Some(Leftover::Blocked),
            Status::Unreadable => Some(Leftover::Unreadable),
            Status::Floored => Some(Leftover::Floored),
            Status::NotStarted => Some(Leftover::NotStarted),
            Status::Due | Status::NotDue | Status::Done | Status::NoRule => None,
        }
    }
}

/// One record that was left.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LeftRecord {
    /// Its key.
    pub key: Vec<String>,
    /// How it was counted.
    pub kind: Leftover,
    /// The reasons in its verdict.
    pub reasons: Vec<Reason>,
    /// What the store said, if it failed.
    pub error: Option<String>,
}

impl DatasetReport {
    pub(super) fn add(&mut self, kind: Leftover, count: u64) {
        match kind {
            Leftover::Failed => {
                self.failed += count;
                self.due += count;
            }
            Leftover::Unreadable => self.unreadable += count,
            Leftover::Blocked => self.blocked += count,
            Leftover::AwaitingApproval => self.awaiting_approval += count,
            Leftover::Held => self.held += count,
            Leftover::Floored => self.floored += count,
            Leftover::NotStarted => self.not_started += count,
        }
    }
}

impl Report {
    /// Whether nothing failed and everything could be read. Held and blocked records are normal, and
    /// so is using up a time budget.
    pub fn is_clean(&self) -> bool {
        let clean =
            |dataset: &DatasetReport| dataset.failed + dataset.unreadable == 0 && dataset.error.is_none();
        matches!(self.stopped, None | Some(Stop::TimeBudget))
            && self.space_error.is_none()
            && self.closing_error.is_none()
            && self.datasets.values().all(clean)
    }

    fn write_table(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        type Count = fn(&DatasetReport) -> u64;
        let columns: [(&str, Count, bool); 10] = [
            ("due", |counts| counts.due, true),
            ("disposed", |counts| counts.disposed, !self.plan),
            ("held", |counts| counts.held, true),
            ("blocked", |counts| counts.blocked, true),
            ("awaiting approval", |counts| counts.awaiting_approval, false),
            ("floored", |counts| counts.floored, false),
            ("not started", |counts| counts.not_started, false),
            ("unreadable", |counts| counts.unreadable, true),
            ("failed", |counts| counts.failed, !self.plan),
            ("detached", |counts| counts.detached, false),
        ];
        let shown = columns.into_iter().filter_map(|(title, count, always)| {
            let largest = self.datasets.values().map(count).max().unwrap_or(0);
            (always || largest > 0).then(|| (title, count, title.len().max(largest.to_string().len())))
        });
        let shown: Vec<_> = shown.collect();
        let width =
            self.datasets.keys().map(|name| Printable(name).to_string().chars().count()).fold(7, usize::max);
        write!(f, "{:width$}", "dataset")?;
        shown.iter().try_for_each(|(title, _, width)| write!(f, "  {title:>width$}"))?;
        write!(f, "  actions")?;
        for (name, counts) in &self.datasets {
            write!(f, "\n{:width$}", Printable(name))?;
            shown.iter().try_for_each(|(_, count, width)| write!(f, "  {:>width$}", count(counts)))?;
            let actions: Vec<String> =
                counts.actions.iter().map(|(action, count)| format!("{action} {count}")).collect();
            write!(f, "  {}", if actions.is_empty() { "-".to_owned() } else { actions.join(", ") })?;
        }
        Ok(())
    }

    /// Lists the records that need someone to act. Those that holds and floors keep do not.
    fn write_trouble(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = Vec::new();
        for (name, counts) in &self.datasets {
            lines.extend(counts.error.iter().map(|error| format!("{name}: stopped early: {error}")));
            for record in &counts.left {
                let why = |wanted: fn(&Reason) -> bool| {
                    let causes = record.reasons.iter().filter(|reason| wanted(reason.innermost()));
                    causes.map(Reason::to_string).collect::<Vec<_>>().join("; ")
                };
                let what = match record.kind {
                    Leftover::Failed => format!("failed: {}", record.error.as_deref().unwrap_or_default()),
                    Leftover::Unreadable => why(|reason| matches!(reason, Reason::Unreadable { .. })),
                    Leftover::Blocked => {
                        let blocks = |reason: &Reason| {
                            matches!(
                                reason,
                                Reason::Referenced { .. } | Reason::ReferrerHeld { .. } | Reason::Circular
                            )
                        };
                        format!("blocked: {}", why(blocks))
                    }
                    Leftover::AwaitingApproval
                    | Leftover::Held
                    | Leftover::Floored
                    | Leftover::NotStarted => continue,
                };
                lines.push(format!("{name} {}: {what}", record.key.join(" ")));
            }
        }
        if !lines.is_empty() {
            write!(f, "\n\nThe first records that need attention:")?;
        }
        if self.datasets.values().any(|counts| counts.blocked > 0) {
            lines.push("To free blocked records, give the referring table a rule or a `parent`, or list its column in `detach`.".to_owned());
        }
        lines.iter().try_for_each(|line| write!(f, "\n  {}", Printable(line)))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let title = if self.plan { "Plan" } else { "Run" };
        writeln!(f, "{title} as of {}\n", instant(self.as_of))?;
        self.write_table(f)?;
        self.write_trouble(f)?;
        self.stopped.iter().try_for_each(|why| write!(f, "\n\nIt stopped before the end, because {why}."))?;
        self.warnings.iter().try_for_each(|warning| write!(f, "\n\nwarning: {warning}"))?;
        match self.evidence {
            Some((first, last)) if first == last => write!(f, "\n\nEvidence: audit entry {first}.")?,
            Some((first, last)) => write!(f, "\n\nEvidence: audit entries {first} to {last}.")?,
            None if self.plan => {}
            None => write!(f, "\n\nNothing was disposed of.")?,
        }
        self.certificate.iter().try_for_each(|id| write!(f, "\nCertificate: {id}."))?;
        self.closing_error
            .iter()
            .try_for_each(|error| write!(f, "\nThe disposals stand, but {}", Printable(error)))?;
        if !self.pending_approvals.is_empty() {
            let ids: Vec<String> = self.pending_approvals.iter().map(ToString::to_string).collect();
            write!(f, "\nWaiting for approval: {}.", ids.join(", "))?;
        }
        if let Some(space) = self.space.filter(|space| self.evidence.is_some() || space.returned_bytes > 0) {
            let (free, returned) = (size(space.free_bytes), size(space.returned_bytes));
            write!(
                f,
                "\nSpace: {free} free for reuse inside the database, {returned} returned to the system."
            )?;
        }
        self.space_error
            .iter()
            .try_for_each(|error| write!(f, "\nSpace was not reclaimed: {}", Printable(error)))
    }
}

fn size(bytes: u64) -> String {
    match bytes {
        0..1_000 => count_of(bytes, "byte"),
        1_000..1_000_000 => format!("{:.1} kB", bytes as f64 / 1e3),
        _ => format!("{:.1} MB", bytes as f64 / 1e6),
    }
}
