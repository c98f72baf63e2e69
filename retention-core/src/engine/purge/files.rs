//! Removing the files of rows that have gone.
//!
//! The transaction that deletes the rows also commits intents for their files, so no crash can lose
//! track of one. An intent stays until each of its files has gone or has turned out to be another row's.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use super::Sweeper;
use super::evidence::Draft;
use super::removal::{Outcomes, remove_from};
use super::step::Step;
use crate::audit::{Disposal, Method};
use crate::base::text::quoted;
use crate::base::{Error, Key};
use crate::engine::Result;
use crate::engine::external::journal;
use crate::engine::external::journal::{Header, Intent, Item, Task};
use crate::engine::external::snapshot::Restraint;
use crate::engine::load::{Extra, View, links};
use crate::engine::report::{LeftRecord, Leftover};
use crate::eval::{LoadedRecord, ReasonCollector, Status};
use crate::policy::Action;
use crate::store::{Absence, Access, Object, Removal};

/// Each intent is finished in one transaction, and a bucket may need a request for each of its files.
const MOST_ITEMS: usize = 250;

/// Commits nothing: the intents go with the caller's transaction. Each is for one store and one dataset.
pub(super) async fn declare(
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
        for link in schema.compiled.datasets[dataset].files.iter().filter(|link| link.is_released_by(action))
        {
            let values: Vec<_> = records.iter().map(|loaded| loaded.get(&link.column)).collect();
            let paths = links::locate(view.reader.engine.external.store(&link.store)?, link, &values).await?;
            let mut named: Vec<(String, &LoadedRecord)> = paths
                .into_iter()
                .zip(records)
                .filter_map(|(path, loaded)| Some((path?, &***loaded)))
                .collect();
            named.sort_by(|left, right| left.0.cmp(&right.0));
            for some in named.chunks(MOST_ITEMS) {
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
                for (path, loaded) in some {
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
        journal::lock(&mut *view.tx).await?;
        links::add_pending(&mut *view.tx, store_of(intent), counts(&intent.items).into_iter().collect())
            .await?;
        intent.put(&mut *view.tx).await?;
    }
    Ok(intents.into_iter().map(|intent| intent.header).collect())
}

fn store_of(intent: &Intent) -> &str {
    intent.items.first().map_or("", |item| intent.place(item))
}

/// How many of the items name each path.
fn counts(items: &[Item]) -> BTreeMap<String, i64> {
    let mut counts = BTreeMap::new();
    items.iter().for_each(|item| *counts.entry(item.name.clone()).or_default() += 1);
    counts
}

impl Sweeper<'_> {
    pub(super) fn count_files_due(&mut self, steps: &[Step]) {
        for step in steps {
            let links = self.reader.schema.compiled.datasets[step.dataset].files.iter();
            for link in
                links.filter(|link| step.operation.action().is_some_and(|action| link.is_released_by(action)))
            {
                let named = step.records.iter().filter(|(record, _)| {
                    link.paths(record.get(&link.column)).is_ok_and(|paths| !paths.is_empty())
                });
                self.done.entry(step.dataset).or_default().files.linked += named.count() as u64;
            }
        }
    }

    /// A failure of the whole store stops the sweep, lest more rows go whose files cannot.
    pub(super) async fn remove_files(&mut self, header: &Header) {
        let Some(dataset) = self.reader.schema.compiled.by_table(&header.table) else { return };
        let mut tries = 0;
        let mut waiting = 0;
        while let Err(error) = self.try_remove_files(dataset, &header.id, &mut waiting).await {
            if !self.try_again(&error, tries).await {
                self.done.entry(dataset).or_default().files.failed += waiting;
                self.trouble.error =
                    Some(format!("linked files could not be removed, and wait for the next run: {error}"));
                return;
            }
            tries += 1;
        }
    }

    async fn try_remove_files(&mut self, dataset: usize, id: &str, waiting: &mut u64) -> Result<()> {
        let engine = self.reader.engine;
        let Some(intent) = journal::get(&mut *engine.store.begin(Access::Read).await?, id).await? else {
            return Ok(());
        };
        let paths: Vec<String> = counts(&intent.items).into_keys().collect();
        *waiting = paths.len() as u64;
        let store = engine.external.store(store_of(&intent))?;

        let found: HashMap<&String, _> = paths.iter().zip(store.find(&paths).await?).collect();
        engine.external.probe_store(store.name).await?;
        links::read_other_names(&mut self.reader.open(Access::Read).await?, store.name).await?;

        let mut view = self.begin().await?;
        journal::lock(&mut *view.tx).await?;
        let Some(mut intent) = journal::get(&mut *view.tx, id).await? else { return Ok(()) };
        let own = counts(&intent.items);
        let kept = kept(&mut view, &intent).await?;
        let free: Vec<String> = own.keys().filter(|path| !kept.contains_key(*path)).cloned().collect();
        let linked = links::linked(&mut view, store.name, &free).await?;
        let pending = links::pending(&mut *view.tx, store.name, &free).await?;
        let mut shared = Vec::new();
        let mut outcomes = Outcomes::default();
        let mut objects = Vec::<Object>::new();
        let mut replaced = Vec::new();
        let is_replaced = |object: &Object| {
            intent.items.iter().any(|item| {
                item.name == object.path
                    && item.archived.as_ref().is_some_and(|version| *version != object.version)
            })
        };
        for (path, pending) in free.iter().zip(pending) {
            match found.get(path).cloned() {
                _ if linked.contains_key(path) || pending > own[path] => shared.push(path),
                Some(Ok(Some(object))) if is_replaced(&object) => {
                    replaced.push(path);
                    outcomes.insert(
                        path.clone(),
                        Removal::refused(
                            "its file was written again after it was archived, and stays with no row",
                        ),
                    );
                }
                Some(Ok(Some(object))) => objects.push(object),
                Some(Ok(None)) => drop(outcomes.insert(path.clone(), Removal::Gone(Absence::Missing))),
                Some(Err(why)) => drop(outcomes.insert(path.clone(), Removal::refused(why))),
                None => {}
            }
        }
        let removals = remove_from(store, &mut *view.tx, &objects).await?;
        outcomes.extend(objects.into_iter().map(|object| object.path).zip(removals));

        let Some(writer) = &mut self.writer else { return Ok(()) };
        let drafts = writer.drafts_for(&intent, &outcomes);
        let is_settled = |path: &String| {
            shared.contains(&path)
                || replaced.contains(&path)
                || matches!(outcomes.get(path), Some(Removal::Gone(_)))
        };
        let settled =
            own.iter().filter(|(path, _)| is_settled(path)).map(|(path, count)| (path.clone(), -count));
        links::add_pending(&mut *view.tx, store.name, settled.collect()).await?;
        let items = intent.items.clone();
        intent.items.retain(|item| !is_settled(&item.name));
        intent.put(&mut *view.tx).await?;
        writer.commit_with(view, drafts).await?;

        let counts = &mut self.done.entry(dataset).or_default().files;
        counts.shared += shared.len() as u64;
        counts.kept += kept.len() as u64;
        for fate in outcomes.values() {
            *match fate {
                Removal::Gone(Absence::Missing) => &mut counts.missing,
                Removal::Gone(_) => &mut counts.removed,
                Removal::Remains { .. } => &mut counts.failed,
            } += 1;
        }
        for item in &items {
            if counts.left.len() >= self.options.listed {
                break;
            }
            let key = intent
                .records
                .key(item.record)
                .map(|key| self.reader.schema.compiled.datasets[dataset].shown(&key))
                .unwrap_or_default();
            counts.left.push(match (kept.get(&item.name), outcomes.get(&item.name)) {
                (Some(Some((status, reasons))), _) => LeftRecord {
                    key,
                    kind: Leftover::of(*status).unwrap_or(Leftover::Held),
                    reasons: reasons.clone(),
                    error: None,
                },
                (_, Some(Removal::Remains { why, .. })) => {
                    LeftRecord { key, kind: Leftover::Failed, reasons: Vec::new(), error: Some(why.clone()) }
                }
                _ => continue,
            });
        }
        Ok(())
    }
}

/// The paths that must stay for now: for a hold or an exception on a row that named them, or because they
/// are also records of a dataset of objects, which holds or floors them or wants an approval.
async fn kept(view: &mut View<'_>, intent: &Intent) -> Result<HashMap<String, Restraint>> {
    let compiled = &view.schema().compiled;
    let mut kept = HashMap::<String, Restraint>::default();
    let unjudged = || {
        Error::Input(format!(
            "the policy lacks a dataset that {} had above it, so its holds cannot be checked",
            quoted(&intent.header.table)
        ))
    };
    let keeping = intent.records.keeping(view, false).await?.ok_or_else(unjudged)?;
    for item in &intent.items {
        let (part, row) = item.record;
        let own = keeping
            .get(part)
            .and_then(|rows| rows.get(row))
            .ok_or_else(|| Error::damaged("an intent names a record that it lacks"))?;
        kept.extend(own.is_some().then(|| (item.name.clone(), own.clone())));
    }
    let keys: Vec<Key> = intent.items.iter().map(|item| item.name.as_str().into()).collect();
    for dataset in (0..compiled.declared())
        .filter(|&dataset| compiled.policy.model.tiers(dataset).contains(&store_of(intent)))
    {
        for record in view.fetch(dataset, &keys, Extra::None).await? {
            let context = view.context();
            let mut collector = ReasonCollector::on();
            let status = context.restraints(&record, Action::Delete, &mut collector).status(context.now);
            let status = status
                .or((!context.needs(&record, Action::Delete).is_empty()).then_some(Status::AwaitingApproval));
            kept.extend(
                status.map(|status| (record.key(compiled).to_string(), Some((status, collector.into_vec())))),
            );
        }
    }
    Ok(kept)
}
