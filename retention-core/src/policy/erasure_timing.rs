//! Decides when an erasure takes each action on a dataset's records, and checks that the dataset supports those
//! actions.

use super::field::same_column;
use super::{Action, Dataset, DatasetId, ErasureTiming, KeyColumn, Model, Name, PersonColumn, Relation};
use crate::base::{Problems, quoted};

impl Dataset {
    /// Returns when an erasure takes `action` on the dataset's records, or `None` if it never does.
    pub(crate) fn erasure_timing(&self, action: Action) -> Option<ErasureTiming> {
        let erasure = &self.erasure;
        let final_action = self.erasure.action()?;
        match (action, &erasure.until_erased) {
            _ if action == final_action => Some(ErasureTiming::AfterGrace),
            // That is how a person is taken out of a record that others share.
            (Action::Anonymize, _) if self.is_shared() => Some(ErasureTiming::AfterGrace),
            (Action::Shred, _) => {
                let is_someone_elses = |key: &KeyColumn| {
                    let others = self.people.iter().filter(|person| !person.relation.gives_ownership());
                    others
                        .map(|person| &person.column)
                        .chain(&self.tenant)
                        .any(|other| same_column(other, &key.column))
                };
                (final_action == Action::Delete
                    && self.shred.as_ref().is_some_and(|key| !is_someone_elses(key)))
                .then_some(ErasureTiming::AfterGrace)
            }
            (Action::Delete | Action::Transition, _) => None,
            (Action::SoftDelete | Action::Anonymize, Some(listed)) => {
                listed.contains(&action).then_some(ErasureTiming::AtOnce)
            }
            (Action::SoftDelete, None) => (self.soft_delete.is_some()
                && (final_action == Action::Delete || erasure.grace.is_some()))
            .then_some(ErasureTiming::AtOnce),
            (Action::Anonymize, None) => (!self.anonymize.is_empty() && !self.anonymizing_hides_subject())
                .then_some(ErasureTiming::Instead),
        }
    }

    pub(crate) fn anonymizes(&self, column: &Name) -> bool {
        self.anonymize.iter().any(|(rewritten, _)| same_column(rewritten, column))
    }

    /// Returns whether the dataset's own `anonymize` rewrites a column that says whose the record is.
    pub(crate) fn anonymizes_subject(&self) -> bool {
        self.subject_columns().any(|column| self.anonymizes(column))
    }

    /// Returns whether an erasure or any rule rewrites the column.
    pub(crate) fn may_anonymize(&self, column: &Name) -> bool {
        self.all_rewrites().any(|(rewritten, _)| same_column(rewritten, column))
    }

    /// Returns whether the dataset's own `anonymize` rewrites a column that says whose the record is. An erasure could
    /// then no longer find the record.
    pub(crate) fn anonymizing_hides_subject(&self) -> bool {
        self.anonymize.iter().any(|(column, _)| self.identifies_person(column))
    }

    pub(crate) fn identifies_person(&self, column: &Name) -> bool {
        self.identifying_columns().any(|own| same_column(own, column))
    }

    /// Returns the columns by which an erasure finds a record.
    pub(crate) fn identifying_columns(&self) -> impl Iterator<Item = &Name> {
        let people = self.people.iter().filter(|person| person.relation != Relation::About);
        people.flat_map(PersonColumn::names).chain(&self.tenant)
    }
}

pub(super) fn check(model: &Model, index: DatasetId, problems: &mut Problems) {
    let dataset = &model.datasets[index];
    dataset.erasure.not_erased.check(model, index, problems);
    let mut refuse = |message: &str, remedy: &str| problems.add(&dataset.place, message, remedy);
    if dataset.erasure_timing(Action::Anonymize).is_some()
        && dataset.anonymize.is_empty()
        && !dataset.is_shared()
    {
        refuse("the dataset has no columns to anonymise", "add `anonymize = { column = \"null\" }`");
    }
    if dataset.erasure_timing(Action::SoftDelete).is_some() && dataset.soft_delete.is_none() {
        refuse("the dataset does not say what a soft delete sets", "add `soft_delete = \"column\"`");
    }
    if dataset.erasure_timing(Action::Anonymize) == Some(ErasureTiming::AtOnce)
        && dataset.anonymizing_hides_subject()
    {
        refuse(
            "anonymising overwrites a column that identifies the person, so an erasure could not find the \
             record again to delete it",
            "remove `anonymize` from `until_erased`",
        );
    }
    let has_subject = model.lineage(index).any(|level| model.datasets[level].has_subject());
    if dataset.erasure.action().is_some()
        && !has_subject
        && dataset.people_as(Relation::ErasedBy).next().is_none()
    {
        let message = format!(
            "no column links the records of {} to a person, so none would be erased",
            quoted(&dataset.name)
        );
        refuse(&message, "add `subject` to the dataset or to its parent");
    }
}
