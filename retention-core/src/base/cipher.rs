//! A key, and the files that it encrypts: XChaCha20-Poly1305 in the STREAM construction, so that a file of
//! any size takes little memory and cannot be cut short or reordered unnoticed.
//!
//! It is eight bytes that name the format, a random nonce of 19, and then segments of 64 KiB with a tag
//! each. The last segment may be shorter, or empty. The context is each segment's associated data.

use std::fmt;

use aead_stream::{DecryptorBE32, EncryptorBE32};
use chacha20poly1305::XChaCha20Poly1305;
use chacha20poly1305::aead::Payload;
use zeroize::Zeroizing;

use super::secret::random;
use super::{ErrorKind, StoreError};
use crate::store::Result;

const MAGIC: &[u8; 8] = b"RETENC01";
const NONCE: usize = 19;
const SEGMENT: usize = 64 << 10;
const TAG: usize = 16;

pub(crate) struct Sealer {
    stream: EncryptorBE32<XChaCha20Poly1305>,
    context: Vec<u8>,
    header: Vec<u8>,
    waiting: Vec<u8>,
}

pub(crate) struct Opener {
    key: DataKey,
    /// `None` until the header has come.
    stream: Option<DecryptorBE32<XChaCha20Poly1305>>,
    context: Vec<u8>,
    waiting: Vec<u8>,
}

fn unauthentic<E>(_: E) -> StoreError {
    StoreError::new(
        ErrorKind::Damaged,
        "it does not decrypt: it has been changed or cut short, or the key is another",
    )
}

fn unknown_format(file: &[u8]) -> StoreError {
    match file.strip_prefix(b"RETENC").and_then(<[u8]>::first_chunk) {
        Some(version @ [b'0'..=b'9', b'0'..=b'9']) if version > b"01" => {
            StoreError::new(ErrorKind::NewerFormat, "it is encrypted in a newer format; upgrade the program")
        }
        Some(_) | None => unauthentic(()),
    }
}

fn too_large<E>(_: E) -> StoreError {
    StoreError::new(ErrorKind::Other, "the file is too large to encrypt")
}

/// Converts all the whole segments but the one that may be the last, and takes them out of `waiting`.
fn drain(waiting: &mut Vec<u8>, size: usize, mut convert: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let ready = waiting.len().saturating_sub(1) / size * size;
    waiting[..ready].chunks(size).try_for_each(&mut convert)?;
    waiting.drain(..ready);
    Ok(())
}

impl Sealer {
    pub(crate) fn new(key: &DataKey, context: &str) -> Result<Sealer> {
        let nonce: [u8; NONCE] = random()?;
        Ok(Sealer {
            stream: EncryptorBE32::new(key.as_bytes().into(), (&nonce).into()),
            context: context.into(),
            header: [&MAGIC[..], &nonce].concat(),
            waiting: Vec::new(),
        })
    }

    /// Takes more of the content, and gives the next bytes of the file.
    pub(crate) fn push(&mut self, plain: &[u8]) -> Result<Vec<u8>> {
        let mut out = std::mem::take(&mut self.header);
        self.waiting.extend_from_slice(plain);
        drain(&mut self.waiting, SEGMENT, |msg| {
            out.extend(self.stream.encrypt_next(Payload { msg, aad: &self.context }).map_err(too_large)?);
            Ok(())
        })?;
        Ok(out)
    }

    pub(crate) fn finish(self) -> Result<Vec<u8>> {
        let last = self.stream.encrypt_last(Payload { msg: &self.waiting, aad: &self.context });
        Ok([self.header, last.map_err(too_large)?].concat())
    }
}

impl Opener {
    pub(crate) fn new(key: &DataKey, context: &str) -> Opener {
        Opener { key: key.clone(), stream: None, context: context.into(), waiting: Vec::new() }
    }

    /// Takes more of the file, and gives the next bytes of the content. Only [`Opener::finish`] shows that it is whole.
    pub(crate) fn push(&mut self, sealed: &[u8]) -> Result<Vec<u8>> {
        self.waiting.extend_from_slice(sealed);
        if self.stream.is_none() && self.waiting.len() >= MAGIC.len() + NONCE {
            let nonce: &[u8; NONCE] = self
                .waiting
                .strip_prefix(MAGIC)
                .and_then(<[u8]>::first_chunk)
                .ok_or_else(|| unknown_format(&self.waiting))?;
            self.stream = Some(DecryptorBE32::new(self.key.as_bytes().into(), nonce.into()));
            self.waiting.drain(..MAGIC.len() + NONCE);
        }
        let mut out = Vec::new();
        if let Some(stream) = &mut self.stream {
            drain(&mut self.waiting, SEGMENT + TAG, |msg| {
                out.extend(stream.decrypt_next(Payload { msg, aad: &self.context }).map_err(unauthentic)?);
                Ok(())
            })?;
        }
        Ok(out)
    }

    pub(crate) fn finish(self) -> Result<Vec<u8>> {
        let stream = self.stream.ok_or_else(|| unauthentic(()))?;
        stream.decrypt_last(Payload { msg: &self.waiting, aad: &self.context }).map_err(unauthentic)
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
    /// A new random key.
    ///
    /// # Errors
    /// If the system gives no random bytes.
    pub fn generate() -> Result<DataKey> {
        random().map(DataKey::from_bytes)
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
