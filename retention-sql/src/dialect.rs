//! What differs from one database to the next.

use std::time::Duration;

use async_trait::async_trait;
use retention_core::Key;
use retention_core::store::{Access, Catalog, Column, CopyPlace, Result, Row, Space, Table, Target};

use crate::sql::syntax::Syntax;
use crate::{Connection, Driver, Statement};

/// Statements that delete or update some rows, each exactly once.
pub(crate) struct Write<'a> {
    pub(crate) target: Target<'a>,
    pub(crate) statements: Vec<Statement>,
    pub(crate) keys: &'a [Key],
    pub(crate) deletes: bool,
}

/// Where the engine's own tables are, or are to be.
#[derive(Debug, Default)]
pub(crate) struct Home {
    /// The quoted schema with its dot, or nothing.
    pub(crate) prefix: String,
    /// Those that exist.
    pub(crate) tables: Vec<String>,
}

/// The steps that each database takes in its own way.
#[async_trait]
pub(crate) trait Dialect: Syntax {
    /// For each version of the state's format, the SQL that upgrades the version before it. In it,
    /// `$home.` stands for [`Home::prefix`].
    fn migrations(&self) -> &'static [&'static str];

    async fn home(&self, connection: &mut dyn Connection) -> Result<Home>;

    async fn catalog(&self, connection: &mut dyn Connection) -> Result<Catalog>;

    /// Waits, holding no connection, until it is fair to the application to start another batch.
    async fn await_turn(&self, _driver: &dyn Driver) {}

    /// Called when a batch's transaction has ended, however it did.
    fn end_turn(&self) {}

    /// Starts a transaction and takes the fence.
    async fn begin(&self, connection: &mut dyn Connection, access: Access) -> Result<()>;

    /// The words that start an update of this table, such that a clash of unique values is an error.
    async fn update_verb(&self, _connection: &mut dyn Connection, _table: &Table) -> Result<&'static str> {
        Ok("UPDATE")
    }

    /// Makes the text of values independent of the session's settings, and gives the statements that put those back.
    async fn pin_spelling(&self, _connection: &mut dyn Connection) -> Result<Vec<Statement>> {
        Ok(Vec::new())
    }

    /// Runs the statements that add rows, and returns how many they added.
    async fn insert(&self, connection: &mut dyn Connection, statements: Vec<Statement>) -> Result<u64> {
        connection.execute(statements).await
    }

    /// For each row, the offset from UTC in which its times must be written, if the session's zone cannot express them.
    async fn offsets(
        &self,
        _connection: &mut dyn Connection,
        _table: &Table,
        _columns: &[Column],
        rows: &[&Row],
    ) -> Result<Vec<Option<i64>>> {
        Ok(vec![None; rows.len()])
    }

    /// The statement, with those that make it run at one of the [offsets](Dialect::offsets).
    fn at_offset(&self, statement: Statement, _offset: Option<i64>) -> Vec<Statement> {
        vec![statement]
    }

    /// Runs a write, and fails unless it changed its own rows and nothing else that is not allowed.
    /// Returns whether a trigger may have kept or put back a row that it named.
    async fn write(&self, connection: &mut dyn Connection, write: Write<'_>) -> Result<bool>;

    async fn reclaim(&self, _driver: &dyn Driver, _compact: bool) -> Result<Option<Space>> {
        Ok(None)
    }

    async fn clear_copies(&self, connection: &mut dyn Connection, place: &CopyPlace) -> Result<bool>;

    /// Whether the last transaction was begun on a node of a cluster.
    fn is_clustered(&self) -> bool {
        false
    }

    async fn replica_lag(&self, _connection: &mut dyn Connection) -> Result<Option<Duration>> {
        Ok(None)
    }

    /// Whether PostgreSQL's way of dropping partitions applies.
    fn drops_partitions(&self) -> bool {
        false
    }
}
