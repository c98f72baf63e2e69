//! Making up keys from a row's values.
//!
//! No index can find a digest. So the key also has the value of one column, the *locator*, by which the server finds
//! the few rows that are worth digesting.

use std::collections::BTreeSet;

use retention_core::store::{Column, ColumnKind, Table, Target};
use retention_core::{Key, Value};

use crate::keyless;
use crate::sql::Sql;
use crate::sql::syntax::Syntax;

/// Returns the locator: a column of times or of integers, with an index if there is one.
pub(super) fn locator(table: &Table) -> Option<&Column> {
    let is_time =
        |column: &Column| matches!(column.kind, ColumnKind::Time | ColumnKind::LocalTime | ColumnKind::Date);
    let usable = table.columns.iter().filter(|column| {
        is_time(column) || column.declared.ends_with("int") && column.kind == ColumnKind::Integer
    });
    usable.min_by_key(|column| {
        (!table.indexed.contains(&column.name), !is_time(column), column.max_integer.is_some())
    })
}

/// Returns the expression for a row's digest, a hyphen and its locator.
pub(super) fn select(syntax: &dyn Syntax, alias: &str, table: &Table) -> String {
    let term = |column: &Column| format!("{alias}.{}", syntax.quote(&column.name));
    let spelled = table.columns.iter().map(|column| {
        let value = match (column.kind, column.declared.as_str()) {
            // As text, a FLOAT has only six digits.
            (_, "float" | "double") => format!("{} + 0e0", term(column)),
            (ColumnKind::Text | ColumnKind::Blob | ColumnKind::Other, _) => {
                format!("SHA2(CAST({} AS BINARY), 256)", term(column))
            }
            _ => syntax.select(term(column), column),
        };
        format!("IFNULL(CAST({value} AS BINARY), 'n')")
    });
    let values = spelled.collect::<Vec<_>>().join(", ");
    let place = locator(table).map_or("''".to_owned(), |column| {
        format!("IFNULL(REPLACE(CAST({} AS CHAR), ' ', 'T'), '')", syntax.select(term(column), column))
    });
    format!("CAST(CONCAT(LEFT(SHA2(CONCAT_WS(',', {values}), 256), 32), '-', {place}) AS BINARY)")
}

pub(super) fn has_key(sql: &mut Sql<'_>, alias: &str, table: &Table, keys: &[Key]) {
    let syntax = sql.syntax;
    let wanted: BTreeSet<&str> = keys.iter().filter_map(keyless::unnumbered).collect();
    let mut places: BTreeSet<&str> = wanted.iter().filter_map(|key| Some(key.split_once('-')?.1)).collect();
    if places.is_empty() {
        sql.push("1 = 0");
        return;
    }
    if let Some(column) = locator(table) {
        sql.push("(");
        if places.remove("") {
            sql.column(alias, &column.name).push(if places.is_empty() { " IS NULL" } else { " IS NULL OR " });
        }
        let value = |place: &str| Key::from(syntax.decode(Value::Blob(place.into()), column));
        let values: Vec<Key> = places.into_iter().map(value).collect();
        if !values.is_empty() {
            sql.list_keys(alias, Target::new(table, std::slice::from_ref(&column.name)), &values);
        }
        sql.push(") AND ");
    }
    sql.push(&select(syntax, alias, table)).push(" IN (");
    sql.list(",", wanted, |sql, key| sql.value(key)).push(")");
}
