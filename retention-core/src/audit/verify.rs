//! Checking the chain.

use std::fmt;

use serde::Serialize;

use super::entry::{VERSION, hash};
use super::{Entry, Event};
use crate::Error;
use crate::store::{Access, EntryQuery, Head, Store, StoredEntry};
use crate::text::count_of;

/// The result of checking the whole trail.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Verification {
    /// Whether no fault was found.
    pub valid: bool,
    /// How many entries were found sound.
    pub entries: u64,
    /// How many records those entries say were disposed of or detached.
    pub records: u64,
    /// The last sound entry. Keep a copy elsewhere: whoever can write to the database can replace the whole chain.
    pub head: Option<Head>,
    /// The first place at which the trail is not as it was written.
    pub fault: Option<Fault>,
}

/// A place at which the trail is not as it was written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Fault {
    /// The number of the entry.
    pub seq: u64,
    /// What is wrong there.
    pub kind: FaultKind,
}

/// What is wrong at a [`Fault`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FaultKind {
    /// The entry is gone.
    Missing,
    /// The entry does not match its hash, or cannot be read.
    Changed,
    /// The entry was written under another number.
    Moved,
    /// The entry matches its own hash, but not the hash that the next entry or the head holds for it.
    Replaced,
    /// The keys beside the entry are not those that it was written with.
    KeysChanged,
    /// The entry lies beyond the recorded head of the trail.
    Unexpected,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = match self.kind {
            FaultKind::Missing => "is missing",
            FaultKind::Changed => "has been changed",
            FaultKind::Moved => "is out of order: it was written under another number",
            FaultKind::Replaced => "has been replaced: what follows it holds another hash for it",
            FaultKind::KeysChanged => "no longer has the keys that it was written with",
            FaultKind::Unexpected => "lies outside the recorded chain",
        };
        write!(f, "audit entry {} {what}", self.seq)
    }
}

impl fmt::Display for Verification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.fault, &self.head) {
            (Some(fault), _) => write!(f, "The audit trail does not verify: {fault}."),
            (None, None) => write!(f, "The audit trail is empty."),
            (None, Some(head)) => write!(
                f,
                "The audit trail verifies up to entry {}, with evidence for {}.\nHead: {}",
                head.seq,
                count_of(self.records, "record"),
                head.hash
            ),
        }
    }
}

/// Checks every entry against its hash, its keys, its neighbours and the recorded head. It needs no
/// policy, writes nothing, and can run beside a purge.
///
/// # Errors
/// [`Error::Store`] if the trail cannot be read. A trail that does not verify is not an error.
pub async fn verify(store: &dyn Store) -> Result<Verification, Error> {
    let mut result = Verification { valid: false, entries: 0, records: 0, head: None, fault: None };
    while !result.valid && result.fault.is_none() {
        let mut tx = store.begin(Access::Read).await?;
        // The head is read first, so that an entry appended meanwhile cannot look missing.
        let recorded = tx.head().await?;
        let page =
            tx.entries(EntryQuery { after: result.head.as_ref().map(|head| head.seq), about: None }).await?;
        drop(tx);
        if page.is_empty() {
            result.fault = compare_heads(result.head.as_ref(), recorded.as_ref());
            result.valid = result.fault.is_none();
        } else {
            result.fault = page.iter().find_map(|stored| result.follow(stored).err());
        }
    }
    Ok(result)
}

impl Verification {
    fn follow(&mut self, stored: &StoredEntry) -> Result<(), Fault> {
        let (last, previous) = self.head.as_ref().map_or((0, ""), |head| (head.seq, head.hash.as_str()));
        if stored.seq <= last {
            return Err(Fault { seq: stored.seq, kind: FaultKind::Unexpected });
        }
        if stored.seq > last + 1 {
            return Err(Fault { seq: last + 1, kind: FaultKind::Missing });
        }
        let entry = open(stored)?;
        if entry.previous != previous {
            return Err(Fault { seq: last.max(1), kind: FaultKind::Replaced });
        }
        if let Event::Disposal(disposal) = entry.event {
            self.records = self.records.saturating_add(disposal.count);
        }
        self.entries += 1;
        self.head = Some(Head { seq: stored.seq, hash: stored.hash.clone() });
        Ok(())
    }
}

fn compare_heads(found: Option<&Head>, recorded: Option<&Head>) -> Option<Fault> {
    let seq = |head: Option<&Head>| head.map_or(0, |head| head.seq);
    match seq(found).cmp(&seq(recorded)) {
        std::cmp::Ordering::Less => Some(Fault { seq: seq(found) + 1, kind: FaultKind::Missing }),
        std::cmp::Ordering::Greater => Some(Fault { seq: seq(recorded) + 1, kind: FaultKind::Unexpected }),
        std::cmp::Ordering::Equal => {
            (found != recorded).then_some(Fault { seq: seq(found), kind: FaultKind::Replaced })
        }
    }
}

/// Reads an entry, checking all that can be checked without its neighbours.
fn open(stored: &StoredEntry) -> Result<Entry, Fault> {
    let fault = |kind| Fault { seq: stored.seq, kind };
    let entry = serde_json::from_str::<Entry>(&stored.body)
        .ok()
        .filter(|entry| entry.version == VERSION && hash(&stored.body) == stored.hash)
        .ok_or(fault(FaultKind::Changed))?;
    if entry.seq != stored.seq {
        return Err(fault(FaultKind::Moved));
    }
    let keys_agree = match (&entry.event, &stored.keys) {
        (Event::Disposal(disposal), Some(keys)) => {
            keys.digest() == disposal.keys && keys.table == disposal.table && keys.has_true_range()
        }
        (Event::Disposal(_), None) => false,
        (_, keys) => keys.is_none(),
    };
    if keys_agree { Ok(entry) } else { Err(fault(FaultKind::KeysChanged)) }
}

pub(super) fn trusted(stored: &StoredEntry) -> Result<Entry, Error> {
    open(stored).map_err(Error::damaged)
}
