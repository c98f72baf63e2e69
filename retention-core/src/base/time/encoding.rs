//! Times that are stored inside an id, or as text in a format of the application's own.

use std::sync::Arc;

use chrono::DateTime;

use super::unit::is_plausible;
use super::{Strftime, Written};
use crate::base::value::parse_uuid;
use crate::base::{Unreadable, Value};

/// A way of storing times that is neither a number nor ISO 8601.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Encoding {
    /// A ULID, as 26 characters, as 16 bytes or as a UUID.
    Ulid,
    /// A UUID of version 7, as text, as 16 bytes or in the database's own type.
    UuidV7,
    Strftime(Arc<Strftime>),
}

impl Encoding {
    /// Returns the encoding's name with its settings. Locks and layouts store this text, so it must never change.
    pub(super) fn identity(&self) -> String {
        match self {
            Encoding::Ulid => "ulid".to_owned(),
            Encoding::UuidV7 => "uuid_v7".to_owned(),
            Encoding::Strftime(format) => format!("format {}", format.text()),
        }
    }

    pub(super) fn read(&self, value: &Value) -> Result<Written, Unreadable> {
        let id = match (self, value) {
            (Encoding::Strftime(format), Value::Text(text) | Value::Decimal(text)) => {
                return format.read(text).ok_or(Unreadable::NotAsDeclared);
            }
            (Encoding::Strftime(format), Value::Int(digits)) => {
                return format.read(&digits.to_string()).ok_or(Unreadable::NotAsDeclared);
            }
            (Encoding::Strftime(_), _) => None,
            (Encoding::Ulid, Value::Text(text)) => parse_ulid(text).or_else(|| bits(value)),
            (Encoding::Ulid, _) => bits(value),
            (Encoding::UuidV7, _) => bits(value).filter(|id| is_version_7(*id)),
        };
        // Both kinds of id start with 48 bits of milliseconds since 1970.
        let millis = (id.ok_or(Unreadable::NotAsDeclared)? >> 80) as i64;
        let instant = DateTime::from_timestamp_millis(millis).filter(is_plausible);
        instant.map(Written::Zoned).ok_or(Unreadable::OutOfRange { likely: None })
    }
}

/// Returns the 128 bits of a UUID, or of 16 bytes.
fn bits(value: &Value) -> Option<u128> {
    let bytes = match value {
        Value::Uuid(bytes) => *bytes,
        Value::Blob(bytes) => bytes.as_slice().try_into().ok()?,
        Value::Text(text) => parse_uuid(text)?,
        _ => return None,
    };
    Some(u128::from_be_bytes(bytes))
}

/// Checks the version and the variant. The first bits of any other UUID are not a time, but may look like one.
fn is_version_7(id: u128) -> bool {
    (id >> 76) & 0b1111 == 7 && (id >> 62) & 0b11 == 0b10
}

/// Parses 26 digits of Crockford's base 32, in either letter case.
fn parse_ulid(text: &str) -> Option<u128> {
    const DIGITS: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
    let text = Some(text.trim()).filter(|text| text.len() == 26)?;
    text.bytes().try_fold(0u128, |id, byte| {
        let digit = DIGITS.iter().position(|digit| *digit == byte.to_ascii_uppercase())?;
        Some(id.checked_mul(32)? | digit as u128)
    })
}
