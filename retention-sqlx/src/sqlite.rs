//! The store on a SQLite pool.

use std::time::Duration;

use retention_core::Value;
use retention_core::store::StoreError;
use retention_sql::{SqlStore, Stage};
use sqlx::error::{BoxDynError, DatabaseError};
use sqlx::sqlite::{SqliteArguments, SqliteQueryResult, SqliteRow};
use sqlx::{Arguments, Row, Sqlite, SqlitePool, TypeInfo, ValueRef};

use crate::pool::{Backend, Pooled};

/// An application's SQLite database, through its sqlx pool. It is cheap to clone.
#[derive(Debug, Clone)]
pub struct SqliteStore {
    store: SqlStore,
    pool: SqlitePool,
}

impl SqliteStore {
    /// Creates a store on the application's pool. It waits up to 30 seconds for a lock.
    pub fn new(pool: SqlitePool) -> Self {
        SqliteStore { store: SqlStore::sqlite(Pooled(pool.clone()), Duration::from_secs(30)), pool }
    }

    /// Sets how long to wait for another connection's lock.
    #[must_use]
    pub fn with_busy_timeout(self, timeout: Duration) -> Self {
        SqliteStore { store: SqlStore::sqlite(Pooled(self.pool.clone()), timeout), ..self }
    }
}

retention_sql::delegate_store!(SqliteStore);

impl Backend for Sqlite {
    const TITLE: &'static str = "SQLite";
    const SURVIVES_A_DROP: bool = true;

    fn bind(arguments: &mut SqliteArguments, value: Value) -> Result<(), BoxDynError> {
        match value {
            Value::Null => arguments.add(None::<i64>),
            Value::Int(number) => arguments.add(number),
            Value::Real(number) => arguments.add(number),
            Value::Blob(bytes) => arguments.add(bytes),
            Value::Text(text) => arguments.add(text),
            // The dialect sends only the types above.
            other => arguments.add(other.to_string()),
        }
    }

    fn value(row: &SqliteRow, column: usize) -> Result<Value, BoxDynError> {
        let value = row.try_get_raw(column)?;
        // This is the type of the value, not the one that its column declares.
        Ok(match value.type_info().name() {
            _ if value.is_null() => Value::Null,
            "INTEGER" => Value::Int(row.try_get_unchecked(column)?),
            "REAL" => Value::Real(row.try_get_unchecked(column)?),
            "TEXT" => Value::from_utf8(row.try_get_unchecked(column)?),
            _ => Value::Blob(row.try_get_unchecked(column)?),
        })
    }

    fn changed(result: &SqliteQueryResult) -> u64 {
        result.rows_affected()
    }

    fn database_error(error: &dyn DatabaseError, stage: Stage) -> StoreError {
        retention_sql::sqlite::error(
            error.code().and_then(|code| code.parse().ok()).unwrap_or(0),
            error.message(),
            stage,
        )
    }
}
