//! The PostgreSQL dialect, for any driver.
//!
//! Every setting is `SET LOCAL` and every lock ends with its transaction, so nothing depends on keeping a session. The
//! store therefore works through a connection pooler in transaction mode.

mod catalog;
mod column_effects;
mod copies;
mod effects;
mod errors;
mod keyless;
mod partitions;
mod settings;
mod syntax;
mod wire;

use std::time::Duration;

use async_trait::async_trait;
use retention_core::Value;
use retention_core::store::{Access, Catalog, CopyPlace, ErrorKind, Result, StoreError};

pub use errors::error;
pub use wire::value;

use crate::connection::RowExt;
use crate::dialect::{Dialect, Home, Write};
use crate::sql::syntax::Syntax;
use crate::{Connection, Statement, Timeouts, migrations};

/// The key of the advisory lock that serves as the fence. It is "retentio" in ASCII.
const FENCE: i64 = 0x7265_7465_6e74_696f;

const MIGRATIONS: &[&str] = &["
    CREATE TABLE $home.retention_meta (
        id integer PRIMARY KEY CHECK (id = 1),
        format bigint NOT NULL,
        head_seq bigint NOT NULL,
        head_hash text NOT NULL
    );
    INSERT INTO $home.retention_meta VALUES (1, 1, 0, '');
    CREATE TABLE $home.retention_state (
        kind text COLLATE \"C\" NOT NULL,
        id text COLLATE \"C\" NOT NULL,
        is_open bigint NOT NULL,
        body text NOT NULL,
        PRIMARY KEY (kind, id)
    );
    CREATE INDEX retention_state_open ON $home.retention_state (kind, is_open, id);
    CREATE TABLE $home.retention_marks (
        scope text COLLATE \"C\" NOT NULL,
        mark_key bytea NOT NULL,
        mark_value bytea NOT NULL,
        -- With the scope first, a planner that takes the table to be small reads the whole scope for every batch.
        PRIMARY KEY (mark_key, scope)
    );
    CREATE TABLE $home.retention_audit (
        seq bigint PRIMARY KEY,
        entry text NOT NULL,
        hash text NOT NULL,
        key_table text,
        key_low bigint,
        key_high bigint,
        key_data bytea
    );"];

pub(crate) struct Postgres {
    pub(crate) timeouts: Timeouts,
    pub(crate) home_schema: Option<String>,
}

#[async_trait]
impl Dialect for Postgres {
    fn migrations(&self) -> &'static [&'static str] {
        MIGRATIONS
    }

    /// Searches every schema for the engine's tables. If only the search path were used, a role with a different path
    /// would find none, create its own set, and miss every hold.
    async fn home(&self, connection: &mut dyn Connection) -> Result<Home> {
        const FOUND: &str = "
            SELECT n.nspname::text, c.relname::text, n.nspname = ANY (current_schemas(false)), row_security_active(c.oid)
            FROM pg_catalog.pg_class AS c JOIN pg_catalog.pg_namespace AS n ON n.oid = c.relnamespace
            WHERE c.relname IN ($1::name, $2::name, $3::name, $4::name) AND c.relkind = 'r' AND c.relpersistence <> 't'";
        const DEFAULT: &str = "SELECT CASE WHEN 'public' = ANY (current_schemas(false)) THEN 'public' ELSE current_schema()::text END";
        let found = connection.all(Statement::new(FOUND, migrations::TABLES.map(Value::from))).await?;
        let meta = || found.iter().filter(|row| row.text(1) == migrations::TABLES[0]);
        let schema = match (&self.home_schema, meta().find(|row| row.int(2) != 0), meta().next()) {
            (Some(named), ..) if meta().any(|row| row.text(0) == *named) => named.clone(),
            (Some(named), Some(visible), _) => {
                let message = format!(
                    "the holds are in the schema `{}`, and a second set of retention tables in `{named}` would not see them; remove the home schema setting",
                    visible.text(0)
                );
                return Err(StoreError::new(ErrorKind::Denied, message));
            }
            (Some(named), None, _) => {
                let exists = Statement::new(
                    "SELECT count(*) FROM pg_catalog.pg_namespace WHERE nspname = $1::name",
                    [named.as_str().into()],
                );
                if connection.number(exists).await? == 0 {
                    return Err(StoreError::new(
                        ErrorKind::Other,
                        format!("there is no schema `{named}`; check the home schema"),
                    ));
                }
                named.clone()
            }
            (None, Some(_), _) if meta().filter(|row| row.int(2) != 0).count() > 1 => {
                let message = "several schemas on the search path have retention tables, each with its own holds; name the home schema";
                return Err(StoreError::new(ErrorKind::Denied, message));
            }
            (None, Some(visible), _) => visible.text(0),
            (None, None, None) => {
                connection.all(DEFAULT).await?.first().map(|row| row.text(0)).unwrap_or_default()
            }
            (None, None, Some(elsewhere)) => {
                let message = format!(
                    "the retention tables are in the schema `{}`, which this role's search path does not reach; \
                     add it to the path, or name the home schema",
                    elsewhere.text(0)
                );
                return Err(StoreError::new(ErrorKind::Denied, message));
            }
        };
        let own = || found.iter().filter(|row| row.text(0) == schema);
        if own().any(|row| row.int(3) != 0) {
            return Err(StoreError::new(
                ErrorKind::Denied,
                "row-level security on the retention tables could hide a hold; turn it off for them",
            ));
        }
        Ok(Home { prefix: self.quote(&schema) + ".", tables: own().map(|row| row.text(1)).collect() })
    }

    async fn catalog(&self, connection: &mut dyn Connection) -> Result<Catalog> {
        let mut catalog = catalog::read(connection).await?;
        let home = self.home(connection).await?;
        catalog.unsafe_because = settings::unsafe_because(connection, &home.prefix).await?;
        Ok(catalog)
    }

    /// Starts a READ COMMITTED transaction and takes the fence. Under a higher isolation level, the snapshot would be
    /// taken before the fence is granted, and a hold placed during that wait would not be seen.
    async fn begin(&self, connection: &mut dyn Connection, access: Access) -> Result<()> {
        // With row security off, a query that a row policy would filter fails instead of missing rows.
        // Deferred triggers run immediately, so that their effects are counted. Synchronous commit
        // makes a hold survive a crash of the server.
        const WRITING: &str = "SET LOCAL row_security = off; SET CONSTRAINTS ALL IMMEDIATE;";
        const DURABLE: &str = "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off';";
        let [lock, statement, idle] = self.timeouts.millis(access);
        let (mode, fence) = match access {
            Access::Read => (" READ ONLY", String::new()),
            Access::Dispose => ("", format!("{WRITING} SELECT pg_advisory_xact_lock_shared({FENCE})")),
            Access::Exclusive => ("", format!("{WRITING} {DURABLE} SELECT pg_advisory_xact_lock({FENCE})")),
        };
        connection
            .script(&format!(
                "BEGIN ISOLATION LEVEL READ COMMITTED{mode}; SET LOCAL lock_timeout = {lock}; SET LOCAL jit = off;
                 SET LOCAL statement_timeout = {statement}; SET LOCAL idle_in_transaction_session_timeout = {idle}; {} {fence}",
                settings::READ_IN_UTC
            ))
            .await
    }

    /// Pins the output formats. The caller must restore them, because triggers and defaults would see them too.
    async fn pin_text_format(&self, connection: &mut dyn Connection) -> Result<Vec<Statement>> {
        const PINNED: [(&str, &str); 4] = [
            ("IntervalStyle", "postgres"),
            ("bytea_output", "hex"),
            ("extra_float_digits", "3"),
            ("lc_monetary", "C"),
        ];
        let set = |name: &str, value: String| {
            Statement::new("SELECT set_config($1, $2, true)", [name.into(), value.into()])
        };
        let current = PINNED.map(|(name, _)| format!("current_setting('{name}')")).join(", ");
        let own = connection.all(format!("SELECT {current}").as_str()).await?.pop().unwrap_or_default();
        let differing = PINNED.into_iter().enumerate().filter(|(at, (_, wanted))| own.text(*at) != *wanted);
        let (pin, restore) = differing
            .map(|(at, (name, wanted))| (set(name, wanted.to_owned()), set(name, own.text(at))))
            .unzip();
        connection.execute(pin).await?;
        Ok(restore)
    }

    async fn clear_copies(&self, connection: &mut dyn Connection, place: &CopyPlace) -> Result<bool> {
        let [lock, statement, _] = self.timeouts.millis(Access::Dispose);
        connection
            .script(&format!(
                "BEGIN; SET LOCAL lock_timeout = {lock}; SET LOCAL statement_timeout = {statement}"
            ))
            .await?;
        let path: Vec<String> = place.path.iter().map(|part| self.quote(part)).collect();
        copies::analyze(connection, &path.join(".")).await
    }

    async fn write(&self, connection: &mut dyn Connection, write: Write<'_>) -> Result<bool> {
        effects::write(self, connection, write).await
    }

    async fn replica_lag(&self, connection: &mut dyn Connection) -> Result<Option<Duration>> {
        // A replica that has caught up keeps reporting its last lag for a while, so only those that are behind count.
        const LAG: &str = "
            SELECT count(*) FILTER (WHERE state IS NULL),
                   max(extract(epoch FROM replay_lag) * 1000) FILTER (WHERE replay_lsn < pg_current_wal_flush_lsn())::bigint
            FROM pg_catalog.pg_stat_replication";
        self.begin(connection, Access::Read).await?;
        match connection.all(LAG).await?.first().map(|row| (row.int(0), row.int(1))) {
            Some((0, millis)) => Ok(Some(Duration::from_millis(millis.max(0).unsigned_abs()))),
            Some(_) | None => Err(StoreError::new(
                ErrorKind::Denied,
                "this role cannot see the replicas; grant it pg_read_all_stats",
            )),
        }
    }

    fn drops_partitions(&self) -> bool {
        true
    }
}
