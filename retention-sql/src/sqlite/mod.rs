//! The SQLite dialect, for any driver.

mod catalog;
mod copies;
mod effects;
mod errors;
mod keyless;
mod locking;
mod space;
mod syntax;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use retention_core::Value;
use retention_core::store::{Access, Catalog, CopyPlace, ErrorKind, Result, Space, StoreError, Table};

pub use errors::error;

use crate::connection::RowExt;
use crate::dialect::{Dialect, Home, Write, WriteKind};
use crate::{Connection, Driver, Statement, migrations};

const MIGRATIONS: &[&str] = &["
    CREATE TABLE retention_meta (
        id INTEGER PRIMARY KEY CHECK (id = 1),
        format INTEGER NOT NULL,
        head_seq INTEGER NOT NULL,
        head_hash TEXT NOT NULL
    );
    INSERT INTO retention_meta VALUES (1, 1, 0, '');
    CREATE TABLE retention_state (
        kind TEXT NOT NULL,
        id TEXT NOT NULL,
        is_open INTEGER NOT NULL,
        body TEXT NOT NULL,
        PRIMARY KEY (kind, id)
    );
    CREATE INDEX retention_state_open ON retention_state (kind, is_open, id);
    CREATE TABLE retention_marks (
        scope TEXT NOT NULL,
        mark_key BLOB NOT NULL,
        mark_value BLOB NOT NULL,
        PRIMARY KEY (scope, mark_key)
    ) WITHOUT ROWID;
    CREATE TABLE retention_audit (
        seq INTEGER PRIMARY KEY,
        entry TEXT NOT NULL,
        hash TEXT NOT NULL,
        key_table TEXT,
        key_low INTEGER,
        key_high INTEGER,
        key_data BLOB
    );"];

pub(crate) struct Sqlite {
    locking: locking::Locking,
    /// The file's size in pages before the first batch since space was last reclaimed. It is 0 if no batch has run.
    pages_before: AtomicU64,
    /// Whether a write has hit a foreign key that SQLite cannot enforce, since the catalog was last read.
    has_broken_key: AtomicBool,
}

impl Sqlite {
    pub(crate) fn new(busy_timeout: Duration) -> Sqlite {
        Sqlite {
            locking: locking::Locking::new(busy_timeout),
            pages_before: AtomicU64::new(0),
            has_broken_key: AtomicBool::new(false),
        }
    }
}

/// Changes the connection's pragmas for one use, and registers a script that restores the application's values.
///
/// Foreign keys are turned on as a second line of defence: the engine orders its deletes so that none fires. They are
/// turned off if one is broken, because SQLite would refuse every write to the two tables that it links. The cache is
/// large enough for a whole batch, because spilling to disk takes the exclusive lock early.
async fn configure_session(
    connection: &mut dyn Connection,
    access: Access,
    foreign_keys: bool,
) -> Result<()> {
    let mut set = String::new();
    let mut restore = String::new();
    let settings = [
        ("busy_timeout", None),
        ("foreign_keys", Some(foreign_keys.into())),
        ("secure_delete", Some(1)),
        ("cache_size", Some(-20_000)),
        ("wal_autocheckpoint", Some(20_000)),
    ];
    for (name, wanted) in settings.into_iter().take(if access == Access::Read { 1 } else { settings.len() }) {
        let own =
            connection.all(format!("PRAGMA {name}").as_str()).await?.first().map_or(0, |row| row.int(0));
        // If the application has turned automatic checkpoints off, or replaced them with a hook, they stay off.
        if wanted != Some(own) && (name, own) != ("wal_autocheckpoint", 0) {
            set.extend(wanted.map(|wanted| format!("PRAGMA {name} = {wanted};")));
            restore += &format!(
                "PRAGMA {name} = {};",
                if (name, own) == ("secure_delete", 2) { "FAST".to_owned() } else { own.to_string() }
            );
        }
    }
    connection.on_release(restore);
    if set.is_empty() { Ok(()) } else { connection.script(&set).await }
}

const BROKEN_KEY_REMEDY: &str =
    "; if a foreign key refers to a missing table, or to columns that are not unique, fix that foreign key";

/// Returns whether an error comes from a broken foreign key. It matches the text, because SQLite has no
/// result code for this.
fn is_broken_key(error: &StoreError) -> bool {
    let message = error.to_string();
    message.contains("foreign key mismatch") || message.contains("no such table: main.")
}

#[async_trait]
impl Dialect for Sqlite {
    /// Returns `UPDATE OR ABORT` if the table may have `ON CONFLICT REPLACE`, which would delete the conflicting row.
    /// `OR ABORT` also overrides the `OR IGNORE` of any trigger, so it is used only where it is needed.
    async fn update_verb(&self, connection: &mut dyn Connection, table: &Table) -> Result<&'static str> {
        let sql = "SELECT count(*) FROM main.sqlite_master WHERE type = 'table' AND name = ? AND lower(sql) LIKE '%conflict%'";
        let resolves = connection.number(Statement::new(sql, [table.name.as_str().into()])).await? > 0;
        Ok(if resolves { "UPDATE OR ABORT" } else { "UPDATE" })
    }

    fn migrations(&self) -> &'static [&'static str] {
        MIGRATIONS
    }

    async fn home(&self, connection: &mut dyn Connection) -> Result<Home> {
        let sql = "SELECT name FROM main.sqlite_master WHERE type = 'table' AND name COLLATE NOCASE IN (?, ?, ?, ?)";
        let rows = connection.all(Statement::new(sql, migrations::TABLES.map(Value::from))).await?;
        Ok(Home { prefix: "main.".to_owned(), tables: rows.iter().map(|row| row.text(0)).collect() })
    }

    async fn catalog(&self, connection: &mut dyn Connection) -> Result<Catalog> {
        self.has_broken_key.store(false, Ordering::Relaxed);
        catalog::read(connection).await
    }

    async fn await_turn(&self, driver: &dyn Driver) {
        let Some(until) = self.locking.pause_until() else { return };
        // The checkpoint runs during the pause, when it keeps no writer waiting. A failure is ignored, because a later
        // checkpoint does the same work.
        if let Ok(mut connection) = driver.connect().await {
            drop(connection.all("PRAGMA main.wal_checkpoint(PASSIVE)").await);
        }
        tokio::time::sleep_until(until).await;
        self.locking.resume();
    }

    fn end_turn(&self) {
        self.locking.end_turn();
    }

    async fn begin(&self, connection: &mut dyn Connection, access: Access) -> Result<()> {
        configure_session(connection, access, !self.has_broken_key.load(Ordering::Relaxed)).await?;
        self.locking.begin(connection, access).await?;
        if access == Access::Dispose && self.pages_before.load(Ordering::Relaxed) == 0 {
            self.pages_before.store(connection.number("PRAGMA main.page_count").await?, Ordering::Relaxed);
        }
        Ok(())
    }

    async fn write(&self, connection: &mut dyn Connection, write: Write<'_>) -> Result<bool> {
        let is_insert = matches!(write.kind, WriteKind::Insert { .. });
        match effects::write(self, connection, write).await {
            Err(error) if is_broken_key(&error) && is_insert => {
                Err(StoreError::new(error.kind(), format!("{error}{BROKEN_KEY_REMEDY}")))
            }
            // Foreign keys can be turned off only between transactions, so the batch must be tried again.
            Err(error) if is_broken_key(&error) && connection.number("PRAGMA foreign_keys").await? == 1 => {
                self.has_broken_key.store(true, Ordering::Relaxed);
                Err(StoreError::new(ErrorKind::Contended, format!("{error}{BROKEN_KEY_REMEDY}")))
            }
            outcome => outcome,
        }
    }

    async fn clear_copies(&self, connection: &mut dyn Connection, place: &CopyPlace) -> Result<bool> {
        configure_session(connection, Access::Exclusive, true).await?;
        connection.script(&self.locking.busy_timeout_pragma()).await?;
        copies::clear(self, connection, place).await
    }

    async fn reclaim(&self, driver: &dyn Driver, compact: bool) -> Result<Option<Space>> {
        let connection = &mut *driver.connect().await?;
        configure_session(connection, Access::Exclusive, true).await?;
        connection.script(&self.locking.busy_timeout_pragma()).await?;
        space::reclaim(connection, compact, self.pages_before.swap(0, Ordering::Relaxed)).await.map(Some)
    }
}
