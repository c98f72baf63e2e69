//! The engine's own state, as a store holds it.

/// One item of a register, such as a hold.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Document {
    /// Unique within its kind: ASCII, at most 100 bytes.
    pub id: String,
    /// Whether a run must still take it into account.
    pub open: bool,
    /// JSON, to be returned unchanged.
    pub body: String,
}

/// A note on one record.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Mark {
    /// Unique within its scope: at most 64 bytes. A scope is ASCII, at most 100 bytes.
    pub key: Vec<u8>,
    /// To be returned unchanged.
    pub value: Vec<u8>,
}

/// The number and hash of the last entry of the trail.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Head {
    /// The entry's number.
    pub seq: u64,
    /// Its hash, in hexadecimal.
    pub hash: String,
}

/// One entry of the audit trail.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StoredEntry {
    /// Its number, counted from 1.
    pub seq: u64,
    /// The JSON that was hashed.
    pub body: String,
    /// Its hash, in hexadecimal.
    pub hash: String,
    /// The keys of the records that it is about.
    pub keys: Option<KeyBlock>,
}

/// The keys that belong to one entry.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KeyBlock {
    /// The table that the records were in.
    pub table: String,
    /// No key is below this.
    pub low: i64,
    /// No key is above this.
    pub high: i64,
    /// The keys, encoded.
    pub bytes: Vec<u8>,
}

/// Which entries are wanted.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct EntryQuery<'a> {
    /// Only entries with a higher number than this.
    pub after: Option<u64>,
    /// Only entries with keys in this table whose range includes this number.
    pub about: Option<(&'a str, i64)>,
}
