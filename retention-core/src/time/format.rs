//! How a column stores times.

use std::fmt;

use chrono::{DateTime, Datelike, NaiveDateTime, SubsecRound, Utc};
use chrono_tz::Tz;
use serde::Serialize;

use super::calendar::{local, resolve};
use super::{Calendar, Instant, Moment, NEVER, Written, parse};
use crate::value::{Number, Value};

/// What the numbers in a time column count.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[non_exhaustive]
pub enum TimeUnit {
    /// Seconds since 1970.
    #[serde(rename = "unix_s")]
    UnixSeconds,
    /// Milliseconds since 1970.
    #[serde(rename = "unix_ms")]
    UnixMillis,
    /// Microseconds since 1970.
    #[serde(rename = "unix_us")]
    UnixMicros,
    /// Julian day numbers, as SQLite's `julianday` gives them.
    #[serde(rename = "julian")]
    Julian,
}

/// 1971-01-01. A smaller number is far more often a wrong unit or an unset field than a date.
const FIRST_SECOND: i64 = 31_536_000;
/// 2201-01-01.
const END_SECOND: i64 = 7_289_654_400;
const JULIAN_DAY_OF_1970: f64 = 2_440_587.5;

impl TimeUnit {
    pub(crate) const ALL: [TimeUnit; 4] =
        [TimeUnit::UnixSeconds, TimeUnit::UnixMillis, TimeUnit::UnixMicros, TimeUnit::Julian];

    pub(crate) fn name(self) -> &'static str {
        match self {
            TimeUnit::UnixSeconds => "unix_s",
            TimeUnit::UnixMillis => "unix_ms",
            TimeUnit::UnixMicros => "unix_us",
            TimeUnit::Julian => "julian",
        }
    }

    /// Numbers between the two returned, both excluded, certainly read as times after `cutoff`.
    pub fn numbers_after(self, cutoff: DateTime<Utc>) -> (i64, i64) {
        let in_unit = |second: i64| match self.micros() {
            Some(micros) => second * (1_000_000 / micros),
            None => second / 86_400 + JULIAN_DAY_OF_1970 as i64,
        };
        // A Julian day starts at noon, so its whole number can lie a day and a half behind the instant.
        let margin = if self == TimeUnit::Julian { 2 } else { 0 };
        let first = cutoff.timestamp().clamp(FIRST_SECOND, END_SECOND) + 1;
        (in_unit(first) + margin, in_unit(END_SECOND - 1))
    }

    fn micros(self) -> Option<i64> {
        match self {
            TimeUnit::UnixSeconds => Some(1_000_000),
            TimeUnit::UnixMillis => Some(1_000),
            TimeUnit::UnixMicros => Some(1),
            TimeUnit::Julian => None,
        }
    }

    fn read(self, number: Number) -> Option<Instant> {
        let micros = match (self.micros(), number) {
            (Some(micros), Number::Whole(whole)) => i64::try_from(whole).ok()?.checked_mul(micros)?,
            (Some(micros), Number::Fraction(fraction)) => (fraction * micros as f64).ceil() as i64,
            // SQLite keeps Julian days to the millisecond; the digits beyond are noise.
            (None, _) => (((number.as_f64() - JULIAN_DAY_OF_1970) * 86_400_000.0).round() * 1000.0) as i64,
        };
        DateTime::from_timestamp_micros(micros)
            .filter(|time| (FIRST_SECOND..END_SECOND).contains(&time.timestamp()))
    }

    fn likely(number: Number) -> Option<TimeUnit> {
        TimeUnit::ALL.into_iter().find(|unit| unit.read(number).is_some())
    }
}

/// Why a value could not be read. It never holds the value, which is a record's content.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Unreadable {
    /// The value is not a time in any accepted form.
    NotATime,
    /// A date such as `03/04/2025`, whose day and month cannot be told apart.
    AmbiguousDate,
    /// A zero date, the first instant of 1970 or a year before 1000: what programs store for "unset".
    Placeholder,
    /// A number in a column that declares no unit.
    NoUnit {
        /// The unit in which the number would be a plausible time.
        likely: Option<TimeUnit>,
    },
    /// A number that, in the declared unit, lands before 1971 or after 2200.
    OutOfRange {
        /// The unit in which the number would be a plausible time.
        likely: Option<TimeUnit>,
    },
    /// A value that a condition cannot be compared with, such as a word where a number is expected.
    NotComparable,
    /// The key is NULL, so the record cannot be addressed.
    NullKey,
    /// The column matches more than one parent.
    SeveralParents,
    /// An object's path does not match its dataset's `pattern`, or matches it in more than one way.
    Unmatched,
    /// The path of a linked file is absolute, has `..` or is otherwise not plain.
    BadPath,
    /// The keyring has never had the key that the column names.
    UnknownKey,
}

impl fmt::Display for Unreadable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (what, likely) = match *self {
            Unreadable::NotATime => ("it is not a time of the form YYYY-MM-DD HH:MM:SS", None),
            Unreadable::AmbiguousDate => ("its day and month are ambiguous; store it as YYYY-MM-DD", None),
            Unreadable::Placeholder => ("it is a zero date or another placeholder for an unset time", None),
            Unreadable::NoUnit { likely } => ("it is a number, and `times` declares no unit for it", likely),
            Unreadable::OutOfRange { likely } => {
                ("in the declared unit it lands outside 1971 to 2200", likely)
            }
            Unreadable::NotComparable => ("it cannot be compared with the value in `when`", None),
            Unreadable::NullKey => ("it is part of the key and is NULL", None),
            Unreadable::SeveralParents => ("it matches more than one parent", None),
            Unreadable::Unmatched => {
                ("it does not match `pattern` in exactly one way, or its date does not exist", None)
            }
            Unreadable::BadPath => ("it is not a plain path inside its store; see `base` in `files`", None),
            Unreadable::UnknownKey => ("the keyring has never had the key that it names", None),
        };
        f.write_str(what)?;
        likely.map_or(Ok(()), |unit| write!(f, " (the unit is probably `{}`)", unit.name()))
    }
}

/// What a dataset's `times` says of one column.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct TimeFormat {
    pub(crate) unit: Option<TimeUnit>,
    pub(crate) zone: Option<Tz>,
}

impl TimeFormat {
    /// Reads a value as a time. NULL is `Ok(None)`.
    pub(crate) fn read(&self, value: &Value, calendar: &Calendar) -> Result<Option<Moment>, Unreadable> {
        let written = match value {
            Value::Null => return Ok(None),
            Value::Int(_) | Value::Real(_) | Value::Decimal(_) => {
                return self.read_number(Number::of(value).ok_or(Unreadable::NotATime)?);
            }
            Value::Text(text) => match parse(text) {
                Ok(written) => written,
                Err(cause) => return self.read_number(Number::parse(text).ok_or(cause)?),
            },
            Value::Date(date) => Written::Date(*date),
            Value::LocalTime(time) => Written::Local(*time),
            Value::Time(time) => Written::Zoned(*time),
            Value::Bool(_) | Value::InvalidText(_) | Value::Blob(_) | Value::Uuid(_) => {
                return Err(Unreadable::NotATime);
            }
        };
        let (year, epoch) = match written {
            Written::Date(date) => (date.year(), false),
            Written::Local(time) => (time.year(), time.and_utc() == DateTime::UNIX_EPOCH),
            Written::Zoned(time) => (time.year(), time == DateTime::UNIX_EPOCH),
            Written::Infinity => (i32::MAX, false),
        };
        if year < 1000 || epoch {
            Err(Unreadable::Placeholder)
        } else if year >= 9000 {
            Ok(Some(Moment::At(NEVER)))
        } else {
            Ok(Some(self.place(written, calendar)))
        }
    }

    fn read_number(&self, number: Number) -> Result<Option<Moment>, Unreadable> {
        let unit = self.unit.ok_or_else(|| Unreadable::NoUnit { likely: TimeUnit::likely(number) })?;
        let instant =
            unit.read(number).ok_or_else(|| Unreadable::OutOfRange { likely: TimeUnit::likely(number) })?;
        Ok(Some(Moment::At(instant)))
    }

    /// Supplies the zone that a written time lacks.
    pub(crate) fn place(&self, written: Written, calendar: &Calendar) -> Moment {
        match written {
            Written::Date(date) => Moment::Day(date, self.zone.unwrap_or(calendar.zone)),
            Written::Local(time) => Moment::At(resolve(time, self.zone.unwrap_or(Tz::UTC))),
            Written::Zoned(instant) => Moment::At(instant),
            Written::Infinity => Moment::At(NEVER),
        }
    }

    /// The value that says `instant` in this format.
    pub(crate) fn write(&self, instant: Instant) -> Value {
        let wall_clock = |zone| -> NaiveDateTime { local(instant.trunc_subsecs(0), zone) };
        match (self.unit.map(TimeUnit::micros), self.zone) {
            (Some(Some(micros)), _) => Value::Int(instant.timestamp_micros() / micros),
            (Some(None), _) => {
                Value::Real(instant.timestamp_millis() as f64 / 86_400_000.0 + JULIAN_DAY_OF_1970)
            }
            (None, Some(zone)) => Value::LocalTime(wall_clock(zone)),
            (None, None) => Value::Time(instant.trunc_subsecs(0)),
        }
    }
}
