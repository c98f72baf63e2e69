//! A policy as an untyped tree, whatever format it came from.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt;

use serde::de::{DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::limits;
use crate::base::quoted;

/// The toml crate hands a date to a visitor as a table with this key.
pub(super) const DATE_KEY: &str = "$__toml_private_datetime";

/// One value in the tree, with its line if it came from TOML text.
#[derive(Debug, Clone)]
pub(super) struct Node {
    pub(super) line: Option<usize>,
    pub(super) data: Data,
}

pub(super) type Table = BTreeMap<String, Node>;

#[derive(Debug, Clone, Serialize)]
#[serde(untagged)]
pub(super) enum Data {
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(String),
    List(Vec<Node>),
    Table(Table),
}

impl From<Data> for Node {
    fn from(data: Data) -> Self {
        Node { line: None, data }
    }
}

impl Node {
    /// Returns the text that is hashed: compact JSON with sorted keys, in which the rules are sorted by their own JSON.
    pub(super) fn canonical(&self) -> String {
        let json = |node: &Node| serde_json::to_string(node).unwrap_or_default();
        let mut sorted = self.clone();
        if let Data::Table(table) = &mut sorted.data
            && let Some(Node { data: Data::List(rules), .. }) = table.get_mut("rules")
        {
            rules.sort_by_cached_key(json);
        }
        json(&sorted)
    }

    /// Returns the number of values in the tree.
    pub(super) fn size(&self) -> usize {
        match &self.data {
            Data::List(items) => 1 + items.iter().map(Node::size).sum::<usize>(),
            Data::Table(table) => 1 + table.values().map(Node::size).sum::<usize>(),
            Data::Null | Data::Bool(_) | Data::Int(_) | Data::Float(_) | Data::Text(_) => 1,
        }
    }
}

impl Serialize for Node {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.data.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Bounded { depth: 0, bytes: &Cell::new(0) }.deserialize(deserializer)
    }
}

/// Reads a tree, and stops as soon as it is deeper or larger than a policy may be.
#[derive(Clone, Copy)]
struct Bounded<'a> {
    depth: usize,
    /// The approximate size of everything that has been read so far.
    bytes: &'a Cell<usize>,
}

impl Bounded<'_> {
    fn count_bytes<E: de::Error>(self, bytes: usize) -> Result<(), E> {
        self.bytes.set(self.bytes.get().saturating_add(bytes));
        if self.bytes.get() > limits::BYTES {
            return Err(E::custom("the policy is larger than the limit of 1 MiB"));
        }
        Ok(())
    }

    fn inner(self) -> Self {
        Bounded { depth: self.depth + 1, ..self }
    }
}

impl<'de> DeserializeSeed<'de> for Bounded<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        if self.depth > limits::NESTING {
            return Err(de::Error::custom(format!(
                "the policy is nested more than {} deep",
                limits::NESTING
            )));
        }
        self.count_bytes(2)?;
        deserializer.deserialize_any(self).map(Node::from)
    }
}

impl<'de> Visitor<'de> for Bounded<'_> {
    type Value = Data;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a retention policy")
    }

    fn visit_unit<E>(self) -> Result<Data, E> {
        Ok(Data::Null)
    }

    fn visit_none<E>(self) -> Result<Data, E> {
        Ok(Data::Null)
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Data, E> {
        Ok(Data::Bool(flag))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Data, E> {
        Ok(Data::Int(number))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Data, E> {
        Ok(i64::try_from(number).map_or_else(|_| Data::Text(number.to_string()), Data::Int))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Data, E> {
        Ok(Data::Float(number))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Data, E> {
        self.count_bytes(text.len())?;
        Ok(Data::Text(text.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Data, A::Error> {
        let mut list = Vec::new();
        while let Some(item) = items.next_element_seed(self.inner())? {
            list.push(item);
        }
        Ok(Data::List(list))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Data, A::Error> {
        let mut table = Table::new();
        while let Some(key) = entries.next_key::<String>()? {
            self.count_bytes(key.len())?;
            let value = entries.next_value_seed(self.inner())?;
            if key == DATE_KEY {
                return Ok(value.data);
            }
            if table.contains_key(&key) {
                return Err(de::Error::custom(format!("the key {} is given twice", quoted(&key))));
            }
            table.insert(key, value);
        }
        Ok(Data::Table(table))
    }
}
