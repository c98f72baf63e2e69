//! Reading the schema. It covers every database that the user can see, because a foreign key can cross databases.

use std::collections::BTreeMap;

use retention_core::store::{
    Catalog, Column, ColumnKind, ErrorKind, ForeignKey, OnDelete, Result, Row, StoreError, Table,
};

use super::{copies, syntax};
use crate::connection::RowExt;
use crate::trigger_text::TriggerText;
use crate::{Connection, server};

const SYSTEM: &str = "('mysql', 'information_schema', 'performance_schema', 'sys')";

/// Builds a query on `information_schema`. Each result row starts with a table's schema and name.
fn query(select: &str, from: &str, rest: &str) -> String {
    format!(
        "SELECT table_schema, table_name, {select} FROM information_schema.{from} WHERE table_schema NOT IN {SYSTEM} {rest}"
    )
}

/// Returns the rows of each foreign key, one for each of its columns. A row holds the referring schema and table, the
/// constraint's name, the referring column, and the referenced schema, table and column.
pub(super) async fn foreign_keys(connection: &mut dyn Connection) -> Result<Vec<Vec<Row>>> {
    let select = "constraint_name, column_name, referenced_table_schema, referenced_table_name, referenced_column_name";
    let rows = connection
        .all(
            query(
                select,
                "key_column_usage",
                "AND referenced_table_name IS NOT NULL ORDER BY ordinal_position",
            )
            .as_str(),
        )
        .await?;
    Ok(grouped(rows))
}

/// Returns the `ON DELETE` action of each foreign key, by its schema, table and name. MariaDB shows it only to a user who
/// has more than read access to the referring table.
async fn delete_actions(connection: &mut dyn Connection) -> Result<BTreeMap<[String; 3], OnDelete>> {
    let sql = format!(
        "SELECT constraint_schema, table_name, constraint_name, delete_rule
         FROM information_schema.referential_constraints WHERE constraint_schema NOT IN {SYSTEM}"
    );
    let rows = connection.all(sql.as_str()).await?;
    Ok(rows
        .iter()
        .filter_map(|row| Some(([0, 1, 2].map(|at| row.text(at)), row.text(3).parse().ok()?)))
        .collect())
}

/// Groups rows by their first three values. This is not left to the server, whose ordering would not
/// distinguish `a` from `A`.
fn grouped(rows: Vec<Row>) -> Vec<Vec<Row>> {
    let mut groups = BTreeMap::<_, Vec<Row>>::new();
    rows.into_iter().for_each(|row| groups.entry([0, 1, 2].map(|at| row.text(at))).or_default().push(row));
    groups.into_values().collect()
}

/// Returns one row for each trigger: its table's schema and name, its own name, its body and its event.
pub(super) async fn triggers(connection: &mut dyn Connection) -> Result<Vec<Row>> {
    let sql = format!(
        "SELECT event_object_schema, event_object_table, trigger_name, action_statement, event_manipulation
         FROM information_schema.triggers WHERE event_object_schema NOT IN {SYSTEM} ORDER BY trigger_name"
    );
    connection.all(sql.as_str()).await
}

pub(super) fn name_at(row: &Row, at: usize) -> String {
    format!("{}.{}", row.text(at), row.text(at + 1))
}

pub(super) async fn current_database(connection: &mut dyn Connection) -> Result<String> {
    let name =
        connection.all("SELECT database()").await?.pop().filter(|row| row.is_set(0)).map(|row| row.text(0));
    name.ok_or_else(|| StoreError::new(ErrorKind::Other, "no database is selected; name one in the URL"))
}

pub(super) async fn read(connection: &mut dyn Connection, is_mariadb: bool) -> Result<Catalog> {
    let home = current_database(connection).await?;
    require_all_tables_visible(connection, &home).await?;
    // Tables in the home database are named without the database, so that holds still match in a copy
    // that is restored under another name.
    let name = |row: &Row, at: usize| if row.text(at) == home { row.text(at + 1) } else { name_at(row, at) };

    let mut tables = BTreeMap::new();
    let mut without_rollback = Vec::new();
    for row in connection
        .all(
            query(
                "table_type, engine, create_options",
                "tables",
                "AND table_type NOT IN ('VIEW', 'SEQUENCE', 'TEMPORARY')",
            )
            .as_str(),
        )
        .await?
    {
        let mut table = Table::new(name(&row, 0));
        table.path = vec![row.text(0), row.text(1)];
        table.unusable = unusable(&row);
        table.has_row_keys = true;
        table.partitioned = row.text(4).contains("partitioned");
        without_rollback.extend((row.text(3) != "InnoDB").then(|| (table.name.clone(), row.text(1))));
        tables.insert(name_at(&row, 0), table);
    }
    let select =
        "column_name, data_type, column_type, is_nullable, character_maximum_length, extra, collation_name";
    for row in connection.all(query(select, "columns", "ORDER BY ordinal_position").as_str()).await? {
        tables.entry(name_at(&row, 0)).and_modify(|table| table.columns.push(column(&row)));
    }
    if is_mariadb {
        mark_json(connection, &mut tables).await?;
    }
    let mut places = copies::statistics(connection, is_mariadb, &tables).await?;
    let select = "index_name, non_unique, column_name, index_type";
    for index in grouped(connection.all(query(select, "statistics", "ORDER BY seq_in_index").as_str()).await?)
    {
        let Some(table) = tables.get_mut(&name_at(&index[0], 0)) else { continue };
        add_index(table, &index);
        places.extend(
            (index[0].text(5) == "FULLTEXT").then(|| copies::full_text_index(table, &index[0].text(2))),
        );
    }
    let keys = foreign_keys(connection).await?;
    let actions = if keys.is_empty() { BTreeMap::new() } else { delete_actions(connection).await? };
    for rows in keys {
        let action = actions.get(&[0, 1, 2].map(|at| rows[0].text(at))).copied();
        let resolve_columns = |table: usize, at: usize| -> Option<Vec<String>> {
            rows.iter()
                .map(|row| Some(tables.get(&name_at(row, table))?.column(&row.text(at))?.name.clone()))
                .collect()
        };
        let key = resolve_columns(0, 3).zip(resolve_columns(4, 6)).map(|(columns, references)| {
            ForeignKey::new(columns, name(&rows[0], 4), references).with_on_delete(action)
        });
        tables.entry(name_at(&rows[0], 0)).and_modify(|table| table.foreign_keys.extend(key));
    }
    let mut texts = Vec::new();
    for row in triggers(connection).await? {
        let Some(table) = tables.get_mut(&name_at(&row, 0)) else { continue };
        let text = TriggerText::new(&row.text(3));
        if row.text(4) != "INSERT" {
            table.triggers.push(row.text(2));
            let changed = without_rollback.iter().filter(|(_, bare)| text.may_change(bare));
            table.irreversible_effects.extend(changed.map(|(name, _)| name.clone()));
        }
        texts.push((table.name.clone(), text));
    }
    tables.values_mut().for_each(|table| table.row_order = server::row_order(table));
    let mut catalog = Catalog::new(tables.into_values().collect());
    catalog.quote = Some('`');
    for (table, text) in texts {
        places.extend(catalog.table(&table).into_iter().flat_map(|table| text.copies(table, &catalog)));
    }
    catalog.copies = places;
    Ok(catalog)
}

/// Marks the JSON columns on MariaDB, which stores JSON as text with a `json_valid` check constraint.
async fn mark_json(connection: &mut dyn Connection, tables: &mut BTreeMap<String, Table>) -> Result<()> {
    let sql = format!(
        "SELECT constraint_schema, table_name, check_clause FROM information_schema.check_constraints
         WHERE constraint_schema NOT IN {SYSTEM} AND check_clause LIKE 'json_valid(%'"
    );
    for row in connection.all(sql.as_str()).await? {
        for column in tables.get_mut(&name_at(&row, 0)).into_iter().flat_map(|table| &mut table.columns) {
            column.json_as_text |= row.text(2) == format!("json_valid({})", syntax::quote(&column.name));
        }
    }
    Ok(())
}

/// Fails unless the user can see every table of a database.
///
/// The catalog shows only tables that the user has a privilege on. A hidden table could have a cascading foreign key,
/// and InnoDB does not report cascades. The check queries a table that does not exist: a user with `SELECT` on the
/// whole database is told that it does not exist, and any other user is denied access.
pub(super) async fn require_all_tables_visible(
    connection: &mut dyn Connection,
    database: &str,
) -> Result<()> {
    let database = syntax::quote(database);
    match connection.all(format!("SELECT 1 FROM {database}.retention_no_such_table").as_str()).await {
        Err(error) if error.kind() == ErrorKind::Denied => {
            let message = format!(
                "the user cannot see every table of {database}, so references could be missed; grant it SELECT on the whole database"
            );
            Err(StoreError::new(ErrorKind::Denied, message).caused_by(error))
        }
        Err(error) if error.kind() != ErrorKind::Other => Err(error),
        Ok(_) | Err(_) => Ok(()),
    }
}

fn unusable(row: &Row) -> Option<(String, String)> {
    if row.text(3) != "InnoDB" {
        let why = format!(
            "the table uses the {} engine, so a delete and its evidence cannot be committed in one InnoDB transaction",
            row.text(3)
        );
        return Some((why, "convert it with ALTER TABLE ... ENGINE = InnoDB".to_owned()));
    }
    (row.text(2) == "SYSTEM VERSIONED").then(|| {
        (
            "the table is system-versioned, so it keeps what is deleted".to_owned(),
            "drop its system versioning".to_owned(),
        )
    })
}

fn column(row: &Row) -> Column {
    let declared = row.text(3).to_ascii_lowercase();
    let integer = |bits: u32| {
        (ColumnKind::Integer, Some((1i64 << (bits - u32::from(!row.text(4).contains("unsigned")))) - 1))
    };
    let (kind, max_integer) = match declared.as_str() {
        "tinyint" => integer(8),
        "smallint" => integer(16),
        "mediumint" => integer(24),
        "int" => integer(32),
        "bigint" | "bit" | "year" => (ColumnKind::Integer, None),
        "decimal" | "float" | "double" => (ColumnKind::Fraction, None),
        "date" => (ColumnKind::Date, None),
        "datetime" => (ColumnKind::LocalTime, None),
        "timestamp" => (ColumnKind::Time, None),
        "uuid" => (ColumnKind::Uuid, None),
        "enum" | "set" => (ColumnKind::Text, None),
        other if other.ends_with("char") || other.ends_with("text") => (ColumnKind::Text, None),
        "vector" => (ColumnKind::Blob, None),
        other if other.ends_with("binary") || other.ends_with("blob") => (ColumnKind::Blob, None),
        _ => (ColumnKind::Other, None),
    };
    let mut column = Column::new(row.text(2), kind);
    column.nullable = row.text(5) == "YES";
    column.max_length = usize::try_from(row.int(6)).ok().filter(|most| *most > 0);
    column.max_integer = max_integer;
    column.collation = row.is_set(8).then(|| row.text(8));
    // Even most binary collations ignore trailing spaces.
    column.compares_loosely = column.kind == ColumnKind::Text && column.collation.is_some();
    column.is_case_sensitive = column.collation.as_ref().is_some_and(|name| !name.ends_with("_ci"));
    // MySQL also writes DEFAULT_GENERATED, for a column that merely has a default.
    column.generated = row.text(7).contains(" GENERATED") && !row.text(7).contains("DEFAULT_GENERATED");
    column.declared = declared;
    column.unsigned = row.text(4).contains("unsigned");
    column
}

fn add_index(table: &mut Table, terms: &[Row]) {
    // An index part with no column name is an expression.
    let columns: Option<Vec<String>> =
        terms.iter().map(|term| term.is_set(4).then(|| term.text(4))).collect();
    table.indexed.extend((terms[0].is_set(4) && terms[0].text(5) == "BTREE").then(|| terms[0].text(4)));
    if terms[0].text(2) == "PRIMARY" {
        table.primary_key = columns.unwrap_or_default();
    } else if terms[0].int(3) == 0 {
        table.unique.extend(columns);
    }
}
