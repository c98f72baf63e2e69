//! An archive, as its register and its manifest describe it.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::base::ArchiveId;

/// A verified copy of the records that one transaction disposed of, for one rule, tenant and year.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Archive {
    /// Its id.
    pub id: ArchiveId,
    /// Its state.
    pub state: ArchiveState,
    /// The store that has it.
    pub store: String,
    /// Its folder there, with a `/` at the end.
    pub folder: String,
    /// The dataset whose rule asked for it.
    pub dataset: String,
    /// That rule.
    pub rule: String,
    /// The records' tenant, if they have one.
    pub tenant: Option<String>,
    /// The year that their periods counted from.
    pub year: i32,
    /// The earliest and the latest time that their periods counted from.
    pub trigger_dates: Option<(DateTime<Utc>, DateTime<Utc>)>,
    /// How many records it has, or has counted, of each table.
    pub records: BTreeMap<String, u64>,
    /// How many linked files it has.
    pub files: u64,
    /// The size of all its files as they are stored.
    pub bytes: u64,
    /// Whether it has only counts and means.
    pub aggregate: bool,
    /// Whether its files, but for the manifest and the log, are encrypted.
    pub encrypted: bool,
    /// When it was written.
    pub created_at: DateTime<Utc>,
    /// By whose run.
    pub created_by: String,
    /// When it is due to be removed, if ever. Holds and floors can keep it longer.
    pub expires_at: Option<DateTime<Utc>>,
    /// The SHA-256 of its manifest.
    pub manifest: String,
    /// The number of the audit entry that listed it.
    pub entry: Option<u64>,
    /// The SHA-256 of its deletion log, once that has been written.
    pub log: Option<String>,
    /// Whether it has its log, and any lock has been set up to its present expiry.
    pub sealed: bool,
    /// The archive that this one was made from, by an erasure.
    pub replaces: Option<ArchiveId>,
    /// The archive that has the records which an erasure left, if it left any.
    pub replaced_by: Option<ArchiveId>,
}

impl Archive {
    /// Whether it is listed, and its records have not been destroyed.
    pub fn is_extant(&self) -> bool {
        matches!(self.state, ArchiveState::Kept | ArchiveState::Expiring | ArchiveState::Superseded)
    }
}

/// Where an archive stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ArchiveState {
    /// It is being written, and its records are still in the database. It is not listed.
    Writing,
    /// Its records did not go after all, so it is being removed. It is not listed.
    Abandoned,
    /// Its records have been disposed of, and it is their copy.
    Kept,
    /// Its removal has begun.
    Expiring,
    /// It has been removed.
    Expired,
    /// An erasure has taken its other records to a new archive, and its own files have yet to be removed.
    Superseded,
    /// An erasure has destroyed its keys. Its encrypted files stay until the store lets them go.
    Shredded,
    /// An erasure has removed it.
    Erased,
}

/// The file `manifest.json` of an archive. It is never encrypted, and has no content of a record.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Manifest {
    /// The name and version of the archive's format.
    pub format: String,
    /// The archive's id.
    pub id: ArchiveId,
    /// The archive that it was made from, by an erasure.
    pub replaces: Option<ArchiveId>,
    /// The dataset whose rule asked for it.
    pub dataset: String,
    /// That rule.
    pub rule: String,
    /// The [hash](crate::Policy::hash) of the policy.
    pub policy: String,
    /// The records' tenant, if they have one.
    pub tenant: Option<String>,
    /// How many records it has, or has counted, of each table.
    pub records: BTreeMap<String, u64>,
    /// The earliest and the latest time that their periods counted from.
    pub trigger_dates: Option<(DateTime<Utc>, DateTime<Utc>)>,
    /// When it was written.
    pub created_at: DateTime<Utc>,
    /// By whose run.
    pub created_by: String,
    /// Its other files, but for the deletion log.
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
    /// What it has.
    #[serde(flatten)]
    pub content: Content,
}

/// What a file of an archive has.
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
        /// The columns that lead to its parent.
        via: Vec<String>,
        /// The columns that the policy called secret. No export has them.
        secret: Vec<String>,
        /// The type of each column, as the database spelled it.
        types: BTreeMap<String, String>,
        /// How many rows.
        count: u64,
        /// False for ancestors that stayed, of which it has only the columns that holds and floors go by.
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
