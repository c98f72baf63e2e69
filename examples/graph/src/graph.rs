//! Nodes, and the constraints on them.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use retention_core::store::{ErrorKind, Result, Row, StoreError, Table};
use retention_core::{Key, Value};

/// Labelled nodes, numbered in the order of their making.
#[derive(Clone, Default)]
pub struct Graph {
    pub(crate) labels: Vec<Table>,
    pub(crate) nodes: BTreeMap<i64, Arc<Node>>,
    made: i64,
}

/// One node.
#[derive(Clone)]
pub struct Node {
    label: String,
    properties: BTreeMap<String, Value>,
}

impl Node {
    /// A property. One that it lacks is NULL.
    pub fn get(&self, name: &str) -> &Value {
        self.properties.get(name).unwrap_or(&Value::Null)
    }

    pub(crate) fn pick(&self, names: &[String]) -> Row {
        names.iter().map(|name| self.get(name).clone()).collect()
    }

    /// These properties, if it has them all. NULL equals nothing.
    pub(crate) fn name(&self, names: &[String]) -> Option<Row> {
        Some(self.pick(names)).filter(|values| !values.iter().any(Value::is_null))
    }
}

impl Graph {
    pub(crate) fn new(labels: Vec<Table>) -> Graph {
        Graph { labels, ..Graph::default() }
    }

    /// Adds a node.
    pub fn add(&mut self, label: &str, properties: impl IntoIterator<Item = (impl Into<String>, Value)>) {
        self.made += 1;
        let properties = properties.into_iter().map(|(name, value)| (name.into(), value)).collect();
        self.nodes.insert(self.made, Arc::new(Node { label: label.to_owned(), properties }));
    }

    /// Sets a property of the node with this number.
    pub fn set(&mut self, number: i64, name: &str, value: Value) {
        if let Some(node) = self.nodes.get_mut(&number) {
            Arc::make_mut(node).properties.insert(name.to_owned(), value);
        }
    }

    /// The nodes that have a label, with their numbers.
    pub fn labelled<'a>(&'a self, label: &'a str) -> impl Iterator<Item = (i64, &'a Node)> {
        self.nodes
            .iter()
            .filter(move |(_, node)| node.label == label)
            .map(|(number, node)| (*number, &**node))
    }

    pub(crate) fn find<'a>(&'a self, label: &'a str, key: &[String], keys: &[Key]) -> Vec<(i64, &'a Node)> {
        let wanted: HashSet<&[Value]> = keys.iter().map(Key::parts).collect();
        self.labelled(label)
            .filter(|(_, node)| node.name(key).is_some_and(|name| wanted.contains(&*name)))
            .collect()
    }

    /// Whether an edge leads to one of these nodes.
    pub(crate) fn leads_to(&self, label: &str, targets: &[Arc<Node>]) -> bool {
        self.labels.iter().any(|source| {
            source.foreign_keys.iter().filter(|edge| edge.table == label).any(|edge| {
                let names: HashSet<Row> =
                    targets.iter().filter_map(|node| node.name(&edge.references)).collect();
                self.labelled(&source.name).any(|(_, node)| names.contains(&node.pick(&edge.columns)))
            })
        })
    }

    pub(crate) fn check(&self, label: &Table) -> Result<()> {
        let required: Vec<String> =
            label.columns.iter().filter(|own| !own.nullable).map(|own| own.name.clone()).collect();
        if self.labelled(&label.name).any(|(_, node)| node.name(&required).is_none()) {
            return Err(StoreError::new(ErrorKind::Rejected, "a node lacks a required property"));
        }
        for key in label.unique_keys() {
            let mut seen = HashSet::new();
            if !self
                .labelled(&label.name)
                .filter_map(|(_, node)| node.name(key))
                .all(|name| seen.insert(name))
            {
                return Err(StoreError::new(ErrorKind::Duplicate, "two nodes have the same key"));
            }
        }
        Ok(())
    }
}
