//! The database that a benchmark works on.

use std::path::PathBuf;
use std::sync::Arc;

use retention_core::store::Store;
use retention_sqlite::SqliteStore;
use retention_sqlx::sqlx::{self, AssertSqlSafe, Connection, Executor, MySqlConnection, PgConnection, Row};
use retention_sqlx::{MySqlStore, PostgresStore};
use url::Url;

use crate::Result;

#[derive(Clone)]
pub(crate) enum Database {
    Sqlite(PathBuf),
    Postgres(Url),
    MariaDb(Url),
}

/// The application's own connection.
pub(crate) enum Session {
    Sqlite(rusqlite::Connection),
    Postgres(PgConnection),
    MariaDb(MySqlConnection),
}

impl Database {
    pub(crate) fn on_server(admin: &Url, name: &str) -> Database {
        let mut url = admin.clone();
        url.set_path(name);
        if url.scheme().starts_with("postgres") { Database::Postgres(url) } else { Database::MariaDb(url) }
    }

    pub(crate) async fn store(&self) -> Result<Arc<dyn Store>> {
        Ok(match self {
            Database::Sqlite(path) => Arc::new(SqliteStore::open(path).await?),
            Database::Postgres(url) => Arc::new(PostgresStore::connect(url.as_str()).await?),
            Database::MariaDb(url) => Arc::new(MySqlStore::connect(url.as_str()).await?),
        })
    }

    pub(crate) async fn session(&self) -> Result<Session> {
        Ok(match self {
            Database::Sqlite(path) => {
                let connection = rusqlite::Connection::open(path)?;
                connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA secure_delete = ON")?;
                Session::Sqlite(connection)
            }
            Database::Postgres(url) => Session::Postgres(PgConnection::connect(url.as_str()).await?),
            Database::MariaDb(url) => Session::MariaDb(MySqlConnection::connect(url.as_str()).await?),
        })
    }

    pub(crate) fn execute(&self, sql: &str) -> Result<()> {
        block_on(async { self.session().await?.execute(sql).await.map(drop) })
    }

    pub(crate) fn numbers(&self, sql: &str) -> Result<Vec<i64>> {
        block_on(async { self.session().await?.numbers(sql).await })
    }
}

fn raw(sql: &str) -> sqlx::RawSql {
    sqlx::raw_sql(AssertSqlSafe(sql.to_owned()))
}

impl Session {
    /// Returns how many rows were changed.
    pub(crate) async fn execute(&mut self, sql: &str) -> Result<u64> {
        Ok(match self {
            Session::Sqlite(connection) => connection.execute_batch(sql).map(|()| connection.changes())?,
            Session::Postgres(connection) => connection.execute(raw(sql)).await?.rows_affected(),
            Session::MariaDb(connection) => connection.execute(raw(sql)).await?.rows_affected(),
        })
    }

    /// The first column of a query.
    async fn numbers(&mut self, sql: &str) -> Result<Vec<i64>> {
        match self {
            Session::Sqlite(own) => {
                Ok(own.prepare(sql)?.query_map([], |row| row.get(0))?.collect::<rusqlite::Result<_>>()?)
            }
            // The numbers come as text, whatever their type.
            Session::Postgres(own) => {
                own.fetch_all(raw(sql)).await?.iter().map(|row| Ok(row.try_get_unchecked(0)?)).collect()
            }
            Session::MariaDb(own) => {
                own.fetch_all(raw(sql)).await?.iter().map(|row| Ok(row.try_get(0)?)).collect()
            }
        }
    }
}

pub(crate) fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
