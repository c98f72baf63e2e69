//! Helpers that PostgreSQL and MySQL share, because both have strictly typed columns and row locks.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use retention_core::store::{Access, Column, ColumnKind};
use retention_core::{TimeUnit, Value};

/// The time limits for the engine's own transactions on a database server.
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct Timeouts {
    lock: Duration,
    statement: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Timeouts { lock: Duration::from_secs(2), statement: Duration::from_secs(30) }
    }
}

impl Timeouts {
    /// Sets how long a batch waits for a lock before it releases its own locks and tries again. The default is 2
    /// seconds. MySQL rounds it up to whole seconds.
    pub fn lock(self, lock: Duration) -> Self {
        Timeouts { lock, ..self }
    }

    /// Sets how long one statement of a batch may take. The default is 30 seconds.
    pub fn statement(self, statement: Duration) -> Self {
        Timeouts { statement, ..self }
    }

    /// Returns the lock, statement and idle-in-transaction timeouts, in milliseconds. 0 means no limit.
    pub(crate) fn millis(self, access: Access) -> [u64; 3] {
        const IDLE: u64 = 60_000;
        let millis = |time: Duration| time.as_millis().clamp(1, 86_400_000) as u64;
        match access {
            // A scan locks no rows and can legitimately take long, so it has no statement timeout.
            Access::Read => [millis(self.lock), 0, IDLE],
            Access::Dispose => [millis(self.lock), millis(self.statement), IDLE],
            // Placing a hold must wait longer than a stuck batch can last. The server ends such a batch
            // at its idle timeout.
            Access::Exclusive => [2 * IDLE + millis(self.statement), 0, IDLE],
        }
    }
}

/// Converts a value to the column's type, for use as a parameter. A value that the column cannot hold becomes NULL,
/// which matches no row. Without this, MySQL would treat `abc` as 0.
pub(crate) fn fitted(value: &Value, column: Option<&Column>) -> Value {
    column.map_or(Some(value.clone()), |column| column.fit(value)).unwrap_or(Value::Null)
}

/// Converts a value that was read as text to its column's type.
pub(crate) fn parsed(value: Value, column: &Column) -> Value {
    match (&value, column.kind) {
        (Value::Text(_), ColumnKind::Any | ColumnKind::Other | ColumnKind::Text) => value,
        (Value::Text(_), _) => column.fit(&value).unwrap_or(value),
        _ => value,
    }
}

/// Returns a copy of the column, with its kind replaced if `kind` is given.
pub(crate) fn read_as(column: &Column, kind: Option<ColumnKind>) -> Column {
    let mut column = column.clone();
    column.kind = kind.unwrap_or(column.kind);
    column
}

/// Returns the comparisons that select the rows of a time column that may be due.
///
/// `utc` is the suffix that makes the server read a literal in UTC. Without it, the server reads the literal in a zone
/// that may be up to a day away, so the bound is widened by a day.
pub(crate) fn time_ranges(
    column: &Column,
    unit: Option<TimeUnit>,
    cutoff: DateTime<Utc>,
    utc: Option<&str>,
) -> Option<Vec<String>> {
    // The cutoff is clamped. Zero dates and other placeholders must be read so that they can be reported, and servers
    // support only a limited range of years.
    let first = DateTime::from_timestamp(31_536_000, 0)?;
    let last = DateTime::from_timestamp(200_000_000_000, 0)?;
    let up_to = |slack: TimeDelta, zone: &str| {
        Some(vec![format!("<= '{}{zone}'", (cutoff.clamp(first, last) + slack).format("%Y-%m-%d %H:%M:%S"))])
    };
    match (column.kind, unit, utc) {
        (ColumnKind::Time, _, Some(utc)) => up_to(TimeDelta::seconds(1), utc),
        (ColumnKind::Time | ColumnKind::Date | ColumnKind::LocalTime, ..) => up_to(TimeDelta::days(1), ""),
        (ColumnKind::Integer | ColumnKind::Fraction, Some(unit), _) => numeric_ranges(unit, cutoff),
        _ => None,
    }
}

/// Returns comparisons for the numbers that may be due, and for those that are too large to be read as a time.
pub(crate) fn numeric_ranges(unit: TimeUnit, cutoff: DateTime<Utc>) -> Option<Vec<String>> {
    let (low, high) = unit.numbers_after(cutoff);
    (low < high).then(|| vec![format!("<= {low}"), format!(">= {high}")])
}

/// Returns whether two columns can be compared directly. If not, both are compared as text.
pub(crate) fn comparable(left: &Column, right: &Column) -> bool {
    (left.kind == ColumnKind::Text) == (right.kind == ColumnKind::Text)
}

/// Returns whether either column holds UUIDs, whose text must be compared without regard to case.
pub(crate) fn has_uuid(left: &Column, right: &Column) -> bool {
    left.kind == ColumnKind::Uuid || right.kind == ColumnKind::Uuid
}

/// Returns the referenced column's collation, if the referring column has a different one. Under the referring column's
/// collation two parent keys could be equal, and a child would be deleted with the wrong parent.
pub(crate) fn key_collation<'a>(referenced: &'a Column, referring: &Column) -> Option<&'a str> {
    referenced
        .collation
        .as_deref()
        .filter(|own| referring.collation.as_deref().is_some_and(|other| other != *own))
}

/// Returns the columns to paginate by: the table's first unique key that has no nullable column, or failing that its
/// first unique key.
pub(crate) fn row_order(table: &retention_core::store::Table) -> Vec<String> {
    let is_total =
        |key: &&Vec<String>| key.iter().all(|name| table.column(name).is_some_and(|column| !column.nullable));
    table.unique_keys().find(is_total).or_else(|| table.unique_keys().next()).cloned().unwrap_or_default()
}
