//! Finds each dataset's key, and checks what the policy asks of a table that has none.

use super::{Schema, columns};
use crate::base::{Problems, quoted, quoted_list};
use crate::policy::Dataset;
use crate::store::{Column, Table};

/// Returns the dataset's key columns, and adds a problem if they cannot identify a record. They may be nullable, because
/// a row with NULL in its key is unreadable.
pub(super) fn find(dataset: &Dataset, table: &Table, problems: &mut Problems) -> Vec<String> {
    let Some(first) = dataset.key.first() else {
        let key = default_key(table);
        if key.is_empty() {
            let message = format!("the table {} has no primary key", quoted(&table.name));
            problems.add(&dataset.table.place, message, "set `key` to columns that are unique");
        }
        return key;
    };
    let columns: Vec<&Column> =
        dataset.key.iter().filter_map(|name| columns::find(table, name, problems)).collect();
    let key: Vec<String> = columns.iter().map(|column| column.name.clone()).collect();
    if key.len() < dataset.key.len() {
        return Vec::new();
    }
    if !table.unique_keys().any(|unique| unique.iter().all(|column| key.contains(column))) {
        let message = format!("nothing makes {} unique", quoted_list(&key));
        problems.add(&first.place, message, "add a unique index, or leave `key` out");
    }
    for column in columns.iter().filter(|column| column.large_object) {
        let message = format!("the key column {} names a large object", quoted(&column.name));
        problems.add(&first.place, message, "use the primary key");
    }
    key
}

/// Returns the primary key, or else a unique key that cannot be NULL, or else the key that the store makes up. It is
/// empty if there is none of these.
pub(super) fn default_key(table: &Table) -> Vec<String> {
    let is_set =
        |name: &String| table.column(name).is_some_and(|column| !column.nullable && !column.large_object);
    let real = table.unique_keys().find(|key| **key == table.primary_key || key.iter().all(is_set));
    real.cloned().unwrap_or_else(|| Vec::from_iter(table.has_row_keys.then(|| Table::ROW_KEY.to_owned())))
}

/// Adds a problem for each use of a keyless dataset that needs a row to keep its identity.
pub(super) fn check_keyless(schema: &Schema, problems: &mut Problems) {
    let compiled = &schema.compiled;
    for (id, dataset) in compiled.policy.model.datasets.iter_enumerated() {
        let spec = &compiled.datasets[id];
        if !spec.is_keyless() {
            continue;
        }
        let is_changed = compiled.can_change(id)
            || !dataset.anonymize.is_empty()
            || spec.soft_delete.is_some()
            || spec.shred.is_some();
        let is_referred_to = !schema.bound[id].referrers.is_empty() || !dataset.detach.is_empty();
        let limits = [
            (is_changed, "its rows cannot be anonymised, soft-deleted or shredded"),
            (!spec.children.is_empty(), "it cannot be a parent"),
            (is_referred_to, "the references to its rows cannot be followed"),
            (compiled.counting(id).next().is_some(), "`keep` cannot rank its rows"),
        ];
        for (_, limit) in limits.into_iter().filter(|(applies, _)| *applies) {
            let message = format!("the table {} has no key, so {limit}", quoted(&spec.table));
            problems.add(&dataset.table.place, message, "set `key` to columns that have a unique index");
        }
    }
}
