//! Looking for the sampled records again, and deciding what it means when some are no longer covered.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

use super::prints::Print;
use super::{SAMPLES, Sample, TABLES, Tables, prints, tables_of};
use crate::base::{Error, Key, Place, Problems, Refusal, count_of, quoted};
use crate::engine::Result;
use crate::engine::load::{Extra, Pager, Reader};
use crate::engine::registers::documents;
use crate::engine::schema::Schema;
use crate::eval::Keeper;
use crate::model::Scope;
use crate::policy::DatasetId;
use crate::store::{Access, State, Table};

/// How many samples are in memory at a time.
const AT_ONCE: usize = 200;
/// About how many records of one table are looked for, among all holds and exceptions. Each can cost a read from disk.
const IN_ALL: usize = 1_000;

/// The sampled records of one hold or exception in one dataset.
struct Sampled<'a> {
    keeper: Keeper,
    scope: &'a Scope,
    dataset: DatasetId,
    records: Vec<(Key, Print)>,
    lookalikes: BTreeSet<String>,
    /// The tables as they were when the sample was taken.
    before: Arc<Tables>,
}

/// By key, the holds and exceptions that cover each record that still exists.
type Found = HashMap<Key, BTreeSet<Keeper>>;

/// What the database has now under the sampled keys of one dataset. Each table is read once, if it is needed.
struct Search<'a> {
    reader: &'a Reader<'a>,
    keys: Vec<Key>,
    found: Found,
    prints: HashMap<String, Arc<HashMap<Key, Print>>>,
}

pub(super) enum Loss {
    /// Only a migration explains it, or records that were covered could now be disposed of.
    Lapse(String),
    /// The application's ordinary work may explain it.
    Doubt(String),
}

/// Refuses if a migration has taken records from a hold or an exception, and warns if the application may have.
pub(crate) async fn check(reader: &Reader<'_>, warnings: &mut Problems) -> Result<()> {
    let suspects: BTreeSet<Keeper> =
        losses(reader, None).await?.into_iter().map(|(keeper, _)| keeper).collect();
    // A few records can show that something is lost. Only the whole sample shows what kind of loss it is.
    let losses = losses(reader, Some(&suspects)).await?;
    for (keeper, loss) in &losses {
        if let Loss::Doubt(change) = loss {
            warn(*keeper, change, warnings);
        }
    }
    refuse(losses)
}

/// What the whole samples of the `chosen` have lost. If none are chosen, it looks at a part of every sample.
pub(super) async fn losses(
    reader: &Reader<'_>,
    chosen: Option<&BTreeSet<Keeper>>,
) -> Result<Vec<(Keeper, Loss)>> {
    if chosen.is_some_and(BTreeSet::is_empty) {
        return Ok(Vec::new());
    }
    let schema = reader.schema;
    let mut view = reader.open(Access::Read).await?;
    let holds = Arc::clone(&view.holds);
    let scopes: HashMap<String, (Keeper, &Scope)> = holds
        .scopes()
        .filter(|(keeper, _)| chosen.is_none_or(|chosen| chosen.contains(keeper)))
        .map(|own| (own.0.to_string(), own))
        .collect();
    if scopes.is_empty() {
        return Ok(Vec::new());
    }
    let stored = view.tx.documents(SAMPLES, true).await?;
    drop(view);
    let now = tables_of(schema);
    let mut earlier = BTreeMap::<String, Arc<Tables>>::new();
    let mut losses = Vec::new();
    for some in stored.chunks(AT_ONCE) {
        let mut by_dataset = BTreeMap::<DatasetId, Vec<Sampled<'_>>>::new();
        for document in some {
            let Some(&(keeper, scope)) = scopes.get(&document.id) else { continue };
            let sample: Sample = documents::parse(SAMPLES, document)?;
            let count = if chosen.is_some() || sample.has_loss { usize::MAX } else { IN_ALL / scopes.len() };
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
                // The layouts notice a table that the policy has dropped or keys otherwise.
                let is_comparable = |&dataset: &DatasetId| {
                    schema.compiled.datasets[dataset].key() == records.columns
                        && schema.obscured(dataset).is_none()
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
                samples.iter().flat_map(|own| &own.records).map(|(key, _)| key.clone()).collect();
            let found = match find(reader, dataset, &keys).await {
                // A table that cannot be read loses no record, and has a warning of its own.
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

/// About `count` of the first and the last items, and at least two of each.
fn ends<T>(mut items: Vec<T>, count: usize) -> Vec<T> {
    let at_each_end = (count / 2).max(2);
    if items.len() > 2 * at_each_end {
        items.drain(at_each_end..items.len() - at_each_end);
    }
    items
}

/// Refuses if any of the losses is a lapse.
pub(super) fn refuse(losses: Vec<(Keeper, Loss)>) -> Result<()> {
    let mut lapses = BTreeMap::new();
    for (keeper, loss) in losses {
        if let Loss::Lapse(change) = loss {
            lapses.entry(keeper).or_insert(change);
        }
    }
    let refusal = match lapses.pop_first() {
        None => return Ok(()),
        Some((Keeper::Exception(exception), change)) => Refusal::ExceptionWouldLapse { exception, change },
        Some((Keeper::Hold(hold), change)) => {
            let as_hold = |keeper| if let Keeper::Hold(id) = keeper { Some(id) } else { None };
            Refusal::HoldWouldLapse { hold, change, others: lapses.into_keys().filter_map(as_hold).collect() }
        }
    };
    Err(refusal.into())
}

async fn find(reader: &Reader<'_>, dataset: DatasetId, keys: &[Key]) -> Result<Found> {
    let compiled = &reader.schema.compiled;
    let mut found = Found::default();
    for some in keys.chunks(Pager::SIZE) {
        let mut view = reader.open(Access::Read).await?;
        let records = view.fetch(dataset, some, Extra::None).await?;
        found.extend(
            records.iter().map(|record| (record.key(compiled), view.holds.keepers(compiled, record))),
        );
    }
    Ok(found)
}

impl Search<'_> {
    /// A table that cannot be read, or not by such keys, has none.
    async fn prints(&mut self, (table, key): (&Table, &[String])) -> Arc<HashMap<Key, Print>> {
        if !self.prints.contains_key(&table.name) {
            let read = prints::read(self.reader.engine, self.reader.schema, (table, key), &self.keys).await;
            self.prints.insert(table.name.clone(), Arc::new(read.unwrap_or_default()));
        }
        Arc::clone(&self.prints[&table.name])
    }

    async fn own_prints(&mut self, dataset: DatasetId) -> Arc<HashMap<Key, Print>> {
        let schema = self.reader.schema;
        self.prints((&schema.bound[dataset].table, schema.compiled.datasets[dataset].key())).await
    }
}

impl Sampled<'_> {
    async fn loss(&self, search: &mut Search<'_>, now: &Tables) -> Result<Option<Loss>> {
        let schema = search.reader.schema;
        let spec = &schema.compiled.datasets[self.dataset];
        let (Some(columns_before), Some(columns)) = (self.before.get(&spec.table), now.get(&spec.table))
        else {
            return Ok(None);
        };
        for other in prints::similar_tables(schema, self.dataset, columns_before) {
            if let Some(key) = self.moved_to(search, other).await? {
                let some = self.describe(schema, &[key]);
                return Ok(Some(Loss::Lapse(format!("the table {} now has {some}", quoted(&other.0.name)))));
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
        // A scope of values or dates is a description, which a record can leave as the application works on it.
        let is_description = !self.scope.when.is_empty() || self.scope.is_dated();
        Ok(if !uncovered.is_empty() {
            let change =
                format!("new values have taken out of its scope {}", self.describe(schema, &uncovered));
            Some(if is_description && any_covered { Loss::Doubt(change) } else { Loss::Lapse(change) })
        } else if gone.is_empty() {
            None
        } else if is_rebuilt {
            Some(Loss::Lapse(format!(
                "a migration may have removed or renumbered {}",
                self.describe(schema, &gone)
            )))
        } else {
            let who = if is_description {
                "the application, or a run after they had left its scope,"
            } else {
                "something other than a run"
            };
            Some(Loss::Doubt(format!("{who} has deleted {}", self.describe(schema, &gone))))
        })
    }

    /// A sampled record that another table has taken over, or of which a new dataset has a copy that is not covered.
    async fn moved_to(&self, search: &mut Search<'_>, other: (&Table, &[String])) -> Result<Option<&Key>> {
        let compiled = &search.reader.schema.compiled;
        let name = &other.0.name;
        let is_new = !self.before.contains_key(name);
        let dataset = compiled.by_table(name).filter(|&at| compiled.is_declared(at));
        // An old table outside the policy, such as a history, loses nothing to a run.
        if !is_new && (dataset.is_none() || self.lookalikes.contains(name)) {
            return Ok(None);
        }
        let there = search.prints(other).await;
        let here = search.own_prints(self.dataset).await;
        let has_moved = |(key, print): &&(Key, Print)| match (there.get(key), here.get(key)) {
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

fn warn(keeper: Keeper, change: &str, warnings: &mut Problems) {
    let remedy = match keeper {
        Keeper::Hold(_) => "find out what became of them, and then rebind the hold to accept it",
        Keeper::Exception(_) => {
            "find out what became of them, and then grant the exception anew and revoke this one"
        }
    };
    warnings.add(&Place::default(), format!("{keeper} covers less than it did: {change}"), remedy);
}
