//! What differs from one database to the next.

use async_trait::async_trait;
use retention_core::Value;
use retention_core::store::{Access, Catalog, Column, Direction, Filter, Result, Space, Table, Target};

use crate::sql::Sql;
use crate::{Connection, Statement};

/// Statements that delete or update some rows, each exactly once.
pub(crate) struct Write<'a> {
    pub(crate) target: Target<'a>,
    pub(crate) statements: Vec<Statement>,
    pub(crate) rows: u64,
    pub(crate) deletes: bool,
}

/// The ranges of an index that together hold every row that a filter admits.
pub(crate) struct IndexRanges<'a> {
    pub(crate) column: &'a str,
    /// A condition for each. The first is that the column is NULL.
    pub(crate) ranges: Vec<String>,
}

#[async_trait]
pub(crate) trait Dialect: Send + Sync {
    /// A name as an identifier, whatever characters it has.
    fn quote(&self, name: &str) -> String;

    /// Writes a parameter, to be compared with or stored in `column` if that is given.
    fn parameter(&self, sql: &mut Sql<'_>, value: &Value, column: Option<&Column>);

    /// Writes a condition on the table aliased `t` for a filter that is neither `And` nor `Or`. Returns
    /// false, having written nothing, if it cannot be expressed without risk of missing a row.
    fn condition(&self, sql: &mut Sql<'_>, table: &Table, filter: &Filter) -> bool;

    /// How to scan by an index on a time column, if the filter and the table allow it.
    fn index_ranges<'a>(&self, table: &Table, filter: &'a Filter) -> Option<IndexRanges<'a>>;

    /// The condition that a referring column matches a referenced one, exactly as a foreign key would.
    fn refers(&self, referenced: (&str, &Column), referring: (&str, &Column), wanted: Direction) -> String;

    /// The words that start an update of this table, such that a clash of unique values is an error.
    async fn update_verb(&self, connection: &mut dyn Connection, table: &Table) -> Result<&'static str>;

    /// What follows an `INSERT` to make it set `columns` in the row that has the same `key`.
    fn on_conflict(&self, key: &[&str], columns: &[&str]) -> String;

    /// For each version of the state's format, the SQL that upgrades the version before it.
    fn migrations(&self) -> &'static [&'static str];

    /// The names of those of the engine's own tables that exist.
    async fn own_tables(&self, connection: &mut dyn Connection) -> Result<Vec<String>>;

    async fn catalog(&self, connection: &mut dyn Connection) -> Result<Catalog>;

    /// Waits, holding no connection, until it is fair to the application to start another batch.
    async fn await_turn(&self);

    /// Called when a batch's transaction has ended, however it did.
    fn end_turn(&self);

    /// Starts a transaction and takes the fence.
    async fn begin(&self, connection: &mut dyn Connection, access: Access) -> Result<()>;

    /// Runs a write, and fails unless it changed its own rows and nothing else that is not allowed.
    /// Returns whether triggers may have run.
    async fn write(&self, connection: &mut dyn Connection, write: Write<'_>) -> Result<bool>;

    async fn reclaim(&self, connection: &mut dyn Connection, compact: bool) -> Result<Option<Space>>;
}
