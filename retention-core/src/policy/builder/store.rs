//! The keys of a store.

use super::{Draft, text};
use crate::policy::StoreBuilder;
use crate::policy::document::Data;
use crate::store::LockMode;

impl StoreBuilder {
    /// Starts a store that is at a path, or at a `file:`, `s3:`, `gs:` or `az:` URL.
    pub fn new(url: &str) -> Self {
        Self(Draft::default().set(&["url"], text(url)))
    }

    text_setters! {
        /// Sets the address of an S3 service other than Amazon's.
        endpoint => ["endpoint"];
        /// Sets the region of an S3 bucket.
        region => ["region"];
    }

    /// Encrypts the archives that are written to the store.
    pub fn encrypt(self) -> Self {
        Self(self.0.set(&["encrypt"], Data::Bool(true)))
    }

    /// Overwrites a local file before removing it.
    pub fn overwrite(self) -> Self {
        Self(self.0.set(&["overwrite"], Data::Bool(true)))
    }

    /// Allows retention to ask the machine's metadata service for credentials.
    pub fn instance_credentials(self) -> Self {
        Self(self.0.set(&["instance_credentials"], Data::Bool(true)))
    }

    /// Puts archives under S3 Object Lock.
    pub fn lock(self, mode: LockMode) -> Self {
        Self(self.0.set(&["lock"], text(mode.name())))
    }
}
