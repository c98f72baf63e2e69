//! MySQL and MariaDB, for any driver.

mod cascades;
mod catalog;
mod effects;
mod errors;
mod syntax;
mod triggers;

use std::sync::OnceLock;

use async_trait::async_trait;
use retention_core::Value;
use retention_core::store::{Access, Catalog, ErrorKind, Result, StoreError};

pub use errors::error;

use crate::connection::Cells;
use crate::dialect::{Dialect, Home, Write};
use crate::{Connection, Statement, Timeouts, migrations};

/// Definitions commit one by one here, so the tables are made under other names and renamed at once.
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

/// The fence is a lock on this row. InnoDB queues readers behind a waiting writer, so a hold does not starve.
const FENCE: &str = "SELECT id FROM retention_state WHERE kind = 'fence' AND id = 'fence'";
/// Until that row exists, a named lock stands in.
const FIRST_FENCE: &str = "concat('retention:', left(sha2(database(), 256), 32))";

pub(crate) struct MySql {
    timeouts: Timeouts,
    is_mariadb: OnceLock<bool>,
    references: cascades::References,
}

impl MySql {
    pub(crate) fn new(timeouts: Timeouts) -> MySql {
        MySql { timeouts, is_mariadb: OnceLock::new(), references: cascades::References::default() }
    }

    /// Sets the session up for one transaction. MySQL has no `SET LOCAL`, so the application's own
    /// values are put back when the connection returns to the pool.
    async fn borrow_session(&self, connection: &mut dyn Connection, access: Access) -> Result<()> {
        if self.is_mariadb.get().is_none() {
            let version = connection.all("SELECT version()").await?;
            self.is_mariadb.get_or_init(|| version.iter().any(|row| row.text(0).contains("MariaDB")));
        }
        let [lock, statement, idle] = self.timeouts.millis(access);
        let settings = [
            ("time_zone", "'+00:00'".to_owned()),
            // Strict, so that a value is never cut to fit; with invalid dates, so that a scan can resume after one;
            // and such that a restored row keeps a key of 0.
            ("sql_mode", "'STRICT_ALL_TABLES,ALLOW_INVALID_DATES,NO_AUTO_VALUE_ON_ZERO'".to_owned()),
            ("foreign_key_checks", "1".to_owned()),
            // A default limit would cut the list of holds short.
            ("sql_select_limit", u64::MAX.to_string()),
            ("sql_safe_updates", "0".to_owned()),
            ("innodb_lock_wait_timeout", lock.div_ceil(1000).to_string()),
            ("lock_wait_timeout", lock.div_ceil(1000).to_string()),
            ("wait_timeout", (idle / 1000).to_string()),
            match self.is_mariadb.get() {
                Some(true) => ("max_statement_time", (statement as f64 / 1000.0).to_string()),
                Some(false) | None => ("max_execution_time", statement.to_string()),
            },
        ];
        let each = |write: &dyn Fn(&str, &str) -> String| -> String {
            settings.iter().map(|(name, value)| write(name, value)).collect::<Vec<_>>().join(", ")
        };
        let save = each(&|name, _| format!("@retention_{name} = @@SESSION.{name}"));
        let set = each(&|name, value| format!("SESSION {name} = {value}"));
        let restore = each(&|name, _| format!("SESSION {name} = @retention_{name}"));
        connection.on_release(format!("SET {restore}; DO release_lock({FIRST_FENCE})"));
        let mode = if access == Access::Read { " READ ONLY" } else { "" };
        connection.script(&format!("SET {save}; SET {set}; SET TRANSACTION ISOLATION LEVEL READ COMMITTED; START TRANSACTION{mode}")).await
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
                "`{}` is not an InnoDB table, so it has no locks to order holds by; convert it",
                row.text(0)
            );
            return Err(StoreError::new(ErrorKind::Damaged, message));
        }
        Ok(Home { prefix: String::new(), tables: found.iter().map(|row| row.text(0)).collect() })
    }

    async fn catalog(&self, connection: &mut dyn Connection) -> Result<Catalog> {
        catalog::read(connection).await
    }

    async fn begin(&self, connection: &mut dyn Connection, access: Access) -> Result<()> {
        self.borrow_session(connection, access).await?;
        let lock = match access {
            Access::Read => return Ok(()),
            Access::Dispose => "LOCK IN SHARE MODE",
            Access::Exclusive if self.home(connection).await?.tables.is_empty() => {
                let taken = connection
                    .number(format!("SELECT coalesce(get_lock({FIRST_FENCE}, 120), 0)").as_str())
                    .await?
                    == 1;
                let busy = || {
                    StoreError::new(
                        ErrorKind::Busy,
                        "another process is still creating the retention tables; try again",
                    )
                };
                return taken.then_some(()).ok_or_else(busy);
            }
            Access::Exclusive => "FOR UPDATE",
        };
        if connection.all(format!("{FENCE} {lock}").as_str()).await?.is_empty() {
            return Err(StoreError::new(
                ErrorKind::Damaged,
                "the fence's row is missing from `retention_state`; restore the table from a backup",
            ));
        }
        Ok(())
    }

    async fn write(&self, connection: &mut dyn Connection, write: Write<'_>) -> Result<bool> {
        effects::write(self, connection, write).await
    }
}
