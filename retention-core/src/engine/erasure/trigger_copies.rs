//! Covering the copies that an erasure makes itself, when its changes fire a trigger that fills a history table.
//!
//! They are newer than the erasure, which would otherwise leave them as it leaves the records of a later person.

use foldhash::HashSet;

use super::enrol;
use crate::eligibility::{Mandate, Reach};
use crate::engine::read::{Owned, Reader};
use crate::engine::registers::marks::Likeness;
use crate::engine::{Result, registers};
use crate::store::{Access, CopyKind};
use crate::{Key, SubjectRequestId};

/// The records, in datasets that triggers fill, that name a person who is being erased but are not covered.
pub(in crate::engine) struct Uncovered(Vec<(SubjectRequestId, usize, Key, Likeness)>);

impl Uncovered {
    pub(in crate::engine) async fn find(reader: &Reader<'_>, mandate: Mandate) -> Result<Uncovered> {
        let book = &reader.schema.book;
        let filled = reader.schema.catalog.copies.iter().filter(|place| place.kind == CopyKind::Table);
        let datasets: HashSet<usize> = filled.filter_map(|place| book.by_table(&place.name)).collect();
        let mut found = Vec::new();
        for dataset in datasets.into_iter().filter(|&at| at < book.declared() && book.erased_by(at).is_some())
        {
            let holds = std::sync::Arc::clone(&reader.open(Access::Read).await?.holds);
            if holds.erasures.all.is_empty() {
                break;
            }
            let mut walk = Owned::to_erase(book, dataset, &holds.erasures.subjects, Reach::Equal);
            while let Some((view, records)) = walk.next(reader).await? {
                let index = &view.holds.erasures;
                for facts in &records {
                    let naming = index.naming(book, facts).certain.into_iter();
                    let new = naming
                        .filter(|at| !facts.covered_by().contains(at) && mandate.includes(&index.all[*at]));
                    found.extend(new.map(|at| {
                        (index.all[at].request, dataset, facts.key(book), Likeness::of(book, facts))
                    }));
                }
            }
        }
        Ok(Uncovered(found))
    }

    /// Covers the records that have appeared since these were found, and says whether there were any.
    pub(in crate::engine) async fn cover_newer(&self, reader: &Reader<'_>, mandate: Mandate) -> Result<bool> {
        let before: HashSet<_> =
            self.0.iter().map(|(request, dataset, key, _)| (*request, *dataset, key)).collect();
        let mut now = Uncovered::find(reader, mandate).await?.0;
        now.retain(|(request, dataset, key, _)| !before.contains(&(*request, *dataset, key)));
        if now.is_empty() {
            return Ok(false);
        }
        let mut tx = reader.engine.store.begin(Access::Dispose).await?;
        for (request, dataset, key, likeness) in now {
            if registers::erasures::find(&mut *tx, request).await?.is_some() {
                enrol::cover(&mut *tx, reader.schema, request, dataset, vec![(key, likeness)]).await?;
            }
        }
        tx.commit().await?;
        Ok(true)
    }
}
