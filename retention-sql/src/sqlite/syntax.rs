//! SQLite's spelling, which stays right whatever a column holds, since any column can hold any type.
//!
//! SQLite orders NULL first, then numbers, then text, then blobs. A `+` before a column takes away
//! its affinity and keeps the planner from using an index for that term.

use chrono::{DateTime, Utc};
use retention_core::store::{Column, Direction, Filter, Table};
use retention_core::{TimeUnit, Value};

use super::Sqlite;
use crate::sql::Sql;
use crate::sql::syntax::TextSearch;
use crate::sql::syntax::{Lock, Syntax};
use crate::{Statement, server};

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

impl Syntax for Sqlite {
    /// Drivers get only SQLite's own types. Times are written as its `CURRENT_TIMESTAMP` writes them.
    fn parameter(&self, sql: &mut Sql<'_>, value: &Value, _: Option<&Column>) {
        let (placeholder, value) = match value {
            Value::Bool(flag) => ("?", Value::Int((*flag).into())),
            Value::Uuid(bytes) => ("?", Value::Blob(bytes.to_vec())),
            Value::Time(time) => ("?", Value::Text(time.naive_utc().to_string())),
            Value::Decimal(_) | Value::Date(_) | Value::LocalTime(_) => ("?", Value::Text(value.to_string())),
            Value::InvalidText(bytes) => ("CAST(? AS TEXT)", Value::Blob(bytes.clone())),
            Value::Null | Value::Int(_) | Value::Real(_) | Value::Text(_) | Value::Blob(_) => {
                ("?", value.clone())
            }
        };
        sql.push(placeholder).statement.params.push(value);
    }

    fn bytewise(&self, term: String, _: &Column) -> String {
        term + " COLLATE BINARY"
    }

    fn count_columns(&self, table: &Table) -> Statement {
        Statement::new("SELECT count(*) FROM pragma_table_xinfo(?, 'main')", [table.name.as_str().into()])
    }

    /// A table's own `ON CONFLICT REPLACE` would delete the live row.
    fn insert_words(&self) -> (&'static str, &'static str) {
        ("INSERT OR ABORT INTO ", "")
    }

    fn can_say(&self, _: &Value, _: &Column) -> bool {
        true
    }

    fn order_term(&self, term: String, column: Column) -> (String, Column) {
        let collation = column.collation.as_deref().map(|name| format!(" COLLATE {}", self.quote(name)));
        (term + &collation.unwrap_or_default(), column)
    }

    fn among(&self, term: &str, column: &Column, (low, high): (i64, i64)) -> Option<String> {
        (affinity(column) == Affinity::Numeric)
            .then(|| format!("{term} BETWEEN {low} AND {high} AND typeof({term}) = 'integer'"))
    }

    fn tested(&self, column: &str) -> String {
        format!("+t.{}", self.quote(column))
    }

    fn one_of(&self, sql: &mut Sql<'_>, column: &Column, filter: &Filter) -> bool {
        let (kind, values): (_, Vec<Value>) = match filter {
            Filter::IntIn(_, numbers) => ("integer", numbers.iter().copied().map(Value::Int).collect()),
            Filter::TextIn(_, texts) => ("text", texts.iter().cloned().map(Value::Text).collect()),
            _ => return false,
        };
        sql.push(&format!("(typeof({0}) NOT IN ('{kind}', 'null') OR {0} IN (", self.tested(&column.name)));
        sql.list(",", values, |sql, value| sql.value(value)).push("))");
        true
    }

    fn text_search(&self, term: &str) -> TextSearch {
        TextSearch {
            is_not_plain: format!("{term} GLOB '*[^ -~]*'"),
            position: format!("instr(lower({term}), "),
        }
    }

    /// No pragma gives a column's collation, but a compound query takes it from its first part.
    fn group_equal(&self, sql: &mut Sql<'_>, table: &Table, column: &Column, texts: String) {
        sql.push("SELECT i, min(i) OVER (PARTITION BY v) FROM (SELECT 0 AS i, +").column("t", &column.name);
        sql.push(" AS v FROM ")
            .table(table)
            .push(" AS t WHERE 0 UNION ALL SELECT key, value FROM json_each(");
        sql.value(texts).push("))");
    }

    /// Text is never narrowed: its order is not the order of time, and unreadable values sort anywhere.
    fn time_ranges(
        &self,
        column: &Column,
        unit: Option<TimeUnit>,
        cutoff: DateTime<Utc>,
    ) -> Option<Vec<String>> {
        server::numeric_ranges(unit.filter(|_| affinity(column) != Affinity::Text)?, cutoff)
    }

    /// A foreign key compares in the referenced column's collation, which `=` takes from its left side,
    /// and gives the referring value the referenced column's affinity.
    fn refers(&self, referenced: (&str, &Column), referring: (&str, &Column), wanted: Direction) -> String {
        let plain = match (affinity(referenced.1), affinity(referring.1)) {
            (Affinity::Numeric, _) => true,
            // The application's joins find an untyped '1' from the integer 1, so its holds must count too.
            (Affinity::None, Affinity::Numeric) => wanted == Direction::Referenced,
            (own, other) => own == other,
        };
        let term = |(alias, column): (&str, &Column)| format!("{alias}.{}", self.quote(&column.name));
        format!("{} = {}{}", term(referenced), if plain { "" } else { "+" }, term(referring))
    }

    /// The one write lock covers every row.
    fn lock(&self, _: Lock) -> &'static str {
        ""
    }
}
