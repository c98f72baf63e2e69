//! What a compliance report says. It has no content of a record, and no subject's id.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::Serialize;

use crate::audit::{Method, Verification};
use crate::base::{ApprovalId, ArchiveId, ExceptionId, ExceptionState, HoldId, HoldState};

/// Where a policy stands, and what was disposed of in a period. `retention-report` renders it.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ComplianceReport {
    /// The policy's `title`.
    pub title: Option<String>,
    /// Its [hash](crate::Policy::hash).
    pub policy: String,
    /// Its zone, in which months are counted.
    pub time_zone: String,
    /// When it was made. All but disposals and counts of runs are as of then.
    pub generated_at: DateTime<Utc>,
    /// The start of the period.
    pub since: DateTime<Utc>,
    /// Its end.
    pub until: DateTime<Utc>,
    /// The tenant that it is limited to. It then lists only the holds, exceptions and requests that name the tenant, and no approvals.
    pub tenant: Option<String>,
    /// What needs attention, in words.
    pub findings: Vec<String>,
    /// The figures of all datasets together.
    pub totals: Figures,
    /// Those of each.
    pub datasets: BTreeMap<String, Figures>,
    /// The last twelve months, the present one and the next twelve.
    pub months: Vec<Month>,
    /// The holds that are in force, or were in the period.
    pub holds: Vec<HoldLine>,
    /// Of the holds that the trail has in force, the share that the register has too. `None` if there are none.
    pub holds_maintained: Option<f64>,
    /// The exceptions that are requested or granted.
    pub exceptions: Vec<ExceptionLine>,
    /// The requests for approval that are pending.
    pub approvals: Vec<ApprovalLine>,
    /// The subject requests that are open, or were received in the period.
    pub requests: Vec<RequestLine>,
    /// The same of legal requests, if the actor may read their log and the report is for every tenant.
    pub legal_requests: Option<Vec<RequestLine>>,
    /// The archives that are kept.
    pub archives: Vec<ArchiveLine>,
    /// How many of them have expired and are free to go. It is 0 in a tenant's report.
    pub archives_due: u64,
    /// Those that do not verify, if they were verified.
    pub broken_archives: Option<Vec<ArchiveId>>,
    /// The database's tables, and the policy's folders.
    pub tables: Vec<TableLine>,
    /// The jobs, and the runs that were of none.
    pub jobs: Vec<JobLine>,
    /// Whether the audit trail verifies.
    pub trail: Verification,
}

/// The figures of one dataset, or of all.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Figures {
    /// How many records there are.
    pub records: u64,
    /// How many a hold covers, due or not.
    pub under_hold: u64,
    /// Records that are free to go.
    pub due: u64,
    /// Records that would be due but for a hold.
    pub held: u64,
    /// Records that would be due but for a floor or an exception.
    pub floored: u64,
    /// Records that would be due but for a reference.
    pub blocked: u64,
    /// Records that would be due but for an approval.
    pub awaiting_approval: u64,
    /// Records that cannot be judged.
    pub unreadable: u64,
    /// Records that are past their time with no hold or floor: those due, blocked and awaiting approval.
    pub backlog: u64,
    /// Deletions, soft deletes, anonymisations and shreddings in the period.
    pub disposed: u64,
    /// Those among them that came more than 30 days after the end of retention.
    pub disposed_late: u64,
    /// The period's evidence by method, moves and files included.
    pub methods: BTreeMap<Method, u64>,
    /// The share of the records that is neither backlog nor unreadable. `None` if there are none, or the dataset could not be read.
    pub within_policy: Option<f64>,
    /// The share of the disposals that was not late. `None` if there were none.
    pub in_time: Option<f64>,
    /// Whether some records could not be read, so that the counts are too low.
    pub incomplete: bool,
}

/// One month of past and coming disposals.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Month {
    /// As `YYYY-MM`.
    pub month: String,
    /// As [`Figures::disposed`].
    pub disposed: u64,
    /// The unheld records that next fall due in it by their rules, as they stand now.
    pub coming: u64,
}

/// One hold.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct HoldLine {
    /// Its id.
    pub id: HoldId,
    /// Its state.
    pub state: HoldState,
    /// Its case.
    pub case: String,
    /// Why it was placed.
    pub reason: String,
    /// What it covers, with subjects and keys only counted.
    pub scope: String,
    /// Who placed it.
    pub placed_by: String,
    /// When.
    pub placed_at: DateTime<Utc>,
    /// When it ends or ended, if that is known.
    pub ends_at: Option<DateTime<Utc>>,
}

/// One exception.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ExceptionLine {
    /// Its id.
    pub id: ExceptionId,
    /// Its state.
    pub state: ExceptionState,
    /// Why it is needed.
    pub justification: String,
    /// What it covers, with subjects and keys only counted.
    pub scope: String,
    /// Who granted it.
    pub approver: Option<String>,
    /// When it ends, unless it is permanent.
    pub ends_at: Option<DateTime<Utc>>,
    /// When it is next to be reviewed.
    pub review_at: Option<DateTime<Utc>>,
    /// Whether that time has come.
    pub review_due: bool,
}

/// One request for approval.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ApprovalLine {
    /// Its id.
    pub id: ApprovalId,
    /// The dataset whose records are due.
    pub dataset: String,
    /// How many it has, descendants included.
    pub records: u64,
    /// The role whose turn it is.
    pub waits_for: Option<String>,
    /// When it was opened.
    pub requested_at: DateTime<Utc>,
}

/// One subject request or legal request.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct RequestLine {
    /// Its id.
    pub id: String,
    /// What it asks for.
    pub kind: String,
    /// Its state.
    pub state: String,
    /// When it came.
    pub received_at: DateTime<Utc>,
    /// Its deadline.
    pub due_at: DateTime<Utc>,
    /// Whether it is open.
    pub open: bool,
    /// Whether it is overdue.
    pub overdue: bool,
    /// Whether it is an erasure that is blocked until someone acts.
    pub needs_attention: bool,
}

/// The archives of one dataset, store, tenant and year.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ArchiveLine {
    /// The dataset.
    pub dataset: String,
    /// The store.
    pub store: String,
    /// The tenant.
    pub tenant: Option<String>,
    /// The year that the periods counted from.
    pub year: i32,
    /// Whether they have only counts and means.
    pub aggregate: bool,
    /// Whether they are encrypted.
    pub encrypted: bool,
    /// How many there are.
    pub archives: u64,
    /// How many records they have, or have counted.
    pub records: u64,
    /// Their size.
    pub bytes: u64,
    /// When the first of them expires.
    pub next_expiry: Option<DateTime<Utc>>,
}

/// How far the policy covers one table or folder.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct TableLine {
    /// Its name.
    pub table: String,
    /// Its dataset, if it has one.
    pub dataset: Option<String>,
    /// The rules on it and on its ancestors.
    pub rules: Vec<String>,
}

/// One job.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct JobLine {
    /// Its name; `None` for the runs that were of no job.
    pub name: Option<String>,
    /// When it runs, in words.
    pub times: Option<String>,
    /// When it last ended.
    pub last_run: Option<DateTime<Utc>>,
    /// Whether nothing failed then.
    pub last_was_clean: Option<bool>,
    /// When it is next to run.
    pub next_run: Option<DateTime<Utc>>,
    /// Whether it is more than an hour behind its time, or has neither run nor met a scheduler.
    pub behind: bool,
    /// How often it ran on the period's days.
    pub runs: u64,
    /// How many of those runs failed.
    pub failed: u64,
    /// How many of its times a scheduler found to have been missed.
    pub missed: u64,
}

impl Figures {
    /// The least [`Figures::in_time`] that needs no attention.
    pub const IN_TIME_TARGET: f64 = 0.95;

    pub(crate) fn add(&mut self, other: &Figures) {
        self.records += other.records;
        self.under_hold += other.under_hold;
        self.due += other.due;
        self.held += other.held;
        self.floored += other.floored;
        self.blocked += other.blocked;
        self.awaiting_approval += other.awaiting_approval;
        self.unreadable += other.unreadable;
        self.disposed += other.disposed;
        self.disposed_late += other.disposed_late;
        self.incomplete |= other.incomplete;
        other.methods.iter().for_each(|(method, count)| *self.methods.entry(*method).or_default() += count);
    }

    /// Works out the backlog and the shares from the counts.
    pub(crate) fn conclude(&mut self) {
        let rest =
            |part: u64, whole: u64| (whole > 0).then(|| whole.saturating_sub(part) as f64 / whole as f64);
        self.backlog = self.due + self.blocked + self.awaiting_approval;
        self.within_policy = rest(self.backlog + self.unreadable, self.records).filter(|_| !self.incomplete);
        self.in_time = rest(self.disposed_late, self.disposed);
    }
}
