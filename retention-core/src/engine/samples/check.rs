//! Looking for the sampled records again, and deciding what it means when some are no longer covered.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

use super::{SAMPLES, Sample, TABLES, Tables, tables_of};
use crate::eligibility::Keeper;
use crate::engine::read::{Extra, Reader};
use crate::engine::registers::scopes::reaches;
use crate::engine::{Result, documents};
use crate::problem::{Place, Problems};
use crate::store::Access;
use crate::text::{count_of, quoted};
use crate::{Error, Key, Refusal, Scope};

/// How many samples are in memory at a time.
const AT_ONCE: usize = 200;

/// The sampled records of one hold or exception in one dataset.
struct Sampled<'a> {
    keeper: Keeper,
    scope: &'a Scope,
    dataset: usize,
    keys: Vec<Key>,
    /// The tables as they were when the sample was taken.
    before: Arc<Tables>,
}

/// By key, the holds and exceptions that cover each record that still exists.
type Found = HashMap<Key, BTreeSet<Keeper>>;

enum Loss {
    /// Only a migration explains it, or records that were covered could now be disposed of.
    Lapse(String),
    /// The application's ordinary work may explain it.
    Doubt(String),
}

/// Refuses if a migration has taken records from a hold or an exception, and warns if the application may have.
pub(in crate::engine) async fn check(reader: &Reader<'_>, warnings: &mut Problems) -> Result<()> {
    let schema = reader.schema;
    let mut view = reader.open(Access::Read).await?;
    let holds = Arc::clone(&view.holds);
    let scopes: HashMap<String, (Keeper, &Scope)> =
        holds.scopes().map(|own| (own.0.to_string(), own)).collect();
    if scopes.is_empty() {
        return Ok(());
    }
    let stored = view.tx.documents(SAMPLES, true).await?;
    drop(view);
    let now = tables_of(schema);
    let mut earlier = BTreeMap::<String, Arc<Tables>>::new();
    let mut lapses = BTreeMap::new();
    for some in stored.chunks(AT_ONCE) {
        let mut by_dataset = BTreeMap::<usize, Vec<Sampled<'_>>>::new();
        for document in some {
            let Some(&(keeper, scope)) = scopes.get(&document.id) else { continue };
            let sample: Sample = documents::parse(SAMPLES, document)?;
            if !earlier.contains_key(&sample.tables) {
                let tables = documents::get(
                    &mut *reader.engine.store.begin(Access::Read).await?,
                    TABLES,
                    &sample.tables,
                )
                .await?;
                earlier.insert(sample.tables.clone(), Arc::new(tables.unwrap_or_default()));
            }
            for (table, records) in &sample.records {
                // The layouts notice a table that the policy has dropped or keys otherwise.
                let is_comparable = |&dataset: &usize| {
                    schema.book.shapes[dataset].key() == records.columns && schema.obscured(dataset).is_none()
                };
                if let Some(dataset) = schema.book.by_table(table).filter(is_comparable) {
                    let before = Arc::clone(&earlier[&sample.tables]);
                    by_dataset.entry(dataset).or_default().push(Sampled {
                        keeper,
                        scope,
                        dataset,
                        keys: records.keys()?,
                        before,
                    });
                }
            }
        }
        for (dataset, samples) in by_dataset {
            let keys: Vec<Key> = samples.iter().flat_map(|sampled| sampled.keys.iter().cloned()).collect();
            let found = match find(reader, dataset, &keys).await {
                // A table that cannot be read loses no record, and has a warning of its own.
                Err(Error::Store(_)) => continue,
                found => found?,
            };
            for sampled in samples {
                match sampled.loss(reader, &found, &now).await? {
                    Some(Loss::Lapse(change)) => drop(lapses.entry(sampled.keeper).or_insert(change)),
                    Some(Loss::Doubt(change)) => sampled.warn(&change, warnings),
                    None => {}
                }
            }
        }
    }
    refuse(lapses)
}

fn refuse(mut lapses: BTreeMap<Keeper, String>) -> Result<()> {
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

async fn find(reader: &Reader<'_>, dataset: usize, keys: &[Key]) -> Result<Found> {
    let book = &reader.schema.book;
    let mut found = Found::default();
    for some in keys.chunks(Reader::PAGE) {
        let mut view = reader.open(Access::Read).await?;
        let records = view.fetch(dataset, some, Extra::None).await?;
        found.extend(records.iter().map(|facts| (facts.key(book), view.holds.keepers(book, facts))));
    }
    Ok(found)
}

impl Sampled<'_> {
    async fn loss(&self, reader: &Reader<'_>, found: &Found, now: &Tables) -> Result<Option<Loss>> {
        let book = &reader.schema.book;
        let shape = &book.shapes[self.dataset];
        let table = quoted(&shape.table);
        let (Some(columns_before), Some(columns)) = (self.before.get(&shape.table), now.get(&shape.table))
        else {
            return Ok(None);
        };
        let gone = self.keys.iter().filter(|key| !found.contains_key(key)).count();
        let covered = self
            .keys
            .iter()
            .filter(|key| found.get(key).is_some_and(|all| all.contains(&self.keeper)))
            .count();
        let uncovered = self.keys.len() - gone - covered;

        // A table that is new and has all the old one's columns may be the old one under another name, or a copy.
        let is_twin = |(name, its_columns): &(&String, &BTreeMap<String, String>)| {
            !self.before.contains_key(*name)
                && columns_before.keys().all(|column| its_columns.contains_key(column))
        };
        for (twin, _) in now.iter().filter(is_twin) {
            let is_exposed = |&dataset: &usize| {
                book.shapes[dataset].key() == shape.key() && !reaches(book, dataset, self.scope)
            };
            let has_them = match book.by_table(twin).filter(is_exposed) {
                Some(dataset) => !find(reader, dataset, &self.keys).await?.is_empty(),
                None => false,
            };
            if has_them || gone > 0 {
                return Ok(Some(Loss::Lapse(format!(
                    "its records in {table} may have moved to the new table {}",
                    quoted(twin)
                ))));
            }
        }

        let has_new_key_type =
            shape.key().iter().any(|column| columns_before.get(column) != columns.get(column));
        let is_rebuilt = has_new_key_type || (covered == 0 && columns_before != columns);
        // A scope of values or dates is a description, which a record can leave as the application works on it.
        let may_be_left = (!self.scope.when.is_empty() || self.scope.is_dated()) && covered > 0;
        let some = |count: usize| {
            format!("at least {} that it covered in {table}", count_of(count as u64, "record"))
        };
        Ok(match (uncovered, gone) {
            (0, 0) => None,
            (0, _) if is_rebuilt => {
                Some(Loss::Lapse(format!("a migration has removed or renumbered {}", some(gone))))
            }
            (0, _) => Some(Loss::Doubt(format!("something other than a run has deleted {}", some(gone)))),
            _ if may_be_left => {
                Some(Loss::Doubt(format!("new values have taken {} out of its scope", some(uncovered))))
            }
            _ => Some(Loss::Lapse(format!("new values have taken {} out of its scope", some(uncovered)))),
        })
    }

    fn warn(&self, change: &str, warnings: &mut Problems) {
        let remedy = match self.keeper {
            Keeper::Hold(_) => "find out what became of them, and then rebind the hold to accept it",
            Keeper::Exception(_) => {
                "find out what became of them, and then grant the exception anew and revoke this one"
            }
        };
        warnings.add(&Place::default(), format!("{} covers less than it did: {change}", self.keeper), remedy);
    }
}
