//! Dropping a whole partition instead of deleting its rows.
//!
//! The engine still judges every row, in short transactions that lock nothing. The transaction that
//! drops the partition then only has to show that neither the rows nor the holds have changed since.

use std::sync::Arc;

use super::evidence::Draft;
use super::gate::Clearance;
use super::step::{Cause, Operation, Step};
use super::{Sweeper, evidence};
use crate::Action;
use crate::eligibility::HoldIndex;
use crate::engine::read::rewrite::Rewriter;
use crate::engine::read::{Reader, View};
use crate::engine::registers::awaited::Losses;
use crate::engine::{Result, Schema, change};
use crate::policy::Needs;
use crate::store::{Access, Filter, Fingerprint, ForeignKey, Paging, Partition};

/// The keys wait in memory for the last transaction. A partition with more goes in batches.
const MOST_KEY_BYTES: usize = 24 << 20;

impl<'a> Sweeper<'a> {
    /// Drops the partitions that can go whole. Whatever stands in the way, the batches that follow
    /// meet it too and report it, so only a failed commit is an error here.
    pub(super) async fn drop_partitions(&mut self, dataset: usize, filter: &Filter) -> Result<()> {
        for partition in self.old_partitions(dataset, filter).await.unwrap_or_default() {
            match (self.try_drop(dataset, &partition).await, &mut self.writer) {
                (Ok(Some((view, drafts))), Some(writer)) => {
                    let rows = drafts.iter().map(|draft| draft.disposal.count).sum();
                    writer.commit_with(view, drafts).await?;
                    self.count_done(dataset, Action::Delete, rows, rows);
                }
                (Ok(_), _) => {}
                (Err(error), _) => {
                    tracing::debug!(partition = ?partition.table.name, kind = ?error.store_kind(), "not dropped")
                }
            }
        }
        Ok(())
    }

    /// The partitions whose whole range has passed, so that the application is done writing to them.
    async fn old_partitions(&self, dataset: usize, filter: &Filter) -> Result<Vec<Partition>> {
        let schema = self.reader.schema;
        let as_of = self.reader.as_of;
        let book = &schema.book;
        let shape = &schema.book.shapes[dataset];
        // A parent's hold flag could be raised with no change to the partition, and marks and approvals go by key.
        let eligible = self.writer.is_some()
            && book.policy.model.datasets[dataset].drop_partitions
            && shape.parent.is_none()
            && !book.may_need_approval(dataset)
            && !book.may_archive(dataset)
            && shape.files.is_empty()
            && shape.shred.is_none()
            && shape.object.is_none()
            && book.counting(dataset).next().is_none()
            && schema.obscured(dataset).is_none()
            && !Rewriter::new(schema, dataset, None).uses_marks();
        let Some((column, _, cutoff)) = filter.time_bound().filter(|_| eligible) else {
            return Ok(Vec::new());
        };
        let mut view = self.reader.open(Access::Read).await?;
        let Some(store) = view.tx.partitions() else { return Ok(Vec::new()) };
        let mut partitions = store.list(&schema.bound[dataset].table, column).await?;
        partitions.retain(|partition| {
            matches!(shape.format(column).read(&partition.below, book.calendar()), Ok(Some(end)) if end.start() <= cutoff.min(as_of))
        });
        Ok(partitions)
    }

    /// The transaction in which the partition has been dropped, ready to commit with this evidence.
    async fn try_drop(
        &mut self,
        dataset: usize,
        partition: &Partition,
    ) -> Result<Option<(View<'a>, Vec<Draft>)>> {
        if !self.await_batch().await? {
            return Ok(None);
        }
        let mut view = self.reader.open(Access::Read).await?;
        let Some(before) = unreferenced(&mut view, dataset, partition).await?.filter(|found| found.rows > 0)
        else {
            return Ok(None);
        };
        let holds = Arc::clone(&view.holds);
        drop(view);
        let Some(drafts) = self.judge_all(dataset, partition, &holds).await? else { return Ok(None) };
        if drafts.iter().map(|draft| draft.disposal.count).sum::<u64>() != before.rows {
            return Ok(None);
        }

        let mut view = self.begin().await?;
        let unchanged = Arc::ptr_eq(&holds, &view.holds) && view.now.rules == self.reader.as_of;
        if !unchanged || unreferenced(&mut view, dataset, partition).await?.as_ref() != Some(&before) {
            return Ok(None);
        }
        let Some(store) = view.tx.partitions() else { return Ok(None) };
        store.remove(&self.reader.schema.bound[dataset].table, partition).await?;
        Ok(Some((view, drafts)))
    }

    /// The evidence for all of the partition's rows, or `None` if any of them must stay.
    async fn judge_all(
        &mut self,
        dataset: usize,
        partition: &Partition,
        holds: &Arc<HoldIndex>,
    ) -> Result<Option<Vec<Draft>>> {
        let mut drafts = Vec::new();
        let mut bytes = 0;
        let mut after = None;
        while self.courtesy.may_go_on() && bytes <= MOST_KEY_BYTES {
            let mut view = self.reader.open(Access::Read).await?;
            let paging = Paging { after: after.as_ref(), limit: Reader::PAGE, reverse: false };
            let (records, next) = view.scan_partition(dataset, &partition.table, paging).await?;
            let judge = view.judge();
            let due = records.into_iter().map(|facts| {
                let timing = judge
                    .ripe(&facts, Action::Delete)
                    .ok()
                    .filter(|_| !judge.is_held(&facts) && !judge.awaits_erasure(&facts))?;
                Some((facts, Cause { dataset, timing, needs: Needs::default() }))
            });
            let records = due.collect::<Option<Vec<_>>>().filter(|_| Arc::ptr_eq(holds, &view.holds));
            let (Some(records), Some(writer)) = (records, &self.writer) else { break };
            // Batches keep count of what an awaited export loses.
            if !Losses::of(judge.book, holds, records.iter().map(|(facts, _)| &**facts)).is_empty() {
                break;
            }
            change::check_unheld(&judge, records.iter().map(|(facts, _)| &**facts))?;
            for (mut draft, _) in evidence::drafts(
                writer,
                &view,
                &[Step { dataset, operation: Operation::Delete, records }],
                &Clearance::default(),
            ) {
                draft.disposal.partition = Some(partition.table.name.clone());
                bytes += draft.keys.bytes.len();
                drafts.push(draft);
            }
            after = next;
            if after.is_none() {
                return Ok(Some(drafts));
            }
        }
        Ok(None)
    }
}

/// The partition's fingerprint, unless a child or any other row refers to it.
async fn unreferenced(
    view: &mut View<'_>,
    dataset: usize,
    partition: &Partition,
) -> Result<Option<Fingerprint>> {
    let schema: &Schema = view.schema();
    let shapes = &schema.book.shapes;
    let name = &partition.table.name;
    let Some(store) = view.tx.partitions() else { return Ok(None) };
    let fingerprint = store.fingerprint(partition).await?;
    let children = shapes[dataset].children.iter();
    let children = children.map(|&child| {
        (&schema.bound[child].table, ForeignKey::new(&shapes[child].via, name, shapes[dataset].key()))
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
