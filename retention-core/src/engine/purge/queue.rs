//! Gathering due records into batches. Where they are archived, those of one tenant and year go together,
//! since each batch writes an archive for every tenant and year that it has.

use std::collections::BTreeMap;

use crate::base::Key;
use crate::store::PAGE_BYTES;

/// A tenant and a year, for a record that is to be archived.
pub(super) type ArchiveGroup = Option<(Option<String>, i32)>;

/// Beyond this many waiting records, the fullest batch goes as it is.
const MOST_WAITING: usize = 100_000;

#[derive(Default)]
pub(super) struct Queue {
    /// The keys, and the bytes of their records.
    batches: BTreeMap<ArchiveGroup, (Vec<Key>, usize)>,
    records: usize,
    bytes: usize,
}

impl Queue {
    /// Adds a record, and gives back a batch if one has become due.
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

    /// Any batch that is left.
    pub(super) fn pop(&mut self) -> Option<Vec<Key>> {
        self.take(&self.batches.keys().next()?.clone())
    }

    fn take(&mut self, archive_group: &ArchiveGroup) -> Option<Vec<Key>> {
        let (keys, bytes) = self.batches.remove(archive_group)?;
        self.records = self.records - keys.len();
        self.bytes = self.bytes - bytes;
        Some(keys)
    }
}
