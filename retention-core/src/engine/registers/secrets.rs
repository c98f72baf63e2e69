//! Keeps track of the secret keys that a database uses.

use super::control::LastRun;
use crate::audit::stored_keys::StoredKeys;
use crate::audit::{Event, Recorder};
use crate::base::{Error, Refusal, SecretKey};
use crate::engine::Result;
use crate::engine::write::handles::Tx;
use crate::store::State;

/// The database's own secret key, and which key the application has supplied, if any.
pub(crate) struct Secrets {
    /// The key that is stored in the database. It is used to digest values that the database holds in the clear anyway.
    pub(crate) own: SecretKey,
    /// The fingerprint of the key that the application supplied.
    supplied: Option<String>,
}

impl Secrets {
    /// Returns the stored keys, or `None` if none has been generated yet.
    pub(crate) async fn read(tx: &mut Tx) -> Result<Option<Secrets>> {
        StoredKeys::read(tx).await?.map(Secrets::decode).transpose()
    }

    /// Generates the database's key if it has none, and adopts `supplied` unless a key has been adopted before.
    pub(crate) async fn establish(
        tx: &mut Tx,
        supplied: Option<&SecretKey>,
        recorder: &Recorder<'_>,
    ) -> Result<Secrets> {
        let found = StoredKeys::read(tx).await?;
        let mut changed = found.is_none();
        if changed && Secrets::was_used(tx).await? {
            return Err(Error::damaged("the stored secret key is gone"));
        }
        let mut stored = found.map_or_else(StoredKeys::generate, Ok)?;
        if let Some(fingerprint) = supplied.filter(|_| stored.supplied.is_none()).map(SecretKey::fingerprint)
        {
            stored.supplied = Some(fingerprint.clone());
            recorder.append(tx, None, |_| Event::KeyAdopted { fingerprint }).await?;
            changed = true;
        }
        if changed {
            stored.write(tx).await?;
        }
        Secrets::decode(stored)
    }

    /// Returns the key for pseudonyms, and for the digests of personal record keys in the evidence. It fails if the
    /// database has adopted a key and `supplied` is not that key.
    pub(crate) fn current(&self, supplied: Option<&SecretKey>) -> Result<SecretKey> {
        match (&self.supplied, supplied) {
            (None, _) => Ok(self.own.clone()),
            (Some(fingerprint), Some(key)) if key.fingerprint() == *fingerprint => Ok(key.clone()),
            (Some(fingerprint), _) => Err(Refusal::WrongKey { fingerprint: fingerprint.clone() }.into()),
        }
    }

    /// Returns whether the database must have had a key, because it has had a hold, an exception or a run.
    async fn was_used(tx: &mut Tx) -> Result<bool> {
        Ok(!tx.documents("layout", false).await?.is_empty() || LastRun::exists(tx).await?)
    }

    fn decode(stored: StoredKeys) -> Result<Secrets> {
        Ok(Secrets { own: stored.own()?, supplied: stored.supplied })
    }
}
