//! Opening a file from the root one path segment at a time, without following symbolic links. Each step is relative to
//! an open directory, so replacing a folder with a link during the walk cannot redirect it.

use std::fs::File;
use std::io::{Error, ErrorKind, Result};

use cap_fs_ext::{DirExt, FollowSymlinks, MetadataExt, OpenOptionsFollowExt, OpenOptionsSyncExt};
use cap_std::fs::{Dir, Metadata, OpenOptions};
use chrono::{DateTime, Utc};
use retention_core::store::Object;

pub(super) struct Walker {
    pub(super) root: Dir,
    /// The folder that was opened last. It is cached because paths arrive in sorted order.
    last: Option<(String, Option<Dir>)>,
}

/// Splits a path into its folder, including the final `/`, and its file name. It fails unless the path is plain.
pub(super) fn split(path: &str) -> Result<(&str, &str)> {
    let is_odd = |segment: &str| {
        matches!(segment, "" | "." | "..") || (cfg!(windows) && segment.contains(['\\', ':']))
    };
    if path.split('/').any(is_odd) {
        return Err(Error::other(
            "its path is not plain: it has an empty, `.` or `..` segment, or a forbidden character",
        ));
    }
    Ok(path.split_at(path.rfind('/').map_or(0, |slash| slash + 1)))
}

/// Opens a regular file. The open is non-blocking, in case the file has been replaced with a named pipe.
pub(super) fn open(directory: &Dir, name: &str, options: &mut OpenOptions) -> Result<File> {
    let file = directory.open_with(name, options.follow(FollowSymlinks::No).nonblock(true))?.into_std();
    if file.metadata()?.is_file() { Ok(file) } else { Err(Error::other("it is not a regular file")) }
}

pub(super) fn stat(directory: &Dir, name: &str) -> Result<Option<Metadata>> {
    match directory.symlink_metadata(name) {
        // No file can have a name that is too long.
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidFilename) => Ok(None),
        found => found.map(Some),
    }
}

/// Describes a file as an object. A time that is too large for chrono becomes the maximum time, so the file is kept.
pub(super) fn describe(path: String, metadata: &Metadata) -> Result<Object> {
    let time = metadata.modified()?.into_std();
    let since = time.duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
    let modified = i64::try_from(since.as_secs())
        .ok()
        .and_then(|seconds| DateTime::from_timestamp(seconds, since.subsec_nanos()));
    let version = format!("{}:{}:{}", metadata.ino(), metadata.len(), since.as_nanos());
    Ok(Object::new(path, modified.unwrap_or(DateTime::<Utc>::MAX_UTC), metadata.len(), version))
}

/// Makes the creation or removal of a directory's entries durable.
pub(super) fn sync(directory: &Dir) -> Result<()> {
    if cfg!(unix) { directory.open(".")?.sync_all() } else { Ok(()) }
}

impl Walker {
    pub(super) fn new(root: Dir) -> Walker {
        Walker { root, last: None }
    }

    /// Opens a folder below the root, or returns `None` if it does not exist.
    pub(super) fn folder(&self, folder: &str) -> Result<Option<Dir>> {
        let mut directory = self.root.try_clone()?;
        for segment in folder.split_terminator('/') {
            directory = match stat(&directory, segment)? {
                Some(found) if found.is_symlink() => {
                    return Err(Error::other(
                        "its path leads through a symbolic link, which is never followed",
                    ));
                }
                Some(found) if found.is_dir() => directory.open_dir_nofollow(segment)?,
                Some(_) | None => return Ok(None),
            };
        }
        Ok(Some(directory))
    }

    pub(super) fn parent<'p>(&mut self, path: &'p str) -> Result<Option<(&Dir, &'p str)>> {
        let (folder, name) = split(path)?;
        if self.last.as_ref().is_none_or(|(last, _)| last != folder) {
            self.last = Some((folder.to_owned(), self.folder(folder)?));
        }
        Ok(self.last.as_ref().and_then(|(_, directory)| Some((directory.as_ref()?, name))))
    }

    pub(super) fn existing_parent<'p>(&mut self, path: &'p str) -> Result<(&Dir, &'p str)> {
        self.parent(path)?.ok_or_else(|| ErrorKind::NotFound.into())
    }

    pub(super) fn find(&mut self, path: &str) -> Result<Option<Object>> {
        match self.parent(path)?.map(|(directory, name)| stat(directory, name)).transpose()?.flatten() {
            Some(found) if found.is_file() => describe(path.to_owned(), &found).map(Some),
            Some(found) if found.is_symlink() => {
                Err(Error::other("it is a symbolic link, which is never followed"))
            }
            Some(_) => Err(Error::other("it is not a regular file")),
            None => Ok(None),
        }
    }
}
