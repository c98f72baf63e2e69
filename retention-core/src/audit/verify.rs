//! Verifies the audit trail's hash chain.

use std::fmt;

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::agreement::Expected;
use super::entry::{VERSION, hash};
use super::{Checkpoint, Cut, Disposal, Entry, Event, Signed, SigningKey, Trust, agreement};
use crate::base::fault::{Fault, FaultKind};
use crate::base::{Error, ErrorCode, Printable, Refusal, count_of};
use crate::store::{Access, EntryQuery, Head, Store, StoredEntry};

/// The result of checking the whole trail.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Verification {
    /// Whether no fault was found.
    pub valid: bool,
    /// The number of entries that passed verification.
    pub entries: u64,
    /// The number of records that those entries say were disposed of or detached.
    pub records: u64,
    /// The last entry that passed verification. Anyone who can write to the database can replace the whole chain, so
    /// keep a [checkpoint](super::checkpoint()) elsewhere.
    pub head: Option<Head>,
    /// The number of the last entry that was pruned, if any was.
    pub pruned: Option<u64>,
    /// The number of checkpoints that the trail agrees with. A checkpoint is not compared if its entry has since been
    /// pruned.
    pub checkpoints: u64,
    /// The first place at which the trail is not as it was written.
    pub fault: Option<Fault>,
}

impl fmt::Display for Verification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.fault, &self.head) {
            (Some(fault), _) => write!(f, "The audit trail does not verify: {fault}."),
            (None, None) => write!(f, "The audit trail is empty."),
            (None, Some(head)) => {
                let records = count_of(self.records, "record");
                writeln!(
                    f,
                    "The audit trail verifies up to entry {}, with evidence for {records}.",
                    head.seq
                )?;
                self.pruned.iter().try_for_each(|seq| writeln!(f, "The entries up to {seq} were pruned."))?;
                if self.checkpoints > 0 {
                    writeln!(f, "It agrees with {}.", count_of(self.checkpoints, "checkpoint"))?;
                }
                write!(f, "Head: {}", Printable(&head.hash))
            }
        }
    }
}

/// Verifies the whole audit trail.
///
/// Each entry is checked against its hash, its record keys, its neighbours and the recorded head. The registers are
/// then checked against the entries. This needs no policy, writes nothing, and is safe during a run.
///
/// # Errors
/// [`Error::Store`] if the trail cannot be read. A trail that does not verify is not an error.
pub async fn verify(store: &dyn Store) -> Result<Verification, Error> {
    verify_against(store, &Trust::new()).await
}

/// Verifies the trail as [`verify`] does, and also checks it against each checkpoint in `trust`. If `trust` has keys or
/// checkpoints, any pruning must have been signed by one of its keys.
///
/// # Errors
/// The same as for [`verify`].
pub async fn verify_against(store: &dyn Store, trust: &Trust) -> Result<Verification, Error> {
    let mut expected = Expected::default();
    let mut add_expected = |_: &StoredEntry, entry: &Entry| {
        expected.add(entry);
        Ok(())
    };
    let chain = walk(store, Verification::after(None), trust, &mut add_expected).await?;
    if !chain.valid {
        return Ok(chain);
    }
    let fault = agreement::fault(&mut *store.begin(Access::Read).await?, expected).await?;
    Ok(Verification { valid: fault.is_none(), fault, ..chain })
}

pub(crate) type Visitor<'a> = &'a mut (dyn FnMut(&StoredEntry, &Entry) -> Result<(), Error> + Send);

/// Verifies and visits the entries from number `first` onwards, and fails if they do not verify. It visits nothing if
/// entry `first` no longer exists.
pub(crate) async fn verify_from(store: &dyn Store, first: u64, visit: Visitor<'_>) -> Result<(), Error> {
    let query = EntryQuery { after: Some(first.saturating_sub(1)), about: None };
    let page = store.begin(Access::Read).await?.entries(query).await?;
    let Some(stored) = page.first().filter(|stored| stored.seq == first && first > 0) else { return Ok(()) };
    let before = Head { seq: first - 1, hash: read_entry(stored).map_err(Refusal::Unsound)?.previous };
    match walk(store, Verification::after(Some(before)), &Trust::new(), visit).await?.sound()?.pruned {
        Some(_) => Err(Error::not_found(ErrorCode::TrailPruned, "the evidence has just been pruned")),
        None => Ok(()),
    }
}

/// Continues verifying after the last entry in `result`, and visits each entry that passes.
pub(super) async fn walk(
    store: &dyn Store,
    mut result: Verification,
    trust: &Trust,
    visit: Visitor<'_>,
) -> Result<Verification, Error> {
    while !result.valid && result.fault.is_none() {
        let mut tx = store.begin(Access::Read).await?;
        // Read the head first and the pruning statement last, so that a concurrent append or pruning cannot make an
        // entry look missing.
        let recorded = tx.head().await?;
        let page =
            tx.entries(EntryQuery { after: result.head.as_ref().map(|head| head.seq), about: None }).await?;
        let has_gap = page.first().is_some_and(|first| first.seq > result.last().saturating_add(1));
        let cut = if has_gap { Cut::read(&mut *tx).await? } else { None };
        // No hash links the entries before a pruning to those after it. So entries that this walk has already passed
        // are acceptable only if a concurrent pruning has since removed them.
        let mut stray = None;
        if let Some(cut) = cut.as_ref().filter(|_| result.entries > 0) {
            let first = tx.entries(EntryQuery::default()).await?.first().map(|first| first.seq);
            stray = first.filter(|seq| *seq <= cut.content().through.seq);
        }
        drop(tx);
        if let Some(cut) = cut.filter(|cut| cut.content().through.seq > result.last()) {
            let stray = stray.map(|seq| Fault { seq, kind: FaultKind::Unexpected });
            result.fault = stray.or_else(|| result.skip_pruned(&cut, trust).err());
        } else if page.is_empty() {
            result.fault = result.end(recorded.as_ref(), trust);
            result.valid = result.fault.is_none();
        } else {
            for stored in &page {
                match result.follow(stored, trust) {
                    Ok(entry) => visit(stored, &entry)?,
                    Err(fault) => return Ok(Verification { fault: Some(fault), ..result }),
                }
            }
        }
    }
    Ok(result)
}

impl Verification {
    /// Starts a verification at the entry after `head`.
    pub(super) fn after(head: Option<Head>) -> Verification {
        Verification { valid: false, entries: 0, records: 0, head, pruned: None, checkpoints: 0, fault: None }
    }

    /// Turns a fault into a refusal.
    pub(crate) fn sound(self) -> Result<Verification, Refusal> {
        self.fault.map_or(Ok(self), |fault| Err(Refusal::Unsound(fault)))
    }

    pub(super) fn last(&self) -> u64 {
        self.head.as_ref().map_or(0, |head| head.seq)
    }

    /// Checks that `stored` is intact and is the next entry in the chain, and advances to it.
    pub(super) fn follow(&mut self, stored: &StoredEntry, trust: &Trust) -> Result<Entry, Fault> {
        let (last, previous) = self.head.as_ref().map_or((0, ""), |head| (head.seq, head.hash.as_str()));
        if stored.seq <= last {
            return Err(Fault { seq: stored.seq, kind: FaultKind::Unexpected });
        }
        if stored.seq > last + 1 {
            return Err(Fault { seq: last + 1, kind: FaultKind::Missing });
        }
        let entry = read_entry(stored)?;
        if entry.previous != previous {
            return Err(Fault { seq: last.max(1), kind: FaultKind::Replaced });
        }
        self.advance_to(Head { seq: stored.seq, hash: stored.hash.clone() }, trust)?;
        if let Event::Disposal(disposal) = &entry.event {
            self.records = self.records.saturating_add(disposal.count);
        }
        self.entries += 1;
        Ok(entry)
    }

    /// Advances past the entries that a pruning removed.
    fn skip_pruned(&mut self, cut: &Signed<Cut>, trust: &Trust) -> Result<(), Fault> {
        let through = &cut.content().through;
        // A pruning statement that no trusted key signed must not excuse the absence of a checkpoint's entry.
        let needs_key = !trust.keys.is_empty() || !trust.checkpoints.is_empty();
        if needs_key && cut.check(&trust.keys).is_err() {
            return Err(Fault { seq: through.seq, kind: FaultKind::PrunedUnsigned });
        }
        self.pruned = Some(through.seq);
        self.advance_to(through.clone(), trust)
    }

    /// Advances to `head`, and checks it against every checkpoint of that entry.
    fn advance_to(&mut self, head: Head, trust: &Trust) -> Result<(), Fault> {
        for checkpoint in trust.checkpoints.iter().filter(|checkpoint| checkpoint.seq == head.seq) {
            if checkpoint.hash != head.hash {
                return Err(Fault { seq: head.seq, kind: FaultKind::Rewritten });
            }
            self.checkpoints += 1;
        }
        self.head = Some(head);
        Ok(())
    }

    /// Returns the fault, if any, of a trail that ends at the last verified entry.
    pub(super) fn end(&self, recorded: Option<&Head>, trust: &Trust) -> Option<Fault> {
        let beyond = trust.checkpoints.iter().any(|checkpoint| checkpoint.seq > self.last());
        let cut_short = beyond.then(|| Fault { seq: self.last() + 1, kind: FaultKind::CutShort });
        compare_heads(self.head.as_ref(), recorded).or(cut_short)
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

/// Parses an entry, and checks everything that can be checked without its neighbours.
fn read_entry(stored: &StoredEntry) -> Result<Entry, Fault> {
    let fault = |kind| Fault { seq: stored.seq, kind };
    if hash(&stored.body) != stored.hash {
        return Err(fault(FaultKind::Changed));
    }
    let entry = serde_json::from_str::<Entry>(&stored.body).ok().filter(|entry| entry.version == VERSION);
    let Some(entry) = entry else {
        let body: serde_json::Value = serde_json::from_str(&stored.body).unwrap_or_default();
        let is_newer = body["version"].as_u64() > Some(VERSION.into());
        return Err(fault(if is_newer { FaultKind::NewerFormat } else { FaultKind::Changed }));
    };
    if entry.seq != stored.seq {
        return Err(fault(FaultKind::Moved));
    }
    let keys_agree = match (&entry.event, &stored.keys) {
        (
            Event::Disposal(Disposal { table, keys: digest, .. })
            | Event::RecordCorrected { table, keys: digest, .. },
            keys,
        ) => keys
            .as_ref()
            .is_some_and(|keys| keys.digest() == *digest && keys.table == *table && keys.has_true_range()),
        (_, keys) => keys.is_none(),
    };
    if keys_agree { Ok(entry) } else { Err(fault(FaultKind::KeysChanged)) }
}

/// Parses and checks a single entry, and returns an error if it is damaged.
pub(crate) fn trusted(stored: &StoredEntry) -> Result<Entry, Error> {
    read_entry(stored).map_err(Error::damaged)
}

/// Verifies the trail and signs its head. It writes nothing.
///
/// Pass the previous checkpoint in `trust`. Otherwise a trail that has been rewritten since then would be signed too.
///
/// # Errors
/// [`Refusal::Unsound`](crate::Refusal::Unsound) if the trail does not verify, or [`Error::NotFound`] if it is empty.
pub async fn checkpoint(
    store: &dyn Store,
    key: &SigningKey,
    trust: &Trust,
    at: DateTime<Utc>,
) -> Result<Signed<Checkpoint>, Error> {
    let head = verify_against(store, &trust.with_signing_key(key)).await?.sound()?.head;
    let empty = || {
        Error::not_found(ErrorCode::EvidenceNotFound, "the audit trail is empty, so there is nothing to sign")
    };
    Signed::new(Checkpoint { head: head.ok_or_else(empty)?, at }, key)
}
