//! An audit entry, and how it is appended to the chain.

use chrono::{DateTime, Utc};
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Event;
use super::agreement::advance;
use crate::base::{Actor, Error};
use crate::policy::Policy;
use crate::store::{Head, KeyBlock, State, StoredEntry, Trail};

pub(super) const VERSION: u32 = 1;

/// One entry of the audit trail. It never holds a record's content.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// The version of the entry's encoding.
    pub version: u32,
    /// The entry's number, counted from 1.
    pub seq: u64,
    /// The hash of the previous entry. It is empty in the first entry.
    pub previous: String,
    /// When it was written.
    pub at: DateTime<Utc>,
    /// Who acted.
    pub actor: String,
    /// The [hash](Policy::hash) of the policy in force.
    pub policy: String,
    /// What happened.
    pub event: Event,
}

/// Returns the hash of an entry's stored text. Hashing the stored bytes means that verification never depends on
/// serialising the same JSON twice.
pub(crate) fn hash(body: &str) -> String {
    HEXLOWER.encode(&Sha256::new().chain_update("retention-audit-1\n").chain_update(body).finalize())
}

/// Appends entries on behalf of one actor.
#[derive(Clone, Copy)]
pub(crate) struct Recorder<'a> {
    pub(crate) actor: &'a Actor,
    pub(crate) policy: &'a Policy,
    pub(crate) at: DateTime<Utc>,
}

impl Recorder<'_> {
    /// Appends the event that `event` makes from the new entry's number, and returns the new head.
    pub(crate) async fn append(
        &self,
        tx: &mut (impl State + Trail + ?Sized),
        keys: Option<KeyBlock>,
        event: impl FnOnce(u64) -> Event,
    ) -> Result<Head, Error> {
        let before = tx.head().await?;
        let (last, previous) = before.clone().map_or((0, String::new()), |head| (head.seq, head.hash));
        let seq = last.saturating_add(1);
        let entry = Entry {
            version: VERSION,
            seq,
            previous,
            at: self.at,
            actor: self.actor.name().to_owned(),
            policy: self.policy.hash().to_owned(),
            event: event(seq),
        };
        let body = serde_json::to_string(&entry).map_err(Error::damaged)?;
        let stored = StoredEntry { seq, hash: hash(&body), body, keys };
        tx.append(&stored).await?;
        let head = Head { seq, hash: stored.hash };
        advance(tx, before.as_ref(), &head).await?;
        Ok(head)
    }
}
