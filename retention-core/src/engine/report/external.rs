//! The parts of a report that are about linked files and archives.

use serde::Serialize;

use super::LeftRecord;
use crate::base::{ArchiveId, ErrorCode, Reason};
use crate::eval::Status;

/// What became of the files that a dataset's rows named. A run also tries again those that earlier runs left.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FileCounts {
    /// The links to files in the records that were, or would be, disposed of. A plan counts nothing else.
    pub linked: u64,
    /// Files that were removed.
    pub removed: u64,
    /// Files that were gone already.
    pub missing: u64,
    /// Files that stay because another row names them.
    pub shared: u64,
    /// Files whose rows have gone, but that a hold or the like keeps for now.
    pub kept: u64,
    /// Files that the store did not remove. The next run tries again.
    pub failed: u64,
    /// The first rows whose files were kept or failed.
    pub left: Vec<LeftRecord>,
}

/// What became of archives.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ArchiveCounts {
    /// Archives that were written and listed. It is 0 in a plan.
    pub created: u64,
    /// Archives that were, or would be, rewritten or removed for an erasure.
    pub rewritten: u64,
    /// Archives that had expired and were free to go.
    pub due: u64,
    /// Those among them that were removed. It is 0 in a plan.
    pub expired: u64,
    /// Archives that have expired, but have a held record.
    pub held: u64,
    /// Archives that have expired, but have a record that a floor or an exception keeps, or may keep.
    pub floored: u64,
    /// The first of those that are held or floored.
    pub left: Vec<LeftArchive>,
    /// What could not be finished or removed. The next run tries again.
    pub errors: Vec<String>,
    /// The code of each error.
    #[serde(skip)]
    pub(super) error_codes: Vec<ErrorCode>,
}

/// An archive that has expired and stays.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LeftArchive {
    /// The archive.
    pub id: ArchiveId,
    /// What keeps one of its records.
    pub reasons: Vec<Reason>,
}

impl ArchiveCounts {
    pub(crate) fn keep(&mut self, id: ArchiveId, status: Status, reasons: Vec<Reason>, listed: usize) {
        *if status == Status::Held { &mut self.held } else { &mut self.floored } += 1;
        self.left.extend((self.left.len() < listed).then_some(LeftArchive { id, reasons }));
    }
}
