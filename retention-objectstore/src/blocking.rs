//! Work that would hold up the runtime, and the errors of file systems.

use std::io;
use std::path::Path;

use retention_core::store::{ErrorKind, Result, StoreError};

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let ended = |_| StoreError::new(ErrorKind::Other, "the work was cut short");
    tokio::task::spawn_blocking(work).await.map_err(ended)?
}

/// Says what could not be done, and where. The place is one that the user named, never an object's own path.
pub(crate) fn failed(what: &str, place: &Path, error: io::Error) -> StoreError {
    let kind = match error.kind() {
        io::ErrorKind::PermissionDenied => ErrorKind::Denied,
        io::ErrorKind::ReadOnlyFilesystem => ErrorKind::ReadOnly,
        io::ErrorKind::AlreadyExists => ErrorKind::Duplicate,
        _ => ErrorKind::Other,
    };
    let remedy = match kind {
        ErrorKind::Denied => "; check the owner and the permissions there",
        ErrorKind::ReadOnly => "; mount it for writing",
        _ => "",
    };
    StoreError::new(kind, format!("{what} {}: {error}{remedy}", place.display())).caused_by(error)
}

/// A directory that the user named cannot be opened.
pub(crate) fn unopened(path: &Path, error: io::Error) -> StoreError {
    let message = format!(
        "the directory {} cannot be opened: {error}; create it, or check that it is mounted",
        path.display()
    );
    StoreError::new(failed("", path, error).kind(), message)
}

/// A directory as a URL in which links have been resolved, so that two names for it compare equal.
pub(crate) fn location(path: &Path) -> String {
    let real = path.canonicalize().or_else(|_| std::path::absolute(path)).unwrap_or_else(|_| path.to_owned());
    format!(
        "file://{}/",
        real.to_string_lossy().replace(std::path::MAIN_SEPARATOR, "/").trim_end_matches('/')
    )
}
