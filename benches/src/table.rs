//! Rows in a SQLite table, beside a bare `DELETE`.

use std::fmt;
use std::path::Path;

use rusqlite::Connection;

use crate::Result;
use crate::workload::{FIRST_SECOND, USERS, Workload};

#[derive(clap::Args)]
pub(crate) struct Table {
    /// How many rows the table has
    #[arg(long, default_value_t = 1_000_000)]
    pub(crate) rows: u32,
    /// The size of each row's body
    #[arg(long, default_value_t = 128)]
    bytes: u32,
    /// Store times as Unix seconds rather than as text
    #[arg(long)]
    numeric: bool,
    /// Make the rule need an approval; `run` then times the request, the decision and the disposal
    #[arg(long)]
    approval: bool,
    /// Archive the rows to a directory, encrypted, before they go
    #[arg(long)]
    archive: bool,
}

impl Table {
    fn time(&self, seconds: &str) -> String {
        if self.numeric { seconds.to_owned() } else { format!("datetime({seconds}, 'unixepoch')") }
    }
}

impl Workload for Table {
    fn records(&self) -> u32 {
        self.rows
    }

    fn policy(&self, directory: &Path) -> String {
        format!(
            "version = 1
             datasets.events = {{ subject = 'user_id', times.created_at = '{}' }}
             rules = [{{ id = 'events', dataset = 'events', from = 'created_at', after = '30 days' {} {} }}]
             approvals.review.stages = [{{ role = 'reviewer' }}]
             stores.cold = {{ url = '{}', encrypt = true }}",
            if self.numeric { "unix_s" } else { "text" },
            if self.approval { ", approval = 'review'" } else { "" },
            if self.archive { ", archive = 'cold'" } else { "" },
            directory.join("cold").display(),
        )
    }

    fn create(&self, directory: &Path) -> Result<()> {
        for name in ["cold", "keys"] {
            std::fs::create_dir(directory.join(name))?;
        }
        let (kind, time) = (
            if self.numeric { "INTEGER" } else { "TIMESTAMP" },
            self.time(&format!("{FIRST_SECOND} + i * 60")),
        );
        Ok(Connection::open(directory.join("app.db"))?.execute_batch(&format!(
            "CREATE TABLE events (id INTEGER PRIMARY KEY, user_id BIGINT, created_at {kind}, body TEXT);
             WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {})
             INSERT INTO events SELECT i, i % {USERS}, {time}, hex(randomblob({})) FROM n;
             CREATE INDEX events_by_time ON events (created_at);
             CREATE INDEX events_by_user ON events (user_id);
             PRAGMA journal_mode = WAL;",
            self.rows,
            self.bytes / 2,
        ))?)
    }

    fn baseline(&self, _: &str, directory: &Path) -> Result<()> {
        let sql = format!(
            "PRAGMA secure_delete = ON; DELETE FROM events WHERE created_at <= {}",
            self.time(&self.cutoff().to_string())
        );
        Ok(Connection::open(directory.join("app.db"))?.execute_batch(&sql)?)
    }

    fn left(&self, directory: &Path) -> Result<Vec<i64>> {
        let connection = Connection::open(directory.join("app.db"))?;
        let mut query = connection.prepare("SELECT id FROM events ORDER BY id")?;
        Ok(query.query_map([], |row| row.get(0))?.collect::<rusqlite::Result<_>>()?)
    }

    fn archived(&self, deleted: u64) -> u64 {
        if self.archive { deleted } else { 0 }
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let times = if self.numeric { "Unix seconds" } else { "text" };
        write!(
            f,
            "SQLite {}, {} rows of {} bytes, times as {times}, beside a bare DELETE",
            rusqlite::version(),
            self.rows,
            self.bytes
        )
    }
}
