//! What a plan or run found and did.

mod display;
mod external;
mod failure;
mod going;
mod keys;
pub(crate) mod telemetry;

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::Serialize;

use crate::base::{
    ApprovalId, CertificateId, ErrorCode, Problem, Reason, SubjectRequestId, SubjectState, quoted,
};
use crate::eval::Status;
use crate::policy::Action;
use crate::store::Space;

pub use external::{ArchiveCounts, FileCounts, LeftArchive};
pub use failure::Failure;
pub use going::GoingRecord;

/// What a plan or run found and did. Its `Display` is a table for a terminal.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// Whether this is a plan, in which nothing was changed.
    pub plan: bool,
    /// The time at which the rules were evaluated.
    pub as_of: DateTime<Utc>,
    /// The [hash](crate::Policy::hash) of the policy.
    pub policy: String,
    /// The counts for each dataset, and for any other table that rows were detached from.
    pub datasets: BTreeMap<String, DatasetReport>,
    /// The counts for archives.
    pub archives: ArchiveCounts,
    /// Problems that did not stop the plan or run, but that someone should look at.
    pub warnings: Vec<Problem>,
    /// Why the plan or run stopped early, if it did. The counts then cover only the part that was done.
    pub stopped: Option<Stop>,
    /// The numbers of the first and last audit entries for the disposals.
    pub evidence: Option<(u64, u64)>,
    /// The certificate for the disposals. One is issued if anything was disposed of and there is a signing key.
    pub certificate: Option<CertificateId>,
    /// The approval requests that were pending when the run ended, including those that it opened.
    pub pending_approvals: Vec<ApprovalId>,
    /// The status of each erasure that the run worked on.
    pub erasures: Vec<ErasureStatus>,
    /// The calls to outside services that failed. The next run makes them again.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub service_failures: Vec<Failure>,
    /// Why the certificate, the requests or the notification could not be written. The disposals are still committed.
    pub closing_error: Option<String>,
    /// The database space that was freed, if the store reports it.
    pub space: Option<Space>,
    /// Why the space could not be reclaimed. The disposals are still committed.
    pub space_error: Option<String>,
    #[serde(skip)]
    pub(crate) closing_error_code: Option<ErrorCode>,
    #[serde(skip)]
    pub(crate) space_error_code: Option<ErrorCode>,
    /// The datasets whose keys are personal data. [`Report::show_personal_keys`] empties this.
    #[serde(skip)]
    pub(crate) personal: std::collections::BTreeSet<String>,
}

/// The status of an erasure after a run. Its [request](crate::SubjectRequest::erasure) has the details.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ErasureStatus {
    /// The request.
    pub request: SubjectRequestId,
    /// The request's state.
    pub state: SubjectState,
    /// The number of records that are known to remain to be erased.
    pub remaining: u64,
}

/// Why a plan or run stopped before the end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Stop {
    /// It used up its time budget.
    #[strum(to_string = "its time budget was used up")]
    TimeBudget,
    /// It was cancelled.
    #[strum(to_string = "it was cancelled")]
    Cancelled,
    /// Replicas did not catch up within ten minutes.
    #[strum(to_string = "replicas did not catch up within ten minutes")]
    ReplicaLag,
}

/// The counts for one dataset. A descendant that would be deleted with a record is counted under the same heading as
/// that record.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct DatasetReport {
    /// Records that were due and that nothing kept. In a run, this is `disposed` plus `failed`.
    pub due: u64,
    /// Records that were deleted or changed. It is 0 in a plan.
    pub disposed: u64,
    /// Records that would be due, but that a hold keeps.
    pub held: u64,
    /// Records that would be due, but that another record still refers to or depends on.
    pub blocked: u64,
    /// Records that would be due, but that lack an approval.
    pub awaiting_approval: u64,
    /// Records that are kept because a value that their verdict needs cannot be read.
    pub unreadable: u64,
    /// Records that were due, but that the store did not dispose of. The next run tries again.
    pub failed: u64,
    /// Records that have reached their rule's date, but that a minimum retention period keeps.
    pub floored: u64,
    /// Records whose retention period has not started.
    pub not_started: u64,
    /// References in this dataset that were, or would be, set to NULL.
    pub detached: u64,
    /// Records that were, or would be, copied to an archive or counted in one before their disposal.
    pub archived: u64,
    /// The counts for the files that are linked to the dataset's rows.
    pub files: FileCounts,
    /// The number of records on which each action was, or would be, carried out.
    pub actions: BTreeMap<Action, u64>,
    /// The records that fell due first. Only a plan lists them, and only if [`RunOptions::going`](crate::RunOptions::going)
    /// asks for them.
    pub going: Vec<GoingRecord>,
    /// The first few records of each kind that were left, with the reasons.
    pub left: Vec<LeftRecord>,
    /// Why the scan of the dataset stopped early, if it did. The counts are then incomplete.
    pub error: Option<String>,
    #[serde(skip)]
    error_code: Option<ErrorCode>,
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
    /// Returns the heading under which a record with this status is counted as left, if there is one.
    pub(crate) fn of(status: Status) -> Option<Leftover> {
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
    /// The record's key.
    pub key: Vec<String>,
    /// The heading under which the record was counted.
    pub kind: Leftover,
    /// The reasons in its verdict.
    pub reasons: Vec<Reason>,
    /// The store's error message, if the disposal failed.
    pub error: Option<String>,
    #[serde(skip)]
    error_code: Option<ErrorCode>,
}

impl DatasetReport {
    fn is_clean(&self) -> bool {
        self.failed + self.unreadable + self.files.failed == 0 && self.error.is_none()
    }

    pub(crate) fn add(&mut self, kind: Leftover, count: u64) {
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
    /// Summarises why the report is not clean, without quoting any record. It returns `None` for a clean report.
    pub(crate) fn summary_of_faults(&self) -> Option<String> {
        let faulty = self
            .datasets
            .iter()
            .filter(|(_, counts)| !counts.is_clean())
            .map(|(name, _)| format!("records of {} failed or are unreadable", quoted(name)));
        let archives = (!self.archives.errors.is_empty()).then(|| "an archive has an error".to_owned());
        let services = (!self.service_failures.is_empty())
            .then(|| "an outside service did not confirm an erasure".to_owned());
        let causes: Vec<String> = faulty.chain(archives).chain(services).collect();
        (!self.is_clean()).then(|| {
            if causes.is_empty() { "it did not come to a proper end".to_owned() } else { causes.join("; ") }
        })
    }

    /// Returns whether nothing failed and every record could be read.
    ///
    /// Held and blocked records are normal, and so is using up a time budget. Stopping early for any other reason is
    /// not.
    pub fn is_clean(&self) -> bool {
        matches!(self.stopped, None | Some(Stop::TimeBudget))
            && self.space_error.is_none()
            && self.closing_error.is_none()
            && self.archives.errors.is_empty()
            && self.service_failures.is_empty()
            && self.datasets.values().all(DatasetReport::is_clean)
    }
}
