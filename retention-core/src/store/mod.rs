//! What the engine needs from a database, and from the directories and buckets beside it.
//!
//! A store decides nothing. It reads rows, changes exactly the rows that it is told to, and keeps the
//! engine's own state in the same transactions. Implement [`Store`] for a database of your own, then
//! run the `conformance` suite on it.

mod bucket_rules;
pub(crate) mod catalog;
mod copies;
pub(crate) mod filter;
mod fit;
pub(crate) mod keyring;
pub(crate) mod memory;
pub(crate) mod objects;
mod partitions;
pub(crate) mod request;
mod sheet;
pub(crate) mod state;

use std::time::Duration;

use serde::Serialize;

use crate::base::Key;

pub use async_trait::async_trait;

pub use crate::base::DataKey;
pub use crate::base::{ErrorKind, StoreError};
pub use bucket_rules::{BucketRules, LockMode};
pub use catalog::{Catalog, Column, ColumnKind, ForeignKey, Table};
pub use copies::{CopyKind, CopyPlace};
pub use filter::Filter;
pub use keyring::{KeyState, Keyring};
pub use memory::MemoryStore;
pub(crate) use objects::is_reserved;
pub use objects::{
    ARCHIVE_FOLDER, Absence, Listing, Object, ObjectStore, PARTIAL_SUFFIX, Removal, Upload, is_plain_path,
};
pub use partitions::{Fingerprint, Partition, Partitions};
pub use request::{Cursor, Direction, Join, PAGE_BYTES, Page, Paging, Row, Scan, Target, Update};
pub use sheet::{Sheet, TableFormat};
pub use state::{Document, EntryQuery, Head, KeyBlock, Mark, StoredEntry};

/// The result of a call to a store.
pub type Result<T> = std::result::Result<T, StoreError>;

/// What a transaction may do, and how it takes the *fence*: the lock that orders holds and disposals.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Reads only, and takes no fence. It must work on a read-only connection, and before
    /// [`Store::migrate`] has ever run, when the engine's state reads as empty.
    Read,
    /// Takes the fence shared, or more strongly. Rows that it fetches, claims or joins cannot be changed
    /// by anyone else, nor gain referrers through a foreign key, until it ends.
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

/// An application's database, with room for the engine's own state.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// Describes the application's tables as they are now, without those of the engine.
    async fn catalog(&self) -> Result<Catalog>;

    /// Creates or upgrades the engine's own tables, atomically. It is safe to repeat, and to call from
    /// several processes at once. State in a newer format is left untouched: [`ErrorKind::NewerFormat`].
    async fn migrate(&self) -> Result<()>;

    /// Starts a transaction. It returns once the fence is taken, and the transaction sees everything
    /// that was committed before then. State in a newer format fails as in [`Store::migrate`].
    ///
    /// The engine has one transaction open at a time in each task, so one connection is enough.
    async fn begin(&self, access: Access) -> Result<Box<dyn Transaction>>;

    /// Called after disposals, outside any transaction, to drop lingering copies of the records and,
    /// with `compact`, to give free space back. A store with nothing to do returns `None`.
    async fn reclaim(&self, compact: bool) -> Result<Option<Space>>;

    /// How far the slowest replica is behind, or `None` if the store has no way to tell.
    async fn replica_lag(&self) -> Result<Option<Duration>> {
        Ok(None)
    }

    /// Takes what has been deleted or overwritten out of one of [`Catalog::copies`], and says whether it did.
    /// It is called outside any transaction, is safe to repeat, and must change no record.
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

/// One transaction. Dropping it rolls it back. After any error the engine only drops it.
#[async_trait]
pub trait Transaction: Records + State + Trail {
    /// Makes every change durable, or none. After [`ErrorKind::Unavailable`] the engine looks in the
    /// trail to learn which.
    async fn commit(self: Box<Self>) -> Result<()>;

    /// Whether a hold on another node of a cluster would abort this transaction instead of waiting for it.
    /// Nothing that a rollback cannot undo is done in such a transaction. See [`Catalog::clustered`].
    fn yields_to_holds(&self) -> bool {
        false
    }

    /// The way to drop whole partitions, if the store has one.
    fn partitions(&mut self) -> Option<&mut dyn Partitions> {
        None
    }
}

/// The application's rows.
#[async_trait]
pub trait Records: Send {
    /// One page of the rows that the filter admits, in any order that [`Paging`] can resume. It may
    /// include rows that the filter does not admit. Rows whose key is NULL are included.
    async fn scan(&mut self, scan: Scan<'_>) -> Result<Page>;

    /// How many rows a whole scan with this filter would give.
    async fn count(&mut self, table: &Table, filter: &Filter) -> Result<u64>;

    /// The rows that have these keys, in any order. Keys that match no row are passed over.
    ///
    /// Keys are compared as the store's own unique index would, so one that ignores case may return a row whose
    /// key is spelled otherwise. The engine disposes only of a row whose key is exactly the one it asked for.
    async fn fetch(&mut self, target: Target<'_>, keys: &[Key], columns: &[String]) -> Result<Vec<Row>>;

    /// As [`Records::fetch`], but it does not wait for rows that another transaction has locked: it
    /// returns their keys instead. The columns start with the key's. A store that has no row locks need not override it.
    async fn claim(
        &mut self,
        target: Target<'_>,
        keys: &[Key],
        columns: &[String],
    ) -> Result<(Vec<Row>, Vec<Key>)> {
        Ok((self.fetch(target, keys, columns).await?, Vec::new()))
    }

    /// As [`Records::scan`], but it locks the rows as [`Records::fetch`] does, which spares the engine a second read.
    /// It looks at no more than about `limit` rows, admitted or not, and waits for none: where one is locked it
    /// fails. After a failure or `None`, which any store may answer, the engine scans that page instead.
    async fn claim_page(&mut self, _scan: Scan<'_>) -> Result<Option<Page>> {
        Ok(None)
    }

    /// As [`Records::fetch`] of every column, with each value so exact that [`Records::insert`] gives the
    /// same row again. It may stop reading once the rows take more than `most_bytes`. It must fail if the
    /// table has gained a column since the catalog was read.
    async fn copy(&mut self, target: Target<'_>, keys: &[Key], _most_bytes: usize) -> Result<Vec<Row>> {
        let columns: Vec<String> = target.table.columns.iter().map(|column| column.name.clone()).collect();
        self.fetch(target, keys, &columns).await
    }

    /// The values of a column, in any row, that equal one of these, each exactly as it is stored. It need lock nothing.
    async fn occurring(&mut self, table: &Table, column: &str, values: &[Key]) -> Result<Vec<Row>> {
        let key = [column.to_owned()];
        self.fetch(Target::new(table, &key), values, &key).await
    }

    /// For each text, a number that it shares with exactly those of the others that the column would call equal to it.
    /// It reads no row, and is called only for a column that [compares loosely](Column::compares_loosely).
    async fn group_equal(&mut self, _table: &Table, _column: &str, _texts: &[&str]) -> Result<Vec<usize>> {
        Err(StoreError::new(ErrorKind::Other, "this store cannot say which ids a column calls equal"))
    }

    /// Adds rows, for restoring an archive. A row whose key is taken fails with [`ErrorKind::Duplicate`];
    /// it never replaces or changes another row.
    async fn insert(&mut self, _target: Target<'_>, _columns: &[String], _rows: &[Row]) -> Result<()> {
        Err(StoreError::new(ErrorKind::Other, "this store cannot add rows; extract the archive instead"))
    }

    /// One page of the rows that are linked to some known rows, by the equality that the store's own
    /// foreign keys use. Each row starts with the key of the known row.
    async fn join(&mut self, join: Join<'_>) -> Result<Page>;

    /// Deletes the rows with these keys, which are distinct and exist.
    ///
    /// It succeeds only if every one is gone, and no other row was changed or removed, by a trigger
    /// or a cascade, outside [`Target::side_effects`]. Otherwise it fails with [`ErrorKind::Rejected`].
    async fn delete(&mut self, target: Target<'_>, keys: &[Key]) -> Result<()>;

    /// Sets columns of existing rows, on the same terms as [`Records::delete`]. A value that breaks a
    /// unique constraint fails with [`ErrorKind::Duplicate`]; it never replaces the other row.
    async fn update(&mut self, target: Target<'_>, update: Update<'_>) -> Result<()>;
}

/// The engine's registers. Their contents are opaque to the store.
#[async_trait]
pub trait State: Send {
    /// The documents of one kind, in order of id, or only the open ones.
    async fn documents(&mut self, kind: &str, only_open: bool) -> Result<Vec<Document>>;

    /// One document.
    async fn document(&mut self, kind: &str, id: &str) -> Result<Option<Document>>;

    /// Adds a document, or replaces the one with the same kind and id. Another transaction that puts
    /// that document then waits for this one to end.
    async fn put_document(&mut self, kind: &str, document: &Document) -> Result<()>;

    /// Removes a document, if it exists.
    async fn remove_document(&mut self, kind: &str, id: &str) -> Result<()>;

    /// Those of these marks that exist, in any order. Marks are small notes on single records, of
    /// which there can be millions.
    async fn marks(&mut self, scope: &str, keys: &[Vec<u8>]) -> Result<Vec<Mark>>;

    /// Adds marks, replacing any with the same scope and key.
    async fn put_marks(&mut self, scope: &str, marks: &[Mark]) -> Result<()>;

    /// Removes those of these marks that exist.
    async fn remove_marks(&mut self, scope: &str, keys: &[Vec<u8>]) -> Result<()>;
}

/// The audit trail.
#[async_trait]
pub trait Trail: Send {
    /// The last entry appended, as recorded apart from the entries. In a transaction that writes,
    /// nobody else can append from this call until the transaction ends.
    async fn head(&mut self) -> Result<Option<Head>>;

    /// Stores an entry byte for byte and makes it the head. It fails if the number is taken.
    async fn append(&mut self, entry: &StoredEntry) -> Result<()>;

    /// The next entries that match, in order of number: at least one while any remain, and no more
    /// than fit in about [`PAGE_BYTES`].
    async fn entries(&mut self, query: EntryQuery<'_>) -> Result<Vec<StoredEntry>>;

    /// Removes the entries up to and including this number, and leaves the head as it is.
    async fn remove_entries(&mut self, through: u64) -> Result<()>;
}
