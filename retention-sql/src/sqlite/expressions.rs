//! Conditions that stay right whatever a column holds, since any SQLite column can hold any type.
//!
//! SQLite orders NULL first, then numbers, then text, then blobs. A `+` before a column takes away
//! its affinity and keeps the planner from using an index for that term.

use retention_core::Value;
use retention_core::store::{Column, Direction, Filter, Table};

use super::quote;
use crate::dialect::IndexRanges;
use crate::sql::Sql;

#[derive(Clone, Copy, PartialEq)]
enum Affinity {
    Numeric,
    Text,
    None,
}

fn affinity(column: &Column) -> Affinity {
    let declared = column.declared.to_ascii_uppercase();
    let has = |words: &[&str]| words.iter().any(|word| declared.contains(word));
    if has(&["INT"]) {
        Affinity::Numeric
    } else if has(&["CHAR", "CLOB", "TEXT"]) {
        Affinity::Text
    } else if has(&["BLOB"]) || declared.is_empty() || declared == "ANY" {
        Affinity::None
    } else {
        Affinity::Numeric
    }
}

/// The value in one of SQLite's own types. Times are written as its `CURRENT_TIMESTAMP` writes them.
pub(super) fn storable(value: &Value) -> Value {
    match value {
        Value::Bool(flag) => Value::Int((*flag).into()),
        Value::Uuid(bytes) => Value::Blob(bytes.to_vec()),
        Value::Time(time) => Value::Text(time.naive_utc().to_string()),
        Value::Decimal(_) | Value::Date(_) | Value::LocalTime(_) => Value::Text(value.to_string()),
        Value::Null
        | Value::Int(_)
        | Value::Real(_)
        | Value::Text(_)
        | Value::InvalidText(_)
        | Value::Blob(_) => value.clone(),
    }
}

pub(super) fn condition(sql: &mut Sql<'_>, filter: &Filter) -> bool {
    let bare = |column: &str| format!("+t.{}", quote(column));
    let mut one_of = |column: &str, kind: &str, values: Vec<Value>| {
        sql.push(&format!("(typeof({0}) NOT IN ('{kind}', 'null') OR {0} IN (", bare(column)));
        sql.list(",", values, |sql, value| sql.value(value)).push("))");
    };
    match filter {
        Filter::IntIn(column, numbers) => {
            one_of(column, "integer", numbers.iter().copied().map(Value::Int).collect())
        }
        Filter::TextIn(column, texts) => {
            one_of(column, "text", texts.iter().cloned().map(Value::Text).collect())
        }
        Filter::Null(column) => {
            sql.push(&format!("{} IS NULL", bare(column)));
        }
        Filter::NotNull(column) => {
            sql.push(&format!("{} IS NOT NULL", bare(column)));
        }
        // Text is never narrowed: its order is not the order of time, and unreadable values sort anywhere.
        Filter::NotAfter { column, unit: Some(unit), cutoff } => {
            let (low, high) = unit.numbers_after(*cutoff);
            sql.push(&format!("({0} IS NULL OR {0} <= {low} OR {0} >= {high})", bare(column)));
        }
        _ => return false,
    }
    true
}

pub(super) fn index_ranges<'a>(table: &Table, filter: &'a Filter) -> Option<IndexRanges<'a>> {
    let (column, unit, cutoff) = filter.time_bound()?;
    let (low, high) = unit?.numbers_after(cutoff);
    let usable = table.indexed.iter().any(|indexed| indexed == column)
        && affinity(table.column(column)?) != Affinity::Text;
    let ranges = ["IS NULL".to_owned(), format!("<= {low}"), format!(">= {high}")];
    (usable && low < high).then(|| IndexRanges {
        column,
        ranges: ranges.map(|range| format!("t.{} {range}", quote(column))).into(),
    })
}

/// A foreign key compares in the referenced column's collation, which `=` takes from its left side,
/// and gives the referring value the referenced column's affinity.
pub(super) fn refers(referenced: (&str, &Column), referring: (&str, &Column), wanted: Direction) -> String {
    let plain = match (affinity(referenced.1), affinity(referring.1)) {
        (Affinity::Numeric, _) => true,
        // The application's joins find an untyped '1' from the integer 1, so its holds must count too.
        (Affinity::None, Affinity::Numeric) => wanted == Direction::Referenced,
        (own, other) => own == other,
    };
    let plus = if plain { "" } else { "+" };
    format!(
        "{}.{} = {plus}{}.{}",
        referenced.0,
        quote(&referenced.1.name),
        referring.0,
        quote(&referring.1.name)
    )
}
