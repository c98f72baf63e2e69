//! Rows in a database, beside what people use there.

use std::fmt;
use std::path::Path;
use std::process::Command;

use chrono::{DateTime, Months};
use url::Url;

use crate::Result;
use crate::database::{Database, block_on};
use crate::workload::{FIRST_SECOND, HELD_USERS, USERS, Workload};

#[derive(Clone, clap::Args)]
pub(crate) struct Table {
    /// Use this throwaway PostgreSQL or MariaDB server, as its administrator, in place of SQLite
    #[arg(long, value_name = "URL")]
    server: Option<Url>,
    /// How many rows the table has
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1_000..))]
    pub(crate) rows: u32,
    /// The size of each row's body, which a server rounds down to a multiple of 32
    #[arg(long, default_value_t = 128)]
    bytes: u32,
    /// Store times as Unix seconds
    #[arg(long)]
    numeric: bool,
    /// Give each row a child and a grandchild
    #[arg(long)]
    family: bool,
    /// On PostgreSQL, partition the table by month and place no holds
    #[arg(long, requires = "server", conflicts_with_all = ["numeric", "family"])]
    partitions: bool,
    /// Pin every tenth row in a second table, and make the rule leave the pinned rows
    #[arg(long, conflicts_with = "partitions")]
    link: bool,
    /// Make the rule need an approval; `run` then times the request, the decision and the disposal
    #[arg(long)]
    approval: bool,
    /// Archive the rows to a directory, encrypted, before they go
    #[arg(long)]
    archive: bool,
}

impl Table {
    /// It is dropped and made anew for each turn.
    const DATABASE: &str = "retention_benchmark";

    pub(crate) fn with_rows(&self, rows: u32) -> Table {
        Table { rows, ..self.clone() }
    }

    /// The SQL for a time that is given in seconds.
    fn time(&self, database: &Database, seconds: &str) -> String {
        match database {
            _ if self.numeric => seconds.to_owned(),
            Database::Sqlite(_) => format!("datetime({seconds}, 'unixepoch')"),
            Database::Postgres(_) => format!("TIMESTAMP '1970-01-01' + ({seconds}) * INTERVAL '1 second'"),
            Database::MariaDb(_) => format!("TIMESTAMP '1970-01-01 00:00:00' + INTERVAL ({seconds}) SECOND"),
        }
    }

    fn due(&self, database: &Database) -> String {
        let unpinned =
            if self.link { " AND NOT EXISTS (SELECT 1 FROM pins WHERE event_id = events.id)" } else { "" };
        format!("created_at <= {}{unpinned}", self.time(database, &self.cutoff().to_string()))
    }

    fn months(&self) -> String {
        let start = |month| DateTime::from_timestamp(FIRST_SECOND, 0)?.checked_add_months(Months::new(month));
        let partition = |month| {
            let from = start(month)?;
            let to = start(month + 1)?;
            Some(format!("CREATE TABLE m{month} PARTITION OF events FOR VALUES FROM ('{from}') TO ('{to}');"))
        };
        (0..=self.rows / (28 * 1_440)).filter_map(partition).collect()
    }

    fn pt_archiver(&self, database: &Database, url: &Url) -> Result<()> {
        let host = url.host_str().unwrap_or_default();
        let port = url.port().unwrap_or(3306);
        let source = format!("h={host},P={port},u={},D={},t=events", url.username(), Table::DATABASE);
        let mut command = Command::new("pt-archiver");
        command.env("MYSQL_PWD", url.password().unwrap_or_default());
        command.args(["--source", &source, "--where", &self.due(database)]);
        // Without the first of these it asks Percona for updates.
        command.args(
            "--no-version-check --no-check-charset --purge --limit 5000 --commit-each --bulk-delete"
                .split(' '),
        );
        if command.status()?.success() { Ok(()) } else { Err("pt-archiver failed".into()) }
    }
}

impl Workload for Table {
    fn records(&self) -> u32 {
        self.rows
    }

    fn held_users(&self) -> i64 {
        if self.partitions { 0 } else { HELD_USERS }
    }

    fn database(&self, directory: &Path) -> Database {
        let on_server = |admin| Database::on_server(admin, Table::DATABASE);
        self.server.as_ref().map_or_else(|| Database::Sqlite(directory.join("app.db")), on_server)
    }

    fn policy(&self, directory: &Path) -> String {
        let only_if = |wanted, text| if wanted { text } else { "" };
        format!(
            "version = 1
             datasets.events = {{ subject = 'user_id' {} {} {} }}
             rules = [{{ id = 'events', dataset = 'events', from = 'created_at', after = '30 days' {} {} {} }}]
             {}
             stores.cold = {{ url = '{}', encrypt = true }}
             {}",
            only_if(self.numeric, ", times.created_at = 'unix_s'"),
            only_if(self.partitions, ", drop_partitions = true"),
            only_if(self.link, ", links.pins = { table = 'pins', on.id = 'event_id' }"),
            only_if(self.link, ", when.pins.exists = false"),
            only_if(self.approval, ", approval = 'review'"),
            only_if(self.archive, ", archive = 'cold'"),
            only_if(self.approval, "approvals.review.stages = [{ role = 'reviewer' }]"),
            directory.join("cold").display(),
            only_if(
                self.family,
                "datasets.parts.parent = { dataset = 'events', via = 'above' }
                 datasets.notes.parent = { dataset = 'parts', via = 'above' }"
            ),
        )
    }

    fn create(&self, directory: &Path) -> Result<()> {
        for name in ["cold", "keys"] {
            std::fs::create_dir(directory.join(name))?;
        }
        let database = self.database(directory);
        let rows = self.rows;
        let name = Table::DATABASE;
        if let Some(url) = &self.server {
            let admin = Database::on_server(url, url.path());
            let force = if matches!(admin, Database::Postgres(_)) { " WITH (FORCE)" } else { "" };
            admin.execute(&format!("DROP DATABASE IF EXISTS {name}{force}"))?;
            admin.execute(&format!("CREATE DATABASE {name}"))?;
        }
        let digests = format!("repeat(md5(concat(seq)), {})", self.bytes / 32);
        let (id, time, body, numbers) = match database {
            Database::Sqlite(_) => (
                "INTEGER",
                "TIMESTAMP",
                format!("hex(randomblob({}))", self.bytes / 2),
                format!(
                    "(WITH RECURSIVE n(seq) AS (SELECT 1 UNION ALL SELECT seq + 1 FROM n WHERE seq < {rows}) SELECT seq FROM n)"
                ),
            ),
            Database::Postgres(_) => {
                ("BIGINT", "TIMESTAMP", digests, format!("generate_series(1::bigint, {rows}) seq"))
            }
            Database::MariaDb(_) => ("BIGINT", "DATETIME", digests, format!("seq_1_to_{rows}")),
        };
        let ending = match self.partitions {
            true => {
                format!("PRIMARY KEY (id, created_at)) PARTITION BY RANGE (created_at); {}", self.months())
            }
            false => "PRIMARY KEY (id));".to_owned(),
        };
        database.execute(&format!(
            "CREATE TABLE events (id {id}, user_id BIGINT, created_at {}, body TEXT, {ending}
             INSERT INTO events SELECT seq, seq % {USERS}, {}, {body} FROM {numbers};
             CREATE INDEX events_by_time ON events (created_at);
             CREATE INDEX events_by_user ON events (user_id)",
            if self.numeric { "BIGINT" } else { time },
            self.time(&database, &format!("{FIRST_SECOND} + seq * 60")),
        ))?;
        for (child, parent) in [("parts", "events"), ("notes", "parts")].into_iter().filter(|_| self.family) {
            database.execute(&format!(
                "CREATE TABLE {child} (id {id} PRIMARY KEY, above BIGINT, FOREIGN KEY (above) REFERENCES {parent} (id) ON DELETE CASCADE);
                 INSERT INTO {child} SELECT id, id FROM {parent};
                 CREATE INDEX {child}_by_parent ON {child} (above)"
            ))?;
        }
        if self.link {
            database.execute(&format!(
                "CREATE TABLE pins (event_id {id} PRIMARY KEY, FOREIGN KEY (event_id) REFERENCES events (id));
                 INSERT INTO pins SELECT id FROM events WHERE id % 10 = 0"
            ))?;
        }
        // MariaDB gathers its statistics by itself.
        if matches!(database, Database::Postgres(_)) { database.execute("VACUUM ANALYZE") } else { Ok(()) }
    }

    fn baselines(&self) -> Vec<&'static str> {
        match self.database(Path::new("")) {
            Database::Postgres(_) if !self.partitions => vec!["loop", "DELETE"],
            Database::Sqlite(_) if self.link => vec!["loop", "DELETE"],
            Database::MariaDb(_) => vec!["pt-archiver", "DELETE"],
            Database::Postgres(_) | Database::Sqlite(_) => vec!["DELETE"],
        }
    }

    /// A family's other rows go by cascade.
    fn baseline(&self, name: &str, directory: &Path) -> Result<()> {
        let database = self.database(directory);
        let due = self.due(&database);
        match (name, &database) {
            ("pt-archiver", Database::MariaDb(url)) => self.pt_archiver(&database, url),
            ("loop", _) => block_on(async {
                let sql = format!(
                    "DELETE FROM events WHERE id IN (SELECT id FROM events WHERE {due} ORDER BY created_at LIMIT 5000)"
                );
                let mut session = database.session().await?;
                while session.execute(&sql).await? > 0 {}
                Ok(())
            }),
            _ => database.execute(&format!("DELETE FROM events WHERE {due}")),
        }
    }

    fn left(&self, directory: &Path) -> Result<Vec<i64>> {
        let ids = |table| self.database(directory).numbers(&format!("SELECT id FROM {table} ORDER BY id"));
        let left = ids("events")?;
        if self.family && (ids("parts")? != left || ids("notes")? != left) {
            return Err("a family is not whole".into());
        }
        Ok(left)
    }

    fn rows_each(&self) -> u64 {
        if self.family { 3 } else { 1 }
    }

    fn is_pinned(&self, id: i64) -> bool {
        self.link && id % 10 == 0
    }

    fn archives(&self) -> bool {
        self.archive
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.server {
            Some(url) => f.write_str(url.scheme())?,
            None => write!(f, "SQLite {}", rusqlite::version())?,
        }
        write!(f, ", {} rows of {} bytes", self.rows, self.bytes)?;
        let options = [
            (self.numeric, "times as numbers"),
            (self.family, "families of three"),
            (self.partitions, "monthly partitions"),
            (self.link, "with a link"),
            (self.approval, "approved"),
            (self.archive, "archived"),
        ];
        options.iter().filter(|(is_on, _)| *is_on).try_for_each(|(_, name)| write!(f, ", {name}"))
    }
}
