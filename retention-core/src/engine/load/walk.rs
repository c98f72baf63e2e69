//! Going through a family that is too large for one transaction, a piece at a time.

use crate::engine::schema::Reference;
use std::sync::Arc;

use super::view::Records;
use super::{Extra, RootRecord, View};
use crate::base::Key;
use crate::engine::Result;
use crate::engine::schema::Schema;
use crate::eval::LoadedRecord;
use crate::policy::{Action, DatasetId};
use crate::store::{Cursor, Paging};

/// The remaining work of a walk through one family. It stores only keys, because a record is valid only in the
/// transaction that loaded it.
pub(crate) struct Walk<'a> {
    top: &'a RootRecord,
    action: Action,
    /// Whether it reads the rows that would be detached.
    detaches: bool,
    page: usize,
    tasks: Vec<Task>,
    /// The records that it has descended from. It is kept only where a `cascade` could lead back to one.
    seen: Option<foldhash::HashSet<(DatasetId, Key)>>,
}

/// One read that the walk has yet to make.
enum Task {
    Records { dataset: DatasetId, keys: Vec<Key> },
    Children { above: DatasetId, dataset: DatasetId, parent: Key, after: Option<Cursor> },
    Referrers { reference: usize, target: Key, after: Option<Cursor> },
}

/// One piece of the family, as it is in the present transaction.
pub(crate) enum Piece {
    /// Descendants of the root, all in one dataset.
    Descendants { dataset: DatasetId, records: Records },
    /// Rows outside the family whose reference to `target` may be detached. `complete` is false if
    /// some such row has no usable key.
    Referrers { reference: usize, target: Arc<LoadedRecord>, records: Records, complete: bool },
    /// The record that this step was to start from has been removed, or has left the family.
    Nothing,
}

impl<'a> Walk<'a> {
    /// Starts a walk over everything below `top`, in pieces that will usually fit `budget`.
    pub(crate) fn new(schema: &Schema, top: &'a RootRecord, action: Action, budget: usize) -> Self {
        let seen =
            (action == Action::Delete && schema.compiled.has_cascades(top.dataset)).then(Default::default);
        let mut walk =
            Walk { top, action, detaches: true, page: budget.div_ceil(4), tasks: Vec::new(), seen };
        walk.descend(schema, top.dataset, &top.key);
        walk
    }

    /// Leaves out the rows that would be detached from the family.
    pub(super) fn members_only(mut self, schema: &Schema) -> Self {
        self.tasks.retain(|task| !matches!(task, Task::Referrers { reference, .. } if !schema.references[*reference].cascades));
        Walk { detaches: false, ..self }
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.tasks.is_empty()
    }

    /// Requeues a piece whose descendants exceeded the budget. Several records are requeued in two halves. For a single
    /// record, its children and referrers are queued instead.
    pub(crate) fn split(&mut self, schema: &Schema, dataset: DatasetId, records: &[Arc<LoadedRecord>]) {
        let keys: Vec<Key> = records.iter().map(|record| record.key(&schema.compiled)).collect();
        match keys.as_slice() {
            [only] => self.descend(schema, dataset, only),
            _ => self.tasks.extend(
                keys.chunks(keys.len().div_ceil(2).max(1))
                    .map(|half| Task::Records { dataset, keys: half.to_vec() }),
            ),
        }
    }

    /// Requeues a piece unchanged, so that the next step reads it again.
    pub(crate) fn repeat(&mut self, schema: &Schema, dataset: DatasetId, records: &[Arc<LoadedRecord>]) {
        self.tasks.push(Task::Records {
            dataset,
            keys: records.iter().map(|record| record.key(&schema.compiled)).collect(),
        });
    }

    /// Queues the children of one record and, for a deletion, the rows that go with it or may have to be detached from it.
    fn descend(&mut self, schema: &Schema, dataset: DatasetId, key: &Key) {
        let spec = &schema.compiled.datasets[dataset];
        let can_lead_on = !spec.children.is_empty() || !spec.cascades.is_empty();
        if can_lead_on && self.seen.as_mut().is_some_and(|seen| !seen.insert((dataset, key.clone()))) {
            return;
        }
        let is_followed =
            |reference: &Reference| reference.cascades || (self.detaches && !reference.detach.is_empty());
        let referrers = schema.bound[dataset].referrers.iter().filter(|_| self.action == Action::Delete);
        for &reference in referrers.filter(|&&reference| is_followed(&schema.references[reference])) {
            self.tasks.push(Task::Referrers { reference, target: key.clone(), after: None });
        }
        for &child in &schema.compiled.datasets[dataset].children {
            self.tasks.push(Task::Children {
                above: dataset,
                dataset: child,
                parent: key.clone(),
                after: None,
            });
        }
    }

    /// Reads the next piece in the given transaction.
    pub(crate) async fn step(&mut self, view: &mut View<'_>) -> Result<Piece> {
        let schema = view.schema();
        match self.tasks.pop() {
            None => Ok(Piece::Nothing),
            Some(Task::Records { dataset, keys }) => {
                Ok(Piece::Descendants { dataset, records: self.members(view, dataset, &keys).await? })
            }
            Some(Task::Children { above, dataset, parent, after }) => {
                let Some(record) = self.members(view, above, std::slice::from_ref(&parent)).await?.pop()
                else {
                    return Ok(Piece::Nothing);
                };
                let paging = Paging { after: after.as_ref(), limit: self.page, reverse: false };
                let (rows, after) =
                    view.children((above, dataset), std::slice::from_ref(&parent), paging).await?;
                self.tasks.extend(after.is_some().then_some(Task::Children {
                    above,
                    dataset,
                    parent,
                    after,
                }));
                let records = rows.into_iter().map(|(_, row)| {
                    Arc::new(schema.compiled.record(dataset, row, Some(Arc::clone(&record))))
                });
                Ok(Piece::Descendants { dataset, records: view.complete(records.collect()).await? })
            }
            Some(Task::Referrers { reference, target, after }) => {
                let definition = &schema.references[reference];
                let found = self.members(view, definition.target, std::slice::from_ref(&target)).await?.pop();
                let (Some(record), Some(dataset)) = (found, definition.dataset) else {
                    return Ok(Piece::Nothing);
                };
                let paging = Paging { after: after.as_ref(), limit: self.page, reverse: false };
                let (rows, after) =
                    view.referrers(reference, std::slice::from_ref(&target), true, paging).await?;
                let keys: Vec<Key> = rows.into_iter().map(|(_, key)| Key::new(key)).collect();
                let mut records = view.fetch(dataset, &keys, Extra::None).await?;
                let complete = records.len() == keys.len();
                self.tasks.extend(after.is_some().then_some(Task::Referrers { reference, target, after }));
                if definition.cascades && complete {
                    records.retain(|referrer| !self.top.is(&schema.compiled, referrer));
                    records.iter().for_each(|referrer| referrer.cascade_from(&record));
                    return Ok(Piece::Descendants { dataset, records });
                }
                view.trace(self.top, &records).await?;
                records.retain(|record| !self.top.includes(&schema.compiled, record));
                Ok(Piece::Referrers { reference, target: record, records, complete })
            }
        }
    }

    /// Loads those of the records with these keys that are still in the family.
    async fn members(&self, view: &mut View<'_>, dataset: DatasetId, keys: &[Key]) -> Result<Records> {
        let mut records = view.fetch(dataset, keys, Extra::None).await?;
        if self.action == Action::Delete {
            view.trace(self.top, &records).await?;
        }
        records.retain(|record| self.top.includes(&view.schema().compiled, record));
        Ok(records)
    }
}
