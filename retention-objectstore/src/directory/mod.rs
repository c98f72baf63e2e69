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

/// A store of the regular files below a directory. It is cheap to clone.
///
/// No symbolic link below the root is ever followed, listed or removed, even one that stays inside the
/// root. A second name for a file would be a way to bypass its holds. Folders that become empty are
/// kept, because applications expect them.
#[derive(Debug, Clone)]
pub struct Directory {
    root: Arc<PathBuf>,
    overwrite: bool,
    names: Arc<listing::Cache>,
}

impl Directory {
    /// Creates a store at this directory, which must exist by the time that the store is used.
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Directory { root: Arc::new(root.into()), overwrite: false, names: Arc::default() }
    }

    /// Makes the store overwrite each file with zeros before removing it, unless the file has other hard links.
    ///
    /// An SSD, or a file system that journals data, may still keep the old bytes. A copy-on-write file system always
    /// does, so there the evidence does not record the file as overwritten.
    #[must_use]
    pub fn overwriting(self) -> Self {
        Directory { overwrite: true, ..self }
    }

    /// Opens the root and runs `work` on a blocking thread. An error message starts with `what` and the root's path.
    async fn with<T: Send + 'static>(
        &self,
        what: &'static str,
        work: impl FnOnce(Walker) -> std::io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let root = Arc::clone(&self.root);
        blocking(move || {
            let opened = Dir::open_ambient_dir(&*root, cap_std::ambient_authority());
            work(Walker::new(opened.map_err(|error| unopened(&root, error))?))
                .map_err(|error| failed(what, &root, error))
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
        self.with("cannot list", |walker| walker.root.entries().map(drop)).await
    }

    async fn list(&self, folder: &str, from: Option<&str>) -> Result<Listing> {
        let folder = folder.to_owned();
        let from = from.map(str::to_owned);
        let names = Arc::clone(&self.names);
        self.with("cannot list a folder in", move |walker| {
            listing::page(walker, &names, &folder, from.as_deref())
        })
        .await
    }

    async fn find(&self, paths: &[String]) -> Result<Vec<Result<Option<Object>>>> {
        let paths = paths.to_vec();
        let find =
            move |mut walker: Walker| Ok(paths.iter().map(|path| walker.find(path)).collect::<Vec<_>>());
        let found = self.with("cannot look into", find).await?.into_iter();
        Ok(found
            .map(|found| found.map_err(|error| failed("cannot look at a file in", &self.root, error)))
            .collect())
    }

    async fn resolve_links(&self, paths: &[String]) -> Result<Vec<(String, String)>> {
        let paths = paths.to_vec();
        let root = Arc::clone(&self.root);
        let resolve = move |mut walker: Walker| {
            let root = root.canonicalize()?;
            let with_target = |path: String| {
                let target = root.join(&path).canonicalize().ok()?;
                Some((
                    path,
                    target.strip_prefix(&root).ok()?.to_str()?.replace(std::path::MAIN_SEPARATOR, "/"),
                ))
            };
            // The walker rejects every symbolic link, so only the paths that it rejects need to be resolved.
            Ok(paths.into_iter().filter(|path| walker.find(path).is_err()).filter_map(with_target).collect())
        };
        self.with("cannot look into", resolve).await
    }

    async fn remove(&self, objects: &[Object]) -> Result<Vec<Removal>> {
        let objects = objects.to_vec();
        let overwrite = self.overwrite;
        let remove = move |walker| removal::remove(walker, &objects, overwrite);
        let refused = |error| Removal::refused(failed("cannot remove a file from", &self.root, error));
        let outcomes = self.with("cannot sync a folder in", remove).await?;
        Ok(outcomes.into_iter().map(|outcome| outcome.map_or_else(refused, Removal::Gone)).collect())
    }

    async fn remove_empty_folders(&self, folders: &[String]) -> Result<()> {
        let folders = folders.to_vec();
        self.with("cannot look into", move |mut walker| {
            for folder in &folders {
                // `remove_dir` fails harmlessly on a folder that is not empty, and on a symbolic link.
                if let Ok(Some((parent, name))) = walker.parent(folder.trim_end_matches('/')) {
                    drop(parent.remove_dir(name));
                }
            }
            Ok(())
        })
        .await
    }

    async fn read(&self, path: &str, range: Range<u64>) -> Result<Vec<u8>> {
        let path = path.to_owned();
        let read = move |mut walker: Walker| {
            let (directory, name) = walker.existing_parent(&path)?;
            let mut file = paths::open(directory, name, OpenOptions::new().read(true))?;
            let mut bytes = Vec::new();
            file.seek(SeekFrom::Start(range.start))?;
            file.take(range.end.saturating_sub(range.start)).read_to_end(&mut bytes).map(|_| bytes)
        };
        self.with("cannot read a file in", read).await
    }

    async fn create(&self, path: &str) -> Result<Box<dyn Upload>> {
        let path = path.to_owned();
        let root = Arc::clone(&self.root);
        Ok(Box::new(
            self.with(upload::CANNOT_WRITE, move |walker| upload::NewFile::start(&walker, root, &path))
                .await?,
        ))
    }
}
