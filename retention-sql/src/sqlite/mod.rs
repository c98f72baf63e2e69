//! SQLite, for any driver.

mod catalog;
mod effects;
mod errors;
mod expressions;
mod locking;
mod space;

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use retention_core::Value;
use retention_core::store::{Access, Catalog, Column, Direction, Filter, Result, Space, Table};

pub use errors::{Stage, error};

use crate::connection::Cells;
use crate::dialect::{Dialect, IndexRanges, Write};
use crate::sql::Sql;
use crate::{Connection, Statement, migrations};

/// What a driver runs on each new connection.
///
/// Foreign keys are on as a second line of defence: the engine orders its deletes so that none fires.
/// The cache holds a whole batch, since spilling takes the exclusive lock early.
pub const SETUP: &str = "PRAGMA foreign_keys = ON; PRAGMA secure_delete = ON; PRAGMA cache_size = -12000;";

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
    /// The file's size in pages before the first batch since space was last reclaimed; 0 if there has been none.
    pages_before: AtomicU64,
}

impl Sqlite {
    pub(crate) fn new(busy_timeout: Duration) -> Sqlite {
        Sqlite { locking: locking::Locking::new(busy_timeout), pages_before: AtomicU64::new(0) }
    }
}

fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

#[async_trait]
impl Dialect for Sqlite {
    fn quote(&self, name: &str) -> String {
        quote(name)
    }

    fn parameter(&self, sql: &mut Sql<'_>, value: &Value, _: Option<&Column>) {
        sql.push("?").statement.params.push(expressions::storable(value));
    }

    fn condition(&self, sql: &mut Sql<'_>, _: &Table, filter: &Filter) -> bool {
        expressions::condition(sql, filter)
    }

    fn index_ranges<'a>(&self, table: &Table, filter: &'a Filter) -> Option<IndexRanges<'a>> {
        expressions::index_ranges(table, filter)
    }

    fn refers(&self, referenced: (&str, &Column), referring: (&str, &Column), wanted: Direction) -> String {
        expressions::refers(referenced, referring, wanted)
    }

    /// `OR ABORT` overrides a table's `ON CONFLICT REPLACE`, which would delete the other row. It also
    /// overrides the `OR IGNORE` of any trigger, so it is used only where it is needed.
    async fn update_verb(&self, connection: &mut dyn Connection, table: &Table) -> Result<&'static str> {
        let sql = "SELECT count(*) FROM main.sqlite_master WHERE type = 'table' AND name = ? AND sql LIKE '%conflict%'";
        let resolves = connection.number(Statement::new(sql, [table.name.as_str().into()])).await? > 0;
        Ok(if resolves { "UPDATE OR ABORT" } else { "UPDATE" })
    }

    fn on_conflict(&self, key: &[&str], columns: &[&str]) -> String {
        let sets: Vec<String> =
            columns.iter().map(|column| format!("{column} = excluded.{column}")).collect();
        format!(" ON CONFLICT ({}) DO UPDATE SET {}", key.join(", "), sets.join(", "))
    }

    fn migrations(&self) -> &'static [&'static str] {
        MIGRATIONS
    }

    async fn own_tables(&self, connection: &mut dyn Connection) -> Result<Vec<String>> {
        let sql = "SELECT name FROM main.sqlite_master WHERE type = 'table' AND name COLLATE NOCASE IN (?, ?, ?, ?)";
        let rows = connection.all(Statement::new(sql, migrations::TABLES.map(Value::from))).await?;
        Ok(rows.iter().map(|row| row.text(0)).collect())
    }

    async fn catalog(&self, connection: &mut dyn Connection) -> Result<Catalog> {
        catalog::read(connection).await
    }

    async fn await_turn(&self) {
        self.locking.await_turn().await;
    }

    fn end_turn(&self) {
        self.locking.end_turn();
    }

    async fn begin(&self, connection: &mut dyn Connection, access: Access) -> Result<()> {
        self.locking.begin(connection, access).await?;
        if access == Access::Dispose && self.pages_before.load(Ordering::Relaxed) == 0 {
            self.pages_before.store(connection.number("PRAGMA main.page_count").await?, Ordering::Relaxed);
        }
        Ok(())
    }

    async fn write(&self, connection: &mut dyn Connection, write: Write<'_>) -> Result<bool> {
        effects::write(connection, write).await
    }

    async fn reclaim(&self, connection: &mut dyn Connection, compact: bool) -> Result<Option<Space>> {
        connection.script(&self.locking.patience()).await?;
        space::reclaim(connection, compact, self.pages_before.swap(0, Ordering::Relaxed)).await.map(Some)
    }
}
