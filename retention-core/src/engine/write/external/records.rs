//! Deletes and moves objects that are records, and destroys the encryption keys of records.
//!
//! The records are evaluated in both phases. Only those that were due both times, and have not changed, are acted on.

use std::sync::Arc;

use foldhash::HashSet;

use super::transitions::Copies;
use super::{ExternalAction, Outcomes, remove_from, transitions};
use crate::base::{Key, quoted_list};
use crate::engine::Result;
use crate::engine::external::{Intent, Item, Task, journal};
use crate::engine::load::View;
use crate::engine::registers::Losses;
use crate::engine::write::cleared::{Affected, Permit, require_unheld};
use crate::engine::write::grounds::Grounds;
use crate::engine::write::{Step, Writer, erasures, evidence, losses_of};
use crate::eval::{CompiledPolicy, LoadedRecord};
use crate::policy::DatasetId;
use crate::store::{Absence, KeyState, Object, Removal};

/// The progress of the current batch through the two phases of its intent.
#[derive(Default)]
pub(crate) struct TwoPhase(Option<Declared>);

/// An intent that has been committed.
struct Declared {
    id: String,
    /// Whether the second phase may have done anything.
    may_have_acted: bool,
    copies: Copies,
}

/// What the second phase did.
pub(crate) struct Completed {
    /// The steps, with only those records that were disposed of.
    pub(crate) done: Vec<Step>,
    /// The other records, each with the reason.
    pub(crate) failed: Vec<(DatasetId, Key, String)>,
    pub(crate) losses: Losses,
}

/// Deletes, moves or shreds the records of some steps, in the second phase.
struct RecordAction<'a> {
    steps: &'a [Step],
    copies: &'a Copies,
    on_request: bool,
}

impl TwoPhase {
    /// Takes the next phase. After the first it returns `None`, and the caller evaluates the records again.
    ///
    /// `may_go_on` is asked before each object is copied to another store.
    pub(crate) async fn advance(
        &mut self,
        writer: &mut Writer<'_>,
        mut view: View<'_>,
        task: Task,
        steps: &[Step],
        may_go_on: impl FnMut() -> bool,
    ) -> Result<Option<Completed>> {
        let grounds = Grounds::obtain(&mut view, steps, false).await?;
        let mut intent = draft_intent(writer, &view, task, steps, &grounds)?;
        let stored = match &self.0 {
            Some(declared) => journal::get(&mut view.tx, &declared.id).await?,
            None => None,
        };
        let (Some(stored), Some(declared)) = (stored, &mut self.0) else {
            require_unheld(&mut view, Affected::Records(steps.iter().flat_map(Step::loaded).collect()))
                .await?;
            intent.put(&mut view.tx).await?;
            transitions::mark_class_changes(&mut view, &intent).await?;
            let id = intent.header.id.clone();
            let declared = self.0.insert(Declared { id, may_have_acted: false, copies: Copies::default() });
            let View { tx, claimed, reader, .. } = view;
            tx.commit().await?;
            declared.copies = transitions::copy_ahead(reader.engine, &intent, &claimed, may_go_on).await?;
            return Ok(None);
        };

        let announced: HashSet<_> =
            stored.items.iter().map(|item| (&item.name, &item.seen, stored.place(item))).collect();
        let is_announced = |item: &&Item| announced.contains(&(&item.name, &item.seen, intent.place(item)));
        intent.items = intent.items.iter().filter(is_announced).cloned().collect();
        intent.header = stored.header.clone();
        declared.may_have_acted = true;
        let action = RecordAction { steps, copies: &declared.copies, on_request: writer.is_on_request() };
        let completed = writer.complete(view, intent, action).await?;
        self.0 = None;
        Ok(Some(completed))
    }

    /// Gives up the intent that has not been completed, if there is one. It returns the intent's id, and whether
    /// anything may have been done about it, for [`Writer::settle`].
    pub(crate) fn take_unfinished(&mut self) -> Option<(String, bool)> {
        self.0.take().map(|declared| (declared.id, declared.may_have_acted))
    }
}

impl ExternalAction for RecordAction<'_> {
    type Receipt = Completed;

    fn affected<'e>(&'e self, _: &'e Intent) -> Affected<'e> {
        Affected::Records(self.steps.iter().flat_map(Step::loaded).collect())
    }

    async fn act(&mut self, view: &mut View<'_>, intent: &mut Intent, permit: &Permit) -> Result<Outcomes> {
        match intent.header.task {
            Task::Shred => destroy_keys(view, intent, permit).await,
            Task::Transition => transitions::finish(view, intent, self.copies, permit).await,
            Task::Delete | Task::Files | Task::Archive => remove_objects(view, intent, permit).await,
        }
    }

    async fn record(
        self,
        view: &mut View<'_>,
        intent: &Intent,
        outcomes: &Outcomes,
    ) -> Result<(Vec<Item>, Completed)> {
        let compiled = &view.schema().compiled;
        let mut done = Vec::new();
        let mut failed = Vec::new();
        for step in self.steps {
            let mut records = Vec::new();
            for (record, cause) in &step.records {
                let why = match outcomes.get(&item_name(compiled, intent.header.task, record)) {
                    Some(Removal::Gone(_)) => {
                        records.push((Arc::clone(record), *cause));
                        continue;
                    }
                    Some(Removal::Remains { why, .. }) => why,
                    None => "it changed while it was being disposed of",
                };
                failed.push((step.dataset, record.key(compiled), why.to_owned()));
            }
            done.extend((!records.is_empty()).then_some(Step { records, ..*step }));
        }
        Grounds::obtain(view, &done, true).await?;
        erasures::note(view, &done, &[]).await?;
        let losses = losses_of(view, &done, self.on_request);
        losses.record(&mut view.tx).await?;
        // Nothing stays in the journal: whatever failed is still a record, so the next scan will find it.
        Ok((Vec::new(), Completed { done, failed, losses }))
    }
}

/// Returns the record's path, or for a shred, the name of its encryption key.
fn item_name(compiled: &CompiledPolicy, task: Task, record: &LoadedRecord) -> String {
    match compiled.datasets[record.dataset].shred.as_ref().filter(|_| task == Task::Shred) {
        Some(key) => key.name(record.get(&key.column)).ok().flatten().unwrap_or_default(),
        None => record.key(compiled).to_string(),
    }
}

fn draft_intent(
    writer: &Writer<'_>,
    view: &View<'_>,
    task: Task,
    steps: &[Step],
    grounds: &Grounds,
) -> Result<Intent> {
    let schema = view.schema();
    let compiled = &view.schema().compiled;
    let mut intent =
        Intent::new(task, steps.first().map_or("", |step| &compiled.datasets[step.dataset].table))?;
    for (draft, records) in evidence::drafts(writer, view, steps, grounds) {
        for loaded in &records {
            let name = item_name(compiled, task, loaded);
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
        intent
            .drafts
            .push((draft.disposal, records.iter().any(|loaded| schema.bound[loaded.dataset].personal_key)));
    }
    Ok(intent)
}

/// Removes the intent's objects. A path that exists in several stores is refused, because only the first copy has been
/// evaluated. The others may be left over from a transition, or may be different objects.
async fn remove_objects(view: &mut View<'_>, intent: &Intent, permit: &Permit) -> Result<Outcomes> {
    let mut by_store = std::collections::BTreeMap::<&String, Vec<Object>>::new();
    let mut outcomes = Outcomes::default();
    for (path, located) in
        intent.items.iter().filter_map(|item| view.claimed.located.get_key_value(&item.name))
    {
        if let [(store, object)] = located.copies.as_slice() {
            by_store.entry(store).or_default().push(object.clone());
        } else {
            let stores = quoted_list(located.copies.iter().map(|(store, _)| store));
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
            remove_from(view.reader.engine.external.store(store)?, &mut view.tx, permit, &objects).await?;
        outcomes.extend(objects.into_iter().map(|object| object.path).zip(removals));
    }
    Ok(outcomes)
}

async fn destroy_keys(view: &mut View<'_>, intent: &Intent, permit: &Permit) -> Result<Outcomes> {
    let keyring = view.reader.engine.external.keyring()?;
    let mut outcomes = Outcomes::default();
    for item in &intent.items {
        if outcomes.contains_key(&item.name) {
            continue;
        }
        if outcomes.len() % 100 == 0 {
            journal::lock(&mut view.tx).await?;
        }
        let fate = match keyring.destroy(permit, &item.name).await {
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
