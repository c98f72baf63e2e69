//! Finishing what a run that died, or a batch that failed, left half done outside the database.

use super::removal::Outcomes;
use super::{Sweeper, moves};
use crate::base::problem::Place;
use crate::base::text::quoted;
use crate::engine::archive::writing;
use crate::engine::external::journal;
use crate::engine::external::journal::{Intent, Item, Task};
use crate::engine::load::View;
use crate::engine::{Result, registers};
use crate::model::ArchiveState;
use crate::policy::Action;
use crate::store::{Absence, Access, KeyState, Removal};

impl Sweeper<'_> {
    /// Whether the run reaches the records of any of these tables. One that the policy lacks is for a run of everything.
    pub(super) fn is_selected<'t>(&self, mut tables: impl Iterator<Item = &'t String>) -> bool {
        let compiled = &self.reader.schema.compiled;
        tables.any(|table| {
            compiled.by_table(table).map_or(self.options.datasets.is_empty(), |own| {
                compiled.lineage(own).any(|level| self.selected[level])
            })
        })
    }

    pub(super) async fn recover(&mut self) {
        if self.writer.is_some()
            && let Err(error) = self.try_recover().await
        {
            self.archives.errors.push(format!("unfinished work could not be read: {error}"));
        }
    }

    async fn try_recover(&mut self) -> Result<()> {
        let engine = self.reader.engine;
        let mut tx = engine.store.begin(Access::Read).await?;
        let mut headers = journal::open(&mut *tx).await?;
        let mut archives = registers::archives::all(&mut *tx, true).await?;
        drop(tx);
        archives.retain(|archive| self.is_selected(archive.records.keys()));
        for archive in archives {
            let finished = match archive.state {
                ArchiveState::Writing | ArchiveState::Abandoned => {
                    writing::abandon(engine, archive.id, false).await
                }
                ArchiveState::Kept if !archive.sealed => writing::seal(engine, &archive).await,
                ArchiveState::Kept
                | ArchiveState::Shredded
                | ArchiveState::Expiring
                | ArchiveState::Expired
                | ArchiveState::Superseded
                | ArchiveState::Erased => Ok(()),
            };
            self.archives.fail(archive.id, finished);
        }
        headers.retain(|header| self.is_selected([&header.table].into_iter()));
        for header in headers {
            let dataset = self.reader.schema.compiled.by_table(&header.table);
            // Once a dataset's store has failed, its other intents would only wait for it in turn.
            if !self.throttle.may_go_on()
                || dataset
                    .and_then(|dataset| self.done.get(&dataset))
                    .is_some_and(|counts| counts.error.is_some())
            {
                continue;
            }
            let error = match (header.task, dataset) {
                (Task::Archive, _) => {
                    let failure = self.destroy_superseded(&header.id).await.err();
                    self.archives.errors.extend(
                        failure.map(|error| format!("an archive that an erasure replaced remains: {error}")),
                    );
                    None
                }
                (Task::Files, None) => {
                    Some("its files wait to be removed, and their holds cannot be checked".to_owned())
                }
                (Task::Files, Some(_)) => {
                    self.remove_files(&header).await;
                    self.trouble.error.take()
                }
                (Task::Delete | Task::Transition | Task::Shred, _) => self
                    .settle(&header.id, true)
                    .await
                    .err()
                    .map(|error| format!("an unfinished disposal could not be looked into: {error}")),
            };
            match (error, dataset) {
                (None, _) => {}
                (error, Some(dataset)) => self.done.entry(dataset).or_default().error = error,
                (Some(error), None) => {
                    let warning = Place::default().problem(
                        format!("the policy has no dataset for {}: {error}", quoted(&header.table)),
                        "restore the dataset and its store",
                    );
                    self.warnings.extend(Some(warning).filter(|warning| !self.warnings.contains(warning)));
                }
            }
        }
        Ok(())
    }

    /// Closes an intent without acting on it. If it may have been `acted` on, what the store shows to have been
    /// done gets its evidence. The rest is found and judged afresh, holds and all, by the next sweep.
    pub(super) async fn settle(&mut self, id: &str, acted: bool) -> Result<()> {
        let mut view = self.begin().await?;
        journal::lock(&mut *view.tx).await?;
        let Some(intent) = journal::get(&mut *view.tx, id).await? else { return Ok(()) };
        let outcomes = if acted { outcomes(&mut view, &intent).await? } else { Outcomes::default() };
        self.close_intent(view, &intent, &outcomes).await?;
        let action = match intent.header.task {
            Task::Shred => Action::Shred,
            Task::Transition => Action::Transition,
            Task::Delete | Task::Files | Task::Archive => Action::Delete,
        };
        let done = intent
            .items
            .iter()
            .filter(|item| outcomes.contains_key(&item.name))
            .filter_map(|item| intent.drafts.get(item.draft));
        for dataset in done
            .filter_map(|(draft, _)| self.reader.schema.compiled.by_table(&draft.table))
            .collect::<Vec<_>>()
        {
            self.count_done(dataset, action, 1, 1);
        }
        Ok(())
    }
}

/// The items that were carried out.
async fn outcomes(view: &mut View<'_>, intent: &Intent) -> Result<Outcomes> {
    let external = &view.reader.engine.external;
    let mut done: Vec<&Item> = intent.items.iter().collect();
    let mut stores: Vec<&String> = intent.items.iter().flat_map(|item| &item.stores).collect();
    stores.sort();
    stores.dedup();
    let mut rules = Vec::new();
    for store in stores {
        let store = external.store(store)?;
        external.probe_store(store.name).await?;
        if intent.header.task == Task::Delete {
            rules.push(store.store.rules().await.map_err(|error| store.failed(error))?);
            let found = store.find(&done.iter().map(|item| item.name.clone()).collect::<Vec<_>>()).await?;
            done = done
                .into_iter()
                .zip(found)
                .filter(|(_, found)| *found == Ok(None))
                .map(|(item, _)| item)
                .collect();
        }
    }
    let mut outcomes = Outcomes::default();
    for item in done {
        let took_effect = match intent.header.task {
            Task::Shred => matches!(external.keyring()?.get(&item.name).await?, KeyState::Destroyed),
            Task::Transition => moves::took_effect(view, intent.place(item), item).await?,
            Task::Delete | Task::Files => true,
            Task::Archive => false,
        };
        let is_in_doubt = rules.iter().any(|rules| rules.may_keep(&item.name));
        let absence = if is_in_doubt { Absence::Unverified } else { Absence::Missing };
        outcomes.extend(took_effect.then(|| (item.name.clone(), Removal::Gone(absence))));
    }
    Ok(outcomes)
}
