//! What an entry says, and how it joins the chain.

use std::fmt;

use chrono::{DateTime, Utc};
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::hold::{HoldId, Scope};
use crate::store::{Head, KeyBlock, StoredEntry, Transaction};
use crate::{Actor, Error, Policy};

pub(super) const VERSION: u32 = 1;

/// One entry of the audit trail. It never holds a record's content.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// The version of the entry's encoding.
    pub version: u32,
    /// Its number, counted from 1.
    pub seq: u64,
    /// The hash of the entry before it; empty in the first.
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

/// What an entry records.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Event {
    /// Records were disposed of, in the transaction that wrote the entry.
    Disposal(Disposal),
    /// A hold was placed.
    #[non_exhaustive]
    HoldPlaced {
        /// The hold.
        hold: HoldId,
        /// Its case.
        case: String,
        /// Why.
        reason: String,
        /// Its scope, with subjects, keys and tested values replaced by keyed digests.
        scope: Scope,
        /// When it ends by itself.
        expires_at: Option<DateTime<Utc>>,
    },
    /// A hold was extended.
    #[non_exhaustive]
    HoldExtended {
        /// The hold.
        hold: HoldId,
        /// Why, if that was given.
        reason: Option<String>,
        /// When it now ends by itself.
        expires_at: Option<DateTime<Utc>>,
    },
    /// A hold was released.
    #[non_exhaustive]
    HoldReleased {
        /// The hold.
        hold: HoldId,
        /// Why.
        reason: String,
        /// The end of its grace period.
        grace_until: Option<DateTime<Utc>>,
    },
    /// A run found that a hold had reached its end.
    #[non_exhaustive]
    HoldExpired {
        /// The hold.
        hold: HoldId,
    },
    /// A hold was bound anew to a changed policy.
    #[non_exhaustive]
    HoldRebound {
        /// The hold.
        hold: HoldId,
        /// Why.
        reason: String,
        /// Its scope from then on, digested as when it was placed.
        scope: Scope,
    },
    /// From here on, digests of keys and pseudonyms use a secret key kept outside the database.
    #[non_exhaustive]
    KeyAdopted {
        /// Identifies the key without revealing it.
        fingerprint: String,
    },
}

/// What was done to the records of a [`Disposal`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Method {
    /// They were deleted.
    Delete,
    /// They were marked as deleted.
    SoftDelete,
    /// They were anonymised.
    Anonymize,
    /// A reference of theirs was set to NULL, so that the record it referred to could go.
    Detach,
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Method::Delete => "deleted",
            Method::SoftDelete => "soft-deleted",
            Method::Anonymize => "anonymised",
            Method::Detach => "detached",
        })
    }
}

/// The evidence for some records of one dataset that were disposed of together, for one cause.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Disposal {
    /// The number of the first entry that the same run wrote.
    pub run: u64,
    /// The records' dataset.
    pub dataset: String,
    /// Their table.
    pub table: String,
    /// The partition that was dropped with the records in it, if they went that way.
    pub partition: Option<String>,
    /// What was done.
    pub method: Method,
    /// The columns that were changed, when the records stay.
    pub columns: Vec<String>,
    /// The dataset whose records were due, when these went with them or were detached from them.
    pub with: Option<String>,
    /// The rule that made them due. A deletion on request has none.
    pub rule: Option<String>,
    /// The rule's legal basis.
    pub basis: Option<String>,
    /// The reason given for a deletion on request.
    pub reason: Option<String>,
    /// Who approved.
    pub approvers: Vec<String>,
    /// The instant at which the rules were applied.
    pub as_of: DateTime<Utc>,
    /// How many records.
    pub count: u64,
    /// The earliest and the latest time from which their periods counted.
    pub triggers: Option<(DateTime<Utc>, DateTime<Utc>)>,
    /// The SHA-256 of the keys that are stored beside the entry.
    pub keys: String,
}

/// The hash covers the stored bytes, so verifying never depends on writing the same JSON twice.
pub(super) fn hash(body: &str) -> String {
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
        tx: &mut dyn Transaction,
        keys: Option<KeyBlock>,
        event: impl FnOnce(u64) -> Event,
    ) -> Result<Head, Error> {
        let (last, previous) = tx.head().await?.map_or((0, String::new()), |head| (head.seq, head.hash));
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
        Ok(Head { seq, hash: stored.hash })
    }
}
