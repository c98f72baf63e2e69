//! Some records with all their descendants, and every reference to any of them.

pub(in crate::engine) mod keys;

use std::sync::Arc;

use foldhash::HashMap;

use super::top::Top;
use super::view::Records;
use super::{Extra, Reader, View, links};
use crate::eligibility::{Facts, Judge, Notes, Obstacles, Rulebook};
use crate::engine::schema::Reference;
use crate::engine::{Result, Schema};
use crate::store::{Join, PAGE_BYTES, Paging, Row};
use crate::{Action, Key, Reason};

/// How to gather a forest.
#[derive(Clone, Copy)]
pub(in crate::engine) struct Gathering<'a> {
    pub(in crate::engine) action: Action,
    /// The most descendants and detachable rows to load. `None` loads none of them, for a caller that
    /// will go through them itself.
    pub(in crate::engine) budget: Option<usize>,
    /// When surveying part of a larger family: references from the rest of it are no obstacle.
    pub(in crate::engine) within: Option<&'a Top>,
}

pub(in crate::engine) struct Member {
    pub(in crate::engine) facts: Arc<Facts>,
    /// The position of its root.
    pub(in crate::engine) family: usize,
    pub(super) parent: Option<usize>,
}

pub(in crate::engine) struct Family {
    pub(in crate::engine) obstacles: Obstacles,
    /// Whether it is blocked by a record that a run may yet delete.
    pub(in crate::engine) waits: bool,
}

/// A reference from one member to another.
pub(super) struct Edge {
    pub(super) from: usize,
    pub(super) to: usize,
    pub(super) reference: usize,
}

/// A row outside a family whose reference to it may be set to NULL.
pub(in crate::engine) struct Detachment {
    pub(in crate::engine) reference: usize,
    pub(in crate::engine) facts: Arc<Facts>,
    pub(in crate::engine) family: usize,
    /// The row's own family, if it is a member of the forest.
    pub(in crate::engine) own_family: Option<usize>,
}

pub(in crate::engine) struct Forest {
    /// The roots come first, and every member after its parent.
    pub(in crate::engine) members: Vec<Member>,
    /// One for each root.
    pub(in crate::engine) families: Vec<Family>,
    pub(super) edges: Vec<Edge>,
    pub(in crate::engine) detachments: Vec<Detachment>,
    /// The dataset whose records are at the top, as opposed to being descendants.
    top: usize,
    /// For each dataset that others are linked to, the members by key.
    by_key: HashMap<usize, HashMap<Key, usize>>,
    /// Rows and bytes loaded besides the roots.
    loaded: (usize, usize),
}

impl Forest {
    /// Loads and judges everything that bears on an action on `roots`, which are of one dataset.
    /// Returns `None` if that is more than the budget.
    pub(in crate::engine) async fn gather(
        view: &mut View<'_>,
        dataset: usize,
        roots: Records,
        how: Gathering<'_>,
    ) -> Result<Option<Forest>> {
        let schema = view.schema();
        let mut forest = Forest {
            families: roots
                .iter()
                .map(|_| Family { obstacles: Obstacles::default(), waits: false })
                .collect(),
            members: roots
                .into_iter()
                .enumerate()
                .map(|(family, facts)| Member { facts, family, parent: None })
                .collect(),
            edges: Vec::new(),
            detachments: Vec::new(),
            top: how.within.map_or(dataset, |top| top.dataset),
            by_key: HashMap::default(),
            loaded: (0, 0),
        };
        let datasets = if how.budget.is_some() { schema.book.family(dataset) } else { vec![dataset] };
        for &child in &datasets[1..] {
            if !forest.add_children(view, child, how).await? {
                return Ok(None);
            }
        }
        for &target in datasets.iter().filter(|_| how.action == Action::Delete) {
            for &reference in &schema.bound[target].referrers {
                if !forest.add_referrers(view, reference, how).await? {
                    return Ok(None);
                }
            }
        }
        if schema.book.source(dataset).is_some() {
            forest.add_rows_that_link(view, how.action).await?;
        }
        if how.action == Action::Anonymize {
            forest.keep_owners(&view.judge());
        }
        if how.action == Action::Delete {
            keys::keep_unshredded(view, &mut forest).await?;
        }
        Ok(Some(forest))
    }

    /// A record must go on saying whose it and its descendants are, until their erasure has reached them.
    fn keep_owners(&mut self, judge: &Judge<'_>) {
        for Member { facts, family, .. } in &self.members {
            if judge.would_be_disowned(facts, self.top) {
                let descendant = Some(&**facts).filter(|facts| facts.dataset != self.top);
                self.families[*family].obstacles.block(judge, descendant, Reason::ErasurePending);
            }
        }
    }

    /// An object that a row names is that row's file, and the row's date decides. Another class of storage leaves the link whole.
    async fn add_rows_that_link(&mut self, view: &mut View<'_>, action: Action) -> Result<()> {
        let judge = view.judge();
        let model = &view.schema().book.policy.model;
        let leaves = |facts: &Facts| {
            let to = judge.ripe(facts, action).ok().and_then(|timing| model.rules[timing.rule?].to.as_ref());
            action == Action::Delete || to.is_some_and(|to| model.store(&to.text).is_some())
        };
        let (families, paths): (Vec<usize>, Vec<String>) = self
            .members
            .iter()
            .filter(|member| leaves(&member.facts))
            .map(|member| (member.family, member.facts.key(judge.book).to_string()))
            .unzip();
        for store in model.tiers(self.top) {
            let mut needed = links::needed(view, store, &paths).await?;
            for (&family, reason) in
                families.iter().zip(&paths).filter_map(|(family, path)| Some((family, needed.remove(path)?)))
            {
                self.families[family].obstacles.block(&view.judge(), None, reason);
            }
        }
        Ok(())
    }

    /// The keys of one dataset's members, in the order in which they were loaded.
    fn index(&mut self, book: &Rulebook, dataset: usize) -> Vec<Key> {
        let of_dataset =
            || self.members.iter().enumerate().filter(|(_, member)| member.facts.dataset == dataset);
        self.by_key
            .entry(dataset)
            .or_insert_with(|| of_dataset().map(|(at, member)| (member.facts.key(book), at)).collect());
        of_dataset().map(|(_, member)| member.facts.key(book)).collect()
    }

    fn position(&self, dataset: usize, key: &Key) -> Option<usize> {
        self.by_key.get(&dataset)?.get(key).copied()
    }

    /// Counts a row against the budget, and says whether it fits.
    fn fits(&mut self, facts: &Facts, how: Gathering<'_>) -> bool {
        self.loaded = (self.loaded.0 + 1, self.loaded.1 + facts.footprint());
        how.budget.is_some_and(|budget| self.loaded.0 <= budget) && self.loaded.1 <= 3 * PAGE_BYTES
    }

    async fn add_children(&mut self, view: &mut View<'_>, child: usize, how: Gathering<'_>) -> Result<bool> {
        let book = &view.schema().book;
        let Some(parent) = book.shapes[child].parent else { return Ok(true) };
        for keys in self.index(book, parent).chunks(Join::MOST_KEYS) {
            let mut after = None;
            loop {
                let paging = Paging { after: after.as_ref(), limit: Reader::PAGE, reverse: false };
                let (rows, next) = view.children(child, keys, paging).await?;
                let first = self.members.len();
                for (key, row) in rows {
                    let Some(above) = self.position(parent, &key) else { continue };
                    let Member { facts, family, .. } = &self.members[above];
                    let facts = Arc::new(Facts::new(child, row, Some(Arc::clone(facts))));
                    let family = *family;
                    if !self.fits(&facts, how) {
                        return Ok(false);
                    }
                    self.members.push(Member { facts, family, parent: Some(above) });
                }
                view.complete(self.members[first..].iter().map(|member| Arc::clone(&member.facts)).collect())
                    .await?;
                for Member { facts, family, .. } in &self.members[first..] {
                    self.families[*family].obstacles.add_descendant(&view.judge(), facts, how.action);
                }
                after = next;
                if after.is_none() {
                    break;
                }
            }
        }
        Ok(true)
    }

    async fn add_referrers(
        &mut self,
        view: &mut View<'_>,
        position: usize,
        how: Gathering<'_>,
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
                || schema.book.lineage(dataset).any(|level| level == self.top)
                || view.reader.gone().has_any(dataset)
        });
        if let Some(dataset) = keyed {
            self.index(&schema.book, dataset);
        }
        for keys in self.index(&schema.book, reference.target).chunks(Join::MOST_KEYS) {
            let mut keys = keys.to_vec();
            let mut after = None;
            while !keys.is_empty() {
                let paging = Paging { after: after.as_ref(), limit: Reader::PAGE, reverse: false };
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
        keyed: Option<usize>,
        links: Vec<(Key, Row)>,
        how: Gathering<'_>,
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
            loaded.extend(records.into_iter().map(|facts| (facts.key(&schema.book), facts)));
        }
        let mut blocked = foldhash::HashSet::default();
        for (key, referrer) in links {
            let Some(to) = self.position(reference.target, &key) else { continue };
            let family = self.members[to].family;
            let facts = loaded.get(&referrer);
            let from = keyed.and_then(|dataset| self.position(dataset, &referrer));
            let own_family = from.map(|from| self.members[from].family);
            match (from, facts) {
                (_, Some(facts)) if how.within.is_some_and(|top| top.includes(&schema.book, facts)) => {}
                (Some(from), _) if !detachable || own_family == Some(family) => {
                    // InnoDB will not delete a row that refers to itself, so that is cleared where it can be.
                    self.edges.extend((from != to || !reference.nullable.is_empty()).then_some(Edge {
                        from,
                        to,
                        reference: position,
                    }));
                }
                (_, Some(facts)) if detachable && Detachment::is_allowed(&view.judge(), reference, facts) => {
                    if !self.fits(facts, how) {
                        return Ok(None);
                    }
                    self.detachments.push(Detachment {
                        reference: position,
                        facts: Arc::clone(facts),
                        family,
                        own_family,
                    });
                }
                _ if blocked.insert(key) => self.block(
                    schema,
                    &view.judge(),
                    to,
                    reference,
                    detachable && facts.is_some_and(|facts| !view.judge().awaits_erasure(facts)),
                ),
                _ => {}
            }
        }
        Ok(Some(blocked))
    }

    pub(super) fn block(
        &mut self,
        schema: &Schema,
        judge: &Judge<'_>,
        member: usize,
        reference: &Reference,
        held: bool,
    ) {
        let Member { facts, family, .. } = &self.members[member];
        let family = &mut self.families[*family];
        family.obstacles.block(
            judge,
            Some(&**facts).filter(|facts| facts.dataset != self.top),
            reference.reason(schema, held),
        );
        family.waits |= reference.dataset.is_some_and(|dataset| schema.book.can_delete(dataset));
    }
}

impl Detachment {
    /// A row under a hold or exception is never changed. Nor is a column by which a hold may reach the row's descendants,
    /// or by which an erasure has yet to find it.
    pub(in crate::engine) fn is_allowed(judge: &Judge<'_>, reference: &Reference, facts: &Facts) -> bool {
        let shape = &judge.book.shapes[facts.dataset];
        let mut inherited = shape.subjects.iter().chain(&shape.tenant).chain(&shape.dated_by);
        let says_whose = inherited.any(|slot| reference.detach.contains(&slot.name));
        let passes_holds_down = says_whose && !shape.children.is_empty();
        !judge.is_held(facts)
            && judge.excepted(facts, &mut Notes::off()).status(judge.now).is_none()
            && judge.defects(facts, &mut Notes::off()).status(judge.now).is_none()
            && !(passes_holds_down && judge.holds.may_reach_below(judge.book, facts, judge.now.holds))
            && !(says_whose && judge.awaits_erasure(facts))
    }
}
