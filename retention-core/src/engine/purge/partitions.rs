//! Dropping a whole partition instead of deleting its rows.
//!
//! The engine still judges every row, in short transactions that lock nothing. The transaction that
//! drops the partition then only has to show that neither the rows nor the holds have changed since.

use std::sync::Arc;

use super::evidence::Draft;
use super::gate::Clearance;
use super::step::{Cause, Operation, Step};
use super::{Sweeper, evidence};
use crate::engine::Result;
use crate::engine::load::rewrite::Rewriter;
use crate::engine::load::{Reader, View};
use crate::engine::registers::awaited::Losses;
use crate::engine::schema::Schema;
use crate::engine::write::change;
use crate::eval::HoldIndex;
use crate::policy::{Action, Needs};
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
        let compiled = &schema.compiled;
        let spec = &schema.compiled.datasets[dataset];
        // A parent's hold flag could be raised with no change to the partition, and marks and approvals go by key.
        let eligible = self.writer.is_some()
            && compiled.policy.model.datasets[dataset].drop_partitions
            && spec.parent.is_none()
            && !compiled.may_need_approval(dataset)
            && !compiled.may_archive(dataset)
            && spec.files.is_empty()
            && spec.shred.is_none()
            && spec.object.is_none()
            && compiled.counting(dataset).next().is_none()
            && schema.obscured(dataset).is_none()
            && !Rewriter::new(schema, dataset, None).uses_marks();
        let Some((column, _, cutoff)) = filter.time_bound().filter(|_| eligible) else {
            return Ok(Vec::new());
        };
        let mut view = self.reader.open(Access::Read).await?;
        let Some(store) = view.tx.partitions() else { return Ok(Vec::new()) };
        let mut partitions = store.list(&schema.bound[dataset].table, column).await?;
        partitions.retain(|partition| {
            matches!(spec.format(column).read(&partition.below, compiled.calendar()), Ok(Some(end)) if end.start() <= cutoff.min(as_of))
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
        while self.throttle.may_go_on() && bytes <= MOST_KEY_BYTES {
            let mut view = self.reader.open(Access::Read).await?;
            let paging = Paging { after: after.as_ref(), limit: Reader::PAGE, reverse: false };
            let (records, next) = view.scan_partition(dataset, &partition.table, paging).await?;
            let context = view.context();
            let due = records.into_iter().map(|record| {
                let timing = context
                    .eligible(&record, Action::Delete)
                    .ok()
                    .filter(|_| !context.is_held(&record) && !context.awaits_erasure(&record))?;
                Some((record, Cause { dataset, timing, needs: Needs::default() }))
            });
            let records = due.collect::<Option<Vec<_>>>().filter(|_| Arc::ptr_eq(holds, &view.holds));
            let (Some(records), Some(writer)) = (records, &self.writer) else { break };
            // Batches keep count of what an awaited export loses.
            if !Losses::of(context.compiled, holds, records.iter().map(|(record, _)| &**record)).is_empty() {
                break;
            }
            change::check_unheld(&context, records.iter().map(|(record, _)| &**record))?;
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
    let datasets = &schema.compiled.datasets;
    let name = &partition.table.name;
    let Some(store) = view.tx.partitions() else { return Ok(None) };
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
