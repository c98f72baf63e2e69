//! Stores the secret key that retention generates for each database.

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use crate::base::secret::random;
use crate::base::{Error, SecretKey};
use crate::store::{Document, State, Trail};

/// What a database records of its secret keys.
#[derive(Serialize, Deserialize)]
pub(crate) struct StoredKeys {
    /// The database's own key, in hexadecimal. It is generated with the first write.
    own: String,
    /// The fingerprint of the key that the application supplies, once one has been used.
    pub(crate) supplied: Option<String>,
}

impl StoredKeys {
    const KIND: &str = "secret";
    const ID: &str = "keys";

    pub(crate) fn generate() -> Result<StoredKeys, Error> {
        Ok(StoredKeys { own: HEXLOWER.encode(&random::<32>()?), supplied: None })
    }

    pub(crate) async fn read(tx: &mut (impl State + Trail + ?Sized)) -> Result<Option<StoredKeys>, Error> {
        let document = tx.document(Self::KIND, Self::ID).await?;
        document.map(|document| serde_json::from_str(&document.body).map_err(unreadable)).transpose()
    }

    pub(crate) async fn write(&self, tx: &mut (impl State + Trail + ?Sized)) -> Result<(), Error> {
        let body = serde_json::to_string(self).map_err(unreadable)?;
        Ok(tx.put_document(Self::KIND, &Document { id: Self::ID.to_owned(), open: false, body }).await?)
    }

    pub(crate) fn material(&self) -> Result<Vec<u8>, Error> {
        HEXLOWER.decode(self.own.as_bytes()).map_err(unreadable)
    }

    pub(crate) fn own(&self) -> Result<SecretKey, Error> {
        SecretKey::new(&self.material()?).map_err(unreadable)
    }
}

/// Returns the error for a stored key that cannot be read. It drops the cause, which could quote the key.
fn unreadable<E>(_: E) -> Error {
    Error::damaged("the stored secret key cannot be read")
}
