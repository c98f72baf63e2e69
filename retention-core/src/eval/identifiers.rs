//! Matching the ids that people type into a hold with the values in a column.

use std::hash::Hash;

use chrono::NaiveDateTime;
use foldhash::HashMap;

use super::{Id, LoadedRecord};
use crate::base::fold::{as_printed_address, fold};
use crate::base::time::Written;
use crate::base::value::{Number, parse_bool, parse_bytes, parse_uuid};
use crate::base::{Value, time};

/// An index of ids that people have typed. Each id is filed under every value that it could mean, with a tag that the
/// caller chooses, such as a position.
///
/// Matching is loose, because keeping too much is safe: `042` finds the integer 42 and the text `42`, and `Ann` finds
/// `ann`.
#[derive(Debug, Default)]
pub(super) struct Identifiers {
    /// Every tag that has been inserted.
    tags: Vec<usize>,
    wholes: HashMap<i128, Vec<usize>>,
    fractions: HashMap<u64, Vec<usize>>,
    texts: HashMap<String, Vec<usize>>,
    uuids: HashMap<[u8; 16], Vec<usize>>,
    bytes: HashMap<Vec<u8>, Vec<usize>>,
    times: HashMap<NaiveDateTime, Vec<usize>>,
}

fn file_under<K: Hash + Eq>(map: &mut HashMap<K, Vec<usize>>, key: Option<K>, tag: usize) {
    if let Some(key) = key {
        map.entry(key).or_default().push(tag);
    }
}

impl Identifiers {
    pub(super) fn of(id: &str) -> Identifiers {
        let mut identifiers = Identifiers::default();
        identifiers.insert(id, 0);
        identifiers
    }

    /// Builds one index for each key column. Each value is tagged with the position of its key in `keys`.
    pub(super) fn of_keys(keys: &[Vec<String>]) -> Vec<Identifiers> {
        let mut columns = Vec::new();
        for (position, key) in keys.iter().enumerate() {
            columns.resize_with(key.len(), Identifiers::default);
            columns.iter_mut().zip(key).for_each(|(values, part)| values.insert(part, position));
        }
        columns
    }

    /// Returns the positions of the keys that a record may have, among those given to [`Identifiers::of_keys`].
    pub(super) fn find_keys<'a>(
        columns: &'a [Identifiers],
        record: &'a LoadedRecord,
    ) -> impl Iterator<Item = usize> {
        let has_part =
            |key: usize, column: usize| columns[column].find(record.id(column)).any(|found| found == key);
        let by_first = columns.first().into_iter().flat_map(|firsts| firsts.find(record.id(0)));
        by_first.filter(move |&key| (1..columns.len()).all(|column| has_part(key, column)))
    }

    pub(super) fn insert(&mut self, id: &str, tag: usize) {
        if let Some(address) = as_printed_address(id) {
            self.insert(&address, tag);
        }
        match Number::parse(id) {
            Some(Number::Whole(whole)) => file_under(&mut self.wholes, Some(whole), tag),
            Some(Number::Fraction(fraction)) => {
                file_under(&mut self.fractions, Some(fraction.to_bits()), tag)
            }
            None if id.trim().len() > 3 => file_under(&mut self.wholes, parse_bool(id).map(i128::from), tag),
            None => {}
        }
        if self.tags.last() != Some(&tag) {
            self.tags.push(tag);
        }
        file_under(&mut self.texts, Some(fold(id).into_owned()), tag);
        file_under(&mut self.uuids, parse_uuid(id), tag);
        file_under(&mut self.bytes, Some(id.trim().into()), tag);
        file_under(&mut self.bytes, (id != id.trim()).then(|| id.into()), tag);
        file_under(&mut self.bytes, parse_bytes(id), tag);
        let time = match time::parse(id) {
            Ok(Written::Date(date)) => Some(date.into()),
            Ok(Written::Local(time)) => Some(time),
            Ok(Written::Zoned(time)) => Some(time.naive_utc()),
            Ok(Written::Infinity) | Err(_) => None,
        };
        file_under(&mut self.times, time, tag);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.texts.is_empty()
    }

    /// Returns the tags of the ids that a record's column may have. A tag may be repeated. If the column's value is
    /// unknown, every id matches.
    pub(super) fn find<'a>(&'a self, id: Id<'a>) -> impl Iterator<Item = usize> {
        let any: &[usize] = if id.is_known { &[] } else { &self.tags };
        id.spellings().flat_map(|value| self.meaning(value)).chain(any.iter().copied())
    }

    /// Returns the tags of the ids that can mean this value. A tag may be repeated.
    pub(super) fn meaning(&self, value: &Value) -> impl Iterator<Item = usize> + use<'_> {
        let in_other_form = match value {
            Value::Text(text) if !self.uuids.is_empty() => {
                parse_uuid(text).and_then(|uuid| self.uuids.get(&uuid))
            }
            Value::InvalidText(bytes) | Value::Blob(bytes) => {
                str::from_utf8(bytes).ok().and_then(|text| self.texts.get(&*fold(text)))
            }
            _ => None,
        };
        let found = match value {
            Value::Null => None,
            Value::Bool(_) | Value::Int(_) | Value::Real(_) | Value::Decimal(_) => match Number::of(value) {
                Some(Number::Whole(whole)) => self.wholes.get(&whole),
                Some(Number::Fraction(fraction)) if fraction.is_finite() => {
                    self.fractions.get(&fraction.to_bits())
                }
                Some(Number::Fraction(_)) | None => self.texts.get(&*fold(&value.to_string())),
            },
            Value::Text(text) => self.texts.get(&*fold(text)),
            Value::InvalidText(bytes) | Value::Blob(bytes) => self.bytes.get(bytes),
            Value::Uuid(uuid) => self.bytes.get(uuid.as_slice()),
            Value::Date(date) => self.times.get(&NaiveDateTime::from(*date)),
            Value::LocalTime(time) => self.times.get(time),
            Value::Time(time) => self.times.get(&time.naive_utc()),
        };
        found.into_iter().chain(in_other_form).flatten().copied()
    }

    pub(super) fn contains(&self, id: Id<'_>) -> bool {
        self.find(id).next().is_some()
    }
}
