//! Encryption keys, and the format of encrypted files.
//!
//! Files use XChaCha20-Poly1305 in the STREAM construction. A file of any size therefore takes little memory, and
//! truncating or reordering it is detected.
//!
//! A file starts with eight bytes that name the format and a random nonce of 19 bytes. Segments of 64 KiB follow, each
//! with a tag. The last segment may be shorter, or empty. The context is each segment's associated data.

use std::fmt;

use aead_stream::{DecryptorBE32, EncryptorBE32};
use chacha20poly1305::XChaCha20Poly1305;
use chacha20poly1305::aead::Payload;
use zeroize::Zeroizing;

use super::secret::random;
use super::store_error::Result;
use super::{ErrorKind, StoreError};

const MAGIC: &[u8; 8] = b"RETENC01";
const NONCE: usize = 19;
const SEGMENT: usize = 64 << 10;
const TAG: usize = 16;

/// Encrypts a file piece by piece.
pub(crate) struct Encryptor {
    stream: EncryptorBE32<XChaCha20Poly1305>,
    context: Vec<u8>,
    header: Vec<u8>,
    buffer: Vec<u8>,
}

/// Decrypts a file piece by piece.
pub(crate) struct Decryptor {
    key: DataKey,
    /// `None` until the whole header has been read.
    stream: Option<DecryptorBE32<XChaCha20Poly1305>>,
    context: Vec<u8>,
    buffer: Vec<u8>,
}

fn unauthentic<E>(_: E) -> StoreError {
    StoreError::new(
        ErrorKind::Damaged,
        "the data does not decrypt: it has been changed or cut short, or the key is wrong",
    )
}

fn unknown_format(file: &[u8]) -> StoreError {
    match file.strip_prefix(b"RETENC").and_then(<[u8]>::first_chunk) {
        Some(version @ [b'0'..=b'9', b'0'..=b'9']) if version > b"01" => StoreError::new(
            ErrorKind::NewerFormat,
            "the data is encrypted in a newer format; upgrade the program",
        ),
        Some(_) | None => unauthentic(()),
    }
}

fn too_large<E>(_: E) -> StoreError {
    StoreError::new(ErrorKind::Other, "the file is too large to encrypt")
}

/// Passes each whole segment to `convert` and removes it from `buffer`. The last segment stays, even if it is whole,
/// because the final segment of a file is encrypted differently.
fn drain(buffer: &mut Vec<u8>, size: usize, mut convert: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let ready = buffer.len().saturating_sub(1) / size * size;
    buffer[..ready].chunks(size).try_for_each(&mut convert)?;
    buffer.drain(..ready);
    Ok(())
}

impl Encryptor {
    pub(crate) fn new(key: &DataKey, context: &str) -> Result<Encryptor> {
        let nonce: [u8; NONCE] = random()?;
        Ok(Encryptor {
            stream: EncryptorBE32::new(key.as_bytes().into(), (&nonce).into()),
            context: context.into(),
            header: [&MAGIC[..], &nonce].concat(),
            buffer: Vec::new(),
        })
    }

    /// Takes more plaintext, and returns the next bytes of the encrypted file.
    pub(crate) fn push(&mut self, plain: &[u8]) -> Result<Vec<u8>> {
        let mut out = std::mem::take(&mut self.header);
        self.buffer.extend_from_slice(plain);
        drain(&mut self.buffer, SEGMENT, |msg| {
            out.extend(self.stream.encrypt_next(Payload { msg, aad: &self.context }).map_err(too_large)?);
            Ok(())
        })?;
        Ok(out)
    }

    pub(crate) fn finish(self) -> Result<Vec<u8>> {
        let last = self.stream.encrypt_last(Payload { msg: &self.buffer, aad: &self.context });
        Ok([self.header, last.map_err(too_large)?].concat())
    }
}

impl Decryptor {
    pub(crate) fn new(key: &DataKey, context: &str) -> Decryptor {
        Decryptor { key: key.clone(), stream: None, context: context.into(), buffer: Vec::new() }
    }

    /// Takes more of the encrypted file, and returns the next bytes of plaintext. The plaintext is known to be complete
    /// only once [`Decryptor::finish`] has succeeded.
    pub(crate) fn push(&mut self, sealed: &[u8]) -> Result<Vec<u8>> {
        self.buffer.extend_from_slice(sealed);
        if self.stream.is_none() && self.buffer.len() >= MAGIC.len() + NONCE {
            let nonce: &[u8; NONCE] = self
                .buffer
                .strip_prefix(MAGIC)
                .and_then(<[u8]>::first_chunk)
                .ok_or_else(|| unknown_format(&self.buffer))?;
            self.stream = Some(DecryptorBE32::new(self.key.as_bytes().into(), nonce.into()));
            self.buffer.drain(..MAGIC.len() + NONCE);
        }
        let mut out = Vec::new();
        if let Some(stream) = &mut self.stream {
            drain(&mut self.buffer, SEGMENT + TAG, |msg| {
                out.extend(stream.decrypt_next(Payload { msg, aad: &self.context }).map_err(unauthentic)?);
                Ok(())
            })?;
        }
        Ok(out)
    }

    pub(crate) fn finish(self) -> Result<Vec<u8>> {
        let stream = self.stream.ok_or_else(|| unauthentic(()))?;
        stream.decrypt_last(Payload { msg: &self.buffer, aad: &self.context }).map_err(unauthentic)
    }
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
    /// Generates a random key.
    ///
    /// # Errors
    /// Fails if the operating system provides no random bytes.
    pub fn generate() -> Result<DataKey> {
        random().map(DataKey::from_bytes)
    }

    /// Creates a key from its bytes.
    pub fn from_bytes(bytes: [u8; 32]) -> DataKey {
        DataKey(Zeroizing::new(bytes))
    }

    /// Returns the key's bytes, to store or to use with a cipher of your own.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// Encrypts and authenticates `plain`, in the format of an archive's files. The same `context` is needed to decrypt
    /// the result.
    ///
    /// # Errors
    /// Fails if the operating system provides no random bytes.
    pub fn encrypt(&self, plain: &[u8], context: &str) -> Result<Vec<u8>> {
        let mut encryptor = Encryptor::new(self, context)?;
        Ok([encryptor.push(plain)?, encryptor.finish()?].concat())
    }

    /// Decrypts the output of [`DataKey::encrypt`].
    ///
    /// # Errors
    /// [`ErrorKind::Damaged`](crate::store::ErrorKind::Damaged) if the key or the context is wrong, or any byte has
    /// been changed.
    pub fn decrypt(&self, sealed: &[u8], context: &str) -> Result<Vec<u8>> {
        let mut decryptor = Decryptor::new(self, context);
        Ok([decryptor.push(sealed)?, decryptor.finish()?].concat())
    }
}

impl fmt::Debug for DataKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("DataKey(..)")
    }
}
