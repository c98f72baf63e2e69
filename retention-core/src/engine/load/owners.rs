//! Following `owned_by`: from a record to the records that own it, and back.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;

use foldhash::HashMap;

use super::archived_people::ArchivedOwner;
use super::{Extra, Pager, View};
use crate::base::Key;
use crate::engine::Result;
use crate::engine::registers::{MarkSet, Marks, RecordFingerprint};
use crate::eval::{LoadedRecord, OwnerState, Ownership, Progress, Rewrites};
use crate::policy::{Action, DatasetId};
use crate::store::{Direction, Join};

/// One owned record, which may have been loaded more than once.
#[derive(Default)]
struct Owned<'r> {
    copies: Vec<&'r LoadedRecord>,
    /// The positions of the erasures that name it.
    erasures: Vec<usize>,
    ownership: Ownership,
}

impl View<'_> {
    /// Sets [`LoadedRecord::ownership`] on those of the records and their ancestors that are in a dataset with `owned_by`.
    pub(super) fn load_owners<'f>(
        &'f mut self,
        records: &'f [Arc<LoadedRecord>],
    ) -> Pin<Box<dyn Future<Output = Result<()>> + Send + 'f>> {
        Box::pin(async move {
            let compiled = &self.schema().compiled;
            let mut by_dataset = BTreeMap::<DatasetId, HashMap<Key, Owned<'_>>>::new();
            let levels = records.iter().flat_map(|record| record.lineage());
            for level in
                levels.filter(|level| compiled.is_owned(level.dataset) && level.ownership.get().is_none())
            {
                let owned =
                    by_dataset.entry(level.dataset).or_default().entry(level.key(compiled)).or_default();
                owned.erasures = self.holds.erasures.naming(compiled, level).certain;
                owned.copies.push(level);
            }
            for (dataset, mut records) in by_dataset {
                let keys: Vec<Key> = records.keys().cloned().collect();
                let schema = self.schema();
                for &reference in schema.bound[dataset]
                    .referrers
                    .iter()
                    .filter(|&&reference| schema.references[reference].owns)
                {
                    self.add_owners(reference, &keys, &mut records).await?;
                }
                for ArchivedOwner { owned, record, live_ancestors } in
                    self.archived_owners(dataset, &keys).await?
                {
                    let Some(Owned { ownership, erasures, .. }) = records.get_mut(&owned) else { continue };
                    ownership.add(&self.context(), &record, OwnerState::Archived, erasures);
                    live_ancestors
                        .iter()
                        .for_each(|above| ownership.add_keeper(&self.context(), above, erasures));
                }
                let released: HashMap<Key, RecordFingerprint> =
                    self.released(dataset, keys).await?.into_iter().collect();
                for (key, Owned { copies, mut ownership, erasures }) in records {
                    if self.reader.overlay().has_archived_owner(dataset, key.parts()) {
                        ownership.add_unknown(&[]);
                    }
                    let erased = erasures.iter().map(|&erasure| &self.holds.erasures.all[erasure]);
                    ownership.erased_people = erased
                        .map(|erasing| (erasing.subject.as_str().into(), erasing.subject_kind.clone()))
                        .collect();
                    ownership.is_released =
                        released.get(&key).is_some_and(|print| print.fits(compiled, copies[0], false));
                    for copy in copies {
                        copy.ownership.get_or_init(|| Box::new(ownership.clone()));
                    }
                }
            }
            Ok(())
        })
    }

    async fn add_owners(
        &mut self,
        reference: usize,
        keys: &[Key],
        records: &mut HashMap<Key, Owned<'_>>,
    ) -> Result<()> {
        let schema = self.schema();
        let Some(dataset) = schema.references[reference].dataset else { return Ok(()) };
        for keys in keys.chunks(Join::MOST_KEYS) {
            let mut pager = Pager::default();
            while let Some(paging) = pager.page() {
                let (links, next) = self.referrers(reference, keys, true, paging).await?;
                let (owned, owner_keys): (Vec<Key>, Vec<Key>) =
                    links.into_iter().map(|(key, owner)| (key, Key::new(owner))).unzip();
                let owners = self.fetch(dataset, &owner_keys, Extra::None).await?;
                let owners: HashMap<Key, _> =
                    owners.iter().map(|owner| (owner.key(&schema.compiled), owner)).collect();
                // Only an erasure that anonymises the record needs to know which of its owners are anonymous already.
                let asks = schema.compiled.erasure_action(schema.references[reference].target)
                    == Some(Action::Anonymize)
                    && !schema.compiled.datasets[dataset].rewrites.groups[Rewrites::OF_ERASURE]
                        .rewrites
                        .is_empty();
                let named = owned.iter().zip(&owner_keys).filter(|(key, _)| {
                    asks && records.get(*key).is_some_and(|owned| !owned.erasures.is_empty())
                });
                let named = named.map(|(_, owner)| owner.clone()).collect();
                let progress = self.progress(dataset, named).await?;
                for (key, owner) in owned.iter().zip(&owner_keys) {
                    let is_anonymized = progress
                        .get(owner)
                        .is_some_and(|groups| groups[Rewrites::OF_ERASURE] == Progress::Done);
                    let state = if is_anonymized { OwnerState::Anonymized } else { OwnerState::Live };
                    let Some(Owned { ownership, erasures, .. }) = records.get_mut(key) else { continue };
                    match owners.get(owner) {
                        Some(owner) => ownership.add(&self.context(), owner, state, erasures),
                        None => ownership.add_unknown(erasures),
                    }
                }
                pager.advance(next);
            }
        }
        Ok(())
    }

    /// Returns those of the keys whose records an owner has let go of, each with the record's fingerprint at that time.
    pub(crate) async fn released(
        &mut self,
        dataset: DatasetId,
        keys: Vec<Key>,
    ) -> Result<Vec<(Key, RecordFingerprint)>> {
        let (simulated, others): (Vec<Key>, Vec<Key>) = {
            let overlay = self.reader.overlay();
            keys.into_iter().partition(|key| overlay.is_released(dataset, key.parts()))
        };
        let mut released: Vec<_> = simulated.into_iter().map(|key| (key, RecordFingerprint::Any)).collect();
        if let Some(marks) = Marks::open(&mut self.tx).await? {
            let spec = &self.schema().compiled.datasets[dataset];
            released.extend(marks.among(&mut self.tx, MarkSet::Released, spec, others).await?);
        }
        Ok(released)
    }

    /// Reads the records that these owners refer to by the schema's reference at `position`. They have only their own
    /// columns, and are not ready for evaluation.
    pub(crate) async fn owned_by(&mut self, position: usize, owners: &[Key]) -> Result<Vec<LoadedRecord>> {
        let schema = self.schema();
        let reference = &schema.references[position];
        let Some(owning) = reference.dataset else { return Ok(Vec::new()) };
        let holds = Arc::clone(&self.holds);
        let mut records = Vec::new();
        for keys in owners.chunks(Join::MOST_KEYS) {
            let mut pager = Pager::default();
            while let Some(paging) = pager.page() {
                let join = Join {
                    known: schema.target(owning),
                    keys,
                    known_columns: &reference.columns,
                    table: &schema.bound[reference.target].table,
                    on: &reference.target_columns,
                    direction: Direction::Referenced,
                    columns: holds.columns(reference.target),
                    paging,
                };
                let (rows, next) = self.join(join).await?;
                records
                    .extend(rows.into_iter().map(|(_, row)| LoadedRecord::new(reference.target, row, None)));
                pager.advance(next);
            }
        }
        Ok(records)
    }
}
