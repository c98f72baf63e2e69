//! Named keys that are kept apart from the database, so that destroying one erases what it encrypted.

use std::fmt;

use async_trait::async_trait;
use zeroize::Zeroizing;

use crate::Error;
use crate::cipher::{Opener, Sealer};
use crate::store::Result;

/// A place for keys. It must not be backed up with the data, or a destroyed key could come back with it.
#[async_trait]
pub trait Keyring: Send + Sync + 'static {
    /// Where it is, in the form of [`ObjectStore::location`](crate::store::ObjectStore::location), if a store could reach it.
    fn location(&self) -> Option<String> {
        None
    }

    /// The live key of this name. If there is none, a new one is generated and durably stored first.
    async fn create(&self, name: &str) -> Result<DataKey>;

    /// What the keyring has under this name.
    async fn get(&self, name: &str) -> Result<KeyState>;

    /// Destroys the key durably, and remembers that it did. It is safe to repeat, and does nothing to an unknown name.
    async fn destroy(&self, name: &str) -> Result<()>;
}

/// What a [`Keyring`] has under a name.
#[derive(Debug, Clone)]
pub enum KeyState {
    /// The key.
    Live(DataKey),
    /// There was a key, and it has been destroyed.
    Destroyed,
    /// There has never been one. This is how the wrong keyring shows.
    Unknown,
}

/// A key of 256 bits. Its memory is cleared when it is dropped.
///
/// ```
/// let key = retention_core::DataKey::generate()?;
/// let sealed = key.encrypt(b"4111 1111 1111 1111", "cards/7")?;
/// assert_eq!(key.decrypt(&sealed, "cards/7")?, b"4111 1111 1111 1111");
/// assert!(key.decrypt(&sealed, "cards/8").is_err());
/// # Ok::<(), retention_core::store::StoreError>(())
/// ```
#[derive(Clone)]
pub struct DataKey(Zeroizing<[u8; 32]>);

impl DataKey {
    /// A new random key.
    ///
    /// # Errors
    /// If the system gives no random bytes.
    pub fn generate() -> Result<DataKey> {
        crate::secret::random().map(DataKey::from_bytes)
    }

    /// The key with these bytes.
    pub fn from_bytes(bytes: [u8; 32]) -> DataKey {
        DataKey(Zeroizing::new(bytes))
    }

    /// Its bytes, to store or to use with a cipher of your own.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// Encrypts and authenticates, in the format of an archive's files. The same `context` is needed to decrypt.
    ///
    /// # Errors
    /// If the system gives no random bytes.
    pub fn encrypt(&self, plain: &[u8], context: &str) -> Result<Vec<u8>> {
        let mut sealer = Sealer::new(self, context)?;
        Ok([sealer.push(plain)?, sealer.finish()?].concat())
    }

    /// Undoes [`DataKey::encrypt`].
    ///
    /// # Errors
    /// [`ErrorKind::Damaged`](crate::store::ErrorKind::Damaged) if the key, the context or any byte is another.
    pub fn decrypt(&self, sealed: &[u8], context: &str) -> Result<Vec<u8>> {
        let mut opener = Opener::new(self, context);
        Ok([opener.push(sealed)?, opener.finish()?].concat())
    }
}

impl fmt::Debug for DataKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("DataKey(..)")
    }
}

/// What the names of archives' keys start with. No record can name such a key.
pub(crate) const ARCHIVE_KEYS: &str = "retention-archives/";

pub(crate) fn missing() -> Error {
    Error::Input("this needs a keyring; pass one (`--keyring`)".to_owned())
}
