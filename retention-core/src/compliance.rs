//! The contents of a compliance report. A report contains no record's content and no subject's id.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::Serialize;

use crate::audit::{Method, Verification};
use crate::base::{ApprovalId, ArchiveId, ExceptionId, ExceptionState, HoldId, HoldState};

/// A report on how well the data complies with the policy, and on what was disposed of in a period. `retention-report`
/// renders it.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ComplianceReport {
    /// The policy's `title`.
    pub title: Option<String>,
    /// The policy's [hash](crate::Policy::hash).
    pub policy: String,
    /// The policy's time zone, in which months are counted.
    pub time_zone: String,
    /// When the report was made. Everything except the disposals and the counts of runs is as of this time.
    pub generated_at: DateTime<Utc>,
    /// The start of the period.
    pub since: DateTime<Utc>,
    /// The end of the period.
    pub until: DateTime<Utc>,
    /// The tenant that the report is limited to, if any. Such a report lists only the holds, exceptions and requests
    /// that name the tenant, and no approvals.
    pub tenant: Option<String>,
    /// Descriptions of the things that need attention.
    pub findings: Vec<String>,
    /// The figures of all datasets together.
    pub totals: Figures,
    /// The figures of each dataset, by name.
    pub datasets: BTreeMap<String, Figures>,
    /// The last twelve months, the current month and the next twelve.
    pub months: Vec<Month>,
    /// The holds that are in force, or were in force during the period.
    pub holds: Vec<HoldLine>,
    /// The share of the holds in force according to the audit trail that are also in the register of holds. It is
    /// `None` if the trail has no hold in force.
    pub holds_maintained: Option<f64>,
    /// The exceptions that are requested or granted.
    pub exceptions: Vec<ExceptionLine>,
    /// The requests for approval that are pending.
    pub approvals: Vec<ApprovalLine>,
    /// The subject requests that are open, or were received in the period.
    pub requests: Vec<RequestLine>,
    /// The legal requests that are open, or were received in the period. It is `None` in a tenant's report, or if the
    /// actor may not read legal requests.
    pub legal_requests: Option<Vec<RequestLine>>,
    /// The archives that are kept.
    pub archives: Vec<ArchiveLine>,
    /// The number of archives that have expired and can be removed. It is 0 in a tenant's report.
    pub archives_due: u64,
    /// The archives that failed verification. It is `None` if the archives were not verified.
    pub broken_archives: Option<Vec<ArchiveId>>,
    /// The database's tables, and the policy's folders.
    pub tables: Vec<TableLine>,
    /// The jobs, and a line for the runs that no job started.
    pub jobs: Vec<JobLine>,
    /// The result of verifying the audit trail.
    pub trail: Verification,
}

/// The figures of one dataset, or of all.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Figures {
    /// The number of records.
    pub records: u64,
    /// The number of records that a hold covers, whether or not they are due.
    pub under_hold: u64,
    /// Records that are due, and that nothing keeps.
    pub due: u64,
    /// Records that would be due but for a hold.
    pub held: u64,
    /// Records that would be due but for a minimum retention period, a `keep` or an exception.
    pub floored: u64,
    /// Records that would be due but for a reference from another record.
    pub blocked: u64,
    /// Records that would be due but for a missing approval.
    pub awaiting_approval: u64,
    /// Records that cannot be evaluated, because a value is unreadable.
    pub unreadable: u64,
    /// The sum of `due`, `blocked` and `awaiting_approval`. These records are past their date, and no hold or minimum
    /// keeps them.
    pub backlog: u64,
    /// Deletions, soft deletes, anonymisations and shreddings in the period.
    pub disposed: u64,
    /// The number of those disposals that came more than 30 days after the end of retention.
    pub disposed_late: u64,
    /// The counts in the period's evidence for each method, including moves and deleted files.
    pub methods: BTreeMap<Method, u64>,
    /// The share of the records that are neither in the backlog nor unreadable. It is `None` if there are no records,
    /// or if the counts are incomplete.
    pub within_policy: Option<f64>,
    /// The share of the disposals that were not late. It is `None` if there were no disposals.
    pub in_time: Option<f64>,
    /// Whether some records could not be read, so that the counts are too low.
    pub incomplete: bool,
}

/// The past and upcoming disposals of one month.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Month {
    /// The month, as `YYYY-MM`.
    pub month: String,
    /// The month's disposals, counted as for [`Figures::disposed`].
    pub disposed: u64,
    /// The number of records whose next action falls due in this month under the current rules. Held records are not
    /// counted.
    pub coming: u64,
}

/// One hold.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct HoldLine {
    /// The hold's id.
    pub id: HoldId,
    /// The hold's state.
    pub state: HoldState,
    /// The legal case that the hold is for.
    pub case: String,
    /// Why it was placed.
    pub reason: String,
    /// A description of what it covers. Subjects and keys are counted, but not named.
    pub scope: String,
    /// Who placed it.
    pub placed_by: String,
    /// When it was placed.
    pub placed_at: DateTime<Utc>,
    /// When it ends or ended, if that is known.
    pub ends_at: Option<DateTime<Utc>>,
}

/// One exception.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ExceptionLine {
    /// The exception's id.
    pub id: ExceptionId,
    /// The exception's state.
    pub state: ExceptionState,
    /// Why it is needed.
    pub justification: String,
    /// A description of what it covers. Subjects and keys are counted, but not named.
    pub scope: String,
    /// Who granted it.
    pub approver: Option<String>,
    /// When it ends, unless it is permanent.
    pub ends_at: Option<DateTime<Utc>>,
    /// When it is next to be reviewed.
    pub review_at: Option<DateTime<Utc>>,
    /// Whether the review is due.
    pub review_due: bool,
}

/// One request for approval.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ApprovalLine {
    /// The request's id.
    pub id: ApprovalId,
    /// The dataset whose records are due.
    pub dataset: String,
    /// The number of records in the request, including descendants.
    pub records: u64,
    /// The role that must approve next.
    pub waits_for: Option<String>,
    /// When it was opened.
    pub requested_at: DateTime<Utc>,
}

/// One subject request or legal request.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct RequestLine {
    /// The request's id.
    pub id: String,
    /// What it asks for.
    pub kind: String,
    /// The request's state.
    pub state: String,
    /// When it was received.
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
    /// The year from which the records' retention periods were counted.
    pub year: i32,
    /// Whether the archives contain only counts and means.
    pub aggregate: bool,
    /// Whether the archives are encrypted.
    pub encrypted: bool,
    /// The number of archives.
    pub archives: u64,
    /// The number of records that the archives contain or summarise.
    pub records: u64,
    /// The total size of the archives.
    pub bytes: u64,
    /// When the first of them expires.
    pub next_expiry: Option<DateTime<Utc>>,
}

/// How far the policy covers one table or folder.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct TableLine {
    /// The name of the table or folder.
    pub table: String,
    /// The dataset that describes it, if any.
    pub dataset: Option<String>,
    /// The rules that apply to the dataset or to its ancestors.
    pub rules: Vec<String>,
    /// The reason that `[ignore]` gives for leaving the table outside the policy, if it does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ignored: Option<String>,
}

/// One job.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct JobLine {
    /// The job's name. It is `None` on the line for the runs that no job started.
    pub name: Option<String>,
    /// The job's schedule, in words.
    pub times: Option<String>,
    /// When its last run ended.
    pub last_run: Option<DateTime<Utc>>,
    /// Whether its last run had no failures.
    pub last_was_clean: Option<bool>,
    /// When it is next to run.
    pub next_run: Option<DateTime<Utc>>,
    /// Whether the job is more than an hour overdue, or has never run and has never been seen by a scheduler.
    pub behind: bool,
    /// The number of runs on the days of the period.
    pub runs: u64,
    /// How many of those runs failed.
    pub failed: u64,
    /// The number of scheduled times that a scheduler found to have been missed.
    pub missed: u64,
}

impl Figures {
    /// The lowest [`Figures::in_time`] that is not reported as a finding.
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
    pub(crate) fn compute_derived(&mut self) {
        let remaining_share =
            |part: u64, whole: u64| (whole > 0).then(|| whole.saturating_sub(part) as f64 / whole as f64);
        self.backlog = self.due + self.blocked + self.awaiting_approval;
        self.within_policy =
            remaining_share(self.backlog + self.unreadable, self.records).filter(|_| !self.incomplete);
        self.in_time = remaining_share(self.disposed_late, self.disposed);
    }
}
