//! Carrying out the steps on rows, and reading each change back.

use std::sync::Arc;

use data_encoding::HEXLOWER;
use foldhash::HashSet;

use super::write::{Operation, Step, Writer};
use crate::eligibility::{Facts, Slot};
use crate::engine::read::{View, check_width};
use crate::engine::rewrite::Rewriter;
use crate::engine::{Result, Schema, documents};
use crate::store::{ColumnKind, ErrorKind, Row, StoreError, Update};
use crate::time::{Instant, TimeFormat};
use crate::{Key, Value};

/// Applications' triggers look for a document of this kind.
const NOTICE: &str = "disposing";

impl Writer<'_> {
    pub(super) async fn apply_all(&self, view: &mut View<'_>, steps: &[Step]) -> Result<()> {
        for step in steps {
            let announces =
                view.schema().book.policy.model.datasets.get(step.dataset).is_some_and(|own| own.announce);
            // No other transaction ever sees it, and its id is new so that workers do not wait for each other.
            let notice =
                announces.then(crate::secret::random::<8>).transpose()?.map(|id| HEXLOWER.encode(&id));
            if let Some(id) = &notice {
                documents::put(&mut *view.tx, NOTICE, id, false, &()).await?;
            }
            self.apply(view, step).await?;
            if let Some(id) = &notice {
                view.tx.remove_document(NOTICE, id).await?;
            }
        }
        Ok(())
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
            Operation::Shred | Operation::Transition => {
                Err(StoreError::new(ErrorKind::Other, "this step is not one on rows").into())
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
