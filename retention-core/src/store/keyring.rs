//! Named keys that are kept apart from the database, so that destroying one erases what it encrypted.

use async_trait::async_trait;

use super::Result;
use crate::base::{DataKey, Error, ErrorCode};

/// A place for keys. It must not be backed up with the data, or a destroyed key could come back with it.
///
/// With the feature `conformance`, `keyring_conformance_tests!` tests an implementation.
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

/// What the names of archives' keys start with. No record can name such a key.
pub(crate) const ARCHIVE_KEYS: &str = "retention-archives/";

pub(crate) fn missing() -> Error {
    Error::input(ErrorCode::MissingKeyring, "this needs a keyring; pass one (`--keyring`)")
}
