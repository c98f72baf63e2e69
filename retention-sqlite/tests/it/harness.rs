use std::sync::Arc;

use async_trait::async_trait;
use retention_core::Value;
use retention_core::conformance::{Fixture, Harness};
use retention_core::store::{ColumnKind, Row, Store, Table};
use retention_sqlite::SqliteStore;
use rusqlite::params_from_iter;
use rusqlite::types::Value as Sql;

use crate::support::Db;

pub struct Files;

#[async_trait]
impl Harness for Files {
    async fn create(&self, tables: &[Table]) -> Arc<dyn Fixture> {
        Arc::new(Db::new(&tables.iter().map(definition).collect::<String>()))
    }
}

fn definition(table: &Table) -> String {
    let columns = table.columns.iter().map(|column| {
        let kind = match column.kind {
            ColumnKind::Integer => "INTEGER",
            ColumnKind::Text => "VARCHAR",
            ColumnKind::Blob => "BLOB",
            _ => "DATETIME",
        };
        let length = column.max_length.map(|length| format!("({length})")).unwrap_or_default();
        format!("{} {kind}{length}{}", column.name, if column.nullable { "" } else { " NOT NULL" })
    });
    let mut parts: Vec<String> = columns.collect();
    parts.push(format!("PRIMARY KEY ({})", table.primary_key.join(", ")));
    parts.extend(table.unique.iter().map(|columns| format!("UNIQUE ({})", columns.join(", "))));
    for key in &table.foreign_keys {
        let (from, to) = (key.columns.join(", "), key.references.join(", "));
        parts.push(format!("FOREIGN KEY ({from}) REFERENCES {} ({to}) ON DELETE CASCADE", key.table));
    }
    let indexes = table
        .indexed
        .iter()
        .map(|column| format!("CREATE INDEX {0}_{column} ON {0} ({column});", table.name));
    format!("CREATE TABLE {} ({});{}", table.name, parts.join(", "), indexes.collect::<String>())
}

fn to_sql(value: Value) -> Sql {
    match value {
        Value::Null => Sql::Null,
        Value::Int(number) => Sql::Integer(number),
        Value::Blob(bytes) => Sql::Blob(bytes),
        other => Sql::Text(other.to_string()),
    }
}

pub fn from_sql(value: Sql) -> Value {
    match value {
        Sql::Null => Value::Null,
        Sql::Integer(number) => number.into(),
        Sql::Real(number) => number.into(),
        Sql::Text(text) => text.into(),
        Sql::Blob(bytes) => bytes.into(),
    }
}

#[async_trait]
impl Fixture for Db {
    async fn store(&self) -> Arc<dyn Store> {
        Arc::new(SqliteStore::from_connection(self.connect()).await.unwrap())
    }

    async fn insert(&self, table: &str, rows: Vec<Row>) {
        let mut connection = self.connect();
        let tx = connection.transaction().unwrap();
        for row in rows {
            let sql = format!("INSERT INTO {table} VALUES ({})", vec!["?"; row.len()].join(", "));
            tx.execute(&sql, params_from_iter(row.into_iter().map(to_sql))).unwrap();
        }
        tx.commit().unwrap();
    }

    async fn set(&self, table: &str, id: i64, column: &str, value: Value) {
        self.connect()
            .execute(&format!("UPDATE {table} SET {column} = ? WHERE id = ?"), (to_sql(value), id))
            .unwrap();
    }

    async fn rows(&self, table: &str) -> Vec<Row> {
        let connection = self.connect();
        let mut query = connection.prepare(&format!("SELECT * FROM {table}")).unwrap();
        let width = query.column_count();
        query
            .query_map([], |row| (0..width).map(|at| row.get(at).map(from_sql)).collect())
            .unwrap()
            .map(Result::unwrap)
            .collect()
    }
}
