//! Descriptions of an application's tables.

use super::CopyPlace;

/// Every table of an application's database that a policy can name, or that can refer to one.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Catalog {
    /// The tables. Views are not among them.
    pub tables: Vec<Table>,
    /// The character that quotes names in SQL, if it is not `"`. It is used only in advice.
    pub quote: Option<char>,
    /// Whether date and time columns hold text, which an index does not sort by time. It is used only in advice.
    pub times_are_text: bool,
    /// The other places that can have copies of the tables' values.
    pub copies: Vec<CopyPlace>,
    /// Whether several nodes accept writes. In such a cluster a new hold aborts the disposals on other nodes. Only rows
    /// can then be disposed of, because removing a file or a key cannot be rolled back.
    pub clustered: bool,
    /// Why nothing can be disposed of safely over this connection, with the remedy. Holds can still be placed.
    pub unsafe_because: Option<String>,
}

/// One table. Every name in it must be spelled exactly as it is in the table or column that it refers to.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Table {
    /// The table's unique name. It must not depend on who is connected, because evidence and holds record it.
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
    /// The columns that are the first column of an index.
    pub indexed: Vec<String>,
    /// The names of its triggers.
    pub triggers: Vec<String>,
    /// For the store's own use: the columns of a total order by which it resumes a scan.
    pub row_order: Vec<String>,
    /// Whether the store can make up keys for its rows, as [`Table::ROW_KEY`] describes.
    pub has_row_keys: bool,
    /// The other tables of the catalog whose rows also belong to this table, through inheritance.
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
    /// Whether it refuses negative numbers.
    pub unsigned: bool,
    /// For the store's own use: the column's collation.
    pub collation: Option<String>,
    /// Whether the database may treat two different texts in this column as equal, as under a collation that ignores
    /// case. The engine then calls [`Records::group_equal`](super::Records::group_equal).
    pub compares_loosely: bool,
    /// Whether it is known to tell letter cases apart, although it compares loosely in some other way.
    pub is_case_sensitive: bool,
    /// Whether the database computes it, so that it cannot be set.
    pub generated: bool,
    /// Whether it is an identity column: it is generated, but gets its old value back when a row is restored.
    pub identity: bool,
    /// Whether older rows may have NULL in it, although it no longer accepts NULL.
    pub unvalidated: bool,
    /// Whether it is declared as JSON, in a database that stores JSON as plain text.
    pub json_as_text: bool,
    /// Whether it is the period of a temporal key. Other rows refer to a row by overlapping its period.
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
    /// A type that the engine has no variant for, such as JSON. It is read as text.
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
    /// Instants, which the database can convert to UTC.
    Time,
}

/// A reference from some columns of one table to a unique key of another, or of itself.
///
/// Two foreign keys are equal if they link the same columns, whatever their [`ForeignKey::on_delete`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ForeignKey {
    /// The referring columns.
    pub columns: Vec<String>,
    /// The [`Table::name`] referred to.
    pub table: String,
    /// The columns referred to, in the same order.
    pub references: Vec<String>,
    on_delete: Uncompared,
}

/// What a foreign key declares should happen to a row when the row that it refers to is deleted.
///
/// It is used only to draft a policy. What retention deletes or detaches depends on the policy alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::Display, strum::EnumString)]
#[non_exhaustive]
pub enum OnDelete {
    /// The deletion is refused, perhaps only at the end of the transaction.
    #[strum(serialize = "NO ACTION")]
    NoAction,
    /// The deletion is refused at once.
    #[strum(serialize = "RESTRICT")]
    Restrict,
    /// The referring row is deleted too.
    #[strum(serialize = "CASCADE")]
    Cascade,
    /// The referring columns are set to NULL.
    #[strum(serialize = "SET NULL")]
    SetNull,
    /// The referring columns are set to their defaults.
    #[strum(serialize = "SET DEFAULT")]
    SetDefault,
}

/// Keeps `ON DELETE` out of a foreign key's equality. A table and those that inherit from it can declare one reference
/// with different actions, and it must still be followed only once.
#[derive(Debug, Clone, Eq)]
struct Uncompared(Option<OnDelete>);

impl PartialEq for Uncompared {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

fn strings(names: impl IntoIterator<Item = impl Into<String>>) -> Vec<String> {
    names.into_iter().map(Into::into).collect()
}

/// Finds the item with this name. Failing that, finds the item whose name differs only in letter case, provided that
/// there is just one.
fn find<'a, T>(
    items: &'a [T],
    is_named: impl Fn(&T, &dyn Fn(&str) -> bool) -> bool,
    name: &str,
) -> Option<&'a T> {
    items.iter().find(|item| is_named(item, &|candidate| candidate == name)).or_else(|| {
        let mut alike =
            items.iter().filter(|item| is_named(item, &|candidate| candidate.eq_ignore_ascii_case(name)));
        alike.next().filter(|_| alike.next().is_none())
    })
}

impl Catalog {
    /// Creates a catalog of these tables.
    pub fn new(tables: Vec<Table>) -> Self {
        Catalog { tables, ..Catalog::default() }
    }

    /// Finds a table by the name that a policy gives it, with or without its schema. Letter case matters only if two
    /// tables' names differ in nothing else.
    pub fn table(&self, name: &str) -> Option<&Table> {
        find(&self.tables, |table, is_match| is_match(&table.name), name)
            .or_else(|| {
                find(&self.tables, |table, is_match| table.alias.as_deref().is_some_and(is_match), name)
            })
            .or_else(|| find(&self.tables, |table, is_match| is_match(&table.path.join(".")), name))
    }
}

impl Table {
    /// The name of the column that a store makes up as the key of a table that has none. It is not in
    /// [`Table::columns`].
    ///
    /// Its value is text: a digest of all of the row's values, a hyphen, and whatever tells the row from identical rows.
    /// The digest must not depend on where the row is stored. A key may cease to find its row once the transaction has
    /// ended, but it must never find a row with other values. Rows are never updated by such a key.
    pub const ROW_KEY: &'static str = "retention:row";

    /// Creates a table with no columns.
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

    /// Finds a column by the name that a policy gives it. Letter case is treated as in [`Catalog::table`].
    pub fn column(&self, name: &str) -> Option<&Column> {
        find(&self.columns, |column, is_match| is_match(&column.name), name)
    }

    /// Returns whether a row can belong to both tables, because they are the same table or through inheritance.
    pub(crate) fn shares_rows(&self, other: &Table) -> bool {
        std::iter::once(&self.name)
            .chain(&self.includes)
            .any(|name| *name == other.name || other.includes.contains(name))
    }

    /// Returns the name to show to people: the alias if there is one, and otherwise the name.
    pub fn short_name(&self) -> &str {
        self.alias.as_deref().unwrap_or(&self.name)
    }

    /// Returns the primary key, if there is one, and every other unique set of columns.
    pub fn unique_keys(&self) -> impl Iterator<Item = &Vec<String>> {
        std::iter::once(&self.primary_key).filter(|key| !key.is_empty()).chain(&self.unique)
    }
}

impl Column {
    /// Returns whether the database validates the column's values as JSON, and returns them as JSON text.
    pub fn is_json(&self) -> bool {
        self.kind == ColumnKind::Other && matches!(self.declared.as_str(), "json" | "jsonb")
    }

    /// Returns whether it may treat texts as equal that `other` tells apart.
    pub(crate) fn is_looser_than(&self, other: &Column) -> bool {
        self.compares_loosely
            && (!other.compares_loosely || (other.is_case_sensitive && !self.is_case_sensitive))
    }

    /// Creates a column that accepts NULL and has no length limit.
    pub fn new(name: impl Into<String>, kind: ColumnKind) -> Self {
        Column {
            name: name.into(),
            kind,
            declared: String::new(),
            nullable: true,
            max_length: None,
            max_integer: None,
            unsigned: false,
            collation: None,
            compares_loosely: false,
            is_case_sensitive: false,
            generated: false,
            identity: false,
            unvalidated: false,
            json_as_text: false,
            period: false,
            large_object: false,
        }
    }

    /// Makes the column refuse NULL.
    #[must_use]
    pub fn not_null(self) -> Self {
        Column { nullable: false, ..self }
    }

    /// Limits the length of the column's values.
    #[must_use]
    pub fn with_max_length(self, length: usize) -> Self {
        Column { max_length: Some(length), ..self }
    }
}

impl ForeignKey {
    /// Creates a foreign key from `columns` to `references` in `table`.
    pub fn new(
        columns: impl IntoIterator<Item = impl Into<String>>,
        table: impl Into<String>,
        references: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        ForeignKey {
            columns: strings(columns),
            table: table.into(),
            references: strings(references),
            on_delete: Uncompared(None),
        }
    }

    /// Sets the key's `ON DELETE` action. `None` means that it is not known.
    #[must_use]
    pub fn with_on_delete(self, action: Option<OnDelete>) -> Self {
        ForeignKey { on_delete: Uncompared(action), ..self }
    }

    /// Returns the key's `ON DELETE` action, if the store knows it.
    pub fn on_delete(&self) -> Option<OnDelete> {
        self.on_delete.0
    }
}
