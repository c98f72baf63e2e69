//! Rows on PostgreSQL or MariaDB, beside what people use there.

use std::fmt;
use std::path::Path;
use std::process::Command;

use chrono::DateTime;
use retention_core::{Policy, Retention};
use retention_sqlx::sqlx::{self, AssertSqlSafe, Connection, Executor, MySqlConnection, PgConnection, Row};
use retention_sqlx::{MySqlStore, PostgresStore};
use url::Url;

use crate::Result;
use crate::workload::{FIRST_SECOND, USERS, Workload, block_on};

/// It is dropped and made anew for each contender.
const DATABASE: &str = "retention_benchmark";

pub(crate) struct Server {
    pub(crate) admin: Url,
    pub(crate) rows: u32,
}

impl Server {
    fn is_postgres(&self) -> bool {
        self.admin.scheme().starts_with("postgres")
    }

    fn url(&self) -> Url {
        let mut url = self.admin.clone();
        url.set_path(DATABASE);
        url
    }

    /// The first column of what the statements return.
    fn execute(&self, url: &Url, sql: &str) -> Result<Vec<i64>> {
        let sql = sqlx::raw_sql(AssertSqlSafe(sql.to_owned()));
        block_on(async {
            let numbers: sqlx::Result<_> = match self.is_postgres() {
                true => PgConnection::connect(url.as_str())
                    .await?
                    .fetch_all(sql)
                    .await?
                    .iter()
                    .map(|row| row.try_get(0))
                    .collect(),
                false => MySqlConnection::connect(url.as_str())
                    .await?
                    .fetch_all(sql)
                    .await?
                    .iter()
                    .map(|row| row.try_get(0))
                    .collect(),
            };
            Ok(numbers?)
        })
    }

    fn due(&self) -> Result<String> {
        Ok(DateTime::from_timestamp(self.cutoff(), 0)
            .ok_or("too many rows")?
            .format("created_at <= '%F %T'")
            .to_string())
    }

    fn limit_loop(&self) -> Result<()> {
        let sql = format!(
            "DELETE FROM events WHERE id IN (SELECT id FROM events WHERE {} ORDER BY created_at LIMIT 5000)",
            self.due()?
        );
        block_on(async {
            let mut connection = PgConnection::connect(self.url().as_str()).await?;
            while connection.execute(sqlx::raw_sql(AssertSqlSafe(sql.clone()))).await?.rows_affected() > 0 {}
            Ok(())
        })
    }

    fn pt_archiver(&self) -> Result<()> {
        let url = &self.admin;
        let source = format!(
            "h={},P={},u={},D={DATABASE},t=events",
            url.host_str().unwrap_or_default(),
            url.port().unwrap_or(3306),
            url.username()
        );
        let mut command = Command::new("pt-archiver");
        command.env("MYSQL_PWD", url.password().unwrap_or_default()).args([
            "--source",
            &source,
            "--where",
            &self.due()?,
        ]);
        // Without the first of these it asks Percona for updates.
        command.args(
            "--no-version-check --no-check-charset --purge --limit 5000 --commit-each --bulk-delete"
                .split(' '),
        );
        if command.status()?.success() { Ok(()) } else { Err("pt-archiver failed".into()) }
    }
}

impl Workload for Server {
    fn records(&self) -> u32 {
        self.rows
    }

    fn policy(&self, _: &Path) -> String {
        "version = 1
         datasets.events.subject = 'user_id'
         rules = [{ id = 'events', dataset = 'events', from = 'created_at', after = '30 days' }]"
            .to_owned()
    }

    fn with_retention<T>(
        &self,
        directory: &Path,
        work: impl AsyncFnOnce(&Retention) -> Result<T>,
    ) -> Result<T> {
        let (policy, url) = (Policy::from_toml(&self.policy(directory))?, self.url());
        block_on(async {
            let builder = match self.is_postgres() {
                true => Retention::builder(policy, PostgresStore::connect(url.as_str()).await?),
                false => Retention::builder(policy, MySqlStore::connect(url.as_str()).await?),
            };
            work(&builder.build().await?).await
        })
    }

    fn create(&self, _: &Path) -> Result<()> {
        let (rows, force) = (self.rows, if self.is_postgres() { " WITH (FORCE)" } else { "" });
        self.execute(&self.admin, &format!("DROP DATABASE IF EXISTS {DATABASE}{force}"))?;
        self.execute(&self.admin, &format!("CREATE DATABASE {DATABASE}"))?;
        let (kind, epoch, numbers) = match self.is_postgres() {
            true => (
                "TIMESTAMP",
                format!("TIMESTAMP '1970-01-01' + ({FIRST_SECOND} + seq * 60) * INTERVAL '1 second'"),
                format!("generate_series(1, {rows}) seq"),
            ),
            false => (
                "DATETIME",
                format!("TIMESTAMP '1970-01-01 00:00:00' + INTERVAL ({FIRST_SECOND} + seq * 60) SECOND"),
                format!("seq_1_to_{rows}"),
            ),
        };
        self.execute(&self.url(), &format!(
            "CREATE TABLE events (id BIGINT PRIMARY KEY, user_id BIGINT, created_at {kind}, body TEXT);
             INSERT INTO events SELECT seq, seq % {USERS}, {epoch}, repeat(md5(concat(seq)), 4) FROM {numbers};
             CREATE INDEX events_by_time ON events (created_at);
             CREATE INDEX events_by_user ON events (user_id)"
        ))?;
        // MariaDB gathers its statistics by itself.
        self.is_postgres().then(|| self.execute(&self.url(), "VACUUM ANALYZE events")).transpose().map(drop)
    }

    fn baselines(&self) -> Vec<&'static str> {
        vec![if self.is_postgres() { "loop" } else { "pt-archiver" }, "DELETE"]
    }

    fn baseline(&self, name: &str, _: &Path) -> Result<()> {
        match name {
            "loop" => self.limit_loop(),
            "pt-archiver" => self.pt_archiver(),
            _ => self.execute(&self.url(), &format!("DELETE FROM events WHERE {}", self.due()?)).map(drop),
        }
    }

    fn left(&self, _: &Path) -> Result<Vec<i64>> {
        self.execute(&self.url(), "SELECT id FROM events ORDER BY id")
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {} rows", self.admin.scheme(), self.rows)
    }
}
