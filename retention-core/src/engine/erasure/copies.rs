//! Clears the copies of erased records that the database keeps, for example in a search index, and lists the copies
//! that remain.

use std::collections::BTreeMap;

use crate::base::SubjectRequestId;
use crate::engine::context::Engine;
use crate::engine::registers::SUBJECT_REQUESTS;
use crate::engine::report::Report;
use crate::engine::schema::Schema;
use crate::engine::{Result, registers};
use crate::model::ErasureOutcome;
use crate::store::{Access, CopyKind, CopyPlace};

/// Clears each place at most once, however many erasures a run has worked on.
pub(super) struct CopyCleaner<'a> {
    engine: &'a Engine,
    schema: &'a Schema,
    /// The places that have been tried, each with whether it was cleared.
    tried: Vec<(&'a CopyPlace, bool)>,
}

/// The places whose copies of one erasure's records were cleared, and those where copies remain, by name.
#[derive(Default)]
pub(super) struct Copies {
    pub(super) cleared: BTreeMap<String, CopyKind>,
    pub(super) remaining: BTreeMap<String, CopyKind>,
}

impl<'a> CopyCleaner<'a> {
    pub(super) fn new(engine: &'a Engine, schema: &'a Schema) -> Self {
        CopyCleaner { engine, schema, tried: Vec::new() }
    }

    /// Clears the copies of every record that the erasure has deleted or anonymised, where that is possible.
    ///
    /// If nothing more has been erased since the outcome was last recorded, it returns the recorded result.
    pub(super) async fn clean(&mut self, id: SubjectRequestId, report: &mut Report) -> Result<Copies> {
        let mut tx = self.engine.store.begin(Access::Read).await?;
        let before: ErasureOutcome = SUBJECT_REQUESTS.get(&mut tx, id).await?.erasure.unwrap_or_default();
        let erased = registers::erasures::work(&mut tx, id).await?.unwrap_or_default().erased;
        drop(tx);
        if erased == before.erased {
            return Ok(Copies { cleared: before.copies_cleared, remaining: before.copies_remaining });
        }
        let schema = self.schema;
        let mut copies = Copies::default();
        for (name, counts) in erased.iter().filter(|(_, counts)| counts.deleted + counts.anonymized > 0) {
            let Ok(dataset) = schema.compiled.find(name) else { continue };
            for place in schema.copies(dataset) {
                let can_clear = (counts.deleted == 0 || place.clears_deleted)
                    && (counts.anonymized == 0 || place.clears_overwritten);
                if can_clear && self.clear(place).await {
                    copies.cleared.insert(place.name.clone(), place.kind);
                    continue;
                }
                copies.remaining.insert(place.name.clone(), place.kind);
                let warning = schema.copy_warning(dataset, place);
                report.warnings.extend(Some(warning).filter(|warning| !report.warnings.contains(warning)));
            }
        }
        copies.cleared.retain(|name, _| !copies.remaining.contains_key(name));
        Ok(copies)
    }

    /// Clears a place, and returns whether that succeeded. A failure is not an error: the place is listed as remaining.
    async fn clear(&mut self, place: &'a CopyPlace) -> bool {
        let is_same = |other: &CopyPlace| other.name == place.name && other.path == place.path;
        if let Some((_, is_cleared)) = self.tried.iter().find(|(other, _)| is_same(other)) {
            return *is_cleared;
        }
        let is_cleared = self.engine.store.clear_copies(place).await.unwrap_or_else(|error| {
            tracing::warn!(kind = ?error.kind(), place = ?place.name, "copies could not be cleared");
            false
        });
        self.tried.push((place, is_cleared));
        is_cleared
    }
}
