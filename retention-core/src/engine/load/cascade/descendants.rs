//! Adds to a graph everything that goes with its roots: their children, and the rows that a `cascade` reaches.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;

use super::{Edge, Member};
use crate::base::Key;
use crate::engine::Result;
use crate::engine::load::{CascadeGraph, Extra, LoadOptions, Pager, View};
use crate::eval::{CompiledPolicy, LoadedRecord};
use crate::policy::DatasetId;
use crate::store::Join;

/// The members of one dataset that were added together, and whose own descendants are to be loaded next.
struct Generation {
    dataset: DatasetId,
    positions: Range<usize>,
    /// Their distinct keys.
    keys: Vec<Key>,
}

impl CascadeGraph {
    /// Loads the descendants a generation at a time, until one adds no member. Returns false if that exceeds the budget.
    pub(super) async fn add_descendants(
        &mut self,
        view: &mut View<'_>,
        options: LoadOptions<'_>,
    ) -> Result<bool> {
        let schema = view.schema();
        if let Some(root) = self.members.first().filter(|_| self.has_copies) {
            self.index(&schema.compiled, root.record.dataset);
        }
        let mut positions = 0..self.members.len();
        while !positions.is_empty() {
            let datasets: BTreeSet<DatasetId> =
                self.members[positions.clone()].iter().map(|member| member.record.dataset).collect();
            for dataset in datasets {
                let spec = &schema.compiled.datasets[dataset];
                if spec.children.is_empty() && (spec.cascades.is_empty() || !self.has_copies) {
                    continue;
                }
                let generation = self.generation(&schema.compiled, dataset, positions.clone());
                for &child in &spec.children {
                    if !self.add_children(view, child, &generation, options).await? {
                        return Ok(false);
                    }
                }
                for &reference in &schema.bound[dataset].referrers {
                    if self.has_copies
                        && schema.references[reference].cascades
                        && !self.add_cascaded(view, reference, &generation, options).await?
                    {
                        return Ok(false);
                    }
                }
            }
            positions = positions.end..self.members.len();
        }
        Ok(true)
    }

    fn generation(
        &mut self,
        compiled: &CompiledPolicy,
        dataset: DatasetId,
        positions: Range<usize>,
    ) -> Generation {
        let members = positions
            .clone()
            .zip(&self.members[positions.clone()])
            .filter(|(_, member)| member.record.dataset == dataset);
        let mut keys = Vec::new();
        // With copies, `join_family` keeps the index.
        let mut seen = HashMap::default();
        let index = if self.has_copies { &mut seen } else { self.by_key.entry(dataset).or_default() };
        for (position, member) in members {
            let key = member.record.key(compiled);
            keys.extend(
                index.insert(key.clone(), position).is_none_or(|known| known == position).then_some(key),
            );
        }
        Generation { dataset, positions, keys }
    }

    /// Returns the generation's copies of the record with this key.
    fn among(&self, generation: &Generation, key: &Key) -> Vec<usize> {
        self.positions(generation.dataset, key)
            .filter(|position| generation.positions.contains(position))
            .collect()
    }

    async fn add_children(
        &mut self,
        view: &mut View<'_>,
        child: DatasetId,
        parents: &Generation,
        options: LoadOptions<'_>,
    ) -> Result<bool> {
        let compiled = &view.schema().compiled;
        for keys in parents.keys.chunks(Join::MOST_KEYS) {
            let mut pager = Pager::default();
            while let Some(paging) = pager.page() {
                let (rows, next) = view.children((parents.dataset, child), keys, paging).await?;
                let first = self.members.len();
                for (key, row) in rows {
                    let copies = self.among(parents, &key);
                    for (&above, row) in copies.iter().zip(std::iter::repeat_n(row, copies.len())) {
                        let record =
                            compiled.record(child, row, Some(Arc::clone(&self.members[above].record)));
                        let Some(position) = self.join_family(compiled, record, above, options) else {
                            return Ok(false);
                        };
                        self.members[position].parent = Some(above);
                    }
                }
                view.complete(
                    self.members[first..].iter().map(|member| Arc::clone(&member.record)).collect(),
                )
                .await?;
                self.judge_from(first, view, options);
                pager.advance(next);
            }
        }
        Ok(true)
    }

    /// Adds the rows that refer to a generation by the schema's reference at `position`.
    async fn add_cascaded(
        &mut self,
        view: &mut View<'_>,
        position: usize,
        targets: &Generation,
        options: LoadOptions<'_>,
    ) -> Result<bool> {
        let schema = view.schema();
        let reference = &schema.references[position];
        let Some(dataset) = reference.dataset else { return Ok(true) };
        for keys in targets.keys.chunks(Join::MOST_KEYS) {
            let mut pager = Pager::default();
            while let Some(paging) = pager.page() {
                let (links, next) = view.referrers(position, keys, true, paging).await?;
                let (keys, referrers): (Vec<Key>, Vec<Key>) =
                    links.into_iter().map(|(target, referrer)| (target, Key::new(referrer))).unzip();
                let records = view.fetch(dataset, &referrers, Extra::None).await?;
                let records: HashMap<Key, _> =
                    records.iter().map(|record| (record.key(&schema.compiled), record)).collect();
                let first = self.members.len();
                for (key, referrer) in keys.iter().zip(&referrers) {
                    if options.within.is_some_and(|top| top.dataset == dataset && top.key == *referrer) {
                        continue;
                    }
                    for to in self.among(targets, key) {
                        // A row that its key does not find cannot be judged, so it keeps the record.
                        let Some(record) = records.get(referrer) else {
                            self.block(schema, &view.context(), to, reference, false);
                            continue;
                        };
                        let copy = LoadedRecord::clone(record);
                        copy.cascade_from(&self.members[to].record);
                        let Some(from) = self.join_family(&schema.compiled, copy, to, options) else {
                            return Ok(false);
                        };
                        // InnoDB will not delete a row that refers to itself, so that reference is cleared if it can be.
                        self.edges.extend((from != to || !reference.nullable.is_empty()).then_some(Edge {
                            from,
                            to,
                            reference: position,
                        }));
                    }
                }
                self.judge_from(first, view, options);
                pager.advance(next);
            }
        }
        Ok(true)
    }

    /// Adds a record to the family of the member at `above`, unless it is in that family already. Returns its position
    /// there, or `None` if it exceeds the budget.
    fn join_family(
        &mut self,
        compiled: &CompiledPolicy,
        record: LoadedRecord,
        above: usize,
        options: LoadOptions<'_>,
    ) -> Option<usize> {
        let family = self.members[above].family;
        let position = self.members.len();
        let mut twin = None;
        if self.has_copies {
            let key = record.key(compiled);
            if let Some(known) =
                self.positions(record.dataset, &key).find(|&copy| self.members[copy].family == family)
            {
                return Some(known);
            }
            let first = *self.by_key.entry(record.dataset).or_default().entry(key).or_insert(position);
            twin = self.members.get_mut(first).map(|other| other.twin.replace(position).unwrap_or(first));
        }
        let fits = self.fits(&record, options);
        self.members.push(Member { record: Arc::new(record), family, parent: None, twin });
        fits.then_some(position)
    }

    /// Adds whatever keeps the members from this position on to the obstacles of their families.
    fn judge_from(&mut self, first: usize, view: &View<'_>, options: LoadOptions<'_>) {
        for Member { record, family, .. } in &self.members[first..] {
            self.families[*family].obstacles.add_descendant(&view.context(), record, options.action);
        }
    }
}
