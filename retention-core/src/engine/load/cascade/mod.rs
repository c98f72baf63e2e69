//! Some records with all their descendants, and every reference to any of them.

pub(crate) mod keys;

use std::sync::Arc;

use foldhash::HashMap;

use super::view::Records;
use super::{Extra, Pager, RootRecord, View, links};
use crate::base::{Key, Reason};
use crate::engine::Result;
use crate::engine::schema::{Reference, Schema};
use crate::eval::{CompiledPolicy, EvalContext, LoadedRecord, Obstacles, ReasonCollector};
use crate::policy::{Action, DatasetId};
use crate::store::{Join, PAGE_BYTES, Paging, Row};

/// How to gather a forest.
#[derive(Clone, Copy)]
pub(crate) struct LoadOptions<'a> {
    pub(crate) action: Action,
    /// The most descendants and detachable rows to load. `None` loads none of them, for a caller that
    /// will go through them itself.
    pub(crate) budget: Option<usize>,
    /// When surveying part of a larger family: references from the rest of it are no obstacle.
    pub(crate) within: Option<&'a RootRecord>,
}

pub(crate) struct Member {
    pub(crate) record: Arc<LoadedRecord>,
    /// The position of its root.
    pub(crate) family: usize,
    pub(super) parent: Option<usize>,
}

pub(crate) struct Family {
    pub(crate) obstacles: Obstacles,
    /// Whether it is blocked by a record that a run may yet delete.
    pub(crate) waits: bool,
}

/// A reference from one member to another.
pub(super) struct Edge {
    pub(super) from: usize,
    pub(super) to: usize,
    pub(super) reference: usize,
}

/// A row outside a family whose reference to it may be set to NULL.
pub(crate) struct Detachment {
    pub(crate) reference: usize,
    pub(crate) record: Arc<LoadedRecord>,
    pub(crate) family: usize,
    /// The row's own family, if it is a member of the forest.
    pub(crate) own_family: Option<usize>,
}

pub(crate) struct CascadeGraph {
    /// The roots come first, and every member after its parent.
    pub(crate) members: Vec<Member>,
    /// One for each root.
    pub(crate) families: Vec<Family>,
    pub(super) edges: Vec<Edge>,
    pub(crate) detachments: Vec<Detachment>,
    /// The dataset whose records are at the top, as opposed to being descendants.
    top: DatasetId,
    /// For each dataset that others are linked to, the members by key.
    by_key: HashMap<DatasetId, HashMap<Key, usize>>,
    /// Rows and bytes loaded besides the roots.
    loaded: (usize, usize),
}

impl CascadeGraph {
    /// Loads and judges everything that bears on an action on `roots`, which are of one dataset.
    /// Returns `None` if that is more than the budget.
    pub(crate) async fn gather(
        view: &mut View<'_>,
        dataset: DatasetId,
        roots: Records,
        how: LoadOptions<'_>,
    ) -> Result<Option<CascadeGraph>> {
        let schema = view.schema();
        let mut graph = CascadeGraph {
            families: roots
                .iter()
                .map(|_| Family { obstacles: Obstacles::default(), waits: false })
                .collect(),
            members: roots
                .into_iter()
                .enumerate()
                .map(|(family, record)| Member { record, family, parent: None })
                .collect(),
            edges: Vec::new(),
            detachments: Vec::new(),
            top: how.within.map_or(dataset, |top| top.dataset),
            by_key: HashMap::default(),
            loaded: (0, 0),
        };
        let datasets = if how.budget.is_some() { schema.compiled.family(dataset) } else { vec![dataset] };
        for &child in &datasets[1..] {
            if !graph.add_children(view, child, how).await? {
                return Ok(None);
            }
        }
        for &target in datasets.iter().filter(|_| how.action == Action::Delete) {
            for &reference in &schema.bound[target].referrers {
                if !graph.add_referrers(view, reference, how).await? {
                    return Ok(None);
                }
            }
        }
        if schema.compiled.source(dataset).is_some() {
            graph.add_rows_that_link(view, how.action).await?;
        }
        if how.action == Action::Anonymize {
            graph.keep_owners(&view.context());
        }
        if how.action == Action::Delete {
            keys::keep_unshredded(view, &mut graph).await?;
        }
        Ok(Some(graph))
    }

    /// A record must go on saying whose it and its descendants are, until their erasure has reached them.
    fn keep_owners(&mut self, context: &EvalContext<'_>) {
        for Member { record, family, .. } in &self.members {
            if context.would_be_disowned(record, self.top) {
                let descendant = Some(&**record).filter(|record| record.dataset != self.top);
                self.families[*family].obstacles.block(context, descendant, Reason::ErasurePending);
            }
        }
    }

    /// An object that a row names is that row's file, and the row's date decides. Another class of storage leaves the link whole.
    async fn add_rows_that_link(&mut self, view: &mut View<'_>, action: Action) -> Result<()> {
        let context = view.context();
        let model = &view.schema().compiled.policy.model;
        let leaves = |record: &LoadedRecord| {
            let to = context
                .eligible(record, action)
                .ok()
                .and_then(|timing| model.rules[timing.rule?].to.as_ref());
            action == Action::Delete || to.is_some_and(|to| model.store(&to.text).is_some())
        };
        let (families, paths): (Vec<usize>, Vec<String>) = self
            .members
            .iter()
            .filter(|member| leaves(&member.record))
            .map(|member| (member.family, member.record.key(context.compiled).to_string()))
            .unzip();
        for store in model.tiers(self.top) {
            let mut needed = links::needed(view, store, &paths).await?;
            for (&family, reason) in
                families.iter().zip(&paths).filter_map(|(family, path)| Some((family, needed.remove(path)?)))
            {
                self.families[family].obstacles.block(&view.context(), None, reason);
            }
        }
        Ok(())
    }

    /// The keys of one dataset's members, in the order in which they were loaded.
    fn index(&mut self, compiled: &CompiledPolicy, dataset: DatasetId) -> Vec<Key> {
        let of_dataset =
            || self.members.iter().enumerate().filter(|(_, member)| member.record.dataset == dataset);
        self.by_key
            .entry(dataset)
            .or_insert_with(|| of_dataset().map(|(at, member)| (member.record.key(compiled), at)).collect());
        of_dataset().map(|(_, member)| member.record.key(compiled)).collect()
    }

    fn position(&self, dataset: DatasetId, key: &Key) -> Option<usize> {
        self.by_key.get(&dataset)?.get(key).copied()
    }

    /// Counts a row against the budget, and says whether it fits.
    fn fits(&mut self, record: &LoadedRecord, how: LoadOptions<'_>) -> bool {
        self.loaded = (self.loaded.0 + 1, self.loaded.1 + record.footprint());
        how.budget.is_some_and(|budget| self.loaded.0 <= budget) && self.loaded.1 <= 3 * PAGE_BYTES
    }

    async fn add_children(
        &mut self,
        view: &mut View<'_>,
        child: DatasetId,
        how: LoadOptions<'_>,
    ) -> Result<bool> {
        let compiled = &view.schema().compiled;
        let Some(parent) = compiled.datasets[child].parent else { return Ok(true) };
        for keys in self.index(compiled, parent).chunks(Join::MOST_KEYS) {
            let mut pager = Pager::default();
            while let Some(paging) = pager.page() {
                let (rows, next) = view.children(child, keys, paging).await?;
                let first = self.members.len();
                for (key, row) in rows {
                    let Some(above) = self.position(parent, &key) else { continue };
                    let Member { record, family, .. } = &self.members[above];
                    let record = Arc::new(LoadedRecord::new(child, row, Some(Arc::clone(record))));
                    let family = *family;
                    if !self.fits(&record, how) {
                        return Ok(false);
                    }
                    self.members.push(Member { record, family, parent: Some(above) });
                }
                view.complete(
                    self.members[first..].iter().map(|member| Arc::clone(&member.record)).collect(),
                )
                .await?;
                for Member { record, family, .. } in &self.members[first..] {
                    self.families[*family].obstacles.add_descendant(&view.context(), record, how.action);
                }
                pager.advance(next);
            }
        }
        Ok(true)
    }

    async fn add_referrers(
        &mut self,
        view: &mut View<'_>,
        position: usize,
        how: LoadOptions<'_>,
    ) -> Result<bool> {
        let schema = view.schema();
        let reference = &schema.references[position];
        let detachable = !reference.detach.is_empty();
        if detachable && how.budget.is_none() {
            return Ok(true);
        }
        // Which rows refer matters only if they can be detached, or may be gone or going themselves.
        let keyed = reference.dataset.filter(|&dataset| {
            detachable
                || schema.compiled.lineage(dataset).any(|level| level == self.top)
                || view.reader.overlay().has_any(dataset)
        });
        if let Some(dataset) = keyed {
            self.index(&schema.compiled, dataset);
        }
        for keys in self.index(&schema.compiled, reference.target).chunks(Join::MOST_KEYS) {
            let mut keys = keys.to_vec();
            let mut after = None;
            while !keys.is_empty() {
                let paging = Paging { after: after.as_ref(), limit: Pager::SIZE, reverse: false };
                let (links, next) = view.referrers(position, &keys, keyed.is_some(), paging).await?;
                let Some(blocked) = self.add_links(view, position, keyed, links, how).await? else {
                    return Ok(false);
                };
                after = next;
                // One referrer is enough to block a record, which may have millions.
                keys.retain(|key| after.is_some() && !blocked.contains(key));
            }
        }
        Ok(true)
    }

    /// Sorts a page of references into edges, detachments and blocks. Returns the keys that are
    /// blocked, or `None` if the budget ran out.
    async fn add_links(
        &mut self,
        view: &mut View<'_>,
        position: usize,
        keyed: Option<DatasetId>,
        links: Vec<(Key, Row)>,
        how: LoadOptions<'_>,
    ) -> Result<Option<foldhash::HashSet<Key>>> {
        let schema = view.schema();
        let reference = &schema.references[position];
        let detachable = !reference.detach.is_empty();
        let links: Vec<(Key, Key)> =
            links.into_iter().map(|(target, referrer)| (target, Key::new(referrer))).collect();
        let mut loaded = HashMap::default();
        if let Some(dataset) = keyed.filter(|_| detachable || how.within.is_some()) {
            let keys: Vec<Key> = links.iter().map(|(_, referrer)| referrer.clone()).collect();
            let records = view.fetch(dataset, &keys, Extra::None).await?;
            loaded.extend(records.into_iter().map(|record| (record.key(&schema.compiled), record)));
        }
        let mut blocked = foldhash::HashSet::default();
        for (key, referrer) in links {
            let Some(to) = self.position(reference.target, &key) else { continue };
            let family = self.members[to].family;
            let record = loaded.get(&referrer);
            let from = keyed.and_then(|dataset| self.position(dataset, &referrer));
            let own_family = from.map(|from| self.members[from].family);
            match (from, record) {
                (_, Some(record)) if how.within.is_some_and(|top| top.includes(&schema.compiled, record)) => {
                }
                (Some(from), _) if !detachable || own_family == Some(family) => {
                    // InnoDB will not delete a row that refers to itself, so that is cleared where it can be.
                    self.edges.extend((from != to || !reference.nullable.is_empty()).then_some(Edge {
                        from,
                        to,
                        reference: position,
                    }));
                }
                (_, Some(record))
                    if detachable && Detachment::is_allowed(&view.context(), reference, record) =>
                {
                    if !self.fits(record, how) {
                        return Ok(None);
                    }
                    self.detachments.push(Detachment {
                        reference: position,
                        record: Arc::clone(record),
                        family,
                        own_family,
                    });
                }
                _ if blocked.insert(key) => self.block(
                    schema,
                    &view.context(),
                    to,
                    reference,
                    detachable && record.is_some_and(|record| !view.context().awaits_erasure(record)),
                ),
                _ => {}
            }
        }
        Ok(Some(blocked))
    }

    pub(super) fn block(
        &mut self,
        schema: &Schema,
        context: &EvalContext<'_>,
        member: usize,
        reference: &Reference,
        held: bool,
    ) {
        let Member { record, family, .. } = &self.members[member];
        let family = &mut self.families[*family];
        family.obstacles.block(
            context,
            Some(&**record).filter(|record| record.dataset != self.top),
            reference.reason(schema, held),
        );
        family.waits |= reference.dataset.is_some_and(|dataset| schema.compiled.can_delete(dataset));
    }
}

impl Detachment {
    /// A row under a hold or exception is never changed. Nor is a column by which a hold may reach the row's descendants,
    /// or by which an erasure has yet to find it.
    pub(crate) fn is_allowed(
        context: &EvalContext<'_>,
        reference: &Reference,
        record: &LoadedRecord,
    ) -> bool {
        let spec = &context.compiled.datasets[record.dataset];
        let mut inherited = spec.subjects.iter().chain(&spec.tenant).chain(&spec.dated_by);
        let says_whose = inherited.any(|column| reference.detach.contains(&column.name));
        let passes_holds_down = says_whose && !spec.children.is_empty();
        !context.is_held(record)
            && context.excepted(record, &mut ReasonCollector::off()).status(context.now).is_none()
            && context.defects(record, &mut ReasonCollector::off()).status(context.now).is_none()
            && !(passes_holds_down
                && context.holds.may_reach_below(context.compiled, record, context.now.holds))
            && !(says_whose && context.awaits_erasure(record))
    }
}
