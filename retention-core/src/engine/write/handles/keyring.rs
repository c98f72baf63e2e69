//! The keyring.

use crate::base::DataKey;
use crate::base::store_error::Result;
use crate::engine::write::cleared::Permit;
use crate::store::{KeyState, Keyring};

/// The keyring that the application has attached. Its methods are those of [`Keyring`].
#[derive(Clone, Copy)]
pub(crate) struct KeyringHandle<'a>(pub(super) &'a dyn Keyring);

impl KeyringHandle<'_> {
    pub(crate) fn location(self) -> Option<String> {
        self.0.location()
    }

    pub(crate) async fn get(self, name: &str) -> Result<KeyState> {
        self.0.get(name).await
    }

    pub(crate) async fn create(self, name: &str) -> Result<DataKey> {
        self.0.create(name).await
    }

    pub(in crate::engine::write) async fn destroy(self, _: &Permit, name: &str) -> Result<()> {
        self.0.destroy(name).await
    }
}
