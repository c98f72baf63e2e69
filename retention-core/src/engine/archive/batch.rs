//! Collects the rows and linked files that go into one archive.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;
use sha2::{Digest, Sha256};

use crate::base::time::widen;
use crate::base::{ErrorKind, Instant, Key, StoreError, Value};
use crate::engine::Result;
use crate::engine::external::RecordSnapshot;
use crate::engine::load::{View, check_width, linked_files};
use crate::engine::write::ArchiveLabel;
use crate::engine::write::handles::MOST_OBJECTS;
use crate::eval::LoadedRecord;
use crate::policy::DatasetId;
use crate::store::{Column, Object, Row};

/// The maximum size of the rows that one transaction archives. A single row may be larger.
pub(crate) const MOST_BYTES: usize = 16 << 20;

/// The content of one archive, before it is written.
pub(crate) struct ArchiveBatch {
    pub(crate) label: ArchiveLabel,
    pub(super) snapshot: RecordSnapshot,
    /// The linked files, by store and path. The value is `None` if the file is missing.
    pub(super) files: BTreeMap<(String, String), Option<Object>>,
    pub(super) trigger_dates: Option<(Instant, Instant)>,
}

/// The complete rows of some records, by dataset and key.
pub(crate) struct Rows {
    rows: HashMap<(DatasetId, Key), Row>,
    pub(crate) bytes: usize,
    /// The fraction of the records that were read before [`MOST_BYTES`] was exceeded. If it is below 1, `rows` is
    /// empty.
    pub(crate) share: f64,
}

impl Rows {
    pub(crate) async fn read(
        view: &mut View<'_>,
        records: impl Iterator<Item = &Arc<LoadedRecord>>,
    ) -> Result<Rows> {
        let schema = view.schema();
        let mut wanted = BTreeMap::<DatasetId, foldhash::HashSet<Key>>::new();
        for record in records {
            wanted.entry(record.dataset).or_default().insert(record.key(&schema.compiled));
        }
        let total: usize = wanted.values().map(foldhash::HashSet::len).sum();
        let max_bytes = if total > 1 { MOST_BYTES } else { usize::MAX };
        let mut read = Rows { rows: HashMap::default(), bytes: 0, share: 1.0 };
        for (dataset, keys) in wanted {
            let target = schema.target(dataset);
            let rows = view.tx.copy(target, &Vec::from_iter(keys), max_bytes - read.bytes).await?;
            let width = target.table.columns.len();
            check_width(&rows, width + usize::from(target.is_keyless()))?;
            let key: Vec<_> = target
                .key
                .iter()
                .filter_map(|name| {
                    target.table.columns.iter().enumerate().find(|(_, column)| column.name == *name)
                })
                .collect();
            for row in rows {
                read.bytes += row.iter().map(Value::footprint).sum::<usize>();
                // A copied row keeps a decimal's trailing zeros, but a key does not.
                let part = |&(position, column): &(usize, &Column)| match &row[position] {
                    value @ Value::Decimal(_) => column.fit(value).unwrap_or_else(|| value.clone()),
                    value => value.clone(),
                };
                let key =
                    if target.is_keyless() { Key::of(&row[width..]) } else { Key::new(key.iter().map(part)) };
                read.rows.insert((dataset, key), row);
            }
            if read.bytes > max_bytes {
                return Ok(Rows {
                    share: read.rows.len().min(total - 1) as f64 / total as f64,
                    rows: HashMap::default(),
                    ..read
                });
            }
        }
        Ok(read)
    }
}

impl ArchiveBatch {
    /// Builds the batch for these records, each given with the time from which its retention period counted.
    ///
    /// The order of the records in the batch does not depend on the order in which they are given.
    pub(crate) async fn pack(
        view: &mut View<'_>,
        label: ArchiveLabel,
        mut records: Vec<(&Arc<LoadedRecord>, Option<Instant>)>,
        rows: &Rows,
    ) -> Result<ArchiveBatch> {
        let compiled = &view.schema().compiled;
        let is_aggregate =
            compiled.rule(label.rule).archive.as_ref().is_some_and(|archive| archive.aggregate.is_some());
        records.sort_by_cached_key(|(record, _)| {
            (compiled.lineage(record.dataset).count(), record.dataset, record.key(compiled).encoded())
        });
        let mut batch = ArchiveBatch {
            label,
            snapshot: RecordSnapshot::default(),
            files: BTreeMap::new(),
            trigger_dates: None,
        };
        let mut paths = BTreeMap::<&str, BTreeSet<String>>::new();
        for (record, trigger) in records {
            let unread = || {
                StoreError::new(
                    ErrorKind::Rejected,
                    "the complete row could not be read by its key, so it cannot be archived",
                )
            };
            batch.snapshot.add(
                view,
                record,
                Some(rows.rows.get(&(record.dataset, record.key(compiled))).ok_or_else(unread)?.clone()),
            );
            widen(&mut batch.trigger_dates, trigger);
            for link in compiled.datasets[record.dataset].files.iter().filter(|_| !is_aggregate) {
                let store = view.reader.engine.external.store(&link.store)?;
                let path = linked_files::locate(store, link, &[link.value(record)]).await?;
                paths.entry(&link.store).or_default().extend(path.into_iter().flatten());
            }
        }
        for (store, paths) in paths {
            for chunk in Vec::from_iter(paths).chunks(MOST_OBJECTS) {
                for (path, found) in
                    chunk.iter().zip(view.reader.engine.external.store(store)?.find(chunk).await?)
                {
                    let whole = |object: Option<Object>| match object {
                        Some(file) if file.versions > 1 || (file.deleted && file.versions > 0) => {
                            Err("it has earlier versions, which would be lost".to_owned())
                        }
                        object => Ok(object.filter(|object| !object.deleted)),
                    };
                    let object = found.and_then(whole).map_err(|why| {
                        StoreError::new(ErrorKind::Rejected, format!("its file cannot be archived: {why}"))
                    })?;
                    let version = object.as_ref().map(|object| object.version.clone()).unwrap_or_default();
                    view.archived_files.insert((store.to_owned(), path.clone()), version);
                    batch.files.insert((store.to_owned(), path.clone()), object);
                }
            }
            let missing = batch.files.values().filter(|object| object.is_none()).count();
            if missing > 0 {
                view.reader.engine.external.probe_store(store).await?;
            }
            // The store's marker cannot show whether a volume is mounted on one of the store's folders.
            if missing >= 10 && 2 * missing > batch.files.len() {
                let message = format!(
                    "{missing} of the {} files for one archive are missing, so a volume may not be mounted; \
                     if they are lost for good, set their paths to NULL",
                    batch.files.len()
                );
                return Err(view.reader.engine.external.store(store)?.fault(ErrorKind::Other, &message));
            }
        }
        Ok(batch)
    }

    /// Returns a digest that changes if any row or file is added, removed or changed.
    pub(crate) fn digest(&self) -> [u8; 32] {
        let mut hash = Sha256::new();
        for part in &self.snapshot.parts {
            hash.update(serde_json::json!([part.table, part.parents]).to_string());
            hash.update(digest(&part.sheet.rows));
        }
        for (place, object) in &self.files {
            hash.update(
                serde_json::json!([place, object.as_ref().map(|object| &object.version)]).to_string(),
            );
        }
        hash.finalize().into()
    }
}

pub(super) fn digest(rows: &[Row]) -> [u8; 32] {
    let mut hash = Sha256::new().chain_update((rows.len() as u64).to_be_bytes());
    let mut bytes = Vec::new();
    for row in rows {
        bytes.clear();
        row.iter().for_each(|value| value.encode(&mut bytes));
        hash.update(&bytes);
    }
    hash.finalize().into()
}
