//! Recognises a sampled record by its values, because its key may have been reused for another record.

use std::collections::BTreeMap;

use foldhash::HashMap;
use sha2::{Digest, Sha256};

use crate::base::{Key, Value};
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::load::Pager;
use crate::engine::schema::Schema;
use crate::policy::DatasetId;
use crate::store::{Access, ColumnKind, Table, Target};

/// Two bytes of the hash of each of a record's values, which is too little to reveal a value.
///
/// It does not say which column a value came from, so it survives changes to the columns' names, types and order.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Fingerprint(pub(super) Vec<u8>);

/// The largest number of values in a stored fingerprint.
const MOST_VALUES: usize = 16;

impl Fingerprint {
    fn of(values: &[Value]) -> Fingerprint {
        let hash = |value: &Value| Sha256::digest(value.to_string()).into_iter().take(2);
        Fingerprint(values.iter().filter(|value| !value.is_null()).flat_map(hash).collect())
    }

    pub(super) fn shortened(&self) -> Fingerprint {
        Fingerprint(self.0.iter().copied().take(2 * MOST_VALUES).collect())
    }

    pub(super) fn len(&self) -> usize {
        self.0.len() / 2
    }

    /// Returns how many of this record's values the other record has too.
    pub(super) fn shared_with(&self, other: &Fingerprint) -> usize {
        self.0.chunks(2).filter(|hash| other.0.chunks(2).any(|other_hash| other_hash == *hash)).count()
    }

    /// Returns whether the other record has at least two thirds of this record's values.
    pub(super) fn is_like(&self, other: &Fingerprint) -> bool {
        3 * self.shared_with(other) >= 2 * self.len()
    }

    /// Returns whether the other record lacks at least two of this record's values, and more than half of them.
    pub(super) fn is_unlike(&self, other: &Fingerprint) -> bool {
        let shared = self.shared_with(other);
        self.len() - shared >= 2 && 2 * shared < self.len()
    }
}

/// Returns the fingerprints of a table's records with these keys. Secret and binary columns are not read.
pub(super) async fn read(
    engine: &Engine,
    schema: &Schema,
    (table, key): (&Table, &[String]),
    keys: &[Key],
) -> Result<HashMap<Key, Fingerprint>> {
    let declared = schema
        .compiled
        .by_table(&table.name)
        .and_then(|dataset| schema.compiled.policy.model.datasets.get(dataset));
    let is_secret = |name: &str| {
        declared
            .is_some_and(|dataset| dataset.secret.iter().any(|secret| secret.text.eq_ignore_ascii_case(name)))
    };
    let others = table.columns.iter().filter(|column| {
        column.kind != ColumnKind::Blob
            && !column.large_object
            && !key.contains(&column.name)
            && !is_secret(&column.name)
    });
    let columns: Vec<String> = key.iter().chain(others.map(|column| &column.name)).cloned().collect();
    let mut prints = HashMap::default();
    // The rows are read whole, and may be large.
    for chunk in keys.chunks(Pager::SIZE / 10) {
        let mut tx = engine.store.begin(Access::Read).await?;
        for row in tx.fetch(Target::new(table, key), chunk, &columns).await? {
            let (key, values) = row.split_at(key.len());
            prints.insert(Key::of(key), Fingerprint::of(values));
        }
    }
    Ok(prints)
}

/// Returns the other tables that could be the dataset's table under a new name, each with its key. Such a table has a
/// key of the same length, and at least half of `columns`.
pub(super) fn similar_tables<'s>(
    schema: &'s Schema,
    dataset: DatasetId,
    columns: &BTreeMap<String, String>,
) -> Vec<(&'s Table, &'s [String])> {
    let spec = &schema.compiled.datasets[dataset];
    let with_key = |table: &'s Table| {
        let key = match schema.compiled.by_table(&table.name) {
            Some(other) => schema.compiled.datasets[other].key(),
            None if table.primary_key.is_empty() => spec.key(),
            None => &table.primary_key,
        };
        let shared = columns.keys().filter(|name| table.column(name).is_some()).count();
        let has_key = key.len() == spec.key_len && key.iter().all(|name| table.column(name).is_some());
        (table.name != spec.table && has_key && 2 * shared >= columns.len()).then_some((table, key))
    };
    schema.catalog.tables.iter().filter_map(with_key).collect()
}
