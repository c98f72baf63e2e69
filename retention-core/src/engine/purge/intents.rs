//! Acting on objects and keys, in two transactions. The first commits the intent. The second judges the
//! records again, acts within the fence on those that are in both, and writes the evidence.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::gate::Clearance;
use super::removal::{Outcomes, remove_from};
use super::step::{Carried, Step};
use super::{Sweeper, erasing, evidence, moves};
use crate::base::Key;
use crate::engine::Result;
use crate::engine::external::journal;
use crate::engine::external::journal::{Intent, Item, Task};
use crate::engine::load::View;
use crate::eval::{CompiledPolicy, LoadedRecord};
use crate::store::{Absence, KeyState, Object, Removal, Transaction};

/// The intent of the batch that is under way.
pub(super) struct Declared {
    pub(super) id: String,
    /// Whether anything may have been done about it.
    pub(super) acted: bool,
    /// For a transition to another store, each verified copy, or why there is none.
    pub(super) copies: HashMap<String, std::result::Result<Object, String>>,
}

/// The record's path, or the name of its key.
fn name(compiled: &CompiledPolicy, task: Task, record: &LoadedRecord) -> String {
    match compiled.datasets[record.dataset].shred.as_ref().filter(|_| task == Task::Shred) {
        Some(key) => key.name(record.get(&key.column)).ok().flatten().unwrap_or_default(),
        None => record.key(compiled).to_string(),
    }
}

impl Sweeper<'_> {
    pub(super) async fn act_outside(
        &mut self,
        mut view: View<'_>,
        task: Task,
        steps: &[Step],
    ) -> Result<Carried> {
        let clearance = Clearance::obtain(&mut view, steps, false).await?;
        let mut intent = self.intent(&view, task, steps, &clearance)?;
        let stored = match &self.declared {
            Some(declared) => journal::get(&mut *view.tx, &declared.id).await?,
            None => None,
        };
        let (Some(stored), Some(declared)) = (stored, &mut self.declared) else {
            intent.put(&mut *view.tx).await?;
            moves::mark_class_changes(&mut view, &intent).await?;
            self.declared =
                Some(Declared { id: intent.header.id.clone(), acted: false, copies: HashMap::default() });
            let View { tx, claimed, .. } = view;
            tx.commit().await?;
            self.copy_ahead(&intent, &claimed).await?;
            return Ok(Carried::Again);
        };
        let announced: HashSet<_> =
            stored.items.iter().map(|item| (&item.name, &item.seen, stored.place(item))).collect();
        let is_announced: Vec<bool> = intent
            .items
            .iter()
            .map(|item| announced.contains(&(&item.name, &item.seen, intent.place(item))))
            .collect();
        intent.items = std::mem::take(&mut intent.items)
            .into_iter()
            .zip(is_announced)
            .filter(|(_, is)| *is)
            .map(|(item, _)| item)
            .collect();
        declared.acted = true;
        let outcomes = match task {
            Task::Shred => destroy(&mut view, &intent).await?,
            Task::Transition => moves::finish(&mut view, &intent, &declared.copies).await?,
            Task::Delete | Task::Files | Task::Archive => remove(&mut view, &intent).await?,
        };

        let compiled = &view.schema().compiled;
        let mut done = Vec::new();
        let mut failed = Vec::<(usize, Key, String)>::new();
        for step in steps {
            let mut records = Vec::new();
            for (record, cause) in &step.records {
                match outcomes.get(&name(compiled, task, record)) {
                    Some(Removal::Gone(_)) => records.push((Arc::clone(record), *cause)),
                    Some(Removal::Remains { why, .. }) => {
                        failed.push((step.dataset, record.key(compiled), why.clone()))
                    }
                    None => failed.push((
                        step.dataset,
                        record.key(compiled),
                        "it changed while it was being disposed of".to_owned(),
                    )),
                }
            }
            done.extend((!records.is_empty()).then_some(Step { records, ..*step }));
        }
        Clearance::obtain(&mut view, &done, true).await?;
        erasing::note(&mut view, &done, &[]).await?;
        let losses = self.losses_in(&view, &done);
        losses.record(&mut *view.tx).await?;
        intent.header = stored.header.clone();
        self.close_intent(view, &intent, &outcomes).await?;
        self.losses.merge(losses);
        self.declared = None;
        self.count(&done);
        failed.into_iter().for_each(|(dataset, key, why)| {
            self.trouble.fail_unjudged(&self.reader.schema.compiled, dataset, &[key], &why)
        });
        Ok(Carried::Done)
    }

    fn intent(&self, view: &View<'_>, task: Task, steps: &[Step], clearance: &Clearance) -> Result<Intent> {
        let schema = view.schema();
        let compiled = &view.schema().compiled;
        let mut intent =
            Intent::new(task, steps.first().map_or("", |step| &compiled.datasets[step.dataset].table))?;
        for (draft, records) in
            self.writer.iter().flat_map(|writer| evidence::drafts(writer, view, steps, clearance))
        {
            for loaded in &records {
                let name = name(compiled, task, loaded);
                let located = view.claimed.located.get(&name).filter(|_| task != Task::Shred);
                let copies = || located.iter().flat_map(|located| &located.copies);
                intent.items.push(Item {
                    draft: intent.drafts.len(),
                    record: intent.records.add(view, loaded, None),
                    archived: None,
                    stores: copies().map(|(store, _)| store.clone()).collect(),
                    seen: located
                        .zip(copies().next())
                        .map(|(located, (_, first))| (first.version.clone(), first.size, located.modified)),
                    name,
                });
            }
            intent.drafts.push((
                draft.disposal,
                records.iter().any(|loaded| schema.bound[loaded.dataset].personal_key),
            ));
        }
        Ok(intent)
    }

    /// Writes the evidence for what was done, removes the intent and commits.
    pub(super) async fn close_intent(
        &mut self,
        mut view: View<'_>,
        intent: &Intent,
        outcomes: &Outcomes,
    ) -> Result<()> {
        let tx: &mut dyn Transaction = &mut *view.tx;
        journal::remove(tx, &intent.header.id).await?;
        let is_done = |item: &Item| matches!(outcomes.get(&item.name), Some(Removal::Gone(_)));
        // Another worker may mean to do the same. If it then died, its intent would be recorded too.
        for other in journal::open(tx).await?.iter().filter(|other| other.task == intent.header.task) {
            let is_alike = other.task == Task::Shred || other.table == intent.header.table;
            if let Some(mut other) =
                journal::get(tx, &other.id).await?.filter(|other| is_alike && other.items.iter().any(is_done))
            {
                other.items.retain(|item| !is_done(item));
                other.put(tx).await?;
            }
        }
        let Some(writer) = &mut self.writer else { return Ok(()) };
        let drafts = writer.drafts_for(intent, outcomes);
        writer.commit_with(view, drafts).await
    }
}

/// Only the first copy of a path has been judged. Another may be what a transition left, or another object.
pub(super) async fn remove(view: &mut View<'_>, intent: &Intent) -> Result<Outcomes> {
    let mut by_store = std::collections::BTreeMap::<&String, Vec<Object>>::new();
    let mut outcomes = Outcomes::default();
    for (path, located) in
        intent.items.iter().filter_map(|item| view.claimed.located.get_key_value(&item.name))
    {
        if let [(store, object)] = located.copies.as_slice() {
            by_store.entry(store).or_default().push(object.clone());
        } else {
            let stores = crate::base::text::quoted_list(located.copies.iter().map(|(store, _)| store));
            outcomes.insert(
                path.clone(),
                Removal::refused(format!(
                    "{stores} each have this path; unless a transition settles that, rename one"
                )),
            );
        }
    }
    for (store, objects) in by_store {
        let removals =
            remove_from(view.reader.engine.external.store(store)?, &mut *view.tx, &objects).await?;
        outcomes.extend(objects.into_iter().map(|object| object.path).zip(removals));
    }
    Ok(outcomes)
}

async fn destroy(view: &mut View<'_>, intent: &Intent) -> Result<Outcomes> {
    let keyring = view.reader.engine.external.keyring()?;
    let mut outcomes = Outcomes::default();
    for item in &intent.items {
        if outcomes.contains_key(&item.name) {
            continue;
        }
        if outcomes.len() % 100 == 0 {
            journal::lock(&mut *view.tx).await?;
        }
        let fate = match keyring.destroy(&item.name).await {
            Err(error) => Removal::refused(error),
            Ok(()) if matches!(keyring.get(&item.name).await?, KeyState::Destroyed) => {
                Removal::Gone(Absence::Verified)
            }
            Ok(()) => Removal::refused("the keyring still has its key"),
        };
        outcomes.insert(item.name.clone(), fate);
    }
    Ok(outcomes)
}
