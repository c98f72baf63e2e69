//! Following references upwards from records, to those that a `cascade` would delete them with.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::{Extra, Pager, RootRecord, View};
use crate::base::Key;
use crate::engine::Result;
use crate::engine::schema::Reference;
use crate::eval::{LoadedRecord, Outlook};
use crate::policy::{Action, DatasetId};
use crate::store::{Direction, Join};

pub(crate) type Node = (DatasetId, Key);

/// For some records and everything above them, the records that each is deleted with directly. The flag is true for a
/// `cascade`, and false for a parent.
#[derive(Default)]
pub(crate) struct Carriers(HashMap<Node, Vec<(Node, bool)>>);

impl Carriers {
    /// Returns every record that takes this one along when it is deleted, nearest first.
    pub(crate) fn above<'c>(&'c self, node: &'c Node) -> Vec<&'c Node> {
        let mut seen = HashSet::from_iter([node]);
        let mut found = vec![node];
        let mut next = 0;
        while let Some(&below) = found.get(next) {
            found.extend(
                self.0
                    .get(below)
                    .into_iter()
                    .flatten()
                    .map(|(above, _)| above)
                    .filter(|above| seen.insert(above)),
            );
            next += 1;
        }
        found.split_off(1)
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.0.keys()
    }
}

impl View<'_> {
    /// Reads what is above some records of one dataset. It reads nothing if no `cascade` can reach them.
    pub(crate) async fn carriers(&mut self, records: &[Arc<LoadedRecord>]) -> Result<Carriers> {
        let schema = self.schema();
        let compiled = &schema.compiled;
        let mut carriers = Carriers::default();
        let mut frontier = BTreeMap::<DatasetId, Vec<Key>>::new();
        if let Some(first) = records.first().filter(|first| compiled.is_cascaded(first.dataset)) {
            frontier.insert(first.dataset, records.iter().map(|record| record.key(compiled)).collect());
        }
        while let Some((dataset, mut keys)) = frontier.pop_first() {
            keys.retain(|key| {
                !carriers.0.contains_key(&(dataset, key.clone()))
                    && carriers.0.insert((dataset, key.clone()), Vec::new()).is_none()
            });
            if !compiled.datasets[dataset].parents.is_empty() {
                for record in self.fetch(dataset, &keys, Extra::None).await? {
                    let Some(parent) = &record.parent else { continue };
                    frontier.entry(parent.dataset).or_default().push(parent.key(compiled));
                    let above = (parent.dataset, parent.key(compiled));
                    carriers.0.entry((dataset, record.key(compiled))).or_default().push((above, false));
                }
            }
            let cascades = schema
                .references
                .iter()
                .filter(|reference| reference.cascades && reference.dataset == Some(dataset));
            for Reference { columns: known_columns, target, target_columns: on, .. } in cascades {
                let target = *target;
                let above = schema.target(target);
                for keys in keys.chunks(Join::MOST_KEYS) {
                    let mut pager = Pager::default();
                    while let Some(paging) = pager.page() {
                        let known = schema.target(dataset);
                        let join = Join {
                            known,
                            keys,
                            known_columns,
                            table: above.table,
                            on,
                            direction: Direction::Referenced,
                            columns: above.key,
                            paging,
                        };
                        let (rows, next) = self.join(join).await?;
                        for (key, row) in rows {
                            frontier.entry(target).or_default().push(Key::of(&row));
                            carriers
                                .0
                                .entry((dataset, key))
                                .or_default()
                                .push(((target, Key::new(row)), true));
                        }
                        pager.advance(next);
                    }
                }
            }
        }
        Ok(carriers)
    }

    /// Returns the outlooks of some records of one dataset, in the same order.
    pub(crate) async fn outlooks(
        &mut self,
        records: &[Arc<LoadedRecord>],
    ) -> Result<Vec<[Outlook; Action::ALL.len()]>> {
        let compiled = &self.schema().compiled;
        let carriers = self.carriers(records).await?;
        let mut keys = BTreeMap::<DatasetId, Vec<Key>>::new();
        carriers.nodes().for_each(|(dataset, key)| keys.entry(*dataset).or_default().push(key.clone()));
        let mut loaded = HashMap::default();
        for (dataset, keys) in keys {
            loaded.extend(
                self.fetch(dataset, &keys, Extra::None)
                    .await?
                    .into_iter()
                    .map(|record| ((dataset, record.key(compiled)), record)),
            );
        }
        let outlook = |record: &Arc<LoadedRecord>| {
            let node = (record.dataset, record.key(compiled));
            let above: Vec<&LoadedRecord> =
                carriers.above(&node).into_iter().filter_map(|above| Some(&**loaded.get(above)?)).collect();
            self.context().outlooks(record, &above)
        };
        Ok(records.iter().map(outlook).collect())
    }

    /// Finds out which of these records a `cascade` leads to from `top`, so that [`RootRecord::includes`] knows.
    pub(super) async fn trace(&mut self, top: &RootRecord, records: &[Arc<LoadedRecord>]) -> Result<()> {
        let compiled = &self.schema().compiled;
        if !compiled.has_cascades(top.dataset) {
            return Ok(());
        }
        let others: Vec<_> =
            records.iter().filter(|record| !top.includes(compiled, record)).cloned().collect();
        let carriers = self.carriers(&others).await?;
        let mut below = HashMap::<&Node, Vec<(&Node, bool)>>::default();
        for (node, (above, is_cascade)) in
            carriers.0.iter().flat_map(|(node, all)| all.iter().map(move |above| (node, above)))
        {
            below.entry(above).or_default().push((node, *is_cascade));
        }
        let mut cascaded = HashSet::default();
        let start = (top.dataset, top.key.clone());
        let mut pending = vec![&start];
        while let Some(node) = pending.pop() {
            for (next, is_cascade) in below.remove(node).into_iter().flatten() {
                cascaded.extend(is_cascade.then_some(next));
                pending.push(next);
            }
        }
        if cascaded.is_empty() {
            return Ok(());
        }
        let Some(root) = self.fetch_one(top.dataset, &top.key, Extra::None).await? else { return Ok(()) };
        for record in &others {
            let entry =
                record.lineage().find(|level| cascaded.contains(&(level.dataset, level.key(compiled))));
            entry.into_iter().for_each(|entry| entry.cascade_from(&root));
        }
        Ok(())
    }
}
