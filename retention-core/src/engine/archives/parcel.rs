//! What one archive is to hold.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;
use sha2::{Digest, Sha256};

use crate::eligibility::Facts;
use crate::engine::Result;
use crate::engine::outside::{Bundle, MOST_OBJECTS};
use crate::engine::read::links;
use crate::engine::read::{View, check_width};
use crate::policy::{Archival, KeepFor};
use crate::store::{ErrorKind, Object, Row, StoreError};
use crate::time::{Instant, NEVER};
use crate::{Key, Value};

/// The most bytes of rows that one transaction archives, unless they are a single row's.
pub(in crate::engine) const MOST_BYTES: usize = 16 << 20;

/// What the records of one archive have in common.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::engine) struct Label {
    pub(in crate::engine) rule: usize,
    /// The dataset that the rule matched.
    pub(in crate::engine) dataset: usize,
    pub(in crate::engine) tenant: Option<String>,
    pub(in crate::engine) year: i32,
}

pub(in crate::engine) struct Parcel {
    pub(in crate::engine) label: Label,
    pub(super) bundle: Bundle,
    /// By store and path. A file that is missing has no object.
    pub(super) files: BTreeMap<(String, String), Option<Object>>,
    pub(super) trigger_dates: Option<(Instant, Instant)>,
}

/// The whole rows of some records, by dataset and key.
pub(in crate::engine) struct Rows {
    rows: HashMap<(usize, Key), Row>,
    pub(in crate::engine) bytes: usize,
    /// The share of the records that were read before there were too many bytes.
    pub(in crate::engine) share: f64,
}

/// When a copy that is made at an instant is due to go.
pub(in crate::engine) fn expiry(view: &View<'_>, archival: &Archival, made: Instant) -> Instant {
    match archival.keep_for {
        KeepFor::Forever => NEVER,
        KeepFor::Period(period) => view.schema().book.calendar().add(made, period),
    }
}

impl Rows {
    pub(in crate::engine) async fn read(
        view: &mut View<'_>,
        records: impl Iterator<Item = &Arc<Facts>>,
    ) -> Result<Rows> {
        let schema = view.schema();
        let mut wanted = BTreeMap::<usize, foldhash::HashSet<Key>>::new();
        for facts in records {
            wanted.entry(facts.dataset).or_default().insert(facts.key(&schema.book));
        }
        let total: usize = wanted.values().map(foldhash::HashSet::len).sum();
        let most = if total > 1 { MOST_BYTES } else { usize::MAX };
        let mut read = Rows { rows: HashMap::default(), bytes: 0, share: 1.0 };
        for (dataset, keys) in wanted {
            let target = schema.target(dataset);
            let rows = view.tx.copy(target, &Vec::from_iter(keys), most - read.bytes).await?;
            check_width(&rows, target.table.columns.len())?;
            let key: Vec<_> = target
                .key
                .iter()
                .filter_map(|name| target.table.columns.iter().enumerate().find(|(_, own)| own.name == *name))
                .collect();
            for row in rows {
                read.bytes += row.iter().map(Value::footprint).sum::<usize>();
                // A copy keeps a decimal's trailing zeros, which a key does not.
                let part = |&(at, column): &(usize, &crate::store::Column)| match &row[at] {
                    value @ Value::Decimal(_) => column.fit(value).unwrap_or_else(|| value.clone()),
                    value => value.clone(),
                };
                read.rows.insert((dataset, Key::new(key.iter().map(part))), row);
            }
            if read.bytes > most {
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

impl Parcel {
    /// The parcel of these records, each with the time that its period counted from. Its order depends on their keys alone.
    pub(in crate::engine) async fn pack(
        view: &mut View<'_>,
        label: Label,
        mut records: Vec<(&Arc<Facts>, Option<Instant>)>,
        rows: &Rows,
    ) -> Result<Parcel> {
        let book = &view.schema().book;
        let is_aggregate =
            book.rule(label.rule).archive.as_ref().is_some_and(|archive| archive.aggregate.is_some());
        records.sort_by_cached_key(|(facts, _)| {
            (book.lineage(facts.dataset).count(), facts.dataset, facts.key(book).encoded())
        });
        let mut parcel =
            Parcel { label, bundle: Bundle::default(), files: BTreeMap::new(), trigger_dates: None };
        let mut paths = BTreeMap::<&str, BTreeSet<String>>::new();
        for (facts, trigger) in records {
            let unread = || {
                StoreError::new(
                    ErrorKind::Rejected,
                    "the whole row could not be read by its key, so it cannot be archived",
                )
            };
            parcel.bundle.add(
                view,
                facts,
                Some(rows.rows.get(&(facts.dataset, facts.key(book))).ok_or_else(unread)?.clone()),
            );
            crate::time::widen(&mut parcel.trigger_dates, trigger);
            for link in book.shapes[facts.dataset].files.iter().filter(|_| !is_aggregate) {
                let store = view.reader.engine.outside.store(&link.store)?;
                let path = links::locate(store, link, &[facts.get(&link.slot)]).await?;
                paths.entry(&link.store).or_default().extend(path.into_iter().flatten());
            }
        }
        for (store, paths) in paths {
            for some in Vec::from_iter(paths).chunks(MOST_OBJECTS) {
                for (path, found) in
                    some.iter().zip(view.reader.engine.outside.store(store)?.find(some).await?)
                {
                    let whole = |object: Option<Object>| match object {
                        Some(own) if own.versions > 1 || (own.deleted && own.versions > 0) => {
                            Err("it has earlier versions, which would be lost".to_owned())
                        }
                        object => Ok(object.filter(|object| !object.deleted)),
                    };
                    let object = found.and_then(whole).map_err(|why| {
                        StoreError::new(ErrorKind::Rejected, format!("its file cannot be archived: {why}"))
                    })?;
                    let version = object.as_ref().map(|object| object.version.clone()).unwrap_or_default();
                    view.archived_files.insert((store.to_owned(), path.clone()), version);
                    parcel.files.insert((store.to_owned(), path.clone()), object);
                }
            }
            let missing = parcel.files.values().filter(|object| object.is_none()).count();
            if missing > 0 {
                view.reader.engine.outside.probe_store(store).await?;
            }
            // The store's marker says nothing of a volume that is mounted on one of its folders.
            if missing >= 10 && 2 * missing > parcel.files.len() {
                let message = format!(
                    "{missing} of the {} files for one archive are missing, so a volume may not be mounted; \
                     if they are lost for good, set their paths to NULL",
                    parcel.files.len()
                );
                return Err(view.reader.engine.outside.store(store)?.fault(ErrorKind::Other, &message));
            }
        }
        Ok(parcel)
    }

    /// It differs if any row or file is another, or has changed in any way.
    pub(in crate::engine) fn digest(&self) -> [u8; 32] {
        let mut hash = Sha256::new();
        for part in &self.bundle.parts {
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
