//! Which dataset a record's parent is in, where that can differ from one row to the next.

use std::sync::Arc;

use super::matcher::{Matcher, Purpose, Truth};
use super::{CompiledDataset, CompiledPolicy, LoadedRecord};
use crate::base::time::Calendar;
use crate::base::{Unreadable, Value};
use crate::policy::{DatasetId, Literal, Name, Parent, Test};

/// One dataset in which a dataset's records can have their parents.
#[derive(Debug)]
pub(crate) struct CompiledParent {
    pub(crate) dataset: DatasetId,
    when: Vec<Matcher>,
    /// Each column of the `when` with its values, in a form that can be stored and compared with a later policy's.
    pub(crate) selector: Vec<String>,
}

impl CompiledDataset {
    pub(super) fn add_parent(
        &mut self,
        parent: &Parent,
        calendar: &Calendar,
        spell: impl Fn(&Name) -> String,
    ) {
        let Some(dataset) = parent.index else { return };
        let mut compiled = CompiledParent { dataset, when: Vec::new(), selector: Vec::new() };
        for (name, values) in &parent.when {
            let column = self.column(spell(name));
            let selects = |value: &Literal| format!("{} = {}", column.name, value.to_value());
            compiled.selector.extend(values.iter().map(selects));
            compiled.when.push(Matcher::new(column, &Test::Is(values.clone()), calendar));
        }
        compiled.selector.sort();
        self.via = parent.via.iter().map(spell).collect();
        self.parents.push(compiled);
    }

    pub(crate) fn parent_datasets(&self) -> impl Iterator<Item = DatasetId> {
        self.parents.iter().map(|parent| parent.dataset)
    }

    pub(crate) fn is_child_of(&self, dataset: DatasetId) -> bool {
        self.parent_datasets().any(|parent| parent == dataset)
    }

    /// Returns whether a row's `via` can refer to another table than a given parent's.
    pub(crate) fn is_polymorphic(&self) -> bool {
        self.parents.iter().any(|parent| !parent.when.is_empty())
    }

    /// Returns whether the column helps to say which record is a record's parent.
    pub(crate) fn names_parent(&self, column: &str) -> bool {
        let types = self.parents.iter().flat_map(|parent| &parent.when).map(|when| &when.column.name);
        self.via.iter().chain(types).any(|own| own == column)
    }
}

impl CompiledPolicy {
    fn selects(&self, parent: &CompiledParent, record: &LoadedRecord, purpose: Purpose) -> bool {
        parent.when.iter().all(|when| match when.test(record, purpose, self.calendar()) {
            Truth::Yes => true,
            Truth::Unknown => purpose.keeps(),
            Truth::No => false,
        })
    }

    /// Returns the datasets in which the record may have its parent. A type that is spelled differently counts.
    pub(crate) fn parents_of(&self, record: &LoadedRecord) -> impl Iterator<Item = DatasetId> {
        let parents = self.datasets[record.dataset].parents.iter();
        parents.filter(|parent| self.selects(parent, record, Purpose::Keep)).map(|parent| parent.dataset)
    }

    /// Turns a row into a record. It has a flaw if the dataset of its parent is in doubt.
    pub(crate) fn record(
        &self,
        dataset: DatasetId,
        row: Vec<Value>,
        parent: Option<Arc<LoadedRecord>>,
    ) -> LoadedRecord {
        let record = LoadedRecord::new(dataset, row, parent);
        let mut possible = self.datasets[dataset]
            .parents
            .iter()
            .filter(|parent| self.selects(parent, &record, Purpose::Keep));
        let flaw = match (possible.next(), possible.next()) {
            (Some(_), Some(_)) => Some(Unreadable::SeveralParents),
            (Some(only), None) if !self.selects(only, &record, Purpose::Dispose) => {
                Some(Unreadable::ParentType)
            }
            (Some(_), None) | (None, _) => None,
        };
        LoadedRecord { flaw, ..record }
    }
}
