//! What a hold covers at the moment, and what it cannot reach.

use std::collections::BTreeMap;

use crate::eligibility::{HoldIndex, Notes, Rulebook, Unmatched};
use crate::engine::read::{Extra, Reader, bundled};
use crate::engine::registers::scopes::{follows_parent, narrowing, orphans, reaches};
use crate::engine::samples::Sampler;
use crate::engine::{Engine, Result, Schema};
use crate::store::{Access, Join, Paging};
use crate::text::quoted_list;
use crate::{Hold, Key, Scope};

/// The hold alone, indexed. It fails if the hold names what the schema lacks.
pub(super) fn index(schema: &Schema, hold: &Hold) -> Result<HoldIndex> {
    let mut index = HoldIndex::new(&schema.book);
    index.add(&schema.book, hold, |dataset, column: &str| schema.spell(dataset, column))?;
    Ok(index)
}

/// What a hold covers at the moment.
pub(super) struct Coverage {
    /// How many records of each dataset that it can reach.
    pub(super) datasets: BTreeMap<String, u64>,
    /// The subjects and keys that it names and that no record has, in words.
    pub(super) unmatched: Vec<String>,
    pub(super) sampler: Sampler,
}

pub(super) async fn count(engine: &Engine, schema: &Schema, hold: &Hold) -> Result<Coverage> {
    let reader = Reader::with_holds(engine, schema, index(schema, hold)?);
    let book = &schema.book;
    let scope = &hold.scope;
    let reached: Vec<usize> = (0..book.declared()).filter(|&dataset| reaches(book, dataset, scope)).collect();
    let mut covered: BTreeMap<usize, u64> = reached.iter().map(|&dataset| (dataset, 0)).collect();
    let mut unmatched = Unmatched::new(scope);
    let mut sampler = Sampler::default();
    for dataset in reached {
        // A child that follows its parent is counted with it, unless that parent has been deleted.
        let only_orphans = follows_parent(book, dataset, scope);
        let filter =
            if only_orphans { orphans(book, dataset, scope) } else { Some(narrowing(book, dataset, scope)) };
        let Some(filter) = filter else { continue };
        let mut after = None;
        loop {
            let mut view = reader.open(Access::Read).await?;
            let paging = Paging { after: after.as_ref(), limit: Reader::PAGE, reverse: false };
            let (records, next) = view.scan(dataset, &filter, paging, Extra::None).await?;
            let mut keys = Vec::new();
            for facts in &records {
                if view.holds.registered_until(book, facts, hold.placed_at, &mut Notes::off())
                    > hold.placed_at
                {
                    let is_named = unmatched.cross_off(book, &view.holds, facts);
                    keys.extend(
                        (!only_orphans || (is_named && facts.parent.is_none())).then(|| facts.key(book)),
                    );
                }
            }
            drop(view);
            count_down(&reader, scope, dataset, keys, &mut |dataset, keys| {
                *covered.entry(dataset).or_default() += keys.len() as u64;
                sampler.add(schema, dataset, keys);
            })
            .await?;
            after = next;
            if after.is_none() {
                break;
            }
        }
    }
    let datasets =
        covered.into_iter().map(|(dataset, count)| (book.shapes[dataset].name.clone(), count)).collect();
    Ok(Coverage { datasets, unmatched: unmatched.remaining(), sampler })
}

pub(super) async fn in_flight(engine: &Engine, schema: &Schema, hold: &Hold) -> Result<u64> {
    let reader = Reader::with_holds(engine, schema, index(schema, hold)?);
    bundled::held(&mut reader.open(Access::Read).await?).await
}

/// Visits the keys of some covered records, and those of the descendants that follow them.
async fn count_down(
    reader: &Reader<'_>,
    scope: &Scope,
    dataset: usize,
    keys: Vec<Key>,
    visit: &mut (dyn FnMut(usize, &[Key]) + Send),
) -> Result<()> {
    let book = &reader.schema.book;
    let mut found = Some((dataset, keys));
    let mut pages = Vec::new();
    while let Some((dataset, keys)) = found.take() {
        visit(dataset, &keys);
        for &child in
            book.shapes[dataset].children.iter().filter(|&&child| follows_parent(book, child, scope))
        {
            pages.extend(keys.chunks(Join::MOST_KEYS).map(|parents| (child, parents.to_vec(), None)));
        }
        if let Some((child, parents, after)) = pages.pop() {
            let paging = Paging { after: after.as_ref(), limit: Reader::PAGE, reverse: false };
            let (rows, next) = reader.open(Access::Read).await?.children(child, &parents, paging).await?;
            pages.extend(next.map(|next| (child, parents, Some(next))));
            let keys =
                rows.into_iter().map(|(_, row)| Key::new(row.into_iter().take(book.shapes[child].key_len)));
            found = Some((child, keys.collect()));
        }
    }
    Ok(())
}

/// Where the hold does less, or more, than its author may think.
pub(super) fn warnings(book: &Rulebook, scope: &Scope) -> Vec<String> {
    let names = |wanted: &dyn Fn(usize) -> bool| {
        let names: Vec<&str> =
            (0..book.declared()).filter(|&at| wanted(at)).map(|at| book.shapes[at].name.as_str()).collect();
        (!names.is_empty()).then(|| quoted_list(names))
    };
    let exposed = |dataset: usize| {
        (book.can_delete(dataset) || book.can_change(dataset) || book.erased_by(dataset).is_some())
            && scope.dataset.as_ref().is_none_or(|name| *name == book.shapes[dataset].name)
    };
    let mut warnings = Vec::new();
    if scope.subjects.is_some() {
        let missed = names(&|dataset| exposed(dataset) && !book.has_subject(dataset));
        warnings
            .extend(missed.map(|names| format!("the hold cannot reach {names}, for want of a `subject`")));
    } else if scope.tenant.is_some() && scope.dataset.is_none() {
        let missed = names(&|dataset| exposed(dataset) && !book.has_tenant(dataset));
        warnings.extend(missed.map(|names| format!("the hold cannot reach {names}, for want of a `tenant`")));
    }
    if scope.is_dated() {
        let undated = |dataset| book.lineage(dataset).all(|level| book.shapes[level].dated_by.is_none());
        let whole = names(&|dataset| reaches(book, dataset, scope) && undated(dataset));
        warnings.extend(
            whole.map(|names| {
                format!("the dates do not narrow the hold in {names}, for want of a `dated_by`")
            }),
        );
    }
    warnings
}
