//! Making up keys from a row's values and its rowid. SQLite has no hash function, so the values are digested here.

use std::fmt::Write;

use retention_core::store::Table;
use retention_core::{Key, Value};
use sha2::{Digest, Sha256};

use crate::keyless;
use crate::sql::Sql;
use crate::sql::syntax::Syntax;

fn rowid(syntax: &dyn Syntax, alias: &str, table: &Table) -> String {
    table.row_order.first().map_or("NULL".to_owned(), |name| format!("{alias}.{}", syntax.quote(name)))
}

/// Returns the expression for a row's rowid, a space, and text that differs for any other values.
pub(super) fn select(syntax: &dyn Syntax, alias: &str, table: &Table) -> String {
    let spelled = table.columns.iter().map(|column| {
        let term = format!("{alias}.{}", syntax.quote(&column.name));
        // `quote` would cut text short at a NUL.
        format!("CASE typeof({term}) WHEN 'text' THEN 't' || hex({term}) ELSE quote({term}) END")
    });
    // SQLite limits the depth of an expression, so the terms are grouped.
    let join = |terms: &[String]| format!("({})", terms.join(" || ',' || "));
    let groups: Vec<String> = spelled.collect::<Vec<_>>().chunks(50).map(join).collect();
    format!("({} || ' ' || {})", rowid(syntax, alias, table), join(&groups))
}

/// Turns the result of [`select`] into the key.
pub(super) fn decode(value: &Value) -> Value {
    let Value::Text(text) = value else { return Value::Null };
    let Some((rowid, values)) = text.split_once(' ') else { return Value::Null };
    let mut key = String::new();
    for byte in Sha256::digest(values).iter().take(16) {
        // Writing to a string cannot fail.
        let _ = write!(key, "{byte:02x}");
    }
    Value::Text(format!("{key}-{rowid}"))
}

pub(super) fn has_key(sql: &mut Sql<'_>, alias: &str, table: &Table, keys: &[Key]) {
    let rowids = keys.iter().filter_map(|key| keyless::place(key)?.parse::<i64>().ok());
    sql.push(&rowid(sql.syntax, alias, table)).push(" IN (");
    sql.list(",", rowids, |sql, rowid| sql.value(rowid)).push(")");
}
