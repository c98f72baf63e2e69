//! The deletions and detachments that a plan has simulated. Later reads in the plan leave those rows out.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::FixedState;

use crate::base::Value;
use crate::policy::DatasetId;

/// The keys of the rows that a plan has simulated deleting or detaching.
///
/// Neighbouring integer keys take one bit each. Other keys are hashed to 64 bits. A collision could make a prediction
/// wrong by one, but cannot affect a real run, which simulates nothing.
#[derive(Debug, Default)]
pub(crate) struct DryRunOverlay {
    pub(crate) is_plan: bool,
    /// The deleted records, by dataset.
    records: HashMap<DatasetId, Bits>,
    /// The records that an owner has let go of, by dataset.
    released: HashMap<DatasetId, Bits>,
    /// The records that have had an owner archived, by dataset.
    with_archived_owner: HashMap<DatasetId, Bits>,
    /// The detached rows, by the position of the reference.
    links: HashMap<usize, Bits>,
}

/// A sparse bit set of keys, stored as a map from a word's number to its 64 bits.
#[derive(Debug, Default)]
struct Bits(HashMap<u64, u64>);

/// Returns the number of the word that has a key's bit, and the mask of that bit.
fn locate(key: &[Value]) -> (u64, u64) {
    let number = match key {
        [Value::Int(number)] => number.cast_unsigned(),
        _ => FixedState::default().hash_one(key),
    };
    (number / 64, 1 << (number % 64))
}

impl Bits {
    fn insert(&mut self, key: &[Value]) {
        let (word, bit) = locate(key);
        *self.0.entry(word).or_default() |= bit;
    }

    fn contains(&self, key: &[Value]) -> bool {
        let (word, bit) = locate(key);
        self.0.get(&word).is_some_and(|bits| bits & bit != 0)
    }
}

impl DryRunOverlay {
    pub(crate) fn delete(&mut self, dataset: DatasetId, key: &[Value]) {
        self.records.entry(dataset).or_default().insert(key);
    }

    pub(crate) fn detach(&mut self, reference: usize, key: &[Value]) {
        self.links.entry(reference).or_default().insert(key);
    }

    pub(crate) fn release(&mut self, dataset: DatasetId, key: &[Value]) {
        self.released.entry(dataset).or_default().insert(key);
    }

    pub(crate) fn archive_owner(&mut self, dataset: DatasetId, key: &[Value]) {
        self.with_archived_owner.entry(dataset).or_default().insert(key);
    }

    pub(super) fn has_archived_owner(&self, dataset: DatasetId, key: &[Value]) -> bool {
        self.with_archived_owner.get(&dataset).is_some_and(|keys| keys.contains(key))
    }

    pub(super) fn is_released(&self, dataset: DatasetId, key: &[Value]) -> bool {
        self.released.get(&dataset).is_some_and(|keys| keys.contains(key))
    }

    pub(super) fn has_any(&self, dataset: DatasetId) -> bool {
        self.records.contains_key(&dataset)
    }

    /// Returns whether any of the dataset's rows has been deleted, or detached from the reference at this position.
    pub(super) fn has_changed(&self, dataset: DatasetId, reference: usize) -> bool {
        self.has_any(dataset) || self.links.contains_key(&reference)
    }

    pub(super) fn is_deleted(&self, dataset: DatasetId, key: &[Value]) -> bool {
        self.records.get(&dataset).is_some_and(|keys| keys.contains(key))
    }

    pub(super) fn is_detached(&self, reference: usize, key: &[Value]) -> bool {
        self.links.get(&reference).is_some_and(|keys| keys.contains(key))
    }
}
