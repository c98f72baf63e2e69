//! An executable data retention policy.
//!
//! A [`Policy`] says how long each kind of record is kept. [`Retention`] carries it out on a
//! [store](store::Store): it plans, runs, explains, and keeps the register of [holds](Holds). Every
//! disposal leaves an entry in the [audit] trail, in the same transaction. The [`Evaluator`] gives the
//! same verdicts with no store and no runtime.
//!
//! ```
//! use retention_core::store::{Column, ColumnKind, MemoryStore, Table};
//! use retention_core::{Actor, DatasetBuilder, NewHold, Policy, Retention, RuleBuilder};
//!
//! # tokio::runtime::Runtime::new()?.block_on(async {
//! let store = MemoryStore::new([Table::new("logs")
//!     .with_column(Column::new("id", ColumnKind::Integer))
//!     .with_column(Column::new("user", ColumnKind::Integer))
//!     .with_column(Column::new("at", ColumnKind::Text))
//!     .with_primary_key(["id"])]);
//! store.insert("logs", (1..=3).map(|id| vec![id.into(), id.into(), "2020-01-01".into()])).await?;
//!
//! let policy = Policy::builder()
//!     .dataset("logs", DatasetBuilder::new().subject("user"))
//!     .rule(RuleBuilder::new("logs").dataset("logs").from("at").after("90 days"))
//!     .build()?;
//! let retention = Retention::builder(policy, store).build().await?;
//!
//! retention.holds().place(&Actor::new("counsel"), NewHold::subject("2", "2026-CV-17", "pending suit")).await?;
//! let report = retention.run(&Actor::new("scheduler")).await?;
//! assert_eq!((report.datasets["logs"].disposed, report.datasets["logs"].held), (2, 1));
//! # Ok::<(), retention_core::Error>(()) })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod actor;
mod approval;
mod archive;
pub mod audit;
mod bucket_rules;
mod cipher;
mod clock;
pub mod compliance;
#[cfg(feature = "conformance")]
pub mod conformance;
mod count;
mod eligibility;
mod engine;
mod error;
mod exception;
mod fault;
mod fold;
mod hold;
mod id;
mod key;
mod keyring;
mod policy;
mod problem;
mod reason;
mod recorded_event;
mod request;
mod secret;
mod states;
pub mod store;
mod text;
mod time;
mod value;
mod varint;

pub use actor::{Actor, Ending};
pub(crate) use approval::ApprovalEvent;
pub use approval::{Approval, Candidates};
pub use archive::{Archive, ArchiveState, Content, Manifest, ManifestFile};
pub use bucket_rules::BucketRules;
pub use chrono;
pub use cipher::DataKey;
pub use clock::{Clock, ManualClock, SystemClock};
pub use compliance::ComplianceReport;
pub use count::Count;
pub use eligibility::{Decision, Evaluator, Record, Status, Verdict};
pub use engine::{
    Approvals, ArchiveCheck, ArchiveCounts, Archives, Candidate, Certificates, Comparison, DatasetReport,
    Delivery, ErasureStatus, Events, Exceptions, Explanation, Extension, FileCounts, FileScan, Holds,
    LastRun, LeftArchive, LeftRecord, Leftover, LegalRequests, Media, Notification, Notifier, Outbox,
    Placement, Policies, PolicyStatus, PolicyVersion, Progress, Pruning, Rebinding, Replay, ReplayOptions,
    Replayed, Report, ReportOptions, Restoration, Retention, RetentionBuilder, RunOptions, Scheduler, Shift,
    Stop, StoreScan, SubjectRequests, Tick, Topic, Undecided, draft_policy,
};
pub use error::{Error, Refusal};
pub use exception::{Exception, ExceptionEvent, NewException, Term};
pub use hold::{Hold, HoldEvent, NewHold, Release, Scope};
pub use id::{
    ApprovalId, ArchiveId, CertificateId, EventId, ExceptionId, HoldId, IdError, LegalRequestId,
    NotificationId, SubjectRequestId,
};
pub use key::Key;
pub use keyring::{KeyState, Keyring};
pub use policy::{
    Action, Anonymize, Approver, DatasetBuilder, Literal, LockMode, OnErasure, Policy, PolicyBuilder,
    RuleBuilder, Schedule, ScheduledDataset, ScheduledRule, Stage, StoreBuilder, StoreSettings, Test,
};
pub use problem::{PolicyError, Problem};
pub use reason::Reason;
pub use recorded_event::RecordedEvent;
pub use request::{
    Confirmation, Correction, CorrectionState, Erased, ErasureOutcome, Export, Ground, LegalKind,
    LegalRequest, NewCorrection, NewLegalRequest, NewSubjectRequest, Obstacle, Production, ProductionReport,
    Remainder, RemainingRecord, RequestStep, Retained, SubjectKind, SubjectRequest,
};
pub(crate) use request::{LegalEvent, SubjectEvent};
pub use secret::SecretKey;
pub use states::{ApprovalState, ExceptionState, HoldState, LegalState, SubjectState};
pub use text::Printable;
pub use time::{Period, PeriodError, Rounding, TimeUnit, Unreadable};
pub use tokio_util::sync::CancellationToken;
pub use value::Value;
