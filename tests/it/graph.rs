//! The example of a custom store, under the conformance suite.

use std::sync::Arc;

use async_trait::async_trait;
use retention_core::Value;
use retention_core::conformance::{Fixture, Harness};
use retention_core::store::{Row, Store, Table};
use retention_graph::GraphStore;

struct Graphs;

struct Application(GraphStore, Vec<Table>);

retention_core::conformance_tests!(Graphs);

#[async_trait]
impl Harness for Graphs {
    async fn create(&self, tables: &[Table]) -> Arc<dyn Fixture> {
        Arc::new(Application(GraphStore::new(tables.to_vec()), tables.to_vec()))
    }
}

impl Application {
    fn properties(&self, label: &str) -> impl Iterator<Item = &str> {
        self.1.iter().find(|own| own.name == label).unwrap().columns.iter().map(|own| own.name.as_str())
    }
}

#[async_trait]
impl Fixture for Application {
    async fn store(&self) -> Arc<dyn Store> {
        Arc::new(self.0.clone())
    }

    async fn insert(&self, label: &str, rows: Vec<Row>) {
        self.0
            .with(|graph| rows.into_iter().for_each(|row| graph.add(label, self.properties(label).zip(row))))
            .await;
    }

    async fn set(&self, label: &str, id: i64, property: &str, value: Value) {
        self.0
            .with(|graph| {
                let found = graph
                    .labelled(label)
                    .find(|(_, node)| *node.get("id") == id.into())
                    .map(|(number, _)| number);
                found.into_iter().for_each(|number| graph.set(number, property, value.clone()));
            })
            .await;
    }

    async fn rows(&self, label: &str) -> Vec<Row> {
        self.0
            .with(|graph| {
                graph
                    .labelled(label)
                    .map(|(_, node)| self.properties(label).map(|name| node.get(name).clone()).collect())
                    .collect()
            })
            .await
    }
}
