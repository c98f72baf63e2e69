//! A store that lives in memory.

mod records;
mod registers;

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::{Access, Catalog, Document, Head, Row, Space, Store, StoredEntry, Table, Transaction};
use crate::base::store_error::Result;
use crate::base::{ErrorKind, StoreError, Value};
use records::Rows;

/// A store in memory, for trying a policy and for tests. Its clones share one set of tables.
///
/// It enforces not-null and unique constraints, and refuses to delete a row that a foreign key
/// refers to. Its transactions run one at a time.
///
/// ```
/// use retention_core::store::{Column, ColumnKind, MemoryStore, Table};
///
/// # tokio::runtime::Runtime::new()?.block_on(async {
/// let store = MemoryStore::new([Table::new("logs")
///     .with_column(Column::new("id", ColumnKind::Integer))
///     .with_column(Column::new("at", ColumnKind::Text))
///     .with_primary_key(["id"])]);
/// store.insert("logs", [vec![1.into(), "2020-01-01".into()]]).await?;
/// assert_eq!(store.rows("logs").await?.len(), 1);
/// # Ok::<(), retention_core::store::StoreError>(()) })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
pub struct MemoryStore(Arc<Mutex<Contents>>);

/// Everything in the store. Each part is copied on its first write, so a rollback only has to drop the copy.
#[derive(Debug, Clone, Default)]
struct Contents {
    tables: BTreeMap<String, Arc<Rows>>,
    documents: Arc<BTreeMap<(String, String), Document>>,
    marks: Arc<BTreeMap<String, Marks>>,
    entries: Arc<BTreeMap<u64, Arc<StoredEntry>>>,
    head: Option<Head>,
}

type Marks = BTreeMap<Vec<u8>, Vec<u8>>;

/// A transaction that holds the store's lock and works on a copy of its contents. A commit stores the copy.
struct MemoryTransaction {
    committed: OwnedMutexGuard<Contents>,
    contents: Contents,
    access: Access,
}

impl MemoryStore {
    /// Creates a store with these tables, all empty.
    pub fn new(tables: impl IntoIterator<Item = Table>) -> Self {
        let tables =
            tables.into_iter().map(|table| (table.name.clone(), Arc::new(Rows::new(table)))).collect();
        MemoryStore(Arc::new(Mutex::new(Contents { tables, ..Contents::default() })))
    }

    /// Adds rows, each with one value for every column.
    ///
    /// # Errors
    /// Fails if there is no such table or a row breaks a constraint. No row is added in that case.
    pub async fn insert(&self, table: &str, rows: impl IntoIterator<Item = Row>) -> Result<()> {
        self.0.lock().await.change(table, |stored| stored.insert(rows))
    }

    /// Sets one column in the rows where `key_column` equals `key`.
    ///
    /// # Errors
    /// Fails if there is no such table or column, or the value breaks a constraint.
    pub async fn set(
        &self,
        table: &str,
        (key_column, key): (&str, Value),
        (column, value): (&str, Value),
    ) -> Result<()> {
        self.0.lock().await.change(table, |stored| stored.set_where((key_column, &key), (column, &value)))
    }

    /// Returns every row of a table, in the order of insertion.
    ///
    /// # Errors
    /// Fails if there is no such table.
    pub async fn rows(&self, table: &str) -> Result<Vec<Row>> {
        Ok(self.0.lock().await.table(table)?.all().cloned().collect())
    }
}

impl Contents {
    fn table(&self, name: &str) -> Result<&Rows> {
        let missing = || StoreError::new(ErrorKind::Other, format!("there is no table `{name}`"));
        self.tables.get(name).map(Arc::as_ref).ok_or_else(missing)
    }

    fn change(&mut self, name: &str, edit: impl FnOnce(&mut Rows) -> Result<()>) -> Result<()> {
        let mut rows = self.table(name)?.clone();
        edit(&mut rows)?;
        self.tables.insert(name.to_owned(), Arc::new(rows));
        Ok(())
    }
}

impl MemoryTransaction {
    fn writable(&mut self) -> Result<&mut Contents> {
        match self.access {
            Access::Read => Err(StoreError::new(ErrorKind::ReadOnly, "the transaction is read-only")),
            Access::Dispose | Access::Exclusive => Ok(&mut self.contents),
        }
    }
}

#[async_trait]
impl Store for MemoryStore {
    async fn catalog(&self) -> Result<Catalog> {
        Ok(Catalog::new(self.0.lock().await.tables.values().map(|rows| rows.table.clone()).collect()))
    }

    async fn migrate(&self) -> Result<()> {
        Ok(())
    }

    async fn begin(&self, access: Access) -> Result<Box<dyn Transaction>> {
        let committed = Arc::clone(&self.0).lock_owned().await;
        Ok(Box::new(MemoryTransaction { contents: committed.clone(), committed, access }))
    }

    async fn reclaim(&self, _compact: bool) -> Result<Option<Space>> {
        Ok(None)
    }
}

#[async_trait]
impl Transaction for MemoryTransaction {
    async fn commit(mut self: Box<Self>) -> Result<()> {
        *self.committed = self.contents;
        Ok(())
    }
}
