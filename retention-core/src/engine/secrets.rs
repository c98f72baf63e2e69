//! Which secret keys a database uses.

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::{Result, documents};
use crate::audit::{Event, Recorder};
use crate::store::Transaction;
use crate::{Error, Refusal, SecretKey};

const KIND: &str = "secret";
const ID: &str = "keys";

#[derive(Serialize, Deserialize)]
struct Stored {
    /// Generated with the first write, in hexadecimal.
    own: String,
    /// The fingerprint of the key that the application supplies, once one has been used.
    supplied: Option<String>,
}

pub(super) struct Secrets {
    /// The database's own key. It digests what the database holds in the clear anyway.
    pub(super) own: SecretKey,
    supplied: Option<String>,
}

impl Secrets {
    /// `None` if nothing has been written yet.
    pub(super) async fn read(tx: &mut dyn Transaction) -> Result<Option<Secrets>> {
        documents::get(tx, KIND, ID).await?.map(Secrets::decode).transpose()
    }

    /// Generates the database's key if it has none, and adopts `supplied` if none has been before.
    pub(super) async fn establish(
        tx: &mut dyn Transaction,
        supplied: Option<&SecretKey>,
        recorder: &Recorder<'_>,
    ) -> Result<Secrets> {
        let found: Option<Stored> = documents::get(tx, KIND, ID).await?;
        let mut changed = found.is_none();
        let mut stored = found.map_or_else(generate, Ok)?;
        if let Some(fingerprint) = supplied.filter(|_| stored.supplied.is_none()).map(SecretKey::fingerprint)
        {
            stored.supplied = Some(fingerprint.clone());
            recorder.append(tx, None, |_| Event::KeyAdopted { fingerprint }).await?;
            changed = true;
        }
        if changed {
            documents::put(tx, KIND, ID, false, &stored).await?;
        }
        Secrets::decode(stored)
    }

    /// The key for pseudonyms and for personal keys in the evidence.
    pub(super) fn current(&self, supplied: Option<&SecretKey>) -> Result<SecretKey> {
        match (&self.supplied, supplied) {
            (None, _) => Ok(self.own.clone()),
            (Some(fingerprint), Some(key)) if key.fingerprint() == *fingerprint => Ok(key.clone()),
            (Some(fingerprint), _) => Err(Refusal::WrongKey { fingerprint: fingerprint.clone() }.into()),
        }
    }

    fn decode(stored: Stored) -> Result<Secrets> {
        let own =
            HEXLOWER.decode(stored.own.as_bytes()).ok().and_then(|material| SecretKey::new(&material).ok());
        Ok(Secrets {
            own: own.ok_or_else(|| Error::damaged("the stored secret key cannot be read"))?,
            supplied: stored.supplied,
        })
    }
}

fn generate() -> Result<Stored> {
    Ok(Stored { own: HEXLOWER.encode(&crate::secret::random::<32>()?), supplied: None })
}
