//! What a driver provides.

use async_trait::async_trait;
use retention_core::Value;
use retention_core::store::{ErrorKind, Result, Row, StoreError};

/// SQL with the values of its parameters.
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
    /// The rows.
    pub rows: Vec<Row>,
    /// Whether reading stopped at the limit on bytes.
    pub cut_short: bool,
}

/// When a failure happened.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// While a statement that changes rows was running, when the rows themselves may be the cause.
    Changing,
    /// At any other time.
    Other,
}

impl Rows {
    /// Adds a row to rows that so far take `bytes`, and says whether there is room for another.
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
    /// A connection for the caller's sole use, with no transaction open.
    async fn connect(&self) -> Result<Box<dyn Connection>>;
}

/// One connection. Dropping it must roll back any open transaction before the connection is used again.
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

    /// Sets a script to run after this use of the connection, once any transaction has ended. It puts
    /// back the application's settings, so a connection on which it fails must not be used again.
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
    /// Every row of a query whose result is known to be small.
    pub(crate) async fn all(&mut self, statement: impl Into<Statement>) -> Result<Vec<Row>> {
        Ok(self.query(statement.into(), usize::MAX).await?.rows)
    }

    /// The number that a query returns.
    pub(crate) async fn number(&mut self, statement: impl Into<Statement>) -> Result<u64> {
        match self.all(statement).await?.first().and_then(|row| row.first()) {
            Some(Value::Int(number)) if *number >= 0 => Ok(number.unsigned_abs()),
            _ => Err(StoreError::new(ErrorKind::Other, "the database did not return the number asked for")),
        }
    }
}

/// Lenient reading of the catalog and of the engine's own tables. A damaged value reads as one that
/// the engine's checks then reject, so that they can name the place.
pub(crate) trait Cells {
    fn text(&self, at: usize) -> String;
    fn int(&self, at: usize) -> i64;
    fn bytes(&self, at: usize) -> Vec<u8>;
    fn is_set(&self, at: usize) -> bool;
}

impl Cells for Row {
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
