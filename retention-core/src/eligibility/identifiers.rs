//! Matching the ids that people type into a hold with the values in a column.

use std::hash::Hash;

use chrono::NaiveDateTime;
use foldhash::HashMap;

use crate::time::{self, Written};
use crate::value::{Number, Value, parse_bool, parse_bytes, parse_uuid};

/// Typed ids, each filed under every value that it could mean, with a number of the caller's.
///
/// The stored value picks the reading: `042` finds the integer 42, but not the text `42`.
#[derive(Debug, Default)]
pub(super) struct Identifiers {
    wholes: HashMap<i128, Vec<usize>>,
    fractions: HashMap<u64, Vec<usize>>,
    texts: HashMap<String, Vec<usize>>,
    uuids: HashMap<[u8; 16], Vec<usize>>,
    bytes: HashMap<Vec<u8>, Vec<usize>>,
    times: HashMap<NaiveDateTime, Vec<usize>>,
}

fn file<K: Hash + Eq>(map: &mut HashMap<K, Vec<usize>>, key: Option<K>, number: usize) {
    if let Some(key) = key {
        map.entry(key).or_default().push(number);
    }
}

impl Identifiers {
    pub(super) fn of(id: &str) -> Identifiers {
        let mut identifiers = Identifiers::default();
        identifiers.insert(id, 0);
        identifiers
    }

    pub(super) fn insert(&mut self, id: &str, number: usize) {
        match Number::parse(id) {
            Some(Number::Whole(whole)) => file(&mut self.wholes, Some(whole), number),
            Some(Number::Fraction(fraction)) => file(&mut self.fractions, Some(fraction.to_bits()), number),
            None if id.trim().len() > 3 => file(&mut self.wholes, parse_bool(id).map(i128::from), number),
            None => {}
        }
        file(&mut self.texts, Some(id.trim().to_owned()), number);
        file(&mut self.uuids, parse_uuid(id), number);
        file(&mut self.bytes, Some(id.trim().into()), number);
        file(&mut self.bytes, (id != id.trim()).then(|| id.into()), number);
        file(&mut self.bytes, parse_bytes(id), number);
        let time = match time::parse(id) {
            Ok(Written::Date(date)) => Some(date.into()),
            Ok(Written::Local(time)) => Some(time),
            Ok(Written::Zoned(time)) => Some(time.naive_utc()),
            Ok(Written::Infinity) | Err(_) => None,
        };
        file(&mut self.times, time, number);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.texts.is_empty()
    }

    /// The numbers filed with the ids that mean this value. One may come up more than once.
    pub(super) fn find(&self, value: &Value) -> impl Iterator<Item = usize> {
        let as_uuid = match value {
            Value::Text(text) if !self.uuids.is_empty() => {
                parse_uuid(text).and_then(|uuid| self.uuids.get(&uuid))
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
                Some(Number::Fraction(_)) | None => self.texts.get(&value.to_string()),
            },
            Value::Text(text) => self.texts.get(text.trim()),
            Value::InvalidText(bytes) | Value::Blob(bytes) => self.bytes.get(bytes),
            Value::Uuid(uuid) => self.bytes.get(uuid.as_slice()),
            Value::Date(date) => self.times.get(&NaiveDateTime::from(*date)),
            Value::LocalTime(time) => self.times.get(time),
            Value::Time(time) => self.times.get(&time.naive_utc()),
        };
        found.into_iter().chain(as_uuid).flatten().copied()
    }

    pub(super) fn contains(&self, value: &Value) -> bool {
        self.find(value).next().is_some()
    }
}
