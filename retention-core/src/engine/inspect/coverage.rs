//! Counts the records that a hold covers now, and warns about datasets that it cannot reach.

use std::collections::BTreeMap;

use crate::base::{Key, quoted, quoted_list};
use crate::engine::context::Engine;
use crate::engine::load::{Extra, Pager, Reader, snapshots};
use crate::engine::registers::ERASURES;
use crate::engine::registers::scopes::{follows_parent, narrowing, orphans, reaches};
use crate::engine::safety::samples::Sampler;
use crate::engine::schema::Schema;
use crate::engine::{Result, registers};
use crate::eval::{
    CompiledPolicy, HoldIndex, Identifier, KnownIdentifiers, ReasonCollector, Unmatched, may_be_identifier,
};
use crate::model::{Hold, Scope};
use crate::policy::DatasetId;
use crate::store::{Access, Join, Paging};

/// Builds an index of this hold alone. Fails if the hold names a dataset or a column that the schema lacks.
pub(crate) fn index(schema: &Schema, hold: &Hold) -> Result<HoldIndex> {
    let mut index = HoldIndex::new(&schema.compiled);
    index.add(&schema.compiled, hold, |dataset, column: &str| schema.readable_name(dataset, column))?;
    Ok(index)
}

/// Returns a reader that knows this hold alone, once it has been placed.
async fn reader<'a>(engine: &'a Engine, schema: &'a Schema, hold: &Hold) -> Result<Reader<'a>> {
    let mut index = index(schema, hold)?;
    index.add_identifiers(&known_identifiers(engine, schema, hold).await?);
    Ok(Reader::with_holds(engine, schema, index))
}

async fn known_identifiers(engine: &Engine, schema: &Schema, hold: &Hold) -> Result<KnownIdentifiers> {
    let mut tx = engine.store.begin(Access::Read).await?;
    let mut known = registers::identifiers::stored(&mut tx).await?;
    let archived =
        Reader::new(engine, schema, hold.placed_at).archived_identifiers(&mut tx, &[&hold.scope]).await;
    registers::identifiers::merge(&mut known, archived.unwrap_or_default());
    Ok(known)
}

/// Warns of the ways in which a new hold on people reaches less than its author may expect.
pub(crate) async fn people_warnings(engine: &Engine, schema: &Schema, hold: &Hold) -> Result<Vec<String>> {
    let compiled = &schema.compiled;
    let mut warnings = Vec::new();
    let reader = reader(engine, schema, hold).await?;
    let known = known_identifiers(engine, schema, hold).await?;
    let mut view = reader.open(Access::Read).await?;
    let matched = compiled
        .identifiers_of(hold.scope.subject_kind.as_deref())
        .filter(|identifier| identifier.is_matched);
    let matched: Vec<&Identifier> = matched.collect();
    for subject in hold
        .scope
        .subjects
        .iter()
        .flatten()
        .filter(|subject| !matched.is_empty() && !known.contains_key(*subject))
    {
        let mut holders = Vec::new();
        for identifier in matched.iter().filter(|_| may_be_identifier(subject)) {
            holders.extend(view.holders(identifier, std::slice::from_ref(subject)).await?);
        }
        if let Some(id) = holders.iter().find_map(|(record, _)| compiled.subjects_of(record)?.pop()) {
            let id = quoted(&id.value.to_string());
            warnings.push(format!("{} is not an id, but belongs to the subject {id}; place a hold on that id to cover all their records", quoted(subject)));
        } else if !subject.contains('@') {
            warnings.push(format!(
                "no {} of the subject {} is known, so the hold reaches no record by it; if they had one, place a hold with it as the subject",
                quoted_list(matched.iter().map(|identifier| &identifier.name)),
                quoted(subject)
            ));
        }
    }
    for erasing in ERASURES
        .open(&mut view.tx)
        .await?
        .iter()
        .filter(|erasing| view.holds.covers_person(erasing, hold.placed_at))
        .collect::<Vec<_>>()
    {
        let work = registers::erasures::work(&mut view.tx, erasing.request).await?.unwrap_or_default();
        for (service, progress) in &work.services {
            let how_far = match progress.confirmed_at {
                Some(_) => "has already carried out",
                None if progress.is_unanswered => "may be carrying out",
                None => continue,
            };
            warnings.push(format!(
                "the service {} {how_far} erasure {} of a person whom the hold covers",
                quoted(service),
                erasing.request
            ));
        }
    }
    Ok(warnings)
}

/// What a hold covers at the moment.
pub(crate) struct Coverage {
    /// The number of covered records in each dataset that the hold can reach.
    pub(crate) datasets: BTreeMap<String, u64>,
    /// A description of each subject and key that the hold names but that matches no record.
    pub(crate) unmatched: Vec<String>,
    pub(crate) sampler: Sampler,
}

/// Counts the records that a hold covers, and collects a sample of them.
pub(crate) async fn count(engine: &Engine, schema: &Schema, hold: &Hold) -> Result<Coverage> {
    let reader = reader(engine, schema, hold).await?;
    let compiled = &schema.compiled;
    let scope = &hold.scope;
    let reached: Vec<DatasetId> =
        compiled.declared().filter(|&dataset| reaches(compiled, dataset, scope)).collect();
    let mut covered: BTreeMap<DatasetId, u64> = reached.iter().map(|&dataset| (dataset, 0)).collect();
    let mut unmatched = Unmatched::new(scope);
    let mut sampler = Sampler::default();
    for dataset in reached {
        // A child that is covered only through its parent is counted with that parent, unless the parent has been
        // deleted.
        let only_orphans = follows_parent(compiled, dataset, scope);
        let filter = if only_orphans {
            orphans(compiled, dataset, scope)
        } else {
            Some(narrowing(compiled, dataset, scope))
        };
        let Some(filter) = filter else { continue };
        let mut pager = Pager::default();
        while let Some(paging) = pager.page() {
            let mut view = reader.open(Access::Read).await?;
            let (records, next) = view.scan(dataset, &filter, paging, Extra::None).await?;
            let mut keys = Vec::new();
            for record in &records {
                if view.holds.registered_until(compiled, record, hold.placed_at, &mut ReasonCollector::off())
                    > hold.placed_at
                {
                    let is_named = unmatched.cross_off(compiled, &view.holds, record);
                    keys.extend(
                        (!only_orphans || (is_named && record.parent.is_none()))
                            .then(|| record.key(compiled)),
                    );
                }
            }
            drop(view);
            visit_with_descendants(&reader, scope, dataset, keys, &mut |dataset, keys| {
                *covered.entry(dataset).or_default() += keys.len() as u64;
                sampler.add(schema, dataset, keys);
            })
            .await?;
            pager.advance(next);
        }
    }
    let datasets = covered
        .into_iter()
        .map(|(dataset, count)| (compiled.datasets[dataset].name.clone(), count))
        .collect();
    Ok(Coverage { datasets, unmatched: unmatched.remaining(), sampler })
}

/// Counts the items of open intents that the hold covers. Their removal had begun before the hold was placed.
pub(crate) async fn in_flight(engine: &Engine, schema: &Schema, hold: &Hold) -> Result<u64> {
    let reader = reader(engine, schema, hold).await?;
    snapshots::held(&mut reader.open(Access::Read).await?).await
}

/// Calls `visit` with the keys of some covered records, and then with those of the descendants that are covered
/// through them.
async fn visit_with_descendants(
    reader: &Reader<'_>,
    scope: &Scope,
    dataset: DatasetId,
    keys: Vec<Key>,
    visit: &mut (dyn FnMut(DatasetId, &[Key]) + Send),
) -> Result<()> {
    let compiled = &reader.schema.compiled;
    let mut found = Some((dataset, keys));
    let mut pages = Vec::new();
    while let Some((dataset, keys)) = found.take() {
        visit(dataset, &keys);
        for &child in compiled.datasets[dataset]
            .children
            .iter()
            .filter(|&&child| follows_parent(compiled, child, scope))
        {
            pages.extend(
                keys.chunks(Join::MOST_KEYS).map(|parents| ((dataset, child), parents.to_vec(), None)),
            );
        }
        if let Some((link @ (_, child), parents, after)) = pages.pop() {
            let paging = Paging { after: after.as_ref(), limit: Pager::SIZE, reverse: false };
            let (rows, next) = reader.open(Access::Read).await?.children(link, &parents, paging).await?;
            pages.extend(next.map(|next| (link, parents, Some(next))));
            let keys = rows
                .into_iter()
                .map(|(_, row)| Key::new(row.into_iter().take(compiled.datasets[child].key_len)));
            found = Some((child, keys.collect()));
        }
    }
    Ok(())
}

/// Returns warnings about datasets in which a hold covers less, or more, than its author may expect.
pub(crate) fn warnings(compiled: &CompiledPolicy, scope: &Scope) -> Vec<String> {
    let names = |wanted: &dyn Fn(DatasetId) -> bool| {
        let names: Vec<&str> = compiled
            .declared()
            .filter(|&dataset| wanted(dataset))
            .map(|dataset| compiled.datasets[dataset].name.as_str())
            .collect();
        (!names.is_empty()).then(|| quoted_list(names))
    };
    let exposed = |dataset: DatasetId| {
        (compiled.can_delete(dataset)
            || compiled.can_change(dataset)
            || compiled.erasure_action(dataset).is_some())
            && scope.dataset.as_ref().is_none_or(|name| *name == compiled.datasets[dataset].name)
    };
    let mut warnings = Vec::new();
    if scope.subjects.is_some() {
        let missed = names(&|dataset| exposed(dataset) && !compiled.has_subject(dataset));
        warnings.extend(missed.map(|names| {
            format!("the hold cannot reach {names}, where the policy names no `subject` column")
        }));
    } else if scope.tenant.is_some() && scope.dataset.is_none() {
        let missed = names(&|dataset| exposed(dataset) && !compiled.has_tenant(dataset));
        warnings.extend(missed.map(|names| {
            format!("the hold cannot reach {names}, where the policy names no `tenant` column")
        }));
    }
    if scope.is_dated() {
        let undated =
            |dataset| compiled.lineage(dataset).all(|level| compiled.datasets[level].dated_by.is_none());
        let whole = names(&|dataset| reaches(compiled, dataset, scope) && undated(dataset));
        warnings.extend(whole.map(|names| {
            format!(
                "the dates do not narrow the hold in {names}, where the policy names no `dated_by` column"
            )
        }));
    }
    warnings
}
