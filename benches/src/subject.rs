//! One person with many rows, among as many of other people's.

use std::fmt;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;

use retention_core::{Actor, NewSubjectRequest, SubjectKind, SubjectState};
use retention_objectstore::Directory;
use rusqlite::Connection;

use crate::Result;
use crate::database::Database;
use crate::measure::{Benchmark, Figures};
use crate::workload::with_retention;

const POLICY: &str = "version = 1\ndatasets.events = { subject = 'user_id', on_erasure = 'delete' }";

pub(crate) struct Subject(pub(crate) u32);

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "One subject with {} rows of 128 bytes, SQLite {}", self.0, rusqlite::version())
    }
}

impl Benchmark for Subject {
    fn turns(&self) -> Vec<Vec<&'static str>> {
        vec![vec!["baseline"], vec!["export", "erase"]]
    }

    fn prepare(&self, _: &str, directory: &Path) -> Result<()> {
        std::fs::create_dir_all(directory.join("out"))?;
        Ok(Connection::open(directory.join("app.db"))?.execute_batch(&format!(
            "CREATE TABLE events (id INTEGER PRIMARY KEY, user_id BIGINT, body TEXT);
             WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 2 * {})
             INSERT INTO events SELECT i, iif(i % 2, 1, i % 10000 + 2), hex(randomblob(64)) FROM n;
             CREATE INDEX events_by_user ON events (user_id);
             PRAGMA journal_mode = WAL;",
            self.0
        ))?)
    }

    fn run(&self, contender: &str, directory: &Path) -> Result<Figures> {
        if contender == "baseline" {
            return dump_and_delete(directory).map(|()| Figures::new());
        }
        with_retention(POLICY, &Database::Sqlite(directory.join("app.db")), directory, async |retention| {
            let register = retention.subject_requests();
            let actor = Actor::new("bench");
            let kind = if contender == "export" { SubjectKind::Access } else { SubjectKind::Erasure };
            let id = register.open(&actor, NewSubjectRequest::new(kind, "1")).await?.id;
            register.verify(&actor, id, "none").await?;
            let request = match kind {
                SubjectKind::Access => {
                    register.export(&actor, id, &Directory::new(directory.join("out"))).await?
                }
                _ => register.erase(&actor, id).await?.0,
            };
            if request.state == SubjectState::Fulfilled {
                Ok(Figures::new())
            } else {
                Err("the request is not fulfilled".into())
            }
        })
    }

    fn check(&self, contender: &str, directory: &Path) -> Result<Figures> {
        let sql =
            "SELECT count(*) FILTER (WHERE user_id = 1), count(*) FILTER (WHERE user_id <> 1) FROM events";
        let left: (u32, u32) =
            Connection::open(directory.join("app.db"))?.query_row(sql, [], |row| row.try_into())?;
        let lines = BufReader::new(std::fs::File::open(directory.join("out/records/events.json"))?).lines();
        let exported = lines.map_while(|line| line.ok()).filter(|line| line.starts_with('{')).count();
        if (left, exported) != ((if contender == "export" { self.0 } else { 0 }, self.0), self.0 as usize) {
            return Err("the wrong rows are left or exported".into());
        }
        Ok(Figures::new())
    }
}

fn dump_and_delete(directory: &Path) -> Result<()> {
    std::fs::create_dir(directory.join("out/records"))?;
    let database = Connection::open(directory.join("app.db"))?;
    let mut out = BufWriter::new(std::fs::File::create(directory.join("out/records/events.json"))?);
    let mut select = database.prepare(
        "SELECT json_object('id', id, 'user_id', user_id, 'body', body) FROM events WHERE user_id = 1",
    )?;
    for line in select.query_map([], |row| row.get::<_, String>(0))? {
        writeln!(out, "{}", line?)?;
    }
    out.into_inner()?.sync_all()?;
    Ok(database.execute_batch("PRAGMA secure_delete = ON; DELETE FROM events WHERE user_id = 1")?)
}
