//! Enforce a retention policy on an existing SQLite database.
//!
//! ```no_run
//! use retention_core::{Actor, Policy, Retention};
//! use retention_sqlite::SqliteStore;
//!
//! # async fn example() -> Result<(), retention_core::Error> {
//! let store = SqliteStore::open("app.db").await?;
//! let retention = Retention::builder(Policy::from_file("retention.toml")?, store).build().await?;
//! println!("{}", retention.run(&Actor::new("scheduler")).await?);
//! # Ok(()) }
//! ```
//!
//! The store runs its own connection on a dedicated thread, so it never blocks the async runtime. It needs a tokio
//! runtime with the timer enabled.

mod convert;
mod worker;

use std::path::Path;
use std::time::Duration;

use retention_core::store::{Result, StoreError};
use retention_sql::SqlStore;
pub use rusqlite;
use rusqlite::OpenFlags;

use worker::Worker;

const BUSY_TIMEOUT: Duration = Duration::from_secs(30);

/// An application's SQLite database. Its clones share one connection.
#[derive(Debug, Clone)]
pub struct SqliteStore {
    store: SqlStore,
    worker: Worker,
}

impl SqliteStore {
    /// Opens a database that exists. Its journal mode is left as it is.
    ///
    /// # Errors
    /// Fails if the file is missing or is not a SQLite database. The file is never created.
    pub async fn open(path: impl AsRef<Path>) -> Result<SqliteStore> {
        SqliteStore::open_file(path.as_ref(), OpenFlags::SQLITE_OPEN_READ_WRITE).await
    }

    /// Opens a database for `check`, `plan`, `explain` and the like, with no way to write to it.
    ///
    /// # Errors
    /// Fails in the same cases as [`SqliteStore::open`].
    pub async fn open_read_only(path: impl AsRef<Path>) -> Result<SqliteStore> {
        SqliteStore::open_file(path.as_ref(), OpenFlags::SQLITE_OPEN_READ_ONLY).await
    }

    /// Takes over a connection that you have set up, for example with an encryption key, or with the functions and
    /// collations that your triggers and indexes need. Any open transaction is rolled back.
    ///
    /// # Errors
    /// Fails if the database cannot be read.
    pub async fn from_connection(connection: rusqlite::Connection) -> Result<SqliteStore> {
        Ok(SqliteStore::new(Worker::start(move || Ok(connection)).await?, BUSY_TIMEOUT))
    }

    /// Sets how long to wait for another connection's lock. The default is 30 seconds.
    #[must_use]
    pub fn with_busy_timeout(self, timeout: Duration) -> SqliteStore {
        SqliteStore::new(self.worker, timeout)
    }

    /// Closes the connection and waits until it is closed. Dropping the last clone closes it too, but
    /// in the background, so a program that exits at once may leave `-wal` and `-shm` files behind.
    pub async fn close(self) {
        self.worker.stop().await;
    }

    async fn open_file(path: &Path, flags: OpenFlags) -> Result<SqliteStore> {
        // The `./` prefix makes SQLite treat `:memory:` and `file:...` as ordinary file names.
        let file = Path::new(".").join(path);
        let worker = Worker::start(move || {
            rusqlite::Connection::open_with_flags(file, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)
        });
        let located = |error: StoreError| {
            StoreError::new(error.kind(), format!("cannot open {}: {error}", path.display())).caused_by(error)
        };
        Ok(SqliteStore::new(worker.await.map_err(located)?, BUSY_TIMEOUT))
    }

    fn new(worker: Worker, busy_timeout: Duration) -> SqliteStore {
        SqliteStore { store: SqlStore::sqlite(worker.clone(), busy_timeout), worker }
    }
}

retention_sql::delegate_store!(SqliteStore);
