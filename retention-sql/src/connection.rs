//! The traits that a database driver implements.

use async_trait::async_trait;
use retention_core::Value;
use retention_core::store::{ErrorKind, Result, Row, StoreError};

/// A SQL statement and the values of its parameters.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Statement {
    /// The SQL. Names in it are quoted, and no value is ever part of it.
    pub sql: String,
    /// One value for each parameter, in order.
    pub params: Vec<Value>,
}

/// The result of a query.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Rows {
    /// The rows that were read.
    pub rows: Vec<Row>,
    /// Whether reading stopped at the limit on bytes.
    pub cut_short: bool,
}

/// What a connection was doing when it failed. This decides whether the error is blamed on the rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// A statement that changes rows was running, so the rows themselves may be the cause.
    Changing,
    /// The connection was doing anything else.
    Other,
}

impl Rows {
    /// Adds a row, adds its size to the running total `bytes`, and returns whether there is room for another row.
    pub fn push(&mut self, row: Row, bytes: &mut usize, most_bytes: usize) -> bool {
        *bytes += row.iter().map(Value::footprint).sum::<usize>();
        self.rows.push(row);
        self.cut_short = *bytes >= most_bytes;
        !self.cut_short
    }
}

/// A source of connections to one database.
#[async_trait]
pub trait Driver: Send + Sync + 'static {
    /// Returns a connection for the caller's sole use, with no transaction open.
    async fn connect(&self) -> Result<Box<dyn Connection>>;
}

/// A connection to the database. Dropping it must roll back any open transaction before the connection is used again.
#[async_trait]
pub trait Connection: Send {
    /// Runs a query, and stops reading once the rows' [footprint](Value::footprint) reaches `most_bytes`.
    async fn query(&mut self, statement: Statement, most_bytes: usize) -> Result<Rows>;

    /// Runs statements in order, and returns how many rows they changed themselves, not counting triggers.
    async fn execute(&mut self, statements: Vec<Statement>) -> Result<u64>;

    /// Runs SQL that has no parameters and may be several statements.
    async fn script(&mut self, sql: &str) -> Result<()>;

    /// Commits the open transaction.
    async fn commit(&mut self) -> Result<()>;

    /// Sets a script to run when the connection is released, after any transaction has ended. The script restores the
    /// application's settings, so if it fails, the connection must not be used again.
    fn on_release(&mut self, sql: String);
}

impl Statement {
    pub(crate) fn new(sql: impl Into<String>, params: impl IntoIterator<Item = Value>) -> Statement {
        Statement { sql: sql.into(), params: params.into_iter().collect() }
    }
}

impl From<&str> for Statement {
    fn from(sql: &str) -> Statement {
        Statement::new(sql, [])
    }
}

impl dyn Connection + '_ {
    /// Returns every row of a query. Use it only when the result is known to be small.
    pub(crate) async fn all(&mut self, statement: impl Into<Statement>) -> Result<Vec<Row>> {
        Ok(self.query(statement.into(), usize::MAX).await?.rows)
    }

    /// Runs a query and returns its first value, which must be a non-negative integer.
    pub(crate) async fn number(&mut self, statement: impl Into<Statement>) -> Result<u64> {
        match self.all(statement).await?.first().and_then(|row| row.first()) {
            Some(Value::Int(number)) if *number >= 0 => Ok(number.unsigned_abs()),
            _ => Err(StoreError::new(ErrorKind::Other, "the database did not return the number asked for")),
        }
    }
}

/// Lenient accessors for rows of the catalog and of the engine's own tables. A missing or mistyped value reads as empty
/// or 0. The engine's own checks then reject it, and they can say where the damage is.
pub(crate) trait RowExt {
    fn text(&self, at: usize) -> String;
    fn int(&self, at: usize) -> i64;
    fn bytes(&self, at: usize) -> Vec<u8>;
    fn is_set(&self, at: usize) -> bool;
}

impl RowExt for Row {
    fn text(&self, at: usize) -> String {
        match self.get(at) {
            Some(Value::Text(text)) => text.clone(),
            Some(Value::Blob(bytes) | Value::InvalidText(bytes)) => {
                String::from_utf8_lossy(bytes).into_owned()
            }
            Some(_) | None => String::new(),
        }
    }

    fn int(&self, at: usize) -> i64 {
        match self.get(at) {
            Some(Value::Int(number)) => *number,
            Some(Value::Bool(flag)) => (*flag).into(),
            Some(_) | None => 0,
        }
    }

    fn bytes(&self, at: usize) -> Vec<u8> {
        match self.get(at) {
            Some(Value::Blob(bytes)) => bytes.clone(),
            Some(_) | None => Vec::new(),
        }
    }

    fn is_set(&self, at: usize) -> bool {
        self.get(at).is_some_and(|value| !value.is_null())
    }
}
