//! An application in memory, which can be put under one policy after another.

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use retention_core::store::{
    self, Access, Catalog, Column, ColumnKind, ForeignKey, MemoryStore, Row, Space, Store, Table, Transaction,
};
use retention_core::{
    Action, Actor, ManualClock, NewException, NewHold, Placement, Policy, Retention, Scope, Status, Term,
    Value,
};

use crate::outside::{Bucket, Keys, Sheets};
use crate::support::at;

/// Where the clock starts.
pub const NOW: &str = "2026-01-01";
/// Past the 30 days of [`rule`].
pub const OLD: &str = "2020-01-01 00:00:00";
pub const NEW: &str = "2025-12-31 00:00:00";
pub const NULL: Value = Value::Null;

macro_rules! rows {
    ($([$($value:expr),*]),* $(,)?) => { vec![$(vec![$(retention_core::Value::from($value)),*]),*] };
}
pub(crate) use rows;

pub fn actor() -> Actor {
    Actor::new("tester")
}

/// A rule, named after its dataset, that acts 30 days after `at`. More keys can follow it.
pub fn rule(dataset: &str) -> String {
    format!("\n[[rules]]\nid = '{dataset}'\ndataset = '{dataset}'\nfrom = 'at'\nafter = '30 days'\n")
}

/// A policy that has the stores `hot` and `cold`.
pub fn policy(text: &str) -> Policy {
    let text =
        format!("version = 1\n{text}\n[stores.hot]\nurl = 's3://hot'\n[stores.cold]\nurl = 's3://cold'");
    Policy::from_toml(&text).unwrap_or_else(|error| panic!("{error}\n{text}"))
}

pub async fn hold(retention: &Retention, scope: Scope) -> Placement {
    retention.holds().place(&actor(), NewHold::new(scope, "case", "reason")).await.unwrap()
}

pub async fn except(retention: &Retention, scope: Scope, until: DateTime<Utc>) {
    let new = NewException::new(scope, Term::Until(until), "an audit").assessed("low", "access is logged");
    let id = retention.exceptions().request(&actor(), new).await.unwrap().id;
    retention.exceptions().grant(&Actor::new("officer"), id, None).await.unwrap();
}

pub async fn status(retention: &Retention, dataset: &str, key: impl Into<Value>, action: Action) -> Status {
    retention.explain(dataset, key.into()).await.unwrap().verdict.unwrap().status(action)
}

pub struct App {
    pub db: MemoryStore,
    pub clock: ManualClock,
    pub hot: Bucket,
    pub cold: Bucket,
    pub keys: Keys,
    sheets: Sheets,
}

impl App {
    /// Each table is its name, then the columns after its key `id`. They take any value. `code` is
    /// unique and not null, and `column>table` has a foreign key.
    pub fn new(tables: &[&str]) -> App {
        App {
            db: MemoryStore::new(tables.iter().map(|text| table(text))),
            clock: ManualClock::new(at(NOW)),
            hot: Bucket::new("hot"),
            cold: Bucket::new("cold"),
            keys: Keys::default(),
            sheets: Sheets::default(),
        }
    }

    pub async fn under(&self, text: &str) -> Retention {
        self.lacking("", text).await
    }

    /// As [`App::under`], as if the database had no such `table` or `table.column`.
    pub async fn lacking(&self, name: &'static str, text: &str) -> Retention {
        self.through(Lacking(self.db.clone(), name), text).await
    }

    /// As [`App::under`], but it awaits `hook` before each transaction begins.
    pub async fn hooked<F: Future<Output = ()> + Send>(
        &self,
        text: &str,
        hook: impl Fn(Access) -> F + Send + Sync + 'static,
    ) -> Retention {
        self.through(Hooked(self.db.clone(), hook), text).await
    }

    async fn through(&self, store: impl Store, text: &str) -> Retention {
        let builder = Retention::builder(policy(text), store)
            .clock(self.clock.clone())
            .object_store("hot", self.hot.clone())
            .object_store("cold", self.cold.clone())
            .keyring(self.keys.clone())
            .table_format(self.sheets.clone());
        builder.build().await.unwrap_or_else(|error| panic!("{error}\n{text}"))
    }

    pub async fn insert(&self, table: &str, rows: Vec<Row>) {
        self.db.insert(table, rows).await.unwrap();
    }

    pub async fn set(&self, table: &str, id: i64, column: &str, value: impl Into<Value>) {
        self.db.set(table, ("id", id.into()), (column, value.into())).await.unwrap();
    }

    pub async fn ids(&self, table: &str) -> Vec<i64> {
        let rows = self.db.rows(table).await.unwrap();
        let mut ids: Vec<i64> = rows.iter().map(|row| row[0].to_string().parse().unwrap()).collect();
        ids.sort_unstable();
        ids
    }

    /// One column, by position, in the order of insertion.
    pub async fn column(&self, table: &str, position: usize) -> Vec<Value> {
        self.db.rows(table).await.unwrap().iter().map(|row| row[position].clone()).collect()
    }
}

fn table(text: &str) -> Table {
    let mut words = text.split_whitespace();
    let table = Table::new(words.next().unwrap())
        .with_column(Column::new("id", ColumnKind::Integer).not_null())
        .with_primary_key(["id"]);
    words.fold(table, |table, word| match word.split_once('>') {
        Some((name, target)) => table
            .with_column(Column::new(name, ColumnKind::Integer))
            .with_foreign_key(ForeignKey::new([name], target, ["id"])),
        None if word == "code" => {
            table.with_column(Column::new(word, ColumnKind::Integer).not_null()).with_unique([word])
        }
        None => table.with_column(Column::new(word, ColumnKind::Any)),
    })
}

struct Lacking(MemoryStore, &'static str);

#[async_trait]
impl Store for Lacking {
    async fn catalog(&self) -> store::Result<Catalog> {
        let mut tables = self.0.catalog().await?.tables;
        tables.retain(|table| table.name != self.1);
        for Table { name, columns, unique, .. } in &mut tables {
            let exists = |column: &String| self.1.split_once('.') != Some((name, column));
            columns.retain(|column| exists(&column.name));
            unique.retain(|key| key.iter().all(exists));
        }
        Ok(Catalog::new(tables))
    }

    async fn migrate(&self) -> store::Result<()> {
        self.0.migrate().await
    }

    async fn begin(&self, access: Access) -> store::Result<Box<dyn Transaction>> {
        self.0.begin(access).await
    }

    async fn reclaim(&self, compact: bool) -> store::Result<Option<Space>> {
        self.0.reclaim(compact).await
    }
}

struct Hooked<H>(MemoryStore, H);

#[async_trait]
impl<H, F> Store for Hooked<H>
where
    H: Fn(Access) -> F + Send + Sync + 'static,
    F: Future<Output = ()> + Send,
{
    async fn catalog(&self) -> store::Result<Catalog> {
        self.0.catalog().await
    }

    async fn migrate(&self) -> store::Result<()> {
        self.0.migrate().await
    }

    async fn begin(&self, access: Access) -> store::Result<Box<dyn Transaction>> {
        self.1(access).await;
        self.0.begin(access).await
    }

    async fn reclaim(&self, compact: bool) -> store::Result<Option<Space>> {
        self.0.reclaim(compact).await
    }
}
