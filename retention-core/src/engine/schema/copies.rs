//! Finds the places that can contain copies of a dataset's records.

use super::Schema;
use crate::base::{Place, Problem, Problems, quoted};
use crate::policy::DatasetId;
use crate::store::{CopyKind, CopyPlace};

impl Schema {
    /// Returns the places that can contain copies of the dataset's records.
    ///
    /// A table that is itself a dataset is left out, unless erasures reach the original and do not reach that table.
    pub(crate) fn copies(&self, dataset: DatasetId) -> impl Iterator<Item = &CopyPlace> {
        let table = &self.bound[dataset].table;
        let is_erased = |id: DatasetId| {
            self.compiled.erasure_action(id).is_some() || self.compiled.is_erased_with_parent(id)
        };
        let has_rows = self.compiled.source(dataset).is_none();
        let is_dataset = move |place: &CopyPlace| {
            let copy = self.compiled.by_table(&place.name).filter(|&copy| self.compiled.is_declared(copy));
            place.kind == CopyKind::Table && copy.is_some_and(|copy| is_erased(copy) || !is_erased(dataset))
        };
        self.catalog.copies.iter().filter(move |place| {
            let is_this_table = |source: &String| *source == table.name || table.includes.contains(source);
            has_rows && place.source.as_ref().is_none_or(is_this_table) && !is_dataset(place)
        })
    }

    /// Adds advice about each place in which a copy would outlive the dataset's records.
    pub(crate) fn check_copies(&self, dataset: DatasetId, advice: &mut Problems) {
        if self.disposes_of(dataset) {
            for place in self.copies(dataset).filter(|place| !place.renews_itself) {
                let Problem { message, remedy, .. } = self.copy_warning(dataset, place);
                let policy_place =
                    place.source.as_ref().map(|_| self.compiled.policy.model.datasets[dataset].place.clone());
                advice.add(&policy_place.unwrap_or_default(), message, remedy);
            }
        }
    }

    pub(crate) fn copy_warning(&self, dataset: DatasetId, place: &CopyPlace) -> Problem {
        let of = match place.source {
            Some(_) => format!("records of {}", quoted(&self.compiled.datasets[dataset].name)),
            None => "records".to_owned(),
        };
        let message =
            format!("{} ({}) can keep copies of {of} after they have gone", quoted(&place.name), place.kind);
        Place::default().problem(message, &place.remedy)
    }

    /// Returns whether a rule or an erasure can delete or change the dataset's records.
    pub(crate) fn disposes_of(&self, dataset: DatasetId) -> bool {
        let compiled = &self.compiled;
        compiled.can_delete(dataset)
            || compiled.can_change(dataset)
            || compiled.erasure_action(dataset).is_some()
            || compiled.is_erased_with_parent(dataset)
            || compiled.carriers(dataset).iter().any(|&carrier| {
                compiled.erasure_action(carrier) == Some(crate::policy::Action::Delete)
                    && compiled.has_cascades(carrier)
            })
    }
}
