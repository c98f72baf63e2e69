//! Reads input files, and creates output files without ever replacing an existing one.

use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::path::Path;

use retention_core::Error;

use crate::Failure;

pub(crate) fn file_error(verb: &str, path: &Path, error: impl std::fmt::Display) -> Failure {
    Failure::Usage(format!("cannot {verb} {}: {error}", path.display()))
}

pub(crate) fn open(path: &Path) -> Result<File, Failure> {
    // Opening a directory succeeds. Reading it would fail later, where the error could not name the path.
    if path.is_dir() {
        return Err(file_error("read", path, "it is a directory"));
    }
    File::open(path).map_err(|error| file_error("read", path, error))
}

pub(crate) fn read(path: &Path, max_bytes: u64) -> Result<Vec<u8>, Failure> {
    let mut bytes = Vec::new();
    open(path)?
        .take(max_bytes + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| file_error("read", path, error))?;
    if bytes.len() as u64 > max_bytes {
        Err(file_error(
            "read",
            path,
            format!("it is too large (over {max_bytes} bytes); check that it is the right file"),
        ))
    } else {
        Ok(bytes)
    }
}

/// Creates a directory that only its owner can read, and runs `work` to fill it.
///
/// If `work` fails, the directory is removed, so that nobody mistakes a partial result for a complete one.
pub(crate) async fn fill_new_directory<T>(
    path: &Path,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let mut builder = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.create(path).map_err(|error| file_error("create", path, error))?;
    work.await.inspect_err(|_| drop(std::fs::remove_dir_all(path)))
}

/// A newly created file that is deleted on drop unless `finish` has succeeded.
pub(crate) struct NewFile<'a> {
    pub(crate) file: File,
    path: Option<&'a Path>,
}

impl<'a> NewFile<'a> {
    /// Creates the file, or fails if it already exists. If `secret` is true, only its owner can read it.
    pub(crate) fn create(path: &'a Path, secret: bool) -> Result<Self, Failure> {
        let mut options = OpenOptions::new();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, if secret { 0o600 } else { 0o666 });
        let file = options
            .write(true)
            .create_new(true)
            .open(path)
            .map_err(|error| file_error("create", path, error))?;
        Ok(NewFile { file, path: Some(path) })
    }

    pub(crate) fn finish(mut self, rest: &str) -> Result<(), Failure> {
        self.file
            .write_all(rest.as_bytes())
            .and_then(|()| self.file.sync_all())
            .map_err(|error| self.add_path(error.into()))?;
        self.path = None;
        Ok(())
    }

    /// Adds this file's path to an I/O error, and returns any other error unchanged.
    pub(crate) fn add_path(&self, error: Error) -> Error {
        match (error, self.path) {
            (Error::Io(error), Some(path)) => {
                std::io::Error::new(error.kind(), format!("{}: {error}", path.display())).into()
            }
            (error, _) => error,
        }
    }
}

impl Drop for NewFile<'_> {
    fn drop(&mut self) {
        self.path.iter().for_each(|path| drop(std::fs::remove_file(path)));
    }
}
