//! The operations that differ between databases.

use std::time::Duration;

use async_trait::async_trait;
use retention_core::Key;
use retention_core::store::{Access, Catalog, Column, CopyPlace, Result, Row, Space, Table, Target};

use crate::sql::syntax::Syntax;
use crate::{Connection, Driver, Statement};

/// An insert, an update or a delete, as statements that together change each of its rows exactly once.
pub(crate) struct Write<'a> {
    pub(crate) target: Target<'a>,
    pub(crate) statements: Vec<Statement>,
    /// The existing rows that it changes. An insert has none.
    pub(crate) keys: &'a [Key],
    pub(crate) kind: WriteKind,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum WriteKind {
    Insert { rows: u64 },
    Update,
    Delete,
}

/// The location of the engine's own tables, whether or not they exist yet.
#[derive(Debug, Default)]
pub(crate) struct Home {
    /// The quoted schema name followed by a dot, or an empty string.
    pub(crate) prefix: String,
    /// The names of the engine's tables that exist there.
    pub(crate) tables: Vec<String>,
}

/// The operations that each database implements in its own way.
#[async_trait]
pub(crate) trait Dialect: Syntax {
    /// Returns one SQL script for each version of the state format, which upgrades from the version before. In a
    /// script, `$home.` stands for [`Home::prefix`].
    fn migrations(&self) -> &'static [&'static str];

    async fn home(&self, connection: &mut dyn Connection) -> Result<Home>;

    async fn catalog(&self, connection: &mut dyn Connection) -> Result<Catalog>;

    /// Waits before the next batch, so that the application gets a chance to write. It holds no
    /// connection while it waits.
    async fn await_turn(&self, _driver: &dyn Driver) {}

    /// Records that a batch's transaction has ended, by commit or by rollback.
    fn end_turn(&self) {}

    /// Starts a transaction and takes the fence.
    async fn begin(&self, connection: &mut dyn Connection, access: Access) -> Result<()>;

    /// Fails if the database has rolled back a transaction that writes, without saying so.
    async fn confirm_open(&self, _connection: &mut dyn Connection) -> Result<()> {
        Ok(())
    }

    /// Commits a transaction that writes. It fails in the same case as [`Dialect::confirm_open`].
    async fn commit_write(&self, connection: &mut dyn Connection) -> Result<()> {
        connection.commit().await
    }

    /// Returns the keywords that start an `UPDATE` of this table, chosen so that a unique violation is an error.
    async fn update_verb(&self, _connection: &mut dyn Connection, _table: &Table) -> Result<&'static str> {
        Ok("UPDATE")
    }

    /// Makes the text format of values independent of the session's settings. Returns the statements
    /// that restore those settings.
    async fn pin_text_format(&self, _connection: &mut dyn Connection) -> Result<Vec<Statement>> {
        Ok(Vec::new())
    }

    /// Returns, for each row, the UTC offset in which its times must be written. It is `None` if the session's time
    /// zone can express them.
    async fn offsets(
        &self,
        _connection: &mut dyn Connection,
        _table: &Table,
        _columns: &[Column],
        rows: &[&Row],
    ) -> Result<Vec<Option<i64>>> {
        Ok(vec![None; rows.len()])
    }

    /// Wraps a statement in the statements that make it run at one of the [offsets](Dialect::offsets).
    fn at_offset(&self, statement: Statement, _offset: Option<i64>) -> Vec<Statement> {
        vec![statement]
    }

    /// Runs a write, and fails unless it changed all of its own rows and had no side effect that is not allowed.
    /// Returns whether a trigger may have kept or reinserted one of those rows.
    async fn write(&self, connection: &mut dyn Connection, write: Write<'_>) -> Result<bool>;

    async fn reclaim(&self, _driver: &dyn Driver, _compact: bool) -> Result<Option<Space>> {
        Ok(None)
    }

    async fn clear_copies(&self, connection: &mut dyn Connection, place: &CopyPlace) -> Result<bool>;

    /// Returns whether the last transaction began on a node of a cluster.
    fn is_clustered(&self) -> bool {
        false
    }

    async fn replica_lag(&self, _connection: &mut dyn Connection) -> Result<Option<Duration>> {
        Ok(None)
    }

    /// Returns whether partitions can be dropped, which is implemented in PostgreSQL's SQL only.
    fn drops_partitions(&self) -> bool {
        false
    }
}
