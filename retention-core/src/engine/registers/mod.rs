//! What the engine keeps in the store, and each change to it. Nothing here reads a record.

pub(super) mod approvals;
pub(super) mod archives;
pub(super) mod awaited;
pub(super) mod control;
pub(super) mod erasures;
pub(super) mod events;
pub(super) mod exceptions;
pub(super) mod hold_changes;
pub(super) mod holds;
pub(super) mod jobs;
pub(super) mod layout;
pub(super) mod locks;
pub(super) mod marks;
pub(super) mod scopes;
pub(super) mod subjects;
