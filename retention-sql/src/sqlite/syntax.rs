//! SQLite's SQL syntax. Any column can hold a value of any type, so each condition must be correct for every type.
//!
//! SQLite orders NULL first, then numbers, then text, then blobs. A `+` before a column removes its affinity and keeps
//! the planner from using an index for that term.

use chrono::{DateTime, Utc};
use retention_core::store::{Column, Direction, Filter, Table};
use retention_core::{Key, TimeUnit, Value};

use super::{Sqlite, keyless};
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
    /// Converts the value to one of SQLite's own types, so that drivers need no others. Times are written in the format
    /// of `CURRENT_TIMESTAMP`.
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

    fn decode(&self, value: Value, column: &Column) -> Value {
        if column.name == Table::ROW_KEY { keyless::decode(&value) } else { value }
    }

    fn row_key(&self, alias: &str, table: &Table) -> String {
        keyless::select(self, alias, table)
    }

    fn has_row_key(&self, sql: &mut Sql<'_>, alias: &str, table: &Table, keys: &[Key]) {
        keyless::has_key(sql, alias, table, keys);
    }

    fn bytewise(&self, term: String, _: &Column) -> String {
        term + " COLLATE BINARY"
    }

    fn count_columns(&self, table: &Table) -> Statement {
        Statement::new("SELECT count(*) FROM pragma_table_xinfo(?, 'main')", [table.name.as_str().into()])
    }

    /// Uses `OR ABORT`, because a table's own `ON CONFLICT REPLACE` would delete the live row.
    fn insert_words(&self) -> (&'static str, &'static str) {
        ("INSERT OR ABORT INTO ", "")
    }

    fn can_bind(&self, _: &Value, _: &Column) -> bool {
        true
    }

    fn order_term(&self, term: String, column: Column) -> (String, Column) {
        let collation = column.collation.as_deref().map(|name| format!(" COLLATE {}", self.quote(name)));
        (term + &collation.unwrap_or_default(), column)
    }

    fn integer_range(&self, term: &str, column: &Column, (low, high): (i64, i64)) -> Option<String> {
        (affinity(column) == Affinity::Numeric)
            .then(|| format!("{term} BETWEEN {low} AND {high} AND typeof({term}) = 'integer'"))
    }

    fn filter_term(&self, column: &str) -> String {
        format!("+t.{}", self.quote(column))
    }

    fn one_of(&self, sql: &mut Sql<'_>, column: &Column, filter: &Filter) -> bool {
        let (kind, values): (_, Vec<Value>) = match filter {
            Filter::IntIn(_, numbers) => ("integer", numbers.iter().copied().map(Value::Int).collect()),
            Filter::TextIn(_, texts) => ("text", texts.iter().cloned().map(Value::Text).collect()),
            _ => return false,
        };
        sql.push(&format!(
            "(typeof({0}) NOT IN ('{kind}', 'null') OR {0} IN (",
            self.filter_term(&column.name)
        ));
        sql.list(",", values, |sql, value| sql.value(value)).push("))");
        true
    }

    /// The first range has the values of the types that sort after the column's own. It is nearly always empty.
    fn value_ranges(&self, column: &Column, values: &[Value]) -> Option<Vec<String>> {
        // This many arguments fit in a call of `char`, which spells a text with no quoting.
        const LONGEST: usize = 120;
        let mut literals = Vec::new();
        for value in values {
            match (affinity(column), value) {
                (Affinity::Numeric, Value::Int(number)) => literals.push(number.to_string()),
                (Affinity::Text, Value::Text(text)) => {
                    let codes: Vec<String> = text.chars().map(|c| u32::from(c).to_string()).collect();
                    literals.push((codes.len() <= LONGEST).then(|| format!("char({})", codes.join(",")))?);
                }
                _ => {}
            }
        }
        let term = format!("t.{}", self.quote(&column.name));
        let others = if affinity(column) == Affinity::Text { ">= x''" } else { "> 9e999" };
        (!literals.is_empty())
            .then(|| vec![format!("{term} {others}"), format!("{term} IN ({})", literals.join(","))])
    }

    fn text_search(&self, term: &str) -> TextSearch {
        TextSearch {
            is_not_plain: format!("{term} GLOB '*[^ -~]*'"),
            position: format!("instr(lower({term}), "),
        }
    }

    /// Gets the column's collation through a compound query, which takes it from its first `SELECT`. No pragma reports
    /// a column's collation.
    fn group_equal(&self, sql: &mut Sql<'_>, table: &Table, column: &Column, texts: String) {
        sql.push("SELECT i, min(i) OVER (PARTITION BY v) FROM (SELECT 0 AS i, +").column("t", &column.name);
        sql.push(" AS v FROM ")
            .table(table)
            .push(" AS t WHERE 0 UNION ALL SELECT key, value FROM json_each(");
        sql.value(texts).push("))");
    }

    /// Narrows numbers only. Text does not sort in time order, and unreadable values can sort anywhere.
    fn time_ranges(
        &self,
        column: &Column,
        unit: Option<TimeUnit>,
        cutoff: DateTime<Utc>,
    ) -> Option<Vec<String>> {
        server::numeric_ranges(unit.filter(|_| affinity(column) != Affinity::Text)?, cutoff)
    }

    /// Compares as a foreign key does. It uses the referenced column's collation, which `=` takes from its left side,
    /// and gives the referring value the referenced column's affinity.
    fn refers(&self, referenced: (&str, &Column), referring: (&str, &Column), wanted: Direction) -> String {
        let plain = match (affinity(referenced.1), affinity(referring.1)) {
            (Affinity::Numeric, _) => true,
            // The application's own joins match the integer 1 to an untyped '1', so holds on that
            // parent must count too.
            (Affinity::None, Affinity::Numeric) => wanted == Direction::Referenced,
            (own, other) => own == other,
        };
        let term = |(alias, column): (&str, &Column)| format!("{alias}.{}", self.quote(&column.name));
        format!("{} = {}{}", term(referenced), if plain { "" } else { "+" }, term(referring))
    }

    /// Returns no clause, because the single write lock covers every row.
    fn lock(&self, _: Lock) -> &'static str {
        ""
    }
}
