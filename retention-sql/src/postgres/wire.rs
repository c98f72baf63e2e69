//! Decoding PostgreSQL's binary format, and fetching many short rows packed into one.
//!
//! Transferring a short row costs the server and the driver more than finding it. So a page is sent as a single row
//! that has one array for each column.

use chrono::{Datelike, NaiveDate, NaiveDateTime, TimeDelta};
use retention_core::Value;
use retention_core::store::{Column, ColumnKind, PAGE_BYTES, Row};

use crate::Rows;

/// Returns whether the column is cast to text on the server, so that drivers need not support its type.
pub(super) fn is_read_as_text(column: &Column) -> bool {
    matches!(column.kind, ColumnKind::Text | ColumnKind::Any | ColumnKind::Other)
        || (column.kind == ColumnKind::Fraction && column.declared == "numeric")
}

/// Decodes a value in binary format, given the oid of its type. The oids of built-in types never change. Returns `None`
/// if the value is malformed, or has a type that the store never selects.
///
/// Drivers use this because their own support for times tends to fail on `infinity`.
pub fn value(oid: u32, bytes: &[u8]) -> Option<Value> {
    const MICROS_A_DAY: i64 = 86_400_000_000;
    let int4 = || bytes.try_into().ok().map(i32::from_be_bytes);
    let int8 = || bytes.try_into().ok().map(i64::from_be_bytes);
    Some(match oid {
        16 => Value::Bool(bytes != [0]),
        17 => Value::Blob(bytes.to_vec()),
        20 => Value::Int(int8()?),
        21 => Value::Int(i16::from_be_bytes(bytes.try_into().ok()?).into()),
        23 => Value::Int(int4()?.into()),
        19 | 25 | 1042 | 1043 => Value::Text(std::str::from_utf8(bytes).ok()?.to_owned()),
        // Converting through decimal text makes a stored 0.1 equal the 0.1 in a policy.
        700 => Value::Real(f32::from_be_bytes(bytes.try_into().ok()?).to_string().parse().ok()?),
        701 => Value::Real(f64::from_be_bytes(bytes.try_into().ok()?)),
        1082 => time(i64::from(int4()?).saturating_mul(MICROS_A_DAY), "", |time| time.date().into()),
        1114 => time(int8()?, "", Value::LocalTime),
        1184 => time(int8()?, "+00", |time| time.and_utc().into()),
        2950 => Value::Uuid(bytes.try_into().ok()?),
        _ => return None,
    })
}

/// Decodes a time from microseconds since 2000. A time becomes text if chrono cannot hold it, or if PostgreSQL would
/// not read back what chrono writes for it.
fn time(micros: i64, zone: &str, typed: fn(NaiveDateTime) -> Value) -> Value {
    let epoch = NaiveDate::from_ymd_opt(2000, 1, 1).map(NaiveDateTime::from);
    match epoch.and_then(|epoch| epoch.checked_add_signed(TimeDelta::microseconds(micros))) {
        Some(time) if time.year() >= 1 => typed(time),
        Some(time) => {
            Value::Text(format!("{:04}-{}{zone} BC", 1 - time.year(), time.format("%m-%d %H:%M:%S%.f")))
        }
        None => Value::Text(if micros < 0 { "-infinity" } else { "infinity" }.to_owned()),
    }
}

/// Wraps `query` in a query that returns a single row: the row count, then an array for each column.
///
/// The arrays keep the query's order, because the aggregates read directly from it. A long value is left out of its
/// array. The caller then fetches the page again row by row, so that it can stop at the limit on bytes.
pub(super) fn pack(query: &str, columns: &[Column], rows: usize) -> String {
    let may_be_long = |column: &Column| is_read_as_text(column) || column.kind == ColumnKind::Blob;
    let longest = PAGE_BYTES / (rows * columns.iter().filter(|column| may_be_long(column)).count()).max(1);
    let array = |(at, column): (usize, &Column)| {
        let filter = if may_be_long(column) {
            format!(" FILTER (WHERE c{at} IS NULL OR octet_length(c{at}) <= {longest})")
        } else {
            String::new()
        };
        // COALESCE turns a domain into its base type. A cast would do that too, but would silently convert the values
        // of a column whose type has just changed.
        format!(", pg_catalog.array_send(pg_catalog.array_agg(COALESCE(c{at}, NULL)){filter})")
    };
    let arrays: String = columns.iter().enumerate().map(array).collect();
    let names: Vec<String> = (0..columns.len()).map(|at| format!("c{at}")).collect();
    format!("SELECT count(*){arrays} FROM ({query}) AS page ({})", names.join(", "))
}

/// Unpacks the result of [`pack`] into rows. Returns `None` if any value is missing.
pub(super) fn unpack(packed: &Row, most_bytes: usize) -> Option<Rows> {
    let [Value::Int(count), arrays @ ..] = packed.as_slice() else { return None };
    let mut found = Rows::default();
    let mut bytes = 0;
    if *count == 0 {
        return Some(found);
    }
    let mut arrays: Vec<Array<'_>> =
        arrays.iter().map(|array| Array::open(array, *count)).collect::<Option<_>>()?;
    for _ in 0..*count {
        let mut row = Vec::with_capacity(arrays.len());
        for array in &mut arrays {
            row.push(array.element()?);
        }
        if !found.push(row, &mut bytes, most_bytes) {
            break;
        }
    }
    Some(found)
}

/// A reader for a one-dimensional array in binary format.
struct Array<'a> {
    oid: u32,
    rest: &'a [u8],
}

impl<'a> Array<'a> {
    fn open(value: &'a Value, count: i64) -> Option<Array<'a>> {
        let Value::Blob(rest) = value else { return None };
        let mut array = Array { oid: 0, rest };
        let dimensions = array.word()?;
        let _has_nulls = array.word()?;
        let oid = array.word()?;
        let length = array.word()?;
        let _first_index = array.word()?;
        (dimensions == 1 && i64::from(length) == count).then_some(Array { oid, ..array })
    }

    fn word(&mut self) -> Option<u32> {
        let (word, rest) = self.rest.split_first_chunk()?;
        self.rest = rest;
        Some(u32::from_be_bytes(*word))
    }

    fn element(&mut self) -> Option<Value> {
        let length = self.word()?;
        if length == u32::MAX {
            return Some(Value::Null);
        }
        let (bytes, rest) = self.rest.split_at_checked(length.try_into().ok()?)?;
        self.rest = rest;
        value(self.oid, bytes)
    }
}
