//! What PostgreSQL and MySQL have in common: columns of one type each, and row locks.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use retention_core::store::{Access, Column, ColumnKind};
use retention_core::{TimeUnit, Value};

/// How long the engine's own transactions may keep a server waiting.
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
    /// How long a batch waits for a lock before it lets go of its own and tries again. The default is
    /// 2 seconds. MySQL rounds it up to whole seconds.
    pub fn lock(self, lock: Duration) -> Self {
        Timeouts { lock, ..self }
    }

    /// How long one statement of a batch may take. The default is 30 seconds.
    pub fn statement(self, statement: Duration) -> Self {
        Timeouts { statement, ..self }
    }

    /// The lock and statement timeouts in milliseconds, where 0 is none, and how long the transaction may be idle.
    pub(crate) fn millis(self, access: Access) -> [u64; 3] {
        const IDLE: u64 = 60_000;
        let millis = |time: Duration| time.as_millis().clamp(1, 86_400_000) as u64;
        match access {
            // A scan locks no rows, and may rightly be long.
            Access::Read => [millis(self.lock), 0, IDLE],
            Access::Dispose => [millis(self.lock), millis(self.statement), IDLE],
            // A hold outwaits a batch that is stuck, which the server ends once it has been idle for long enough.
            Access::Exclusive => [2 * IDLE + millis(self.statement), 0, IDLE],
        }
    }
}

/// The value as a column's parameter. One that the column cannot hold becomes NULL, which matches
/// no row; left as it is, MySQL would take `abc` for 0.
pub(crate) fn fitted(value: &Value, column: Option<&Column>) -> Value {
    column.map_or(Some(value.clone()), |column| column.fit(value)).unwrap_or(Value::Null)
}

/// A value that was read as text, in its column's type.
pub(crate) fn parsed(value: Value, column: &Column) -> Value {
    match (&value, column.kind) {
        (Value::Text(_), ColumnKind::Any | ColumnKind::Other | ColumnKind::Text) => value,
        (Value::Text(_), _) => column.fit(&value).unwrap_or(value),
        _ => value,
    }
}

/// The column, as if it were of another kind if one is given.
pub(crate) fn read_as(column: &Column, kind: Option<ColumnKind>) -> Column {
    let mut column = column.clone();
    column.kind = kind.unwrap_or(column.kind);
    column
}

/// The ranges for a time column. `utc` follows a literal that the server must read in UTC. Without it, the server
/// reads a literal in a zone that may be up to a day away.
pub(crate) fn time_ranges(
    column: &Column,
    unit: Option<TimeUnit>,
    cutoff: DateTime<Utc>,
    utc: Option<&str>,
) -> Option<Vec<String>> {
    // Zero dates and other placeholders must be read to be reported, and servers know only so many years.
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

/// The numbers that may be due, and those so large that they are unreadable.
pub(crate) fn numeric_ranges(unit: TimeUnit, cutoff: DateTime<Utc>) -> Option<Vec<String>> {
    let (low, high) = unit.numbers_after(cutoff);
    (low < high).then(|| vec![format!("<= {low}"), format!(">= {high}")])
}

/// Whether two columns can be compared as they are. If not, both are compared as text.
pub(crate) fn comparable(left: &Column, right: &Column) -> bool {
    (left.kind == ColumnKind::Text) == (right.kind == ColumnKind::Text)
}

/// Whether one of two columns holds UUIDs, whose text has no letter case.
pub(crate) fn has_uuid(left: &Column, right: &Column) -> bool {
    left.kind == ColumnKind::Uuid || right.kind == ColumnKind::Uuid
}

/// The referenced column's collation, if the referring one has another. In that other, two parents
/// could be equal, and a child would go with the wrong one.
pub(crate) fn key_collation<'a>(referenced: &'a Column, referring: &Column) -> Option<&'a str> {
    referenced
        .collation
        .as_deref()
        .filter(|own| referring.collation.as_deref().is_some_and(|other| other != *own))
}

/// The first set of columns that is unique and not null, to page by.
pub(crate) fn row_order(table: &retention_core::store::Table) -> Vec<String> {
    let is_total =
        |key: &&Vec<String>| key.iter().all(|name| table.column(name).is_some_and(|column| !column.nullable));
    table.unique_keys().find(is_total).cloned().unwrap_or_default()
}
