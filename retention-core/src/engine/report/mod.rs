//! What a plan or run found and did.

mod display;
mod external;
mod failure;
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
    /// What became of archives.
    pub archives: ArchiveCounts,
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
    /// Where each erasure stands that the run went on with.
    pub erasures: Vec<ErasureStatus>,
    /// Why the certificate, the requests or the notification could not be written. The disposals stand.
    pub closing_error: Option<String>,
    /// What became of the space, if the store says.
    pub space: Option<Space>,
    /// Why the space could not be reclaimed. The disposals stand.
    pub space_error: Option<String>,
    #[serde(skip)]
    pub(crate) closing_error_code: Option<ErrorCode>,
    #[serde(skip)]
    pub(crate) space_error_code: Option<ErrorCode>,
    /// The datasets whose keys are personal data, and have been neither hidden nor asked for.
    #[serde(skip)]
    pub(crate) personal: std::collections::BTreeSet<String>,
}

/// Where an erasure stands after a run. Its [request](crate::SubjectRequest::erasure) says more.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ErasureStatus {
    /// The request.
    pub request: SubjectRequestId,
    /// Its state.
    pub state: SubjectState,
    /// How many records are known to be still to erase.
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
    /// Records that were, or would be, put or counted in an archive first.
    pub archived: u64,
    /// What became of the files that its rows named.
    pub files: FileCounts,
    /// For each action, the records that it was, or would be, carried out on.
    pub actions: BTreeMap<Action, u64>,
    /// The first few records of each kind that were left, with the reasons.
    pub left: Vec<LeftRecord>,
    /// Why the dataset was not swept to its end. Its counts are then incomplete.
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
    /// How a status is counted, if it is.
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
    /// Its key.
    pub key: Vec<String>,
    /// How it was counted.
    pub kind: Leftover,
    /// The reasons in its verdict.
    pub reasons: Vec<Reason>,
    /// What the store said, if it failed.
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
    /// What makes it not clean, in words that quote no record.
    pub(crate) fn summary_of_faults(&self) -> Option<String> {
        let faulty = self
            .datasets
            .iter()
            .filter(|(_, own)| !own.is_clean())
            .map(|(name, _)| format!("records of {} failed or are unreadable", quoted(name)));
        let archives = (!self.archives.errors.is_empty()).then(|| "an archive has an error".to_owned());
        let causes: Vec<String> = faulty.chain(archives).collect();
        (!self.is_clean()).then(|| {
            if causes.is_empty() { "it did not come to a proper end".to_owned() } else { causes.join("; ") }
        })
    }

    /// Whether nothing failed and everything could be read. Held and blocked records are normal, and
    /// so is using up a time budget.
    pub fn is_clean(&self) -> bool {
        matches!(self.stopped, None | Some(Stop::TimeBudget))
            && self.space_error.is_none()
            && self.closing_error.is_none()
            && self.archives.errors.is_empty()
            && self.datasets.values().all(DatasetReport::is_clean)
    }
}
