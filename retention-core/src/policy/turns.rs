//! When an erasure takes each action on a dataset's records, and whether it can.

use super::field::same;
use super::{Action, Dataset, DatasetId, KeyColumn, Model, Name, Turn};
use crate::base::{Problems, quoted};

impl Dataset {
    /// When an erasure takes an action on the dataset's records, if it does.
    pub(crate) fn turn(&self, action: Action) -> Option<Turn> {
        let erasure = &self.erasure;
        let last = self.erasure.action()?;
        match (action, &erasure.meanwhile) {
            _ if action == last => Some(Turn::AfterGrace),
            (Action::Shred, _) => {
                let is_anothers = |key: &KeyColumn| {
                    self.also_about.iter().chain(&self.tenant).any(|other| same(other, &key.column))
                };
                (last == Action::Delete && self.shred.as_ref().is_some_and(|key| !is_anothers(key)))
                    .then_some(Turn::AfterGrace)
            }
            (Action::Delete | Action::Transition, _) => None,
            (Action::SoftDelete | Action::Anonymize, Some(listed)) => {
                listed.contains(&action).then_some(Turn::AtOnce)
            }
            (Action::SoftDelete, None) => (self.soft_delete.is_some()
                && (last == Action::Delete || erasure.grace.is_some()))
            .then_some(Turn::AtOnce),
            (Action::Anonymize, None) => {
                (!self.anonymize.is_empty() && !self.disowns()).then_some(Turn::Instead)
            }
        }
    }

    pub(crate) fn anonymizes(&self, column: Option<&Name>) -> bool {
        column.is_some_and(|column| self.anonymize.iter().any(|(own, _)| same(own, column)))
    }

    /// Whether an erasure would no longer find a record that has been anonymised.
    pub(crate) fn disowns(&self) -> bool {
        self.subject
            .iter()
            .chain(&self.erasure.by)
            .chain(&self.tenant)
            .any(|column| self.anonymizes(Some(column)))
    }
}

pub(super) fn check(model: &Model, index: DatasetId, problems: &mut Problems) {
    let dataset = &model.datasets[index];
    let mut refuse = |message: &str, remedy: &str| problems.add(&dataset.place, message, remedy);
    if dataset.turn(Action::Anonymize).is_some() && dataset.anonymize.is_empty() {
        refuse("the dataset has no columns to anonymise", "add `anonymize = { column = \"null\" }`");
    }
    if dataset.turn(Action::SoftDelete).is_some() && dataset.soft_delete.is_none() {
        refuse("the dataset does not say what a soft delete sets", "add `soft_delete = \"column\"`");
    }
    if dataset.turn(Action::Anonymize) == Some(Turn::AtOnce) && dataset.disowns() {
        refuse(
            "anonymising clears a column that says whose the record is, so it would never be deleted",
            "remove `anonymize` from `until_erased`",
        );
    }
    let has_owner = model.lineage(index).any(|level| model.datasets[level].subject.is_some());
    if dataset.erasure.action().is_some() && !has_owner && dataset.erasure.by.is_empty() {
        let message = format!(
            "nothing says whose the records of {} are, so none would be erased",
            quoted(&dataset.name)
        );
        refuse(&message, "add `subject` to the dataset or to its parent");
    }
}
