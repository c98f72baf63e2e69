//! `cascade`, compiled: which datasets a deletion can reach beyond its own family.

use super::{CompiledDataset, CompiledPolicy, Names};
use crate::policy::{ByDataset, DatasetId, Model};

/// A column whose rows are deleted with the record that they refer to.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Cascade {
    /// The dataset of the referring rows.
    pub(crate) dataset: DatasetId,
    pub(crate) column: String,
    /// The position of its entry in the policy's `cascade`.
    pub(crate) entry: usize,
}

/// Sets each dataset's `cascades` and `carriers`. An entry that names no dataset is left out, for the schema's check to
/// report.
pub(super) fn connect(datasets: &mut ByDataset<CompiledDataset>, model: &Model, names: &dyn Names) {
    for (target, declared) in model.datasets.iter_enumerated() {
        for (entry, name) in declared.cascade.iter().enumerate() {
            let found = name.text.match_indices('.').find_map(|(dot, _)| {
                let written = &name.text[..dot];
                let table = names.any_table(written).map_or(written, |table| &table.name);
                let dataset = datasets.position(|spec| spec.table == table)?;
                Some(Cascade { dataset, column: names.column(dataset, &name.text[dot + 1..]), entry })
            });
            datasets[target].cascades.extend(found);
        }
    }
    for carrier in datasets.keys() {
        reach(datasets, carrier).into_iter().for_each(|member| datasets[member].carriers.push(carrier));
    }
}

fn reach(datasets: &ByDataset<CompiledDataset>, top: DatasetId) -> Vec<DatasetId> {
    let mut reached = vec![top];
    let mut next = 0;
    while let Some(spec) = reached.get(next).map(|&member| &datasets[member]) {
        for below in spec.children.iter().copied().chain(spec.cascades.iter().map(|cascade| cascade.dataset))
        {
            reached.extend((!reached.contains(&below)).then_some(below));
        }
        next += 1;
    }
    reached
}

impl CompiledPolicy {
    /// Returns the dataset, and then every dataset whose records can be deleted with its own, as children or by a
    /// `cascade`.
    pub(crate) fn reach(&self, dataset: DatasetId) -> Vec<DatasetId> {
        reach(&self.datasets, dataset)
    }

    /// Returns the datasets whose [reach](CompiledPolicy::reach) has this one.
    pub(crate) fn carriers(&self, dataset: DatasetId) -> &[DatasetId] {
        &self.datasets[dataset].carriers
    }

    /// Returns whether a `cascade` can reach the dataset's records, directly or through an ancestor.
    pub(crate) fn is_cascaded(&self, dataset: DatasetId) -> bool {
        let mut cascades = self.datasets.iter().flat_map(|spec| &spec.cascades);
        cascades.any(|cascade| self.lineage(dataset).any(|level| level == cascade.dataset))
    }

    /// Returns whether deleting one of the dataset's records can follow a `cascade`.
    pub(crate) fn has_cascades(&self, dataset: DatasetId) -> bool {
        self.family(dataset).iter().any(|&member| !self.datasets[member].cascades.is_empty())
    }
}
