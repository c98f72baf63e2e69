//! Reads and changes the state that the engine keeps in the database. Nothing here reads the application's records.

pub(crate) mod acting;
pub(crate) mod alerts;
pub(crate) mod approvals;
pub(crate) mod archives;
pub(crate) mod awaited;
pub(crate) mod control;
pub(crate) mod documents;
pub(crate) mod erasures;
pub(crate) mod events;
pub(crate) mod exceptions;
pub(crate) mod hold_changes;
pub(crate) mod holds;
pub(crate) mod identifiers;
pub(crate) mod jobs;
pub(crate) mod layout;
pub(crate) mod legal;
pub(crate) mod locks;
pub(crate) mod marks;
pub(crate) mod outbox;
mod register;
pub(crate) mod scopes;
pub(crate) mod secrets;
pub(crate) mod subjects;

pub(crate) use approvals::APPROVALS;
pub(crate) use archives::ARCHIVES;
pub(crate) use awaited::Losses;
pub(crate) use control::Control;
pub(crate) use erasures::ERASURES;
pub(crate) use exceptions::EXCEPTIONS;
pub(crate) use holds::HOLDS;
pub(crate) use legal::LEGAL_REQUESTS;
pub(crate) use marks::{MarkSet, Marks, RecordFingerprint};
pub(crate) use outbox::Topic;
pub(crate) use register::{Register, Registered};
pub(crate) use secrets::Secrets;
pub(crate) use subjects::SUBJECT_REQUESTS;
