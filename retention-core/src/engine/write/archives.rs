//! Works out which archives a batch needs, and lists them in the transaction that disposes of their records.

use std::collections::BTreeMap;

use foldhash::HashSet;

use super::handles::Tx;
use super::{Step, StepRecord};
use crate::audit::Event;
use crate::base::{Actor, ArchiveId, ErrorKind, Instant, NEVER, StoreError};
use crate::engine::Result;
use crate::engine::load::View;
use crate::engine::registers::{ARCHIVES, Losses};
use crate::model::{Archive, ArchiveState};
use crate::policy::{Action, Archival, DatasetId, KeepFor};
use crate::store::Trail;

/// What the records of one archive have in common.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ArchiveLabel {
    pub(crate) rule: usize,
    /// The dataset that the rule matched.
    pub(crate) dataset: DatasetId,
    pub(crate) tenant: Option<String>,
    pub(crate) year: i32,
}

/// An archive that has been written and read back, and the batch's records that it contains.
pub(crate) struct ArchiveCopy {
    pub(crate) archive: Archive,
    pub(crate) records: Vec<StepRecord>,
}

/// Returns when an archive that was created at `made` expires.
pub(crate) fn expiry(view: &View<'_>, archival: &Archival, made: Instant) -> Instant {
    match archival.keep_for {
        KeepFor::Forever => NEVER,
        KeepFor::Period(period) => view.schema().compiled.calendar().add(made, period),
    }
}

/// Returns the archives that must exist before these steps are taken, each with the records that it must contain.
pub(crate) fn required_archives(
    view: &View<'_>,
    steps: &[Step],
    on_request: bool,
) -> BTreeMap<ArchiveLabel, Vec<StepRecord>> {
    let context = view.context();
    let compiled = &view.schema().compiled;
    let mut wanted = BTreeMap::<ArchiveLabel, Vec<StepRecord>>::new();
    for (position, step) in steps.iter().enumerate().filter(|(_, step)| compiled.may_archive(step.dataset)) {
        let Some(action) = step.operation.action() else { continue };
        for (row, (record, cause)) in step.records.iter().enumerate() {
            let archivals = context.archivals(record, action, (!on_request).then_some(cause.dataset));
            let mut archivals: Vec<_> = archivals
                .into_iter()
                .filter_map(|(rule, level)| Some((compiled.rule(rule).archive.as_ref()?, rule, level)))
                .collect();
            // One copy in each store is enough, provided that it is the one that is kept longest.
            archivals.sort_by_key(|(archival, ..)| {
                (
                    archival.aggregate.is_some(),
                    &archival.store.text,
                    std::cmp::Reverse(expiry(view, archival, view.now.rules)),
                )
            });
            archivals.dedup_by(|(later, ..), (first, ..)| {
                later.aggregate.is_none() && later.store.text == first.store.text
            });
            for (_, rule, level) in archivals.into_iter().filter(|(archival, _, level)| {
                archival.aggregate.is_none() || level.dataset == record.dataset
            }) {
                let (tenant, year) = context.archive_group(rule, level);
                wanted
                    .entry(ArchiveLabel { rule, dataset: level.dataset, tenant, year })
                    .or_default()
                    .push((position, row));
            }
        }
    }
    wanted
}

/// Returns the records that pending exports would lose through these steps. An archived record is not lost, because an
/// export also reads archives.
pub(crate) fn losses_of(view: &View<'_>, steps: &[Step], on_request: bool) -> Losses {
    if view.holds.awaited.all.is_empty() {
        return Losses::default();
    }
    let compiled = &view.schema().compiled;
    let mut archived = required_archives(view, steps, on_request);
    archived.retain(|label, _| {
        compiled.rule(label.rule).archive.as_ref().is_some_and(|archival| archival.aggregate.is_none())
    });
    let archived: HashSet<StepRecord> = archived.into_values().flatten().collect();
    let mut lost = Vec::new();
    for (position, step) in steps.iter().enumerate() {
        if matches!(step.operation.action(), Some(Action::Delete | Action::Anonymize | Action::Shred)) {
            let records = step.loaded().enumerate().filter(|(row, _)| !archived.contains(&(position, *row)));
            lost.extend(records.map(|(_, record)| record));
        }
    }
    Losses::of(compiled, &view.holds, lost)
}

/// Fails unless the archive is still being written.
///
/// A run that starts cannot tell whether an unlisted archive belongs to a live worker or a dead one, and removes it.
/// The live worker then gets this error, and tries its batch again.
pub(crate) async fn require_unlisted(tx: &mut Tx, id: ArchiveId) -> Result<()> {
    if ARCHIVES.find(tx, id).await?.is_some_and(|known| known.state == ArchiveState::Writing) {
        return Ok(());
    }
    Err(StoreError::new(
        ErrorKind::Contended,
        "another run removed its unfinished archive as abandoned; try again",
    )
    .into())
}

/// Lists archives, in the transaction that disposes of their records.
pub(super) async fn list(view: &mut View<'_>, actor: &Actor, archives: &mut [ArchiveCopy]) -> Result<()> {
    for ArchiveCopy { archive, .. } in archives {
        let next = view.tx.head().await?.map_or(1, |head| head.seq + 1);
        require_unlisted(&mut view.tx, archive.id).await?;
        archive.state = ArchiveState::Kept;
        archive.entry = Some(next);
        view.reader
            .engine
            .recorder(actor)
            .append(&mut view.tx, None, |_| Event::ArchiveCreated { archive: Box::new(archive.clone()) })
            .await?;
        ARCHIVES.put(&mut view.tx, archive).await?;
    }
    Ok(())
}
