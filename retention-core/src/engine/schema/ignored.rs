//! Matches the policy's `[ignore]` to the database's tables.

use super::Schema;
use crate::base::{Problems, quoted};
use crate::policy::Ignored;
use crate::store::Table;

impl Schema {
    /// Returns the reason that `[ignore]` gives for a table that is in no dataset. An entry with the table's own name
    /// comes before a glob.
    pub(crate) fn why_ignored(&self, table: &Table) -> Option<&str> {
        let matching = self.compiled.policy.model.ignored.iter().filter(|entry| self.is_match(entry, table));
        matching.min_by_key(|entry| entry.is_glob()).map(|entry| entry.reason.as_str())
    }

    /// Returns the tables that are neither in a dataset nor ignored.
    pub(crate) fn unaccounted(&self) -> impl Iterator<Item = &Table> {
        self.uncovered().filter(|table| self.why_ignored(table).is_none())
    }

    /// Returns the entries of `[ignore]` that apply to no table.
    pub(crate) fn idle_ignores(&self) -> impl Iterator<Item = &Ignored> {
        let uncovered: Vec<&Table> = self.uncovered().collect();
        let entries = self.compiled.policy.model.ignored.iter();
        entries.filter(move |entry| !uncovered.iter().any(|table| self.is_match(entry, table)))
    }

    /// Refuses an entry that names a dataset's table. Its author may expect that table to be left alone.
    pub(super) fn check_ignored(&self, problems: &mut Problems) {
        for entry in &self.compiled.policy.model.ignored {
            let Some(table) = self.catalog.table(&entry.name.text) else { continue };
            let mut datasets = self.compiled.declared();
            let owner = datasets.find(|&dataset| {
                let covered = &self.bound[dataset].table;
                covered.name == table.name || covered.includes.contains(&table.name)
            });
            if let Some(owner) = owner {
                let message = format!(
                    "the table {} is ignored, but is also in the dataset {}",
                    quoted(table.short_name()),
                    quoted(&self.compiled.datasets[owner].name)
                );
                problems.add(
                    &entry.name.place,
                    message,
                    "remove the dataset, or remove the table from `[ignore]`",
                );
            }
        }
    }

    fn is_match(&self, entry: &Ignored, table: &Table) -> bool {
        let name = &entry.name.text;
        // Only a glob with a dot is compared with the full name. Otherwise `pub*` would match all of `public`.
        let is_qualified = name.contains('.');
        if entry.is_glob() {
            return entry.glob_matches(table.short_name())
                || (is_qualified && entry.glob_matches(&table.path.join(".")));
        }
        let is_alike = name.eq_ignore_ascii_case(table.short_name())
            || name.eq_ignore_ascii_case(&table.name)
            || (is_qualified && name.eq_ignore_ascii_case(&table.path.join(".")));
        is_alike && self.catalog.table(name).is_some_and(|named| named.name == table.name)
    }
}
