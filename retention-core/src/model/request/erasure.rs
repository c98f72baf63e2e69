//! How far an erasure has come.

use std::collections::BTreeMap;
use std::fmt;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::base::{ArchiveId, count_of, instant};
use crate::store::CopyKind;

/// What an erasure has done, and what it has left. It has no content of a record.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ErasureOutcome {
    /// For each dataset, what has been done so far.
    pub erased: BTreeMap<String, Erased>,
    /// When the last of that was done.
    pub erased_at: Option<DateTime<Utc>>,
    /// What is still to be erased. Runs go on with it.
    pub remaining: Vec<Remainder>,
    /// For each dataset, how many records stay because the policy does not erase them.
    pub kept: BTreeMap<String, u64>,
    /// For each dataset, how many records with the person's id were found that are newer than the erasure. They stay.
    pub later: BTreeMap<String, u64>,
    /// The places in the database, such as a search index, that have been cleared of copies of what went.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub copies_cleared: BTreeMap<String, CopyKind>,
    /// The places in the database that may still have copies of what went. An administrator must clear them.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub copies_remaining: BTreeMap<String, CopyKind>,
}

/// What an erasure has done in one dataset. A record that was soft-deleted or anonymised and then deleted counts for each.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Erased {
    /// Records that were deleted.
    pub deleted: u64,
    /// Records that were anonymised.
    pub anonymized: u64,
    /// Records that were soft-deleted.
    pub soft_deleted: u64,
    /// Records whose keys were destroyed.
    pub shredded: u64,
    /// Linked files that were deleted.
    pub files: u64,
    /// Linked files that were looked for and not found.
    #[serde(default)]
    pub missing_files: u64,
    /// Records that were taken out of archives.
    pub deleted_from_archives: u64,
}

/// What stands in the way of an erasure.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Obstacle {
    /// The dataset's `erase_after` has not passed.
    #[strum(to_string = "in the grace period")]
    Grace,
    /// A floor has not ended.
    #[strum(to_string = "under a floor")]
    Floor,
    /// A floor's clock has not started, because the matter is unfinished.
    #[strum(to_string = "in an unfinished matter")]
    Unfinished,
    /// A record that stays refers to it, or is its descendant.
    Blocked,
    /// It is in an archive that is locked and not encrypted.
    #[strum(to_string = "write-once and not encrypted")]
    WriteOnce,
    /// A hold covers it or one of its family.
    #[strum(to_string = "held")]
    Hold,
    /// An exception keeps it or one of its family.
    #[strum(to_string = "under an exception")]
    Exception,
    /// It needs an approval.
    #[strum(to_string = "awaiting approval")]
    AwaitingApproval,
    /// It cannot be read or judged, or nobody can say whose it is.
    Unreadable,
    /// Nothing keeps it, but its disposal failed or has not been reached.
    #[strum(to_string = "not erased yet")]
    Pending,
}

/// Records of one dataset that an erasure has left for one cause.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Remainder {
    /// Their dataset.
    pub dataset: String,
    /// The archive that they are in, if they are not live.
    pub archive: Option<ArchiveId>,
    /// What keeps them.
    pub obstacle: Obstacle,
    /// More about that, such as the rule or the referring table. It never names a hold.
    pub detail: Option<String>,
    /// The legal basis of a floor.
    pub basis: Option<String>,
    /// How many there are. It is 0 if that cannot be told.
    pub count: u64,
    /// The earliest and the latest end of the obstacle, if it has a date. A hold's is not given.
    pub until: Option<(DateTime<Utc>, DateTime<Utc>)>,
    /// Whether no run can be counted on to free it, so that someone must act. Another person's record may block it, or
    /// it may not be known to be this person's.
    #[serde(default)]
    pub needs_attention: bool,
    /// The first hundred of those that the erasure deletes or anonymises in their own right.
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
    /// Whether the person can be answered although these records stay.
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

    pub(super) fn will_end(&self) -> bool {
        self.until.is_some()
            || matches!(self.obstacle, Obstacle::Unfinished | Obstacle::Hold | Obstacle::Exception)
    }
}

impl Erased {
    /// Each count that is not 0, in words.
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
        write!(f, "{count} of {}", self.dataset)?;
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
