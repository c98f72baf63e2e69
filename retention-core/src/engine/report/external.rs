//! The parts of a report that are about linked files and archives.

use serde::Serialize;

use super::LeftRecord;
use crate::base::{ArchiveId, ErrorCode, Reason};
use crate::eval::Status;

/// The counts for the files that are linked to a dataset's rows. A run also retries the files that earlier runs left.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FileCounts {
    /// Links to files in the records that were, or would be, disposed of. A plan fills in only this count.
    pub linked: u64,
    /// Files that were removed.
    pub removed: u64,
    /// Files that were gone already.
    pub missing: u64,
    /// Files that stay because another row names them.
    pub shared: u64,
    /// Files whose rows are gone, but that something such as a hold keeps for now.
    pub kept: u64,
    /// Files that the store did not remove. The next run tries again.
    pub failed: u64,
    /// The first few rows whose files were kept or could not be removed.
    pub left: Vec<LeftRecord>,
}

/// The counts for archives.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ArchiveCounts {
    /// Archives that were written and entered in the register. It is 0 in a plan.
    pub created: u64,
    /// Archives that were, or would be, rewritten or removed for an erasure.
    pub rewritten: u64,
    /// Archives that had expired, and that nothing kept.
    pub due: u64,
    /// Due archives that were removed. It is 0 in a plan.
    pub expired: u64,
    /// Archives that have expired, but contain a held record.
    pub held: u64,
    /// Archives that have expired, but contain a record that a minimum retention period or an exception keeps, or may
    /// keep.
    pub floored: u64,
    /// The first few archives that are held or floored.
    pub left: Vec<LeftArchive>,
    /// The errors for archives that could not be finished or removed. The next run tries again.
    pub errors: Vec<String>,
    /// The code of each error.
    #[serde(skip)]
    pub(super) error_codes: Vec<ErrorCode>,
}

/// An archive that has expired but is being kept.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LeftArchive {
    /// The archive.
    pub id: ArchiveId,
    /// The reasons why one of its records must be kept.
    pub reasons: Vec<Reason>,
}

impl ArchiveCounts {
    /// Counts an expired archive that is being kept, and lists it if fewer than `listed` are listed so far.
    pub(crate) fn keep(&mut self, id: ArchiveId, status: Status, reasons: Vec<Reason>, listed: usize) {
        *if status == Status::Held { &mut self.held } else { &mut self.floored } += 1;
        self.left.extend((self.left.len() < listed).then_some(LeftArchive { id, reasons }));
    }
}
