//! The store on a MySQL or MariaDB pool.

use std::time::Duration;

use retention_core::Value;
use retention_core::store::{ErrorKind, Result, StoreError};
use retention_sql::{SqlStore, Stage, Timeouts};
use sqlx::error::{BoxDynError, DatabaseError};
use sqlx::mysql::{
    MySqlArguments, MySqlConnectOptions, MySqlDatabaseError, MySqlPoolOptions, MySqlQueryResult, MySqlRow,
};
use sqlx::{Arguments, ConnectOptions, Connection, MySql, MySqlPool, Row, TypeInfo, ValueRef};

use crate::connect;
use crate::pool::{Backend, Pooled, error};

/// An application's MySQL or MariaDB database: the one that the pool's connections have selected.
/// It is cheap to clone.
#[derive(Debug, Clone)]
pub struct MySqlStore {
    store: SqlStore,
    pool: MySqlPool,
    replicas: Vec<MySqlPool>,
}

impl MySqlStore {
    /// Creates a store on the application's pool. It writes in the time zone of the pool's sessions.
    pub fn new(pool: MySqlPool) -> Self {
        MySqlStore {
            store: SqlStore::mysql(Pooled(pool.clone()), Timeouts::default()),
            pool,
            replicas: Vec::new(),
        }
    }

    /// Creates a store with one connection of its own, for a program that has no pool. It writes in the server's time
    /// zone, unless the URL has a `timezone` parameter.
    ///
    /// # Errors
    /// Fails if the URL is malformed, the server is unreachable or the credentials are wrong. No
    /// message contains the password.
    pub async fn connect(url: &str) -> Result<Self> {
        const TLS: &[&str] = &[
            "ssl-mode",
            "ssl-ca",
            "ssl-cert",
            "ssl-key",
            "tls-sni-servername",
            "sslmode",
            "sslca",
            "sslcert",
            "sslkey",
        ];
        connect::check_tls_parameters(url, TLS)?;
        let options =
            url.parse::<MySqlConnectOptions>().map_err(|_| connect::bad_url())?.disable_statement_logging();
        // By default sqlx would set the session's time zone to UTC.
        let has_zone = connect::parameter_names(url).any(|name| matches!(name, "timezone" | "time-zone"));
        let options = if has_zone { options } else { options.timezone(None) };
        connect::probe::<MySql>(async { options.connect().await?.close().await }).await?;
        Ok(MySqlStore::new(
            MySqlPoolOptions::new()
                .max_connections(1)
                .acquire_timeout(connect::CONNECT_TIMEOUT)
                .connect_lazy_with(options),
        ))
    }

    /// Sets the lock and statement timeouts.
    #[must_use]
    pub fn with_timeouts(self, timeouts: Timeouts) -> Self {
        MySqlStore { store: SqlStore::mysql(Pooled(self.pool.clone()), timeouts), ..self }
    }

    /// Adds a replica for [`RunOptions::max_replica_lag`](retention_core::RunOptions::max_replica_lag)
    /// to watch. A primary does not know how far behind its replicas are.
    #[must_use]
    pub fn with_replica(mut self, replica: MySqlPool) -> Self {
        self.replicas.push(replica);
        self
    }

    /// Returns the pool that the store uses.
    pub fn pool(&self) -> &MySqlPool {
        &self.pool
    }
}

retention_sql::delegate_store!(
    MySqlStore,
    async fn replica_lag(&self) -> Result<Option<Duration>> {
        let mut slowest = None;
        for replica in &self.replicas {
            slowest = slowest.max(Some(lag_of(replica).await?));
        }
        Ok(slowest)
    }
);

/// Returns a replica's lag, or [`Duration::MAX`] if it has stopped replicating.
async fn lag_of(replica: &MySqlPool) -> Result<Duration> {
    let channels = sqlx::raw_sql("SHOW REPLICA STATUS")
        .fetch_all(replica)
        .await
        .map_err(|cause| error::<MySql>(cause, Stage::Other))?;
    let lag = |row: &MySqlRow| {
        let names = ["Seconds_Behind_Source", "Seconds_Behind_Master"];
        names
            .into_iter()
            .find_map(|name| row.try_get_unchecked::<u64, _>(name).ok())
            .map_or(Duration::MAX, Duration::from_secs)
    };
    let not_one = || {
        StoreError::new(
            ErrorKind::Other,
            "a server that was named as a replica is not one; check its address",
        )
    };
    channels.iter().map(lag).max().ok_or_else(not_one)
}

impl Backend for MySql {
    const TITLE: &'static str = "MySQL";

    fn bind(arguments: &mut MySqlArguments, value: Value) -> std::result::Result<(), BoxDynError> {
        match value {
            Value::Null => arguments.add(None::<String>),
            Value::Int(number) => arguments.add(number),
            Value::Real(number) => arguments.add(number),
            Value::Blob(bytes) => arguments.add(bytes),
            Value::Text(text) => arguments.add(text),
            // The dialect sends only the types above.
            other => arguments.add(other.to_string()),
        }
    }

    fn value(row: &MySqlRow, column: usize) -> std::result::Result<Value, BoxDynError> {
        let value = row.try_get_raw(column)?;
        Ok(match value.type_info().name() {
            _ if value.is_null() => Value::Null,
            "BOOLEAN" | "TINYINT" | "SMALLINT" | "MEDIUMINT" | "INT" | "BIGINT" => {
                Value::Int(row.try_get_unchecked(column)?)
            }
            unsigned if unsigned.ends_with("INT UNSIGNED") => {
                let number: u64 = row.try_get_unchecked(column)?;
                i64::try_from(number).map_or_else(|_| Value::Decimal(number.to_string()), Value::Int)
            }
            // Converting through decimal text makes a stored 0.1 equal the 0.1 in a policy.
            "FLOAT" => Value::Real(row.try_get_unchecked::<f32, _>(column)?.to_string().parse()?),
            "DOUBLE" => Value::Real(row.try_get_unchecked(column)?),
            // Text with a binary collation looks like bytes on the wire, so the dialect tells them apart.
            _ => Value::Blob(row.try_get_unchecked(column)?),
        })
    }

    fn changed(result: &MySqlQueryResult) -> u64 {
        result.rows_affected()
    }

    fn database_error(error: &dyn DatabaseError, stage: Stage) -> StoreError {
        retention_sql::mysql::error(
            error.try_downcast_ref().map_or(0, MySqlDatabaseError::number),
            error.message(),
            stage,
        )
    }
}
