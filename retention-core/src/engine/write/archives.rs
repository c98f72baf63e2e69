//! The archives that a batch needs, and their listing in the transaction that disposes of their records.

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

/// An archive that has been written and read back, with the records of the batch that it has.
pub(crate) struct ArchiveCopy {
    pub(crate) archive: Archive,
    pub(crate) records: Vec<StepRecord>,
}

/// When a copy that is made at an instant is due to go.
pub(crate) fn expiry(view: &View<'_>, archival: &Archival, made: Instant) -> Instant {
    match archival.keep_for {
        KeepFor::Forever => NEVER,
        KeepFor::Period(period) => view.schema().compiled.calendar().add(made, period),
    }
}

/// The records that each archive must have before these steps are taken.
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
            let asking = context.archivals(record, action, (!on_request).then_some(cause.dataset));
            let mut asking: Vec<_> = asking
                .into_iter()
                .filter_map(|(rule, level)| Some((compiled.rule(rule).archive.as_ref()?, rule, level)))
                .collect();
            // One copy in a store is enough, if it is the one that is kept longest.
            asking.sort_by_key(|(archival, ..)| {
                (
                    archival.aggregate.is_some(),
                    &archival.store.text,
                    std::cmp::Reverse(expiry(view, archival, view.now.rules)),
                )
            });
            asking.dedup_by(|(later, ..), (first, ..)| {
                later.aggregate.is_none() && later.store.text == first.store.text
            });
            for (_, rule, level) in asking.into_iter().filter(|(archival, _, level)| {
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

/// What these steps take from the exports that are awaited. An export finds a record that is archived.
pub(crate) fn losses_of(view: &View<'_>, steps: &[Step], on_request: bool) -> Losses {
    if view.holds.awaited.all.is_empty() {
        return Losses::default();
    }
    let compiled = &view.schema().compiled;
    let mut archived = required_archives(view, steps, on_request);
    archived.retain(|label, _| {
        compiled.rule(label.rule).archive.as_ref().is_some_and(|own| own.aggregate.is_none())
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

/// A run that starts cannot tell a live worker's unlisted archive from a dead one's, and removes it. The batch is then tried again.
pub(crate) async fn require_unlisted(tx: &mut Tx, id: ArchiveId) -> Result<()> {
    if ARCHIVES.find(tx, id).await?.is_some_and(|known| known.state == ArchiveState::Writing) {
        return Ok(());
    }
    Err(StoreError::new(ErrorKind::Contended, "another run took its archive for an abandoned one").into())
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
