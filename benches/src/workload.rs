//! The data: events a minute apart from 10,000 users in rotation, of which the older half is due.

use std::fmt;
use std::path::Path;

use chrono::DateTime;
use retention_core::{Actor, NewHold, Policy, Retention, RunOptions};
use retention_sqlite::SqliteStore;

use crate::Result;

/// 2001-01-01.
const FIRST_SECOND: i64 = 978_307_200;
pub(crate) const HELD_USERS: i64 = 100;

#[derive(clap::Args)]
pub(crate) struct Workload {
    /// How many rows the table has
    #[arg(long, default_value_t = 1_000_000)]
    pub(crate) rows: u32,
    /// Store times as Unix seconds rather than as text
    #[arg(long)]
    numeric: bool,
    /// Make the rule need an approval; `run` then times the request, the decision and the disposal
    #[arg(long)]
    pub(crate) approval: bool,
}

impl Workload {
    pub(crate) fn create(&self, path: &Path) -> Result<()> {
        let (kind, time) = (
            if self.numeric { "INTEGER" } else { "TIMESTAMP" },
            self.time(&format!("{FIRST_SECOND} + i * 60")),
        );
        rusqlite::Connection::open(path)?.execute_batch(&format!(
            "PRAGMA journal_mode = WAL;
             CREATE TABLE events (id INTEGER PRIMARY KEY, user_id BIGINT, created_at {kind}, body TEXT);
             WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {})
             INSERT INTO events SELECT i, i % 10000, {time}, hex(randomblob(64)) FROM n;
             CREATE INDEX events_by_time ON events (created_at);
             CREATE INDEX events_by_user ON events (user_id);",
            self.rows
        ))?;
        self.with_retention(path, async |retention| {
            for user in 0..HELD_USERS {
                retention
                    .holds()
                    .place(&Actor::new("bench"), NewHold::subject(user.to_string(), "case", "reason"))
                    .await?;
            }
            Ok(())
        })
    }

    /// The condition that the due rows meet, holds aside.
    pub(crate) fn due(&self) -> String {
        format!("created_at <= {}", self.time(&self.cutoff().to_string()))
    }

    /// The defaults, as of the instant at which half of the rows are due.
    pub(crate) fn options(&self) -> Result<RunOptions> {
        Ok(RunOptions::new()
            .as_of(DateTime::from_timestamp(self.cutoff() + 30 * 86_400, 0).ok_or("too many rows")?))
    }

    pub(crate) fn with_retention<T>(
        &self,
        path: &Path,
        work: impl AsyncFnOnce(&Retention) -> Result<T>,
    ) -> Result<T> {
        let policy = Policy::from_toml(&format!(
            "version = 1
             datasets.events = {{ subject = 'user_id', times.created_at = '{}' }}
             rules = [{{ id = 'events', dataset = 'events', from = 'created_at', after = '30 days' {} }}]
             {}",
            if self.numeric { "unix_s" } else { "text" },
            if self.approval { ", approval = 'review'" } else { "" },
            if self.approval { "approvals.review.stages = [{ role = 'reviewer' }]" } else { "" }
        ))?;
        tokio::runtime::Builder::new_current_thread().enable_time().build()?.block_on(async {
            let store = SqliteStore::open(path).await?;
            let result = work(&Retention::builder(policy, store.clone()).build().await?).await;
            store.close().await;
            result
        })
    }

    fn cutoff(&self) -> i64 {
        FIRST_SECOND + i64::from(self.rows / 2) * 60
    }

    fn time(&self, seconds: &str) -> String {
        if self.numeric { seconds.to_owned() } else { format!("datetime({seconds}, 'unixepoch')") }
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let times = if self.numeric { "Unix seconds" } else { "text" };
        write!(
            f,
            "SQLite {}, {} rows, half due, times as {times}, {HELD_USERS} users on hold",
            rusqlite::version(),
            self.rows
        )
    }
}
