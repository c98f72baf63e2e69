//! Collects due records into batches.
//!
//! Records that are to be archived are grouped by tenant and year, because a batch writes one archive for each tenant
//! and year that it contains.

use std::collections::BTreeMap;

use crate::base::Key;
use crate::store::PAGE_BYTES;

/// A tenant and a year, for a record that is to be archived.
pub(super) type ArchiveGroup = Option<(Option<String>, i32)>;

/// When more records than this are waiting, the fullest batch is released even though it is not full.
const MOST_WAITING: usize = 100_000;

#[derive(Default)]
pub(super) struct Queue {
    /// For each group, the waiting keys and the total size of their records in bytes.
    batches: BTreeMap<ArchiveGroup, (Vec<Key>, usize)>,
    records: usize,
    bytes: usize,
}

impl Queue {
    /// Adds a record, and returns a batch if one is full or the queue has grown too large.
    pub(super) fn add(
        &mut self,
        archive_group: ArchiveGroup,
        key: Key,
        bytes: usize,
        size: usize,
    ) -> Option<Vec<Key>> {
        let batch = self.batches.entry(archive_group.clone()).or_default();
        batch.0.push(key);
        batch.1 += bytes;
        self.records += 1;
        self.bytes += bytes;
        if batch.0.len() >= size || batch.1 >= PAGE_BYTES {
            return self.take(&archive_group);
        }
        if self.records <= MOST_WAITING && self.bytes <= 8 * PAGE_BYTES {
            return None;
        }
        let fullest = self.batches.iter().max_by_key(|(_, (keys, _))| keys.len());
        self.take(&fullest?.0.clone())
    }

    /// Removes and returns one of the remaining batches.
    pub(super) fn pop(&mut self) -> Option<Vec<Key>> {
        self.take(&self.batches.keys().next()?.clone())
    }

    fn take(&mut self, archive_group: &ArchiveGroup) -> Option<Vec<Key>> {
        let (keys, bytes) = self.batches.remove(archive_group)?;
        self.records -= keys.len();
        self.bytes -= bytes;
        Some(keys)
    }
}
