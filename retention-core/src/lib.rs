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
//!
//! # Where to look
//!
//! | To | See |
//! |---|---|
//! | Write or build a policy | [`policy`], [`policies`] |
//! | Plan, run, and read the report | [`Retention`], [`runs`], [`jobs`] |
//! | Learn why a record is kept | [`verdicts`] |
//! | Keep records for longer | [`holds`], [`exceptions`], [`approvals`], [`events`] |
//! | Export, correct or erase a person's data | [`requests`] |
//! | Prove what happened | [`audit`], [`evidence`], [`archives`], [`compliance`] |
//! | Handle failures | [`errors`] |
//! | Support another database or object store | [`store`] |
//!
//! Most types can also be imported from the crate's root, as the example does.

pub mod audit;
mod base;
pub mod compliance;
#[cfg(feature = "conformance")]
pub mod conformance;
mod engine;
mod eval;
mod model;
pub mod policy;
pub mod store;
mod topics;

pub use chrono;
pub use engine::{Retention, RetentionBuilder};
pub use tokio_util::sync::CancellationToken;
pub use topics::{
    approvals, archives, errors, events, evidence, exceptions, holds, jobs, policies, requests, runs, values,
    verdicts,
};

#[doc(no_inline)]
pub use self::{
    approvals::{Approval, ApprovalId, ApprovalState, Approvals, Candidate, Candidates},
    archives::{
        Archive, ArchiveCheck, ArchiveId, ArchiveState, Archives, Content, Manifest, ManifestFile,
        Restoration,
    },
    compliance::ComplianceReport,
    errors::{Error, ErrorCode, IdError, PeriodError, PolicyError, Problem, Refusal},
    events::{EventId, Events, RecordedEvent},
    evidence::{CertificateId, Certificates, Media, Pruning, SecretKey},
    exceptions::{Exception, ExceptionEvent, ExceptionId, ExceptionState, Exceptions, NewException, Term},
    holds::{
        Extension, Hold, HoldEvent, HoldId, HoldState, Holds, NewHold, Placement, Rebinding, Release, Scope,
    },
    jobs::{Delivery, Notification, NotificationId, Notifier, Outbox, Scheduler, Tick, Topic},
    policies::{
        Addition, Comparison, Draft, Gap, LastRun, Policies, PolicyStatus, PolicyVersion, Shift,
        UnusedForeignKey, draft_policy, draft_report, draft_update,
    },
    policy::{
        Action, Anonymize, Approver, DatasetBuilder, Literal, OnErasure, Policy, PolicyBuilder, RuleBuilder,
        Schedule, ScheduledDataset, ScheduledRule, Stage, StoreBuilder, StoreSettings, Test,
    },
    requests::{
        Confirmation, Correction, CorrectionState, Erased, Eraser, ErasureOutcome, ErasurePreview, Export,
        FoundSubject, Ground, LegalKind, LegalRequest, LegalRequestId, LegalRequests, LegalState, Mention,
        NewCorrection, NewLegalRequest, NewSubjectRequest, Obstacle, Production, ProductionReport, Remainder,
        RemainingRecord, Replay, ReplayOptions, Replayed, RequestStep, Retained, ServiceRequest, SubjectKind,
        SubjectRequest, SubjectRequestId, SubjectRequests, SubjectState, Undecided,
    },
    runs::{
        ArchiveCounts, DatasetReport, ErasureStatus, FileCounts, FileScan, GoingRecord, LeftArchive,
        LeftRecord, Leftover, Progress, Report, ReportOptions, RunOptions, Stop, StoreScan,
    },
    store::{BucketRules, DataKey, KeyState, Keyring, LockMode},
    values::{
        Actor, Clock, Count, Ending, Key, ManualClock, Period, Printable, Rounding, SystemClock, TimeUnit,
        Value,
    },
    verdicts::{Decision, Evaluator, Explanation, Reason, Record, Status, Unreadable, Verdict},
};
