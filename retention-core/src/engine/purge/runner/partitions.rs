//! Finds the partitions in which every row is due, and drops them whole.

use std::sync::Arc;

use crate::engine::load::rewrite::Rewriter;
use crate::engine::load::{Pager, Reader, View};
use crate::engine::purge::Run;
use crate::engine::registers::Losses;
use crate::engine::write::{Cause, PartitionDrop, Writer};
use crate::engine::{Result, write};
use crate::eval::LoadedRecord;
use crate::policy::{Action, DatasetId, Needs};
use crate::store::{Access, Filter, Paging, Partition};

/// The memory limit for a partition's keys, which are kept until the transaction that drops it. A partition with more
/// is deleted in batches.
const MOST_KEY_BYTES: usize = 24 << 20;

/// Drops every partition whose rows can all be deleted.
///
/// Only a failed commit is an error. The batches that follow will meet any other problem again, and report it.
pub(super) async fn drop_all_due(
    writer: &mut Writer<'_>,
    run: &mut Run<'_>,
    dataset: DatasetId,
    candidates: &Filter,
) -> Result<()> {
    let reader = run.reader;
    for partition in past_partitions(reader, dataset, candidates).await.unwrap_or_default() {
        let dropped = async {
            let Some(effect) = evaluate(writer, run, dataset, &partition).await? else { return Ok(None) };
            writer.drop_partition(reader, effect).await
        };
        match dropped.await {
            Ok(Some(applied)) => {
                let rows = applied.commit(writer).await?;
                run.totals.count_action(dataset, Action::Delete, rows, rows);
            }
            Ok(None) => {}
            Err(error) => {
                tracing::debug!(partition = ?partition.table.name, kind = ?error.store_kind(), "not dropped")
            }
        }
    }
    Ok(())
}

/// Returns the partitions whose whole range has passed, so that the application has stopped writing to them.
async fn past_partitions(
    reader: &Reader<'_>,
    dataset: DatasetId,
    candidates: &Filter,
) -> Result<Vec<Partition>> {
    let schema = reader.schema;
    let compiled = &schema.compiled;
    let spec = &compiled.datasets[dataset];
    // A parent's hold flag or a linked row could be set without changing the partition. Marks and approvals are handled key by key.
    let is_allowed = compiled.policy.model.datasets[dataset].drop_partitions
        && spec.parents.is_empty()
        && !compiled.may_need_approval(dataset)
        && !compiled.may_archive(dataset)
        && spec.files.is_empty()
        && spec.links.is_empty()
        && !compiled.is_owned(dataset)
        && !compiled.owns(dataset)
        && spec.shred.is_none()
        && spec.object.is_none()
        && compiled.counting(dataset).next().is_none()
        && schema.why_rows_are_hidden(dataset).is_none()
        && !Rewriter::new(schema, dataset, None).uses_marks();
    let Some((column, _, cutoff)) = candidates.time_bound().filter(|_| is_allowed) else {
        return Ok(Vec::new());
    };
    let mut view = reader.open(Access::Read).await?;
    let Some(mut store) = view.tx.partitions() else { return Ok(Vec::new()) };
    let mut partitions = store.list(&schema.bound[dataset].table, column).await?;
    partitions.retain(|partition| {
        let end = spec.format(column).read(&partition.below, compiled.calendar());
        matches!(end, Ok(Some(end)) if end.start() <= cutoff.min(reader.as_of))
    });
    Ok(partitions)
}

/// Evaluates all of a partition's rows. It returns `None` if any of them must stay.
async fn evaluate<'p>(
    writer: &Writer<'_>,
    run: &mut Run<'_>,
    dataset: DatasetId,
    partition: &'p Partition,
) -> Result<Option<PartitionDrop<'p>>> {
    if !run.await_turn().await? {
        return Ok(None);
    }
    let mut view = run.reader.open(Access::Read).await?;
    let fingerprint = write::unreferenced(&mut view, dataset, partition).await?;
    let Some(fingerprint) = fingerprint.filter(|fingerprint| fingerprint.rows > 0) else { return Ok(None) };
    let mut effect = PartitionDrop::new(&view, dataset, partition, fingerprint);
    drop(view);

    let mut after = None;
    while run.throttle.may_go_on() && effect.key_bytes() <= MOST_KEY_BYTES {
        let mut view = run.reader.open(Access::Read).await?;
        let paging = Paging { after: after.as_ref(), limit: Pager::SIZE, reverse: false };
        let (records, next) = view.scan_partition(dataset, &partition.table, paging).await?;
        let Some(records) = all_due(&view, records) else { break };
        if !effect.add(writer, &mut view, records).await? {
            break;
        }
        after = next;
        if after.is_none() {
            return Ok(Some(effect));
        }
    }
    Ok(None)
}

/// Returns each record with the cause of its deletion, or `None` if any record is not due or needs a batch.
fn all_due(view: &View<'_>, records: Vec<Arc<LoadedRecord>>) -> Option<Vec<(Arc<LoadedRecord>, Cause)>> {
    let context = view.context();
    // Only batches count the records that a pending export loses.
    if !Losses::of(context.compiled, &view.holds, records.iter().map(|record| &**record)).is_empty() {
        return None;
    }
    let with_cause = |record: Arc<LoadedRecord>| {
        let timing = context.eligible(&record, Action::Delete).ok()?;
        let cause = Cause { dataset: record.dataset, timing, needs: Needs::default() };
        (!context.is_held(&record) && !context.awaits_erasure(&record)).then_some((record, cause))
    };
    records.into_iter().map(with_cause).collect()
}
