//! A policy's settings for erasure: the keys of each dataset, and the `[erasure]` table.

use std::time::Duration;

use super::field::Fields;
use super::service::read_duration;
use super::{Action, Name, NotErased, Service};
use crate::base::{Period, Problems};

/// What a dataset declares should happen to a person's records when they ask for erasure.
#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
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
        self.into()
    }
}

/// One dataset's settings for erasure.
#[derive(Debug, Clone, Default)]
pub(crate) struct DatasetErasure {
    /// The dataset's `on_erasure`.
    pub(crate) declared: Option<OnErasure>,

    /// The `erase_after` period, for which an erasure waits before its final action.
    pub(crate) grace: Option<Period>,
    /// The actions to take at once on a record that is not erased yet. `None` means the default actions.
    pub(super) until_erased: Option<Vec<Action>>,
    /// The reasons for which personal data stays after an erasure.
    pub(crate) not_erased: NotErased,
}

/// The point in an erasure at which an action is due.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum ErasureTiming {
    AtOnce,
    AfterGrace,
    /// After the grace period, in place of a deletion that has not happened.
    Instead,
}

/// The `[erasure]` table, which is about the copies of a person's data outside the datasets.
#[derive(Debug, Default)]
pub(crate) struct ErasureSettings {
    pub(crate) backups: Option<Period>,
    pub(crate) third_parties: Vec<String>,
    pub(crate) services: Vec<Service>,
    /// The values to look for after an erasure, besides those that `matches` and `send` name.
    pub(crate) search_for: Vec<Name>,
    pub(crate) search_budget: Option<Duration>,
}

impl DatasetErasure {
    pub(super) fn read(fields: &Fields<'_>, problems: &mut Problems) -> DatasetErasure {
        let all = [OnErasure::Delete, OnErasure::Anonymize, OnErasure::Keep];
        // Those two keys say what an erasure does, so they need no `on_erasure`.
        let implied = (fields.has("shared_by") || fields.has("owned_by")).then_some(OnErasure::Delete);
        let treatment = DatasetErasure {
            declared: fields
                .get("on_erasure")
                .and_then(|field| field.choice(&all, OnErasure::name, problems))
                .or(implied),

            grace: fields.get("erase_after").and_then(|field| field.period(problems)),
            until_erased: fields.get("until_erased").map(|field| {
                let changes = [Action::SoftDelete, Action::Anonymize];
                field
                    .any_number()
                    .iter()
                    .filter_map(|item| item.choice(&changes, Action::name, problems))
                    .collect()
            }),
            not_erased: fields
                .get("not_erased")
                .map(|field| NotErased::read(&field, problems))
                .unwrap_or_default(),
        };
        let never_erases =
            (!fields.has("on_erasure") && implied.is_none()) || treatment.declared == Some(OnErasure::Keep);
        for key in ["erase_by", "erase_after", "until_erased"].into_iter().filter(|_| never_erases) {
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

    /// Returns the final action of an erasure, or `None` if the dataset's records are not erased.
    pub(crate) fn action(&self) -> Option<Action> {
        match self.declared? {
            OnErasure::Delete => Some(Action::Delete),
            OnErasure::Anonymize => Some(Action::Anonymize),
            OnErasure::Keep => None,
        }
    }
}

impl ErasureSettings {
    pub(super) fn read(top: &Fields<'_>, problems: &mut Problems) -> ErasureSettings {
        const KEYS: &[&str] = &["backups", "third_parties", "services", "search_for", "search_budget"];
        let table = top.get("erasure").and_then(|table| table.fields(KEYS, problems));
        let Some(fields) = table else { return ErasureSettings::default() };
        ErasureSettings {
            services: fields
                .entries("services", problems)
                .iter()
                .filter_map(|(name, field)| Service::read(name, field, problems))
                .collect(),
            search_for: fields.names("search_for", problems),
            search_budget: read_duration(&fields, "search_budget", problems),
            backups: fields.get("backups").and_then(|field| field.period(problems)),
            third_parties: fields
                .names("third_parties", problems)
                .into_iter()
                .map(|name| name.text)
                .collect(),
        }
    }
}
