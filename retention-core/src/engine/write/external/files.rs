//! Removes the linked files of rows that have been deleted or anonymised.
//!
//! The transaction that disposes of the rows also commits intents for their files, so a crash cannot lose track of a
//! file. An intent stays until each of its files has been removed, or has turned out to belong to another row.

use crate::eval::{claimants, is_folder};
use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::{ExternalAction, Outcomes, remove_from};
use crate::audit::{Disposal, Method};
use crate::base::{Error, ErrorCode, Key, quoted};
use crate::engine::Result;
use crate::engine::external::{Header, Intent, Item, Restraint, Task, journal};
use crate::engine::load::{Extra, Reader, View, linked_files};
use crate::engine::write::Writer;
use crate::engine::write::cleared::{Affected, Permit};
use crate::engine::write::evidence::Draft;
use crate::engine::write::handles::NamedStore;
use crate::eval::{LoadedRecord, ReasonCollector, Status};
use crate::policy::Action;
use crate::store::{Absence, Access, Object, Removal};

/// The maximum number of files in one intent. An intent is finished in one transaction, and a bucket may need a request
/// for each file.
const MOST_ITEMS: usize = 250;

/// Writes the intents to remove the files of these records, and returns their headers. Each intent is for one store and
/// one dataset. They are committed with the caller's transaction.
pub(in crate::engine::write) async fn declare(
    view: &mut View<'_>,
    drafts: &[(Draft, Vec<&Arc<LoadedRecord>>)],
) -> Result<Vec<Header>> {
    let schema = view.schema();
    let mut intents = Vec::<Intent>::new();
    for (Draft { disposal, .. }, records) in drafts {
        let action = match disposal.method {
            Method::Delete => Action::Delete,
            Method::Anonymize => Action::Anonymize,
            _ => continue,
        };
        let Some(dataset) = records.first().map(|loaded| loaded.dataset) else { continue };
        for link in schema.compiled.datasets[dataset]
            .files
            .iter()
            .filter(|link| action == Action::Delete || link.depends_on(&disposal.columns))
        {
            let values: Vec<_> = records.iter().map(|loaded| link.value(loaded)).collect();
            let paths =
                linked_files::locate(view.reader.engine.external.store(&link.store)?, link, &values).await?;
            let mut named: Vec<(String, &LoadedRecord)> = paths
                .into_iter()
                .zip(records)
                .flat_map(|(paths, loaded)| paths.into_iter().map(move |path| (path, &***loaded)))
                .collect();
            named.sort_by(|left, right| left.0.cmp(&right.0));
            for chunk in named.chunks(MOST_ITEMS) {
                let mut intent = Intent::new(Task::Files, &disposal.table)?;
                let draft = Disposal {
                    method: Method::DeleteFile,
                    place: Some(link.store.clone()),
                    columns: vec![link.column.name.clone()],
                    archives: Vec::new(),
                    late: 0,
                    tenants: BTreeMap::new(),
                    ..disposal.clone()
                };
                intent.drafts.push((draft, schema.bound[dataset].personal_key));
                for (path, loaded) in chunk {
                    let record = intent.records.add(view, loaded, None);
                    intent.items.push(Item {
                        draft: 0,
                        record,
                        name: path.clone(),
                        stores: Vec::new(),
                        seen: None,
                        archived: view.archived_files.get(&(link.store.clone(), path.clone())).cloned(),
                    });
                }
                intents.push(intent);
            }
        }
    }
    for intent in &intents {
        journal::lock(&mut view.tx).await?;
        linked_files::add_pending(
            &mut view.tx,
            store_of(intent),
            counts(&intent.items).into_iter().collect(),
        )
        .await?;
        intent.put(&mut view.tx).await?;
    }
    Ok(intents.into_iter().map(|intent| intent.header).collect())
}

fn store_of(intent: &Intent) -> &str {
    intent.items.first().map_or("", |item| intent.place(item))
}

/// Returns the folders above some files that a path template has made for its rows, innermost first. A folder in the
/// template's fixed start belongs to the application.
fn own_folders<'p>(view: &View<'_>, intent: &Intent, paths: impl Iterator<Item = &'p String>) -> Vec<String> {
    let column = intent.drafts.first().and_then(|(draft, _)| draft.columns.first());
    let is_template = |column: &&String| {
        view.schema().catalog.table(&intent.header.table).is_some_and(|table| table.formula(column).is_some())
    };
    let Some(fixed) = column.filter(is_template).and_then(|template| template.find('{')) else {
        return Vec::new();
    };
    let above = paths.flat_map(|path| claimants(path)).filter(|name| is_folder(name) && name.len() > fixed);
    above.collect::<std::collections::BTreeSet<&str>>().into_iter().rev().map(str::to_owned).collect()
}

/// Returns how many of the items name each path.
fn counts(items: &[Item]) -> BTreeMap<String, i64> {
    let mut counts = BTreeMap::new();
    items.iter().for_each(|item| *counts.entry(item.name.clone()).or_default() += 1);
    counts
}

/// What became of the files of one intent.
#[derive(Default)]
pub(crate) struct FileReceipt {
    /// The key of each row, and the path of its file.
    pub(crate) links: Vec<(Option<Key>, String)>,
    /// How many files stay because another row names them.
    pub(crate) shared: usize,
    /// By path, what keeps a file for now.
    pub(crate) kept: HashMap<String, Restraint>,
    /// By path, the outcome for each of the other files.
    pub(crate) outcomes: Outcomes,
}

/// The files of one intent, sorted by what is to happen to them.
struct FileRemoval<'a> {
    store: NamedStore<'a>,
    to_remove: Vec<Object>,
    /// The files that are also records of a dataset of objects.
    as_records: Vec<Arc<LoadedRecord>>,
    /// The files that stay for good: another row names them, or they were written again after they were archived.
    staying: HashSet<String>,
    receipt: FileReceipt,
}

impl Writer<'_> {
    /// Removes those files of an intent that nothing keeps and that no other row names.
    ///
    /// It sets `waiting` to the number of the intent's files as soon as it knows it, for the report of a failure.
    pub(crate) async fn remove_files(
        &mut self,
        reader: &Reader<'_>,
        id: &str,
        waiting: &mut u64,
    ) -> Result<Option<FileReceipt>> {
        let engine = reader.engine;
        let Some(intent) = journal::get(&mut engine.store.begin(Access::Read).await?, id).await? else {
            return Ok(None);
        };
        let paths: Vec<String> = counts(&intent.items).into_keys().collect();
        *waiting = paths.len() as u64;
        let store = engine.external.store(store_of(&intent))?;
        let found = paths.iter().zip(store.find(&paths).await?).collect();
        engine.external.probe_store(store.name).await?;
        linked_files::read_other_names(&mut reader.open(Access::Read).await?, store.name).await?;

        let mut view = reader.open(Access::Dispose).await?;
        journal::lock(&mut view.tx).await?;
        let Some(intent) = journal::get(&mut view.tx, id).await? else { return Ok(None) };
        let removal = FileRemoval::sort(&mut view, store, &intent, found).await?;
        self.complete(view, intent, removal).await.map(Some)
    }
}

impl<'a> FileRemoval<'a> {
    /// Decides what is to happen to each file. `found` has what the store said of each path before the fence was taken.
    async fn sort(
        view: &mut View<'_>,
        store: NamedStore<'a>,
        intent: &Intent,
        mut found: HashMap<&String, std::result::Result<Option<Object>, String>>,
    ) -> Result<Self> {
        const REWRITTEN: &str = "its file was written again after it was archived, and stays with no row";
        let counts = counts(&intent.items);
        let (kept, as_records) = kept(view, intent).await?;
        let free: Vec<String> = counts.keys().filter(|path| !kept.contains_key(*path)).cloned().collect();
        let linked = linked_files::linked(view, store.name, &free).await?;
        let pending = linked_files::pending(&mut view.tx, store.name, &free).await?;
        let is_rewritten = |object: &Object| {
            let mut items = intent.items.iter().filter(|item| item.name == object.path);
            items.any(|item| item.archived.as_ref().is_some_and(|version| *version != object.version))
        };
        let receipt = FileReceipt { kept, ..FileReceipt::default() };
        let mut removal =
            FileRemoval { store, to_remove: Vec::new(), as_records, staying: HashSet::default(), receipt };
        for (path, pending) in free.into_iter().zip(pending) {
            if linked.contains_key(&path) || pending > counts[&path] {
                removal.receipt.shared += 1;
                removal.staying.insert(path);
                continue;
            }
            let outcome = match found.remove(&path) {
                Some(Ok(Some(object))) if is_rewritten(&object) => {
                    removal.staying.insert(path.clone());
                    Removal::refused(REWRITTEN)
                }
                Some(Ok(Some(object))) => {
                    removal.to_remove.push(object);
                    continue;
                }
                Some(Ok(None)) => Removal::Gone(Absence::Missing),
                Some(Err(why)) => Removal::refused(why),
                None => continue,
            };
            removal.receipt.outcomes.insert(path, outcome);
        }
        Ok(removal)
    }
}

impl ExternalAction for FileRemoval<'_> {
    type Receipt = FileReceipt;

    fn affected<'e>(&'e self, intent: &'e Intent) -> Affected<'e> {
        let paths: HashSet<&str> = self.to_remove.iter().map(|object| object.path.as_str()).collect();
        let items = intent.items.iter().filter(|item| paths.contains(item.name.as_str()));
        Affected::Copies {
            snapshot: &intent.records,
            positions: items.map(|item| item.record).collect(),
            objects: self.as_records.iter().map(|record| &**record).collect(),
        }
    }

    async fn act(&mut self, view: &mut View<'_>, intent: &mut Intent, permit: &Permit) -> Result<Outcomes> {
        let removals = remove_from(self.store, &mut view.tx, permit, &self.to_remove).await?;
        self.receipt.outcomes.extend(self.to_remove.drain(..).map(|object| object.path).zip(removals));
        let gone = self.receipt.outcomes.iter().filter(|(_, outcome)| matches!(outcome, Removal::Gone(_)));
        let folders = own_folders(view, intent, gone.map(|(path, _)| path));
        // The files are gone, and their evidence must not depend on this.
        if !folders.is_empty() && self.store.remove_empty_folders(&folders).await.is_err() {
            tracing::warn!(store = self.store.name, "empty folders could not be removed");
        }
        Ok(self.receipt.outcomes.clone())
    }

    async fn record(
        mut self,
        view: &mut View<'_>,
        intent: &Intent,
        outcomes: &Outcomes,
    ) -> Result<(Vec<Item>, FileReceipt)> {
        let is_settled = |item: &Item| {
            self.staying.contains(&item.name) || matches!(outcomes.get(&item.name), Some(Removal::Gone(_)))
        };
        let (settled, unfinished): (Vec<Item>, Vec<Item>) =
            intent.items.iter().cloned().partition(is_settled);
        let no_longer_pending = counts(&settled).into_iter().map(|(path, count)| (path, -count)).collect();
        linked_files::add_pending(&mut view.tx, self.store.name, no_longer_pending).await?;
        self.receipt.links =
            intent.items.iter().map(|item| (intent.records.key(item.record), item.name.clone())).collect();
        Ok((unfinished, self.receipt))
    }
}

/// Returns the paths that must be kept for now, each with the reason.
///
/// A hold or an exception on a row that named the file keeps it. A file can also be a record in a dataset of objects. A
/// hold, a minimum retention period or a required approval on that record then keeps it too. The second value returned
/// has those object records that nothing keeps.
async fn kept(
    view: &mut View<'_>,
    intent: &Intent,
) -> Result<(HashMap<String, Restraint>, Vec<Arc<LoadedRecord>>)> {
    let compiled = &view.schema().compiled;
    let mut kept = HashMap::<String, Restraint>::default();
    let missing_ancestor = || {
        Error::input(
            ErrorCode::PolicyMismatch,
            format!(
                "the policy no longer has a dataset for {} or one of its ancestors, so its holds cannot be checked; \
                 put that dataset back",
                quoted(&intent.header.table)
            ),
        )
    };
    let restraints = intent.records.restraints(view, false).await?.ok_or_else(missing_ancestor)?;
    for item in &intent.items {
        let (part, row) = item.record;
        let restraint = restraints
            .get(part)
            .and_then(|rows| rows.get(row))
            .ok_or_else(|| Error::damaged("an intent names a record that it lacks"))?;
        kept.extend(restraint.is_some().then(|| (item.name.clone(), restraint.clone())));
    }
    let mut free = Vec::new();
    let keys: Vec<Key> = intent.items.iter().map(|item| item.name.as_str().into()).collect();
    for dataset in compiled
        .declared()
        .filter(|&dataset| compiled.policy.model.object_stores(dataset).contains(&store_of(intent)))
    {
        for record in view.fetch(dataset, &keys, Extra::None).await? {
            let context = view.context();
            let mut collector = ReasonCollector::on();
            let status = context.restraints(&record, Action::Delete, &mut collector).status(context.now);
            let status = status
                .or((!context.needs(&record, Action::Delete).is_empty()).then_some(Status::AwaitingApproval));
            free.extend(status.is_none().then(|| Arc::clone(&record)));
            kept.extend(
                status.map(|status| (record.key(compiled).to_string(), Some((status, collector.into_vec())))),
            );
        }
    }
    Ok((kept, free))
}
