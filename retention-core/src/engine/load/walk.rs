//! Going through a family that is too large for one transaction, a piece at a time.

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
    page: usize,
    tasks: Vec<Task>,
}

/// One read that the walk has yet to make.
enum Task {
    Records { dataset: DatasetId, keys: Vec<Key> },
    Children { dataset: DatasetId, parent: Key, after: Option<Cursor> },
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
        let mut walk = Walk { top, action, page: budget.div_ceil(4), tasks: Vec::new() };
        walk.descend(schema, top.dataset, &top.key);
        walk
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

    /// Queues the children of one record and, for a deletion, the rows that may have to be detached from it.
    fn descend(&mut self, schema: &Schema, dataset: DatasetId, key: &Key) {
        let referrers = schema.bound[dataset].referrers.iter().filter(|_| self.action == Action::Delete);
        for &reference in referrers.filter(|&&reference| !schema.references[reference].detach.is_empty()) {
            self.tasks.push(Task::Referrers { reference, target: key.clone(), after: None });
        }
        for &child in &schema.compiled.datasets[dataset].children {
            self.tasks.push(Task::Children { dataset: child, parent: key.clone(), after: None });
        }
    }

    /// Reads the next piece in the given transaction.
    pub(crate) async fn step(&mut self, view: &mut View<'_>) -> Result<Piece> {
        let schema = view.schema();
        let is_in_family = |record: &Arc<LoadedRecord>| self.top.includes(&schema.compiled, record);
        match self.tasks.pop() {
            None => Ok(Piece::Nothing),
            Some(Task::Records { dataset, keys }) => {
                let records =
                    view.fetch(dataset, &keys, Extra::None).await?.into_iter().filter(is_in_family).collect();
                Ok(Piece::Descendants { dataset, records })
            }
            Some(Task::Children { dataset, parent, after }) => {
                let Some(above) = schema.compiled.datasets[dataset].parent else { return Ok(Piece::Nothing) };
                let Some(record) = view.fetch_one(above, &parent, Extra::None).await?.filter(is_in_family)
                else {
                    return Ok(Piece::Nothing);
                };
                let paging = Paging { after: after.as_ref(), limit: self.page, reverse: false };
                let (rows, after) = view.children(dataset, std::slice::from_ref(&parent), paging).await?;
                self.tasks.extend(after.is_some().then_some(Task::Children { dataset, parent, after }));
                let records = rows
                    .into_iter()
                    .map(|(_, row)| Arc::new(LoadedRecord::new(dataset, row, Some(Arc::clone(&record)))));
                Ok(Piece::Descendants { dataset, records: view.complete(records.collect()).await? })
            }
            Some(Task::Referrers { reference, target, after }) => {
                let definition = &schema.references[reference];
                let found =
                    view.fetch_one(definition.target, &target, Extra::None).await?.filter(is_in_family);
                let (Some(record), Some(dataset)) = (found, definition.dataset) else {
                    return Ok(Piece::Nothing);
                };
                let paging = Paging { after: after.as_ref(), limit: self.page, reverse: false };
                let (rows, after) =
                    view.referrers(reference, std::slice::from_ref(&target), true, paging).await?;
                let keys: Vec<Key> = rows.into_iter().map(|(_, key)| Key::new(key)).collect();
                let mut records = view.fetch(dataset, &keys, Extra::None).await?;
                let complete = records.len() == keys.len();
                records.retain(|record| !is_in_family(record));
                self.tasks.extend(after.is_some().then_some(Task::Referrers { reference, target, after }));
                Ok(Piece::Referrers { reference, target: record, records, complete })
            }
        }
    }
}
