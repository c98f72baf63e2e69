//! A small application for the cases to run on.

use std::sync::Arc;

use chrono::{DateTime, TimeDelta, Utc};

use crate::audit;
use crate::audit::disposal::Disposal;
use crate::audit::event::Event;
use crate::conformance::{Fixture, Harness};
use crate::store::catalog::{Column, ColumnKind, ForeignKey, Table};
use crate::store::{Access, Store};
use crate::{
    Actor, DatasetReport, Hold, ManualClock, NewHold, Policy, Report, Retention, RunOptions, Scope, Value,
};

pub(super) fn now() -> DateTime<Utc> {
    "2026-01-01T00:00:00Z".parse().unwrap()
}

pub(super) fn days_ago(days: i64) -> Value {
    (now() - TimeDelta::days(days)).into()
}

/// Past the 30 days that the cases' rules give.
pub(super) fn old() -> Value {
    days_ago(60)
}

pub(super) fn new() -> Value {
    days_ago(1)
}

pub(super) fn actor() -> Actor {
    Actor::new("tester")
}

/// A table with the key `id`, then columns written `name:type`. A type is `int`, `text`, `time`,
/// `blob`, or the table whose `id` the column refers to; a `!` after it means not null.
pub(super) fn table(name: &str, columns: &str) -> Table {
    let mut table = Table::new(name)
        .with_column(Column::new("id", ColumnKind::Integer).not_null())
        .with_primary_key(["id"]);
    for (name, kind) in columns.split_whitespace().map(|column| column.split_once(':').unwrap()) {
        let mut column = Column::new(name, ColumnKind::Integer);
        column.nullable = !kind.ends_with('!');
        match kind.trim_end_matches('!') {
            "int" => {}
            "text" => column.kind = ColumnKind::Text,
            "time" => column.kind = ColumnKind::LocalTime,
            "blob" => column.kind = ColumnKind::Blob,
            target => {
                table = table.with_foreign_key(ForeignKey::new([name], target, ["id"])).with_index(name)
            }
        }
        table = table.with_column(column);
    }
    table
}

/// A rule that deletes a dataset's records 30 days after `at`.
pub(super) fn rule(dataset: &str) -> String {
    format!("[[rules]]\nid = '{dataset}'\ndataset = '{dataset}'\nfrom = 'at'\nafter = '30 days'\n")
}

macro_rules! row {
    ($($value:expr),*) => { vec![$($crate::Value::from($value)),*] };
}
pub(super) use row;

pub(super) const NULL: Value = Value::Null;

pub(super) struct App {
    pub(super) db: Arc<dyn Fixture>,
    pub(super) clock: ManualClock,
    pub(super) retention: Retention,
}

impl App {
    pub(super) async fn new(harness: &dyn Harness, tables: &[Table], policy: &str) -> App {
        let db = harness.create(tables).await;
        let clock = ManualClock::new(now());
        App { retention: bind(policy, db.store().await, &clock).await, db, clock }
    }

    /// The same database under another policy, through another connection.
    pub(super) async fn under(&self, policy: &str) -> Retention {
        bind(policy, self.db.store().await, &self.clock).await
    }

    pub(super) async fn hold(&self, scope: Scope) -> Hold {
        self.retention.holds().place(&actor(), NewHold::new(scope, "case", "reason")).await.unwrap().hold
    }

    pub(super) async fn run(&self) -> Report {
        self.run_with(RunOptions::new()).await
    }

    /// Runs, and checks what must hold of every run: the plan foresaw its counts, and the trail
    /// verifies and accounts for exactly what it did.
    pub(super) async fn run_with(&self, options: RunOptions) -> Report {
        let before = self.retention.verify_trail().await.unwrap().records;
        let plan = self.retention.plan_with(&options).await.unwrap();
        let run = self.retention.run_with(&actor(), &options).await.unwrap();
        let counts = |report: &Report| -> Vec<_> {
            let of = |c: &DatasetReport| {
                [
                    c.due,
                    c.held,
                    c.blocked,
                    c.floored,
                    c.unreadable,
                    c.not_started,
                    c.failed,
                    c.awaiting_approval,
                ]
            };
            let any =
                report.datasets.iter().filter(|(_, counts)| of(counts) != [0; 8] || counts.error.is_some());
            any.map(|(name, counts)| (name.clone(), of(counts), counts.actions.clone(), counts.error.clone()))
                .collect()
        };
        assert_eq!(counts(&plan), counts(&run), "the plan did not predict the run");
        assert!(
            run.datasets.values().all(|counts| counts.error.is_none() && counts.due == counts.disposed),
            "{run}"
        );
        assert!(plan.datasets.values().all(|counts| counts.disposed == 0));
        let after = self.retention.verify_trail().await.unwrap();
        assert!(after.valid, "{after}");
        let written: u64 =
            run.datasets.values().map(|counts| counts.detached + counts.actions.values().sum::<u64>()).sum();
        assert_eq!(after.records - before, written, "the evidence does not match the report");
        run
    }

    pub(super) async fn ids(&self, table: &str) -> Vec<i64> {
        self.column(table, 0).await.into_iter().map(|(id, _)| id).collect()
    }

    /// One column, by position, with each row's id, in order of id.
    pub(super) async fn column(&self, table: &str, position: usize) -> Vec<(i64, Value)> {
        let rows = self.db.rows(table).await.into_iter();
        let mut column: Vec<_> =
            rows.map(|row| (row[0].to_string().parse().unwrap(), row[position].clone())).collect();
        column.sort_by_key(|(id, _)| *id);
        column
    }

    /// For each text, a number that it shares with the others that the column calls equal to it.
    pub(super) async fn equal_groups(&self, table: &str, column: &str, texts: &[&str]) -> Vec<usize> {
        let store = self.db.store().await;
        let catalog = store.catalog().await.unwrap();
        let table = catalog.table(table).unwrap();
        if !table.columns.iter().any(|own| own.name == column && own.compares_loosely) {
            return (0..texts.len()).collect();
        }
        store.begin(Access::Read).await.unwrap().group_equal(table, column, texts).await.unwrap()
    }

    pub(super) async fn events(&self) -> Vec<Event> {
        let mut events = Vec::new();
        loop {
            let page = audit::entries(self.retention.store(), events.len() as u64).await.unwrap();
            if page.is_empty() {
                return events;
            }
            events.extend(page.into_iter().map(|entry| entry.event));
        }
    }

    pub(super) async fn disposals(&self) -> Vec<Disposal> {
        let disposal = |event| if let Event::Disposal(disposal) = event { Some(disposal) } else { None };
        self.events().await.into_iter().filter_map(disposal).collect()
    }
}

pub(super) async fn bind(policy: &str, store: impl Store, clock: &ManualClock) -> Retention {
    let policy =
        Policy::from_toml(&format!("version = 1\n{policy}")).unwrap_or_else(|error| panic!("{error}"));
    Retention::builder(policy, store).clock(clock.clone()).build().await.unwrap()
}
