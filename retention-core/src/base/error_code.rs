//! Stable codes that say why an operation failed.

use serde::{Deserialize, Serialize};

use super::ErrorKind;

/// Why an operation failed, for a program to match on. Messages may be reworded, but a code keeps its meaning.
///
/// It is displayed and serialised in snake case, such as `unknown_dataset`.
///
/// ```
/// use retention_core::errors::ErrorCode;
///
/// let error = retention_core::SecretKey::new(b"too short").unwrap_err();
/// assert_eq!(error.code(), ErrorCode::InvalidSecret);
/// assert_eq!(error.code().to_string(), "invalid_secret");
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorCode {
    /// The policy is wrong, or does not fit the database.
    InvalidPolicy,
    /// An argument is wrong in a way that no other code describes.
    InvalidInput,
    /// A name, a reason or another text is blank or too long.
    InvalidText,
    /// An id is not written like `H1`.
    InvalidId,
    /// A time or a period cannot be read, or cannot be right.
    InvalidTime,
    /// A scope is empty, contradicts itself, or cannot cover any of the records that it names.
    InvalidScope,
    /// A record's key does not fit the dataset's key columns.
    InvalidKey,
    /// A secret key or a signing key is too short, or is not in the right format.
    InvalidSecret,
    /// An option has a wrong value, or cannot be combined with another.
    InvalidOption,
    /// A correction names a column that cannot be corrected, or a value that does not fit.
    InvalidCorrection,
    /// A record that was given to the evaluator lacks a column, or is in the wrong place in its family.
    InvalidRecord,
    /// A file is not an exported audit trail.
    InvalidTrailExport,
    /// The policy has no dataset of this name.
    UnknownDataset,
    /// The table has no column of this name.
    UnknownColumn,
    /// The policy has no store of this name.
    UnknownStore,
    /// The policy has no job of this name.
    UnknownJob,
    /// No rule counts from an event of this name.
    UnknownEvent,
    /// The policy has no subjects of this kind.
    UnknownSubjectKind,
    /// The request lacks a part that it needs, such as evidence or a deadline.
    MissingField,
    /// The operation needs a signing key.
    MissingSigningKey,
    /// The operation needs a keyring.
    MissingKeyring,
    /// An object store that the operation needs has not been attached.
    MissingStore,
    /// Archives need a table format, and none has been attached.
    MissingTableFormat,
    /// The operation needs a setting that the policy does not have.
    MissingSetting,
    /// The policy or the schema no longer fits something that was stored earlier, or does not fit the data.
    PolicyMismatch,
    /// A key matches several records.
    AmbiguousKey,
    /// A subject's id may belong to several people.
    AmbiguousSubject,
    /// A secret column was asked for.
    SecretColumn,
    /// The destination already has other content.
    DestinationInUse,
    /// The step has already been taken, or is not needed.
    NothingToDo,
    /// The person is still waiting for an export, so their records cannot be erased yet.
    ExportPending,
    /// A temporary exception would last longer than the policy allows.
    ExceptionTooLong,
    /// The audit trail was pruned while it was being read.
    TrailPruned,
    /// This store, archive or policy cannot do what was asked.
    Unsupported,
    /// There is no hold, request, archive or other item with this id.
    NotFound,
    /// There is no record with this key.
    RecordNotFound,
    /// No record belongs to this subject.
    SubjectNotFound,
    /// The audit trail has no such evidence.
    EvidenceNotFound,
    /// No stored policy is active.
    NoActivePolicy,
    /// The archive has expired, or an erasure has replaced it.
    ArchiveGone,
    /// See [`Refusal::Held`](crate::Refusal::Held).
    Held,
    /// See [`Refusal::Floored`](crate::Refusal::Floored).
    Floored,
    /// See [`Refusal::Blocked`](crate::Refusal::Blocked).
    Blocked,
    /// See [`Refusal::Unreadable`](crate::Refusal::Unreadable).
    Unreadable,
    /// See [`Refusal::AwaitingApproval`](crate::Refusal::AwaitingApproval).
    AwaitingApproval,
    /// See [`Refusal::SamePerson`](crate::Refusal::SamePerson).
    SamePerson,
    /// See [`Refusal::ApprovalState`](crate::Refusal::ApprovalState).
    ApprovalState,
    /// See [`Refusal::ExceptionState`](crate::Refusal::ExceptionState).
    ExceptionState,
    /// See [`Refusal::SubjectState`](crate::Refusal::SubjectState).
    SubjectState,
    /// See [`Refusal::LegalState`](crate::Refusal::LegalState).
    LegalState,
    /// See [`Refusal::ExceptionWouldLapse`](crate::Refusal::ExceptionWouldLapse).
    ExceptionWouldLapse,
    /// See [`Refusal::Locked`](crate::Refusal::Locked).
    Locked,
    /// See [`Refusal::NotActive`](crate::Refusal::NotActive).
    NotActive,
    /// See [`Refusal::SwitchedOff`](crate::Refusal::SwitchedOff).
    SwitchedOff,
    /// See [`Refusal::UnsafeDatabase`](crate::Refusal::UnsafeDatabase).
    UnsafeDatabase,
    /// See [`Refusal::NotAuthorized`](crate::Refusal::NotAuthorized).
    NotAuthorized,
    /// See [`Refusal::HoldState`](crate::Refusal::HoldState).
    HoldState,
    /// See [`Refusal::HoldWouldLapse`](crate::Refusal::HoldWouldLapse).
    HoldWouldLapse,
    /// See [`Refusal::FlagWouldLapse`](crate::Refusal::FlagWouldLapse).
    FlagWouldLapse,
    /// See [`Refusal::OverLimit`](crate::Refusal::OverLimit).
    OverLimit,
    /// See [`Refusal::RestraintsLost`](crate::Refusal::RestraintsLost).
    RestraintsLost,
    /// See [`Refusal::Unsound`](crate::Refusal::Unsound).
    Unsound,
    /// See [`Refusal::WrongPlace`](crate::Refusal::WrongPlace).
    WrongPlace,
    /// See [`Refusal::WrongKey`](crate::Refusal::WrongKey).
    WrongKey,
    /// See [`ErrorKind::Rejected`].
    Rejected,
    /// See [`ErrorKind::Duplicate`].
    Duplicate,
    /// See [`ErrorKind::Busy`].
    Busy,
    /// See [`ErrorKind::Contended`].
    Contended,
    /// See [`ErrorKind::Denied`].
    Denied,
    /// See [`ErrorKind::ReadOnly`].
    ReadOnly,
    /// See [`ErrorKind::Unavailable`].
    Unavailable,
    /// See [`ErrorKind::NewerFormat`].
    NewerFormat,
    /// See [`ErrorKind::Damaged`].
    Damaged,
    /// A store failed in a way that no other code describes.
    StoreFailed,
    /// An object, a file or a key that was due could not be removed or moved.
    ObjectRemains,
    /// An outside service did not confirm an erasure.
    ServiceFailed,
    /// A file that the caller gave could not be read or written.
    Io,
}

impl From<ErrorKind> for ErrorCode {
    fn from(kind: ErrorKind) -> ErrorCode {
        match kind {
            ErrorKind::Rejected => ErrorCode::Rejected,
            ErrorKind::Duplicate => ErrorCode::Duplicate,
            ErrorKind::Busy => ErrorCode::Busy,
            ErrorKind::Contended => ErrorCode::Contended,
            ErrorKind::Denied => ErrorCode::Denied,
            ErrorKind::ReadOnly => ErrorCode::ReadOnly,
            ErrorKind::Unavailable => ErrorCode::Unavailable,
            ErrorKind::NewerFormat => ErrorCode::NewerFormat,
            ErrorKind::Damaged => ErrorCode::Damaged,
            ErrorKind::Other => ErrorCode::StoreFailed,
        }
    }
}
