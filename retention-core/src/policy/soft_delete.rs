//! A dataset's `soft_delete`.

use std::collections::BTreeMap;

use super::document::Data;
use super::field::{Field, same_column};
use super::{Dataset, DatasetId, Literal, Model, Name, Test, times};
use crate::base::time::ValueSet;
use crate::base::{Problems, Value, quoted};

/// What a soft delete writes to its column, and what the column has until then.
#[derive(Debug, Clone, Default)]
pub(crate) struct SoftDeleteValues {
    /// The flag or status to write. `None` stands for the current time.
    pub(crate) value: Option<Literal>,
    /// What a live record may have, besides NULL.
    pub(crate) live: ValueSet,
}

/// Reads the column and its values.
pub(super) fn read(field: &Field<'_>, problems: &mut Problems) -> Option<(Name, SoftDeleteValues)> {
    if !matches!(field.data(), Data::Table(_)) {
        return Some((field.name(problems)?, SoftDeleteValues::default()));
    }
    let fields = field.fields(&["column", "value", "live"], problems)?;
    if let Some(value) = fields.get("value").filter(|value| value.is_word("now")) {
        let remedy = "remove `value`; a soft delete writes the current time by default";
        problems.add(&value.place, "`value` is written as it is, so it cannot be `now`", remedy);
    }
    let values = SoftDeleteValues {
        value: fields.get("value").and_then(|value| Literal::read(&value, problems)),
        live: fields.get("live").and_then(|live| times::read_values(&live, problems)).unwrap_or_default(),
    };
    let remedy = "write `{ column = \"deleted\", value = true, live = false }`";
    Some((fields.require("column", remedy, problems)?.name(problems)?, values))
}

impl Dataset {
    /// Returns the `soft_delete` column if a soft delete writes the time to it.
    pub(crate) fn stamp(&self) -> Option<&Name> {
        self.soft_delete.as_ref().filter(|_| self.soft_delete_values.value.is_none())
    }

    /// Returns whether the `soft_delete` column is certain to pass a test after a soft delete.
    pub(super) fn passes_when_deleted(&self, test: &Test) -> bool {
        let value = self.soft_delete_values.value.as_ref();
        *test == Test::IsNull(false)
            || matches!(test, Test::Is(values) if value.is_some_and(|value| values.contains(value)))
    }

    /// Returns the values that mean NULL, for each column that has any. They include what a live record has in place of
    /// a soft delete's time, so that a rule can count from that column.
    pub(crate) fn unset_by_column(&self, spell: impl Fn(&Name) -> String) -> Vec<(String, ValueSet)> {
        let live = self.stamp().map(|name| (name, &self.soft_delete_values.live));
        let listed = self.unset.iter().map(|(name, values)| (name, values)).chain(live);
        let mut by_column = BTreeMap::<String, Vec<Value>>::new();
        for (name, values) in listed.filter(|(_, values)| !values.is_empty()) {
            by_column.entry(spell(name)).or_default().extend(values.values().cloned());
        }
        by_column.into_iter().map(|(column, values)| (column, values.into_iter().collect())).collect()
    }
}

/// Reports a soft delete that could not be written, or that would not be recognised afterwards.
pub(super) fn check(model: &Model, index: DatasetId, problems: &mut Problems) {
    let dataset = &model.datasets[index];
    let Some(column) = &dataset.soft_delete else { return };
    let name = quoted(&column.text);
    let declared = dataset.times.iter().find(|(listed, _)| same_column(listed, column));
    let format = declared.map(|(_, format)| format.clone()).unwrap_or_default();
    let Some(value) = dataset.soft_delete_values.value.as_ref().map(Literal::to_value) else {
        if format.is_of_ids() {
            let message = format!("{name} has ids, so a soft delete cannot write the time to it");
            problems.add(&column.place, message, "choose a time column, or a flag with `value` and `live`");
        }
        return;
    };
    let unset = dataset.unset.iter().filter(|(listed, _)| same_column(listed, column));
    let mut live = unset.map(|(_, values)| values).chain([&dataset.soft_delete_values.live]);
    if live.any(|values| format.is_among(&value, values)) {
        let message = format!("the `value` of {name} is also in its `live` or `unset`");
        problems.add(&column.place, message, "give a value that only a deleted record has");
    }
    let owners = dataset.person_columns().chain(&dataset.tenant);
    let links =
        dataset.files.iter().map(|link| &link.column).chain(dataset.shred.iter().map(|key| &key.column));
    if owners.chain(links).any(|other| same_column(other, column)) {
        let message = format!("{name} names a person, a tenant, a file or a key, so it cannot be a flag");
        problems.add(&column.place, message, "choose another column, or use `anonymize`");
    }
    // A fixed time could end a minimum retention period at once, or move a record out of a hold's dates.
    if model.time_columns().any(|(owner, listed)| owner == index && same_column(listed, column)) {
        let message =
            format!("the policy reads {name} as a time, so a soft delete cannot write a fixed value to it");
        problems.add(&column.place, message, "remove `value`, or count from another column");
    }
}
