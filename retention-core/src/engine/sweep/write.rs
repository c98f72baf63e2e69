//! The one way to change single records. It checks the holds and approvals once more, sees to any archive,
//! makes the change, and commits it together with its evidence.

use std::sync::Arc;

use foldhash::HashSet;

use super::archiving::{Archiving, Listed, Position};
use super::gate::Clearance;
use super::{Sweeper, archiving, erasing, evidence, files};
use crate::eligibility::{Facts, Mandate, Timing};
use crate::engine::outside::journal::{Header, Task};
use crate::engine::read::View;
use crate::engine::rewrite::Rewriter;
use crate::engine::{Result, Schema, change, telemetry};
use crate::policy::Needs;
use crate::{Action, Actor, NotificationId, SecretKey};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Operation {
    /// Clears a reference in a row that stays.
    Detach(usize),
    /// Clears a reference in a row that the same transaction deletes, which is all the evidence it needs.
    Unlink(usize),
    Delete,
    SoftDelete,
    Anonymize {
        attempt: u32,
    },
    Shred,
    Transition,
}

/// How [`Sweeper::carry_out`] ended.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Carried {
    Done,
    /// An archive or an intent had to be committed first. The records must now be judged again.
    Again,
    /// The rows are too large to archive together.
    TooBig,
}

impl Operation {
    pub(super) fn action(self) -> Option<Action> {
        match self {
            Operation::Detach(_) | Operation::Unlink(_) => None,
            Operation::Delete => Some(Action::Delete),
            Operation::SoftDelete => Some(Action::SoftDelete),
            Operation::Anonymize { .. } => Some(Action::Anonymize),
            Operation::Shred => Some(Action::Shred),
            Operation::Transition => Some(Action::Transition),
        }
    }
}

/// The record that is due, for whose sake a write is made.
#[derive(Debug, Clone, Copy)]
pub(super) struct Cause {
    pub(super) dataset: usize,
    pub(super) timing: Timing,
    /// The approvals that its family needs.
    pub(super) needs: Needs,
}

/// One operation on some records of one dataset.
pub(super) struct Step {
    pub(super) dataset: usize,
    pub(super) operation: Operation,
    pub(super) records: Vec<(Arc<Facts>, Cause)>,
}

pub(in crate::engine) struct Writer<'a> {
    pub(super) actor: &'a Actor,
    /// The reason for a deletion on request.
    pub(super) reason: Option<&'a str>,
    pub(super) own_key: SecretKey,
    pub(super) key: SecretKey,
    /// The first and last audit entries that have been committed.
    pub(super) evidence: Option<(u64, u64)>,
    pub(super) notice: Option<NotificationId>,
}

impl Step {
    pub(super) fn facts(&self) -> impl Iterator<Item = &Facts> {
        self.records.iter().map(|(facts, _)| &**facts)
    }

    /// What the journal calls it, if it acts outside the database.
    pub(super) fn task(&self, schema: &Schema) -> Option<Task> {
        match self.operation {
            Operation::Shred => Some(Task::Shred),
            Operation::Transition => Some(Task::Transition),
            Operation::Delete => schema.book.source(self.dataset).map(|_| Task::Delete),
            Operation::Detach(_)
            | Operation::Unlink(_)
            | Operation::SoftDelete
            | Operation::Anonymize { .. } => None,
        }
    }

    /// The columns that it sets.
    pub(super) fn columns(&self, schema: &Schema) -> Vec<String> {
        match self.operation {
            Operation::Delete | Operation::Shred | Operation::Transition => Vec::new(),
            Operation::Detach(reference) => schema.references[reference].detach.clone(),
            Operation::Unlink(reference) => {
                let reference = &schema.references[reference];
                if reference.detach.is_empty() {
                    reference.nullable.clone()
                } else {
                    reference.detach.clone()
                }
            }
            Operation::SoftDelete => {
                schema.book.shapes[self.dataset].soft_delete.iter().map(|slot| slot.name.clone()).collect()
            }
            Operation::Anonymize { .. } => Rewriter::new(schema, self.dataset, None).columns(),
        }
    }
}

impl Sweeper<'_> {
    /// Makes the writes and ends the transaction; a plan only takes note of them. With `partial`,
    /// they are part of a family that will be read again.
    pub(super) async fn carry_out(
        &mut self,
        view: View<'_>,
        steps: &[Step],
        partial: bool,
    ) -> Result<Carried> {
        if self.writer.is_none() {
            self.pretend(steps, partial);
            self.count_archived(self.wanted(&view, steps).into_values().flatten(), steps);
            self.count_files_due(steps);
            self.count(steps);
            return Ok(Carried::Done);
        }
        change::check_unheld(&view.judge(), steps.iter().flat_map(Step::facts))?;
        let Some(first) = steps.first() else { return Ok(Carried::Done) };
        if let Some(task) = first.task(view.schema()) {
            return self.act_outside(view, task, steps).await;
        }
        let (view, mut archives) = match self.archive(view, steps).await? {
            Archiving::Ready(view, archives) => (view, archives),
            Archiving::NotYet(carried) => return Ok(carried),
        };
        let Some(writer) = &mut self.writer else { return Ok(Carried::Done) };
        let intents = writer.commit(view, steps, &mut archives).await?;
        self.count(steps);
        self.count_archived(archives.iter().flat_map(|(_, records)| records.iter().copied()), steps);
        self.count_files_due(steps);
        self.aftermath.push((archives, intents));
        Ok(Carried::Done)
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

    fn pretend(&self, steps: &[Step], partial: bool) {
        let (book, mut gone) = (&self.reader.schema.book, self.reader.gone());
        for step in steps {
            let keys = step.records.iter().map(|(facts, _)| facts.key_parts(book));
            match step.operation {
                Operation::Delete
                    if partial || self.revisited[step.dataset] || self.reader.mandate() != Mandate::Rules =>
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
                        records.iter().filter(|(facts, _)| changed.insert(Arc::as_ptr(facts))).count();
                    self.count_done(*dataset, action, all, distinct as u64);
                }
            }
        }
    }

    /// Counts an action on some records, of which `distinct` have not been counted for another.
    pub(super) fn count_done(&mut self, dataset: usize, action: Action, records: u64, distinct: u64) {
        if self.writer.is_some() {
            telemetry::disposed(&self.reader.schema.book.shapes[dataset].name, action, records);
        }
        let counts = self.done.entry(dataset).or_default();
        *counts.actions.entry(action).or_default() += records;
        counts.due += distinct;
        counts.disposed += if self.writer.is_some() { distinct } else { 0 };
        self.deleted += if action == Action::Delete { records } else { 0 };
    }
}

impl<'a> Writer<'a> {
    pub(in crate::engine) fn new(
        actor: &'a Actor,
        reason: Option<&'a str>,
        own_key: SecretKey,
        key: SecretKey,
    ) -> Self {
        Writer { actor, reason, own_key, key, evidence: None, notice: None }
    }

    /// Returns the intents for the files that the records no longer name.
    async fn commit(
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
