//! Noting which owned records a batch lets go of, so that each can be deleted once its last owner has been.
//!
//! A record that nothing refers to may be an upload that is about to be attached. So it is due only if it has this note.

use std::collections::BTreeSet;

use super::{Operation, Step, required_archives};
use crate::base::Key;
use crate::engine::Result;
use crate::engine::load::View;
use crate::engine::registers::{MarkSet, Marks, RecordFingerprint};
use crate::policy::{Action, DatasetId};

/// The records that one step lets go of through one reference.
pub(crate) struct Release {
    pub(crate) dataset: DatasetId,
    /// The reference's position in the schema.
    pub(crate) reference: usize,
    pub(crate) owners: Vec<Key>,
    pub(crate) records: Vec<(Key, RecordFingerprint)>,
    /// Whether the owners go into an archive. They then go on owning the records for as long as that lasts.
    pub(crate) is_archived: bool,
}

/// Finds the records that the steps will let go of. Call it before they are taken.
pub(crate) async fn releases_of(
    view: &mut View<'_>,
    steps: &[Step],
    on_request: bool,
) -> Result<Vec<Release>> {
    let schema = view.schema();
    let compiled = &schema.compiled;
    let mut releases = Vec::new();
    for (position, step) in steps.iter().enumerate().filter(|(_, step)| compiled.owns(step.dataset)) {
        let mut archives = required_archives(view, steps, on_request);
        archives.retain(|label, _| {
            compiled.rule(label.rule).archive.as_ref().is_some_and(|archival| archival.aggregate.is_none())
        });
        let archived: BTreeSet<_> = archives.into_values().flatten().collect();
        for (reference, described) in schema.references.iter().enumerate() {
            let is_cleared = || step.columns(schema).iter().any(|column| described.columns.contains(column));
            if !described.owns
                || described.dataset != Some(step.dataset)
                || !(step.operation == Operation::Delete || is_cleared())
            {
                continue;
            }
            let is_erased = compiled.erasure_action(described.target) == Some(Action::Delete);
            for is_archived in [false, true] {
                let letting_go = step.records.iter().enumerate().filter(|(row, (_, cause))| {
                    archived.contains(&(position, *row)) == is_archived
                        && (is_erased || cause.timing.request.is_none())
                });
                let owners: Vec<Key> = letting_go.map(|(_, (record, _))| record.key(compiled)).collect();
                let owned = view.owned_by(reference, &owners).await?;
                let records = owned
                    .iter()
                    .map(|record| (record.key(compiled), RecordFingerprint::of(compiled, record)))
                    .collect();
                releases.push(Release { dataset: described.target, reference, owners, records, is_archived });
            }
        }
    }
    Ok(releases)
}

/// Marks the released records, and removes the marks of the owned records that the steps delete.
pub(super) async fn note(view: &mut View<'_>, steps: &[Step], releases: &[Release]) -> Result<()> {
    let compiled = &view.schema().compiled;
    let deleted: Vec<&Step> = steps
        .iter()
        .filter(|step| step.operation == Operation::Delete && compiled.is_owned(step.dataset))
        .collect();
    if deleted.is_empty() && releases.is_empty() {
        return Ok(());
    }
    let Some(marks) = Marks::open(&mut view.tx).await? else { return Ok(()) };
    for Release { dataset, records, .. } in releases {
        marks.put(&mut view.tx, MarkSet::Released, &compiled.datasets[*dataset], records.clone()).await?;
    }
    for step in deleted {
        let keys: Vec<Key> = step.loaded().map(|record| record.key(compiled)).collect();
        marks.remove(&mut view.tx, MarkSet::Released, &compiled.datasets[step.dataset], &keys).await?;
    }
    Ok(())
}
