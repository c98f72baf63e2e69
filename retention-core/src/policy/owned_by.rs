//! A dataset's `owned_by`: its records belong to whoever refers to them.

use std::collections::BTreeSet;

use super::field::Field;
use super::{DatasetId, Model, Name};
use crate::base::Problems;

/// One column through which other records own a dataset's records.
#[derive(Debug, Clone)]
pub(crate) struct OwnedBy {
    pub(crate) dataset: Name,
    /// The owning dataset's position. It is always set in a valid policy.
    pub(crate) index: Option<DatasetId>,
    /// The owning dataset's column that has the key of the owned record.
    pub(crate) via: Name,
}

impl OwnedBy {
    pub(super) fn read_all(field: &Field<'_>, problems: &mut Problems) -> Vec<OwnedBy> {
        const REMEDY: &str = "write `owned_by = { dataset = \"users\", via = \"address_id\" }`";
        let entries = field.one_or_more(problems);
        let read = |entry: &Field<'_>| {
            let fields = entry.fields(&["dataset", "via"], problems)?;
            let via = fields.require("via", REMEDY, problems).and_then(|via| via.name(problems));
            let dataset = fields.require("dataset", REMEDY, problems)?.name(problems)?;
            Some(OwnedBy { dataset, index: None, via: via? })
        };
        entries.iter().filter_map(read).collect()
    }
}

impl Model {
    /// Returns the datasets through which the dataset's records can belong to someone: its parents and its owners, and
    /// theirs in turn.
    pub(crate) fn above(&self, dataset: DatasetId) -> BTreeSet<DatasetId> {
        let mut found = BTreeSet::new();
        let mut pending = vec![dataset];
        while let Some(below) = pending.pop() {
            let owners = self.datasets[below].owned_by.iter().filter_map(|owner| owner.index);
            pending.extend(self.parents(below).chain(owners).filter(|&level| found.insert(level)));
        }
        found
    }
}

pub(super) fn check(model: &Model, index: DatasetId, problems: &mut Problems) {
    let dataset = &model.datasets[index];
    let Some(first) = dataset.owned_by.first() else { return };
    let mut refuse = |message: &str, remedy: &str| problems.add(&first.dataset.place, message, remedy);
    if dataset.subject_columns().next().is_some() || !dataset.parents.is_empty() {
        refuse(
            "`owned_by` says whose the records are, and so does the dataset's `subject`, `shared_by` or `parent`",
            "keep one of them; a column that names a person can go in `also_about`",
        );
    } else if dataset.source.is_some() {
        refuse("objects cannot have `owned_by`", "link them to the owning dataset with `files`");
    } else if model.above(index).contains(&index) {
        refuse("the dataset owns itself, directly or through others", "remove one `owned_by` or `parent`");
    }
}
