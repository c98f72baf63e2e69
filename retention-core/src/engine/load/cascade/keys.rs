//! Finding the records that share an encryption key, and deciding whether the key can be destroyed.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::pin::Pin;
use std::sync::Arc;

use foldhash::quality::FixedState;
use foldhash::{HashMap, HashSet};

use crate::base::value::parse_uuid;
use crate::base::{ArchiveId, ErrorKind, Key, Reason, StoreError, Unreadable, Value};
use crate::engine::Result;
use crate::engine::external::{Folder, Part};
use crate::engine::load::members::Members;
use crate::engine::load::{CascadeGraph, LoadOptions, Reader, RootRecord, View};
use crate::engine::options::RunOptions;
use crate::engine::registers::ARCHIVES;
use crate::eval::{CompiledKeyColumn, LoadedRecord, Obstacles, ReasonCollector, Timing};
use crate::model::ArchiveState;
use crate::policy::{Action, ByDataset, DatasetId};
use crate::store::{ColumnKind, KeyState, Target};

/// The state of a record's encryption key: its name if it is live, or `None` if there is no key left to destroy.
pub(crate) type Live = std::result::Result<Option<String>, Unreadable>;

/// The records that share one encryption key.
#[derive(Default)]
pub(crate) struct Sharers {
    /// The records that are due to be shredded, and that nothing keeps.
    pub(crate) due: Vec<(Arc<LoadedRecord>, Timing)>,
    /// Why the key must be kept, if some other record still needs it.
    pub(crate) needed: Option<Reason>,
}

/// The encryption keys that archived records use, from the archives that have been read so far.
///
/// Only hashes of the names are stored. A collision is safe, because it can only cause a key to be kept.
#[derive(Default)]
pub(crate) struct Archived {
    read: BTreeSet<ArchiveId>,
    /// For the hash of each key's name, a dataset whose archived records use that key.
    names: HashMap<u64, DatasetId>,
    /// A table whose archived records could use any key, because the current policy cannot tell which keys they use.
    unknown: Option<String>,
}

/// Returns the state of each record's encryption key. It asks the keyring once for each distinct key.
pub(crate) async fn live(reader: &Reader<'_>, records: &[Arc<LoadedRecord>]) -> Result<Vec<Live>> {
    let keyring = reader.engine.external.keyring()?;
    let mut known = HashMap::<String, Live>::default();
    let mut states = Vec::new();
    for record in records {
        let key = reader.schema.compiled.datasets[record.dataset].shred.as_ref();
        states.push(match key.map_or(Ok(None), |key| key.name(record.get(&key.column))) {
            Ok(Some(name)) if known.contains_key(&name) => known[&name].clone(),
            Ok(Some(name)) => {
                let state = match keyring.get(&name).await? {
                    KeyState::Live(_) => Ok(Some(name.clone())),
                    KeyState::Destroyed => Ok(None),
                    KeyState::Unknown => Err(Unreadable::UnknownKey),
                };
                known.entry(name).or_insert(state).clone()
            }
            other => other,
        });
    }
    Ok(states)
}

/// Blocks the deletion of each family with a key that is due to be shredded but still exists. Once the records were
/// gone, nothing would name the key, and it would never be destroyed.
///
/// A key that another record still needs blocks nothing, because it will be destroyed with that record.
pub(crate) fn keep_unshredded<'a>(
    view: &'a mut View<'_>,
    graph: &'a mut CascadeGraph,
) -> Pin<Box<dyn Future<Output = Result<()>> + Send + 'a>> {
    Box::pin(async move {
        let context = view.context();
        let is_due = |record: &LoadedRecord| {
            context.compiled.datasets[record.dataset].shred.is_some()
                && context
                    .schedule(record, Action::Shred, &mut ReasonCollector::off())
                    .reached(context.now)
                    .is_ok()
        };
        let (families, due): (Vec<usize>, Vec<Arc<LoadedRecord>>) = graph
            .members
            .iter()
            .filter(|member| is_due(&member.record))
            .map(|member| (member.family, Arc::clone(&member.record)))
            .unzip();
        if due.is_empty() {
            return Ok(());
        }
        let states = live(view.reader, &due).await?;
        // A plan destroys no keys, so a key that is still live must not block the deletion that it predicts.
        let is_plan = view.reader.overlay().is_plan;
        let names: HashSet<String> =
            states.iter().flatten().flatten().filter(|_| !is_plan).cloned().collect();
        let every_dataset = ByDataset::from(vec![true; view.schema().compiled.datasets.len()]);
        let sharers =
            sharers(view, &Vec::from_iter(names), &every_dataset, usize::MAX).await?.unwrap_or_default();
        for ((family, record), state) in families.into_iter().zip(&due).zip(states) {
            let obstacles = &mut graph.families[family].obstacles;
            match state {
                Err(cause) => obstacles.doubt_key(&view.context(), record, cause),
                Ok(Some(name)) if sharers.get(&name).is_some_and(|users| users.needed.is_none()) => {
                    obstacles.block(&view.context(), None, Reason::ShredPending)
                }
                Ok(_) => {}
            }
        }
        Ok(())
    })
}

/// Finds every record, in any dataset or archive, that uses one of these keys. The names must be distinct.
///
/// A record can be due only if its dataset is `selected`. Returns `None` if there are several keys and they have more
/// than `budget` records.
pub(crate) async fn sharers(
    view: &mut View<'_>,
    names: &[String],
    selected: &ByDataset<bool>,
    budget: usize,
) -> Result<Option<HashMap<String, Sharers>>> {
    const KEYS_AT_ONCE: usize = 32;
    let compiled = &view.schema().compiled;
    let mut by_name: HashMap<String, Sharers> =
        names.iter().map(|name| (name.clone(), Sharers::default())).collect();
    let mut loaded: usize = 0;
    for (dataset, key) in compiled
        .datasets
        .iter_enumerated()
        .filter_map(|(dataset, spec)| Some((dataset, spec.shred.as_ref()?)))
    {
        for chunk in names.chunks(KEYS_AT_ONCE) {
            let records = records_using(view, dataset, key, chunk).await?;
            loaded += records.len();
            if loaded > budget && names.len() > 1 {
                return Ok(None);
            }
            for (record, below) in records.iter().zip(descendant_obstacles(view, dataset, &records).await?) {
                let Some(sharers) =
                    key.possible_name(record.get(&key.column)).and_then(|name| by_name.get_mut(&name))
                else {
                    continue;
                };
                let is_free = selected[dataset]
                    && key.name(record.get(&key.column)).is_ok()
                    && !view.context().is_held(record)
                    && below.status(view.now).is_none();
                match view.context().eligible(record, Action::Shred) {
                    Ok(timing) if is_free => sharers.due.push((Arc::clone(record), timing)),
                    Ok(_) | Err(_) => {
                        sharers.needed = Some(Reason::KeyNeeded {
                            dataset: compiled.datasets[dataset].name.clone(),
                            archived: false,
                        })
                    }
                }
            }
        }
    }
    // The archives are read after the rows are locked. A record that is being archived is then seen either in its table
    // or in the archive.
    read_archives(view).await?;
    let archived = view.reader.archived_keys();
    for (name, sharers) in &mut by_name {
        let dataset = archived.names.get(&FixedState::default().hash_one(name));
        let dataset = dataset
            .map(|&dataset| compiled.datasets[dataset].name.clone())
            .or_else(|| archived.unknown.clone());
        let reason = dataset.map(|dataset| Reason::KeyNeeded { dataset, archived: true });
        sharers.needed = sharers.needed.take().or(reason);
    }
    Ok(Some(by_name))
}

/// Loads the records of one dataset that use one of these keys.
async fn records_using(
    view: &mut View<'_>,
    dataset: DatasetId,
    key: &CompiledKeyColumn,
    names: &[String],
) -> Result<Vec<Arc<LoadedRecord>>> {
    let schema = view.schema();
    let holds = Arc::clone(&view.holds);
    if let Some(why) = schema.why_rows_are_hidden(dataset) {
        return Err(StoreError::new(ErrorKind::Denied, why).into());
    }
    let texts = names.iter().filter_map(|name| name.strip_prefix(&key.prefix));
    let kind = schema.bound[dataset].table.column(&key.column.name).map(|column| column.kind);
    let has_bytes = matches!(kind, Some(ColumnKind::Blob | ColumnKind::Any));
    let has_fractions = matches!(kind, Some(ColumnKind::Fraction | ColumnKind::Any));
    // A store may not consider 42 and 42.0 equal, so each form is looked up.
    let numbers = texts.clone().filter_map(|text| text.parse::<i64>().ok());
    let values: Vec<Key> = texts
        .clone()
        .map(Key::from)
        .chain(numbers.clone().map(Key::from))
        .chain(numbers.filter(|_| has_fractions).map(|number| Key::from(number as f64)))
        .chain(
            texts
                .filter(|_| has_bytes)
                .flat_map(|text| [Some(text.into()), parse_uuid(text).map(Vec::from)])
                .flatten()
                .map(|bytes| Key::new([Value::Blob(bytes)])),
        )
        .collect();
    if values.is_empty() {
        return Ok(Vec::new());
    }
    let target = Target::new(&schema.bound[dataset].table, std::slice::from_ref(&key.column.name));
    let rows = view.tx.fetch(target, &values, holds.columns(dataset)).await?;
    let mut records = view.records(dataset, rows).await?;
    let wanted: HashSet<&String> = names.iter().collect();
    records.retain(|record| {
        key.possible_name(record.get(&key.column)).is_some_and(|name| wanted.contains(&name))
    });
    Ok(records)
}

/// Returns, for each record, the holds and floors of its descendants. They may be encrypted with the record's key.
async fn descendant_obstacles(
    view: &mut View<'_>,
    dataset: DatasetId,
    records: &[Arc<LoadedRecord>],
) -> Result<Vec<Obstacles>> {
    let options =
        LoadOptions { action: Action::Shred, budget: Some(RunOptions::new().family_size), within: None };
    if let Some(graph) = CascadeGraph::gather(view, dataset, records.to_vec(), options).await? {
        return Ok(graph.families.into_iter().map(|family| family.obstacles).collect());
    }
    let mut by_record = Vec::new();
    for record in records {
        let top = RootRecord { dataset, key: record.key(&view.schema().compiled) };
        let mut obstacles = Obstacles::default();
        let mut members = Members::new(view.schema(), &top, Action::Shred);
        while let Some(page) = members.next(view).await? {
            page.iter().for_each(|member| obstacles.add_descendant(&view.context(), member, Action::Shred));
        }
        by_record.push(obstacles);
    }
    Ok(by_record)
}

/// Collects the key names from every archive that this reader has not read yet. The first call can be slow, so it
/// should be made outside the fence.
pub(crate) async fn read_archives(view: &mut View<'_>) -> Result<()> {
    let reader = view.reader;
    let compiled = &view.schema().compiled;
    let keyed = |table: &str| {
        compiled
            .by_table(table)
            .and_then(|dataset| Some((dataset, compiled.datasets[dataset].shred.as_ref()?)))
    };
    let keyed_above = |table: &String| {
        let lineage = compiled.by_table(table).into_iter().flat_map(|dataset| compiled.lineage(dataset));
        lineage.map(|level| &compiled.datasets[level]).filter(|spec| spec.shred.is_some()).collect::<Vec<_>>()
    };
    for archive in ARCHIVES.all(&mut view.tx).await? {
        if !matches!(archive.state, ArchiveState::Kept | ArchiveState::Superseded)
            || archive.aggregate
            || reader.archived_keys().read.contains(&archive.id)
        {
            continue;
        }
        if let Some(table) = archive.records.keys().find(|table| compiled.by_table(table).is_none()) {
            reader.archived_keys().unknown = Some(table.clone());
        }
        let datasets: Vec<_> = archive.records.keys().flat_map(keyed_above).collect();
        if datasets.is_empty() {
            continue;
        }
        let snapshot = Folder::of(reader.engine, &archive)?.read_records().await?;
        let mut archived = reader.archived_keys();
        for (part, (dataset, key)) in
            snapshot.parts.iter().filter_map(|part| Some((part, keyed(&part.table)?)))
        {
            let names = (0..part.parents.len())
                .filter_map(|row| key.possible_name(&part.value(row, &key.column.name)?));
            archived.names.extend(names.map(|name| (FixedState::default().hash_one(&name), dataset)));
        }
        for spec in datasets {
            let mut parts = snapshot.parts.iter().filter(|part| part.table == spec.table).peekable();
            let has_column =
                |part: &Part| spec.shred.iter().all(|key| part.position(&key.column.name).is_some());
            if parts.peek().is_none() || !parts.all(has_column) {
                archived.unknown = Some(spec.name.clone());
            }
        }
        archived.read.insert(archive.id);
    }
    Ok(())
}
