//! Reading the schema.

use std::collections::BTreeMap;

use retention_core::Value;
use retention_core::store::{Catalog, Column, ColumnKind, ForeignKey, Result, Row, Table};

use super::copies;
use crate::connection::RowExt;
use crate::{Connection, Statement};

/// Lists the ordinary tables, each with its name, whether it is `WITHOUT ROWID`, and its definition. Views, virtual
/// tables and their shadow tables are left out.
pub(super) const TABLES: &str = "
    SELECT l.name, l.wr, m.sql FROM pragma_table_list AS l JOIN main.sqlite_master AS m ON m.name = l.name
    WHERE l.schema = 'main' AND l.type = 'table' AND m.type = 'table' AND l.name NOT LIKE 'sqlite\\_%' ESCAPE '\\'
    ORDER BY l.name";

pub(super) const TRIGGERS: &str = "SELECT name FROM main.sqlite_master WHERE type = 'trigger' AND tbl_name = ? COLLATE NOCASE ORDER BY name";

const COLUMNS: &str =
    "SELECT name, type, \"notnull\", pk, hidden FROM pragma_table_xinfo(?, 'main') ORDER BY cid";

const INDEXES: &str = "
    SELECT l.name, l.\"unique\", l.origin, i.name, i.coll
    FROM pragma_index_list(?, 'main') AS l JOIN pragma_index_xinfo(l.name, 'main') AS i
    WHERE i.key AND NOT l.partial ORDER BY l.name, i.seqno";

const FOREIGN_KEYS: &str = "SELECT id, \"table\", \"from\", \"to\", on_delete FROM pragma_foreign_key_list(?, 'main') ORDER BY id, seq";

pub(super) async fn read(connection: &mut dyn Connection) -> Result<Catalog> {
    let mut tables = Vec::new();
    let mut references = Vec::new();
    for row in connection.all(TABLES).await? {
        let mut table = Table::new(row.text(0));
        table.path.insert(0, "main".to_owned());
        let about = |sql: &str| Statement::new(sql, [Value::from(row.text(0))]);
        let definition = normalise(&row.text(2));
        add_columns(&mut table, &connection.all(about(COLUMNS)).await?, &definition);
        add_indexes(
            &mut table,
            &connection.all(about(INDEXES)).await?,
            row.int(1) != 0,
            definition.contains("collate"),
        );
        for column in table.columns.iter_mut().filter(|column| column.kind != ColumnKind::Integer) {
            column.compares_loosely = definition.contains("collate");
        }
        table.triggers = connection.all(about(TRIGGERS)).await?.iter().map(|row| row.text(0)).collect();
        references.push(connection.all(about(FOREIGN_KEYS)).await?);
        tables.push(table);
    }
    let by_name: BTreeMap<String, &Table> =
        tables.iter().map(|table| (table.name.to_ascii_lowercase(), table)).collect();
    let resolved = tables.iter().zip(&references).map(|(table, rows)| {
        let keys = rows.chunk_by(|left, right| left.int(0) == right.int(0));
        keys.filter_map(|rows| foreign_key(table, rows, &by_name)).collect()
    });
    let resolved: Vec<Vec<ForeignKey>> = resolved.collect();
    tables.iter_mut().zip(resolved).for_each(|(table, keys)| table.foreign_keys = keys);
    let mut catalog = Catalog::new(tables);
    catalog.times_are_text = true;
    catalog.copies = copies::read(connection, &catalog).await?;
    if connection.all("PRAGMA main.journal_mode").await?.iter().any(|row| row.text(0) == "off") {
        let why =
            "`journal_mode` is `off`, so a batch that fails could not be rolled back; use WAL or the default";
        catalog.unsafe_because = Some(why.to_owned());
    }
    Ok(catalog)
}

fn add_columns(table: &mut Table, rows: &[Row], definition: &str) {
    for row in rows {
        let mut column = Column::new(row.text(0), kind(&row.text(1)));
        column.declared = row.text(1);
        column.json_as_text = ["json", "jsonb"].iter().any(|name| column.declared.eq_ignore_ascii_case(name));
        column.nullable = row.int(2) == 0;
        column.generated = row.int(4) != 0;
        if matches!(column.kind, ColumnKind::Text | ColumnKind::Blob | ColumnKind::Any) {
            let declared =
                column.declared.split_once('(').and_then(|(_, rest)| leading_number(rest.trim_start()));
            column.max_length = declared
                .into_iter()
                .chain(checked_length(definition, &column.name))
                .filter(|most| *most > 0)
                .min();
        }
        table.columns.push(column);
    }
    let key: BTreeMap<i64, String> =
        rows.iter().filter(|row| row.int(3) > 0).map(|row| (row.int(3), row.text(0))).collect();
    table.primary_key = key.into_values().collect();
}

fn add_indexes(table: &mut Table, rows: &[Row], without_rowid: bool, has_collations: bool) {
    for index in rows.chunk_by(|left, right| left.text(0) == right.text(0)) {
        // An index part with no column name is an expression.
        let columns: Option<Vec<String>> =
            index.iter().map(|term| term.is_set(3).then(|| term.text(3))).collect();
        table.indexed.extend(index[0].is_set(3).then(|| index[0].text(3)));
        if index[0].text(2) != "pk" {
            table.unique.extend(columns.filter(|_| index[0].int(1) != 0));
        } else if without_rowid {
            // The key is unique only in its own collation, which need not be the column's.
            table.row_order = index.iter().map(|term| term.text(3)).collect();
            for column in table.columns.iter_mut().filter(|_| has_collations) {
                column.collation =
                    index.iter().find(|term| term.text(3) == column.name).map(|term| term.text(4));
            }
        }
    }
    if !without_rowid {
        // Pagination uses the rowid because it is never NULL, unlike a primary key, and every index ends with it.
        let unshadowed = ["rowid", "_rowid_", "oid"].into_iter().find(|name| table.column(name).is_none());
        table.row_order = unshadowed.map(str::to_owned).into_iter().collect();
        table.has_row_keys = unshadowed.is_some();
    }
}

/// Resolves a foreign key's names against the catalog, or returns `None` if that fails. SQLite keeps the names as they
/// were typed, and accepts a foreign key to a table that does not exist.
fn foreign_key(table: &Table, rows: &[Row], tables: &BTreeMap<String, &Table>) -> Option<ForeignKey> {
    let target = tables.get(&rows.first()?.text(1).to_ascii_lowercase())?;
    let resolve_columns = |table: &Table, at: usize| -> Option<Vec<String>> {
        rows.iter().map(|row| Some(table.column(&row.text(at))?.name.clone())).collect()
    };
    let references = if rows[0].is_set(3) { resolve_columns(target, 3)? } else { target.primary_key.clone() };
    let key = ForeignKey::new(resolve_columns(table, 2)?, &target.name, references);
    (key.references.len() == rows.len()).then(|| key.with_on_delete(rows[0].text(4).parse().ok()))
}

fn kind(declared: &str) -> ColumnKind {
    let kinds: [(&[&str], ColumnKind); 6] = [
        (&["INT"], ColumnKind::Integer),
        (&["CHAR", "CLOB", "TEXT"], ColumnKind::Text),
        (&["BLOB", "BINARY"], ColumnKind::Blob),
        (&["REAL", "FLOA", "DOUB", "NUM", "DEC"], ColumnKind::Fraction),
        (&["BOOL"], ColumnKind::Bool),
        (&["DATE", "TIME"], ColumnKind::LocalTime),
    ];
    let declared = declared.to_ascii_uppercase();
    kinds
        .into_iter()
        .find(|(words, _)| words.iter().any(|word| declared.contains(word)))
        .map_or(ColumnKind::Any, |(_, kind)| kind)
}

/// Lower-cases SQL and removes whitespace and quotes, so that the usual ways to write a `CHECK` look the same.
fn normalise(sql: &str) -> String {
    sql.chars()
        .filter(|c| !c.is_whitespace() && !"\"'`[]".contains(*c))
        .collect::<String>()
        .to_ascii_lowercase()
}

/// Returns the limit in a constraint such as `CHECK (length(column) <= n)`, which is how lengths are enforced in
/// SQLite. Missing a limit is safe, because the database then rejects the update.
fn checked_length(definition: &str, column: &str) -> Option<usize> {
    let call = format!("length({})", normalise(column));
    let bound = |rest: &str| match rest.strip_prefix("between") {
        Some(range) => leading_number(range.split_once("and")?.1),
        None => match ["<=", "==", "="].into_iter().find_map(|operator| rest.strip_prefix(operator)) {
            Some(number) => leading_number(number),
            None => leading_number(rest.strip_prefix('<')?)?.checked_sub(1),
        },
    };
    definition.split(&call).skip(1).filter_map(bound).filter(|most| *most > 0).min()
}

fn leading_number(text: &str) -> Option<usize> {
    text.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}
