use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

pub const POLICY: &str = "version = 1
[datasets.orders]
subject = 'customer'
dated_by = 'at'
[datasets.lines]
parent = { dataset = 'orders', via = 'order_id' }
[[rules]]
id = 'orders'
dataset = 'orders'
from = 'at'
after = '1 year'
";

/// A directory with a policy and a database: three old orders and a new one, with two lines each.
pub struct Project(TempDir);

pub struct Outcome {
    pub status: i32,
    pub out: String,
    pub err: String,
}

impl Project {
    pub fn new() -> Project {
        let project = Project(TempDir::new().unwrap());
        project.write("retention.toml", POLICY);
        project.sql(
            "CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INTEGER, status TEXT, at TEXT);
             CREATE TABLE lines (order_id INTEGER REFERENCES orders, n INTEGER, PRIMARY KEY (order_id, n));
             INSERT INTO orders VALUES (1, 10, 'paid', '2020-01-01 09:00'), (2, 20, 'a=b', '2021-06-30 23:00'),
                                       (3, 20, NULL, '2022-01-01 09:00'), (4, 10, 'paid', '2999-01-01 09:00');
             INSERT INTO lines SELECT id, n FROM orders, (SELECT 1 AS n UNION SELECT 2)",
        );
        project
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn bytes(&self) -> Vec<u8> {
        std::fs::read(self.path("app.db")).unwrap()
    }

    pub fn sql(&self, sql: &str) {
        rusqlite::Connection::open(self.path("app.db")).unwrap().execute_batch(sql).unwrap();
    }

    pub fn orders(&self) -> String {
        let connection = rusqlite::Connection::open(self.path("app.db")).unwrap();
        connection.query_row("SELECT group_concat(id) FROM orders", [], |row| row.get(0)).unwrap()
    }

    /// The arguments are split at spaces; `_` within one stands for a space.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_retention"));
        command
            .current_dir(&self.0)
            .env_clear()
            .env("RETENTION_DATABASE", "app.db")
            .env("RETENTION_ACTOR", "tester");
        command.args(arguments.split(' ').map(|argument| argument.replace('_', " ")));
        command
    }

    pub fn run(&self, arguments: &str) -> Outcome {
        Outcome::of(&mut self.command(arguments))
    }

    /// The JSON that a successful command prints.
    pub fn json(&self, arguments: &str) -> serde_json::Value {
        let outcome = self.run(&format!("{arguments} --json"));
        assert_eq!(outcome.status, 0, "{arguments}: {}", outcome.err);
        outcome.json()
    }
}

impl Outcome {
    pub fn of(command: &mut Command) -> Outcome {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Outcome { status: output.status.code().unwrap(), out: text(output.stdout), err: text(output.stderr) }
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.out).unwrap()
    }
}
