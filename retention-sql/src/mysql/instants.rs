//! Reading, comparing and writing `TIMESTAMP` values exactly, in a session of any time zone.
//!
//! The session stays in the application's zone, because generated columns, their indexes and triggers all depend on
//! it. But the server shows and takes a `TIMESTAMP` as a local time, and when the clocks go back, one local time
//! stands for two instants. Only `UNIX_TIMESTAMP` of a column gives the stored instant itself.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, Utc};
use retention_core::Value;
use retention_core::store::{Column, ColumnKind, Result, Row, Table};

use crate::connection::Cells;
use crate::{Connection, Statement, records, server};

/// Takes a time in UTC as its parameter. One that the server cannot convert stays as it is, and is then refused.
pub(super) const PARAMETER: &str = "CONVERT_TZ(?, '+00:00', @@SESSION.time_zone)";

/// More seconds than any zone turns its clocks back by.
const CLOCK_CHANGE: i64 = 3 * 3600;

/// The seconds since 1970 as text, or for a zero date its usual text.
pub(super) fn select(term: &str) -> String {
    format!("IF(UNIX_TIMESTAMP({term}) > 0, CAST(UNIX_TIMESTAMP({term}) AS CHAR), CAST({term} AS CHAR))")
}

/// The instant in what [`select`] gave, unless that is a zero date.
pub(super) fn decode(bytes: &[u8]) -> Option<Value> {
    let text = std::str::from_utf8(bytes).ok()?;
    let (seconds, fraction) = text.split_once('.').unwrap_or((text, ""));
    let nanoseconds = format!("{fraction:0<9}").parse().ok()?;
    DateTime::from_timestamp(seconds.parse().ok()?, nanoseconds).map(Value::Time)
}

fn instant(value: &Value, column: &Column) -> Option<DateTime<Utc>> {
    match (column.kind == ColumnKind::Time).then(|| server::fitted(value, Some(column))) {
        Some(Value::Time(time)) if time.timestamp() > 0 => Some(time),
        Some(_) | None => None,
    }
}

/// Compares the stored instant. Bounds in local time go with that, so that an index can be used. Next to a change of
/// the clocks, they are widened by that change.
pub(super) fn comparison(term: &str, column: &Column, operator: &str, value: &Value) -> Option<String> {
    let time = instant(value, column)?;
    let seconds = time.timestamp();
    let bound = |pick: &str, at: i64, other: i64| {
        let shifted = format!("FROM_UNIXTIME({other}) + INTERVAL {} SECOND", at - other);
        format!("{pick}(FROM_UNIXTIME({at}), {shifted})")
    };
    // Most servers know no time after January 2038.
    let last = if seconds <= i32::MAX.into() { i32::MAX.into() } else { i64::from(u32::MAX) };
    let mut parts = Vec::new();
    if !operator.starts_with('<') {
        parts.push(format!("{term} >= {}", bound("LEAST", seconds, last.min(seconds + CLOCK_CHANGE))));
    }
    if !operator.starts_with('>') && seconds < last {
        parts.push(format!("{term} <= {}", bound("GREATEST", seconds + 1, (seconds - CLOCK_CHANGE).max(1))));
    }
    let micros = time.timestamp_subsec_micros();
    parts.push(format!("IFNULL(UNIX_TIMESTAMP({term}), 0) {operator} {seconds}.{micros:06}"));
    Some(format!("({})", parts.join(" AND ")))
}

/// For each row with an instant that the session's zone would store as another, that zone's offset at the instant,
/// in minutes. The server computes the same local time at that offset, and stores the right instant.
pub(super) async fn offsets(
    connection: &mut dyn Connection,
    table: &Table,
    columns: &[Column],
    rows: &[&Row],
) -> Result<Vec<Option<i64>>> {
    let seconds_of = |row: &Row| -> Vec<i64> {
        row.iter()
            .zip(columns)
            .filter_map(|(value, column)| Some(instant(value, column)?.timestamp()))
            .collect()
    };
    let all: Vec<i64> =
        rows.iter().flat_map(|row| seconds_of(row)).collect::<BTreeSet<_>>().into_iter().collect();
    let mut ambiguous = BTreeMap::new();
    for some in all.chunks(500) {
        let list: Vec<String> = some.iter().map(|seconds| format!("SELECT {seconds} AS s")).collect();
        let sql = format!(
            "SELECT CAST(s AS SIGNED), TIMESTAMPDIFF(MINUTE, utc, wall) FROM (
                 SELECT s, utc, CONVERT_TZ(utc, '+00:00', @@SESSION.time_zone) AS wall
                 FROM (SELECT s, TIMESTAMP '1970-01-01 00:00:00' + INTERVAL s SECOND AS utc FROM ({}) AS a) AS b
             ) AS c WHERE UNIX_TIMESTAMP(wall) <> s AND UNIX_TIMESTAMP(wall) > 0",
            list.join(" UNION ALL ")
        );
        ambiguous.extend(connection.all(sql.as_str()).await?.iter().map(|row| (row.int(0), row.int(1))));
    }
    // The row's other instants may be at another offset, and a generated column would then get the wrong value.
    let instants = table.columns.iter().filter(|column| column.kind == ColumnKind::Time).count();
    if !ambiguous.is_empty() && instants > 1 && table.columns.iter().any(|column| column.generated) {
        return Err(records::rejected(format!(
            "a time for `{}` falls in the hour that the session's zone has twice, and the table has generated \
             columns; if none of them depends on the zone, add `timezone=%2B00:00` to the database URL",
            table.short_name()
        )));
    }
    Ok(rows.iter().map(|row| seconds_of(row).iter().find_map(|own| ambiguous.get(own).copied())).collect())
}

/// The statement between two that switch the session to an offset, and back.
pub(super) fn at_offset(statement: Statement, minutes: i64) -> Vec<Statement> {
    let sign = if minutes < 0 { '-' } else { '+' };
    let switch =
        format!("SET SESSION time_zone = '{sign}{:02}:{:02}'", minutes.abs() / 60, minutes.abs() % 60);
    vec![switch.as_str().into(), statement, "SET SESSION time_zone = @retention_time_zone".into()]
}
