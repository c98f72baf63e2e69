//! The only code that changes single records. It checks the holds and approvals once more, makes the change, reads it
//! back, and commits it together with its evidence.

use std::sync::Arc;

use foldhash::HashSet;

use super::gate::Clearance;
use super::{Sweeper, evidence};
use crate::eligibility::{Facts, Slot, Timing};
use crate::engine::read::{View, check_width};
use crate::engine::rewrite::Rewriter;
use crate::engine::{Result, Schema};
use crate::policy::Needs;
use crate::store::{ColumnKind, ErrorKind, Row, StoreError, Update};
use crate::time::{Instant, TimeFormat};
use crate::{Action, Actor, Key, NotificationId, SecretKey, Value};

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
    own_key: SecretKey,
    pub(super) key: SecretKey,
    /// The first and last audit entries that have been committed.
    pub(super) evidence: Option<(u64, u64)>,
    pub(super) notice: Option<NotificationId>,
}

impl Step {
    /// The columns that it sets.
    pub(super) fn columns(&self, schema: &Schema) -> Vec<String> {
        match self.operation {
            Operation::Delete => Vec::new(),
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
    pub(super) async fn carry_out(&mut self, view: View<'_>, steps: &[Step], partial: bool) -> Result<()> {
        match &mut self.writer {
            None => self.pretend(steps, partial),
            Some(_) if steps.is_empty() => {}
            Some(writer) => writer.commit(view, steps).await?,
        }
        self.count(steps);
        Ok(())
    }

    fn pretend(&self, steps: &[Step], partial: bool) {
        let (book, mut gone) = (&self.reader.schema.book, self.reader.gone());
        for step in steps {
            let keys = step.records.iter().map(|(facts, _)| facts.key_parts(book));
            match step.operation {
                Operation::Delete if partial || self.revisited[step.dataset] => {
                    keys.for_each(|key| gone.delete(step.dataset, key))
                }
                Operation::Detach(reference) if partial => keys.for_each(|key| gone.detach(reference, key)),
                _ => {}
            }
        }
    }

    fn count(&mut self, steps: &[Step]) {
        // A record that is soft-deleted and anonymised at once is still one record.
        let mut changed = HashSet::default();
        for Step { dataset, operation, records } in steps {
            let all = records.len() as u64;
            let mut distinct =
                || records.iter().filter(|(facts, _)| changed.insert(Arc::as_ptr(facts))).count() as u64;
            match operation {
                Operation::Unlink(_) => {}
                Operation::Detach(_) => self.done.entry(*dataset).or_default().detached += all,
                Operation::Delete => self.count_done(*dataset, Action::Delete, all, all),
                Operation::SoftDelete => self.count_done(*dataset, Action::SoftDelete, all, distinct()),
                Operation::Anonymize { .. } => self.count_done(*dataset, Action::Anonymize, all, distinct()),
            }
        }
    }

    /// Counts an action on some records, of which `distinct` have not been counted for another.
    pub(super) fn count_done(&mut self, dataset: usize, action: Action, records: u64, distinct: u64) {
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

    async fn commit(&mut self, mut view: View<'_>, steps: &[Step]) -> Result<()> {
        let judge = view.judge();
        if steps.iter().flat_map(|step| &step.records).any(|(facts, _)| judge.is_held(facts)) {
            return Err(StoreError::new(
                ErrorKind::Other,
                "a held record reached the final check; please report this fault",
            )
            .into());
        }
        let clearance = Clearance::obtain(&mut view, steps).await?;
        for step in steps {
            self.apply(&mut view, step).await?;
        }
        let drafts = evidence::drafts(self, &view, steps, &clearance);
        self.commit_with(view, drafts).await
    }

    async fn apply(&self, view: &mut View<'_>, step: &Step) -> Result<()> {
        let schema = view.schema();
        let (book, rewriter) = (&schema.book, Rewriter::new(schema, step.dataset, Some(&self.own_key)));
        let keys = step.records.iter().map(|(facts, _)| facts.key(book));
        match step.operation {
            Operation::Delete => {
                let keys: Vec<Key> = keys.collect();
                // The store checks the count, which proves nothing if a key is in it twice.
                if keys.iter().collect::<HashSet<_>>().len() < keys.len() {
                    return Err(StoreError::new(ErrorKind::Rejected, "several rows have the same key").into());
                }
                view.tx.delete(schema.target(step.dataset), &keys).await?;
                if rewriter.uses_marks() {
                    let marks: Vec<Vec<u8>> = keys.iter().map(|key| rewriter.mark_key(key)).collect();
                    view.tx.remove_marks(&rewriter.mark_scope(), &marks).await?;
                }
                Ok(())
            }
            Operation::Detach(_) | Operation::Unlink(_) => {
                let nulls = vec![Value::Null; step.columns(schema).len()];
                let rows: Vec<_> = keys.map(|key| (key, nulls.clone())).collect();
                update(view, step, &rows, |_, stored| stored == nulls).await
            }
            Operation::SoftDelete => {
                let stamped: Row = book.shapes[step.dataset]
                    .soft_delete
                    .iter()
                    .map(|slot| stamp(schema, step.dataset, slot, view.now.holds))
                    .collect();
                let rows: Vec<_> = keys.map(|key| (key, stamped.clone())).collect();
                update(view, step, &rows, |_, stored| !stored.iter().any(Value::is_null)).await
            }
            Operation::Anonymize { attempt } => {
                let records: Vec<Arc<Facts>> =
                    step.records.iter().map(|(facts, _)| Arc::clone(facts)).collect();
                let old_marks = rewriter.marks(view, &records).await?;
                let new = records.iter().zip(&old_marks).map(|(facts, mark)| {
                    rewriter.new_values(rewriter.values(facts), mark, &self.key, attempt)
                });
                let rows: Vec<(Key, Row)> = keys.zip(new).collect();
                let marks: Vec<_> = rows.iter().map(|(key, values)| rewriter.mark(key, values)).collect();
                update(view, step, &rows, |row, stored| rewriter.is_done(stored, &marks[row].value)).await?;
                if rewriter.uses_marks() {
                    view.tx.put_marks(&rewriter.mark_scope(), &marks).await?;
                }
                Ok(())
            }
        }
    }
}

/// Updates rows and reads them back, because a trigger or a column's type can undo or alter a write.
async fn update(
    view: &mut View<'_>,
    step: &Step,
    rows: &[(Key, Row)],
    took: impl Fn(usize, &[Value]) -> bool,
) -> Result<()> {
    let (target, columns) = (view.schema().target(step.dataset), step.columns(view.schema()));
    view.tx.update(target, Update { columns: &columns, rows }).await?;
    let keys: Vec<Key> = rows.iter().map(|(key, _)| key.clone()).collect();
    let stored = view.tx.fetch(target, &keys, &[target.key, &columns].concat()).await?;
    check_width(&stored, target.key.len() + columns.len())?;
    let stored: foldhash::HashMap<&[Value], &[Value]> =
        stored.iter().map(|row| row.split_at(target.key.len())).collect();
    if !keys
        .iter()
        .enumerate()
        .all(|(row, key)| stored.get(key.parts()).is_some_and(|values| took(row, values)))
    {
        let message =
            "the row does not hold the new values after the update; a trigger may have changed them";
        return Err(StoreError::new(ErrorKind::Rejected, message).into());
    }
    Ok(())
}

/// What a soft delete writes, such that reading it back gives no earlier time than `now`'s second.
fn stamp(schema: &Schema, dataset: usize, slot: &Slot, now: Instant) -> Value {
    let zone = match schema.bound[dataset].table.column(&slot.name).map(|column| column.kind) {
        Some(ColumnKind::Instant) => None,
        Some(ColumnKind::Date) => slot.format.zone.or(Some(schema.book.calendar().zone)),
        Some(_) | None => slot.format.zone,
    };
    TimeFormat { zone, ..slot.format }.write(now)
}
