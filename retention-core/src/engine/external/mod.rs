//! Reads and adds what is stored outside the database: objects and the files of archives. It also keeps the journal of
//! intents to change them.

pub(crate) mod class_changes;
pub(crate) mod clocks;
pub(crate) mod folder;
pub(crate) mod journal;
mod probe;
pub(crate) mod snapshot;
pub(crate) mod transfer;

pub(crate) use folder::Folder;
pub(crate) use journal::{Header, Intent, Item, Task};
pub(crate) use probe::probe;
pub(crate) use snapshot::{Part, RecordSnapshot, Restraint, RowPosition};
pub(crate) use transfer::{NewObject, Reading, Writing};
