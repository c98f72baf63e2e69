//! The effect that drops a whole partition instead of deleting its rows.
//!
//! Every row still passes the hold check, in short transactions that lock nothing. The transaction that drops the
//! partition then only has to show that neither the rows nor the holds have changed since.

use std::sync::Arc;

use super::cleared::{Affected, Applied, Effect, Permit, WriterEffect, clear, require_unheld};
use super::evidence::{Draft, Evidence};
use super::grounds::Grounds;
use super::{Cause, Operation, Step, Writer, evidence};
use crate::base::{ErrorKind, StoreError};
use crate::engine::Result;
use crate::engine::load::{Reader, View};
use crate::engine::schema::Schema;
use crate::eval::{HoldIndex, LoadedRecord};
use crate::policy::DatasetId;
use crate::store::{Access, Fingerprint, ForeignKey, Partition};

/// A partition, and the evidence for those of its rows that have been checked so far.
pub(crate) struct PartitionDrop<'p> {
    dataset: DatasetId,
    partition: &'p Partition,
    /// The partition's fingerprint from before the first row was read.
    fingerprint: Fingerprint,
    /// The holds from before the first row was read.
    holds: Arc<HoldIndex>,
    drafts: Vec<Draft>,
}

impl<'p> PartitionDrop<'p> {
    pub(crate) fn new(
        view: &View<'_>,
        dataset: DatasetId,
        partition: &'p Partition,
        fingerprint: Fingerprint,
    ) -> Self {
        PartitionDrop { dataset, partition, fingerprint, holds: Arc::clone(&view.holds), drafts: Vec::new() }
    }

    /// Checks a page of the partition's rows, and drafts their evidence. It returns false if the holds have changed.
    pub(crate) async fn add(
        &mut self,
        writer: &Writer<'_>,
        view: &mut View<'_>,
        records: Vec<(Arc<LoadedRecord>, Cause)>,
    ) -> Result<bool> {
        if !Arc::ptr_eq(&self.holds, &view.holds) {
            return Ok(false);
        }
        let steps = [Step { dataset: self.dataset, operation: Operation::Delete, records }];
        require_unheld(view, Affected::Records(steps[0].loaded().collect())).await?;
        for (mut draft, _) in evidence::drafts(writer, view, &steps, &Grounds::default()) {
            draft.disposal.partition = Some(self.partition.table.name.clone());
            self.drafts.push(draft);
        }
        Ok(true)
    }

    /// Returns how much memory the keys of the rows take.
    pub(crate) fn key_bytes(&self) -> usize {
        self.drafts.iter().map(|draft| draft.keys.bytes.len()).sum()
    }

    fn checked_rows(&self) -> u64 {
        self.drafts.iter().map(|draft| draft.disposal.count).sum()
    }
}

impl Writer<'_> {
    /// Drops the partition, in a transaction that the caller commits. Its receipt is the number of rows.
    ///
    /// It returns `None` if a row has not been checked, or if the rows, the holds or the time have changed.
    pub(crate) async fn drop_partition<'v>(
        &self,
        reader: &'v Reader<'v>,
        effect: PartitionDrop<'_>,
    ) -> Result<Option<Applied<'v, u64>>> {
        if effect.checked_rows() != effect.fingerprint.rows {
            return Ok(None);
        }
        let mut view = reader.open(Access::Dispose).await?;
        let is_unchanged = Arc::ptr_eq(&effect.holds, &view.holds)
            && view.now.rules == reader.as_of
            && unreferenced(&mut view, effect.dataset, effect.partition).await?.as_ref()
                == Some(&effect.fingerprint);
        if !is_unchanged {
            return Ok(None);
        }
        clear(view, effect).await?.apply(self).await.map(Some)
    }
}

impl Effect for PartitionDrop<'_> {
    fn affected(&self) -> Affected<'_> {
        Affected::CheckedUnder(&self.holds)
    }
}

impl WriterEffect for PartitionDrop<'_> {
    type Receipt = u64;

    async fn apply(self, view: &mut View<'_>, _: &Writer<'_>, permit: &Permit) -> Result<(Evidence, u64)> {
        let table = &view.schema().bound[self.dataset].table;
        let unsupported = || StoreError::new(ErrorKind::Other, "this store cannot drop partitions");
        view.tx.partitions().ok_or_else(unsupported)?.remove(permit, table, self.partition).await?;
        Ok((Evidence::Disposals(self.drafts), self.fingerprint.rows))
    }
}

/// Returns the partition's fingerprint, or `None` if a child or any other row refers to one of its rows.
pub(crate) async fn unreferenced(
    view: &mut View<'_>,
    dataset: DatasetId,
    partition: &Partition,
) -> Result<Option<Fingerprint>> {
    let schema: &Schema = view.schema();
    let datasets = &schema.compiled.datasets;
    let name = &partition.table.name;
    let Some(mut store) = view.tx.partitions() else { return Ok(None) };
    let fingerprint = store.fingerprint(partition).await?;
    let children = datasets[dataset].children.iter();
    let children = children.map(|&child| {
        (&schema.bound[child].table, ForeignKey::new(&datasets[child].via, name, datasets[dataset].key()))
    });
    let others = schema.bound[dataset].referrers.iter().map(|&position| &schema.references[position]);
    let others = others.map(|other| {
        (&schema.catalog.tables[other.table], ForeignKey::new(&other.columns, name, &other.target_columns))
    });
    for (referrer, key) in children.chain(others).collect::<Vec<_>>() {
        if store.is_referenced(partition, referrer, &key).await? {
            return Ok(None);
        }
    }
    Ok(Some(fingerprint))
}
