//! Rows with their columns, and the file format in which an archive holds them.

use async_trait::async_trait;

use super::{Column, Result, Row};

/// Some rows of one table.
#[derive(Debug, Clone, Default)]
pub struct Sheet {
    /// The columns. A file need only keep their names.
    pub columns: Vec<Column>,
    /// The rows, each with a value for every column.
    pub rows: Vec<Row>,
}

/// The format of an archive's tables. The engine reads back all that it writes, and compares every value.
#[async_trait]
pub trait TableFormat: Send + Sync + 'static {
    /// The ending of its files' names, without the dot.
    fn extension(&self) -> &'static str;

    /// The file for these rows.
    async fn encode(&self, sheet: Sheet) -> Result<Vec<u8>>;

    /// Exactly the rows that were encoded, in the same order.
    async fn decode(&self, file: Vec<u8>) -> Result<Sheet>;
}
