//! What the engine asks of an application's rows. Every name is spelled as in the catalog.

use super::{Column, Filter, Table};
use crate::base::{Key, Value};

/// A page ends early once its values take this many bytes, so that wide rows cannot exhaust memory.
pub const PAGE_BYTES: usize = 4 << 20;

/// The values of the columns asked for, in that order.
pub type Row = Vec<Value>;

/// Where a page ended, in a form that is up to the store. It is a position in an ordering, never an offset, so it stays
/// valid across transactions while rows are deleted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cursor(pub Vec<Value>);

/// One page of rows, and the cursor for the next page.
#[derive(Debug, Clone, Default)]
pub struct Page {
    /// The rows. There may be none even though more follow.
    pub rows: Vec<Row>,
    /// `None` once there are no more rows.
    pub next: Option<Cursor>,
}

/// Which page is wanted.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Paging<'a> {
    /// Where the last page ended.
    pub after: Option<&'a Cursor>,
    /// The most rows to return.
    pub limit: usize,
    /// Whether to scan in reverse order. A store may ignore this, which only costs speed.
    pub reverse: bool,
}

/// A table whose rows are addressed by key.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Target<'a> {
    /// The table.
    pub table: &'a Table,
    /// Its key columns.
    pub key: &'a [String],
    /// The tables whose rows its triggers may change or delete.
    pub side_effects: &'a [String],
    /// The tables in which its triggers may change only some columns. A store that cannot check this must reject every
    /// change to those tables.
    pub column_effects: &'a [ColumnEffect],
}

/// Some columns of one table, which triggers may change. They may not delete its rows or change its other columns.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ColumnEffect {
    /// The table.
    pub table: Table,
    /// Its key columns. None of them may change, and the key is not made up.
    pub key: Vec<String>,
    /// The columns that may change.
    pub columns: Vec<String>,
}

impl ColumnEffect {
    /// Returns the columns that must not change. A generated column is not among them, because it follows the others.
    pub fn fixed(&self) -> impl Iterator<Item = &Column> {
        let stored = self.table.columns.iter().filter(|column| !column.generated || column.identity);
        stored.filter(|column| !self.columns.contains(&column.name))
    }
}

impl<'a> Target<'a> {
    /// Creates a target whose rows are addressed by these columns, and whose triggers may not change other rows.
    pub fn new(table: &'a Table, key: &'a [String]) -> Self {
        Target { table, key, side_effects: &[], column_effects: &[] }
    }

    /// Returns whether the rows are addressed by [made-up keys](Table::ROW_KEY).
    pub fn is_keyless(&self) -> bool {
        self.key == [Table::ROW_KEY]
    }
}

/// A request for one page of a table's rows.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Scan<'a> {
    /// The table.
    pub table: &'a Table,
    /// The columns to return.
    pub columns: &'a [String],
    /// The rows to return.
    pub filter: &'a Filter,
    /// The page to return.
    pub paging: Paging<'a>,
}

/// Which end of a reference the wanted rows are on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// The wanted rows refer to the known rows.
    Referrers,
    /// The known rows refer to the wanted rows.
    Referenced,
}

/// A request for the rows that are linked to some known rows by a reference.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Join<'a> {
    /// The table of the known rows.
    pub known: Target<'a>,
    /// The keys of the known rows, at most [`Join::MOST_KEYS`]. Requests for later pages may name fewer of them.
    pub keys: &'a [Key],
    /// The known rows' columns in the reference.
    pub known_columns: &'a [String],
    /// The table of the wanted rows.
    pub table: &'a Table,
    /// The wanted rows' columns in the reference.
    pub on: &'a [String],
    /// Which end refers to the other.
    pub direction: Direction,
    /// The columns to return after the known row's key. If this is empty, the store returns only the key of each known
    /// row that has a match. It returns each key once, and all of them in one page.
    pub columns: &'a [String],
    /// The page to return.
    pub paging: Paging<'a>,
}

impl Join<'_> {
    /// The most keys that one join names.
    pub const MOST_KEYS: usize = 500;
}

/// A request for the rows that have one of some values.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Lookup<'a> {
    /// The table. Its `key` has the columns to compare, which need not be unique.
    pub target: Target<'a>,
    /// The values to look for. Each has one part for each compared column, and no part is NULL.
    pub values: &'a [Key],
    /// The columns to return. They start with the compared columns.
    pub columns: &'a [String],
    /// The page to return.
    pub paging: Paging<'a>,
}

/// New values for some rows.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Update<'a> {
    /// The columns to set.
    pub columns: &'a [String],
    /// For each row, its key and one value for each column.
    pub rows: &'a [(Key, Row)],
}
