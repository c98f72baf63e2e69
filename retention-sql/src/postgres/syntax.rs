//! PostgreSQL's SQL syntax.
//!
//! Values for the application's columns are sent as text and cast on the server. So any type works, including enums and
//! domains, and a driver needs to support only a few types.

use std::fmt::Write;

use chrono::{DateTime, Utc};
use retention_core::store::{Column, ColumnKind, Direction, Filter, Table, Target};
use retention_core::{Key, TimeUnit, Value};

use super::{Postgres, keyless, wire};
use crate::sql::syntax::TextSearch;
use crate::sql::syntax::{Lock, Packing, Syntax};
use crate::sql::{Sql, column_of, path_of};
use crate::{Statement, server};

/// Formats a value as input text that PostgreSQL reads the same way under any session settings. `None` means NULL.
fn literal(value: &Value, column: &Column) -> Option<String> {
    match server::fitted(value, Some(column)) {
        Value::Null | Value::InvalidText(_) => None,
        Value::Text(text) => Some(text).filter(|text| !text.contains('\0')),
        Value::Int(number) if column.max_integer.is_some_and(|most| number > most || number < -most - 1) => {
            None
        }
        Value::Decimal(_) if column.kind == ColumnKind::Integer => None,
        Value::Blob(bytes) => Some(bytes.iter().fold("\\x".to_owned(), |mut hex, byte| {
            // Writing to a string cannot fail.
            let _ = write!(hex, "{byte:02x}");
            hex
        })),
        // chrono writes a `+` before a five-digit year.
        other => Some(other.to_string().trim_start_matches('+').to_owned()),
    }
}

fn array<'a>(values: impl Iterator<Item = &'a Value>, column: &Column) -> String {
    let element = |value: &Value| match (value, column.max_integer) {
        (Value::Int(number), None) if column.kind == ColumnKind::Integer => number.to_string(),
        _ => literal(value, column).map_or("NULL".to_owned(), |text| {
            format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
        }),
    };
    format!("{{{}}}", values.map(element).collect::<Vec<_>>().join(","))
}

/// Returns the column's type without its length, because a cast would silently truncate a value to that length.
fn type_of(column: &Column) -> &str {
    if column.declared.is_empty() { "text" } else { &column.declared }
}

impl Syntax for Postgres {
    fn parameter(&self, sql: &mut Sql<'_>, value: &Value, column: Option<&Column>) {
        if let (Value::Blob(_), Some(Column { large_object: true, .. })) = (value, column) {
            sql.push("lo_from_bytea(0, ").value(value.clone()).push(")");
            return;
        }
        let (value, cast) = match column {
            Some(column) => (literal(value, column).into(), format!("::text::{}", type_of(column))),
            None => (value.clone(), String::new()),
        };
        // A NULL parameter would need a type.
        if value.is_null() {
            sql.push("NULL");
            return;
        }
        sql.statement.params.push(value);
        let number = sql.statement.params.len();
        sql.push(&format!("${number}{cast}"));
    }

    fn evaluate_once(&self) -> (&'static str, &'static str) {
        ("(SELECT ", ")")
    }

    fn select(&self, term: String, column: &Column) -> String {
        match column.kind {
            // The first byte is a tag: `c` if the object's content follows, or `n` if a value that
            // names no object follows.
            _ if column.large_object => {
                // If the column's type is not `oid`, it can hold values that are not valid oids.
                let number = format!(
                    "CASE WHEN {term}::text !~ '^[0-9]{{1,10}}$' THEN NULL
                     WHEN {term}::text::bigint <= {} THEN {term}::text::oid END",
                    u32::MAX
                );
                format!(
                    "CASE WHEN EXISTS (SELECT FROM pg_catalog.pg_largeobject_metadata AS lo WHERE lo.oid = {number})
                     THEN 'c'::bytea || lo_get({number}) ELSE convert_to('n' || {term}::text, 'UTF8') END"
                )
            }
            // `format` gives the text that psql shows. For `inet`, a cast gives something different.
            ColumnKind::Any | ColumnKind::Other => {
                format!("CASE WHEN {term}::text IS NOT NULL THEN format('%s', {term}) END")
            }
            // The cast also removes the padding of `char(n)`.
            _ if wire::is_read_as_text(column) => term + "::text",
            _ => term,
        }
    }

    fn decode(&self, value: Value, column: &Column) -> Value {
        match value {
            Value::Blob(mut tag) if column.large_object => {
                let rest = tag.split_off(tag.len().min(1));
                if tag == b"c" { Value::Blob(rest) } else { Value::from_utf8(rest) }
            }
            value => server::parsed(value, column),
        }
    }

    fn packing(&self) -> Option<Packing> {
        Some(Packing { pack: wire::pack, unpack: wire::unpack })
    }

    fn order_term(&self, term: String, mut column: Column) -> (String, Column) {
        match column.name.as_str() {
            "tableoid" => "oid".clone_into(&mut column.declared),
            "ctid" => "tid".clone_into(&mut column.declared),
            _ => {}
        }
        (term, column)
    }

    fn row_address(&self) -> &'static [&'static str] {
        &["tableoid", "ctid"]
    }

    fn row_key(&self, alias: &str, table: &Table) -> String {
        keyless::select(self, alias, table)
    }

    fn has_row_key(&self, sql: &mut Sql<'_>, alias: &str, _: &Table, keys: &[Key]) {
        keyless::has_key(sql, alias, keys);
    }

    fn bytewise(&self, term: String, column: &Column) -> String {
        if column.kind == ColumnKind::Text { term + " COLLATE \"C\"" } else { term }
    }

    fn count_columns(&self, table: &Table) -> Statement {
        let sql = "SELECT count(*) FROM pg_catalog.pg_attribute WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped";
        Statement::new(sql, [path_of(self, table).into()])
    }

    fn exact(&self, column: &Column) -> Column {
        server::read_as(column, (column.declared == "numeric").then_some(ColumnKind::Other))
    }

    fn insert_words(&self) -> (&'static str, &'static str) {
        ("INSERT INTO ", " OVERRIDING SYSTEM VALUE")
    }

    fn most_keys(&self) -> usize {
        10_000
    }

    fn has_key(&self, sql: &mut Sql<'_>, alias: &str, target: Target<'_>, keys: &[Key]) {
        let columns: Vec<Column> = target.key.iter().map(|name| column_of(target.table, name)).collect();
        if keys.len() == 1 || columns.iter().any(|column| column.declared.ends_with("[]")) {
            sql.list_keys(alias, target, keys);
            return;
        }
        let arrays = columns.iter().enumerate().map(|(at, column)| {
            (
                array(keys.iter().filter_map(|key| key.parts().get(at)), column),
                format!("::text::{}[]", type_of(column)),
            )
        });
        // In a subquery each array is parsed once, and not for every row that it is tested against.
        sql.push("(").list(", ", &columns, |sql, column| sql.column(alias, &column.name));
        match columns.as_slice() {
            [only] => {
                sql.push(") = ANY ((SELECT ")
                    .list("", arrays, |sql, (array, cast)| sql.value(array).push(&cast));
                sql.push(&format!(")::{}[])", type_of(only)))
            }
            _ => sql
                .push(") IN (SELECT * FROM unnest(")
                .list(", ", arrays, |sql, (array, cast)| sql.value(array).push(&cast))
                .push("))"),
        };
    }

    fn one_of(&self, sql: &mut Sql<'_>, column: &Column, filter: &Filter) -> bool {
        if let Filter::TextIn(_, texts) = filter
            && column.compares_loosely
        {
            sql.push(&self.filter_term(&column.name)).push(" IN (");
            sql.list(",", texts, |sql, text| sql.value_for(column, &text.as_str().into())).push(")");
            return true;
        }
        let values: Vec<Value> = match (filter, column.kind) {
            (Filter::Among(_, values), ColumnKind::Uuid) => return sql.among_uuids(column, values),
            (Filter::IntIn(_, numbers), ColumnKind::Integer) => {
                numbers.iter().copied().map(Value::Int).collect()
            }
            (Filter::TextIn(_, texts), ColumnKind::Text) if !texts.iter().any(|text| text.contains('\0')) => {
                texts.iter().cloned().map(Value::Text).collect()
            }
            _ => return false,
        };
        sql.push(&self.select(self.filter_term(&column.name), column))
            .push(" IN (")
            .list(",", values, |sql, value| sql.value(value))
            .push(")");
        true
    }

    fn text_search(&self, term: &str) -> TextSearch {
        let text = format!("{term}::text COLLATE \"C\"");
        TextSearch { is_not_plain: format!("{text} ~ '[^ -~]'"), position: format!("strpos(lower({text}), ") }
    }

    fn group_equal(&self, sql: &mut Sql<'_>, _: &Table, column: &Column, texts: String) {
        let collate = column.collation.as_ref().map(|name| format!(" COLLATE {name}")).unwrap_or_default();
        sql.push(&format!("SELECT i, min(i) OVER (PARTITION BY v::{}{collate})", type_of(column)));
        sql.push(" FROM pg_catalog.json_array_elements_text(")
            .value(texts)
            .push("::text::json) WITH ORDINALITY AS j (v, i)");
    }

    fn time_ranges(
        &self,
        column: &Column,
        unit: Option<TimeUnit>,
        cutoff: DateTime<Utc>,
    ) -> Option<Vec<String>> {
        server::time_ranges(column, unit, cutoff, Some("+00"))
    }

    fn refers(&self, referenced: (&str, &Column), referring: (&str, &Column), _: Direction) -> String {
        let [key, mut other] =
            [referenced, referring].map(|(alias, column)| format!("{alias}.{}", self.quote(&column.name)));
        if referenced.1.period {
            return format!("{key} && {other}");
        }
        if !server::comparable(referenced.1, referring.1) {
            let lower = if server::has_uuid(referenced.1, referring.1) { "lower" } else { "" };
            return format!("{lower}({key}::text) = {lower}({other}::text)");
        }
        // A case-insensitive key such as citext matches its referring rows only if they are cast to its type.
        if referenced.1.kind == ColumnKind::Text && referenced.1.declared != referring.1.declared {
            other = format!("{other}::{}", type_of(referenced.1));
        }
        let collate =
            server::key_collation(referenced.1, referring.1).map(|collation| format!(" COLLATE {collation}"));
        format!("{key} = {other}{}", collate.unwrap_or_default())
    }

    fn lock(&self, lock: Lock) -> &'static str {
        match lock {
            Lock::None => "",
            Lock::Share => " FOR SHARE OF t",
            Lock::Update => " FOR UPDATE OF t",
            Lock::SkipLocked => " FOR UPDATE OF t SKIP LOCKED",
            Lock::NoWait => " FOR UPDATE OF t NOWAIT",
        }
    }
}
