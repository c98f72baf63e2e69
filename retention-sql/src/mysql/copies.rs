//! The places where MySQL and MariaDB keep copies of a table's values.

use std::collections::BTreeMap;

use retention_core::store::{CopyKind, CopyPlace, ErrorKind, Result, Row, Table};

use super::catalog::name_at;
use super::syntax::quote;
use crate::Connection;
use crate::connection::RowExt;

/// Lists MySQL's histograms, which contain sample values. A row holds the schema, table and column, then the number of
/// buckets and the auto-update setting.
const HISTOGRAMS: &str = "SELECT schema_name, table_name, column_name,
    CAST(JSON_EXTRACT(histogram, '$.\"number-of-buckets-specified\"') AS SIGNED),
    CAST(JSON_EXTRACT(histogram, '$.\"auto-update\"') AS CHAR) FROM information_schema.column_statistics";
const COLUMN_STATS: &str = "SELECT db_name, table_name, column_name FROM mysql.column_stats";

/// Describes a full-text index. It keeps copies because InnoDB only marks the words of a deleted row as deleted.
pub(super) fn full_text_index(table: &Table, index: &str) -> CopyPlace {
    let remedy = format!("run `OPTIMIZE TABLE {}` after disposals", table.name);
    CopyPlace::new(format!("{}.{index}", table.name), CopyKind::SearchIndex, Some(table.name.clone()), remedy)
}

/// Returns one place for each column that has statistics. Its path holds the schema, the table, the column, the number
/// of buckets and the auto-update setting.
pub(super) async fn statistics(
    connection: &mut dyn Connection,
    is_mariadb: bool,
    tables: &BTreeMap<String, Table>,
) -> Result<Vec<CopyPlace>> {
    let (name, sql) = if is_mariadb {
        ("mysql.column_stats", COLUMN_STATS)
    } else {
        ("information_schema.column_statistics", HISTOGRAMS)
    };
    let rows = match connection.all(sql).await {
        // MariaDB shows its statistics only to a user who has been granted access to them.
        Err(error) if matches!(error.kind(), ErrorKind::Denied | ErrorKind::Other) => Vec::new(),
        rows => rows?,
    };
    let place = |row: &Row| {
        let table = tables.get(&name_at(row, 0))?;
        let remedy = format!(
            "an erasure rebuilds them if the database user has the privilege; after other disposals, analyse `{}` again",
            table.name
        );
        let path = vec![row.text(0), row.text(1), row.text(2), row.int(3).to_string(), row.text(4)];
        Some(CopyPlace::new(name, CopyKind::Statistics, Some(table.name.clone()), remedy).cleared_by(path))
    };
    Ok(rows.iter().filter_map(place).collect())
}

/// Rebuilds a column's statistics from its current rows, and returns whether that succeeded.
pub(super) async fn clear(
    connection: &mut dyn Connection,
    is_mariadb: bool,
    place: &CopyPlace,
) -> Result<bool> {
    let [schema, table, column, buckets, is_automatic] = place.path.as_slice() else { return Ok(false) };
    let column = quote(column);
    let what = if is_mariadb {
        format!("PERSISTENT FOR COLUMNS ({column}) INDEXES ()")
    } else {
        let update = if is_automatic == "true" { " AUTO UPDATE" } else { "" };
        format!("UPDATE HISTOGRAM ON {column} WITH {} BUCKETS{update}", buckets.parse::<u16>().unwrap_or(100))
    };
    let sql = format!("ANALYZE TABLE {}.{} {what}", quote(schema), quote(table));
    // `ANALYZE TABLE` reports a failure as a result row, not as an error.
    Ok(connection.all(sql.as_str()).await?.iter().all(|row| !row.text(2).eq_ignore_ascii_case("error")))
}
