//! Holds, approvals, exceptions, requests and archives, as data with pure state machines.

mod approval;
mod archive;
mod exception;
mod hold;
mod recorded_event;
mod request;

pub(crate) use approval::ApprovalEvent;
pub use approval::{Approval, Candidates};
pub use archive::{Archive, ArchiveState, Content, Manifest, ManifestFile};
pub use exception::{Exception, ExceptionEvent, NewException, Term};
pub use hold::{Hold, HoldEvent, NewHold, Release, Scope};
pub use recorded_event::RecordedEvent;
pub use request::{
    Confirmation, Correction, CorrectionState, Erased, ErasureOutcome, Export, Ground, LegalKind,
    LegalRequest, Mention, NewCorrection, NewLegalRequest, NewSubjectRequest, Obstacle, Production,
    ProductionReport, Remainder, RemainingRecord, RequestStep, Retained, SubjectKind, SubjectRequest,
};
pub(crate) use request::{LegalEvent, SubjectEvent};
