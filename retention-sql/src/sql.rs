//! Building a statement. Names go through quoting and values through parameters, with no third way.

use retention_core::store::{Filter, Table, Target};
use retention_core::{Key, Value};

use crate::Statement;
use crate::dialect::Dialect;

pub(crate) struct Sql<'a> {
    pub(crate) dialect: &'a dyn Dialect,
    pub(crate) statement: Statement,
}

impl<'a> Sql<'a> {
    pub(crate) fn new(dialect: &'a dyn Dialect, start: &str) -> Self {
        Sql { dialect, statement: start.into() }
    }

    /// Appends SQL of our own, never anything of the user's.
    pub(crate) fn push(&mut self, sql: &str) -> &mut Self {
        self.statement.sql.push_str(sql);
        self
    }

    pub(crate) fn name(&mut self, name: &str) -> &mut Self {
        self.push(&self.dialect.quote(name))
    }

    pub(crate) fn table(&mut self, table: &Table) -> &mut Self {
        self.list(".", &table.path, |sql, part| sql.name(part))
    }

    /// Always with its alias: SQLite reads an unknown bare name in double quotes as a string.
    pub(crate) fn column(&mut self, alias: &str, name: &str) -> &mut Self {
        self.push(alias).push(".").name(name)
    }

    pub(crate) fn value(&mut self, value: impl Into<Value>) -> &mut Self {
        self.dialect.parameter(self, &value.into(), None);
        self
    }

    pub(crate) fn value_for(&mut self, table: &Table, column: &str, value: &Value) -> &mut Self {
        self.dialect.parameter(self, value, table.column(column));
        self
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

    /// The condition that a row has one of these keys, of which there is at least one.
    pub(crate) fn has_key(&mut self, alias: &str, target: Target<'_>, keys: &[Key]) -> &mut Self {
        if let ([column], [_, _, ..]) = (target.key, keys) {
            let (dialect, described) = (self.dialect, target.table.column(column));
            self.column(alias, column).push(" IN (");
            self.list(",", keys.iter().flat_map(Key::parts), |sql, value| {
                dialect.parameter(sql, value, described);
                sql
            });
            return self.push(")");
        }
        // Databases use an index for this form more reliably than for a list of row values.
        self.push("(").list(" OR ", keys, |sql, key| {
            sql.list(" AND ", target.key.iter().zip(key.parts()), |sql, (column, value)| {
                sql.column(alias, column).push(" = ").value_for(target.table, column, value)
            })
        });
        self.push(")")
    }

    /// A condition on the table aliased `t` that admits at least the rows that the filter does.
    pub(crate) fn filter(&mut self, table: &Table, filter: &Filter) -> &mut Self {
        match filter {
            Filter::And(all) if !all.is_empty() => {
                self.push("(").list(" AND ", all, |sql, part| sql.filter(table, part)).push(")")
            }
            Filter::Or(any) if !any.is_empty() => {
                self.push("(").list(" OR ", any, |sql, part| sql.filter(table, part)).push(")")
            }
            Filter::Or(_) => self.push("1 = 0"),
            _ if self.dialect.condition(self, table, filter) => self,
            _ => self.push("1 = 1"),
        }
    }

    pub(crate) fn finish(&mut self) -> Statement {
        std::mem::replace(&mut self.statement, "".into())
    }
}
