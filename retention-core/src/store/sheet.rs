//! Rows with their columns, and the file format in which an archive holds them.

use async_trait::async_trait;

use super::{Column, Row};
use crate::base::store_error::Result;

/// Some rows of one table.
#[derive(Debug, Clone, Default)]
pub struct Sheet {
    /// The columns. A file need only keep their names.
    pub columns: Vec<Column>,
    /// The rows, each with a value for every column.
    pub rows: Vec<Row>,
}

/// The file format of an archive's tables. The engine reads back everything that it writes, and compares every value.
#[async_trait]
pub trait TableFormat: Send + Sync + 'static {
    /// Returns the extension of the format's files, without the dot.
    fn extension(&self) -> &'static str;

    /// Encodes rows as a file.
    async fn encode(&self, sheet: Sheet) -> Result<Vec<u8>>;

    /// Decodes a file. It must return exactly the rows that were encoded, in the same order.
    async fn decode(&self, file: Vec<u8>) -> Result<Sheet>;
}
