//! A dataset's `parent`, and the ancestors that follow from it.

use std::collections::BTreeSet;

use super::condition::read_literals;
use super::field::Field;
use super::{ColumnPath, Dataset, DatasetId, Literal, Model, Name, limits};
use crate::base::Problems;

/// One dataset whose records can be the parents of a dataset's records.
#[derive(Debug, Clone)]
pub(crate) struct Parent {
    pub(crate) dataset: Name,
    /// The parent's position among the datasets. It is always set in a valid policy.
    pub(crate) index: Option<DatasetId>,
    /// It is the same in all of a dataset's parents.
    pub(crate) via: Vec<Name>,
    /// The values that a record has in some columns if its parent is in this dataset.
    pub(crate) when: Vec<(Name, Vec<Literal>)>,
}

impl Parent {
    pub(super) fn read_all(field: &Field<'_>, problems: &mut Problems) -> Vec<Parent> {
        let entries = field.one_or_more(problems);
        if entries.len() > limits::PARENTS {
            let message = format!("the dataset has more than {} parents", limits::PARENTS);
            problems.add(&field.place, message, "list only the tables whose records can be deleted or held");
            return Vec::new();
        }
        let parents: Vec<Parent> = entries.iter().filter_map(|entry| Parent::read(entry, problems)).collect();
        for (position, parent) in parents.iter().enumerate().filter(|_| parents.len() > 1) {
            let mut refuse =
                |message: &str, remedy: &str| problems.add(&parent.dataset.place, message, remedy);
            let via = |parent: &Parent| Vec::from_iter(parent.via.iter().map(|name| name.text.clone()));
            if via(parent) != via(&parents[0]) {
                refuse(
                    "the parents have different `via` columns",
                    "keep one, and list the other columns in `cascade`",
                );
            } else if parent.when.is_empty() {
                refuse(
                    "nothing says which rows have this parent",
                    "add a `when`, such as `{ owner_type = \"Post\" }`",
                );
            } else if parents[..position].iter().any(|other| other.dataset.text == parent.dataset.text) {
                refuse("this parent is listed twice", "list it once, with a list of values in its `when`");
            }
        }
        parents
    }

    fn read(field: &Field<'_>, problems: &mut Problems) -> Option<Parent> {
        const REMEDY: &str = "write `parent = { dataset = \"name\", via = \"column\" }`";
        let fields = field.fields(&["dataset", "via", "when"], problems)?;
        let via = fields.require("via", REMEDY, problems).map(|via| via.nonempty_names(problems));
        let mut when = Vec::new();
        for (column, values) in fields.entries("when", problems) {
            when.extend(
                values.as_name(column, problems).map(|name| (name, read_literals(&values, problems))),
            );
        }
        let dataset = fields.require("dataset", REMEDY, problems)?.name(problems)?;
        Some(Parent { dataset, index: None, via: via.unwrap_or_default(), when })
    }
}

impl Dataset {
    /// Returns the columns that say which record is a record's parent.
    pub(crate) fn parent_columns(&self) -> impl Iterator<Item = &Name> {
        let types = self.parents.iter().flat_map(|parent| &parent.when).map(|(column, _)| column);
        self.parents.iter().take(1).flat_map(|parent| &parent.via).chain(types)
    }
}

impl Model {
    pub(super) fn parents(&self, dataset: DatasetId) -> impl Iterator<Item = DatasetId> {
        self.datasets[dataset].parents.iter().filter_map(|parent| parent.index)
    }

    /// Returns the datasets of the parents, then those of the grandparents, and so on. It stops at the limit on a
    /// family's depth, so it also ends in a cycle.
    pub(super) fn generations(&self, dataset: DatasetId) -> impl Iterator<Item = BTreeSet<DatasetId>> {
        let above = |below: &BTreeSet<DatasetId>| {
            let parents: BTreeSet<_> = below.iter().flat_map(|&child| self.parents(child)).collect();
            (!parents.is_empty()).then_some(parents)
        };
        std::iter::successors(Some(BTreeSet::from([dataset])), above).skip(1).take(limits::FAMILY_DEPTH)
    }

    /// Returns the dataset, and then each dataset in which its records can have an ancestor, nearest first.
    pub(crate) fn lineage(&self, dataset: DatasetId) -> impl Iterator<Item = DatasetId> {
        let mut seen = BTreeSet::new();
        std::iter::once(dataset)
            .chain(self.generations(dataset).flatten().filter(move |level| seen.insert(*level)))
    }

    /// Returns the dataset and its ancestors, up to the first that has several parents. A rule can read their columns.
    pub(super) fn sole_lineage(&self, dataset: DatasetId) -> impl Iterator<Item = DatasetId> {
        let above = |&child: &DatasetId| match self.datasets[child].parents.as_slice() {
            [only] => only.index,
            _ => None,
        };
        std::iter::successors(Some(dataset), above).take(limits::FAMILY_DEPTH + 1)
    }

    /// Returns the dataset that has `column`, as a rule on `dataset` names it. That is `dataset` or one of its
    /// ancestors.
    pub(crate) fn owner(&self, dataset: DatasetId, column: &ColumnPath) -> Option<DatasetId> {
        self.sole_lineage(dataset).nth(column.up)
    }
}
