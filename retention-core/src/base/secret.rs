//! The secret key from which digests and pseudonyms are derived.

use std::fmt;

use data_encoding::HEXLOWER;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::{Error, ErrorCode, ErrorKind, StoreError};

/// The key from which pseudonyms and the evidence's digests of personal keys are derived.
///
/// Without one, the engine generates a key and keeps it in the database, where anyone who can read
/// the database can use it to test a guess. Supply your own to keep it elsewhere.
#[derive(Clone)]
pub struct SecretKey(Hmac<Sha256>);

impl SecretKey {
    /// Creates a key from at least 32 secret, random bytes.
    ///
    /// # Errors
    /// [`Error::Input`] if `material` is shorter than 32 bytes.
    pub fn new(material: &[u8]) -> Result<SecretKey, Error> {
        let key = Hmac::new_from_slice(material).ok().filter(|_| material.len() >= 32);
        key.map(SecretKey).ok_or_else(|| {
            Error::input(ErrorCode::InvalidSecret, "a secret key needs at least 32 random bytes")
        })
    }

    /// Returns the HMAC-SHA-256 of a purpose and some parts. Each is prefixed with its length, so that different inputs
    /// never give the same message.
    pub(crate) fn digest(&self, purpose: &str, parts: &[&[u8]]) -> [u8; 32] {
        let mut mac = self.0.clone();
        for part in std::iter::once(&purpose.as_bytes()).chain(parts) {
            mac.update(&(part.len() as u64).to_be_bytes());
            mac.update(part);
        }
        mac.finalize().into_bytes().into()
    }

    pub(crate) fn hex_digest(&self, purpose: &str, text: &str) -> String {
        HEXLOWER.encode(&self.digest(purpose, &[text.as_bytes()])[..16])
    }

    pub(crate) fn fingerprint(&self) -> String {
        self.hex_digest("fingerprint", "")
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SecretKey(..)")
    }
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N], StoreError> {
    let mut material = [0; N];
    getrandom::fill(&mut material).map_err(|error| {
        StoreError::new(ErrorKind::Other, "the system gave no random bytes for a key").caused_by(error)
    })?;
    Ok(material)
}
