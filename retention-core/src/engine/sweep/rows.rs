//! Carrying out the steps on rows, and reading each change back.

use std::sync::Arc;

use foldhash::HashSet;

use super::evidence::Writer;
use super::step::{Operation, Step};
use crate::eligibility::{Facts, Slot};
use crate::engine::change::Notice;
use crate::engine::read::View;
use crate::engine::read::rewrite::Rewriter;
use crate::engine::{Result, Schema, change};
use crate::store::{ColumnKind, ErrorKind, Row, StoreError};
use crate::time::{Instant, TimeFormat};
use crate::{Key, Value};

impl Writer<'_> {
    pub(super) async fn apply_all(&self, view: &mut View<'_>, steps: &[Step]) -> Result<()> {
        for step in steps {
            let schema = view.schema();
            let notice = Notice::post(&mut *view.tx, schema, step.dataset).await?;
            self.apply(view, step).await?;
            notice.withdraw(&mut *view.tx).await?;
        }
        Ok(())
    }

    async fn apply(&self, view: &mut View<'_>, step: &Step) -> Result<()> {
        let schema = view.schema();
        let book = &schema.book;
        let rewriter = Rewriter::new(schema, step.dataset, Some(&self.own_key));
        let keys = step.records.iter().map(|(facts, _)| facts.key(book));
        match step.operation {
            Operation::Delete => {
                let keys: Vec<Key> = keys.collect();
                // The store checks the count, which proves nothing if a key is in it twice.
                let ascend = keys.is_sorted_by(|left, right| {
                    left.as_int().zip(right.as_int()).is_some_and(|(left, right)| left < right)
                });
                if !ascend && keys.iter().collect::<HashSet<_>>().len() < keys.len() {
                    return Err(StoreError::new(ErrorKind::Rejected, "several rows have the same key").into());
                }
                view.tx.delete(schema.target(step.dataset), &keys).await?;
                if rewriter.uses_marks() {
                    let marks: Vec<Vec<u8>> = keys.iter().map(|key| rewriter.mark_key(key)).collect();
                    view.tx.remove_marks(&rewriter.mark_scope(), &marks).await?;
                }
                Ok(())
            }
            Operation::Shred | Operation::Transition => {
                Err(StoreError::new(ErrorKind::Other, "this step is not one on rows").into())
            }
            Operation::Detach(_) | Operation::Unlink(_) => {
                let nulls = vec![Value::Null; step.columns(schema).len()];
                let rows: Vec<_> = keys.map(|key| (key, nulls.clone())).collect();
                change::update(view, step.dataset, &step.columns(schema), &rows, |_, stored| stored == nulls)
                    .await
            }
            Operation::SoftDelete => {
                let stamped: Row = book.shapes[step.dataset]
                    .soft_delete
                    .iter()
                    .map(|slot| stamp(schema, step.dataset, slot, view.now.holds))
                    .collect();
                let rows: Vec<_> = keys.map(|key| (key, stamped.clone())).collect();
                change::update(view, step.dataset, &step.columns(schema), &rows, |_, stored| {
                    let mut stamps = book.shapes[step.dataset].soft_delete.iter().zip(stored);
                    stamps.all(|(slot, value)| !value.is_null() && !slot.is_unset(value))
                })
                .await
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
                change::update(view, step.dataset, &step.columns(schema), &rows, |row, stored| {
                    rewriter.is_done(stored, &marks[row].value)
                })
                .await?;
                if rewriter.uses_marks() {
                    view.tx.put_marks(&rewriter.mark_scope(), &marks).await?;
                }
                Ok(())
            }
        }
    }
}

/// What a soft delete writes, such that reading it back gives no earlier time than `now`'s second.
fn stamp(schema: &Schema, dataset: usize, slot: &Slot, now: Instant) -> Value {
    let zone = match schema.bound[dataset].table.column(&slot.name).map(|column| column.kind) {
        Some(ColumnKind::Time) => None,
        Some(ColumnKind::Date) => slot.format.zone.or(Some(schema.book.calendar().zone)),
        Some(_) | None => slot.format.zone,
    };
    TimeFormat { zone, ..slot.format.clone() }.write(now)
}
