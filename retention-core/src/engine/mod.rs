//! Carries a policy out on a store.
//!
//! `docs/architecture.md` follows one record through these modules. They form layers, and each imports only from
//! those above it in this table:
//!
//! | Module | What it does |
//! |---|---|
//! | `write::handles` | Owns the database, the object stores and the keyring, and lends out read-only views of them. |
//! | `context`, `options`, `report` | Hold what an operation is given, and what it returns. |
//! | `schema` | Binds the policy to the database's tables. |
//! | `registers` | Keeps holds, approvals, requests and the rest in the database. |
//! | `external` | Reads and adds objects and archives, and keeps the journal of intents. |
//! | `load` | Loads records with their families, for the evaluator. |
//! | `approval` | Finds out which records are approved, and puts the others forward. |
//! | `write` | Checks the holds, changes records, objects and keys, and writes the evidence. Nothing else can. |
//! | `safety` | Refuses to start when a hold, a store or the keyring is not what it was. |
//! | `erasure`, `archive`, `export`, `purge` | Are one workflow each. |
//! | `inspect`, `certificates` | Check, explain and certify. |
//! | `run` | Takes a plan, a run or an erasure from its first check to its report. |
//! | `api` | Has [`Retention`] and its handles. |
//! | `compliance`, `jobs` | Build the compliance report and the scheduler on those handles. |

mod api;
mod approval;
mod archive;
mod callbacks;
mod certificates;
#[cfg(compile_fail)]
mod compile_fail;
mod compliance;
mod context;
mod erasure;
mod export;
mod external;
mod inspect;
mod jobs;
mod load;
mod options;
mod people;
mod purge;
mod registers;
mod report;
mod run;
mod safety;
mod schema;
mod services;
pub(crate) mod write;

use crate::base::Error;

pub use api::approvals::{Approvals, Candidate};
pub use api::events::Events;
pub use api::exceptions::Exceptions;
pub use api::holds::{Extension, Holds, Placement, Rebinding};
pub use api::legal::LegalRequests;
pub use api::outbox::{Delivery, Notifier, Outbox};
pub use api::policies::{Policies, PolicyStatus, PolicyVersion};
pub use api::prune::Pruning;
pub use api::subjects::replay::{Replay, ReplayOptions, Replayed, Undecided};
pub use api::subjects::{ErasurePreview, SubjectRequests};
pub use api::{Retention, RetentionBuilder};
pub use archive::restore::Restoration;
pub use archive::{ArchiveCheck, Archives};
pub use certificates::{Certificates, Media};
pub use compliance::ReportOptions;
pub use inspect::compare::{Comparison, Shift};
pub use inspect::draft::{Addition, Draft, UnusedForeignKey, draft_policy, draft_report, draft_update};
pub use inspect::explain::Explanation;
pub use inspect::file_scan::{FileScan, StoreScan};
pub use inspect::gaps::Gap;
pub use jobs::scheduler::{Scheduler, Tick};
pub use options::{Progress, RunOptions};
pub use people::FoundSubject;
pub use registers::control::LastRun;
pub use registers::outbox::{Notification, Topic};
pub use services::{Eraser, ServiceRequest};

pub use report::{
    ArchiveCounts, DatasetReport, ErasureStatus, Failure, FileCounts, GoingRecord, LeftArchive, LeftRecord,
    Leftover, Report, Stop,
};

type Result<T> = std::result::Result<T, Error>;
