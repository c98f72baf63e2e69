//! What the archives still say about live records: who owns them, and which addresses a held person has.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::HashSet;
use foldhash::quality::FixedState;

use super::{Extra, Reader, View, lock};
use crate::base::fold::fold;
use crate::base::{ArchiveId, Key, Value};
use crate::engine::Result;
use crate::engine::external::{Folder, RecordSnapshot};
use crate::engine::registers::ARCHIVES;
use crate::engine::write::handles::Tx;
use crate::eval::{Id, Ids, KnownIdentifiers, LoadedRecord};
use crate::model::{Archive, Scope};
use crate::policy::DatasetId;

/// For each archive that has been read, and each owned dataset, the hashes of the keys that its records refer to.
///
/// A collision is safe, because it can only cause a record to be kept.
pub(super) type OwnedKeys = BTreeMap<(ArchiveId, DatasetId), HashSet<u64>>;

/// An archived record that owns a live one.
pub(super) struct ArchivedOwner {
    /// The key of the record that it owns.
    pub(super) owned: Key,
    pub(super) record: Arc<LoadedRecord>,
    /// Its ancestors that stayed in the database, as they are now.
    pub(super) live_ancestors: Vec<Arc<LoadedRecord>>,
}

/// Returns the archives that still have whole records of any of these tables.
async fn archives_of(tx: &mut Tx, tables: impl Iterator<Item = &String> + Clone) -> Result<Vec<Archive>> {
    let mut archives = ARCHIVES.all(tx).await?;
    archives.retain(|archive| {
        archive.is_extant()
            && !archive.aggregate
            && tables.clone().any(|table| archive.records.contains_key(table))
    });
    Ok(archives)
}

/// Returns the position of each whole record of a table, with its value in one column.
fn column_of<'s>(
    snapshot: &'s RecordSnapshot,
    table: &'s str,
    column: &'s str,
) -> impl Iterator<Item = ((usize, usize), Value)> + 's {
    let parts = snapshot.parts.iter().enumerate().filter(move |(_, part)| part.whole && part.table == table);
    parts.flat_map(move |(position, part)| {
        (0..part.parents.len()).filter_map(move |row| Some(((position, row), part.value(row, column)?)))
    })
}

impl View<'_> {
    /// Returns the archived records that own any of these records. It fails if an archive cannot be read.
    pub(super) async fn archived_owners(
        &mut self,
        dataset: DatasetId,
        keys: &[Key],
    ) -> Result<Vec<ArchivedOwner>> {
        let schema = self.schema();
        let compiled = &schema.compiled;
        let spec = &compiled.datasets[dataset];
        let table_of = |owner: DatasetId| &compiled.datasets[owner].table;
        let tables: Vec<&String> = spec.owned_by.iter().map(|owner| table_of(owner.dataset)).collect();
        let archives = archives_of(&mut self.tx, tables.iter().copied()).await?;
        let key_column = spec.key().first().and_then(|name| schema.bound[dataset].table.column(name));
        let hash = |value: &Value| {
            let fitted = key_column.and_then(|column| column.fit(value));
            FixedState::default().hash_one(fold(&fitted.as_ref().unwrap_or(value).to_string()))
        };
        let mut wanted = BTreeMap::<u64, Vec<&Key>>::new();
        for key in keys.iter().filter(|_| !archives.is_empty()) {
            wanted.entry(hash(&key.parts()[0])).or_default().push(key);
        }
        let mut owners = Vec::new();
        for archive in archives {
            let has_none = |known: &HashSet<u64>| wanted.keys().all(|key| !known.contains(key));
            if lock(&self.reader.archived_owned).get(&(archive.id, dataset)).is_some_and(has_none) {
                continue;
            }
            let snapshot = Folder::of(self.reader.engine, &archive)?.read_records().await?;
            let mut all = HashSet::default();
            let mut found = Vec::new();
            for owner in &spec.owned_by {
                for (position, via) in column_of(&snapshot, table_of(owner.dataset), &owner.via.name) {
                    all.insert(hash(&via));
                    for &key in wanted.get(&hash(&via)).into_iter().flatten().filter(|_| !via.is_null()) {
                        found.extend(
                            snapshot.record(self, owner.dataset, position).map(|record| (key, record)),
                        );
                    }
                }
            }
            lock(&self.reader.archived_owned).insert((archive.id, dataset), all);
            for (key, record) in found {
                let own = std::slice::from_ref(&record);
                self.compare_ids(own).await?;
                self.follow_links(own).await?;
                let mut live_ancestors = Vec::new();
                for (above, keys) in snapshot.staying_owners(compiled, own) {
                    live_ancestors.extend(self.fetch(above, &keys, Extra::None).await?);
                }
                owners.push(ArchivedOwner { owned: key.clone(), record, live_ancestors });
            }
        }
        Ok(owners)
    }
}

impl Reader<'_> {
    /// Reads the identifiers in the archived own records of the subjects of these scopes.
    pub(crate) async fn archived_identifiers(
        &self,
        tx: &mut Tx,
        scopes: &[&Scope],
    ) -> Result<KnownIdentifiers> {
        let compiled = &self.schema.compiled;
        let subjects: BTreeSet<&String> =
            scopes.iter().flat_map(|scope| scope.subjects.iter().flatten()).collect();
        let subjects = Vec::from_iter(subjects);
        let matched: Vec<_> =
            compiled.identifiers.iter().filter(|identifier| identifier.is_matched).collect();
        let tables: Vec<&String> =
            matched.iter().map(|identifier| &compiled.datasets[identifier.dataset].table).collect();
        let mut known = KnownIdentifiers::new();
        if subjects.is_empty() || matched.is_empty() {
            return Ok(known);
        }
        let ids = Ids::new(subjects.iter().copied());
        for archive in archives_of(tx, tables.iter().copied()).await? {
            let snapshot = Folder::of(self.engine, &archive)?.read_records().await?;
            for identifier in &matched {
                let spec = &compiled.datasets[identifier.dataset];
                for ((part, row), id) in
                    spec.subjects().flat_map(|own| column_of(&snapshot, &spec.table, &own.column.name))
                {
                    for subject in ids.resembling(Id::of(&id)) {
                        let value = snapshot.parts[part]
                            .value(row, &identifier.column)
                            .filter(|value| !value.is_null());
                        let text =
                            value.map(|value| value.to_string()).filter(|text| !text.trim().is_empty());
                        known.entry(subjects[subject].clone()).or_default().extend(text);
                    }
                }
            }
        }
        Ok(known)
    }
}
