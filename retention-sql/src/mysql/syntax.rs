//! MySQL's SQL syntax.
//!
//! Drivers return numbers as numbers, and everything else as bytes. Times and decimals are read as text, because
//! drivers turn zero dates into NULL and round what they cannot represent.

use chrono::{DateTime, Utc};
use retention_core::store::{Column, ColumnKind, Direction, Filter, Table};
use retention_core::{Key, TimeUnit, Value};

use super::{MySql, instants, keyless};
use crate::sql::Sql;
use crate::sql::syntax::TextSearch;
use crate::sql::syntax::{Lock, Syntax};
use crate::{Statement, server};

pub(super) fn quote(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// Returns the SQL to put before and after a string to give it the column's character set and collation.
fn as_column(column: &Column) -> (&'static str, String) {
    let collation = column.collation.as_deref().unwrap_or("utf8mb4_bin");
    let characters = collation.split('_').next().unwrap_or(collation);
    ("CONVERT(", format!(" USING {}) COLLATE {}", quote(characters), quote(collation)))
}

impl Syntax for MySql {
    fn quote(&self, name: &str) -> String {
        quote(name)
    }

    fn parameter(&self, sql: &mut Sql<'_>, value: &Value, column: Option<&Column>) {
        // The casts are needed because a decimal or a large integer loses digits when compared with text or a double.
        let (placeholder, value) = match server::fitted(value, column) {
            value if column.is_some_and(|column| column.declared == "float") => ("CAST(? AS FLOAT)", value),
            Value::Decimal(digits) if digits.contains('.') => ("CAST(? AS DECIMAL(65, 30))", digits.into()),
            Value::Decimal(digits) => ("CAST(? AS DECIMAL(65, 0))", digits.into()),
            Value::Time(time) => (instants::PARAMETER, time.naive_utc().to_string().into()),
            value @ (Value::Uuid(_) | Value::Date(_) | Value::LocalTime(_)) => {
                ("?", value.to_string().into())
            }
            value => ("?", value),
        };
        sql.push(placeholder).statement.params.push(value);
    }

    fn comparison(&self, term: &str, column: &Column, operator: &str, value: &Value) -> Option<String> {
        instants::comparison(term, column, operator, value)
    }

    fn select(&self, term: String, column: &Column) -> String {
        match (column.kind, column.declared.as_str()) {
            (ColumnKind::Integer, "bit" | "year" | "enum" | "set") => format!("CAST({term} + 0 AS UNSIGNED)"),
            (ColumnKind::Integer | ColumnKind::Text | ColumnKind::Blob, _)
            | (ColumnKind::Fraction, "float" | "double") => term,
            (ColumnKind::Time, _) => instants::select(&term),
            _ => format!("CAST({term} AS CHAR)"),
        }
    }

    fn decode(&self, value: Value, column: &Column) -> Value {
        match value {
            Value::Blob(bytes) if column.kind == ColumnKind::Time => {
                instants::decode(&bytes).unwrap_or_else(|| Value::from_utf8(bytes))
            }
            Value::Blob(bytes) if column.kind != ColumnKind::Blob => {
                server::parsed(Value::from_utf8(bytes), column)
            }
            other => other,
        }
    }

    /// Reads an enum or a set by its position, because MySQL sorts it by position but compares it with text by label.
    fn order_term(&self, term: String, mut column: Column) -> (String, Column) {
        if matches!(column.declared.as_str(), "enum" | "set") {
            column.kind = ColumnKind::Integer;
        }
        (term, column)
    }

    fn row_address(&self) -> &'static [&'static str] {
        &[Table::ROW_KEY]
    }

    fn locator<'a>(&self, table: &'a Table) -> Option<&'a Column> {
        keyless::locator(table)
    }

    fn row_key(&self, alias: &str, table: &Table) -> String {
        keyless::select(self, alias, table)
    }

    fn has_row_key(&self, sql: &mut Sql<'_>, alias: &str, table: &Table, keys: &[Key]) {
        keyless::has_key(sql, alias, table, keys);
    }

    fn bytewise(&self, term: String, column: &Column) -> String {
        if column.kind == ColumnKind::Text {
            format!("CAST(CONVERT({term} USING utf8mb4) AS BINARY)")
        } else {
            term
        }
    }

    fn count_columns(&self, table: &Table) -> Statement {
        let sql = "SELECT count(*) FROM information_schema.columns WHERE table_schema = ? AND table_name = ?";
        Statement::new(sql, table.path.iter().map(|part| part.as_str().into()))
    }

    fn exact(&self, column: &Column) -> Column {
        const SHAPES: [&str; 5] = ["geometry", "point", "linestring", "polygon", "collection"];
        let is_shape = SHAPES.iter().any(|shape| column.declared.ends_with(shape));
        server::read_as(
            column,
            is_shape
                .then_some(ColumnKind::Blob)
                .or((column.declared == "decimal").then_some(ColumnKind::Other)),
        )
    }

    fn compares_rows(&self) -> bool {
        false
    }

    fn one_of(&self, sql: &mut Sql<'_>, column: &Column, filter: &Filter) -> bool {
        let term = self.select(self.filter_term(&column.name), column);
        match (filter, column.kind) {
            (Filter::Among(_, values), ColumnKind::Uuid) => return sql.among_uuids(column, values),
            (Filter::IntIn(_, numbers), ColumnKind::Integer) => {
                sql.push(&term).push(" IN (").list(",", numbers, |sql, number| sql.value(*number))
            }
            // Comparing with a value that the column's character set cannot hold is an error, so each
            // value is converted first.
            (Filter::TextIn(_, texts), ColumnKind::Text) => {
                let (before, after) = as_column(column);
                sql.push(&term).push(" IN (");
                sql.list(",", texts, |sql, text| sql.push(before).value(text.as_str()).push(&after))
            }
            _ => return false,
        };
        sql.push(")");
        true
    }

    fn text_search(&self, term: &str) -> TextSearch {
        let text = format!("CONVERT({term} USING utf8mb4) COLLATE utf8mb4_bin");
        TextSearch {
            is_not_plain: format!("{text} REGEXP '[^ -~]'"),
            position: format!("INSTR(LOWER({text}), "),
        }
    }

    /// Conversion turns a character that the column's character set lacks into `?`. So strings that lose a character
    /// are grouped separately from those that do not.
    fn group_equal(&self, sql: &mut Sql<'_>, _: &Table, column: &Column, texts: String) {
        let (before, after) = as_column(column);
        let converted = format!("{before}j.v{after}");
        let is_whole = format!("{} = CAST(j.v AS BINARY)", self.bytewise(converted.clone(), column));
        sql.push(&format!(
            "SELECT CAST(j.i AS SIGNED), CAST(min(j.i) OVER (PARTITION BY {is_whole}, {converted}) AS SIGNED)"
        ));
        sql.push(" FROM JSON_TABLE(CONVERT(").value(texts).push(" USING utf8mb4), '$[*]'");
        sql.push(" COLUMNS (i FOR ORDINALITY, v TEXT CHARACTER SET utf8mb4 PATH '$')) AS j");
    }

    fn time_ranges(
        &self,
        column: &Column,
        unit: Option<TimeUnit>,
        cutoff: DateTime<Utc>,
    ) -> Option<Vec<String>> {
        server::time_ranges(column, unit, cutoff, None)
    }

    /// Compares text with a number as text. By default MySQL compares them as numbers, so `1x` would refer to 1.
    fn refers(&self, referenced: (&str, &Column), referring: (&str, &Column), _: Direction) -> String {
        let [key, other] =
            [referenced, referring].map(|(alias, column)| format!("{alias}.{}", self.quote(&column.name)));
        if !server::comparable(referenced.1, referring.1) {
            let text = |term: &str| match server::has_uuid(referenced.1, referring.1) {
                true => format!("CAST(LOWER(CAST({term} AS CHAR)) AS BINARY)"),
                false => format!("CAST({term} AS BINARY)"),
            };
            return format!("{} = {}", text(&key), text(&other));
        }
        // MySQL, unlike MariaDB, compares timestamps by local time, and two different instants can have
        // the same local time.
        if [referenced.1.kind, referring.1.kind] == [ColumnKind::Time; 2] && !self.is_mariadb() {
            return format!("UNIX_TIMESTAMP({key}) = UNIX_TIMESTAMP({other})");
        }
        match server::key_collation(referenced.1, referring.1) {
            Some(collation) => {
                let characters = self.quote(collation.split('_').next().unwrap_or(collation));
                // Conversion turns a character that the key's character set lacks into `?`, which could match a
                // different key. So the condition also requires that the conversion lost nothing.
                let converted = format!("CONVERT({other} USING {characters})");
                let [after, before] =
                    [&converted, &other].map(|term| self.bytewise(term.clone(), referring.1));
                format!("{key} = {converted} COLLATE {} AND {after} = {before}", self.quote(collation))
            }
            None => format!("{key} = {other}"),
        }
    }

    fn lock(&self, lock: Lock) -> &'static str {
        match lock {
            Lock::None => "",
            Lock::Share => " LOCK IN SHARE MODE",
            Lock::Update => " FOR UPDATE",
            Lock::SkipLocked => " FOR UPDATE SKIP LOCKED",
            Lock::NoWait => " FOR UPDATE NOWAIT",
        }
    }

    fn on_conflict(&self, _: &[&str], columns: &[&str]) -> String {
        let sets: Vec<String> = columns.iter().map(|column| format!("{column} = VALUES({column})")).collect();
        format!(" ON DUPLICATE KEY UPDATE {}", sets.join(", "))
    }
}
