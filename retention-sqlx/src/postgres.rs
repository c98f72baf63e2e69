//! The store on a PostgreSQL pool.

use std::time::Duration;

use retention_core::Value;
use retention_core::store::{Result, StoreError};
use retention_sql::{SqlStore, Stage, Timeouts};
use sqlx::error::{BoxDynError, DatabaseError};
use sqlx::postgres::{PgArguments, PgConnectOptions, PgConnection, PgPoolOptions, PgQueryResult, PgRow};
use sqlx::{Arguments, AssertSqlSafe, ConnectOptions, Connection, Executor, PgPool, Postgres, Row, ValueRef};

use crate::connect;
use crate::pool::{Backend, Pooled};

/// An application's PostgreSQL database. It is cheap to clone.
///
/// ```no_run
/// use retention_core::{Actor, Policy, Retention};
/// use retention_sqlx::PostgresStore;
///
/// # async fn example(pool: sqlx::PgPool) -> Result<(), retention_core::Error> {
/// let policy = Policy::from_file("retention.toml")?;
/// let retention = Retention::builder(policy, PostgresStore::new(pool)).build().await?;
/// println!("{}", retention.run(&Actor::new("scheduler")).await?);
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct PostgresStore {
    store: SqlStore,
    pool: PgPool,
    timeouts: Timeouts,
    home_schema: Option<String>,
}

impl PostgresStore {
    /// Creates a store on the application's pool.
    pub fn new(pool: PgPool) -> Self {
        PostgresStore::with(pool, Timeouts::default(), None)
    }

    /// Creates a store with one connection of its own, for a program that has no pool. Triggers run in the time zone
    /// that the URL gives as `options[TimeZone]`, or else in that of the role, the database or the server.
    ///
    /// # Errors
    /// Fails if the URL is malformed, the server is unreachable or the credentials are wrong. No
    /// message contains the password.
    pub async fn connect(url: &str) -> Result<Self> {
        const TLS: &[&str] = &[
            "sslmode",
            "sslrootcert",
            "sslcert",
            "sslkey",
            "ssl-mode",
            "ssl-root-cert",
            "ssl-ca",
            "ssl-cert",
            "ssl-key",
        ];
        connect::check_tls_parameters(url, TLS)?;
        // PgBouncer refuses this startup parameter, which no server since version 12 needs.
        let options =
            url.parse::<PgConnectOptions>().map_err(|_| connect::bad_url())?.extra_float_digits(None);
        let options = options.disable_statement_logging();
        let zone = zone_in(options.get_options().unwrap_or_default());
        connect::probe::<Postgres>(async {
            let mut connection = options.connect().await?;
            set_zone(&mut connection, zone.clone()).await?;
            connection.close().await
        })
        .await?;
        Ok(PostgresStore::new(
            PgPoolOptions::new()
                .max_connections(1)
                .acquire_timeout(connect::CONNECT_TIMEOUT)
                .after_connect(move |connection, _| Box::pin(set_zone(connection, zone.clone())))
                .connect_lazy_with(options),
        ))
    }

    /// Sets the lock and statement timeouts.
    #[must_use]
    pub fn with_timeouts(self, timeouts: Timeouts) -> Self {
        PostgresStore::with(self.pool, timeouts, self.home_schema)
    }

    /// Keeps the engine's tables in this schema. Each home schema has its own holds and does not see those of any
    /// other. So use several only for fully separate sets of tables, such as one schema per tenant.
    #[must_use]
    pub fn with_home_schema(self, schema: impl Into<String>) -> Self {
        PostgresStore::with(self.pool, self.timeouts, Some(schema.into()))
    }

    /// Returns the pool that the store uses.
    pub fn pool(&self) -> &PgPool {
        &self.pool
    }

    fn with(pool: PgPool, timeouts: Timeouts, home_schema: Option<String>) -> Self {
        PostgresStore {
            store: SqlStore::postgres(Pooled(pool.clone()), timeouts, home_schema.clone()),
            pool,
            timeouts,
            home_schema,
        }
    }
}

/// Returns the time zone in a connection's `options`, which look like `-c TimeZone=Asia/Tokyo`.
fn zone_in(options: &str) -> Option<String> {
    let settings = options.split_whitespace().filter_map(|option| option.split_once('='));
    let is_zone =
        |name: &str| name.trim_start_matches("-c").trim_start_matches("--").eq_ignore_ascii_case("timezone");
    settings.filter(|(name, _)| is_zone(name)).map(|(_, zone)| zone.to_owned()).next_back()
}

/// Sets the session's time zone to `asked`, or else to the zone that other clients get.
///
/// sqlx starts every session in UTC, which overrides the settings of the role, the database and the server. Only some
/// roles may read the server's setting.
async fn set_zone(connection: &mut PgConnection, asked: Option<String>) -> sqlx::Result<()> {
    const OF_ROLE_OR_DATABASE: &str = "
        SELECT (SELECT split_part(setting, '=', 2) FROM pg_catalog.pg_db_role_setting, unnest(setconfig) AS setting
                WHERE lower(setting) LIKE 'timezone=%'
                  AND setrole IN (0, (SELECT oid FROM pg_catalog.pg_roles WHERE rolname = session_user))
                  AND setdatabase IN (0, (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()))
                ORDER BY setrole DESC, setdatabase DESC LIMIT 1),
               has_function_privilege('pg_catalog.pg_show_all_file_settings()', 'EXECUTE')";
    const OF_SERVER: &str = "SELECT setting FROM pg_catalog.pg_show_all_file_settings()
                             WHERE lower(name) = 'timezone' AND applied ORDER BY seqno DESC LIMIT 1";
    // These use the simple query protocol, which works through any pooler.
    let row = connection.fetch_one(sqlx::raw_sql(OF_ROLE_OR_DATABASE)).await?;
    let mut zone = asked.or(row.try_get(0)?);
    if zone.is_none() && row.try_get(1)? {
        zone = connection
            .fetch_optional(sqlx::raw_sql(OF_SERVER))
            .await?
            .map(|row| row.try_get(0))
            .transpose()?;
    }
    let Some(zone) = zone else { return Ok(()) };
    let statement = format!("SET TimeZone = E'{}'", zone.replace('\\', "\\\\").replace('\'', "''"));
    connection.execute(sqlx::raw_sql(AssertSqlSafe(statement))).await.map(drop)
}

retention_sql::delegate_store!(
    PostgresStore,
    async fn replica_lag(&self) -> Result<Option<Duration>> {
        self.store.replica_lag().await
    }
);

impl Backend for Postgres {
    const TITLE: &'static str = "PostgreSQL";

    fn bind(arguments: &mut PgArguments, value: Value) -> std::result::Result<(), BoxDynError> {
        match value {
            Value::Int(number) => arguments.add(number),
            Value::Blob(bytes) => arguments.add(bytes),
            Value::Text(text) => arguments.add(text),
            // The dialect sends only the types above.
            other => arguments.add(other.to_string()),
        }
    }

    fn value(row: &PgRow, column: usize) -> std::result::Result<Value, BoxDynError> {
        let value = row.try_get_raw(column)?;
        if value.is_null() {
            return Ok(Value::Null);
        }
        let oid = value.type_info().oid().map_or(0, |oid| oid.0);
        retention_sql::postgres::value(oid, value.as_bytes()?)
            .ok_or_else(|| "a column's type has changed since the run began; run again".into())
    }

    fn changed(result: &PgQueryResult) -> u64 {
        result.rows_affected()
    }

    fn database_error(error: &dyn DatabaseError, stage: Stage) -> StoreError {
        retention_sql::postgres::error(&error.code().unwrap_or_default(), error.message(), stage)
    }
}
