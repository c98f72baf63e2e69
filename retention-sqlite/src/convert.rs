//! Converting values and errors between rusqlite and the engine.

use retention_core::Value;
use retention_core::store::{ErrorKind, StoreError};
use retention_sql::{Stage, sqlite};
use rusqlite::types::{ToSqlOutput, ValueRef};

pub(crate) fn value(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(number) => Value::Int(number),
        ValueRef::Real(number) => Value::Real(number),
        ValueRef::Text(bytes) => Value::from_utf8(bytes.to_vec()),
        ValueRef::Blob(bytes) => Value::Blob(bytes.to_vec()),
    }
}

pub(crate) fn parameter(value: &Value) -> ToSqlOutput<'_> {
    ToSqlOutput::Borrowed(match value {
        Value::Null => ValueRef::Null,
        Value::Int(number) => ValueRef::Integer(*number),
        Value::Real(number) => ValueRef::Real(*number),
        Value::Text(text) => ValueRef::Text(text.as_bytes()),

        Value::Blob(bytes) => ValueRef::Blob(bytes),
        // The dialect sends only the types above.
        other => return ToSqlOutput::from(other.to_string()),
    })
}

pub(crate) fn error(error: rusqlite::Error, stage: Stage) -> StoreError {
    match &error {
        // rusqlite's message for this error only repeats the path.
        rusqlite::Error::SqliteFailure(code, _) if code.code == rusqlite::ErrorCode::CannotOpen => {
            sqlite::error(code.extended_code, "unable to open the file", stage)
        }
        rusqlite::Error::SqliteFailure(code, _) => {
            sqlite::error(code.extended_code, &error.to_string(), stage)
        }
        rusqlite::Error::SqlInputError { error: code, msg, .. } => {
            sqlite::error(code.extended_code, msg, stage)
        }
        other => StoreError::new(ErrorKind::Other, format!("SQLite: {other}")),
    }
    .caused_by(error)
}
