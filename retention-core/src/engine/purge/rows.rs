//! Carrying out the steps on rows, and reading each change back.

use std::sync::Arc;

use foldhash::HashSet;

use super::Writer;
use super::step::{Operation, Step};
use crate::base::time::{Instant, TimeFormat};
use crate::base::{ErrorKind, Key, StoreError, Value};
use crate::engine::Result;
use crate::engine::load::View;
use crate::engine::load::rewrite::Rewriter;
use crate::engine::schema::Schema;
use crate::engine::write::change;
use crate::engine::write::change::Notice;
use crate::eval::{ColumnRef, LoadedRecord};
use crate::store::{ColumnKind, Row};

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
        let compiled = &schema.compiled;
        let rewriter = Rewriter::new(schema, step.dataset, Some(&self.own_key));
        let keys = step.records.iter().map(|(record, _)| record.key(compiled));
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
                let stamped: Row = compiled.datasets[step.dataset]
                    .soft_delete
                    .iter()
                    .map(|column| stamp(schema, step.dataset, column, view.now.holds))
                    .collect();
                let rows: Vec<_> = keys.map(|key| (key, stamped.clone())).collect();
                change::update(view, step.dataset, &step.columns(schema), &rows, |_, stored| {
                    let mut stamps = compiled.datasets[step.dataset].soft_delete.iter().zip(stored);
                    stamps.all(|(column, value)| !value.is_null() && !column.is_unset(value))
                })
                .await
            }
            Operation::Anonymize { attempt } => {
                let records: Vec<Arc<LoadedRecord>> =
                    step.records.iter().map(|(record, _)| Arc::clone(record)).collect();
                let old_marks = rewriter.marks(view, &records).await?;
                let new = records.iter().zip(&old_marks).map(|(record, mark)| {
                    rewriter.new_values(rewriter.values(record), mark, &self.key, attempt)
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
fn stamp(schema: &Schema, dataset: usize, column_ref: &ColumnRef, now: Instant) -> Value {
    let zone = match schema.bound[dataset].table.column(&column_ref.name).map(|column| column.kind) {
        Some(ColumnKind::Time) => None,
        Some(ColumnKind::Date) => column_ref.format.zone.or(Some(schema.compiled.calendar().zone)),
        Some(_) | None => column_ref.format.zone,
    };
    TimeFormat { zone, ..column_ref.format.clone() }.write(now)
}
