//! The keys that identify records.

use std::fmt;

use super::Value;

/// The values of a record's key columns, in the order that the dataset lists them.
///
/// When you pass a key to the engine, text is converted to the type of its column: `"42"` finds the integer 42, and
/// `"x'00ff'"` or a UUID finds bytes.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key(Parts);

/// A key's values. A single value is stored inline, because most keys have one column and a run creates millions of
/// keys.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Parts {
    One(Value),
    NotOne(Vec<Value>),
}

impl Key {
    /// Creates a key from one value for each key column.
    pub fn new<V: Into<Value>>(parts: impl IntoIterator<Item = V>) -> Self {
        let mut parts = parts.into_iter().map(Into::into).fuse();
        Key(match (parts.next(), parts.next()) {
            (Some(only), None) => Parts::One(only),
            (first, second) => Parts::NotOne(first.into_iter().chain(second).chain(parts).collect()),
        })
    }

    /// Returns one value for each key column.
    pub fn parts(&self) -> &[Value] {
        match &self.0 {
            Parts::One(only) => std::slice::from_ref(only),
            Parts::NotOne(parts) => parts,
        }
    }

    pub(crate) fn of(parts: &[Value]) -> Key {
        Key(if let [only] = parts { Parts::One(only.clone()) } else { Parts::NotOne(parts.to_vec()) })
    }

    /// Returns whether every value is an integer, a UUID or bytes. Every store can reliably look a row up again by a
    /// value of those types that it has returned.
    pub(crate) fn is_plain(parts: &[Value]) -> bool {
        parts.iter().all(|part| matches!(part, Value::Int(_) | Value::Uuid(_) | Value::Blob(_)))
    }

    /// Returns whether no store could treat a different key as equal to this one. Text fails this test, because a store
    /// may ignore its letter case.
    pub(crate) fn is_exact(parts: &[Value]) -> bool {
        let is_time = |part: &Value| matches!(part, Value::Date(_) | Value::Time(_) | Value::LocalTime(_));
        parts.iter().all(|part| is_time(part) || Key::is_plain(std::slice::from_ref(part)))
    }

    /// Returns each value as it would be typed on the command line.
    pub(crate) fn spelled(&self) -> Vec<String> {
        self.parts().iter().map(Value::to_string).collect()
    }

    pub(crate) fn encoded(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.parts().iter().for_each(|part| part.encode(&mut out));
        out
    }

    pub(crate) fn as_int(&self) -> Option<i64> {
        match self.parts() {
            [Value::Int(number)] => Some(*number),
            _ => None,
        }
    }
}

impl<V: Into<Value>> From<V> for Key {
    fn from(value: V) -> Self {
        Key(Parts::One(value.into()))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Key").field(&self.parts()).finish()
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.spelled().join(" "))
    }
}
