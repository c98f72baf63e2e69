//! What a policy says of erasure: a dataset's keys for it, and the `[erasure]` table.

use super::consistency::same;
use super::field::Fields;
use super::{Action, Dataset, KeyColumn, Model, Name, Problems};
use crate::text::quoted;
use crate::time::Period;

/// What a dataset declares should happen to a person's records when they ask for erasure.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnErasure {
    /// The records are deleted.
    Delete,
    /// The records are anonymised.
    Anonymize,
    /// The records stay.
    Keep,
}

impl OnErasure {
    pub(super) fn name(self) -> &'static str {
        match self {
            OnErasure::Delete => "delete",
            OnErasure::Anonymize => "anonymize",
            OnErasure::Keep => "keep",
        }
    }
}

/// One dataset's part in an erasure.
#[derive(Debug, Clone, Default)]
pub(crate) struct Treatment {
    pub(crate) declared: Option<OnErasure>,
    /// More columns by which a record is the person's.
    pub(crate) by: Vec<Name>,
    pub(crate) grace: Option<Period>,
    /// What is done at once to a record that is not erased yet, if the policy says.
    meanwhile: Option<Vec<Action>>,
}

/// When in an erasure an action is due.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Turn {
    AtOnce,
    AfterGrace,
    /// After the grace period, in place of a deletion that has not happened.
    Instead,
}

/// What a confirmation says besides what the engine has done.
#[derive(Debug, Default)]
pub(crate) struct Aftermath {
    pub(crate) backups: Option<Period>,
    pub(crate) third_parties: Vec<String>,
}

impl Treatment {
    pub(super) fn read(fields: &Fields<'_>, problems: &mut Problems) -> Treatment {
        let all = [OnErasure::Delete, OnErasure::Anonymize, OnErasure::Keep];
        let treatment = Treatment {
            declared: fields
                .get("on_erasure")
                .and_then(|field| field.choice(&all, OnErasure::name, problems)),
            by: fields.names("erase_by", problems),
            grace: fields.get("erase_after").and_then(|field| field.period(problems)),
            meanwhile: fields.get("until_erased").map(|field| {
                let changes = [Action::SoftDelete, Action::Anonymize];
                field
                    .any_number()
                    .iter()
                    .filter_map(|item| item.choice(&changes, Action::name, problems))
                    .collect()
            }),
        };
        let is_idle = !fields.has("on_erasure") || treatment.declared == Some(OnErasure::Keep);
        for key in ["erase_by", "erase_after", "until_erased"].into_iter().filter(|_| is_idle) {
            if let Some(field) = fields.get(key) {
                problems.add(
                    &field.place,
                    format!("`{key}` has no effect unless the records are erased"),
                    "set `on_erasure` to `delete` or `anonymize`",
                );
            }
        }
        treatment
    }

    /// The action that ends a record's erasure.
    pub(crate) fn action(&self) -> Option<Action> {
        match self.declared? {
            OnErasure::Delete => Some(Action::Delete),
            OnErasure::Anonymize => Some(Action::Anonymize),
            OnErasure::Keep => None,
        }
    }
}

impl Aftermath {
    pub(super) fn read(top: &Fields<'_>, problems: &mut Problems) -> Aftermath {
        let table =
            top.get("erasure").and_then(|table| table.fields(&["backups", "third_parties"], problems));
        let Some(fields) = table else { return Aftermath::default() };
        Aftermath {
            backups: fields.get("backups").and_then(|field| field.period(problems)),
            third_parties: fields
                .names("third_parties", problems)
                .into_iter()
                .map(|name| name.text)
                .collect(),
        }
    }
}

impl Dataset {
    /// When an erasure takes an action on the dataset's records, if it does.
    pub(crate) fn turn(&self, action: Action) -> Option<Turn> {
        let (erasure, last) = (&self.erasure, self.erasure.action()?);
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

pub(super) fn check(model: &Model, index: usize, problems: &mut Problems) {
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
