//! Writing a new file under a temporary name, and linking it into place once it is synced to disk.

use std::fs::File;
use std::io::{Error, ErrorKind, Result, Write};
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use cap_fs_ext::{DirExt, MetadataExt};
use cap_std::fs::{Dir, Metadata, OpenOptions};
use data_encoding::HEXLOWER;
use retention_core::store::{self, PARTIAL_SUFFIX, Upload};
use sha2::{Digest, Sha256};

use super::paths::{Walker, open, split, stat, sync};
use crate::blocking::{blocking, failed};

pub(super) const CANNOT_WRITE: &str = "cannot write a file in";

pub(super) struct NewFile(Arc<Partial>);

/// A file that is being written. Its temporary name depends only on the final name, so a retry reuses
/// the file that a crash left behind.
struct Partial {
    /// The store's own path, for messages.
    root: Arc<PathBuf>,
    directory: Dir,
    name: String,
    partial: String,
    /// The open file. It stays locked for as long as this upload owns the temporary name.
    file: File,
}

impl NewFile {
    pub(super) fn start(walker: &Walker, root: Arc<PathBuf>, path: &str) -> Result<NewFile> {
        let (folder, name) = split(path)?;
        let mut directory = walker.root.try_clone()?;
        for segment in folder.split_terminator('/') {
            match directory.create_dir(segment) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                created => created.and_then(|()| sync(&directory))?,
            }
            directory = directory.open_dir_nofollow(segment)?;
        }
        let partial = format!("{}{PARTIAL_SUFFIX}", HEXLOWER.encode(&Sha256::digest(name)[..12]));
        let mut options = OpenOptions::new();
        // Only the owner gets access, so that a copy is never readable by someone who could not read the original.
        #[cfg(unix)]
        cap_std::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let file = open(&directory, &partial, options.write(true).create(true))?;
        file.try_lock().map_err(|_| Error::other("another process is writing the same file"))?;
        let found = Metadata::from_file(&file)?;
        let is_taken = stat(&directory, name)?.is_some();
        let is_own = stat(&directory, &partial)?.is_some_and(|named| named.ino() == found.ino());
        let new = is_own.then(|| Partial { root, directory, name: name.to_owned(), partial, file });
        match new {
            _ if is_taken => Err(ErrorKind::AlreadyExists.into()),
            Some(new) if found.nlink() == 1 => new.file.set_len(0).map(|()| NewFile(Arc::new(new))),
            Some(_) | None => Err(Error::other("another process has just written the same file")),
        }
    }
}

#[async_trait]
impl Upload for NewFile {
    async fn write(&mut self, bytes: Vec<u8>) -> store::Result<()> {
        let new = Arc::clone(&self.0);
        blocking(move || {
            (&new.file).write_all(&bytes).map_err(|error| failed(CANNOT_WRITE, &new.root, error))
        })
        .await
    }

    /// Publishes the file with a hard link. Unlike a rename, a link fails if the name is taken.
    async fn finish(self: Box<Self>) -> store::Result<()> {
        let root = Arc::clone(&self.0.root);
        let finish = move || {
            let directory = self.0.directory.try_clone()?;
            self.0.file.sync_all()?;
            directory.hard_link(&self.0.partial, &directory, &self.0.name)?;
            drop(self);
            sync(&directory)
        };
        blocking(move || finish().map_err(|error| failed(CANNOT_WRITE, &root, error))).await
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        drop(self.directory.remove_file(&self.partial));
    }
}
