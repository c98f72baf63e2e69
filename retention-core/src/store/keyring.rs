//! Named keys that are kept apart from the database, so that destroying one erases what it encrypted.

use async_trait::async_trait;

use crate::base::store_error::Result;
use crate::base::{DataKey, Error, ErrorCode};

/// Stores encryption keys by name. A keyring must not be backed up with the data, or restoring the backup could bring
/// back a destroyed key.
///
/// With the feature `conformance`, `keyring_conformance_tests!` tests an implementation.
#[async_trait]
pub trait Keyring: Send + Sync + 'static {
    /// Returns the keyring's location in the form of [`ObjectStore::location`](crate::store::ObjectStore::location), or
    /// `None` if no object store could reach it.
    fn location(&self) -> Option<String> {
        None
    }

    /// Returns the live key with this name. If there is none, it first generates one and stores it durably.
    async fn create(&self, name: &str) -> Result<DataKey>;

    /// Looks up the key with this name.
    async fn get(&self, name: &str) -> Result<KeyState>;

    /// Durably destroys the key, and records that it was destroyed. It is safe to repeat, and does nothing if the name
    /// is unknown.
    async fn destroy(&self, name: &str) -> Result<()>;
}

/// What a [`Keyring`] has under a name.
#[derive(Debug, Clone)]
pub enum KeyState {
    /// The key.
    Live(DataKey),
    /// There was a key, and it has been destroyed.
    Destroyed,
    /// There has never been a key with this name. This can mean that the wrong keyring is in use.
    Unknown,
}

/// The prefix of the names of archives' keys. No record can name such a key.
pub(crate) const ARCHIVE_KEYS: &str = "retention-archives/";

pub(crate) fn missing() -> Error {
    Error::input(ErrorCode::MissingKeyring, "this needs a keyring; pass one (`--keyring`)")
}
