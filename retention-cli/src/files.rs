//! Reading keys and signed files, and creating files without replacing any.

use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::path::Path;

use retention_core::Error;

use crate::Failure;

pub(crate) fn failed(verb: &str, path: &Path, error: impl std::fmt::Display) -> Failure {
    Failure::Usage(format!("cannot {verb} {}: {error}", path.display()))
}

pub(crate) fn open(path: &Path) -> Result<File, Failure> {
    // A directory opens, and would fail later, where its path is no longer known.
    if path.is_dir() {
        return Err(failed("read", path, "it is a directory"));
    }
    File::open(path).map_err(|error| failed("read", path, error))
}

pub(crate) fn read(path: &Path, most: u64) -> Result<Vec<u8>, Failure> {
    let mut bytes = Vec::new();
    open(path)?.take(most + 1).read_to_end(&mut bytes).map_err(|error| failed("read", path, error))?;
    if bytes.len() as u64 > most {
        Err(failed("read", path, "it is too large to be the right file"))
    } else {
        Ok(bytes)
    }
}

/// Creates a directory that only its owner can read, and removes it again if the work fails, lest a part pass for the whole.
pub(crate) async fn fill_new_directory<T>(
    path: &Path,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let mut builder = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.create(path).map_err(|error| failed("create", path, error))?;
    work.await.inspect_err(|_| drop(std::fs::remove_dir_all(path)))
}

/// A new file that is removed again unless it is finished.
pub(crate) struct NewFile<'a> {
    pub(crate) file: File,
    path: Option<&'a Path>,
}

impl<'a> NewFile<'a> {
    /// With `secret`, only its owner can read it.
    pub(crate) fn create(path: &'a Path, secret: bool) -> Result<Self, Failure> {
        let mut options = OpenOptions::new();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, if secret { 0o600 } else { 0o666 });
        let file =
            options.write(true).create_new(true).open(path).map_err(|error| failed("create", path, error))?;
        Ok(NewFile { file, path: Some(path) })
    }

    pub(crate) fn finish(mut self, rest: &str) -> Result<(), Failure> {
        self.file
            .write_all(rest.as_bytes())
            .and_then(|()| self.file.sync_all())
            .map_err(|error| self.named(error.into()))?;
        self.path = None;
        Ok(())
    }

    /// Adds this file's path to a failure to write it, and leaves other errors as they are.
    pub(crate) fn named(&self, error: Error) -> Error {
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
