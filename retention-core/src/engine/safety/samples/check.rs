//! Looks for the sampled records again, and decides what it means if some are no longer covered.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

use super::prints::Fingerprint;
use super::{SAMPLES, Sample, TABLES, Tables, prints, tables_of};
use crate::base::{Error, Key, Place, Problems, Refusal, count_of, quoted};
use crate::engine::Result;
use crate::engine::load::{Extra, Pager, Reader};
use crate::engine::registers::documents;
use crate::engine::schema::Schema;
use crate::eval::HoldOrException;
use crate::model::Scope;
use crate::policy::DatasetId;
use crate::store::{Access, State, Table};

/// How many samples are in memory at a time.
const SAMPLES_IN_MEMORY: usize = 200;
/// Roughly how many records of one table are looked up, across all holds and exceptions. Each lookup can cost a read
/// from disk.
const RECORDS_PER_TABLE: usize = 1_000;

/// The sampled records of one hold or exception in one dataset.
struct Sampled<'a> {
    keeper: HoldOrException,
    scope: &'a Scope,
    dataset: DatasetId,
    records: Vec<(Key, Fingerprint)>,
    lookalikes: BTreeSet<String>,
    /// The tables as they were when the sample was taken.
    before: Arc<Tables>,
}

/// By key, the holds and exceptions that cover each record that still exists.
type Found = HashMap<Key, BTreeSet<HoldOrException>>;

/// What the database has now under the sampled keys of one dataset. Each table is read once, if it is needed.
struct Search<'a> {
    reader: &'a Reader<'a>,
    keys: Vec<Key>,
    found: Found,
    prints: HashMap<String, Arc<HashMap<Key, Fingerprint>>>,
}

/// A change that has taken sampled records out of a hold or an exception, with its description.
pub(super) enum Loss {
    /// Only a migration explains the change, or records that were covered could now be disposed of. The run is
    /// refused.
    Lapse(String),
    /// The application's ordinary work may explain the change. The run only warns.
    Doubt(String),
}

/// Refuses if a migration has taken records from a hold or an exception, and warns if the application may have.
pub(crate) async fn check(reader: &Reader<'_>, warnings: &mut Problems) -> Result<()> {
    let suspects: BTreeSet<HoldOrException> =
        losses(reader, None).await?.into_iter().map(|(keeper, _)| keeper).collect();
    // A few records are enough to detect a loss, but only the whole sample shows what kind of loss it is.
    let losses = losses(reader, Some(&suspects)).await?;
    for (keeper, loss) in &losses {
        if let Loss::Doubt(change) = loss {
            warn(*keeper, change, warnings);
        }
    }
    refuse(losses)
}

/// Returns the losses in the whole samples of the `chosen` holds and exceptions. If `chosen` is `None`, it checks a
/// part of every sample.
pub(super) async fn losses(
    reader: &Reader<'_>,
    chosen: Option<&BTreeSet<HoldOrException>>,
) -> Result<Vec<(HoldOrException, Loss)>> {
    if chosen.is_some_and(BTreeSet::is_empty) {
        return Ok(Vec::new());
    }
    let schema = reader.schema;
    let mut view = reader.open(Access::Read).await?;
    let holds = Arc::clone(&view.holds);
    let scopes: HashMap<String, (HoldOrException, &Scope)> = holds
        .scopes()
        .filter(|(keeper, _)| chosen.is_none_or(|chosen| chosen.contains(keeper)))
        .map(|(keeper, scope)| (keeper.to_string(), (keeper, scope)))
        .collect();
    if scopes.is_empty() {
        return Ok(Vec::new());
    }
    let stored = view.tx.documents(SAMPLES, true).await?;
    drop(view);
    let now = tables_of(schema);
    let mut earlier = BTreeMap::<String, Arc<Tables>>::new();
    let mut losses = Vec::new();
    for chunk in stored.chunks(SAMPLES_IN_MEMORY) {
        let mut by_dataset = BTreeMap::<DatasetId, Vec<Sampled<'_>>>::new();
        for document in chunk {
            let Some(&(keeper, scope)) = scopes.get(&document.id) else { continue };
            let sample: Sample = documents::parse(SAMPLES, document)?;
            let count = if chosen.is_some() || sample.has_loss {
                usize::MAX
            } else {
                RECORDS_PER_TABLE / scopes.len()
            };
            if !earlier.contains_key(&sample.tables) {
                let tables = documents::get(
                    &mut reader.engine.store.begin(Access::Read).await?,
                    TABLES,
                    &sample.tables,
                )
                .await?;
                earlier.insert(sample.tables.clone(), Arc::new(tables.unwrap_or_default()));
            }
            for (table, records) in &sample.records {
                // If the policy has dropped a table or changed its key, `registers::layout` detects that instead.
                let is_comparable = |&dataset: &DatasetId| {
                    schema.compiled.datasets[dataset].key() == records.columns
                        && schema.why_rows_are_hidden(dataset).is_none()
                };
                if let Some(dataset) = schema.compiled.by_table(table).filter(is_comparable) {
                    let before = Arc::clone(&earlier[&sample.tables]);
                    by_dataset.entry(dataset).or_default().push(Sampled {
                        keeper,
                        scope,
                        dataset,
                        records: ends(records.decode()?, count),
                        lookalikes: records.lookalikes.clone(),
                        before,
                    });
                }
            }
        }
        for (dataset, samples) in by_dataset {
            let keys: Vec<Key> =
                samples.iter().flat_map(|sampled| &sampled.records).map(|(key, _)| key.clone()).collect();
            let found = match find(reader, dataset, &keys).await {
                // No record can be disposed of from a table that cannot be read, and it gets its own warning.
                Err(Error::Store(_)) => continue,
                found => found?,
            };
            let mut search = Search { reader, keys, found, prints: HashMap::default() };
            for sampled in samples {
                losses.extend(sampled.loss(&mut search, &now).await?.map(|loss| (sampled.keeper, loss)));
            }
        }
    }
    Ok(losses)
}

/// Keeps about `count` items, half from each end, and at least two from each.
fn ends<T>(mut items: Vec<T>, count: usize) -> Vec<T> {
    let at_each_end = (count / 2).max(2);
    if items.len() > 2 * at_each_end {
        items.drain(at_each_end..items.len() - at_each_end);
    }
    items
}

/// Refuses if any of the losses is a lapse.
pub(super) fn refuse(losses: Vec<(HoldOrException, Loss)>) -> Result<()> {
    let mut lapses = BTreeMap::new();
    for (keeper, loss) in losses {
        if let Loss::Lapse(change) = loss {
            lapses.entry(keeper).or_insert(change);
        }
    }
    let refusal = match lapses.pop_first() {
        None => return Ok(()),
        Some((HoldOrException::Exception(exception), change)) => {
            Refusal::ExceptionWouldLapse { exception, change }
        }
        Some((HoldOrException::Hold(hold), change)) => {
            let as_hold = |keeper| if let HoldOrException::Hold(id) = keeper { Some(id) } else { None };
            Refusal::HoldWouldLapse { hold, change, others: lapses.into_keys().filter_map(as_hold).collect() }
        }
    };
    Err(refusal.into())
}

/// Returns the holds and exceptions that now cover each of the records with these keys.
async fn find(reader: &Reader<'_>, dataset: DatasetId, keys: &[Key]) -> Result<Found> {
    let compiled = &reader.schema.compiled;
    let mut found = Found::default();
    for chunk in keys.chunks(Pager::SIZE) {
        let mut view = reader.open(Access::Read).await?;
        let records = view.fetch(dataset, chunk, Extra::None).await?;
        found.extend(
            records.iter().map(|record| (record.key(compiled), view.holds.keepers(compiled, record))),
        );
    }
    Ok(found)
}

impl Search<'_> {
    /// Returns the fingerprints that a table has under the sampled keys. There are none if the table cannot be read,
    /// or cannot be read by keys of this type.
    async fn prints(&mut self, (table, key): (&Table, &[String])) -> Arc<HashMap<Key, Fingerprint>> {
        if !self.prints.contains_key(&table.name) {
            let read = prints::read(self.reader.engine, self.reader.schema, (table, key), &self.keys).await;
            self.prints.insert(table.name.clone(), Arc::new(read.unwrap_or_default()));
        }
        Arc::clone(&self.prints[&table.name])
    }

    async fn own_prints(&mut self, dataset: DatasetId) -> Arc<HashMap<Key, Fingerprint>> {
        let schema = self.reader.schema;
        self.prints((&schema.bound[dataset].table, schema.compiled.datasets[dataset].key())).await
    }
}

impl Sampled<'_> {
    /// Compares the sampled records with the database, and returns the loss if there is one.
    async fn loss(&self, search: &mut Search<'_>, now: &Tables) -> Result<Option<Loss>> {
        let schema = search.reader.schema;
        let spec = &schema.compiled.datasets[self.dataset];
        let (Some(columns_before), Some(columns)) = (self.before.get(&spec.table), now.get(&spec.table))
        else {
            return Ok(None);
        };
        for other in prints::similar_tables(schema, self.dataset, columns_before) {
            if let Some(key) = self.moved_to(search, other).await? {
                let moved = self.describe(schema, &[key]);
                return Ok(Some(Loss::Lapse(format!("the table {} now has {moved}", quoted(&other.0.name)))));
            }
        }

        let mut gone = Vec::new();
        let mut uncovered = Vec::new();
        for (key, print) in &self.records {
            let is_covered = search.found.get(key).map(|keepers| keepers.contains(&self.keeper));
            match is_covered {
                Some(true) => {}
                None => gone.push(key),
                Some(false) => {
                    // The key of a deleted record may have been given to another.
                    let prints = search.own_prints(self.dataset).await;
                    let is_another = prints.get(key).is_some_and(|now| print.is_unlike(now));
                    if is_another { &mut gone } else { &mut uncovered }.push(key);
                }
            }
        }
        let any_covered = gone.len() + uncovered.len() < self.records.len();
        let has_new_key_type =
            spec.key().iter().any(|column| columns_before.get(column) != columns.get(column));
        let is_rebuilt = has_new_key_type || (!any_covered && columns_before != columns);
        // A record can leave a scope that has conditions or dates through the application's ordinary updates.
        let is_conditional = !self.scope.when.is_empty() || self.scope.is_dated();
        Ok(if !uncovered.is_empty() {
            let change = format!(
                "changed values mean that it no longer matches {}",
                self.describe(schema, &uncovered)
            );
            Some(if is_conditional && any_covered { Loss::Doubt(change) } else { Loss::Lapse(change) })
        } else if gone.is_empty() {
            None
        } else if is_rebuilt {
            Some(Loss::Lapse(format!(
                "a migration may have removed or renumbered {}",
                self.describe(schema, &gone)
            )))
        } else {
            let who = if is_conditional {
                "the application, or a run after they had left its scope,"
            } else {
                "something other than a run"
            };
            Some(Loss::Doubt(format!("{who} has deleted {}", self.describe(schema, &gone))))
        })
    }

    /// Returns the key of a sampled record that has moved to another table, or has been copied to a new dataset, and
    /// is not covered there.
    async fn moved_to(&self, search: &mut Search<'_>, other: (&Table, &[String])) -> Result<Option<&Key>> {
        let compiled = &search.reader.schema.compiled;
        let name = &other.0.name;
        let is_new = !self.before.contains_key(name);
        let dataset = compiled.by_table(name).filter(|&id| compiled.is_declared(id));
        // An existing table outside the policy, such as a history table, is ignored because no run deletes from it.
        if !is_new && (dataset.is_none() || self.lookalikes.contains(name)) {
            return Ok(None);
        }
        let there = search.prints(other).await;
        let here = search.own_prints(self.dataset).await;
        let has_moved = |(key, print): &&(Key, Fingerprint)| match (there.get(key), here.get(key)) {
            (None, _) => false,
            // The application may have changed much of the record since it was sampled.
            (Some(there), None) => print.is_like(there) || (is_new && print.shared_with(there) > 0),
            (Some(there), Some(here)) => {
                print.is_like(there)
                    && (print.shared_with(there) > print.shared_with(here) || (is_new && dataset.is_some()))
            }
        };
        let moved: Vec<&Key> = self.records.iter().filter(has_moved).map(|(key, _)| key).collect();
        let Some(dataset) = dataset.filter(|_| !moved.is_empty()) else { return Ok(moved.first().copied()) };
        let found = find(search.reader, dataset, &moved.iter().copied().cloned().collect::<Vec<_>>()).await?;
        Ok(moved
            .into_iter()
            .find(|key| found.get(*key).is_none_or(|keepers| !keepers.contains(&self.keeper))))
    }

    /// Describes lost records for a message. It gives one key as an example, unless the keys are personal data.
    fn describe(&self, schema: &Schema, keys: &[&Key]) -> String {
        let spec = &schema.compiled.datasets[self.dataset];
        let example = keys.first().filter(|_| !schema.personal_datasets().contains(&spec.name));
        format!(
            "at least {} that it covered in {}{}",
            count_of(keys.len() as u64, "record"),
            quoted(&spec.table),
            example.map(|key| format!(", such as key {}", quoted(&key.to_string()))).unwrap_or_default()
        )
    }
}

fn warn(keeper: HoldOrException, change: &str, warnings: &mut Problems) {
    let remedy = match keeper {
        HoldOrException::Hold(_) => "find out what became of them, and then rebind the hold to accept it",
        HoldOrException::Exception(_) => {
            "find out what became of them, and then grant the exception again and revoke this one"
        }
    };
    warnings.add(&Place::default(), format!("{keeper} covers less than it did: {change}"), remedy);
}
