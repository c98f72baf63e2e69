//! What the engine needs from a database, and from the directories and buckets beside it.
//!
//! A store makes no decisions. It reads rows, changes exactly the rows that it is told to, and keeps the engine's own
//! state in the same transactions. Implement [`Store`] for a database of your own, then run the `conformance` suite on
//! it.

mod bucket_rules;
pub(crate) mod catalog;
mod copies;
mod derived;
pub(crate) mod filter;
mod fit;
pub(crate) mod keyring;
pub(crate) mod memory;
pub(crate) mod objects;
mod partitions;
pub(crate) mod rehearsal;
pub(crate) mod request;
mod sheet;
pub(crate) mod state;

use std::time::Duration;

use serde::Serialize;

use crate::base::Key;

pub use async_trait::async_trait;

pub use crate::base::DataKey;
pub use crate::base::store_error::Result;
pub use crate::base::{ErrorKind, StoreError};
pub use bucket_rules::{BucketRules, LockMode};
pub use catalog::{Catalog, Column, ColumnKind, ForeignKey, OnDelete, Table};
pub use copies::{CopyKind, CopyPlace};
pub(crate) use derived::Projection;
pub use filter::Filter;
pub use keyring::{KeyState, Keyring};
pub use memory::MemoryStore;
pub(crate) use objects::is_reserved;
pub use objects::{
    ARCHIVE_FOLDER, Absence, Listing, Object, ObjectStore, PARTIAL_SUFFIX, Removal, Upload, is_plain_path,
};
pub use partitions::{Fingerprint, Partition, Partitions};
pub use request::{
    ColumnEffect, Cursor, Direction, Join, Lookup, PAGE_BYTES, Page, Paging, Row, Scan, Target, Update,
};
pub use sheet::{Sheet, TableFormat};
pub use state::{Document, EntryQuery, Head, KeyBlock, Mark, StoredEntry};

/// What a transaction may do, and how it takes the *fence*: the lock that orders holds and disposals.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Only reads, and does not take the fence. It must work on a read-only connection. It must also work before
    /// [`Store::migrate`] has ever run, and the engine's state then reads as empty.
    Read,
    /// Takes the fence in shared mode, or a stronger one. Until the transaction ends, nobody else can change the rows
    /// that it fetches, claims or joins, or add a foreign key reference to them.
    Dispose,
    /// Takes the fence exclusively, and must not starve behind a stream of `Dispose` transactions.
    Exclusive,
}

/// What [`Store::reclaim`] did about the space that disposed records took.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Space {
    /// Bytes that are free for reuse but still part of the database's files.
    pub free_bytes: u64,
    /// Bytes by which the files shrank.
    pub returned_bytes: u64,
    /// Whether the database's log is known to hold no copy of what was disposed of.
    pub log_cleared: bool,
}

/// An application's database, which also stores the engine's own state.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// Describes the application's tables as they are now. The engine's own tables are left out.
    async fn catalog(&self) -> Result<Catalog>;

    /// Atomically creates or upgrades the engine's own tables. It is safe to repeat, and to call from several processes
    /// at once. If the state is in a newer format, it changes nothing and fails with [`ErrorKind::NewerFormat`].
    async fn migrate(&self) -> Result<()>;

    /// Starts a transaction. It returns once the fence is taken, and the transaction sees everything that was committed
    /// before then. If the state is in a newer format, it fails as [`Store::migrate`] does.
    ///
    /// The engine has one transaction open at a time in each task, so one connection is enough.
    async fn begin(&self, access: Access) -> Result<Box<dyn Transaction>>;

    /// Removes lingering copies of disposed records and, with `compact`, releases free space. It is called after
    /// disposals, outside any transaction. A store with nothing to do returns `None`.
    async fn reclaim(&self, compact: bool) -> Result<Option<Space>>;

    /// Returns how far the slowest replica is behind, or `None` if the store has no way to tell.
    async fn replica_lag(&self) -> Result<Option<Duration>> {
        Ok(None)
    }

    /// Removes deleted or overwritten values from one of [`Catalog::copies`], and returns whether it did. It is called
    /// outside any transaction, is safe to repeat, and must not change any record.
    async fn clear_copies(&self, _place: &CopyPlace) -> Result<bool> {
        Ok(false)
    }
}

#[async_trait]
impl<S: Store + ?Sized> Store for std::sync::Arc<S> {
    async fn catalog(&self) -> Result<Catalog> {
        S::catalog(self).await
    }

    async fn migrate(&self) -> Result<()> {
        S::migrate(self).await
    }

    async fn begin(&self, access: Access) -> Result<Box<dyn Transaction>> {
        S::begin(self, access).await
    }

    async fn reclaim(&self, compact: bool) -> Result<Option<Space>> {
        S::reclaim(self, compact).await
    }

    async fn replica_lag(&self) -> Result<Option<Duration>> {
        S::replica_lag(self).await
    }

    async fn clear_copies(&self, place: &CopyPlace) -> Result<bool> {
        S::clear_copies(self, place).await
    }
}

/// One transaction. Dropping it rolls it back. After any error, the engine drops it without using it again.
#[async_trait]
pub trait Transaction: Records + State + Trail {
    /// Makes every change durable, or none. If it fails with [`ErrorKind::Unavailable`], the engine reads the audit
    /// trail to learn whether the commit took effect.
    async fn commit(self: Box<Self>) -> Result<()>;

    /// Returns whether a hold on another node of a cluster would abort this transaction instead of waiting for it. In
    /// such a transaction the engine does only what a rollback can undo. See [`Catalog::clustered`].
    fn yields_to_holds(&self) -> bool {
        false
    }

    /// Returns the interface for dropping whole partitions, if the store supports that.
    fn partitions(&mut self) -> Option<&mut dyn Partitions> {
        None
    }
}

/// The application's rows.
#[async_trait]
pub trait Records: Send {
    /// Returns one page of the rows that the filter admits, in any order that [`Paging`] can resume. The page may
    /// include rows that the filter does not admit. Rows whose key is NULL must be included.
    async fn scan(&mut self, scan: Scan<'_>) -> Result<Page>;

    /// Counts the rows that a complete scan with this filter would return.
    async fn count(&mut self, table: &Table, filter: &Filter) -> Result<u64>;

    /// Returns the rows that have these keys, in any order. Keys that match no row are ignored.
    ///
    /// Keys are compared as the store's own unique index compares them. A store that ignores case may therefore return
    /// a row whose key is spelled differently. The engine disposes only of a row whose key is exactly the one that it
    /// asked for.
    async fn fetch(&mut self, target: Target<'_>, keys: &[Key], columns: &[String]) -> Result<Vec<Row>>;

    /// Fetches rows as [`Records::fetch`] does, but does not wait for rows that another transaction has locked. It
    /// returns the keys of those rows instead. `columns` starts with the key columns. A store that has no row locks
    /// need not override this.
    async fn claim(
        &mut self,
        target: Target<'_>,
        keys: &[Key],
        columns: &[String],
    ) -> Result<(Vec<Row>, Vec<Key>)> {
        Ok((self.fetch(target, keys, columns).await?, Vec::new()))
    }

    /// Scans a page as [`Records::scan`] does, and locks its rows as [`Records::fetch`] does. This saves the engine a
    /// second read.
    ///
    /// It examines at most about `limit` rows, whether or not the filter admits them. It never waits for a locked row,
    /// and fails instead. Any store may return `None`. After `None` or a failure, the engine scans that page instead.
    async fn claim_page(&mut self, _scan: Scan<'_>) -> Result<Option<Page>> {
        Ok(None)
    }

    /// Fetches every column of the rows with these keys. The values must be exact enough for [`Records::insert`] to
    /// recreate the same rows. It may stop reading once the rows take more than `most_bytes`. It must fail if the table
    /// has gained a column since the catalog was read. A [made-up key](Table::ROW_KEY) follows the other columns.
    async fn copy(&mut self, target: Target<'_>, keys: &[Key], _most_bytes: usize) -> Result<Vec<Row>> {
        let columns: Vec<String> = target.table.columns.iter().map(|column| column.name.clone()).collect();
        self.fetch(target, keys, &columns).await
    }

    /// Returns the values in a column that equal one of `values`, each exactly as it is stored. It need not lock any
    /// row.
    async fn occurring(&mut self, table: &Table, column: &str, values: &[Key]) -> Result<Vec<Row>> {
        let key = [column.to_owned()];
        self.fetch(Target::new(table, &key), values, &key).await
    }

    /// Groups texts by the column's own equality. It returns one number for each text, and two texts get the same
    /// number if and only if the column treats them as equal.
    ///
    /// It reads no rows, and is called only for a column that [compares loosely](Column::compares_loosely).
    async fn group_equal(&mut self, _table: &Table, _column: &str, _texts: &[&str]) -> Result<Vec<usize>> {
        Err(StoreError::new(
            ErrorKind::Other,
            "this store cannot tell which ids a column treats as equal; implement `Records::group_equal`",
        ))
    }

    /// Adds rows, for restoring an archive. A row whose key is taken fails with [`ErrorKind::Duplicate`];
    /// it never replaces or changes another row.
    ///
    /// As with [`Records::delete`], it fails with [`ErrorKind::Rejected`] if a trigger changes or removes a row outside
    /// [`Target::side_effects`].
    async fn insert(&mut self, _target: Target<'_>, _columns: &[String], _rows: &[Row]) -> Result<()> {
        Err(StoreError::new(ErrorKind::Other, "this store cannot add rows; extract the archive instead"))
    }

    /// Returns one page of the rows that are linked to some known rows. Values are compared as the store's own foreign
    /// keys compare them. Each returned row starts with the key of its known row.
    async fn join(&mut self, join: Join<'_>) -> Result<Page>;

    /// Returns one page of the rows that have one of some values in some columns, which need not be unique.
    ///
    /// In a transaction that writes, it waits for any other transaction that is changing such a row, and nobody can
    /// change the row afterwards. If only the compared columns are wanted, it need not lock anything, and may return
    /// equal rows once.
    ///
    /// Links and path templates need it. By default it fails, so a policy that has them deletes nothing.
    async fn lookup(&mut self, _lookup: Lookup<'_>) -> Result<Page> {
        Err(StoreError::new(
            ErrorKind::Other,
            "this store cannot look rows up by value, which `links` and path templates need",
        ))
    }

    /// Deletes the rows with these keys, which are distinct and exist.
    ///
    /// It succeeds only if all of the rows are gone, and no trigger or cascade has changed or removed another row
    /// outside [`Target::side_effects`] and [`Target::column_effects`]. Otherwise it fails with
    /// [`ErrorKind::Rejected`].
    async fn delete(&mut self, target: Target<'_>, keys: &[Key]) -> Result<()>;

    /// Sets columns of existing rows, on the same terms as [`Records::delete`]. A value that breaks a
    /// unique constraint fails with [`ErrorKind::Duplicate`]; it never replaces the other row.
    async fn update(&mut self, target: Target<'_>, update: Update<'_>) -> Result<()>;
}

/// The engine's registers. Their contents are opaque to the store.
#[async_trait]
pub trait State: Send {
    /// Returns the documents of one kind in order of id. With `only_open`, it returns only the open ones.
    async fn documents(&mut self, kind: &str, only_open: bool) -> Result<Vec<Document>>;

    /// Returns the document with this kind and id, if it exists.
    async fn document(&mut self, kind: &str, id: &str) -> Result<Option<Document>>;

    /// Adds a document, or replaces the one with the same kind and id. Another transaction that puts the same document
    /// must then wait for this transaction to end.
    async fn put_document(&mut self, kind: &str, document: &Document) -> Result<()>;

    /// Removes a document, if it exists.
    async fn remove_document(&mut self, kind: &str, id: &str) -> Result<()>;

    /// Returns the marks that exist with these keys, in any order. Marks are small pieces of state about single
    /// records, and there can be millions of them.
    async fn marks(&mut self, scope: &str, keys: &[Vec<u8>]) -> Result<Vec<Mark>>;

    /// Adds marks, replacing any with the same scope and key.
    async fn put_marks(&mut self, scope: &str, marks: &[Mark]) -> Result<()>;

    /// Removes the marks with these keys. Keys that have no mark are ignored.
    async fn remove_marks(&mut self, scope: &str, keys: &[Vec<u8>]) -> Result<()>;
}

/// The audit trail.
#[async_trait]
pub trait Trail: Send {
    /// Returns the number and hash of the last entry appended, which are stored separately from the entries. In a
    /// transaction that writes, nobody else can append from this call until the transaction ends.
    async fn head(&mut self) -> Result<Option<Head>>;

    /// Stores an entry byte for byte and makes it the head. It fails if the number is taken.
    async fn append(&mut self, entry: &StoredEntry) -> Result<()>;

    /// Returns the next entries that match, in order of number. It returns at least one while any remain, and no more
    /// than fit in about [`PAGE_BYTES`].
    async fn entries(&mut self, query: EntryQuery<'_>) -> Result<Vec<StoredEntry>>;

    /// Removes the entries up to and including this number, and leaves the head as it is.
    async fn remove_entries(&mut self, through: u64) -> Result<()>;
}
