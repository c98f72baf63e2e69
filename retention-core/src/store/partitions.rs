//! Dropping a table's old partitions whole.

use async_trait::async_trait;

use super::{ForeignKey, Result, Table};
use crate::base::Value;

/// One partition of a table that is partitioned by ranges of one column.
#[derive(Debug, Clone)]
pub struct Partition {
    /// The partition as a table that can be scanned.
    pub table: Table,
    /// Every row's value in that column is below this.
    pub below: Value,
}

/// Stands for the exact row versions in a partition: any insert, update or delete changes it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fingerprint {
    /// How many rows there are.
    pub rows: u64,
    /// In terms that only the store understands.
    pub digest: String,
}

/// An ability that a [`Transaction`](super::Transaction) may have. If any step fails, the engine
/// deletes the partition's rows in batches instead.
#[async_trait]
pub trait Partitions: Send {
    /// The partitions by ranges of `column` that could be dropped with no effect but the loss of their
    /// rows, and without hiding that loss from a trigger or a subscriber.
    async fn list(&mut self, table: &Table, column: &str) -> Result<Vec<Partition>>;

    /// The partition's fingerprint. In a transaction that writes, nobody else can then change the
    /// partition or add a reference to it until the transaction ends.
    async fn fingerprint(&mut self, partition: &Partition) -> Result<Fingerprint>;

    /// Whether any row of `referrer` refers to a row of the partition through these columns.
    async fn is_referenced(
        &mut self,
        partition: &Partition,
        referrer: &Table,
        key: &ForeignKey,
    ) -> Result<bool>;

    /// Removes the partition from `table` and from the database, as part of the transaction.
    async fn remove(&mut self, table: &Table, partition: &Partition) -> Result<()>;
}
