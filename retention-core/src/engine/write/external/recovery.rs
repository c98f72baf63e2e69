//! Closes an intent that a failed batch or a crashed run has left in the journal.

use super::{Outcomes, close, transitions};
use crate::engine::Result;
use crate::engine::external::{Intent, Item, Task, journal};
use crate::engine::load::{Reader, View};
use crate::engine::write::Writer;
use crate::policy::{Action, DatasetId};
use crate::store::{Absence, Access, KeyState, Removal};

impl Writer<'_> {
    /// Closes an intent without acting on it. With `may_have_acted`, it asks the stores what was done, and writes the
    /// evidence for that. The next scan finds the other records and evaluates them again, holds included.
    ///
    /// It returns the dataset and the action of each record that turned out to have been disposed of.
    pub(crate) async fn settle(
        &mut self,
        reader: &Reader<'_>,
        id: &str,
        may_have_acted: bool,
    ) -> Result<Vec<(DatasetId, Action)>> {
        let mut view = reader.open(Access::Dispose).await?;
        journal::lock(&mut view.tx).await?;
        let Some(intent) = journal::get(&mut view.tx, id).await? else { return Ok(Vec::new()) };
        let outcomes = if may_have_acted { outcomes(&mut view, &intent).await? } else { Outcomes::default() };
        let action = match intent.header.task {
            Task::Shred => Action::Shred,
            Task::Transition => Action::Transition,
            Task::Delete | Task::Files | Task::Archive => Action::Delete,
        };
        let disposed = |item: &Item| {
            let (draft, _) = intent.drafts.get(item.draft).filter(|_| outcomes.contains_key(&item.name))?;
            Some((reader.schema.compiled.by_table(&draft.table)?, action))
        };
        let disposed = intent.items.iter().filter_map(disposed).collect();
        let evidence = close(&mut view.tx, self, intent, &outcomes, Vec::new()).await?;
        self.commit(view, evidence).await?;
        Ok(disposed)
    }
}

/// Asks the stores and the keyring which items were carried out, and returns their outcomes.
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
            rules.push(store.rules().await.map_err(|error| store.failed(error))?);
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
            Task::Transition => transitions::took_effect(view, intent.place(item), item).await?,
            Task::Delete => true,
            // These are completed, and never settled.
            Task::Files | Task::Archive => false,
        };
        let is_in_doubt = rules.iter().any(|rules| rules.may_keep(&item.name));
        let absence = if is_in_doubt { Absence::Unverified } else { Absence::Missing };
        outcomes.extend(took_effect.then(|| (item.name.clone(), Removal::Gone(absence))));
    }
    Ok(outcomes)
}
