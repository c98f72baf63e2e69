//! An archive, as its register and its manifest describe it.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::base::ArchiveId;

/// A verified copy of the records that one transaction disposed of under one rule, for one tenant and year.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Archive {
    /// Its id.
    pub id: ArchiveId,
    /// Its state.
    pub state: ArchiveState,
    /// The name of the store that holds it.
    pub store: String,
    /// Its folder in that store, with a `/` at the end.
    pub folder: String,
    /// The dataset whose rule required the archive.
    pub dataset: String,
    /// The name of that rule.
    pub rule: String,
    /// The records' tenant, if they have one.
    pub tenant: Option<String>,
    /// The year that their periods counted from.
    pub year: i32,
    /// The earliest and the latest time that their periods counted from.
    pub trigger_dates: Option<(DateTime<Utc>, DateTime<Utc>)>,
    /// The number of records from each table that it contains or, if it is an aggregate, summarises.
    pub records: BTreeMap<String, u64>,
    /// How many linked files it has.
    pub files: u64,
    /// The size of all its files as they are stored.
    pub bytes: u64,
    /// Whether it is an aggregate, which has only counts and means instead of records.
    pub aggregate: bool,
    /// Whether its files are encrypted. The manifest and the deletion log never are.
    pub encrypted: bool,
    /// When it was written.
    pub created_at: DateTime<Utc>,
    /// The actor whose run wrote it.
    pub created_by: String,
    /// When it is due to be removed, if ever. Holds and minimum retention periods can keep it longer.
    pub expires_at: Option<DateTime<Utc>>,
    /// The SHA-256 of its manifest.
    pub manifest: String,
    /// The number of the audit entry that listed it.
    pub entry: Option<u64>,
    /// The SHA-256 of its deletion log, once that has been written.
    pub log: Option<String>,
    /// Whether its deletion log has been written, and any object lock lasts until its current expiry.
    pub sealed: bool,
    /// The archive that an erasure rewrote to make this one.
    pub replaces: Option<ArchiveId>,
    /// The archive to which an erasure moved the records that it did not erase, if there were any.
    pub replaced_by: Option<ArchiveId>,
}

impl Archive {
    /// Returns whether the archive is listed and its records have not been destroyed.
    pub fn is_extant(&self) -> bool {
        matches!(self.state, ArchiveState::Kept | ArchiveState::Expiring | ArchiveState::Superseded)
    }
}

/// The state of an archive.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ArchiveState {
    /// It is being written, and its records are still in the database. It is not listed.
    Writing,
    /// Its records were not disposed of after all, so it is being removed. It is not listed.
    Abandoned,
    /// Its records have been disposed of, and it is their copy.
    Kept,
    /// Its removal has begun.
    Expiring,
    /// It has been removed.
    Expired,
    /// An erasure has copied the records that stay to a new archive. This archive's files have yet to be removed.
    Superseded,
    /// An erasure has destroyed its keys. Its encrypted files stay until the store allows their removal.
    Shredded,
    /// An erasure has removed it.
    Erased,
}

/// The file `manifest.json` of an archive. It is never encrypted, and contains no record content.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Manifest {
    /// The name and version of the archive's format.
    pub format: String,
    /// The archive's id.
    pub id: ArchiveId,
    /// The archive that an erasure rewrote to make this one.
    pub replaces: Option<ArchiveId>,
    /// The dataset whose rule required the archive.
    pub dataset: String,
    /// The name of that rule.
    pub rule: String,
    /// The [hash](crate::Policy::hash) of the policy.
    pub policy: String,
    /// The records' tenant, if they have one.
    pub tenant: Option<String>,
    /// The number of records from each table that the archive contains or, if it is an aggregate, summarises.
    pub records: BTreeMap<String, u64>,
    /// The earliest and the latest time that their periods counted from.
    pub trigger_dates: Option<(DateTime<Utc>, DateTime<Utc>)>,
    /// When it was written.
    pub created_at: DateTime<Utc>,
    /// The actor whose run wrote it.
    pub created_by: String,
    /// The archive's files, other than this manifest and the deletion log.
    pub files: Vec<ManifestFile>,
}

/// One file of an archive.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ManifestFile {
    /// Its path in the archive's folder.
    pub name: String,
    /// Its size as it is stored.
    pub bytes: u64,
    /// The SHA-256 of what is stored.
    pub sha256: String,
    /// What the file contains.
    #[serde(flatten)]
    pub content: Content,
}

/// What a file of an archive contains.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Content {
    /// Rows of one table.
    #[non_exhaustive]
    Rows {
        /// The table.
        table: String,
        /// Its key columns.
        key: Vec<String>,
        /// The columns that refer to its parent.
        via: Vec<String>,
        /// The columns that the policy declared secret. Exports leave them out.
        secret: Vec<String>,
        /// The type of each column, as the database spelled it.
        types: BTreeMap<String, String>,
        /// The number of rows.
        count: u64,
        /// Whether the rows are complete. It is false for ancestors that stayed in the database. For those, the archive
        /// has only the columns that holds and minimum retention periods depend on.
        whole: bool,
    },
    /// Which row is the parent of which.
    Parents,
    /// The store and path that each linked file had.
    Paths,
    /// A linked file.
    File,
    /// Counts and means.
    Summary,
}
