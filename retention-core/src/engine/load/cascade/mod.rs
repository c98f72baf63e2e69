//! Loading a batch of records with all their descendants, and with every reference to any of them.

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

/// What to load into a [`CascadeGraph`].
#[derive(Clone, Copy)]
pub(crate) struct LoadOptions<'a> {
    pub(crate) action: Action,
    /// The maximum number of descendants and detachable rows to load. `None` loads none of them, for a caller that
    /// reads them itself.
    pub(crate) budget: Option<usize>,
    /// The root of a larger family that these records are part of. References from within that family are no obstacle.
    pub(crate) within: Option<&'a RootRecord>,
}

/// A root or a descendant in the graph.
pub(crate) struct Member {
    pub(crate) record: Arc<LoadedRecord>,
    /// The position of the member's family, which is also the position of its root among the members.
    pub(crate) family: usize,
    pub(super) parent: Option<usize>,
}

/// What prevents the action on one root and its descendants.
pub(crate) struct Family {
    pub(crate) obstacles: Obstacles,
    /// Whether the family is blocked by a record that a run may yet delete.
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
    /// The row's own family, if the row is a member of the graph.
    pub(crate) own_family: Option<usize>,
}

/// Some root records, their descendants, and the references to them.
pub(crate) struct CascadeGraph {
    /// The roots come first, and every member after its parent.
    pub(crate) members: Vec<Member>,
    /// One for each root.
    pub(crate) families: Vec<Family>,
    pub(super) edges: Vec<Edge>,
    pub(crate) detachments: Vec<Detachment>,
    /// The dataset of the roots. If the graph is part of a larger family, this is the dataset of that family's root.
    top: DatasetId,
    /// For each dataset that others are linked to, the members by key.
    by_key: HashMap<DatasetId, HashMap<Key, usize>>,
    /// The number of rows and of bytes that have been loaded, not counting the roots.
    loaded: (usize, usize),
}

impl CascadeGraph {
    /// Loads and evaluates everything that affects an action on `roots`, which must all be in one dataset. Returns
    /// `None` if that exceeds the budget.
    pub(crate) async fn gather(
        view: &mut View<'_>,
        dataset: DatasetId,
        roots: Records,
        options: LoadOptions<'_>,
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
            top: options.within.map_or(dataset, |top| top.dataset),
            by_key: HashMap::default(),
            loaded: (0, 0),
        };
        let datasets = if options.budget.is_some() { schema.compiled.family(dataset) } else { vec![dataset] };
        for &child in &datasets[1..] {
            if !graph.add_children(view, child, options).await? {
                return Ok(None);
            }
        }
        for &target in datasets.iter().filter(|_| options.action == Action::Delete) {
            for &reference in &schema.bound[target].referrers {
                if !graph.add_referrers(view, reference, options).await? {
                    return Ok(None);
                }
            }
        }
        if schema.compiled.source(dataset).is_some() {
            graph.block_linked_objects(view, options.action).await?;
        }
        if options.action == Action::Anonymize {
            graph.block_pending_erasures(&view.context());
        }
        if options.action == Action::Delete {
            keys::keep_unshredded(view, &mut graph).await?;
        }
        Ok(Some(graph))
    }

    /// Blocks an anonymisation that would hide the record or a descendant from an erasure that has yet to reach it.
    fn block_pending_erasures(&mut self, context: &EvalContext<'_>) {
        for Member { record, family, .. } in &self.members {
            if context.would_hide_from_erasure(record, self.top) {
                let descendant = Some(&**record).filter(|record| record.dataset != self.top);
                self.families[*family].obstacles.block(context, descendant, Reason::ErasurePending);
            }
        }
    }

    /// Blocks the removal of each object that a row still links to. Such an object is the row's file, so the row's date
    /// decides when it is removed.
    ///
    /// A change of storage class is not blocked, because the link still works afterwards.
    async fn block_linked_objects(&mut self, view: &mut View<'_>, action: Action) -> Result<()> {
        let context = view.context();
        let model = &view.schema().compiled.policy.model;
        let leaves_store = |record: &LoadedRecord| {
            let to = context
                .eligible(record, action)
                .ok()
                .and_then(|timing| model.rules[timing.rule?].to.as_ref());
            action == Action::Delete || to.is_some_and(|to| model.store(&to.text).is_some())
        };
        let (families, paths): (Vec<usize>, Vec<String>) = self
            .members
            .iter()
            .filter(|member| leaves_store(&member.record))
            .map(|member| (member.family, member.record.key(context.compiled).to_string()))
            .unzip();
        for store in model.object_stores(self.top) {
            let mut needed = links::needed(view, store, &paths).await?;
            for (&family, reason) in
                families.iter().zip(&paths).filter_map(|(family, path)| Some((family, needed.remove(path)?)))
            {
                self.families[family].obstacles.block(&view.context(), None, reason);
            }
        }
        Ok(())
    }

    /// Indexes one dataset's members by key, and returns their keys in the order in which they were loaded.
    fn index(&mut self, compiled: &CompiledPolicy, dataset: DatasetId) -> Vec<Key> {
        let of_dataset =
            || self.members.iter().enumerate().filter(|(_, member)| member.record.dataset == dataset);
        self.by_key.entry(dataset).or_insert_with(|| {
            of_dataset().map(|(position, member)| (member.record.key(compiled), position)).collect()
        });
        of_dataset().map(|(_, member)| member.record.key(compiled)).collect()
    }

    fn position(&self, dataset: DatasetId, key: &Key) -> Option<usize> {
        self.by_key.get(&dataset)?.get(key).copied()
    }

    /// Counts a row against the budget, and returns whether it fits.
    fn fits(&mut self, record: &LoadedRecord, options: LoadOptions<'_>) -> bool {
        self.loaded = (self.loaded.0 + 1, self.loaded.1 + record.footprint());
        options.budget.is_some_and(|budget| self.loaded.0 <= budget) && self.loaded.1 <= 3 * PAGE_BYTES
    }

    /// Loads the members' children in one dataset. Returns false if that exceeds the budget.
    async fn add_children(
        &mut self,
        view: &mut View<'_>,
        child: DatasetId,
        options: LoadOptions<'_>,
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
                    if !self.fits(&record, options) {
                        return Ok(false);
                    }
                    self.members.push(Member { record, family, parent: Some(above) });
                }
                view.complete(
                    self.members[first..].iter().map(|member| Arc::clone(&member.record)).collect(),
                )
                .await?;
                for Member { record, family, .. } in &self.members[first..] {
                    self.families[*family].obstacles.add_descendant(&view.context(), record, options.action);
                }
                pager.advance(next);
            }
        }
        Ok(true)
    }

    /// Follows the schema's reference at `position` back to the rows that refer to members. Returns false if that
    /// exceeds the budget.
    async fn add_referrers(
        &mut self,
        view: &mut View<'_>,
        position: usize,
        options: LoadOptions<'_>,
    ) -> Result<bool> {
        let schema = view.schema();
        let reference = &schema.references[position];
        let detachable = !reference.detach.is_empty();
        if detachable && options.budget.is_none() {
            return Ok(true);
        }
        // Usually it is enough to know that some row refers to a member. The rows' keys are needed only if the rows can
        // be detached, may be members themselves, or may have been deleted earlier in a plan.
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
                let Some(blocked) = self.add_links(view, position, keyed, links, options).await? else {
                    return Ok(false);
                };
                after = next;
                // One referrer is enough to block a record, which may have millions.
                keys.retain(|key| after.is_some() && !blocked.contains(key));
            }
        }
        Ok(true)
    }

    /// Classifies each reference in a page as an edge, a detachment or a block. Returns the keys of the blocked
    /// members, or `None` if the budget ran out.
    async fn add_links(
        &mut self,
        view: &mut View<'_>,
        position: usize,
        keyed: Option<DatasetId>,
        links: Vec<(Key, Row)>,
        options: LoadOptions<'_>,
    ) -> Result<Option<foldhash::HashSet<Key>>> {
        let schema = view.schema();
        let reference = &schema.references[position];
        let detachable = !reference.detach.is_empty();
        let links: Vec<(Key, Key)> =
            links.into_iter().map(|(target, referrer)| (target, Key::new(referrer))).collect();
        let mut loaded = HashMap::default();
        if let Some(dataset) = keyed.filter(|_| detachable || options.within.is_some()) {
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
                (_, Some(record))
                    if options.within.is_some_and(|top| top.includes(&schema.compiled, record)) => {}
                (Some(from), _) if !detachable || own_family == Some(family) => {
                    // InnoDB will not delete a row that refers to itself. Such a reference becomes an edge if it is
                    // nullable, so that it is cleared first.
                    self.edges.extend((from != to || !reference.nullable.is_empty()).then_some(Edge {
                        from,
                        to,
                        reference: position,
                    }));
                }
                (_, Some(record))
                    if detachable && Detachment::is_allowed(&view.context(), reference, record) =>
                {
                    if !self.fits(record, options) {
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

    /// Blocks a member's family because of a reference to that member. `held` says that the referring row could have
    /// been detached if it were not protected.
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
    /// Returns whether the record's reference may be set to NULL.
    ///
    /// A row is never changed if it is under a hold or an exception, or cannot be identified. A subject, tenant or date
    /// column is not cleared if a hold may cover the row's descendants through it, or if an erasure has yet to reach
    /// the row.
    pub(crate) fn is_allowed(
        context: &EvalContext<'_>,
        reference: &Reference,
        record: &LoadedRecord,
    ) -> bool {
        let spec = &context.compiled.datasets[record.dataset];
        let mut inherited = spec.subjects.iter().chain(&spec.tenant).chain(&spec.dated_by);
        let clears_owner = inherited.any(|column| reference.detach.contains(&column.name));
        let passes_holds_down = clears_owner && !spec.children.is_empty();
        !context.is_held(record)
            && context.excepted(record, &mut ReasonCollector::off()).status(context.now).is_none()
            && context.defects(record, &mut ReasonCollector::off()).status(context.now).is_none()
            && !(passes_holds_down
                && context.holds.may_reach_below(context.compiled, record, context.now.holds))
            && !(clears_owner && context.awaits_erasure(record))
    }
}
