//! How statements are spelled.

use chrono::{DateTime, Utc};
use retention_core::store::{Column, ColumnKind, Direction, Filter, Row, Table, Target};
use retention_core::{Key, TimeUnit, Value};

use super::Sql;
use crate::{Rows, Statement};

/// How statements are spelled.
pub(crate) trait Syntax: Send + Sync {
    /// A name as an identifier, whatever characters it has.
    fn quote(&self, name: &str) -> String {
        format!("\"{}\"", name.replace('"', "\"\""))
    }

    /// Writes a parameter, to be compared with or stored in `column` if that is given.
    fn parameter(&self, sql: &mut Sql<'_>, value: &Value, column: Option<&Column>);

    /// The condition that a column, written `term`, stands in this relation to a value, where a
    /// [parameter](Syntax::parameter) would not be exact.
    fn comparison(&self, _term: &str, _column: &Column, _operator: &str, _value: &Value) -> Option<String> {
        None
    }

    /// What goes round a parameter so that it is converted once, and not for every row.
    fn once(&self) -> (&'static str, &'static str) {
        ("", "")
    }

    /// Whether [`Syntax::parameter`] can stand for this value of a column.
    fn can_say(&self, value: &Value, column: &Column) -> bool {
        column.fit(value).is_some()
    }

    /// The expression that reads a column, written `term`, in a type that drivers know.
    fn select(&self, term: String, _column: &Column) -> String {
        term
    }

    /// The value that [`Syntax::select`] stands for.
    fn decode(&self, value: Value, _column: &Column) -> Value {
        value
    }

    /// Where rows cost less to fetch all in one.
    fn packing(&self) -> Option<Packing> {
        None
    }

    /// A selected term, such that `DISTINCT` tells apart all values that differ in any byte.
    fn bytewise(&self, term: String, column: &Column) -> String;

    /// The query for how many columns a table has now.
    fn count_columns(&self, table: &Table) -> Statement;

    /// The column as which to read and write one so that nothing of its values is lost.
    fn exact(&self, column: &Column) -> Column {
        column.clone()
    }

    /// The words before an `INSERT`'s table, and those before its values, such that it replaces nothing and keeps every value.
    fn insert_words(&self) -> (&'static str, &'static str) {
        ("INSERT INTO ", "")
    }

    /// One term of a table's row order: what to sort by, and the column as which to read it.
    fn order_term(&self, term: String, column: Column) -> (String, Column) {
        (term, column)
    }

    /// The hidden columns that say where a row is stored, in a database that has [unvalidated](Column::unvalidated) columns.
    fn row_address(&self) -> &'static [&'static str] {
        &[]
    }

    /// Whether an index serves `(a, b) > (?, ?)`.
    fn compares_rows(&self) -> bool {
        true
    }

    /// The most keys in one statement.
    fn most_keys(&self) -> usize {
        500
    }

    /// Writes the condition that a row has one of these keys, of which there is at least one.
    fn has_key(&self, sql: &mut Sql<'_>, alias: &str, target: Target<'_>, keys: &[Key]) {
        sql.list_keys(alias, target, keys);
    }

    /// The condition that a column, written `term`, holds one of these integers and nothing in between.
    /// `None` where a range cannot say that.
    fn among(&self, term: &str, column: &Column, (low, high): (i64, i64)) -> Option<String> {
        let is_whole = column.kind == ColumnKind::Integer && column.declared.contains("int");
        is_whole.then(|| format!("{term} BETWEEN {low} AND {high}"))
    }

    /// A column of the table aliased `t`, for a condition that is not meant to pick the index.
    fn tested(&self, column: &str) -> String {
        format!("t.{}", self.quote(column))
    }

    /// Writes the condition for a [`Filter::IntIn`] or [`Filter::TextIn`]. Returns false, having
    /// written nothing, if it cannot be expressed without risk of missing a row.
    fn one_of(&self, sql: &mut Sql<'_>, column: &Column, filter: &Filter) -> bool;

    /// The ways to look into a text column, written `term`, whatever its collation.
    fn text_search(&self, term: &str) -> TextSearch;

    /// Writes a query on a JSON array of texts. For each text it gives its position, and the position of the first
    /// text that the column calls equal to it.
    fn group_equal(&self, sql: &mut Sql<'_>, table: &Table, column: &Column, texts: String);

    /// Comparisons such as `<= 5`, which with NULL take in all that a [`Filter::NotAfter`] admits, each row once.
    fn time_ranges(
        &self,
        column: &Column,
        unit: Option<TimeUnit>,
        cutoff: DateTime<Utc>,
    ) -> Option<Vec<String>>;

    /// The condition that a referring column matches a referenced one, as a foreign key would.
    fn refers(&self, referenced: (&str, &Column), referring: (&str, &Column), wanted: Direction) -> String;

    /// What ends a query to make it lock.
    fn lock(&self, lock: Lock) -> &'static str;

    /// What follows an `INSERT` to make it set `columns` in the row that has the same `key`.
    fn on_conflict(&self, key: &[&str], columns: &[&str]) -> String {
        let sets: Vec<String> =
            columns.iter().map(|column| format!("{column} = excluded.{column}")).collect();
        format!(" ON CONFLICT ({}) DO UPDATE SET {}", key.join(", "), sets.join(", "))
    }
}

/// SQL that looks into one text column.
pub(crate) struct TextSearch {
    /// The condition that it has a character outside printable ASCII.
    pub(crate) is_not_plain: String,
    /// The start of a call that finds a text in its lower-case form. That text and a bracket complete it.
    pub(crate) position: String,
}

/// How a query locks the rows of the table aliased `t`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Lock {
    None,
    Share,
    Update,
    /// As `Update`, passing over the rows that others have locked.
    Claim,
    /// As `Update`, failing at once at a row that another has locked.
    AtOnce,
}

/// A way to fetch the rows of a query as one row.
pub(crate) struct Packing {
    /// The query for that row, given the first query, its columns, and about how many rows it has at most.
    pub(crate) pack: fn(&str, &[Column], usize) -> String,
    /// The rows, up to so many bytes. `None` if they did not all fit, and must be fetched one by one.
    pub(crate) unpack: fn(&Row, usize) -> Option<Rows>,
}
