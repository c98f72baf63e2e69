//! The platform's graph of accounts and their devices.

use retention_core::store::{Column, ColumnKind, ForeignKey, Table};
use retention_core::{Actor, NewHold, Policy, Retention, Value};
use retention_graph::GraphStore;

use crate::Outcome;
use crate::site::{Site, clean, show};

pub(super) async fn run(site: &Site, hold: NewHold) -> Outcome {
    println!("The graph");
    let label = |name, property, kind| {
        Table::new(name)
            .with_column(Column::new("id", ColumnKind::Integer))
            .with_column(Column::new(property, kind))
            .with_primary_key(["id"])
    };
    let used_by = ForeignKey::new(["account"], "accounts", ["id"]);
    let store = GraphStore::new(vec![
        label("accounts", "inactive_at", ColumnKind::Text),
        label("devices", "account", ColumnKind::Integer).with_foreign_key(used_by),
    ]);
    for (id, inactive_at) in [(1, Value::Null), (4, "2020-01-01".into()), (130, "2020-01-01".into())] {
        store.with(|graph| graph.add("accounts", [("id", id.into()), ("inactive_at", inactive_at)])).await;
        store.with(|graph| graph.add("devices", [("id", id.into()), ("account", id.into())])).await;
    }
    let retention = Retention::builder(Policy::from_toml(include_str!("graph.toml"))?, store.clone())
        .clock(site.clock.clone())
        .build()
        .await?;
    retention.holds().place(&Actor::new("counsel"), hold).await?;
    clean(retention.run(&Actor::new("scheduler")).await?)?;
    let left: Vec<Value> = store
        .with(|graph| graph.labelled("devices").map(|(_, node)| node.get("account").clone()).collect())
        .await;
    show("only the active account and the held one have devices left", left == [1.into(), 4.into()])
}
