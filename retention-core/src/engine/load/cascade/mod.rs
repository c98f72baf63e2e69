//! Loading a batch of records with all their descendants, and with every reference to any of them.

mod descendants;
pub(crate) mod keys;

use std::sync::Arc;

use foldhash::HashMap;

use super::view::Records;
use super::{Extra, Pager, RootRecord, View, linked_files};
use crate::base::derived::overlaps;
use crate::base::{Key, Reason};
use crate::engine::Result;
use crate::engine::schema::{Reference, Schema};
use crate::eval::{CompiledPolicy, EvalContext, LoadedRecord, Obstacles, ReasonCollector};
use crate::policy::{Action, Dataset, DatasetId};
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

/// A root, a descendant, or a record that a `cascade` reaches.
///
/// Each family is complete, so that it can go or stay by itself. A record that several families reach has a *copy* in each.
pub(crate) struct Member {
    pub(crate) record: Arc<LoadedRecord>,
    /// The position of the member's family, which is also the position of its root among the members.
    pub(crate) family: usize,
    pub(super) parent: Option<usize>,
    /// The next copy of the same record. The copies form a ring.
    twin: Option<usize>,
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
    /// The row's position, if it is a member of the graph.
    pub(crate) member: Option<usize>,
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
    /// The first copy of each member by its key. It has only the datasets that others are linked to, unless the graph can
    /// have copies.
    by_key: HashMap<DatasetId, HashMap<Key, usize>>,
    /// Whether a `cascade` can bring a record into several families.
    pub(crate) has_copies: bool,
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
                .map(|(family, record)| Member { record, family, parent: None, twin: None })
                .collect(),
            edges: Vec::new(),
            detachments: Vec::new(),
            top: options.within.map_or(dataset, |top| top.dataset),
            by_key: HashMap::default(),
            has_copies: options.action == Action::Delete
                && options.budget.is_some()
                && schema.compiled.has_cascades(dataset),
            loaded: (0, 0),
        };
        if options.budget.is_some() && !graph.add_descendants(view, options).await? {
            return Ok(None);
        }
        let datasets = if options.budget.is_some() { schema.compiled.reach(dataset) } else { vec![dataset] };
        for &target in datasets.iter().filter(|_| options.action == Action::Delete) {
            for &reference in schema.bound[target]
                .referrers
                .iter()
                .filter(|&&reference| !schema.references[reference].cascades)
            {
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
            let mut needed = linked_files::needed(view, store, &paths).await?;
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
        let firsts =
            of_dataset().filter(|(position, _)| self.copies(*position).all(|copy| copy >= *position));
        firsts.map(|(_, member)| member.record.key(compiled)).collect()
    }

    /// Returns the positions of the copies of a record.
    fn positions(&self, dataset: DatasetId, key: &Key) -> impl Iterator<Item = usize> + use<'_> {
        let first = self.by_key.get(&dataset).and_then(|members| members.get(key)).copied();
        first.into_iter().flat_map(|first| self.copies(first))
    }

    /// Returns the position of a member, and then those of its other copies.
    pub(crate) fn copies(&self, member: usize) -> impl Iterator<Item = usize> + use<'_> {
        std::iter::successors(Some(member), move |&copy| {
            self.members[copy].twin.filter(|next| *next != member)
        })
    }

    /// Counts a row against the budget, and returns whether it fits.
    fn fits(&mut self, record: &LoadedRecord, options: LoadOptions<'_>) -> bool {
        self.loaded = (self.loaded.0 + 1, self.loaded.1 + record.footprint());
        options.budget.is_some_and(|budget| self.loaded.0 <= budget) && self.loaded.1 <= 3 * PAGE_BYTES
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
        // be detached, may be members themselves, or may have been deleted or cleared earlier in a plan.
        let keyed = reference.dataset.filter(|&dataset| {
            detachable
                || schema.compiled.carriers(dataset).contains(&self.top)
                || view.reader.overlay().has_changed(dataset, position)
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
            if let Some(top) = options.within {
                view.trace(top, &records).await?;
            }
            loaded.extend(records.into_iter().map(|record| (record.key(&schema.compiled), record)));
        }
        let mut blocked = foldhash::HashSet::default();
        let mut blocked_copies = foldhash::HashSet::default();
        let links = links.iter().flat_map(|(key, referrer)| {
            self.positions(reference.target, key).map(move |to| (key, to, referrer))
        });
        for (key, to, referrer) in links.collect::<Vec<_>>() {
            let family = self.members[to].family;
            let record = loaded.get(referrer);
            let from = keyed.and_then(|dataset| {
                self.positions(dataset, referrer).min_by_key(|&copy| self.members[copy].family != family)
            });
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
                        member: from,
                    });
                }
                _ if blocked_copies.insert(to) => {
                    let is_held =
                        detachable && record.is_some_and(|record| !view.context().awaits_erasure(record));
                    self.block(schema, &view.context(), to, reference, is_held);
                    blocked.extend(
                        self.copies(to).all(|copy| blocked_copies.contains(&copy)).then(|| key.clone()),
                    );
                }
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
        let mut inherited = spec.person_columns().chain(&spec.tenant).chain(&spec.dated_by);
        let clears_owner = inherited.any(|column| reference.detach.contains(&column.name));
        let declared = context.compiled.policy.model.datasets.get(record.dataset);
        let hides_record = declared
            .into_iter()
            .flat_map(Dataset::identifying_columns)
            .any(|name| reference.detach.iter().any(|column| overlaps(&name.text, column)))
            || spec.dated_by.iter().any(|column| reference.detach.contains(&column.name));
        let passes_holds_down = clears_owner && !spec.children.is_empty();
        !context.is_held(record)
            && context.excepted(record, &mut ReasonCollector::off()).status(context.now).is_none()
            && context.defects(record, &mut ReasonCollector::off()).status(context.now).is_none()
            && !(passes_holds_down
                && context.holds.may_reach_below(context.compiled, record, context.now.holds))
            && !(hides_record && context.awaits_erasure(record))
    }
}
