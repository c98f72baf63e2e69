//! The differences in SQL syntax between databases.

use chrono::{DateTime, Utc};
use retention_core::store::{Column, ColumnKind, Direction, Filter, Row, Table, Target};
use retention_core::{Key, TimeUnit, Value};

use super::Sql;
use crate::{Rows, Statement};

/// The SQL syntax of one database.
pub(crate) trait Syntax: Send + Sync {
    /// Quotes a name as an identifier, whatever characters it contains.
    fn quote(&self, name: &str) -> String {
        format!("\"{}\"", name.replace('"', "\"\""))
    }

    /// Writes a parameter, to be compared with or stored in `column` if that is given.
    fn parameter(&self, sql: &mut Sql<'_>, value: &Value, column: Option<&Column>);

    /// Returns a condition that compares a column with a value, if a plain [parameter](Syntax::parameter) would not be
    /// exact. `term` is the column's SQL expression.
    fn comparison(&self, _term: &str, _column: &Column, _operator: &str, _value: &Value) -> Option<String> {
        None
    }

    /// Returns the SQL to put before and after a parameter so that it is converted once, and not for every row.
    fn evaluate_once(&self) -> (&'static str, &'static str) {
        ("", "")
    }

    /// Returns whether [`Syntax::parameter`] can represent this value of a column.
    fn can_bind(&self, value: &Value, column: &Column) -> bool {
        column.fit(value).is_some()
    }

    /// Returns the expression that reads a column in a type that drivers support. `term` is the
    /// column's SQL expression.
    fn select(&self, term: String, _column: &Column) -> String {
        term
    }

    /// Converts the result of a [`Syntax::select`] expression back to the column's value.
    fn decode(&self, value: Value, _column: &Column) -> Value {
        value
    }

    /// Returns a way to pack many rows into one, if that is cheaper on this database.
    fn packing(&self) -> Option<Packing> {
        None
    }

    /// Wraps a selected term so that `DISTINCT` distinguishes values that differ in any byte.
    fn bytewise(&self, term: String, column: &Column) -> String;

    /// Returns the query that counts a table's current columns.
    fn count_columns(&self, table: &Table) -> Statement;

    /// Returns the column with the kind to use for reading and writing its values without loss.
    fn exact(&self, column: &Column) -> Column {
        column.clone()
    }

    /// Returns the keywords that go before the table of an `INSERT`, and those that go before `VALUES`. They ensure
    /// that it replaces no row and stores every value as given.
    fn insert_words(&self) -> (&'static str, &'static str) {
        ("INSERT INTO ", "")
    }

    /// Returns the `ORDER BY` expression for one order column, and the column description to read it with.
    fn order_term(&self, term: String, column: Column) -> (String, Column) {
        (term, column)
    }

    /// Returns the columns by which to order rows that no key tells apart. They are system columns that hold a row's
    /// physical address or, if there are none, the [made-up key](Table::ROW_KEY). A database whose
    /// [row order](Table::row_order) always covers every row needs neither.
    fn row_address(&self) -> &'static [&'static str] {
        &[]
    }

    /// Returns whether rows have no address, so that identical rows must be counted and numbered.
    fn numbers_copies(&self) -> bool {
        self.row_address() == [Table::ROW_KEY]
    }

    /// Returns the column by which rows that have no address are found.
    fn locator<'a>(&self, _table: &'a Table) -> Option<&'a Column> {
        None
    }

    /// Returns the expression that [`Syntax::decode`] turns into a row's [made-up key](Table::ROW_KEY). If the database
    /// [numbers copies](Syntax::numbers_copies), the key still lacks its number.
    fn row_key(&self, alias: &str, table: &Table) -> String;

    /// Writes the condition that a row is in the place of one of these made-up keys. It may be another row by now, or
    /// one of several identical rows. A malformed key matches nothing.
    fn has_row_key(&self, sql: &mut Sql<'_>, alias: &str, table: &Table, keys: &[Key]);

    /// Returns whether the database can use an index for the row comparison `(a, b) > (?, ?)`.
    fn compares_rows(&self) -> bool {
        true
    }

    /// Returns the largest number of keys to put in one statement.
    fn most_keys(&self) -> usize {
        500
    }

    /// Writes the condition that a row has one of these keys. `keys` must not be empty.
    fn has_key(&self, sql: &mut Sql<'_>, alias: &str, target: Target<'_>, keys: &[Key]) {
        sql.list_keys(alias, target, keys);
    }

    /// Returns the condition that the column `term` holds an integer from `low` to `high`, inclusive. Returns `None` if
    /// a range could also match other values, such as fractions.
    fn integer_range(&self, term: &str, column: &Column, (low, high): (i64, i64)) -> Option<String> {
        let is_whole = column.kind == ColumnKind::Integer && column.declared.contains("int");
        is_whole.then(|| format!("{term} BETWEEN {low} AND {high}"))
    }

    /// Returns the expression for a column of the table aliased `t`, for use in a condition that should
    /// not drive the choice of index.
    fn filter_term(&self, column: &str) -> String {
        format!("t.{}", self.quote(column))
    }

    /// Writes the condition for a [`Filter::IntIn`], [`Filter::TextIn`] or [`Filter::Among`]. Returns false,
    /// having written nothing, if it cannot be expressed without risk of missing a row.
    fn one_of(&self, sql: &mut Sql<'_>, column: &Column, filter: &Filter) -> bool;

    /// Returns the ranges of an index on the column that have every row which a [`Filter::Among`] admits. It is for a
    /// database whose planner cannot find them from [`Syntax::one_of`].
    fn value_ranges(&self, _column: &Column, _values: &[Value]) -> Option<Vec<String>> {
        None
    }

    /// Returns the SQL that searches the text column `term`, regardless of its collation.
    fn text_search(&self, term: &str) -> TextSearch;

    /// Writes a query over a JSON array of strings. For each string, the query returns its position and the position of
    /// the first string that the column treats as equal to it.
    fn group_equal(&self, sql: &mut Sql<'_>, table: &Table, column: &Column, texts: String);

    /// Returns comparisons such as `<= 5` that do not overlap. Together with `IS NULL`, they match every row that a
    /// [`Filter::NotAfter`] does. Returns `None` if the column cannot be narrowed this way.
    fn time_ranges(
        &self,
        column: &Column,
        unit: Option<TimeUnit>,
        cutoff: DateTime<Utc>,
    ) -> Option<Vec<String>>;

    /// Returns the condition that a referring column matches a referenced one, as a foreign key would compare them.
    fn refers(&self, referenced: (&str, &Column), referring: (&str, &Column), wanted: Direction) -> String;

    /// Returns the locking clause that ends a query.
    fn lock(&self, lock: Lock) -> &'static str;

    /// Returns the clause that turns an `INSERT` into an upsert, which sets `columns` in the row with the same `key`.
    fn on_conflict(&self, key: &[&str], columns: &[&str]) -> String {
        let sets: Vec<String> =
            columns.iter().map(|column| format!("{column} = excluded.{column}")).collect();
        format!(" ON CONFLICT ({}) DO UPDATE SET {}", key.join(", "), sets.join(", "))
    }
}

/// SQL fragments for searching one text column.
pub(crate) struct TextSearch {
    /// The condition that the value has a character outside printable ASCII.
    pub(crate) is_not_plain: String,
    /// The start of a call that finds a substring in the lower-cased value. The caller appends the substring and `)`.
    pub(crate) position: String,
}

/// How a query locks the rows of the table aliased `t`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Lock {
    None,
    Share,
    Update,
    /// Locks like `Update`, but skips rows that another transaction has locked.
    SkipLocked,
    /// Locks like `Update`, but fails immediately if another transaction has locked a row.
    NoWait,
}

/// A way to fetch the rows of a query as one row.
pub(crate) struct Packing {
    /// Builds the packed query from the original query, its columns, and about how many rows it returns at most.
    pub(crate) pack: fn(&str, &[Column], usize) -> String,
    /// Unpacks rows up to a limit on bytes. Returns `None` if they did not all fit, and must be fetched one by one.
    pub(crate) unpack: fn(&Row, usize) -> Option<Rows>,
}
