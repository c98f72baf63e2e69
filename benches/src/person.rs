//! One person's erasure in an application of ordinary width: 30 indexed tables, with a million rows in all.

use std::fmt;
use std::path::Path;

use retention_core::{Actor, NewSubjectRequest, SubjectKind, SubjectState};
use rusqlite::Connection;

use crate::Result;
use crate::database::Database;
use crate::measure::{Benchmark, Figures};
use crate::workload::with_retention;

const TABLES: u32 = 30;
const ROWS_EACH: u32 = 33_334;

/// The number of rows that the person has in each table.
pub(crate) struct Person(pub(crate) u32);

impl fmt::Display for Person {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "One person with {} rows in each of {TABLES} tables of {ROWS_EACH}, SQLite {}",
            self.0,
            rusqlite::version()
        )
    }
}

fn for_each_table(text: impl Fn(u32) -> String) -> String {
    (0..TABLES).map(text).collect()
}

impl Benchmark for Person {
    fn turns(&self) -> Vec<Vec<&'static str>> {
        vec![vec!["statements"], vec!["erase"]]
    }

    fn prepare(&self, _: &str, directory: &Path) -> Result<()> {
        let step = ROWS_EACH / self.0;
        let last = step * self.0;
        let tables = for_each_table(|table| {
            format!(
                "CREATE TABLE t{table} (id INTEGER PRIMARY KEY, user_id BIGINT, body TEXT);
                 WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {ROWS_EACH})
                 INSERT INTO t{table} SELECT i, iif(i % {step} = 0 AND i <= {last}, 1, i % 3000 + 2), hex(randomblob(64)) FROM n;
                 CREATE INDEX t{table}_by_user ON t{table} (user_id);"
            )
        });
        Ok(Connection::open(directory.join("app.db"))?
            .execute_batch(&(tables + "PRAGMA journal_mode = WAL;"))?)
    }

    fn run(&self, contender: &str, directory: &Path) -> Result<Figures> {
        if contender == "statements" {
            let deletes = for_each_table(|table| format!("DELETE FROM t{table} WHERE user_id = 1;"));
            let database = Connection::open(directory.join("app.db"))?;
            database.execute_batch(&format!(
                "PRAGMA secure_delete = ON; BEGIN; {deletes} COMMIT; PRAGMA wal_checkpoint(TRUNCATE);"
            ))?;
            return Ok(Figures::new());
        }
        let datasets = for_each_table(|table| {
            format!("datasets.t{table} = {{ subject = 'user_id', on_erasure = 'delete' }}\n")
        });
        let database = Database::Sqlite(directory.join("app.db"));
        with_retention(&format!("version = 1\n{datasets}"), &database, directory, async |retention| {
            let register = retention.subject_requests();
            let actor = Actor::new("bench");
            let id = register.open(&actor, NewSubjectRequest::new(SubjectKind::Erasure, "1")).await?.id;
            register.verify(&actor, id, "none").await?;
            let state = register.erase(&actor, id).await?.0.state;
            if state == SubjectState::Fulfilled {
                Ok(Figures::new())
            } else {
                Err("the request is not fulfilled".into())
            }
        })
    }

    fn check(&self, _: &str, directory: &Path) -> Result<Figures> {
        let database = Connection::open(directory.join("app.db"))?;
        for table in 0..TABLES {
            let sql = format!("SELECT count(*) FILTER (WHERE user_id = 1), count(*) FROM t{table}");
            let left: (u32, u32) = database.query_row(&sql, [], |row| row.try_into())?;
            if left != (0, ROWS_EACH - self.0) {
                return Err("the wrong rows are left".into());
            }
        }
        Ok(Figures::new())
    }
}
