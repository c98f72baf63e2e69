//! Dropping a table's old partitions whole.

use async_trait::async_trait;

use super::{ForeignKey, Table};
use crate::base::Value;
use crate::base::store_error::Result;

/// One partition of a table that is partitioned by ranges of one column.
#[derive(Debug, Clone)]
pub struct Partition {
    /// The partition as a table that can be scanned.
    pub table: Table,
    /// The exclusive upper bound of the partition's values in that column.
    pub below: Value,
}

/// Identifies the exact row versions in a partition. Any insert, update or delete changes it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fingerprint {
    /// How many rows there are.
    pub rows: u64,
    /// A digest whose format is up to the store.
    pub digest: String,
}

/// An optional ability of a [`Transaction`](super::Transaction): dropping whole partitions. If any step fails, the
/// engine deletes the partition's rows in batches instead.
#[async_trait]
pub trait Partitions: Send {
    /// Lists the table's range partitions on `column` that are safe to drop. Dropping one must have no effect other
    /// than removing its rows, and must not hide their removal from a trigger or a subscriber.
    async fn list(&mut self, table: &Table, column: &str) -> Result<Vec<Partition>>;

    /// Returns the partition's fingerprint. In a transaction that writes, it also locks the partition: nobody else can
    /// change it or add a reference to it until the transaction ends.
    async fn fingerprint(&mut self, partition: &Partition) -> Result<Fingerprint>;

    /// Returns whether any row of `referrer` refers to a row of the partition through this foreign key.
    async fn is_referenced(
        &mut self,
        partition: &Partition,
        referrer: &Table,
        key: &ForeignKey,
    ) -> Result<bool>;

    /// Removes the partition from `table` and from the database, as part of the transaction.
    async fn remove(&mut self, table: &Table, partition: &Partition) -> Result<()>;
}
