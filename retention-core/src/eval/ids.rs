//! A list of people or tenants, in which a record's value is looked up strictly.
//!
//! Exports and erasures rely on this. The scope of a hold only keeps records, and is matched loosely instead.

use super::identifiers::Identifiers;
use super::{Id, Namespace, Person};
use crate::base::Value;
use crate::base::value::{parse_bytes, parse_uuid, parse_whole};
use crate::store::Filter;

/// A list of people or tenants, each with the values that they are known by. Searches return positions in this list.
#[derive(Debug, Default)]
pub(crate) struct Ids {
    entries: Vec<Entry>,
    readings: Identifiers,
}

#[derive(Debug)]
struct Entry {
    text: String,
    namespace: Namespace,
    /// The position of the person or tenant who is known by it.
    position: usize,
}

/// How closely a record's id must match in a search.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Reach {
    /// The record has one of the ids. The database can use an index for this.
    Equal,
    /// The record has one of the ids in any spelling. Every row with a text id must be read.
    Near,
}

impl Entry {
    fn is_in(&self, namespace: &Namespace) -> bool {
        self.namespace.alias == namespace.alias && namespace.has_kind(self.namespace.kind.as_deref())
    }

    /// Returns whether a value that loosely matches the entry is exactly that.
    ///
    /// Holds match loosely, because keeping too much is safe. Exports and erasures must not: "Ann" may be a different
    /// person from "ann".
    fn is_exactly(&self, value: &Value) -> bool {
        let id = self.text.as_str();
        match value {
            Value::Text(text) => {
                text == id || parse_uuid(id).is_some_and(|uuid| parse_uuid(text) == Some(uuid))
            }
            Value::Int(number) => number.to_string() == id,
            Value::Blob(bytes) | Value::InvalidText(bytes) => {
                let is_encoded = id.starts_with(['x', 'X']) || parse_uuid(id).is_some();
                bytes == id.as_bytes() || (is_encoded && parse_bytes(id).as_ref() == Some(bytes))
            }
            _ => true,
        }
    }
}

impl Ids {
    pub(crate) fn new<'a>(ids: impl IntoIterator<Item = &'a String>) -> Ids {
        let mut all = Ids::default();
        ids.into_iter().enumerate().for_each(|(position, id)| all.add(id, Namespace::default(), position));
        all
    }

    pub(crate) fn of_people<'a>(people: impl IntoIterator<Item = Person<'a>>) -> Ids {
        let mut all = Ids::default();
        for (position, person) in people.into_iter().enumerate() {
            let kind = || person.kind.map(str::to_owned);
            all.add(person.id, Namespace { kind: kind(), alias: None }, position);
            for (alias, values) in person.aliases {
                for value in values {
                    all.add(value, Namespace { kind: kind(), alias: Some(alias.clone()) }, position);
                }
            }
        }
        all
    }

    fn add(&mut self, text: &str, namespace: Namespace, position: usize) {
        self.readings.insert(text, self.entries.len());
        self.entries.push(Entry { text: text.to_owned(), namespace, position });
    }

    fn matching<'a>(&'a self, id: Id<'a>, reach: Reach) -> impl Iterator<Item = usize> {
        let reach = reach_in(id.namespace, reach);
        id.spellings().flat_map(move |value| {
            let entries = self.readings.meaning(value).map(|entry| &self.entries[entry]);
            let is_match = move |entry: &&Entry| {
                entry.is_in(id.namespace)
                    && (reach == Reach::Near || (!id.is_doubtful && entry.is_exactly(value)))
            };
            entries.filter(is_match).map(|entry| entry.position)
        })
    }

    /// Returns the positions of those whom the column's value names, exactly or by the database's own comparison. A
    /// position may be repeated.
    pub(crate) fn naming<'a>(&'a self, id: Id<'a>) -> impl Iterator<Item = usize> {
        self.matching(id, Reach::Equal)
    }

    /// Returns the positions of those whom the column's value names in any spelling.
    pub(crate) fn resembling<'a>(&'a self, id: Id<'a>) -> impl Iterator<Item = usize> {
        self.matching(id, Reach::Near)
    }

    pub(crate) fn finds(&self, id: Id<'_>, reach: Reach) -> bool {
        self.matching(id, reach).next().is_some()
    }

    /// Returns a filter that admits the rows that may name one of the people in a column. It returns `None` if none of
    /// them has a value in the column's namespace.
    pub(crate) fn filter(&self, column: &str, namespace: &Namespace, reach: Reach) -> Option<Filter> {
        let entries = self.entries.iter().filter(|entry| entry.is_in(namespace));
        let ids: Vec<String> = entries.map(|entry| entry.text.clone()).collect();
        ids.first()?;
        let numbers: Option<Vec<i64>> = ids.iter().map(|id| parse_whole(id)).collect();
        let uuids: Option<Vec<Value>> = ids.iter().map(|id| parse_uuid(id).map(Value::Uuid)).collect();
        let is_plain = ids.iter().all(|id| parse_uuid(id).is_none());
        let reach = reach_in(namespace, reach);
        let mut values: Vec<Value> = numbers.iter().flatten().copied().map(Value::Int).collect();
        values.extend(uuids.into_iter().flatten());
        values.extend(ids.iter().filter(|_| is_plain && reach == Reach::Equal).map(|id| id.as_str().into()));
        let texts = match reach {
            Reach::Equal => Filter::TextIn(column.to_owned(), ids),
            Reach::Near => Filter::text_like(column.to_owned(), &ids),
        };
        let mut all = vec![Filter::Among(column.to_owned(), values)];
        all.extend(numbers.map(|numbers| Filter::IntIn(column.to_owned(), numbers)));
        all.extend(is_plain.then_some(texts));
        Some(Filter::And(all).bounded())
    }
}

/// Nobody types the key of an owned record, so another spelling of it is simply another record.
fn reach_in(namespace: &Namespace, reach: Reach) -> Reach {
    if namespace.alias.as_deref().is_some_and(Namespace::is_owned_keys) { Reach::Equal } else { reach }
}
