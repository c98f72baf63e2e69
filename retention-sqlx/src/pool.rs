//! Borrowing connections from a pool, for any of sqlx's databases.

use async_trait::async_trait;
use futures_util::TryStreamExt;
use retention_core::Value;
use retention_core::store::{ErrorKind, Result, StoreError};
use retention_sql::{Connection, Driver, Rows, Stage, Statement};
use sqlx::error::{BoxDynError, DatabaseError};
use sqlx::pool::PoolConnection;
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, Database, Executor, IntoArguments, Pool, Row};

/// The conversions and properties that differ between sqlx's databases.
pub(crate) trait Backend:
    Database<Arguments: IntoArguments<Self>> + sqlx::database::HasStatementCache
{
    const TITLE: &'static str;
    /// Whether a connection is still usable after one of its futures was dropped before it completed.
    const SURVIVES_A_DROP: bool = false;

    fn bind(arguments: &mut Self::Arguments, value: Value) -> std::result::Result<(), BoxDynError>;

    fn value(row: &Self::Row, column: usize) -> std::result::Result<Value, BoxDynError>;

    fn changed(result: &Self::QueryResult) -> u64;

    fn database_error(error: &dyn DatabaseError, stage: Stage) -> StoreError;
}

pub(crate) fn error<DB: Backend>(error: sqlx::Error, stage: Stage) -> StoreError {
    let title = DB::TITLE;
    match &error {
        // The original error is not attached as the cause, because the server's detail message quotes rows.
        sqlx::Error::Database(cause) => return DB::database_error(&**cause, stage),
        sqlx::Error::Io(cause) if cause.to_string().contains("certificate") => StoreError::new(ErrorKind::Denied, format!("{title}: {cause}; name the certificate authority with `sslrootcert` or `ssl-ca`")),
        sqlx::Error::Io(cause) => StoreError::new(ErrorKind::Unavailable, format!("the connection to {title} failed: {cause}; check that the server is up, and its host and port")),
        sqlx::Error::Configuration(cause) if cause.to_string().contains("RSA") => StoreError::new(ErrorKind::Denied, format!("{title} accepts the password only over TLS; connect with `ssl-mode=required` and the `tls` feature, and check the user and the password")),
        sqlx::Error::PoolTimedOut => StoreError::new(ErrorKind::Unavailable, format!("timed out waiting for a connection to {title}; check that the server is up and the pool is not exhausted")),
        sqlx::Error::Protocol(_) | sqlx::Error::WorkerCrashed => StoreError::new(ErrorKind::Unavailable, format!("the connection to {title} broke: {error}")),
        _ => StoreError::new(ErrorKind::Other, format!("{title}: {error}")),
    }
    .caused_by(error)
}

pub(crate) struct Pooled<DB: Database>(pub(crate) Pool<DB>);

/// A pooled connection. On drop it is closed instead of returned to the pool, unless it is known to be clean.
struct Guarded<DB: Database> {
    connection: Option<PoolConnection<DB>>,
    in_transaction: bool,
    /// Whether a request has been sent whose response has not been read.
    in_flight: bool,
    on_release: String,
}

impl<DB: Database> Guarded<DB> {
    fn new(connection: Option<PoolConnection<DB>>) -> Self {
        Guarded { connection, in_transaction: false, in_flight: false, on_release: String::new() }
    }

    fn is_clean(&self) -> bool {
        !self.in_flight && !self.in_transaction && self.on_release.is_empty()
    }
}

impl<DB: Database> Drop for Guarded<DB> {
    fn drop(&mut self) {
        if !self.is_clean() {
            drop(self.connection.take().map(PoolConnection::detach));
        }
    }
}

struct Lease<DB: Backend>(Guarded<DB>)
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>;

#[async_trait]
impl<DB: Backend> Driver for Pooled<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    async fn connect(&self) -> Result<Box<dyn Connection>> {
        let connection = self.0.acquire().await.map_err(|cause| error::<DB>(cause, Stage::Other))?;
        Ok(Box::new(Lease(Guarded::new(Some(connection)))))
    }
}

impl<DB: Backend> Guarded<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    /// Returns the connection for one request. Pass the result of that request to [`Guarded::answered`].
    fn connection(&mut self) -> Result<&mut DB::Connection> {
        self.in_flight = !DB::SURVIVES_A_DROP;
        self.connection.as_deref_mut().ok_or_else(|| error::<DB>(sqlx::Error::PoolClosed, Stage::Other))
    }

    fn answered<T>(&mut self, answer: sqlx::Result<T>, stage: Stage) -> Result<T> {
        self.in_flight &= !matches!(answer, Ok(_) | Err(sqlx::Error::Database(_)));
        answer.map_err(|cause| error::<DB>(cause, stage))
    }

    async fn script(&mut self, sql: &str) -> Result<()> {
        let run = self.connection()?.execute(sqlx::raw_sql(AssertSqlSafe(sql.to_owned())));
        let answer = run.await;
        self.answered(answer, Stage::Other).map(drop)
    }

    async fn clean(mut self) -> Result<()> {
        if self.in_transaction {
            match self.script("ROLLBACK").await {
                // SQLite rolls back by itself after some errors. It is also the only database that then
                // rejects `ROLLBACK`.
                Err(error) if error.to_string().contains("no transaction is active") => {}
                ended => ended?,
            }
            self.in_transaction = false;
        }
        if !self.on_release.is_empty() {
            self.script(&self.on_release.clone()).await?;
            self.on_release.clear();
        }
        Ok(())
    }
}

impl<DB: Backend> Drop for Lease<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    fn drop(&mut self) {
        let used = std::mem::replace(&mut self.0, Guarded::new(None));
        // A connection with a request in flight is closed instead of cleaned. It may never answer again, and would keep
        // its locks meanwhile.
        if let Some(runtime) =
            tokio::runtime::Handle::try_current().ok().filter(|_| !used.is_clean() && !used.in_flight)
        {
            runtime.spawn(used.clean());
        }
    }
}

/// Binds a statement's parameters. The prepared statement is not cached: it would evict the application's own, and a
/// pooler in transaction mode would look for it on a different server connection.
fn prepare<'q, DB: Backend>(statement: Statement) -> Result<Query<'q, DB, DB::Arguments>> {
    let mut arguments = DB::Arguments::default();
    for value in statement.params {
        DB::bind(&mut arguments, value)
            .map_err(|cause| error::<DB>(sqlx::Error::Encode(cause), Stage::Other))?;
    }
    Ok(sqlx::query_with(AssertSqlSafe(statement.sql), arguments).persistent(false))
}

#[async_trait]
impl<DB: Backend> Connection for Lease<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    async fn query(&mut self, statement: Statement, most_bytes: usize) -> Result<Rows> {
        let mut stream = self.0.connection()?.fetch(prepare::<DB>(statement)?);
        let read = async move {
            let mut found = Rows::default();
            let mut bytes = 0;
            while let Some(row) = stream.try_next().await? {
                let mut values = Vec::with_capacity(row.len());
                for column in 0..row.len() {
                    values.push(DB::value(&row, column).map_err(sqlx::Error::Decode)?);
                }
                if !found.push(values, &mut bytes, most_bytes) {
                    break;
                }
            }
            Ok(found)
        };
        let answer = read.await;
        self.0.answered(answer, Stage::Other)
    }

    async fn execute(&mut self, statements: Vec<Statement>) -> Result<u64> {
        let mut changed = 0;
        for statement in statements {
            let result = self.0.connection()?.execute(prepare::<DB>(statement)?).await;
            changed += DB::changed(&self.0.answered(result, Stage::Changing)?);
        }
        Ok(changed)
    }

    async fn script(&mut self, sql: &str) -> Result<()> {
        // Every transaction starts with a script. The flag is set first, because the future may be
        // dropped before the response arrives.
        self.0.in_transaction = true;
        self.0.script(sql).await
    }

    async fn commit(&mut self) -> Result<()> {
        self.0.script("COMMIT").await?;
        self.0.in_transaction = false;
        Ok(())
    }

    fn on_release(&mut self, sql: String) {
        self.0.on_release = sql;
    }
}
