//! Removes a person's records from an archive, by replacing the archive with one that has only the other records.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashSet;

use super::Run;
use super::executor::Executor;
use crate::base::{ArchiveId, SubjectRequestId};
use crate::engine::Result;
use crate::engine::approval::gate::{ApprovalGate, DueFamily};
use crate::engine::archive::rewriting;
use crate::engine::erasure::archived;
use crate::engine::erasure::archived::Fate;
use crate::engine::external::{Folder, RecordSnapshot, RowPosition};
use crate::engine::load::View;
use crate::engine::write::{Cause, Operation, Step};
use crate::eval::Timing;
use crate::model::{Archive, ArchiveState};
use crate::policy::{Action, DatasetId};
use crate::store::Access;

/// An archive that has records which an erasure is to remove.
pub(super) struct ArchiveErasure<'a> {
    request: SubjectRequestId,
    pub(super) folder: Folder<'a>,
    /// All of the archive's records.
    pub(super) snapshot: RecordSnapshot,
    /// The records to remove, according to the first evaluation.
    pub(super) going: HashSet<RowPosition>,
}

/// Erases the person's records from an archive, or from the archive that has replaced it since.
pub(super) async fn erase(
    run: &mut Run<'_>,
    executor: &mut dyn Executor,
    request: SubjectRequestId,
    id: ArchiveId,
) -> Result<()> {
    let line =
        archived::with_replacements(&mut run.reader.engine.store.begin(Access::Read).await?, id).await?;
    let Some(archive) = line.into_iter().find(|archive| archive.state == ArchiveState::Kept) else {
        return Ok(());
    };
    if !run.reaches(archive.records.keys()) || !executor.await_batch(run).await? {
        return Ok(());
    }
    let replaced = replace(run, executor, request, &archive).await;
    executor.finish_batch(run).await;
    run.gate.nominate(run.reader).await?;
    match replaced? {
        Some(intent) => executor.destroy_replaced_archive(run, &intent).await,
        None => Ok(()),
    }
}

/// Replaces the archive if any of the person's records can be removed, and returns the intent to destroy the old one.
async fn replace(
    run: &mut Run<'_>,
    executor: &mut dyn Executor,
    request: SubjectRequestId,
    archive: &Archive,
) -> Result<Option<String>> {
    let reader = run.reader;
    let folder = Folder::of(reader.engine, archive)?;
    let snapshot = folder.read_records().await?;
    let mut erasure = ArchiveErasure { request, folder, snapshot, going: HashSet::default() };
    (_, erasure.going) = erasure.evaluate(&mut run.gate, &mut reader.open(Access::Read).await?).await?;
    if erasure.going.is_empty() {
        return Ok(None);
    }
    rewriting::check_files(&erasure.folder, &reader.schema.compiled, &erasure.snapshot).await?;
    executor.replace_archive(run, erasure).await
}

impl ArchiveErasure<'_> {
    /// Returns the person's records that nothing keeps and that have their approvals, as steps and by position.
    pub(super) async fn evaluate(
        &self,
        gate: &mut ApprovalGate<'_>,
        view: &mut View<'_>,
    ) -> Result<(Vec<Step>, HashSet<RowPosition>)> {
        let request = self.request;
        let mut families = BTreeMap::<RowPosition, (DueFamily, Vec<RowPosition>)>::new();
        for record in archived::evaluate_records(view, request, &self.folder, &self.snapshot).await? {
            if let Fate::Goes { top, due } = record.fate {
                let timing = Timing { due, rule: None, trigger: None, request: Some(request) };
                let ((members, _), positions) =
                    families.entry(top).or_insert(((Vec::new(), timing), Vec::new()));
                members.push(record.record);
                positions.push(record.position);
            }
        }
        let (parties, positions): (Vec<DueFamily>, Vec<Vec<RowPosition>>) = families.into_values().unzip();
        let mut steps = BTreeMap::<DatasetId, Vec<_>>::new();
        let mut going = HashSet::default();
        let reviews = gate.review(view, Action::Delete, &parties).await?;
        for (((members, timing), positions), review) in parties.into_iter().zip(positions).zip(reviews) {
            let Some(top) = members.first().filter(|_| review.reasons(view.schema()).is_empty()) else {
                continue;
            };
            let cause = Cause { dataset: top.dataset, timing, needs: review.needs };
            members.iter().for_each(|loaded| {
                steps.entry(loaded.dataset).or_default().push((Arc::clone(loaded), cause))
            });
            going.extend(positions);
        }
        let step = |(dataset, records)| Step { dataset, operation: Operation::Delete, records };
        Ok((steps.into_iter().map(step).collect(), going))
    }
}
