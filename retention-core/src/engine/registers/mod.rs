//! What the engine keeps in the store, and each change to it. Nothing here reads a record.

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
pub(crate) mod jobs;
pub(crate) mod layout;
pub(crate) mod locks;
pub(crate) mod marks;
pub(crate) mod outbox;
pub(crate) mod scopes;
pub(crate) mod secrets;
pub(crate) mod subjects;
