//! The shape of an application's tables.

use super::CopyPlace;

/// Every table of an application's database that a policy can name, or that can refer to one.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Catalog {
    /// The tables. Views are not among them.
    pub tables: Vec<Table>,
    /// What SQL quotes names with, if not `"`. It is used only in advice.
    pub quote: Option<char>,
    /// Whether columns of dates and times hold text, which no index puts in order of time. It is used only in advice.
    pub times_are_text: bool,
    /// The other places that can have copies of the tables' values.
    pub copies: Vec<CopyPlace>,
    /// Whether several nodes take writes, and a hold wins there by aborting the disposals on other nodes.
    /// Only rows can then be disposed of, since a file or a key cannot be brought back.
    pub clustered: bool,
    /// Why nothing can be disposed of safely over this connection, with the remedy. Holds can still be placed.
    pub unsafe_because: Option<String>,
}

/// One table. Every name in it is spelled exactly as the name that it refers to.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Table {
    /// The name that tells it from every other table. It must not depend on who is connected, since
    /// evidence and holds record it.
    pub name: String,
    /// A shorter name that means this table on this connection.
    pub alias: Option<String>,
    /// Its name in full, one part for each level, such as `["main", "orders"]`.
    pub path: Vec<String>,
    /// Its columns.
    pub columns: Vec<Column>,
    /// The primary key's columns; empty if it has none.
    pub primary_key: Vec<String>,
    /// The other sets of columns that are unique over all rows.
    pub unique: Vec<Vec<String>>,
    /// Its references to tables.
    pub foreign_keys: Vec<ForeignKey>,
    /// The columns that lead an index.
    pub indexed: Vec<String>,
    /// The names of its triggers.
    pub triggers: Vec<String>,
    /// For the store's own use: the columns of a total order by which it resumes a scan.
    pub row_order: Vec<String>,
    /// The other tables of the catalog whose rows are also this one's, by inheritance.
    pub includes: Vec<String>,
    /// For the store's own use: whether it is partitioned.
    pub partitioned: bool,
    /// Why its rows cannot be disposed of safely at all, and the remedy.
    pub unusable: Option<(String, String)>,
    /// Why this connection may not see all of its rows, with the remedy.
    pub obscured: Option<String>,
    /// The tables that its triggers may change in a way that no rollback undoes.
    pub irreversible_effects: Vec<String>,
}

/// One column.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Column {
    /// Its name.
    pub name: String,
    /// What it is declared to hold.
    pub kind: ColumnKind,
    /// Its type as the database spells it.
    pub declared: String,
    /// Whether it accepts NULL.
    pub nullable: bool,
    /// The most characters, or for a blob bytes, that it is meant to hold.
    pub max_length: Option<usize>,
    /// The largest whole number that it holds, if that is less than `i64::MAX`.
    pub max_integer: Option<i64>,
    /// For the store's own use: its collation.
    pub collation: Option<String>,
    /// Whether the database may call two different texts in it equal, as under a collation that ignores case.
    /// The engine then asks [`Records::group_equal`](super::Records::group_equal).
    pub compares_loosely: bool,
    /// Whether the database computes it, so that it cannot be set.
    pub generated: bool,
    /// Whether, though generated, it takes its old value when a row is restored.
    pub identity: bool,
    /// Whether older rows may have NULL in it although it accepts none.
    pub unvalidated: bool,
    /// Whether it is declared as JSON, in a database that stores JSON as plain text.
    pub json_as_text: bool,
    /// Whether it is the period of a temporal key, which other rows refer to by overlapping it.
    pub period: bool,
    /// Whether it holds the number of a large object, and is read as that object's content.
    pub large_object: bool,
}

/// What a column is declared to hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ColumnKind {
    /// Anything.
    Any,
    /// One type that the engine has no word for, such as JSON. It is read as text.
    Other,
    /// True or false.
    Bool,
    /// Whole numbers.
    Integer,
    /// Numbers with a fraction.
    Fraction,
    /// Text.
    Text,
    /// Bytes.
    Blob,
    /// UUIDs.
    Uuid,
    /// Dates with no time.
    Date,
    /// Times with no zone.
    LocalTime,
    /// Times that the database places in UTC.
    Time,
}

/// A reference from some columns of one table to a unique key of another, or of itself.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ForeignKey {
    /// The referring columns.
    pub columns: Vec<String>,
    /// The [`Table::name`] referred to.
    pub table: String,
    /// The columns referred to, in the same order.
    pub references: Vec<String>,
}

fn strings(names: impl IntoIterator<Item = impl Into<String>>) -> Vec<String> {
    names.into_iter().map(Into::into).collect()
}

/// The item with this name, or else the only one that has it in another letter case.
fn find<'a, T>(
    items: &'a [T],
    is_named: impl Fn(&T, &dyn Fn(&str) -> bool) -> bool,
    name: &str,
) -> Option<&'a T> {
    items.iter().find(|item| is_named(item, &|own| own == name)).or_else(|| {
        let mut alike = items.iter().filter(|item| is_named(item, &|own| own.eq_ignore_ascii_case(name)));
        alike.next().filter(|_| alike.next().is_none())
    })
}

impl Catalog {
    /// A catalog of these tables.
    pub fn new(tables: Vec<Table>) -> Self {
        Catalog { tables, ..Catalog::default() }
    }

    /// The table that a policy means by this name, with or without its schema. Letter case matters
    /// only where two names differ in nothing else.
    pub fn table(&self, name: &str) -> Option<&Table> {
        find(&self.tables, |table, is| is(&table.name), name)
            .or_else(|| find(&self.tables, |table, is| table.alias.as_deref().is_some_and(is), name))
            .or_else(|| find(&self.tables, |table, is| is(&table.path.join(".")), name))
    }
}

impl Table {
    /// A table with no columns yet.
    pub fn new(name: impl Into<String>) -> Self {
        let name = name.into();
        Table { path: vec![name.clone()], name, ..Table::default() }
    }

    /// Adds a column.
    #[must_use]
    pub fn with_column(mut self, column: Column) -> Self {
        self.columns.push(column);
        self
    }

    /// Sets the primary key.
    #[must_use]
    pub fn with_primary_key(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.primary_key = strings(columns);
        self
    }

    /// Adds a unique constraint.
    #[must_use]
    pub fn with_unique(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.unique.push(strings(columns));
        self
    }

    /// Adds an index on one column.
    #[must_use]
    pub fn with_index(mut self, column: impl Into<String>) -> Self {
        self.indexed.push(column.into());
        self
    }

    /// Adds a foreign key.
    #[must_use]
    pub fn with_foreign_key(mut self, key: ForeignKey) -> Self {
        self.foreign_keys.push(key);
        self
    }

    /// The column that a policy means by this name. Letter case is treated as in [`Catalog::table`].
    pub fn column(&self, name: &str) -> Option<&Column> {
        find(&self.columns, |column, is| is(&column.name), name)
    }

    /// Whether some row can be reached through both tables.
    pub(crate) fn shares_rows(&self, other: &Table) -> bool {
        std::iter::once(&self.name)
            .chain(&self.includes)
            .any(|name| *name == other.name || other.includes.contains(name))
    }

    /// The name by which people know it.
    pub fn short_name(&self) -> &str {
        self.alias.as_deref().unwrap_or(&self.name)
    }

    /// The primary key, if there is one, and every other unique set of columns.
    pub fn unique_keys(&self) -> impl Iterator<Item = &Vec<String>> {
        std::iter::once(&self.primary_key).filter(|key| !key.is_empty()).chain(&self.unique)
    }
}

impl Column {
    /// Whether the database makes sure that its values are JSON, and gives them as JSON text.
    pub fn is_json(&self) -> bool {
        self.kind == ColumnKind::Other && matches!(self.declared.as_str(), "json" | "jsonb")
    }

    /// A column that accepts NULL and has no length limit.
    pub fn new(name: impl Into<String>, kind: ColumnKind) -> Self {
        Column {
            name: name.into(),
            kind,
            declared: String::new(),
            nullable: true,
            max_length: None,
            max_integer: None,
            collation: None,
            compares_loosely: false,
            generated: false,
            identity: false,
            unvalidated: false,
            json_as_text: false,
            period: false,
            large_object: false,
        }
    }

    /// Makes it refuse NULL.
    #[must_use]
    pub fn not_null(self) -> Self {
        Column { nullable: false, ..self }
    }

    /// Limits its length.
    #[must_use]
    pub fn with_max_length(self, length: usize) -> Self {
        Column { max_length: Some(length), ..self }
    }
}

impl ForeignKey {
    /// A reference from `columns` to `references` in `table`.
    pub fn new(
        columns: impl IntoIterator<Item = impl Into<String>>,
        table: impl Into<String>,
        references: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        ForeignKey { columns: strings(columns), table: table.into(), references: strings(references) }
    }
}
