//! The database and its transactions.

use std::sync::Arc;
use std::time::Duration;

use crate::audit;
use crate::audit::verify::Visitor;
use crate::audit::{Entry, Trust, Verification};
use crate::base::store_error::Result;
use crate::base::{Error, Key, SecretKey};
use crate::engine::write::cleared::Permit;
use crate::store::rehearsal::RehearsedStore;
use crate::store::{
    Access, Catalog, CopyPlace, Document, EntryQuery, Filter, Fingerprint, ForeignKey, Head, Join, Mark,
    Page, Partition, Partitions, Row, Scan, Space, State, Store, StoredEntry, Table, Target, Trail,
    Transaction, Update, async_trait,
};
use crate::store::{Lookup, Projection};

/// The application's database. Its methods are those of [`Store`], and the readers of the audit trail.
pub(crate) struct Database(Arc<dyn Store>);

impl Database {
    pub(crate) fn new(store: Arc<dyn Store>) -> Database {
        Database(store)
    }

    pub(crate) fn for_rehearsal(&self) -> Database {
        Database(Arc::new(RehearsedStore::new(Arc::clone(&self.0))))
    }

    pub(crate) async fn catalog(&self) -> Result<Catalog> {
        self.0.catalog().await
    }

    pub(crate) async fn migrate(&self) -> Result<()> {
        self.0.migrate().await
    }

    pub(crate) async fn begin(&self, access: Access) -> Result<Tx> {
        self.0.begin(access).await.map(Tx)
    }

    pub(crate) async fn replica_lag(&self) -> Result<Option<Duration>> {
        self.0.replica_lag().await
    }

    /// Frees the space of records that are already deleted. It changes no record, so it needs no permit.
    pub(crate) async fn reclaim(&self, compact: bool) -> Result<Option<Space>> {
        self.0.reclaim(compact).await
    }

    /// Clears old copies of records from a place such as a search index. It changes no record, so it needs no permit.
    pub(crate) async fn clear_copies(&self, place: &CopyPlace) -> Result<bool> {
        self.0.clear_copies(place).await
    }

    pub(crate) async fn entries(&self, after: u64) -> std::result::Result<Vec<Entry>, Error> {
        audit::entries(&*self.0, after).await
    }

    pub(crate) async fn evidence_for(
        &self,
        table: &str,
        keys: &[Key],
        secrets: &[&SecretKey],
    ) -> std::result::Result<Vec<Entry>, Error> {
        audit::evidence_for(&*self.0, table, keys, secrets).await
    }

    pub(crate) async fn verify_trail(&self, trust: &Trust) -> std::result::Result<Verification, Error> {
        audit::verify_against(&*self.0, trust).await
    }

    pub(crate) async fn verify_trail_from(
        &self,
        first: u64,
        visit: Visitor<'_>,
    ) -> std::result::Result<(), Error> {
        audit::verify_from(&*self.0, first, visit).await
    }
}

/// A transaction. Dropping it rolls it back.
///
/// Its methods are those of [`Transaction`], and those that read rows also take
/// [derived columns](crate::base::derived).
pub(crate) struct Tx(Box<dyn Transaction>);

impl Tx {
    /// Begins a read transaction on a store that was passed to a public function.
    pub(crate) async fn read(store: &dyn Store) -> Result<Tx> {
        store.begin(Access::Read).await.map(Tx)
    }

    pub(crate) async fn commit(self) -> Result<()> {
        self.0.commit().await
    }

    pub(crate) fn yields_to_holds(&self) -> bool {
        self.0.yields_to_holds()
    }

    pub(crate) fn partitions(&mut self) -> Option<PartitionsHandle<'_>> {
        self.0.partitions().map(PartitionsHandle)
    }

    pub(crate) async fn scan(&mut self, scan: Scan<'_>) -> Result<Page> {
        let projection = Projection::new(scan.table, scan.columns);
        let filter = &scan.filter.on_stored(scan.table);
        let mut page = self.0.scan(Scan { columns: &projection.stored, filter, ..scan }).await?;
        projection.apply(&mut page.rows, 0);
        Ok(page)
    }

    pub(crate) async fn count(&mut self, table: &Table, filter: &Filter) -> Result<u64> {
        self.0.count(table, &filter.on_stored(table)).await
    }

    pub(crate) async fn fetch(
        &mut self,
        target: Target<'_>,
        keys: &[Key],
        columns: &[String],
    ) -> Result<Vec<Row>> {
        let projection = Projection::new(target.table, columns);
        let mut rows = self.0.fetch(target, keys, &projection.stored).await?;
        projection.apply(&mut rows, 0);
        Ok(rows)
    }

    pub(crate) async fn claim(
        &mut self,
        target: Target<'_>,
        keys: &[Key],
        columns: &[String],
    ) -> Result<(Vec<Row>, Vec<Key>)> {
        let projection = Projection::new(target.table, columns);
        let (mut rows, locked) = self.0.claim(target, keys, &projection.stored).await?;
        projection.apply(&mut rows, 0);
        Ok((rows, locked))
    }

    pub(crate) async fn claim_page(&mut self, scan: Scan<'_>) -> Result<Option<Page>> {
        let projection = Projection::new(scan.table, scan.columns);
        let filter = &scan.filter.on_stored(scan.table);
        let mut page = self.0.claim_page(Scan { columns: &projection.stored, filter, ..scan }).await?;
        page.iter_mut().for_each(|page| projection.apply(&mut page.rows, 0));
        Ok(page)
    }

    pub(crate) async fn copy(
        &mut self,
        target: Target<'_>,
        keys: &[Key],
        most_bytes: usize,
    ) -> Result<Vec<Row>> {
        self.0.copy(target, keys, most_bytes).await
    }

    pub(crate) async fn occurring(
        &mut self,
        table: &Table,
        column: &str,
        values: &[Key],
    ) -> Result<Vec<Row>> {
        self.0.occurring(table, column, values).await
    }

    pub(crate) async fn group_equal(
        &mut self,
        table: &Table,
        column: &str,
        texts: &[&str],
    ) -> Result<Vec<usize>> {
        self.0.group_equal(table, column, texts).await
    }

    pub(crate) async fn join(&mut self, join: Join<'_>) -> Result<Page> {
        let projection = Projection::new(join.table, join.columns);
        let mut page = self.0.join(Join { columns: &projection.stored, ..join }).await?;
        projection.apply(&mut page.rows, join.known.key.len());
        Ok(page)
    }

    pub(crate) async fn lookup(&mut self, lookup: Lookup<'_>) -> Result<Page> {
        let projection = Projection::new(lookup.target.table, lookup.columns);
        let mut page = self.0.lookup(Lookup { columns: &projection.stored, ..lookup }).await?;
        projection.apply(&mut page.rows, 0);
        Ok(page)
    }

    pub(in crate::engine::write) async fn insert(
        &mut self,
        _: &Permit,
        target: Target<'_>,
        columns: &[String],
        rows: &[Row],
    ) -> Result<()> {
        self.0.insert(target, columns, rows).await
    }

    pub(in crate::engine::write) async fn update(
        &mut self,
        _: &Permit,
        target: Target<'_>,
        update: Update<'_>,
    ) -> Result<()> {
        self.0.update(target, update).await
    }

    pub(in crate::engine::write) async fn delete(
        &mut self,
        _: &Permit,
        target: Target<'_>,
        keys: &[Key],
    ) -> Result<()> {
        self.0.delete(target, keys).await
    }
}

#[async_trait]
impl State for Tx {
    async fn documents(&mut self, kind: &str, only_open: bool) -> Result<Vec<Document>> {
        self.0.documents(kind, only_open).await
    }

    async fn document(&mut self, kind: &str, id: &str) -> Result<Option<Document>> {
        self.0.document(kind, id).await
    }

    async fn put_document(&mut self, kind: &str, document: &Document) -> Result<()> {
        self.0.put_document(kind, document).await
    }

    async fn remove_document(&mut self, kind: &str, id: &str) -> Result<()> {
        self.0.remove_document(kind, id).await
    }

    async fn marks(&mut self, scope: &str, keys: &[Vec<u8>]) -> Result<Vec<Mark>> {
        self.0.marks(scope, keys).await
    }

    async fn put_marks(&mut self, scope: &str, marks: &[Mark]) -> Result<()> {
        self.0.put_marks(scope, marks).await
    }

    async fn remove_marks(&mut self, scope: &str, keys: &[Vec<u8>]) -> Result<()> {
        self.0.remove_marks(scope, keys).await
    }
}

#[async_trait]
impl Trail for Tx {
    async fn head(&mut self) -> Result<Option<Head>> {
        self.0.head().await
    }

    async fn append(&mut self, entry: &StoredEntry) -> Result<()> {
        self.0.append(entry).await
    }

    async fn entries(&mut self, query: EntryQuery<'_>) -> Result<Vec<StoredEntry>> {
        self.0.entries(query).await
    }

    async fn remove_entries(&mut self, through: u64) -> Result<()> {
        self.0.remove_entries(through).await
    }
}

/// The partitions of a transaction's tables. Its methods are those of [`Partitions`].
pub(crate) struct PartitionsHandle<'t>(&'t mut dyn Partitions);

impl PartitionsHandle<'_> {
    pub(crate) async fn list(&mut self, table: &Table, column: &str) -> Result<Vec<Partition>> {
        self.0.list(table, column).await
    }

    pub(crate) async fn fingerprint(&mut self, partition: &Partition) -> Result<Fingerprint> {
        self.0.fingerprint(partition).await
    }

    pub(crate) async fn is_referenced(
        &mut self,
        partition: &Partition,
        referrer: &Table,
        key: &ForeignKey,
    ) -> Result<bool> {
        self.0.is_referenced(partition, referrer, key).await
    }

    pub(in crate::engine::write) async fn remove(
        &mut self,
        _: &Permit,
        table: &Table,
        partition: &Partition,
    ) -> Result<()> {
        self.0.remove(table, partition).await
    }
}
