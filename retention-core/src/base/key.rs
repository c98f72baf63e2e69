//! What identifies a record.

use std::fmt;

use super::Value;

/// The values of a record's key columns, in the order that the dataset lists them.
///
/// Where the engine takes a key from you, text is read in the type of its column: `"42"` finds the
/// integer 42, and `"x'00ff'"` or a UUID finds bytes.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key(Parts);

/// Most keys have one column, and a run makes millions of them.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Parts {
    One(Value),
    NotOne(Vec<Value>),
}

impl Key {
    /// A key of any number of columns.
    pub fn new<V: Into<Value>>(parts: impl IntoIterator<Item = V>) -> Self {
        let mut parts = parts.into_iter().map(Into::into).fuse();
        Key(match (parts.next(), parts.next()) {
            (Some(only), None) => Parts::One(only),
            (first, second) => Parts::NotOne(first.into_iter().chain(second).chain(parts).collect()),
        })
    }

    /// One value for each key column.
    pub fn parts(&self) -> &[Value] {
        match &self.0 {
            Parts::One(only) => std::slice::from_ref(only),
            Parts::NotOne(parts) => parts,
        }
    }

    pub(crate) fn of(parts: &[Value]) -> Key {
        Key(if let [only] = parts { Parts::One(only.clone()) } else { Parts::NotOne(parts.to_vec()) })
    }

    /// Whether the values are of types that every store finds again exactly as it gave them.
    pub(crate) fn is_plain(parts: &[Value]) -> bool {
        parts.iter().all(|part| matches!(part, Value::Int(_) | Value::Uuid(_) | Value::Blob(_)))
    }

    /// Whether no other key equals this one in any store, as text does where case is ignored.
    pub(crate) fn is_exact(parts: &[Value]) -> bool {
        let is_time = |part: &Value| matches!(part, Value::Date(_) | Value::Time(_) | Value::LocalTime(_));
        parts.iter().all(|part| is_time(part) || Key::is_plain(std::slice::from_ref(part)))
    }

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
