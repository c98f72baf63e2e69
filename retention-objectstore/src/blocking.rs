//! Running blocking work off the async runtime, and converting file system errors.

use std::io;
use std::path::Path;

use retention_core::store::{ErrorKind, Result, StoreError};

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let ended = |_| StoreError::new(ErrorKind::Other, "a background task panicked or was cancelled");
    tokio::task::spawn_blocking(work).await.map_err(ended)?
}

/// Converts an I/O error to a store error that says what failed and where. `place` must be a path that the user
/// configured, never an object's own path.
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

/// Returns the error for a configured directory that cannot be opened.
pub(crate) fn unopened(path: &Path, error: io::Error) -> StoreError {
    let message = format!(
        "the directory {} cannot be opened: {error}; create it, or check that it is mounted",
        path.display()
    );
    StoreError::new(failed("", path, error).kind(), message)
}

/// Returns a directory's `file://` URL. Symbolic links are resolved, so that two names for one directory compare equal.
pub(crate) fn location(path: &Path) -> String {
    let real = path.canonicalize().or_else(|_| std::path::absolute(path)).unwrap_or_else(|_| path.to_owned());
    format!(
        "file://{}/",
        real.to_string_lossy().replace(std::path::MAIN_SEPARATOR, "/").trim_end_matches('/')
    )
}
