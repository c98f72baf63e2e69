use std::path::PathBuf;

use retention_core::{Actor, Error, ManualClock, NewHold, Policy, Report, Retention, Scope};
use retention_sqlite::SqliteStore;
use rusqlite::Connection;
use tempfile::TempDir;

pub const NOW: &str = "2025-02-09T12:00:00Z";
pub const OLD: &str = "'2024-12-11 12:00:00'";
pub const NEW: &str = "'2025-02-08 12:00:00'";

/// Deletes the records of `t` 30 days after `at`. More keys of the dataset can follow it.
pub const POLICY: &str =
    "rules = [{ id = 'r', dataset = 't', from = 'at', after = '30 days' }]\n[datasets.t]\n";

pub fn actor() -> Actor {
    Actor::new("tester")
}

/// An application's database file.
pub struct Db {
    pub path: PathBuf,
    _directory: TempDir,
}

impl Db {
    /// In `sql`, `$OLD` and `$NEW` stand for times 60 days and one day before `NOW`.
    pub fn new(sql: &str) -> Db {
        let directory = TempDir::new().unwrap();
        let db = Db { path: directory.path().join("app.db"), _directory: directory };
        db.execute(sql);
        db
    }

    pub fn connect(&self) -> Connection {
        let connection = Connection::open(&self.path).unwrap();
        connection.execute_batch("PRAGMA synchronous = OFF").unwrap();
        connection
    }

    pub fn execute(&self, sql: &str) {
        self.connect().execute_batch(&sql.replace("$OLD", OLD).replace("$NEW", NEW)).unwrap();
    }

    /// The first column of a query's rows as text, joined by spaces.
    pub fn list(&self, query: &str) -> String {
        let sql = format!(
            "WITH q(v) AS ({query}) SELECT coalesce(group_concat(coalesce(v, 'NULL'), ' '), '') FROM q"
        );
        self.connect().query_row(&sql, [], |row| row.get(0)).unwrap()
    }

    pub async fn try_bind(&self, policy: &str) -> Result<Retention, Error> {
        let policy =
            Policy::from_toml(&format!("version = 1\n{policy}")).unwrap_or_else(|error| panic!("{error}"));
        Retention::builder(policy, SqliteStore::open(&self.path).await?)
            .clock(ManualClock::new(NOW.parse().unwrap()))
            .build()
            .await
    }

    pub async fn bind(&self, policy: &str) -> Retention {
        self.try_bind(policy).await.unwrap()
    }

    pub async fn hold(&self, policy: &str, scope: Scope) -> u64 {
        self.bind(policy)
            .await
            .holds()
            .place(&actor(), NewHold::new(scope, "case", "why"))
            .await
            .unwrap()
            .covered
            .unwrap()
    }

    /// Runs, and checks that the evidence is for exactly what the report says was done.
    pub async fn run(&self, policy: &str) -> Report {
        let retention = self.bind(policy).await;
        let before = retention.verify_trail().await.unwrap().records;
        let report = retention.run(&actor()).await.unwrap_or_else(|error| panic!("{error}"));
        let trail = retention.verify_trail().await.unwrap();
        assert!(trail.valid, "{trail}");
        assert_eq!(
            trail.records - before,
            report.datasets.values().map(|counts| counts.disposed + counts.detached).sum::<u64>()
        );
        report
    }

    /// Whether the bytes of the database's files include this text.
    pub fn files_contain(&self, text: &str) -> bool {
        let mut files = std::fs::read_dir(self.path.parent().unwrap()).unwrap();
        files.any(|file| {
            String::from_utf8_lossy(&std::fs::read(file.unwrap().path()).unwrap_or_default()).contains(text)
        })
    }
}

/// `n(i)` for `i` from 1 to `count`, to put before an `INSERT ... SELECT`.
pub fn numbers(count: u32) -> String {
    format!("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {count})")
}
