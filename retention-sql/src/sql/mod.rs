//! The statement builder. Names are always quoted, and values are always passed as parameters.

pub(super) mod syntax;

use retention_core::store::{Column, ColumnKind, Filter, Row, Table, Target};
use retention_core::{Key, Value};

use crate::Statement;
use syntax::Syntax;

pub(crate) struct Sql<'a> {
    pub(crate) syntax: &'a dyn Syntax,
    pub(crate) statement: Statement,
    /// The columns that [`Sql::select`] has added to the select list, in order.
    selected: Vec<Column>,
    /// The SQL expression for each selected column.
    terms: Vec<String>,
}

/// Turns the rows of a query into the engine's values.
pub(crate) struct Decoder<'a>(&'a dyn Syntax, Vec<Column>);

impl Decoder<'_> {
    pub(crate) fn apply(&self, rows: &mut [Row]) {
        for (value, column) in rows.iter_mut().flat_map(|row| row.iter_mut().zip(&self.1)) {
            *value = self.0.decode(std::mem::replace(value, Value::Null), column);
        }
    }
}

/// Returns a table's column by name. A column that the catalog does not list, such as a rowid, gets the kind `Any`.
pub(crate) fn column_of(table: &Table, name: &str) -> Column {
    let listed = table.columns.iter().find(|column| column.name == name);
    let kind = if name == Table::ROW_KEY { ColumnKind::Text } else { ColumnKind::Any };
    listed.cloned().unwrap_or_else(|| Column::new(name, kind))
}

/// Returns the expression for a column of the table called `alias`, or for its [made-up key](Table::ROW_KEY).
pub(crate) fn term_of(syntax: &dyn Syntax, alias: &str, table: &Table, name: &str) -> String {
    if name == Table::ROW_KEY {
        syntax.row_key(alias, table)
    } else {
        format!("{alias}.{}", syntax.quote(name))
    }
}

pub(crate) fn path_of(syntax: &dyn Syntax, table: &Table) -> String {
    table.path.iter().map(|part| syntax.quote(part)).collect::<Vec<_>>().join(".")
}

impl<'a> Sql<'a> {
    pub(crate) fn new(syntax: &'a dyn Syntax, start: &str) -> Self {
        Sql { syntax, statement: start.into(), selected: Vec::new(), terms: Vec::new() }
    }

    /// Appends raw SQL. Never pass text that comes from the user.
    pub(crate) fn push(&mut self, sql: &str) -> &mut Self {
        self.statement.sql.push_str(sql);
        self
    }

    pub(crate) fn name(&mut self, name: &str) -> &mut Self {
        self.push(&self.syntax.quote(name))
    }

    pub(crate) fn table(&mut self, table: &Table) -> &mut Self {
        self.push(&path_of(self.syntax, table))
    }

    /// Appends a column name. It is always qualified, because SQLite reads an unknown bare name in
    /// double quotes as a string.
    pub(crate) fn column(&mut self, alias: &str, name: &str) -> &mut Self {
        self.push(alias).push(".").name(name)
    }

    /// Adds columns to the select list.
    pub(crate) fn select(&mut self, alias: &str, columns: impl IntoIterator<Item = Column>) -> &mut Self {
        for column in columns {
            self.select_term(format!("{alias}.{}", self.syntax.quote(&column.name)), column);
        }
        self
    }

    /// Adds an expression to the select list, to be read as `column`. Returns its position.
    pub(crate) fn select_term(&mut self, term: String, column: Column) -> usize {
        let term = self.syntax.select(term, &column);
        self.push(if self.selected.is_empty() { "" } else { ", " }).push(&term).selected.push(column);
        self.terms.push(term);
        self.selected.len() - 1
    }

    /// Works like [`Sql::select_term`], but does not add an expression that is in the list already.
    pub(crate) fn select_once(&mut self, term: &str, column: &Column) -> usize {
        let selected = self.syntax.select(term.to_owned(), column);
        let found = self.terms.iter().zip(&self.selected).position(|own| own == (&selected, column));
        found.unwrap_or_else(|| self.select_term(term.to_owned(), column.clone()))
    }

    pub(crate) fn select_named(&mut self, alias: &str, table: &Table, names: &[String]) -> &mut Self {
        for name in names {
            self.select_term(term_of(self.syntax, alias, table, name), column_of(table, name));
        }
        self
    }

    pub(crate) fn selected(&self) -> &[Column] {
        &self.selected
    }

    pub(crate) fn value(&mut self, value: impl Into<Value>) -> &mut Self {
        self.syntax.parameter(self, &value.into(), None);
        self
    }

    pub(crate) fn value_for(&mut self, column: &Column, value: &Value) -> &mut Self {
        self.syntax.parameter(self, value, Some(column));
        self
    }

    /// Appends the comparison of a column with a value. `term` is the column's SQL expression.
    pub(crate) fn compare(
        &mut self,
        term: &str,
        column: &Column,
        operator: &str,
        value: &Value,
    ) -> &mut Self {
        match self.syntax.comparison(term, column, operator.trim(), value) {
            Some(condition) => self.push(&condition),
            None => self.push(term).push(operator).value_for(column, value),
        }
    }

    /// Works like [`Sql::value_for`], for a value that is compared with many rows and should be converted only once.
    pub(crate) fn constant_for(&mut self, column: &Column, value: &Value) -> &mut Self {
        let (before, after) = self.syntax.evaluate_once();
        self.push(before).value_for(column, value).push(after)
    }

    pub(crate) fn list<T>(
        &mut self,
        separator: &str,
        items: impl IntoIterator<Item = T>,
        mut write: impl FnMut(&mut Self, T) -> &mut Self,
    ) -> &mut Self {
        for (position, item) in items.into_iter().enumerate() {
            if position > 0 {
                self.push(separator);
            }
            write(self, item);
        }
        self
    }

    /// Appends the condition that a row has one of these keys. `keys` must not be empty.
    pub(crate) fn has_key(&mut self, alias: &str, target: Target<'_>, keys: &[Key]) -> &mut Self {
        if target.is_keyless() {
            self.syntax.has_row_key(self, alias, target.table, keys);
        } else {
            self.syntax.has_key(self, alias, target, keys);
        }
        self
    }

    /// Appends the condition of [`Sql::has_key`], using one parameter for each value.
    pub(crate) fn list_keys(&mut self, alias: &str, target: Target<'_>, keys: &[Key]) -> &mut Self {
        let columns: Vec<Column> = target.key.iter().map(|name| column_of(target.table, name)).collect();
        if let ([column], [_, _, ..]) = (columns.as_slice(), keys)
            && column.kind != ColumnKind::Time
        {
            self.column(alias, &column.name).push(" IN (");
            return self
                .list(",", keys.iter().flat_map(Key::parts), |sql, value| sql.value_for(column, value))
                .push(")");
        }
        // Databases use an index for this form more reliably than for a list of row values.
        self.push("(").list(" OR ", keys, |sql, key| {
            sql.list(" AND ", columns.iter().zip(key.parts()), |sql, (column, value)| {
                sql.compare(&format!("{alias}.{}", sql.syntax.quote(&column.name)), column, " = ", value)
            })
        });
        self.push(")")
    }

    /// Appends the condition that a column of UUIDs has one of the values. Returns false, having written nothing, if they
    /// are not all UUIDs.
    pub(crate) fn among_uuids(&mut self, column: &Column, values: &[Value]) -> bool {
        let fits = !values.is_empty() && values.iter().all(|value| matches!(value, Value::Uuid(_)));
        if fits {
            self.column("t", &column.name).push(" IN (");
            self.list(",", values, |sql, value| sql.value_for(column, value)).push(")");
        }
        fits
    }

    /// Appends a condition on the table aliased `t`. It matches every row that the filter does, and possibly more.
    pub(crate) fn filter(&mut self, table: &Table, filter: &Filter) -> &mut Self {
        let syntax = self.syntax;
        match filter {
            Filter::And(all) if !all.is_empty() => {
                self.push("(").list(" AND ", all, |sql, part| sql.filter(table, part)).push(")")
            }
            Filter::Or(any) if !any.is_empty() => {
                self.push("(").list(" OR ", any, |sql, part| sql.filter(table, part)).push(")")
            }
            Filter::Or(_) => self.push("1 = 0"),
            Filter::Null(column) => self.push(&syntax.filter_term(column)).push(" IS NULL"),
            Filter::NotNull(column) => self.push(&syntax.filter_term(column)).push(" IS NOT NULL"),
            Filter::IntIn(column, _) | Filter::TextIn(column, _) | Filter::Among(column, _)
                if syntax.one_of(self, &column_of(table, column), filter) =>
            {
                self
            }
            Filter::TextLike { column, texts, fragments, .. } => {
                self.text_like(&column_of(table, column), texts, fragments)
            }
            Filter::NotAfter { column, unit, cutoff } => {
                match syntax.time_ranges(&column_of(table, column), *unit, *cutoff) {
                    Some(ranges) => {
                        let term = syntax.filter_term(column);
                        self.push(&format!("({term} IS NULL"))
                            .list("", ranges, |sql, range| sql.push(&format!(" OR {term} {range}")))
                            .push(")")
                    }
                    None => self.push("1 = 1"),
                }
            }
            _ => self.push("1 = 1"),
        }
    }

    pub(crate) fn finish(&mut self) -> Statement {
        std::mem::replace(&mut self.statement, "".into())
    }

    pub(crate) fn finish_query(&mut self) -> (Statement, Decoder<'a>) {
        self.terms.clear();
        (self.finish(), Decoder(self.syntax, std::mem::take(&mut self.selected)))
    }
}
