//! Updates the erasures that are in progress when a transaction changes their records.

use super::Operation;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

use super::{ArchiveCopy, Step};
use crate::base::{ArchiveId, Key, SubjectRequestId};
use crate::engine::load::View;
use crate::engine::registers::{Marks, RecordFingerprint};
use crate::engine::{Result, registers};
use crate::eval::LoadedRecord;
use crate::policy::{Action, DatasetId};

/// Updates the erasures' marks and remaining work for a transaction's writes, whether a rule or an erasure caused them.
///
/// A deleted record loses its mark, so that the mark cannot apply to a later record with the same key. If a covered
/// record is archived, the archive is added to the erasure's work.
pub(super) async fn note(view: &mut View<'_>, steps: &[Step], archives: &[ArchiveCopy]) -> Result<()> {
    let compiled = &view.schema().compiled;
    let holds = Arc::clone(&view.holds);
    if holds.erasures.all.is_empty() {
        return Ok(());
    }
    let request = |erasure: &usize| holds.erasures.all[*erasure].request;
    let mut finished = BTreeMap::<(SubjectRequestId, DatasetId), Vec<Key>>::new();
    let mut changed = BTreeMap::<(SubjectRequestId, DatasetId), HashMap<Key, RecordFingerprint>>::new();
    let mut disowned = BTreeMap::<(SubjectRequestId, DatasetId), u64>::new();
    for step in steps {
        let action = step.operation.action();
        let declared = compiled.policy.model.datasets.get(step.dataset);
        let is_last = action == compiled.erasure_action(step.dataset)
            || declared.is_some_and(|dataset| dataset.anonymizing_hides_subject());
        let groups = &compiled.datasets[step.dataset].rewrites.groups;
        let is_partial =
            matches!(step.operation, Operation::Anonymize { group, .. } if !groups[group].is_complete);
        // Taking a person out of a shared record ends their erasure's work on it, and changes nothing for the others.
        if matches!(step.operation, Operation::Anonymize { group, .. } if groups[group].sharer.is_some()) {
            for (record, cause) in &step.records {
                let place = cause.timing.request.map(|request| (request, step.dataset));
                place
                    .into_iter()
                    .for_each(|place| finished.entry(place).or_default().push(record.key(compiled)));
            }
            continue;
        }
        // This is `None` if the erasure has nothing more to do to the record.
        let print = match action {
            Some(Action::Delete) => None,
            Some(Action::Anonymize) if is_partial => Some(RecordFingerprint::Any),
            Some(Action::Anonymize) if is_last => None,
            Some(Action::Anonymize) if compiled.erasure_timing(step.dataset, Action::Anonymize).is_some() => {
                Some(RecordFingerprint::Anonymized)
            }
            Some(Action::SoftDelete) => Some(RecordFingerprint::Hidden),
            Some(Action::Anonymize | Action::Transition) => Some(RecordFingerprint::Any),
            Some(Action::Shred) | None => continue,
        };
        for (record, cause) in &step.records {
            for place in record.covered_by().iter().map(|erasure| (request(erasure), step.dataset)) {
                if let Some(print) = print {
                    changed.entry(place).or_default().insert(record.key(compiled), print);
                } else {
                    finished.entry(place).or_default().push(record.key(compiled));
                    *disowned.entry(place).or_default() +=
                        u64::from(action == Some(Action::Anonymize) && cause.timing.request.is_none());
                }
            }
        }
    }
    let mut followed = BTreeSet::<(SubjectRequestId, ArchiveId)>::new();
    for ArchiveCopy { archive, records } in archives.iter().filter(|copy| !copy.archive.aggregate) {
        let levels = records.iter().flat_map(|&(step, row)| steps[step].records[row].0.lineage());
        followed
            .extend(levels.flat_map(LoadedRecord::covered_by).map(|erasure| (request(erasure), archive.id)));
    }
    if let Some(marks) = Marks::open(&mut view.tx).await? {
        for ((request, dataset), records) in changed {
            marks.put(&mut view.tx, request, &compiled.datasets[dataset], Vec::from_iter(records)).await?;
        }
        for ((request, dataset), keys) in finished {
            marks.remove(&mut view.tx, request, &compiled.datasets[dataset], &keys).await?;
        }
    }
    // A rule has anonymised these records, so the erasure can no longer find them. They are counted as erased.
    disowned.retain(|_, count| *count > 0);
    for ((request, dataset), count) in disowned {
        let add = |work: &mut registers::erasures::Work| {
            work.erased.entry(compiled.datasets[dataset].name.clone()).or_default().anonymized += count
        };
        registers::erasures::update(&mut view.tx, request, add).await?;
    }
    for (request, archive) in followed {
        registers::erasures::update(&mut view.tx, request, |work| work.archives.extend([archive])).await?;
    }
    Ok(())
}
