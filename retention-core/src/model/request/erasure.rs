//! The progress of an erasure.

use std::collections::BTreeMap;
use std::fmt;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::base::{ArchiveId, count_of, instant, quoted};
use crate::store::CopyKind;

/// What an erasure has done, and what it has left. It contains no record content.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ErasureOutcome {
    /// For each dataset, what has been done so far.
    pub erased: BTreeMap<String, Erased>,
    /// When the erasure last erased something.
    pub erased_at: Option<DateTime<Utc>>,
    /// What is still to be erased. Later runs continue with these records.
    pub remaining: Vec<Remainder>,
    /// For each dataset, how many records stay because the policy does not erase them.
    pub kept: BTreeMap<String, u64>,
    /// For each dataset, how many records have the person's id but are newer than the erasure. They are kept.
    pub later: BTreeMap<String, u64>,
    /// The places in the database, such as a search index, that have been cleared of copies of the erased data.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub copies_cleared: BTreeMap<String, CopyKind>,
    /// The places in the database that may still have copies of the erased data. An administrator must clear them.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub copies_remaining: BTreeMap<String, CopyKind>,
    /// For each dataset with `owned_by`, how many of the person's records stay because other records refer to them too.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub shared: BTreeMap<String, u64>,
    /// The outside services that have confirmed the erasure, each with when it did. The others are in `remaining`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub services: BTreeMap<String, DateTime<Utc>>,
    /// The columns in which the person's identifiers still stood after the erasure.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub mentions: Vec<Mention>,
    /// The tables that the search for those identifiers could not finish.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unsearched: Vec<String>,
}

/// A column in which one of a person's identifiers still stands after their erasure. It never has the value itself.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Mention {
    /// The column's table.
    pub table: String,
    /// The column.
    pub column: String,
    /// Which identifier it is: `subject` for the person's id, or a name such as `users.email`.
    pub identifier: String,
    /// The number of rows that have it.
    pub rows: u64,
}

impl fmt::Display for Mention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Mention { table, column, identifier, rows } = self;
        let place = quoted(&format!("{table}.{column}"));
        write!(f, "the person's {} is still in {place}, in {}", quoted(identifier), count_of(*rows, "row"))
    }
}

/// What an erasure has done in one dataset. A record that was soft-deleted or anonymised, and later deleted, is in both
/// counts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Erased {
    /// Records that were deleted.
    pub deleted: u64,
    /// Records that were anonymised.
    pub anonymized: u64,
    /// Records that were soft-deleted.
    pub soft_deleted: u64,
    /// Records whose encryption keys were destroyed.
    pub shredded: u64,
    /// Linked files that were deleted.
    pub files: u64,
    /// Linked files that were looked for and not found.
    #[serde(default)]
    pub missing_files: u64,
    /// Records that were taken out of archives.
    pub deleted_from_archives: u64,
}

/// What prevents a record from being erased.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Obstacle {
    /// The dataset's `erase_after` has not passed.
    #[strum(to_string = "in the grace period")]
    Grace,
    /// A minimum retention period has not ended.
    #[strum(to_string = "under a floor")]
    Floor,
    /// A minimum retention period has not started, because the matter is unfinished.
    #[strum(to_string = "in an unfinished matter")]
    Unfinished,
    /// A record that stays refers to it, or is its descendant.
    Blocked,
    /// It is in an archive that is locked and not encrypted.
    #[strum(to_string = "write-once and not encrypted")]
    WriteOnce,
    /// A hold covers the record or a member of its family.
    #[strum(to_string = "held")]
    Hold,
    /// An exception keeps the record or a member of its family.
    #[strum(to_string = "under an exception")]
    Exception,
    /// It needs an approval.
    #[strum(to_string = "awaiting approval")]
    AwaitingApproval,
    /// The record cannot be read or evaluated, or it is not known whose record it is.
    Unreadable,
    /// Nothing keeps the record, but its disposal failed or has not been attempted yet.
    #[strum(to_string = "not erased yet")]
    Pending,
}

/// The records of one dataset that an erasure has left for the same reason.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Remainder {
    /// Their dataset, or the name of the outside service that has them.
    pub dataset: String,
    /// Whether they are with an outside service that has yet to confirm the erasure.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_service: bool,
    /// The archive that they are in, if they are not live.
    pub archive: Option<ArchiveId>,
    /// What keeps them.
    pub obstacle: Obstacle,
    /// More detail about the obstacle, such as the rule or the referring table. It never names a hold.
    pub detail: Option<String>,
    /// The legal basis of a minimum retention period.
    pub basis: Option<String>,
    /// The number of records, or 0 if that is unknown.
    pub count: u64,
    /// The earliest and the latest end of the obstacle, if it has a date. The end of a hold is never given.
    pub until: Option<(DateTime<Utc>, DateTime<Utc>)>,
    /// Whether someone must act, because later runs may never be able to erase the records. For example, another
    /// person's record may block them, or it may be uncertain that they are this person's.
    #[serde(default)]
    pub needs_attention: bool,
    /// The first hundred of these records. It lists only those that the erasure deletes or anonymises directly, not as
    /// descendants.
    pub records: Vec<RemainingRecord>,
}

/// One record of a [`Remainder`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RemainingRecord {
    /// Its key.
    pub key: Vec<String>,
    /// When the obstacle ends for it, if that has a date.
    pub until: Option<DateTime<Utc>>,
}

impl Remainder {
    /// Returns whether the records are kept for a lawful reason, so that the request counts as answered although they
    /// remain.
    pub(crate) fn is_lawful(&self) -> bool {
        match self.obstacle {
            Obstacle::Floor
            | Obstacle::Unfinished
            | Obstacle::WriteOnce
            | Obstacle::Hold
            | Obstacle::Exception => true,
            Obstacle::Blocked => !self.needs_attention,
            Obstacle::Grace | Obstacle::AwaitingApproval | Obstacle::Unreadable | Obstacle::Pending => false,
        }
    }

    /// Returns whether the obstacle is expected to end, so that a later run can erase the records.
    pub(super) fn will_end(&self) -> bool {
        self.until.is_some()
            || matches!(self.obstacle, Obstacle::Unfinished | Obstacle::Hold | Obstacle::Exception)
    }
}

impl Erased {
    /// Describes each count that is not 0 in words.
    pub(super) fn phrases(&self) -> Vec<String> {
        let counts = [
            (self.deleted, "record", "deleted"),
            (self.anonymized, "record", "anonymised"),
            (self.soft_deleted, "record", "hidden from use"),
            (self.shredded, "record", "made unreadable"),
            (self.files, "file", "deleted"),
            (self.missing_files, "file", "not found"),
            (self.deleted_from_archives, "archived record", "deleted"),
        ];
        counts
            .into_iter()
            .filter(|(count, ..)| *count > 0)
            .map(|(count, noun, done)| format!("{} {done}", count_of(count, noun)))
            .collect()
    }
}

impl fmt::Display for Erased {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.phrases().join(", "))
    }
}

impl fmt::Display for Remainder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = if self.count == 0 { "some".to_owned() } else { self.count.to_string() };
        if self.is_service {
            write!(f, "what the service {} has", self.dataset)?;
        } else {
            write!(f, "{count} of {}", self.dataset)?;
        }
        self.archive.iter().try_for_each(|archive| write!(f, " in archive {archive}"))?;
        write!(f, ", {}", self.obstacle)?;
        match self.until {
            Some((first, last)) if first == last => write!(f, " until {}", instant(last))?,
            Some((first, last)) => write!(f, " until between {} and {}", instant(first), instant(last))?,
            None => {}
        }
        self.detail.iter().try_for_each(|detail| write!(f, ": {detail}"))?;
        self.basis.iter().try_for_each(|basis| write!(f, " ({basis})"))?;
        f.write_str(if self.needs_attention { "; this needs attention" } else { "" })
    }
}
