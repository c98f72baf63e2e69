//! The public types, grouped by topic. Each is defined in the layer that it belongs to.

/// Approvals: disposals that wait until people have agreed to them.
///
/// A run opens an [`Approval`] for the due records that need one. Reviewers decide it through [`Approvals`], and a
/// later run disposes of what they approved.
pub mod approvals {
    pub use crate::base::{ApprovalId, ApprovalState};
    pub use crate::engine::{Approvals, Candidate};
    pub use crate::model::{Approval, Candidates};
}

/// Archives: copies of records that are written before the records are deleted.
///
/// Runs write them, and remove them when they expire. [`Archives`] lists, verifies, extracts and restores them.
pub mod archives {
    pub use crate::base::ArchiveId;
    pub use crate::engine::{ArchiveCheck, Archives, Restoration};
    pub use crate::model::{Archive, ArchiveState, Content, Manifest, ManifestFile};
}

/// How operations fail.
///
/// Every operation returns an [`Error`]. A [`Refusal`] means that the request was understood, and that carrying it
/// out would break a guarantee. What fails after a run has started is a [`Failure`] in its report. Both have an
/// [`ErrorCode`], which programs should match on in place of the message.
pub mod errors {
    pub use crate::base::{Error, ErrorCode, IdError, PeriodError, PolicyError, Problem, Refusal};
    pub use crate::engine::Failure;
}

/// Recorded events, such as the closing of a case, from which a rule's period can count.
pub mod events {
    pub use crate::base::EventId;
    pub use crate::engine::Events;
    pub use crate::model::RecordedEvent;
}

/// Certificates of disposal, the pruning of the audit trail, and the key that keeps personal data out of both.
///
/// The trail itself is in [`audit`](crate::audit).
pub mod evidence {
    pub use crate::base::{CertificateId, SecretKey};
    pub use crate::engine::{Certificates, Media, Pruning};
}

/// Exceptions: approved business reasons to keep records beyond their period. Unlike holds, they are reviewed.
pub mod exceptions {
    pub use crate::base::{ExceptionId, ExceptionState};
    pub use crate::engine::Exceptions;
    pub use crate::model::{Exception, ExceptionEvent, NewException, Term};
}

/// Legal holds. Once [`Holds::place`] has returned, no record in the hold's [`Scope`] is deleted or changed.
pub mod holds {
    pub use crate::base::{HoldId, HoldState};
    pub use crate::engine::{Extension, Holds, Placement, Rebinding};
    pub use crate::model::{Hold, HoldEvent, NewHold, Release, Scope};
}

/// The [`Scheduler`], which runs the policy's jobs at their times, and the [`Outbox`] of notifications.
pub mod jobs {
    pub use crate::base::NotificationId;
    pub use crate::engine::{Delivery, Notification, Notifier, Outbox, Scheduler, Tick, Topic};
}

/// Managing policies over time: drafting one, comparing two, storing versions and switching disposal off.
///
/// What a policy says is in [`policy`](crate::policy).
pub mod policies {
    pub use crate::engine::{
        Comparison, LastRun, Policies, PolicyStatus, PolicyVersion, Shift, draft_policy,
    };
}

/// Requests about a person's data.
///
/// [`SubjectRequests`] handles a person's own request for access, correction or erasure. [`LegalRequests`] handles an
/// authority's request for records.
pub mod requests {
    pub use crate::base::{LegalRequestId, LegalState, SubjectRequestId, SubjectState};
    pub use crate::engine::{LegalRequests, Replay, ReplayOptions, Replayed, SubjectRequests, Undecided};
    pub use crate::model::{
        Confirmation, Correction, CorrectionState, Erased, ErasureOutcome, Export, Ground, LegalKind,
        LegalRequest, NewCorrection, NewLegalRequest, NewSubjectRequest, Obstacle, Production,
        ProductionReport, Remainder, RemainingRecord, RequestStep, Retained, SubjectKind, SubjectRequest,
    };
}

/// The options of plans and runs, and the [`Report`] that each returns. The options and results of the other
/// operations that read whole datasets are here too.
pub mod runs {
    pub use crate::engine::{
        ArchiveCounts, DatasetReport, ErasureStatus, FileCounts, FileScan, LeftArchive, LeftRecord, Leftover,
        Progress, Report, ReportOptions, RunOptions, Stop, StoreScan,
    };
}

/// The small types that the other modules share: values, keys, periods, clocks, and who acts.
pub mod values {
    pub use crate::base::{
        Actor, Clock, Count, Ending, Key, ManualClock, Period, Printable, Rounding, SystemClock, TimeUnit,
        Value,
    };
}

/// Why a record is kept, and when it will go.
///
/// [`Retention::explain`](crate::Retention::explain) gives the [`Verdict`] on a stored record. The [`Evaluator`] gives
/// the same verdict on a record that you supply, with no database.
pub mod verdicts {
    pub use crate::base::{Reason, Unreadable};
    pub use crate::engine::Explanation;
    pub use crate::eval::{Decision, Evaluator, Record, Status, Verdict};
}
