//! What identifies a record.

use std::fmt;

use crate::Value;

/// The values of a record's key columns, in the order that the dataset lists them.
///
/// Where the engine takes a key from you, text is read in the type of its column: `"42"` finds the
/// integer 42, and `"x'00ff'"` or a UUID finds bytes.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Key(Vec<Value>);

impl Key {
    /// A key of any number of columns.
    pub fn new<V: Into<Value>>(parts: impl IntoIterator<Item = V>) -> Self {
        Key(parts.into_iter().map(Into::into).collect())
    }

    /// One value for each key column.
    pub fn parts(&self) -> &[Value] {
        &self.0
    }

    pub(crate) fn spelled(&self) -> Vec<String> {
        self.0.iter().map(Value::to_string).collect()
    }

    pub(crate) fn encoded(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.0.iter().for_each(|part| part.encode(&mut out));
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
        Key(vec![value.into()])
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.spelled().join(" "))
    }
}
