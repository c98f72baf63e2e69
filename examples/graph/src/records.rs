//! The graph as the engine reads and changes it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use async_trait::async_trait;
use retention_core::store::{
    Cursor, ErrorKind, Filter, Join, PAGE_BYTES, Page, Paging, Records, Result, Row, Scan, StoreError, Table,
    Target, Update,
};
use retention_core::{Key, Value};

use crate::{Graph, Session};

/// A page resumes after a pair of node numbers, which stays valid while nodes go.
fn page(rows: impl Iterator<Item = ((i64, i64), Row)>, paging: Paging<'_>) -> Page {
    let last = match paging.after.map(|cursor| &*cursor.0) {
        Some([Value::Int(node), Value::Int(from)]) => (*node, *from),
        _ => (0, 0),
    };
    let mut page = Page::default();
    let mut room = PAGE_BYTES;
    for ((node, from), row) in rows.skip_while(|(at, _)| *at <= last) {
        room = room.saturating_sub(row.iter().map(Value::footprint).sum());
        page.rows.push(row);
        if room == 0 || page.rows.len() >= paging.limit {
            return Page { next: Some(Cursor(vec![node.into(), from.into()])), ..page };
        }
    }
    page
}

impl Session {
    fn graph(&mut self) -> Result<&mut Graph> {
        Ok(Arc::make_mut(&mut self.writable()?.graph))
    }
}

fn refused(why: &str) -> Result<()> {
    Err(StoreError::new(ErrorKind::Rejected, why))
}

#[async_trait]
impl Records for Session {
    /// A store may ignore the filter. One with indexes would use it.
    async fn scan(&mut self, scan: Scan<'_>) -> Result<Page> {
        let nodes = self.draft.graph.labelled(&scan.table.name);
        Ok(page(nodes.map(|(number, node)| ((number, 0), node.pick(scan.columns))), scan.paging))
    }

    async fn count(&mut self, table: &Table, _filter: &Filter) -> Result<u64> {
        Ok(self.draft.graph.labelled(&table.name).count() as u64)
    }

    async fn fetch(&mut self, target: Target<'_>, keys: &[Key], columns: &[String]) -> Result<Vec<Row>> {
        Ok(self
            .draft
            .graph
            .find(&target.table.name, target.key, keys)
            .iter()
            .map(|(_, node)| node.pick(columns))
            .collect())
    }

    async fn join(&mut self, join: Join<'_>) -> Result<Page> {
        let graph = &self.draft.graph;
        let mut starts = HashMap::<Row, Vec<(i64, Row)>>::new();
        for (number, node) in graph.find(&join.known.table.name, join.known.key, join.keys) {
            if let Some(name) = node.name(join.known_columns) {
                starts.entry(name).or_default().push((number, node.pick(join.known.key)));
            }
        }
        let edges = graph.labelled(&join.table.name).flat_map(|(number, node)| {
            let row = move |(from, key): &(i64, Row)| {
                ((number, *from), [key.clone(), node.pick(join.columns)].concat())
            };
            starts.get(&node.pick(join.on)).into_iter().flatten().map(row)
        });
        if !join.columns.is_empty() {
            return Ok(page(edges, join.paging));
        }
        let linked: BTreeMap<i64, Row> = edges.map(|((_, from), key)| (from, key)).collect();
        Ok(Page { rows: linked.into_values().collect(), next: None })
    }

    async fn insert(&mut self, target: Target<'_>, columns: &[String], rows: &[Row]) -> Result<()> {
        let graph = self.graph()?;
        rows.iter().for_each(|row| graph.add(&target.table.name, columns.iter().zip(row.clone())));
        graph.check(target.table)
    }

    async fn delete(&mut self, target: Target<'_>, keys: &[Key]) -> Result<()> {
        let graph = self.graph()?;
        let label = &target.table.name;
        let numbers: Vec<i64> =
            graph.find(label, target.key, keys).iter().map(|(number, _)| *number).collect();
        let removed: Vec<_> = numbers.iter().filter_map(|number| graph.nodes.remove(number)).collect();
        if removed.len() != keys.len() {
            return refused("some of the nodes do not exist");
        }
        if graph.leads_to(label, &removed) { refused("an edge leads to one of the nodes") } else { Ok(()) }
    }

    async fn update(&mut self, target: Target<'_>, update: Update<'_>) -> Result<()> {
        let graph = self.graph()?;
        let numbers: HashMap<Row, i64> = graph
            .labelled(&target.table.name)
            .map(|(number, node)| (node.pick(target.key), number))
            .collect();
        for (key, values) in update.rows {
            let Some(&number) = numbers.get(key.parts()) else {
                return refused("some of the nodes do not exist");
            };
            update
                .columns
                .iter()
                .zip(values)
                .for_each(|(name, value)| graph.set(number, name, value.clone()));
        }
        graph.check(target.table)
    }
}
