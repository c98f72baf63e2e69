//! Finds the disposals that the database's configuration makes unsafe, whatever the policy says.

use super::Schema;
use crate::base::{Refusal, quoted};
use crate::policy::DatasetId;

/// The message that explains why, on a cluster, nothing is removed that a rollback could not bring back.
pub(crate) const ROWS_ONLY: &str = "on a cluster, a hold on another node cannot stop the removal of a file, an \
    object, a key or an archive, so only plain rows are disposed of; run this on a database with one primary";

impl Schema {
    /// Refuses if nothing at all can be disposed of safely.
    pub(crate) fn permit_disposal(&self) -> Result<(), Refusal> {
        self.catalog.unsafe_because.clone().map_or(Ok(()), |why| Err(Refusal::UnsafeDatabase(why)))
    }

    /// Returns why no record of the dataset can be disposed of, with the remedy, or `None` if nothing prevents it.
    pub(crate) fn disposal_blocker(&self, dataset: DatasetId) -> Option<String> {
        if let Some(why) = self.why_rows_are_hidden(dataset) {
            return Some(why.to_owned());
        }
        let family = self.compiled.reach(dataset);
        let has_more_than_rows = |&member: &DatasetId| {
            let spec = &self.compiled.datasets[member];
            spec.object.is_some() || spec.shred.is_some() || !spec.files.is_empty()
        };
        if self.catalog.clustered
            && (self.compiled.may_archive(dataset) || family.iter().any(has_more_than_rows))
        {
            return Some(ROWS_ONLY.to_owned());
        }
        family.iter().map(|&member| &self.bound[member]).find_map(|bound| {
            let mut effects = bound.table.irreversible_effects.iter();
            let other = effects.find(|table| !bound.side_effects.contains(table))?;
            Some(format!(
                "a trigger on {} may change {}, which cannot be rolled back; list that table in `side_effects`",
                quoted(bound.table.short_name()),
                quoted(other)
            ))
        })
    }
}
