//! A keyring that stores its keys in a directory.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use data_encoding::HEXLOWER;
use retention_core::store::{ErrorKind, Result, StoreError};
use retention_core::{DataKey, KeyState, Keyring};
use sha2::{Digest, Sha256};

use crate::blocking::{blocking, failed, location, unopened};

const FORMAT_FILE: &str = "format";
const FORMAT: &str = "retention-keyring-1";

/// A keyring that stores each key in its own file, readable only by its owner. Any number of processes can share it.
///
/// A file's name is the SHA-256 of the key's name, and its content is the key's 32 bytes. Destroying a key overwrites
/// the file and leaves it empty. The old bytes can survive on an SSD, on a copy-on-write file system, or in a backup.
/// So keep the directory on an encrypted volume of its own, or implement [`Keyring`] on a key service.
#[derive(Debug, Clone)]
pub struct FileKeyring(PathBuf);

impl FileKeyring {
    /// Creates a keyring in this directory, which must exist by the time that the keyring is used.
    pub fn new(directory: impl Into<PathBuf>) -> Self {
        FileKeyring(directory.into())
    }

    async fn with<T: Send + 'static>(&self, name: &str, work: fn(&Path, &Path) -> Result<T>) -> Result<T> {
        let root = self.0.clone();
        let hash = HEXLOWER.encode(&Sha256::digest(name));
        blocking(move || {
            // A missing directory must be an error. Otherwise every key would be reported as unknown.
            std::fs::metadata(&root).map_err(|error| unopened(&root, error))?;
            check_format(&root)?;
            work(&root, &root.join(&hash[..2]).join(&hash[2..]))
        })
        .await
    }
}

/// Fails if the keyring has another format. A newer layout would otherwise appear to have no keys.
fn check_format(root: &Path) -> Result<()> {
    match std::fs::read(root.join(FORMAT_FILE)) {
        Ok(found) if found.trim_ascii() == FORMAT.as_bytes() => Ok(()),
        Ok(_) => {
            let message = format!(
                "the keyring {} is not in the format `{FORMAT}`; upgrade the program",
                root.display()
            );
            Err(StoreError::new(ErrorKind::NewerFormat, message))
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) => Err(failed("cannot read the keyring", root, error)),
    }
}

fn owner_only() -> OpenOptions {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).clone()
}

/// Takes the lock that serialises changes to the keyring. Dropping the returned file releases it.
fn lock(root: &Path) -> io::Result<File> {
    let file = owner_only().create(true).open(root.join("lock"))?;
    file.lock().map(|()| file)
}

fn read(path: &Path) -> Result<KeyState> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(33).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(KeyState::Unknown),
        Err(error) => Err(failed("cannot read the key file", path, error)),
        // A destroyed key's file is empty, or all zeros after a crash between overwriting and truncating it.
        Ok(_) if bytes.iter().all(|byte| *byte == 0) => Ok(KeyState::Destroyed),
        Ok(_) => {
            let damaged = |_| {
                StoreError::new(ErrorKind::Damaged, format!("the key file {} is damaged", path.display()))
            };
            Ok(KeyState::Live(DataKey::from_bytes(bytes.try_into().map_err(damaged)?)))
        }
    }
}

fn write(root: &Path, path: &Path, content: &[u8]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(root);
    let fresh = root.join("new");
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)?;
    let mut file = owner_only().create(true).truncate(true).open(&fresh)?;
    file.write_all(content)?;
    file.sync_all()?;
    std::fs::rename(fresh, path)?;
    [folder, root]
        .into_iter()
        .filter(|_| cfg!(unix))
        .try_for_each(|directory| File::open(directory)?.sync_all())
}

fn wipe(path: &Path) -> io::Result<()> {
    let mut file = owner_only().open(path)?;
    file.write_all(&[0; 32])?;
    file.sync_all()?;
    file.set_len(0)?;
    file.sync_all()
}

#[async_trait]
impl Keyring for FileKeyring {
    fn location(&self) -> Option<String> {
        Some(location(&self.0))
    }

    async fn create(&self, name: &str) -> Result<DataKey> {
        self.with(name, |root, path| {
            let write_failed = |error| failed("cannot write to the keyring", root, error);
            let _lock = lock(root).map_err(write_failed)?;
            if let KeyState::Live(key) = read(path)? {
                return Ok(key);
            }
            if !root.join(FORMAT_FILE).exists() {
                write(root, &root.join(FORMAT_FILE), format!("{FORMAT}\n").as_bytes())
                    .map_err(write_failed)?;
            }
            let key = DataKey::generate()?;
            write(root, path, key.as_bytes()).map(|()| key).map_err(write_failed)
        })
        .await
    }

    async fn get(&self, name: &str) -> Result<KeyState> {
        self.with(name, |_, path| read(path)).await
    }

    async fn destroy(&self, name: &str) -> Result<()> {
        self.with(name, |root, path| {
            let _lock = lock(root).map_err(|error| failed("cannot write to the keyring", root, error))?;
            match wipe(path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
                wiped => wiped.map_err(|error| failed("cannot overwrite the key file", path, error)),
            }
        })
        .await
    }
}
