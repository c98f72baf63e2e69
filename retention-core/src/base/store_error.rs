//! How a store fails.

/// The result of a call to a store.
pub type Result<T> = std::result::Result<T, StoreError>;

/// A failure in a store. Its message must not contain credentials or the content of a record.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct StoreError {
    kind: ErrorKind,
    message: String,
    source: Option<Box<dyn std::error::Error + Send + Sync>>,
}

/// The kinds of failure that call for different responses.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The store refused to change these particular rows. Changing other rows may still work.
    Rejected,
    /// A new value is already taken in a unique column.
    Duplicate,
    /// The fence, or the lock on the whole database, could not be taken in time. Trying again later may work.
    Busy,
    /// A deadlock, or a timeout on some rows. Trying again, or with fewer rows, may work.
    Contended,
    /// The credentials are wrong, or a privilege is missing.
    Denied,
    /// The store cannot be written to.
    ReadOnly,
    /// The store cannot be reached or opened, the connection was lost, or it is not a database.
    Unavailable,
    /// The engine's state was written by a newer version.
    NewerFormat,
    /// The engine's state, or the database, is corrupt or has been altered.
    Damaged,
    /// Anything else.
    Other,
}

impl StoreError {
    /// Creates an error. The message should say what happened and what to do next.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        StoreError { kind, message: message.into(), source: None }
    }

    /// Keeps the driver's error as the cause.
    #[must_use]
    pub fn caused_by(self, source: impl std::error::Error + Send + Sync + 'static) -> Self {
        StoreError { source: Some(Box::new(source)), ..self }
    }

    /// Returns the kind of failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}
