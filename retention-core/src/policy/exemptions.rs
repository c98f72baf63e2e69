//! What a policy leaves alone on purpose, and why: the `[ignore]` table and a dataset's `not_erased`.
//!
//! Neither changes what is disposed of. They answer `check --strict`, and are published in the schedule.

use wildmatch::WildMatch;

use super::document::Data;
use super::field::Field;
use super::{DatasetId, Model, Name, OnErasure};
use crate::base::{Place, Problems, quoted};

/// One entry of `[ignore]`.
#[derive(Debug)]
pub(crate) struct Ignored {
    /// A table's name, or a glob.
    pub(crate) name: Name,
    pub(crate) reason: String,
    glob: Option<WildMatch>,
}

impl Ignored {
    pub(super) fn read(name: &str, field: &Field<'_>, problems: &mut Problems) -> Option<Ignored> {
        let name = field.as_name(name, problems)?;
        if matches!(field.data(), Data::Table(_)) {
            return field
                .expected("`table = \"reason\"`, with quotes around a name that has a dot", problems);
        }
        let glob = name.text.contains(['*', '?']).then(|| WildMatch::new(&name.text.to_lowercase()));
        Some(Ignored { name, reason: read_reason(field, problems)?, glob })
    }

    pub(crate) fn is_glob(&self) -> bool {
        self.glob.is_some()
    }

    /// Returns whether the entry is a glob that matches this name, in any letter case.
    pub(crate) fn glob_matches(&self, name: &str) -> bool {
        self.glob.as_ref().is_some_and(|glob| glob.matches(&name.to_lowercase()))
    }

    /// Returns a sentence for the published schedule.
    pub(super) fn described(&self) -> String {
        let name = &self.name.text;
        let tables = if self.is_glob() {
            format!("Any other table named {name}")
        } else {
            format!("The table {name}")
        };
        sentence(&format!("{tables} is outside this policy"), &self.reason)
    }
}

/// A dataset's `not_erased`.
#[derive(Debug, Clone, Default)]
pub(crate) enum NotErased {
    #[default]
    Unstated,
    /// One reason for the whole of each record.
    Records { place: Place, reason: String },
    /// A reason for each of these columns.
    Columns(Vec<(Name, String)>),
}

impl NotErased {
    pub(super) fn read(field: &Field<'_>, problems: &mut Problems) -> NotErased {
        let read = match field.data() {
            Data::Text(_) => read_reason(field, problems)
                .map(|reason| NotErased::Records { place: field.place.clone(), reason }),
            Data::Table(_) => {
                let entries = field.entries(problems);
                let columns = entries.iter().filter_map(|(column, field)| {
                    field.as_name(column, problems).zip(read_reason(field, problems))
                });
                Some(NotErased::Columns(columns.collect()))
            }
            _ => field.expected("a reason in quotes, or `{ column = \"reason\" }`", problems),
        };
        read.unwrap_or_default()
    }

    /// Returns the columns that have a reason of their own.
    pub(crate) fn columns(&self) -> impl Iterator<Item = &Name> {
        let listed = match self {
            NotErased::Columns(columns) => columns.as_slice(),
            NotErased::Unstated | NotErased::Records { .. } => &[],
        };
        listed.iter().map(|(column, _)| column)
    }

    /// Refuses a reason for keeping something that an erasure does remove. Its author expects that data to stay, and the
    /// schedule would say that it does.
    pub(super) fn check(&self, model: &Model, index: DatasetId, problems: &mut Problems) {
        const REMEDY: &str = "`not_erased` only gives a reason, and keeps nothing; remove it, or change `on_erasure` or `anonymize`";
        let dataset = &model.datasets[index];
        let is_deleted = model.lineage(index).find_map(|level| model.datasets[level].erasure.declared)
            == Some(OnErasure::Delete);
        let is_anonymized = dataset.erasure.declared == Some(OnErasure::Anonymize);
        if let NotErased::Records { place, .. } = self
            && (is_deleted || is_anonymized)
        {
            problems.add(place, "an erasure does delete or anonymise these records", REMEDY);
        }
        for column in
            self.columns().filter(|column| is_deleted || (is_anonymized && dataset.anonymizes(column)))
        {
            problems.add(&column.place, format!("an erasure does remove {}", quoted(&column.text)), REMEDY);
        }
    }

    /// Returns sentences for the published schedule.
    pub(super) fn described(&self) -> Vec<String> {
        match self {
            NotErased::Unstated => Vec::new(),
            NotErased::Records { reason, .. } => vec![sentence("An erasure leaves the records", reason)],
            NotErased::Columns(columns) => columns
                .iter()
                .map(|(column, reason)| sentence(&format!("An erasure leaves {}", column.text), reason))
                .collect(),
        }
    }
}

fn read_reason(field: &Field<'_>, problems: &mut Problems) -> Option<String> {
    let reason = field.text(problems)?.trim();
    if reason.is_empty() {
        problems.add(&field.place, "the reason is empty", "say why, for whoever reviews the policy");
        return None;
    }
    Some(reason.to_owned())
}

fn sentence(statement: &str, reason: &str) -> String {
    format!("{statement}: {}.", reason.trim_end_matches('.'))
}
