//! Reads and writes objects of any size in pieces, with hashing and optional encryption.

use data_encoding::HEXLOWER;
use sha2::{Digest, Sha256};

use crate::base::cipher::{Decryptor, Encryptor};
use crate::base::{DataKey, ErrorKind};
use crate::engine::Result;
use crate::engine::write::handles::NamedStore;
use crate::store::{Object, Upload};

const PIECE: u64 = 4 << 20;

/// An object that is being read.
pub(crate) struct Reading<'a> {
    from: NamedStore<'a>,
    object: Object,
    offset: u64,
    stored: Sha256,
    decryptor: Option<Decryptor>,
}

/// An object that is being written.
pub(crate) struct Writing<'a> {
    to: NamedStore<'a>,
    path: String,
    upload: Box<dyn Upload>,
    size: u64,
    stored: Sha256,
    encryptor: Option<Encryptor>,
}

fn hex(hash: Sha256) -> String {
    HEXLOWER.encode(&hash.finalize())
}

impl<'a> Reading<'a> {
    /// Starts to read an object. With a key, it decrypts the content, using the object's path as the encryption
    /// context.
    pub(crate) fn new(from: NamedStore<'a>, object: Object, key: Option<&DataKey>) -> Self {
        Reading {
            from,
            offset: 0,
            stored: Sha256::new(),
            decryptor: key.map(|key| Decryptor::new(key, &object.path)),
            object,
        }
    }

    /// Returns the next piece of the content, or `None` at the end.
    pub(crate) async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        let from = self.from;
        let range = self.offset..self.object.size.min(self.offset + PIECE);
        if range.is_empty() {
            return self
                .decryptor
                .take()
                .map(Decryptor::finish)
                .transpose()
                .map_err(|error| from.failed(error));
        }
        let piece = from.read(&self.object.path, range.clone()).await?;
        if piece.len() as u64 != range.end - range.start {
            return Err(from
                .fault(ErrorKind::Damaged, "an object does not have the size that the store listed for it"));
        }
        self.offset = range.end;
        self.stored.update(&piece);
        match &mut self.decryptor {
            Some(decryptor) => decryptor.push(&piece).map(Some).map_err(|error| from.failed(error)),
            None => Ok(Some(piece)),
        }
    }

    /// Returns the SHA-256 of the bytes read so far, as they are stored, before any decryption.
    pub(crate) fn stored_hash(&self) -> String {
        hex(self.stored.clone())
    }

    /// Reads the rest, into another object if one is given, and returns the SHA-256 of that content.
    pub(crate) async fn read_to_end(&mut self, mut into: Option<&mut Writing<'_>>) -> Result<String> {
        let mut content = Sha256::new();
        while let Some(piece) = self.next().await? {
            content.update(&piece);
            if let Some(writing) = &mut into {
                writing.write(&piece).await?;
            }
        }
        Ok(hex(content))
    }
}

/// Proves that the engine has written an object to a path that was free. Only [`Writing::finish_new`] makes one.
pub(crate) struct NewObject<'a> {
    store: NamedStore<'a>,
    path: String,
    sha256: String,
}

impl<'a> NewObject<'a> {
    pub(crate) fn store(&self) -> NamedStore<'a> {
        self.store
    }

    pub(crate) fn path(&self) -> &String {
        &self.path
    }

    /// Returns the SHA-256 of the bytes that were sent to the store.
    pub(crate) fn sha256(&self) -> &str {
        &self.sha256
    }
}

impl<'a> Writing<'a> {
    pub(crate) async fn new(to: NamedStore<'a>, path: &str, key: Option<&DataKey>) -> Result<Self> {
        let encryptor = key.map(|key| Encryptor::new(key, path)).transpose()?;
        let upload = to.create(path).await?;
        Ok(Writing { to, path: path.to_owned(), upload, size: 0, stored: Sha256::new(), encryptor })
    }

    pub(crate) async fn write(&mut self, content: &[u8]) -> Result<()> {
        for piece in content.chunks(PIECE as usize) {
            let piece = self
                .encryptor
                .as_mut()
                .map_or_else(|| Ok(piece.to_vec()), |encryptor| encryptor.push(piece))?;
            self.send(piece).await?;
        }
        Ok(())
    }

    /// Returns the size and the SHA-256 of what was stored.
    pub(crate) async fn finish(mut self) -> Result<(u64, String)> {
        if let Some(encryptor) = self.encryptor.take() {
            self.send(encryptor.finish()?).await?;
        }
        self.upload.finish().await.map_err(|error| self.to.failed(error))?;
        Ok((self.size, hex(self.stored)))
    }

    /// Finishes an object that may have to be taken back.
    pub(crate) async fn finish_new(self) -> Result<NewObject<'a>> {
        let store = self.to;
        let path = self.path.clone();
        let (_, sha256) = self.finish().await?;
        Ok(NewObject { store, path, sha256 })
    }

    async fn send(&mut self, piece: Vec<u8>) -> Result<()> {
        self.size += piece.len() as u64;
        self.stored.update(&piece);
        self.upload.write(piece).await.map_err(|error| self.to.failed(error))
    }
}
