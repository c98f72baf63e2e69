//! A plan's memory of what it has pretended to do, which later reads must not see.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::FixedState;

use crate::base::Value;
use crate::policy::DatasetId;

/// Sets of keys. Neighbouring integers take a bit each. Other keys are hashed to 64 bits: a collision
/// could put a prediction out by one, and a run never consults this.
#[derive(Debug, Default)]
pub(crate) struct DryRunOverlay {
    pub(crate) is_plan: bool,
    /// By dataset.
    records: HashMap<DatasetId, Bits>,
    /// By reference.
    links: HashMap<usize, Bits>,
}

#[derive(Debug, Default)]
struct Bits(HashMap<u64, u64>);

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

    pub(super) fn has_any(&self, dataset: DatasetId) -> bool {
        self.records.contains_key(&dataset)
    }

    pub(super) fn is_deleted(&self, dataset: DatasetId, key: &[Value]) -> bool {
        self.records.get(&dataset).is_some_and(|keys| keys.contains(key))
    }

    pub(super) fn is_detached(&self, reference: usize, key: &[Value]) -> bool {
        self.links.get(&reference).is_some_and(|keys| keys.contains(key))
    }
}
