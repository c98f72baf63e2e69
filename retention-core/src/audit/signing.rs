//! Ed25519 keys, in the PEM forms that OpenSSL reads and writes.

use std::fmt;

use data_encoding::HEXLOWER;
use ed25519_dalek::pkcs8::spki::der::pem::LineEnding;
use ed25519_dalek::pkcs8::{
    DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey, KeypairBytes,
};
use ed25519_dalek::{Signature, Signer};

use crate::base::secret::random;
use crate::base::{DataKey, Error, ErrorCode, SecretKey};

/// The private key that signs certificates, checkpoints and exports. Keep it out of the database.
#[derive(Clone)]
pub struct SigningKey(ed25519_dalek::SigningKey);

/// The key with which anyone can check what a [`SigningKey`] signed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicKey(ed25519_dalek::VerifyingKey);

impl SigningKey {
    /// Generates a key from the system's source of randomness.
    ///
    /// # Errors
    /// [`Error::Store`] if the system gives no random bytes.
    pub fn generate() -> Result<SigningKey, Error> {
        Ok(SigningKey(ed25519_dalek::SigningKey::from_bytes(&random()?)))
    }

    /// Reads an unencrypted PKCS #8 key, such as `openssl genpkey -algorithm ed25519` writes.
    ///
    /// # Errors
    /// [`Error::Input`] if it is anything else.
    pub fn from_pem(pem: impl AsRef<[u8]>) -> Result<SigningKey, Error> {
        let key = ed25519_dalek::SigningKey::from_pkcs8_pem(&normalize_pem(pem.as_ref()));
        key.map(SigningKey).map_err(|_| not_a_key("private", "PRIVATE"))
    }

    /// Returns the key as PKCS #8 PEM. Keep the result secret.
    ///
    /// # Errors
    /// [`Error::Input`] if it cannot be encoded.
    pub fn to_pem(&self) -> Result<String, Error> {
        // OpenSSL 3.0 cannot read the longer form that also holds the public key.
        let private = KeypairBytes { secret_key: self.0.to_bytes(), public_key: None };
        Ok(private.to_pkcs8_pem(LineEnding::LF).map_err(unencodable)?.to_string())
    }

    /// Returns the public key that verifies this key's signatures.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(self.0.verifying_key())
    }

    /// Derives the key that encrypts the database's secret key in an exported trail.
    pub(super) fn wrapping_key(&self) -> Result<DataKey, Error> {
        Ok(DataKey::from_bytes(SecretKey::new(self.0.as_bytes())?.digest("export", &[])))
    }

    pub(super) fn sign(&self, message: &[u8]) -> String {
        HEXLOWER.encode(&self.0.sign(message).to_bytes())
    }
}

impl PublicKey {
    /// Reads a key such as `openssl pkey -pubout` writes.
    ///
    /// # Errors
    /// [`Error::Input`] if it is anything else.
    pub fn from_pem(pem: impl AsRef<[u8]>) -> Result<PublicKey, Error> {
        let key = ed25519_dalek::VerifyingKey::from_public_key_pem(&normalize_pem(pem.as_ref()));
        key.map(PublicKey).map_err(|_| not_a_key("public", "PUBLIC"))
    }

    /// Returns the key as PEM.
    ///
    /// # Errors
    /// [`Error::Input`] if it cannot be encoded.
    pub fn to_pem(&self) -> Result<String, Error> {
        self.0.to_public_key_pem(LineEnding::LF).map_err(unencodable)
    }

    pub(super) fn has_signed(&self, message: &[u8], signature: &str) -> bool {
        let signature =
            HEXLOWER.decode(signature.as_bytes()).ok().and_then(|raw| Signature::from_slice(&raw).ok());
        signature.is_some_and(|signature| self.0.verify_strict(message, &signature).is_ok())
    }
}

/// Writes the key's 32 bytes in hexadecimal, which is how a signed file names its key.
impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&HEXLOWER.encode(self.0.as_bytes()))
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SigningKey(for {})", self.public_key())
    }
}

/// Undoes the changes that editors and mail programs make to a PEM file's encoding, line endings and whitespace.
fn normalize_pem(pem: &[u8]) -> String {
    let text = encoding_rs::UTF_8.decode(pem).0;
    let lines = text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty());
    lines.flat_map(|line| [line, "\n"]).collect()
}

fn not_a_key(kind: &str, label: &str) -> Error {
    Error::input(
        ErrorCode::InvalidSecret,
        format!(
            "this is not an Ed25519 {kind} key; give a PEM file that starts with `-----BEGIN {label} KEY-----`"
        ),
    )
}

fn unencodable(error: impl fmt::Display) -> Error {
    Error::input(ErrorCode::InvalidSecret, format!("the key cannot be encoded: {error}"))
}
