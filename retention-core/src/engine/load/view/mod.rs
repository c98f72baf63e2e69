//! One transaction, with the holds and the time as they stood when it began.

pub(crate) mod objects;

use std::sync::Arc;

use foldhash::HashSet;

use super::Reader;
use crate::base::{ErrorKind, Instant, Key, StoreError, Value};
use crate::engine::Result;
use crate::engine::schema::Schema;
use crate::engine::write::handles::Tx;
use crate::eval::{EvalContext, HoldIndex, LoadedRecord, Now, RunMode};
use crate::policy::DatasetId;
use crate::store::{Access, Cursor, Filter, Paging, Row, Scan, Table};
use objects::Found;

const SHARED_KEY: &str = "several rows have this key, in tables that inherit from the dataset's table; \
                          give each row a unique key";

/// A transaction through which records are loaded, with the holds and the time as they stood when it began.
///
/// A record is valid only in the view that loaded it, because the holds decide which columns it has.
pub(crate) struct View<'a> {
    pub(crate) tx: Tx,
    pub(crate) reader: &'a Reader<'a>,
    pub(crate) holds: Arc<HoldIndex>,
    pub(crate) now: Now,
    pub(super) access: Access,
    /// The register's holds and the time, as they were read under the fence, if this transaction has it.
    pub(super) fenced: Option<(Arc<HoldIndex>, Instant)>,
    pub(super) mode: RunMode,
    /// The objects that were last claimed, and the keys that could not be read or claimed.
    pub(crate) claimed: Found,
    /// The version of each linked file that has been packed for an archive, by store and path. The version is empty if
    /// the file was missing.
    pub(crate) archived_files: foldhash::HashMap<(String, String), String>,
}

/// What to load besides the columns that evaluation reads.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Extra {
    None,
    /// The `anonymize` columns, which go last in each record's values.
    Anonymized,
}

pub(super) type Records = Vec<Arc<LoadedRecord>>;

impl<'a> View<'a> {
    pub(crate) fn schema(&self) -> &'a Schema {
        self.reader.schema
    }

    /// Returns whether the transaction has the fence in this way, and still has the holds and the time that were read
    /// under it.
    pub(crate) fn is_fenced(&self, access: Access) -> bool {
        let is_unchanged = |(holds, read_at): &(Arc<HoldIndex>, Instant)| {
            Arc::ptr_eq(holds, &self.holds) && *read_at == self.now.holds
        };
        self.access == access && self.fenced.as_ref().is_some_and(is_unchanged)
    }

    pub(crate) fn context(&self) -> EvalContext<'_> {
        EvalContext {
            compiled: &self.reader.schema.compiled,
            holds: &self.holds,
            now: self.now,
            mode: self.mode,
        }
    }

    /// Loads one page of the records that pass a filter, ready for evaluation. Also returns the next page's cursor.
    pub(crate) async fn scan(
        &mut self,
        dataset: DatasetId,
        filter: &Filter,
        paging: Paging<'_>,
        extra: Extra,
    ) -> Result<(Records, Option<Cursor>)> {
        let (records, next) = self.scan_unranked(dataset, filter, paging, extra).await?;
        Ok((self.complete(records).await?, next))
    }

    /// Does the same as [`View::scan`], but skips [`View::complete`].
    pub(super) async fn scan_unranked(
        &mut self,
        dataset: DatasetId,
        filter: &Filter,
        paging: Paging<'_>,
        extra: Extra,
    ) -> Result<(Records, Option<Cursor>)> {
        if self.has_objects(dataset) {
            let (records, next) = objects::list(self, dataset, paging.after).await?;
            return Ok((self.without_simulated(dataset, records), next));
        }
        self.scan_table(dataset, &self.schema().bound[dataset].table, filter, paging, extra).await
    }

    fn has_objects(&self, dataset: DatasetId) -> bool {
        self.schema().compiled.source(dataset).is_some()
    }

    /// Removes the records whose deletion a plan has simulated.
    fn without_simulated(&self, dataset: DatasetId, mut records: Records) -> Records {
        let overlay = self.reader.overlay();
        records.retain(|record| !overlay.is_deleted(dataset, record.key_parts(&self.schema().compiled)));
        records
    }

    /// Turns rows that were read with [`HoldIndex::columns`] into records that are ready for evaluation.
    pub(crate) async fn records(&mut self, dataset: DatasetId, rows: Vec<Row>) -> Result<Records> {
        let rows = self.visible(dataset, rows, self.holds.columns(dataset).len())?;
        let records = self.with_ancestors(dataset, rows).await?;
        self.complete(records).await
    }

    pub(crate) async fn scan_partition(
        &mut self,
        dataset: DatasetId,
        partition: &Table,
        paging: Paging<'_>,
    ) -> Result<(Records, Option<Cursor>)> {
        let (records, next) = self.scan_table(dataset, partition, &Filter::All, paging, Extra::None).await?;
        self.compare_ids(&records).await?;
        Ok((records, next))
    }

    async fn scan_table(
        &mut self,
        dataset: DatasetId,
        table: &Table,
        filter: &Filter,
        paging: Paging<'_>,
        extra: Extra,
    ) -> Result<(Records, Option<Cursor>)> {
        let columns = self.columns(dataset, extra);
        let page = self.tx.scan(Scan { table, columns: &columns, filter, paging }).await?;
        let rows = self.visible(dataset, page.rows, columns.len())?;
        Ok((self.with_ancestors(dataset, rows).await?, page.next))
    }

    /// Loads the records with exactly these keys, each once.
    ///
    /// A database's equality can be looser than its unique index, so it may return extra or repeated rows. A row that
    /// was counted twice would hide another row that a delete also removes.
    pub(crate) async fn fetch(&mut self, dataset: DatasetId, keys: &[Key], extra: Extra) -> Result<Records> {
        let records = self.fetch_unranked(dataset, keys, extra).await?;
        self.complete(records).await
    }

    /// Does the same as [`View::fetch`], but skips [`View::complete`].
    pub(super) async fn fetch_unranked(
        &mut self,
        dataset: DatasetId,
        keys: &[Key],
        extra: Extra,
    ) -> Result<Records> {
        if self.has_objects(dataset) {
            return self.fetch_objects(dataset, keys).await;
        }
        let rows = self.matching(dataset, keys, extra).await?;
        if !self.shared_keys(dataset, &rows).is_empty() {
            return Err(StoreError::new(ErrorKind::Rejected, SHARED_KEY).into());
        }
        self.exact_records(dataset, keys, rows).await
    }

    async fn fetch_objects(&mut self, dataset: DatasetId, keys: &[Key]) -> Result<Records> {
        let mut found = objects::find(self, dataset, keys).await?;
        match found.unreachable.pop() {
            Some((_, why)) => Err(StoreError::new(ErrorKind::Other, why).into()),
            None => Ok(self.without_simulated(dataset, found.records(self, dataset))),
        }
    }

    /// Loads and locks the records with these keys. Records that another transaction has locked are skipped, and their
    /// keys are returned separately.
    pub(crate) async fn claim(
        &mut self,
        dataset: DatasetId,
        keys: &[Key],
        extra: Extra,
    ) -> Result<(Records, Vec<Key>)> {
        if self.has_objects(dataset) {
            self.claimed = objects::find(self, dataset, keys).await?;
            let records = self.without_simulated(dataset, self.claimed.records(self, dataset));
            return Ok((self.complete(records).await?, Vec::new()));
        }
        let columns = self.columns(dataset, extra);
        let (rows, locked) = self.tx.claim(self.reader.schema.target(dataset), keys, &columns).await?;
        let mut rows = self.visible(dataset, rows, columns.len())?;
        for key in self.shared_keys(dataset, &rows) {
            rows.retain(|row| !row.starts_with(key.parts()));
            self.claimed.unreachable.push((key, SHARED_KEY.to_owned()));
        }
        let records = self.exact_records(dataset, keys, rows).await?;
        Ok((self.complete(records).await?, locked))
    }

    /// Does the work of [`View::scan`] and [`View::claim`] in a single read.
    ///
    /// Returns `None` if the store cannot do that, or if some key is not exact. An inexact key may find the wrong row
    /// or none, and only a second read would reveal that.
    pub(crate) async fn claim_page(
        &mut self,
        dataset: DatasetId,
        filter: &Filter,
        paging: Paging<'_>,
    ) -> Result<Option<(Records, Option<Cursor>)>> {
        let schema = self.schema();
        let columns = self.columns(dataset, Extra::None);
        let scan = Scan { table: &schema.bound[dataset].table, columns: &columns, filter, paging };
        let Some(page) = self.tx.claim_page(scan).await? else { return Ok(None) };
        let rows = self.visible(dataset, page.rows, columns.len())?;
        if !rows.iter().all(|row| Key::is_exact(&row[..schema.compiled.datasets[dataset].key_len])) {
            return Ok(None);
        }
        let records = self.with_ancestors(dataset, rows).await?;
        Ok(Some((self.complete(records).await?, page.next)))
    }

    pub(crate) async fn fetch_one(
        &mut self,
        dataset: DatasetId,
        key: &Key,
        extra: Extra,
    ) -> Result<Option<Arc<LoadedRecord>>> {
        Ok(self.fetch(dataset, std::slice::from_ref(key), extra).await?.pop())
    }

    /// Returns the rows that match these keys by the database's own equality.
    pub(crate) async fn matching(
        &mut self,
        dataset: DatasetId,
        keys: &[Key],
        extra: Extra,
    ) -> Result<Vec<Row>> {
        if self.has_objects(dataset) {
            return Ok(self
                .fetch_objects(dataset, keys)
                .await?
                .iter()
                .map(|record| record.values.clone())
                .collect());
        }
        let columns = self.columns(dataset, extra);
        let rows = self.tx.fetch(self.reader.schema.target(dataset), keys, &columns).await?;
        self.visible(dataset, rows, columns.len())
    }

    /// Returns the keys that occur in more than one of these rows. That can happen with table inheritance, because no
    /// index keeps a key unique across the inheriting tables.
    fn shared_keys(&self, dataset: DatasetId, rows: &[Row]) -> HashSet<Key> {
        let schema = self.schema();
        if schema.bound[dataset].table.includes.is_empty() {
            return HashSet::default();
        }
        let mut seen = HashSet::default();
        let keys = rows.iter().map(|row| &row[..schema.compiled.datasets[dataset].key_len]);
        keys.filter(|key| !seen.insert(*key)).map(|key| Key::new(key.iter().cloned())).collect()
    }

    /// Keeps one row for each key that matches exactly, and turns those rows into records.
    async fn exact_records(
        &mut self,
        dataset: DatasetId,
        keys: &[Key],
        mut rows: Vec<Row>,
    ) -> Result<Records> {
        let key_len = self.schema().compiled.datasets[dataset].key_len;
        let mut wanted: HashSet<&[Value]> = keys.iter().map(Key::parts).collect();
        rows.retain(|row| wanted.remove(&row[..key_len]));
        self.with_ancestors(dataset, rows).await
    }

    fn columns(&self, dataset: DatasetId, extra: Extra) -> Vec<String> {
        let rewritten = self.schema().bound[dataset].anonymize.iter().filter(|_| extra == Extra::Anonymized);
        self.holds
            .columns(dataset)
            .iter()
            .cloned()
            .chain(rewritten.map(|(column, _)| column.name.clone()))
            .collect()
    }

    /// Checks the width of the rows, and removes those whose deletion a plan has simulated.
    fn visible(&self, dataset: DatasetId, mut rows: Vec<Row>, width: usize) -> Result<Vec<Row>> {
        check_width(&rows, width)?;
        let overlay = self.reader.overlay();
        let key_len = self.schema().compiled.datasets[dataset].key_len;
        if overlay.has_any(dataset) {
            rows.retain(|row| !overlay.is_deleted(dataset, &row[..key_len]));
        }
        Ok(rows)
    }
}

/// Fails unless every row has `width` values. Users can implement their own stores, so a short row must cause an error
/// and not a panic.
pub(crate) fn check_width(rows: &[Row], width: usize) -> Result<()> {
    if rows.iter().any(|row| row.len() != width) {
        return Err(StoreError::new(
            ErrorKind::Other,
            "the store returned a row with the wrong number of columns",
        )
        .into());
    }
    Ok(())
}
