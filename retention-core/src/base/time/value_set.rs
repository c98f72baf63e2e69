//! A few values from a policy that give a stored value a special meaning.

use std::sync::Arc;

use super::{Written, parse};
use crate::base::Value;
use crate::base::value::{Number, parse_bool, parse_bytes};

/// The values of an `unset`, or of a soft delete's `value` or `live`.
///
/// Each is converted to the type of the stored value, as in a condition. Text must be spelled exactly.
#[derive(Debug, Clone, Default)]
pub(crate) struct ValueSet(Arc<[Member]>);

/// One value, parsed into every type that it can be read as.
#[derive(Debug)]
struct Member {
    value: Value,
    number: Option<Number>,
    bytes: Option<Vec<u8>>,
    time: Option<Written>,
}

impl FromIterator<Value> for ValueSet {
    fn from_iter<T: IntoIterator<Item = Value>>(values: T) -> ValueSet {
        ValueSet(values.into_iter().map(Member::new).collect())
    }
}

impl PartialEq for ValueSet {
    fn eq(&self, other: &ValueSet) -> bool {
        self.values().eq(other.values())
    }
}

impl ValueSet {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &Value> {
        self.0.iter().map(|member| &member.value)
    }

    /// Describes the values, whatever their order. Locks and layouts store these texts, so they must never change.
    pub(crate) fn identity(&self) -> Vec<String> {
        let describe = |value: &Value| match value {
            Value::Text(text) => format!("'{text}'"),
            other => other.to_string(),
        };
        let described: std::collections::BTreeSet<String> = self.values().map(describe).collect();
        described.into_iter().collect()
    }

    /// Returns whether a stored value is in the set. `as_time` reads it as a time, and is called only if need be.
    pub(super) fn contains(&self, stored: &Value, as_time: impl FnOnce() -> Option<Written>) -> bool {
        let mut times = self.0.iter().filter_map(|member| member.time).peekable();
        self.0.iter().any(|member| member.is(stored))
            || (times.peek().is_some()
                && as_time().is_some_and(|stored| times.any(|time| includes(time, stored))))
    }
}

impl Member {
    fn new(value: Value) -> Member {
        match &value {
            Value::Text(text) => Member {
                number: Number::parse(text),
                bytes: parse_bytes(text),
                time: parse(text).ok(),
                value,
            },
            other => Member { number: Number::of(other), bytes: None, time: None, value },
        }
    }

    fn is(&self, stored: &Value) -> bool {
        const ZERO_DATE: &str = "0000-00-00";
        let is_number =
            |stored: Option<Number>| stored.zip(self.number).is_some_and(|(a, b)| a.compare(b).is_eq());
        match (&self.value, stored) {
            (Value::Text(own), Value::Text(text)) => {
                own == text || (own.starts_with(ZERO_DATE) && text.starts_with(ZERO_DATE))
            }
            (Value::Bool(flag), Value::Text(text)) => parse_bool(text) == Some(*flag),
            (_, Value::Text(text)) => is_number(Number::parse(text)),
            (Value::Text(own), Value::Bool(flag)) => parse_bool(own) == Some(*flag),
            (Value::Text(own), Value::Blob(bytes)) => {
                own.as_bytes() == bytes || self.bytes.as_ref() == Some(bytes)
            }
            (_, Value::Uuid(bytes)) => self.bytes.as_deref() == Some(bytes),
            (_, other) => is_number(Number::of(other)),
        }
    }
}

/// Returns whether a stored time is the one that a policy names. A date names its whole day.
fn includes(named: Written, stored: Written) -> bool {
    let in_utc = |time: Written| match time {
        Written::Date(date) => Some(date.into()),
        Written::Local(time) => Some(time),
        Written::Zoned(instant) => Some(instant.naive_utc()),
        Written::Infinity => None,
    };
    match named {
        Written::Date(date) => stored.date() == Some(date),
        Written::Local(_) | Written::Zoned(_) | Written::Infinity => in_utc(named) == in_utc(stored),
    }
}
