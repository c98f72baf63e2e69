//! Recognising a sampled record by its values, since its key alone may have passed to another record.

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

/// A print has two bytes of a hash of each of a record's first values, which is too little to give one away.
/// It does not say which column has which, so it outlasts a change of their names, types or order.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Print(pub(super) Vec<u8>);

/// How many of a record's values a stored print has.
const MOST_VALUES: usize = 16;

impl Print {
    fn of(values: &[Value]) -> Print {
        let hash = |value: &Value| Sha256::digest(value.to_string()).into_iter().take(2);
        Print(values.iter().filter(|value| !value.is_null()).flat_map(hash).collect())
    }

    pub(super) fn shortened(&self) -> Print {
        Print(self.0.iter().copied().take(2 * MOST_VALUES).collect())
    }

    pub(super) fn len(&self) -> usize {
        self.0.len() / 2
    }

    /// How many of its values another record has too.
    pub(super) fn shared_with(&self, other: &Print) -> usize {
        self.0.chunks(2).filter(|own| other.0.chunks(2).any(|its| its == *own)).count()
    }

    /// Whether another record has at least two thirds of its values.
    pub(super) fn is_like(&self, other: &Print) -> bool {
        3 * self.shared_with(other) >= 2 * self.len()
    }

    /// Whether another record differs in several values, and in more than half.
    pub(super) fn is_unlike(&self, other: &Print) -> bool {
        let shared = self.shared_with(other);
        self.len() - shared >= 2 && 2 * shared < self.len()
    }
}

/// The prints of those records with these keys that a table has. Secret columns are not read.
pub(super) async fn read(
    engine: &Engine,
    schema: &Schema,
    (table, key): (&Table, &[String]),
    keys: &[Key],
) -> Result<HashMap<Key, Print>> {
    let declared =
        schema.compiled.by_table(&table.name).and_then(|at| schema.compiled.policy.model.datasets.get(at));
    let is_secret = |name: &str| {
        declared.is_some_and(|own| own.secret.iter().any(|its| its.text.eq_ignore_ascii_case(name)))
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
    for some in keys.chunks(Pager::SIZE / 10) {
        let mut tx = engine.store.begin(Access::Read).await?;
        for row in tx.fetch(Target::new(table, key), some, &columns).await? {
            let (key, values) = row.split_at(key.len());
            prints.insert(Key::of(key), Print::of(values));
        }
    }
    Ok(prints)
}

/// The other tables that could be a dataset's table under another name, each with its key. They have a key of the
/// same length, and at least half of these columns.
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
