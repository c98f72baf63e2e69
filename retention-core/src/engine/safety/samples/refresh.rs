//! Refreshes the samples, so that they keep up with new records and harmless migrations.

use std::collections::BTreeMap;
use std::sync::Arc;

use chrono::TimeDelta;

use super::{AT_EACH_END, SAMPLES, Sample, Sampler, check, id_of, put, tables_of};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::load::{Extra, Pager, Reader};
use crate::engine::registers::documents;
use crate::engine::registers::scopes::{follows_parent, narrowing, reaches};
use crate::engine::schema::Schema;
use crate::eval::HoldOrException;
use crate::model::Scope;
use crate::policy::DatasetId;
use crate::store::{Access, Filter, State};

/// Taking a sample can mean reading whole tables, so it is done no more often than this.
const INTERVAL: TimeDelta = TimeDelta::hours(20);

/// Takes new samples, in one pass, for the holds and exceptions that need them. It also removes the samples of those
/// that have ended.
///
/// It refuses if a sample that it was about to replace shows a lapse.
pub(crate) async fn refresh_due(engine: &Engine, schema: &Schema) -> Result<()> {
    // The samples are read before the holds. Otherwise the sample of a hold that is placed in between would look like
    // that of a hold that has ended.
    let documents = engine.store.begin(Access::Read).await?.documents(SAMPLES, true).await?;
    let parsed =
        documents.iter().map(|document| Ok((document.id.clone(), documents::parse(SAMPLES, document)?)));
    let mut stored = parsed.collect::<Result<BTreeMap<String, Sample>>>()?;
    let now = engine.clock.now();
    let reader = Reader::new(engine, schema, now);
    let holds = Arc::clone(&reader.open(Access::Read).await?.holds);
    let tables = tables_of(schema);
    let tables_id = id_of(&tables)?;

    let mut due = BTreeMap::new();
    for (keeper, scope) in holds.scopes() {
        let old = stored.remove(&keeper.to_string());
        let is_outdated = |old: &Sample| {
            old.refreshed_at.is_none_or(|refreshed_at| now - refreshed_at >= INTERVAL)
                && (old.tables != tables_id || has_room(schema, scope, old))
        };
        if old.as_ref().is_none_or(is_outdated) {
            due.insert(keeper, (scope, old));
        }
    }
    if !stored.is_empty() {
        let mut tx = engine.store.begin(Access::Dispose).await?;
        for ended in stored.keys() {
            tx.remove_document(SAMPLES, ended).await?;
        }
        tx.commit().await?;
    }

    if due.is_empty() {
        return Ok(());
    }

    let mut samplers: BTreeMap<_, _> = due.keys().map(|keeper| (*keeper, Sampler::default())).collect();
    for dataset in schema.compiled.declared() {
        let scopes =
            due.values().map(|(scope, _)| *scope).filter(|scope| is_searched(schema, dataset, scope));
        let filters: Vec<Filter> = scopes.map(|scope| narrowing(&schema.compiled, dataset, scope)).collect();
        if !filters.is_empty() {
            sample_dataset(&reader, dataset, &union(filters), &mut samplers).await?;
        }
    }
    let mut samples = BTreeMap::new();
    let mut at_risk = BTreeMap::new();
    for ((keeper, (_, old)), sampler) in due.into_iter().zip(samplers.into_values()) {
        let records = sampler.finish(engine, schema, &tables).await?;
        let mut new = Sample { tables: tables_id.clone(), refreshed_at: Some(now), has_loss: false, records };
        if let Some(old) = old {
            let forgets_nothing = new.includes(&old)?;
            for (table, records) in &old.records {
                new.records.entry(table.clone()).or_insert_with(|| records.clone());
            }
            if !forgets_nothing {
                at_risk.insert(keeper, old);
            }
        }
        samples.insert(keeper, new);
    }
    // The old sample is the only sign that records have been lost, so it is kept until someone accepts the loss.
    let losses = check::losses(&reader, Some(&at_risk.keys().copied().collect())).await?;
    for (keeper, _) in &losses {
        if let Some(old) = at_risk.remove(keeper) {
            samples.insert(*keeper, Sample { refreshed_at: Some(now), has_loss: true, ..old });
        }
    }
    put(engine, &tables, samples.into_iter().collect()).await?;
    check::refuse(losses)
}

/// Returns whether a refresh searches this dataset for a scope's records. Children that are covered only through
/// their parent are left out, because finding them would take a separate search for each hold.
fn is_searched(schema: &Schema, dataset: DatasetId, scope: &Scope) -> bool {
    let compiled = &schema.compiled;
    compiled.source(dataset).is_none()
        && !compiled.datasets[dataset].has_secret_key
        && reaches(compiled, dataset, scope)
        && !follows_parent(compiled, dataset, scope)
}

/// Returns whether the sample has room for records that have been written since it was taken.
fn has_room(schema: &Schema, scope: &Scope, sample: &Sample) -> bool {
    schema.compiled.declared().filter(|&dataset| is_searched(schema, dataset, scope)).any(|dataset| {
        let sampled = sample
            .records
            .get(&schema.compiled.datasets[dataset].table)
            .and_then(|stored| stored.decode().ok());
        sampled.is_none_or(|records| records.len() < 2 * AT_EACH_END)
    })
}

/// Merges filters into one, with a single list of ids for each column, because a database may test every row against
/// every list. Any other kind of filter makes the result match all rows.
fn union(mut filters: Vec<Filter>) -> Filter {
    let mut ids = BTreeMap::<String, Vec<i64>>::new();
    while let Some(filter) = filters.pop() {
        match filter {
            Filter::Or(parts) => filters.extend(parts),
            Filter::IntIn(column, values) => ids.entry(column).or_default().extend(values),
            _ => return Filter::All,
        }
    }
    Filter::Or(ids.into_iter().map(|(column, ids)| Filter::IntIn(column, ids)).collect()).bounded()
}

/// Scans a dataset, and offers each record to the samplers of the holds and exceptions that cover it.
async fn sample_dataset(
    reader: &Reader<'_>,
    dataset: DatasetId,
    filter: &Filter,
    samplers: &mut BTreeMap<HoldOrException, Sampler>,
) -> Result<()> {
    let compiled = &reader.schema.compiled;
    let mut pager = Pager::default();
    while let Some(paging) = pager.page() {
        let mut view = reader.open(Access::Read).await?;
        let (records, next) = view.scan(dataset, filter, paging, Extra::None).await?;
        for record in &records {
            for keeper in view.holds.keepers(compiled, record) {
                samplers
                    .entry(keeper)
                    .and_modify(|sampler| sampler.add(reader.schema, dataset, &[record.key(compiled)]));
            }
        }
        pager.advance(next);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::{Filter, union};

    #[test]
    fn many_holds_make_one_list_of_ids_for_a_column() {
        let one = |id| Filter::Or(vec![Filter::IntIn("who".to_owned(), vec![id])]);
        assert_eq!(
            union(vec![one(2), one(1)]),
            Filter::Or(vec![Filter::IntIn("who".to_owned(), vec![1, 2])])
        );
        assert_eq!(union(vec![one(1), Filter::All]), Filter::All);
    }
}
