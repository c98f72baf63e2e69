//! Extends an erasure to the copies that it causes itself, when its changes fire a trigger that fills a history table.
//!
//! Those copies are newer than the erasure. Without this step, the erasure would treat them as the records of a later
//! person with the same id, and keep them.

use std::collections::BTreeMap;

use foldhash::HashSet;

use super::enrol;
use crate::base::{Key, SubjectRequestId};
use crate::engine::Result;
use crate::engine::load::{Reader, SubjectWalk};
use crate::engine::registers::{ERASURES, RecordFingerprint};
use crate::eval::{Reach, RunMode};
use crate::policy::DatasetId;
use crate::store::{Access, CopyKind};

/// The records in trigger-filled datasets that name a person who is being erased, but that the erasure does not cover.
pub(crate) struct Uncovered(Vec<(SubjectRequestId, DatasetId, Key, RecordFingerprint)>);

impl Uncovered {
    pub(crate) async fn find(reader: &Reader<'_>, mode: RunMode) -> Result<Uncovered> {
        let compiled = &reader.schema.compiled;
        let filled = reader.schema.catalog.copies.iter().filter(|place| place.kind == CopyKind::Table);
        let datasets: HashSet<DatasetId> =
            filled.filter_map(|place| compiled.by_table(&place.name)).collect();
        let mut found = Vec::new();
        for dataset in datasets
            .into_iter()
            .filter(|&dataset| compiled.is_declared(dataset) && compiled.erasure_action(dataset).is_some())
        {
            let holds = std::sync::Arc::clone(&reader.open(Access::Read).await?.holds);
            if holds.erasures.all.is_empty() {
                break;
            }
            let mut walk = SubjectWalk::to_erase(compiled, dataset, &holds.erasures.subjects, Reach::Equal);
            while let Some((view, records)) = walk.next(reader).await? {
                let index = &view.holds.erasures;
                for record in &records {
                    let naming = index.naming(compiled, record).certain.into_iter();
                    let new = naming.filter(|erasure| {
                        !record.covered_by().contains(erasure) && mode.includes(&index.all[*erasure])
                    });
                    found.extend(new.map(|erasure| {
                        (
                            index.all[erasure].request,
                            dataset,
                            record.key(compiled),
                            RecordFingerprint::of(compiled, record),
                        )
                    }));
                }
            }
        }
        Ok(Uncovered(found))
    }

    /// Covers the records that have appeared since this list was made, and returns whether there were any.
    pub(crate) async fn cover_newer(&self, reader: &Reader<'_>, mode: RunMode) -> Result<bool> {
        let before: HashSet<_> =
            self.0.iter().map(|(request, dataset, key, _)| (*request, *dataset, key)).collect();
        let mut now = Uncovered::find(reader, mode).await?.0;
        now.retain(|(request, dataset, key, _)| !before.contains(&(*request, *dataset, key)));
        if now.is_empty() {
            return Ok(false);
        }
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for (request, dataset, key, print) in now {
            groups.entry((request, dataset)).or_default().push((key, print));
        }
        let mut tx = reader.engine.store.begin(Access::Dispose).await?;
        for ((request, dataset), keys) in groups {
            if ERASURES.find(&mut tx, request).await?.is_some() {
                enrol::cover(&mut tx, reader.schema, request, dataset, keys).await?;
            }
        }
        tx.commit().await?;
        Ok(true)
    }
}
