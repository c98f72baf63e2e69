//! The one way to change single records. It checks the holds and approvals once more, sees to any archive,
//! makes the change, and commits it together with its evidence.

use std::sync::Arc;

use foldhash::HashSet;

use super::archiving::{Archiving, Listed, Position};
use super::gate::Clearance;
use super::step::{Carried, Operation, Step};
use super::{Sweeper, Writer, archiving, erasing, evidence, files};
use crate::engine::Result;
use crate::engine::external::journal::Header;
use crate::engine::load::View;
use crate::engine::registers::awaited::Losses;
use crate::engine::report::telemetry;
use crate::engine::write::change;
use crate::eval::RunMode;
use crate::policy::Action;

impl Sweeper<'_> {
    /// Makes the writes and ends the transaction; a plan only takes note of them. With `partial`,
    /// they are part of a family that will be read again.
    pub(super) async fn execute(&mut self, view: View<'_>, steps: &[Step], partial: bool) -> Result<Carried> {
        if self.writer.is_none() {
            self.losses.merge(self.losses_in(&view, steps));
            self.simulate(steps, partial);
            self.count_archived(self.wanted(&view, steps).into_values().flatten(), steps);
            self.count_files_due(steps);
            self.count(steps);
            return Ok(Carried::Done);
        }
        change::check_unheld(&view.context(), steps.iter().flat_map(Step::record))?;
        let Some(first) = steps.first() else { return Ok(Carried::Done) };
        if let Some(task) = first.task(view.schema()) {
            return self.act_outside(view, task, steps).await;
        }
        let (mut view, mut archives) = match self.archive(view, steps).await? {
            Archiving::Ready(view, archives) => (view, archives),
            Archiving::NotYet(carried) => return Ok(carried),
        };
        let losses = self.losses_in(&view, steps);
        losses.record(&mut *view.tx).await?;
        let Some(writer) = &mut self.writer else { return Ok(Carried::Done) };
        let intents = writer.commit(view, steps, &mut archives).await?;
        self.losses.merge(losses);
        self.count(steps);
        self.count_archived(archives.iter().flat_map(|(_, records)| records.iter().copied()), steps);
        self.count_files_due(steps);
        self.aftermath.push((archives, intents));
        Ok(Carried::Done)
    }

    /// What these steps take from the exports that are awaited. An export finds a record that is archived.
    pub(super) fn losses_in(&self, view: &View<'_>, steps: &[Step]) -> Losses {
        if view.holds.awaited.all.is_empty() {
            return Losses::default();
        }
        let compiled = &view.schema().compiled;
        let mut archived = self.wanted(view, steps);
        archived.retain(|label, _| {
            compiled.rule(label.rule).archive.as_ref().is_some_and(|own| own.aggregate.is_none())
        });
        let archived: HashSet<Position> = archived.into_values().flatten().collect();
        let mut lost = Vec::new();
        for (position, step) in steps.iter().enumerate() {
            if matches!(step.operation.action(), Some(Action::Delete | Action::Anonymize | Action::Shred)) {
                let records =
                    step.record().enumerate().filter(|(row, _)| !archived.contains(&(position, *row)));
                lost.extend(records.map(|(_, record)| record));
            }
        }
        Losses::of(compiled, &view.holds, lost)
    }

    /// Does what the batches since the last call have left to do outside the database.
    pub(super) async fn follow_up(&mut self) {
        for (archives, intents) in std::mem::take(&mut self.aftermath) {
            self.seal(&archives).await;
            for header in intents {
                self.remove_files(&header).await;
            }
        }
    }

    fn count_archived(&mut self, records: impl Iterator<Item = Position>, steps: &[Step]) {
        let distinct: HashSet<_> = records
            .map(|(step, row)| (steps[step].dataset, Arc::as_ptr(&steps[step].records[row].0)))
            .collect();
        distinct.into_iter().for_each(|(dataset, _)| self.done.entry(dataset).or_default().archived += 1);
    }

    fn simulate(&self, steps: &[Step], partial: bool) {
        let compiled = &self.reader.schema.compiled;
        let mut gone = self.reader.overlay();
        for step in steps {
            let keys = step.records.iter().map(|(record, _)| record.key_parts(compiled));
            match step.operation {
                Operation::Delete
                    if partial || self.revisited[step.dataset] || self.reader.mode() != RunMode::Rules =>
                {
                    keys.for_each(|key| gone.delete(step.dataset, key))
                }
                Operation::Detach(reference) if partial => keys.for_each(|key| gone.detach(reference, key)),
                _ => {}
            }
        }
    }

    pub(super) fn count(&mut self, steps: &[Step]) {
        // A record that is soft-deleted and anonymised at once is still one record.
        let mut changed = HashSet::default();
        for Step { dataset, operation, records } in steps {
            let all = records.len() as u64;
            match operation.action() {
                None if matches!(operation, Operation::Unlink(_)) => {}
                None => self.done.entry(*dataset).or_default().detached += all,
                Some(Action::Delete) => self.count_done(*dataset, Action::Delete, all, all),
                Some(action) => {
                    let distinct =
                        records.iter().filter(|(record, _)| changed.insert(Arc::as_ptr(record))).count();
                    self.count_done(*dataset, action, all, distinct as u64);
                }
            }
        }
    }

    /// Counts an action on some records, of which `distinct` have not been counted for another.
    pub(super) fn count_done(&mut self, dataset: usize, action: Action, records: u64, distinct: u64) {
        if self.writer.is_some() {
            telemetry::disposed(&self.reader.schema.compiled.datasets[dataset].name, action, records);
        }
        let counts = self.done.entry(dataset).or_default();
        *counts.actions.entry(action).or_default() += records;
        counts.due += distinct;
        counts.disposed += if self.writer.is_some() { distinct } else { 0 };
        self.deleted += if action == Action::Delete { records } else { 0 };
    }
}

impl<'a> Writer<'a> {
    /// Returns the intents for the files that the records no longer name.
    pub(super) async fn commit(
        &mut self,
        mut view: View<'_>,
        steps: &[Step],
        archives: &mut [Listed],
    ) -> Result<Vec<Header>> {
        let mut clearance = Clearance::obtain(&mut view, steps, true).await?;
        for (archive, records) in archives.iter() {
            records.iter().for_each(|record| clearance.archives.entry(*record).or_default().push(archive.id));
        }
        self.apply_all(&mut view, steps).await?;
        erasing::note(&mut view, steps, archives).await?;
        let drafts = evidence::drafts(self, &view, steps, &clearance);
        let intents = files::declare(&mut view, &drafts).await?;
        archiving::list(&mut view, self.actor, archives).await?;
        self.commit_with(view, drafts.into_iter().map(|(draft, _)| draft).collect()).await?;
        Ok(intents)
    }
}
