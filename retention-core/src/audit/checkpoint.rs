//! Signed statements of where the trail ended, and of where it now starts.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::signed::statement;
use super::{PublicKey, Signed, SigningKey};
use crate::base::Error;
use crate::store::{Document, Head, State, Trail};

/// A statement of the trail's last entry at some time.
///
/// Keep it outside the database. It then shows whether the trail was later truncated or rewritten, which the hash chain
/// alone cannot show.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Checkpoint {
    /// The last entry.
    pub head: Head,
    /// When the trail was verified up to that entry.
    pub at: DateTime<Utc>,
}

statement!(Checkpoint, "retention-checkpoint-1");

/// The public keys and checkpoints that a trail is verified against.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Trust {
    pub(super) keys: Vec<PublicKey>,
    pub(super) checkpoints: Vec<Head>,
}

impl Trust {
    /// Returns a `Trust` with no keys and no checkpoints.
    pub fn new() -> Self {
        Trust::default()
    }

    /// Trusts what this key has signed. Call it again for each key that was used earlier.
    pub fn key(mut self, key: PublicKey) -> Self {
        self.keys.push(key);
        self
    }

    /// Requires the trail to have the entry that a checkpoint names. Call it again for more.
    pub fn checkpoint(mut self, checkpoint: &Signed<Checkpoint>) -> Self {
        self.checkpoints.push(checkpoint.content().head.clone());
        self
    }

    /// Returns a copy that also trusts the public key of `key`.
    pub(crate) fn with_signing_key(&self, key: &SigningKey) -> Trust {
        self.clone().key(key.public_key())
    }
}

/// A pruning statement. It says that the entries up to and including `through` were removed on purpose.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Cut {
    pub(crate) through: Head,
    pub(crate) at: DateTime<Utc>,
}

statement!(Cut, "retention-pruning-1");

impl Cut {
    const KIND: &str = "trail";
    const ID: &str = "start";

    /// Reads the stored statement without checking its signature. One that cannot be parsed is treated as absent, so
    /// the pruned entries then count as missing.
    pub(crate) async fn read(tx: &mut (impl State + Trail + ?Sized)) -> Result<Option<Signed<Cut>>, Error> {
        Ok(tx.document(Cut::KIND, Cut::ID).await?.and_then(|document| Signed::unchecked(&document.body).ok()))
    }

    pub(crate) async fn write(
        self,
        tx: &mut (impl State + Trail + ?Sized),
        key: &SigningKey,
    ) -> Result<(), Error> {
        let body = serde_json::to_string(&Signed::new(self, key)?).map_err(Error::damaged)?;
        Ok(tx.put_document(Cut::KIND, &Document { id: Cut::ID.to_owned(), open: false, body }).await?)
    }
}
