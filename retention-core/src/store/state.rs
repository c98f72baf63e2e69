//! The engine's own state, as a store holds it.

/// One item of a register, such as a hold.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Document {
    /// The document's id, which is unique within its kind. It is ASCII, and at most 100 bytes long.
    pub id: String,
    /// Whether a run must still take the document into account.
    pub open: bool,
    /// JSON, which the store must return unchanged.
    pub body: String,
}

/// A small piece of the engine's state about one record.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Mark {
    /// The mark's key, which is unique within its scope and at most 64 bytes long. A scope is ASCII, and at most 100
    /// bytes long.
    pub key: Vec<u8>,
    /// Bytes that the store must return unchanged.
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

/// The keys of the records that one audit entry is about.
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

/// Selects entries of the audit trail.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct EntryQuery<'a> {
    /// Only entries with a higher number than this.
    pub after: Option<u64>,
    /// Only entries whose [`KeyBlock`] is for this table, and has this number between its `low` and `high`.
    pub about: Option<(&'a str, i64)>,
}
