//! A local directory as a store.

mod listing;
mod paths;
mod removal;
mod upload;

use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use cap_std::fs::{Dir, OpenOptions};
use retention_core::store::{Listing, Object, ObjectStore, Removal, Result, Upload};

use crate::blocking::{blocking, failed, location, unopened};
use paths::Walker;

/// The regular files below a directory. It is cheap to clone.
///
/// No symbolic link below the root is ever followed, listed or removed, even one that stays inside it: a second
/// name for a file would be a way round its holds. Folders that become empty stay, since applications expect them.
#[derive(Debug, Clone)]
pub struct Directory {
    root: Arc<PathBuf>,
    overwrite: bool,
    names: Arc<listing::Cache>,
}

impl Directory {
    /// The store at this directory, which must exist by the time that it is used.
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Directory { root: Arc::new(root.into()), overwrite: false, names: Arc::default() }
    }

    /// Overwrites each file with zeros before removing it, unless it has other hard links. An SSD, or a file
    /// system that copies on write or journals data, may keep the old bytes all the same.
    #[must_use]
    pub fn overwriting(self) -> Self {
        Directory { overwrite: true, ..self }
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(Walker) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let root = Arc::clone(&self.root);
        blocking(move || {
            work(Walker::new(
                Dir::open_ambient_dir(&*root, cap_std::ambient_authority())
                    .map_err(|error| unopened(&root, error))?,
            ))
        })
        .await
    }
}

#[async_trait]
impl ObjectStore for Directory {
    fn location(&self) -> String {
        location(&self.root)
    }

    async fn probe(&self) -> Result<()> {
        self.with(|walker| walker.root.entries().map(drop).map_err(failed)).await
    }

    async fn list(&self, folder: &str, from: Option<&str>) -> Result<Listing> {
        let (folder, from, names) = (folder.to_owned(), from.map(str::to_owned), Arc::clone(&self.names));
        self.with(move |walker| listing::page(walker, &names, &folder, from.as_deref()).map_err(failed)).await
    }

    async fn find(&self, paths: &[String]) -> Result<Vec<Result<Option<Object>>>> {
        let paths = paths.to_vec();
        self.with(move |mut walker| Ok(paths.iter().map(|path| walker.find(path).map_err(failed)).collect()))
            .await
    }

    async fn remove(&self, objects: &[Object]) -> Result<Vec<Removal>> {
        let (objects, overwrite) = (objects.to_vec(), self.overwrite);
        self.with(move |walker| removal::remove(walker, &objects, overwrite).map_err(failed)).await
    }

    async fn read(&self, path: &str, range: Range<u64>) -> Result<Vec<u8>> {
        let path = path.to_owned();
        let read = move |mut walker: Walker| {
            let (directory, name) = walker.existing_parent(&path)?;
            let (mut file, mut bytes) =
                (paths::open(directory, name, OpenOptions::new().read(true))?, Vec::new());
            file.seek(SeekFrom::Start(range.start))?;
            file.take(range.end.saturating_sub(range.start)).read_to_end(&mut bytes).map(|_| bytes)
        };
        self.with(move |walker| read(walker).map_err(failed)).await
    }

    async fn create(&self, path: &str) -> Result<Box<dyn Upload>> {
        let path = path.to_owned();
        Ok(Box::new(self.with(move |walker| upload::NewFile::start(&walker, &path).map_err(failed)).await?))
    }
}
