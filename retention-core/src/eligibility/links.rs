//! The columns by which a record reaches outside the database.

use super::Slot;
use crate::keyring::ARCHIVE_KEYS;
use crate::store::{is_plain_path, is_reserved};
use crate::time::Unreadable;
use crate::value::Number;
use crate::{Action, Value};

/// A column of paths.
#[derive(Debug)]
pub(crate) struct FileSlot {
    pub(crate) store: String,
    pub(crate) slot: Slot,
    pub(crate) base: String,
    pub(super) is_anonymized: bool,
}

/// A column that names keys.
#[derive(Debug)]
pub(crate) struct KeySlot {
    pub(crate) slot: Slot,
    pub(crate) prefix: String,
}

/// The fields of an object that the engine itself reads.
#[derive(Debug)]
pub(crate) struct ObjectSlots {
    pub(crate) store: Slot,
    pub(crate) class: Slot,
    pub(crate) deleted: Slot,
}

/// Text, or an id that stands for its own spelling. NULL and empty text name nothing.
fn name(value: &Value) -> Result<Option<String>, ()> {
    match value {
        Value::Null => Ok(None),
        Value::Text(_) | Value::Int(_) | Value::Uuid(_) => {
            Ok(Some(value.to_string()).filter(|name| !name.is_empty()))
        }
        _ => Err(()),
    }
}

impl FileSlot {
    /// The path in the store that a value of the column means.
    pub(crate) fn path(&self, value: &Value) -> Result<Option<String>, Unreadable> {
        let Some(text) = name(value).map_err(|()| Unreadable::BadPath)? else { return Ok(None) };
        let path = text.strip_prefix(&self.base).filter(|path| is_plain_path(path) && !is_reserved(path));
        Ok(Some(path.ok_or(Unreadable::BadPath)?.to_owned()))
    }

    /// Whether the record no longer names its file after the action.
    pub(crate) fn is_released_by(&self, action: Action) -> bool {
        action == Action::Delete || (action == Action::Anonymize && self.is_anonymized)
    }
}

impl KeySlot {
    /// The name of the key that a value of the column means.
    pub(crate) fn name(&self, value: &Value) -> Result<Option<String>, Unreadable> {
        match name(value).map(|name| name.map(|name| format!("{}{name}", self.prefix))) {
            Ok(name) if !name.as_ref().is_some_and(|name| name.starts_with(ARCHIVE_KEYS)) => Ok(name),
            Ok(_) | Err(()) => Err(Unreadable::UnknownKey),
        }
    }

    /// As [`KeySlot::name`], and for a value of another type, the key that the application would take it for.
    pub(crate) fn possible_name(&self, value: &Value) -> Option<String> {
        let plain = match (value, Number::of(value)) {
            (Value::Real(_) | Value::Decimal(_), Some(Number::Whole(whole))) => whole.to_string().into(),
            (Value::Blob(bytes), _) => match (std::str::from_utf8(bytes), bytes.as_slice().try_into()) {
                (Ok(text), _) => text.into(),
                (_, uuid) => Value::Uuid(uuid.ok()?),
            },
            _ => value.clone(),
        };
        self.name(&plain).ok()?
    }
}
