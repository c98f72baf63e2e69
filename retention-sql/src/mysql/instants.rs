//! Reading, comparing and writing `TIMESTAMP` values exactly, in a session of any time zone.
//!
//! The session stays in the application's time zone, because generated columns, their indexes and triggers all depend
//! on it. But the server sends and receives a `TIMESTAMP` as a local time, and when the clocks go back, one local time
//! stands for two instants. Only `UNIX_TIMESTAMP` of a column returns the stored instant itself.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, Utc};
use retention_core::Value;
use retention_core::store::{Column, ColumnKind, Result, Row, Table};

use crate::connection::RowExt;
use crate::{Connection, Statement, records, server};

/// The placeholder for a time that is passed in UTC. If the server cannot convert the time, it leaves
/// it unchanged and then rejects it.
pub(super) const PARAMETER: &str = "CONVERT_TZ(?, '+00:00', @@SESSION.time_zone)";

/// An upper bound, in seconds, on how far any time zone turns its clocks back.
const CLOCK_CHANGE: i64 = 3 * 3600;

/// Returns the expression that reads a `TIMESTAMP` as text: the seconds since 1970, or a zero date in its usual form.
pub(super) fn select(term: &str) -> String {
    format!("IF(UNIX_TIMESTAMP({term}) > 0, CAST(UNIX_TIMESTAMP({term}) AS CHAR), CAST({term} AS CHAR))")
}

/// Parses the result of [`select`] as an instant. Returns `None` for a zero date.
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

/// Returns a condition that compares the stored instant with a value. The condition also has bounds in local time, so
/// that the server can use an index. Near a clock change, those bounds are widened by the size of the change.
pub(super) fn comparison(term: &str, column: &Column, operator: &str, value: &Value) -> Option<String> {
    let time = instant(value, column)?;
    let seconds = time.timestamp();
    let bound = |pick: &str, at: i64, other: i64| {
        let shifted = format!("FROM_UNIXTIME({other}) + INTERVAL {} SECOND", at - other);
        format!("{pick}(FROM_UNIXTIME({at}), {shifted})")
    };
    // Most servers support no `TIMESTAMP` after January 2038.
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

/// Returns a UTC offset, in minutes, for each row that has an instant which the session's zone would
/// store wrongly. It is that zone's offset at the instant. At this fixed offset, the server computes
/// the same local time and stores the right instant.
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
    // The row's other timestamps may have a different offset, and a generated column would then get the wrong value.
    let instants = table.columns.iter().filter(|column| column.kind == ColumnKind::Time).count();
    if !ambiguous.is_empty() && instants > 1 && table.columns.iter().any(|column| column.generated) {
        return Err(records::rejected(format!(
            "a time for `{}` falls in an hour that occurs twice in the session's zone, and the table has generated \
             columns; if none of them depends on the zone, add `timezone=%2B00:00` to the database URL",
            table.short_name()
        )));
    }
    Ok(rows.iter().map(|row| seconds_of(row).iter().find_map(|own| ambiguous.get(own).copied())).collect())
}

/// Wraps a statement in two others, which switch the session to a fixed offset and back.
pub(super) fn at_offset(statement: Statement, minutes: i64) -> Vec<Statement> {
    let sign = if minutes < 0 { '-' } else { '+' };
    let switch =
        format!("SET SESSION time_zone = '{sign}{:02}:{:02}'", minutes.abs() / 60, minutes.abs() % 60);
    vec![switch.as_str().into(), statement, "SET SESSION time_zone = @retention_time_zone".into()]
}
