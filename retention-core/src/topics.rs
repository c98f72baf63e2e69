//! The public types, grouped by topic. Each is defined in the layer that it belongs to.

pub mod approvals {
    //! Approvals: disposals that wait until people have agreed to them.
    //!
    //! A run opens an [`Approval`] for the due records that need one. Reviewers decide it through [`Approvals`], and a
    //! later run disposes of what they approved.

    pub use crate::base::{ApprovalId, ApprovalState};
    pub use crate::engine::{Approvals, Candidate};
    pub use crate::model::{Approval, Candidates};
}

pub mod archives {
    //! Archives: copies of records that are written before the records are deleted.
    //!
    //! Runs write them, and remove them when they expire. [`Archives`] lists, verifies, extracts and restores them.

    pub use crate::base::ArchiveId;
    pub use crate::engine::{ArchiveCheck, Archives, Restoration};
    pub use crate::model::{Archive, ArchiveState, Content, Manifest, ManifestFile};
}

pub mod errors {
    //! How operations fail.
    //!
    //! Every operation returns an [`Error`]. A [`Refusal`] means that the request was understood, and that carrying it
    //! out would break a guarantee. What fails after a run has started is a [`Failure`] in its report. Both have an
    //! [`ErrorCode`], which programs should match on in place of the message.

    pub use crate::base::{Error, ErrorCode, IdError, PeriodError, PolicyError, Problem, Refusal};
    pub use crate::engine::Failure;
}

pub mod events {
    //! Recorded events, such as the closing of a case, from which a rule's period can count.

    pub use crate::base::EventId;
    pub use crate::engine::Events;
    pub use crate::model::RecordedEvent;
}

pub mod evidence {
    //! Certificates of disposal, the pruning of the audit trail, and the key that keeps personal data out of both.
    //!
    //! The trail itself is in [`audit`](crate::audit).

    pub use crate::base::{CertificateId, SecretKey};
    pub use crate::engine::{Certificates, Media, Pruning};
}

pub mod exceptions {
    //! Exceptions: approved business reasons to keep records beyond their period. Unlike holds, they are reviewed.

    pub use crate::base::{ExceptionId, ExceptionState};
    pub use crate::engine::Exceptions;
    pub use crate::model::{Exception, ExceptionEvent, NewException, Term};
}

pub mod holds {
    //! Legal holds. Once [`Holds::place`] has returned, no record in the hold's [`Scope`] is deleted or changed.

    pub use crate::base::{HoldId, HoldState};
    pub use crate::engine::{Extension, Holds, Placement, Rebinding};
    pub use crate::model::{Hold, HoldEvent, NewHold, Release, Scope};
}

pub mod jobs {
    //! The [`Scheduler`], which runs the policy's jobs at their times, and the [`Outbox`] of notifications.

    pub use crate::base::NotificationId;
    pub use crate::engine::{Delivery, Notification, Notifier, Outbox, Scheduler, Tick, Topic};
}

pub mod policies {
    //! Managing policies over time: drafting one, comparing two, storing versions and switching disposal off.
    //!
    //! What a policy says is in [`policy`](crate::policy).

    pub use crate::engine::{
        Addition, Comparison, Draft, Gap, LastRun, Policies, PolicyStatus, PolicyVersion, Shift,
        UnusedForeignKey, draft_policy, draft_report, draft_update,
    };
}

pub mod requests {
    //! Requests about a person's data.
    //!
    //! [`SubjectRequests`] handles a person's own request for access, correction or erasure. [`LegalRequests`] handles an
    //! authority's request for records.

    pub use crate::base::{LegalRequestId, LegalState, SubjectRequestId, SubjectState};
    pub use crate::engine::{
        Eraser, ErasurePreview, FoundSubject, LegalRequests, Replay, ReplayOptions, Replayed, ServiceRequest,
        SubjectRequests, Undecided,
    };
    pub use crate::model::{
        Confirmation, Correction, CorrectionState, Erased, ErasureOutcome, Export, Ground, LegalKind,
        LegalRequest, Mention, NewCorrection, NewLegalRequest, NewSubjectRequest, Obstacle, Production,
        ProductionReport, Remainder, RemainingRecord, RequestStep, Retained, SubjectKind, SubjectRequest,
    };
}

pub mod runs {
    //! The options of plans and runs, and the [`Report`] that each returns. The options and results of the other
    //! operations that read whole datasets are here too.

    pub use crate::engine::{
        ArchiveCounts, DatasetReport, ErasureStatus, FileCounts, FileScan, GoingRecord, LeftArchive,
        LeftRecord, Leftover, Progress, Report, ReportOptions, RunOptions, Stop, StoreScan,
    };
}

pub mod values {
    //! The small types that the other modules share: values, keys, periods, clocks, and who acts.

    pub use crate::base::{
        Actor, Clock, Count, Ending, Key, ManualClock, Period, Printable, Rounding, SystemClock, TimeUnit,
        Value,
    };
}

pub mod verdicts {
    //! Why a record is kept, and when it will go.
    //!
    //! [`Retention::explain`](crate::Retention::explain) gives the [`Verdict`] on a stored record. The [`Evaluator`] gives
    //! the same verdict on a record that you supply, with no database.

    pub use crate::base::{Reason, Unreadable};
    pub use crate::engine::Explanation;
    pub use crate::eval::{Decision, Evaluator, Record, Status, Verdict};
}
