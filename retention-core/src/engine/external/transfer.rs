//! Reading and writing an object of any size in pieces, hashed and perhaps encrypted.

use data_encoding::HEXLOWER;
use sha2::{Digest, Sha256};

use crate::base::cipher::{Opener, Sealer};
use crate::base::{DataKey, ErrorKind};
use crate::engine::Result;
use crate::engine::write::handles::NamedStore;
use crate::store::{Object, Upload};

const PIECE: u64 = 4 << 20;

pub(crate) struct Reading<'a> {
    from: NamedStore<'a>,
    object: Object,
    at: u64,
    stored: Sha256,
    opener: Option<Opener>,
}

pub(crate) struct Writing<'a> {
    to: NamedStore<'a>,
    upload: Box<dyn Upload>,
    size: u64,
    stored: Sha256,
    sealer: Option<Sealer>,
}

fn hex(hash: Sha256) -> String {
    HEXLOWER.encode(&hash.finalize())
}

impl<'a> Reading<'a> {
    /// With a key, the object's path is the context that it was encrypted in.
    pub(crate) fn new(from: NamedStore<'a>, object: Object, key: Option<&DataKey>) -> Self {
        Reading {
            from,
            at: 0,
            stored: Sha256::new(),
            opener: key.map(|key| Opener::new(key, &object.path)),
            object,
        }
    }

    /// The next piece of the content.
    pub(crate) async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        let from = self.from;
        let range = self.at..self.object.size.min(self.at + PIECE);
        if range.is_empty() {
            return self.opener.take().map(Opener::finish).transpose().map_err(|error| from.failed(error));
        }
        let piece = from.read(&self.object.path, range.clone()).await?;
        if piece.len() as u64 != range.end - range.start {
            return Err(from.fault(ErrorKind::Damaged, "an object is shorter than it was listed"));
        }
        self.at = range.end;
        self.stored.update(&piece);
        match &mut self.opener {
            Some(opener) => opener.push(&piece).map(Some).map_err(|error| from.failed(error)),
            None => Ok(Some(piece)),
        }
    }

    /// The SHA-256 of the stored bytes that have been read.
    pub(crate) fn stored_hash(&self) -> String {
        hex(self.stored.clone())
    }

    /// Reads the rest, into another object if one is given, and returns the SHA-256 of that content.
    pub(crate) async fn pour(&mut self, mut into: Option<&mut Writing<'_>>) -> Result<String> {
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

impl<'a> Writing<'a> {
    pub(crate) async fn new(to: NamedStore<'a>, path: &str, key: Option<&DataKey>) -> Result<Self> {
        let sealer = key.map(|key| Sealer::new(key, path)).transpose()?;
        let upload = to.create(path).await?;
        Ok(Writing { to, upload, size: 0, stored: Sha256::new(), sealer })
    }

    pub(crate) async fn write(&mut self, content: &[u8]) -> Result<()> {
        for piece in content.chunks(PIECE as usize) {
            let piece =
                self.sealer.as_mut().map_or_else(|| Ok(piece.to_vec()), |sealer| sealer.push(piece))?;
            self.send(piece).await?;
        }
        Ok(())
    }

    /// Returns the size and the SHA-256 of what was stored.
    pub(crate) async fn finish(mut self) -> Result<(u64, String)> {
        if let Some(sealer) = self.sealer.take() {
            self.send(sealer.finish()?).await?;
        }
        self.upload.finish().await.map_err(|error| self.to.failed(error))?;
        Ok((self.size, hex(self.stored)))
    }

    async fn send(&mut self, piece: Vec<u8>) -> Result<()> {
        self.size += piece.len() as u64;
        self.stored.update(&piece);
        self.upload.write(piece).await.map_err(|error| self.to.failed(error))
    }
}
