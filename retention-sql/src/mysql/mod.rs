//! The MySQL and MariaDB dialect, for any driver.

mod cascades;
mod catalog;
mod cluster;
mod column_effects;
mod copies;
mod effects;
mod errors;
mod instants;
mod keyless;
mod syntax;
mod triggers;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use retention_core::Value;
use retention_core::store::{Access, Catalog, Column, CopyPlace, ErrorKind, Result, Row, StoreError, Table};

pub use errors::error;

use crate::connection::RowExt;
use crate::dialect::{Dialect, Home, Write};
use crate::{Connection, Statement, Timeouts, migrations};

/// The migration scripts. MySQL commits each DDL statement separately, so the tables are created under temporary names
/// and then renamed in one atomic statement.
const MIGRATIONS: &[&str] = &["
    DROP TABLE IF EXISTS retention_new_meta, retention_new_state, retention_new_marks, retention_new_audit;
    CREATE TABLE retention_new_meta (
        id INT PRIMARY KEY,
        format BIGINT NOT NULL,
        head_seq BIGINT NOT NULL,
        head_hash VARCHAR(64) NOT NULL
    ) ENGINE = InnoDB CHARACTER SET utf8mb4 COLLATE utf8mb4_bin;
    CREATE TABLE retention_new_state (
        kind VARCHAR(100) NOT NULL,
        id VARCHAR(100) NOT NULL,
        is_open BIGINT NOT NULL,
        body LONGTEXT NOT NULL,
        PRIMARY KEY (kind, id),
        KEY retention_state_open (kind, is_open, id)
    ) ENGINE = InnoDB CHARACTER SET utf8mb4 COLLATE utf8mb4_bin;
    CREATE TABLE retention_new_marks (
        scope VARCHAR(100) NOT NULL,
        mark_key VARBINARY(64) NOT NULL,
        mark_value BLOB NOT NULL,
        PRIMARY KEY (scope, mark_key)
    ) ENGINE = InnoDB CHARACTER SET utf8mb4 COLLATE utf8mb4_bin;
    CREATE TABLE retention_new_audit (
        seq BIGINT PRIMARY KEY,
        entry LONGTEXT NOT NULL,
        hash VARCHAR(64) NOT NULL,
        key_table VARCHAR(200),
        key_low BIGINT,
        key_high BIGINT,
        key_data LONGBLOB
    ) ENGINE = InnoDB CHARACTER SET utf8mb4 COLLATE utf8mb4_bin;
    INSERT INTO retention_new_meta VALUES (1, 1, 0, '');
    INSERT INTO retention_new_state VALUES ('fence', 'fence', 0, '{}');
    RENAME TABLE retention_new_meta TO retention_meta, retention_new_state TO retention_state,
                 retention_new_marks TO retention_marks, retention_new_audit TO retention_audit"];

/// Selects the row whose lock is the fence. InnoDB queues readers behind a waiting writer, so a hold does not starve.
const FENCE: &str = "SELECT id FROM retention_state WHERE kind = 'fence' AND id = 'fence'";
/// The name of the user-level lock that serves as the fence until the fence row exists.
const BOOTSTRAP_LOCK: &str = "concat('retention:', left(sha2(database(), 256), 32))";

pub(crate) struct MySql {
    timeouts: Timeouts,
    is_mariadb: OnceLock<bool>,
    /// Whether the server is a Galera node. It is read again with each catalog, because a server can join a cluster.
    is_galera: AtomicBool,
    references: cascades::References,
}

impl MySql {
    pub(crate) fn new(timeouts: Timeouts) -> MySql {
        MySql {
            timeouts,
            is_mariadb: OnceLock::new(),
            is_galera: AtomicBool::new(false),
            references: cascades::References::default(),
        }
    }

    fn is_mariadb(&self) -> bool {
        self.is_mariadb.get() == Some(&true)
    }

    /// Changes the session's settings for one use, and then runs the SQL in `then`.
    ///
    /// MySQL has no `SET LOCAL`, so this also registers a script that restores the application's values when the
    /// connection returns to the pool. It returns that script.
    async fn configure_session(
        &self,
        connection: &mut dyn Connection,
        access: Access,
        then: &str,
    ) -> Result<String> {
        let [lock, statement, idle] = self.timeouts.millis(access);
        let mut settings = vec![
            // The zone is not changed. It is saved because a write may have to switch it briefly.
            ("time_zone", "@@SESSION.time_zone".to_owned()),
            // Strict mode keeps a value from being truncated to fit. Allowing invalid dates lets a scan resume after
            // one. The last flag lets a restored row keep a key of 0.
            ("sql_mode", "'STRICT_ALL_TABLES,ALLOW_INVALID_DATES,NO_AUTO_VALUE_ON_ZERO'".to_owned()),
            ("foreign_key_checks", "1".to_owned()),
            ("unique_checks", "1".to_owned()),
            // Otherwise a commit would start another transaction, or end the connection.
            ("completion_type", "'NO_CHAIN'".to_owned()),
            // Otherwise `IS NULL` would find the row that was last inserted.
            ("sql_auto_is_null", "0".to_owned()),
            // If the server sorted long keys by a prefix only, pagination would skip rows.
            ("max_sort_length", "8192".to_owned()),
            // A default limit would cut the list of holds short.
            ("sql_select_limit", u64::MAX.to_string()),
            ("sql_safe_updates", "0".to_owned()),
            ("innodb_lock_wait_timeout", lock.div_ceil(1000).to_string()),
            ("lock_wait_timeout", lock.div_ceil(1000).to_string()),
            ("wait_timeout", (idle / 1000).to_string()),
            match self.is_mariadb() {
                true => ("max_statement_time", (statement as f64 / 1000.0).to_string()),
                false => ("max_execution_time", statement.to_string()),
            },
        ];
        // With this, a transaction starts only once this node has applied everything that the cluster has committed.
        settings.extend(self.is_clustered().then(|| ("wsrep_sync_wait", "1".to_owned())));
        settings.extend(self.is_clustered().then(|| ("autocommit", "0".to_owned())));
        let each = |write: &dyn Fn(&str, &str) -> String| -> String {
            settings.iter().map(|(name, value)| write(name, value)).collect::<Vec<_>>().join(", ")
        };
        let save = each(&|name, _| format!("@retention_{name} = @@SESSION.{name}"));
        let set = each(&|name, value| format!("SESSION {name} = {value}"));
        let restore = format!("SET {}", each(&|name, _| format!("SESSION {name} = @retention_{name}")));
        connection.on_release(restore.clone());
        connection.script(&format!("SET {save}; SET {set}; {then}")).await?;
        Ok(restore)
    }

    /// Finds out, the first time, which server this is.
    async fn identify(&self, connection: &mut dyn Connection) -> Result<()> {
        if self.is_mariadb.get().is_none() {
            let version = connection.all("SELECT version()").await?;
            self.is_galera.store(cluster::is_galera(connection).await?, Ordering::Relaxed);
            self.is_mariadb.get_or_init(|| version.iter().any(|row| row.text(0).contains("MariaDB")));
        }
        Ok(())
    }

    /// Takes the named lock that serves as the fence until the tables exist.
    async fn take_bootstrap_lock(connection: &mut dyn Connection) -> Result<()> {
        if connection.number(format!("SELECT coalesce(get_lock({BOOTSTRAP_LOCK}, 120), 0)").as_str()).await?
            == 1
        {
            return Ok(());
        }
        Err(StoreError::new(
            ErrorKind::Busy,
            "another process is still creating the retention tables; try again",
        ))
    }
}

#[async_trait]
impl Dialect for MySql {
    fn migrations(&self) -> &'static [&'static str] {
        MIGRATIONS
    }

    async fn home(&self, connection: &mut dyn Connection) -> Result<Home> {
        const FOUND: &str = "SELECT table_name, engine FROM information_schema.tables
                             WHERE table_schema = database() AND table_name IN (?, ?, ?, ?)";
        let found = connection.all(Statement::new(FOUND, migrations::TABLES.map(Value::from))).await?;
        if found.is_empty() {
            catalog::current_database(connection).await?;
        }
        if let Some(row) = found.iter().find(|row| row.text(1) != "InnoDB") {
            let message = format!(
                "`{}` is not an InnoDB table, so it lacks the row locks that make holds safe; convert it with ALTER TABLE ... ENGINE = InnoDB",
                row.text(0)
            );
            return Err(StoreError::new(ErrorKind::Damaged, message));
        }
        Ok(Home { prefix: String::new(), tables: found.iter().map(|row| row.text(0)).collect() })
    }

    async fn catalog(&self, connection: &mut dyn Connection) -> Result<Catalog> {
        self.is_galera.store(cluster::is_galera(connection).await?, Ordering::Relaxed);
        let mut catalog = catalog::read(connection, self.is_mariadb()).await?;
        catalog.clustered = self.is_clustered();
        catalog.unsafe_because = cluster::why_holds_may_be_missed(connection, self.is_mariadb()).await?;
        Ok(catalog)
    }

    async fn begin(&self, connection: &mut dyn Connection, access: Access) -> Result<()> {
        self.identify(connection).await?;
        let mode = match access {
            Access::Read => " READ ONLY".to_owned(),
            Access::Dispose | Access::Exclusive if self.is_clustered() => format!("; {}", cluster::MARK),
            Access::Dispose | Access::Exclusive => String::new(),
        };
        let start = format!("SET TRANSACTION ISOLATION LEVEL READ COMMITTED; START TRANSACTION{mode}");
        let restore = self.configure_session(connection, access, &start).await?;
        let timeout = Duration::from_millis(self.timeouts.millis(access)[0]);
        let has_fence = match access {
            Access::Read => return Ok(()),
            Access::Exclusive if self.home(connection).await?.tables.is_empty() => {
                connection.on_release(format!("{restore}; DO release_lock({BOOTSTRAP_LOCK})"));
                return MySql::take_bootstrap_lock(connection).await;
            }
            Access::Dispose if self.is_clustered() => cluster::share(connection, &start, timeout).await?,
            Access::Exclusive if self.is_clustered() => {
                connection.on_release(format!("{}; {restore}", cluster::release()));
                cluster::take(connection, &start, timeout).await?
            }
            Access::Dispose => {
                !connection.all(format!("{FENCE} LOCK IN SHARE MODE").as_str()).await?.is_empty()
            }
            Access::Exclusive => !connection.all(format!("{FENCE} FOR UPDATE").as_str()).await?.is_empty(),
        };
        if !has_fence {
            return Err(StoreError::new(
                ErrorKind::Damaged,
                "the fence's row is missing from `retention_state`; restore the table from a backup",
            ));
        }
        Ok(())
    }

    async fn confirm_open(&self, connection: &mut dyn Connection) -> Result<()> {
        if self.is_clustered() { cluster::confirm(connection, cluster::MARK).await } else { Ok(()) }
    }

    async fn commit_write(&self, connection: &mut dyn Connection) -> Result<()> {
        if self.is_clustered() {
            cluster::confirm(connection, "COMMIT").await?;
        }
        connection.commit().await
    }

    async fn offsets(
        &self,
        connection: &mut dyn Connection,
        table: &Table,
        columns: &[Column],
        rows: &[&Row],
    ) -> Result<Vec<Option<i64>>> {
        instants::offsets(connection, table, columns, rows).await
    }

    fn at_offset(&self, statement: Statement, offset: Option<i64>) -> Vec<Statement> {
        match offset {
            Some(minutes) => instants::at_offset(statement, minutes),
            None => vec![statement],
        }
    }

    async fn clear_copies(&self, connection: &mut dyn Connection, place: &CopyPlace) -> Result<bool> {
        self.identify(connection).await?;
        self.configure_session(connection, Access::Dispose, "DO 0").await?;
        copies::clear(connection, self.is_mariadb(), place).await
    }

    fn is_clustered(&self) -> bool {
        self.is_galera.load(Ordering::Relaxed)
    }

    async fn write(&self, connection: &mut dyn Connection, write: Write<'_>) -> Result<bool> {
        effects::write(self, connection, write).await
    }
}
