//! The conformance suite's view of each kind of database.

use std::sync::Arc;

use async_trait::async_trait;
use retention_core::Value;
use retention_core::conformance::{Fixture, Harness};
use retention_core::store::{Column, ColumnKind, ForeignKey, Row, Store, Table};

use crate::db::{Db, Kind};
use crate::servers::Server;

struct Tables(Db, Vec<Table>);

#[async_trait]
impl Harness for Kind {
    async fn create(&self, tables: &[Table]) -> Arc<dyn Fixture> {
        let mut sql = String::new();
        // PostgreSQL needs a table to exist before a key refers to it, and SQLite cannot add a key later.
        let keys_later = self.is_postgres() || *self == Kind::MySql;
        for table in tables {
            let mut parts: Vec<String> =
                table.columns.iter().map(|column| definition(*self, column)).collect();
            parts.push(format!("PRIMARY KEY ({})", names(&table.primary_key)));
            parts.extend(table.unique.iter().map(|columns| format!("UNIQUE ({})", names(columns))));
            parts.extend(table.foreign_keys.iter().filter(|_| !keys_later).map(foreign_key));
            sql += &format!("CREATE TABLE \"{}\" ({});", table.name, parts.join(", "));
            sql.extend(
                table.indexed.iter().map(|column| {
                    format!("CREATE INDEX {0}_{column} ON \"{0}\" (\"{column}\");", table.name)
                }),
            );
        }
        for table in tables.iter().filter(|_| keys_later) {
            sql.extend(
                table
                    .foreign_keys
                    .iter()
                    .map(|key| format!("ALTER TABLE \"{}\" ADD {};", table.name, foreign_key(key))),
            );
        }
        Arc::new(Tables(Db::new(*self, &sql).await, tables.to_vec()))
    }
}

#[async_trait]
impl Harness for Server {
    async fn create(&self, tables: &[Table]) -> Arc<dyn Fixture> {
        self.run(self.kind().create(tables)).await
    }

    /// Debian's server of the same dialect tries them all.
    fn scenarios(&self) -> usize {
        12
    }
}

fn names(columns: &[String]) -> String {
    format!("\"{}\"", columns.join("\", \""))
}

fn foreign_key(key: &ForeignKey) -> String {
    format!(
        "FOREIGN KEY ({}) REFERENCES \"{}\" ({}) ON DELETE CASCADE",
        names(&key.columns),
        key.table,
        names(&key.references)
    )
}

fn definition(kind: Kind, column: &Column) -> String {
    let declared = match (column.kind, column.max_length) {
        (ColumnKind::Integer, _) if matches!(kind, Kind::Rusqlite | Kind::SqlxSqlite) => "INTEGER".to_owned(),
        (ColumnKind::Integer, _) => "BIGINT".to_owned(),
        (ColumnKind::Text, Some(length)) => format!("VARCHAR({length})"),
        (ColumnKind::Text, None) => kind.pick("TEXT", "LONGTEXT").to_owned(),
        (ColumnKind::Blob, _) => {
            if kind == Kind::MySql { "VARBINARY(16)" } else { kind.pick("BYTEA", "BLOB") }.to_owned()
        }
        _ => kind.pick("TIMESTAMPTZ", "DATETIME").to_owned(),
    };
    format!("\"{}\" {declared}{}", column.name, if column.nullable { "" } else { " NOT NULL" })
}

impl Tables {
    fn literal(&self, value: &Value) -> String {
        match value {
            Value::Blob(_) if self.0.kind.is_postgres() => format!("'\\x{}", &value.to_string()[2..]),
            Value::Null | Value::Int(_) | Value::Blob(_) => value.to_string(),
            Value::Time(time) if self.0.kind == Kind::MySql => format!("'{}'", time.naive_utc()),
            other => format!("'{}'", other.to_string().replace('\'', "''")),
        }
    }

    fn value(&self, column: &Column, cell: Option<Vec<u8>>) -> Value {
        let Some(bytes) = cell else { return Value::Null };
        let text = || String::from_utf8(bytes.clone()).unwrap();
        match column.kind {
            ColumnKind::Integer => Value::Int(text().parse().unwrap()),
            ColumnKind::Blob if self.0.kind.is_postgres() => Value::Blob(
                (2..bytes.len())
                    .step_by(2)
                    .map(|at| u8::from_str_radix(&text()[at..at + 2], 16).unwrap())
                    .collect(),
            ),
            ColumnKind::Blob => Value::Blob(bytes),
            _ => Value::Text(text()),
        }
    }
}

#[async_trait]
impl Fixture for Tables {
    async fn store(&self) -> Arc<dyn Store> {
        self.0.open_store().await
    }

    async fn insert(&self, table: &str, rows: Vec<Row>) {
        let tuple = |row: &Row| {
            format!("({})", row.iter().map(|value| self.literal(value)).collect::<Vec<_>>().join(", "))
        };
        let tuples: Vec<String> = rows.iter().map(tuple).collect();
        self.0.app.execute(&format!("INSERT INTO \"{table}\" VALUES {}", tuples.join(", "))).await;
    }

    async fn set(&self, table: &str, id: i64, column: &str, value: Value) {
        self.0
            .app
            .execute(&format!(
                "UPDATE \"{table}\" SET \"{column}\" = {} WHERE id = {id}",
                self.literal(&value)
            ))
            .await;
    }

    async fn rows(&self, table: &str) -> Vec<Row> {
        let columns = &self.1.iter().find(|own| own.name == table).unwrap().columns;
        let rows = self.0.app.raw_rows(&format!("SELECT * FROM \"{table}\"")).await;
        rows.into_iter()
            .map(|row| columns.iter().zip(row).map(|(column, cell)| self.value(column, cell)).collect())
            .collect()
    }
}
