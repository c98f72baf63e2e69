//! Times that are stored as numbers.

use chrono::{DateTime, Datelike, Utc};
use serde::Serialize;

use crate::base::Instant;
use crate::base::value::Number;

/// 1971-01-01. A smaller number is far more often a wrong unit or an unset field than a date.
const FIRST_SECOND: i64 = 31_536_000;

/// 2201-01-01.
const END_SECOND: i64 = 7_289_654_400;

pub(super) const JULIAN_DAY_OF_1970: f64 = 2_440_587.5;

/// What the numbers in a time column count.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum TimeUnit {
    /// Seconds since 1970.
    #[serde(rename = "unix_s")]
    #[strum(to_string = "unix_s")]
    UnixSeconds,
    /// Milliseconds since 1970.
    #[serde(rename = "unix_ms")]
    #[strum(to_string = "unix_ms")]
    UnixMillis,
    /// Microseconds since 1970.
    #[serde(rename = "unix_us")]
    #[strum(to_string = "unix_us")]
    UnixMicros,
    /// Julian day numbers, as SQLite's `julianday` gives them.
    #[serde(rename = "julian")]
    Julian,
}

impl TimeUnit {
    pub(crate) const ALL: [TimeUnit; 4] =
        [TimeUnit::UnixSeconds, TimeUnit::UnixMillis, TimeUnit::UnixMicros, TimeUnit::Julian];

    pub(crate) fn name(self) -> &'static str {
        self.into()
    }

    /// Returns two bounds. Every number strictly between them reads, in this unit, as a time after `cutoff`.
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

    pub(super) fn micros(self) -> Option<i64> {
        match self {
            TimeUnit::UnixSeconds => Some(1_000_000),
            TimeUnit::UnixMillis => Some(1_000),
            TimeUnit::UnixMicros => Some(1),
            TimeUnit::Julian => None,
        }
    }

    /// Converts a number to an instant, or returns `None` if the result is implausible: before 1971 or after 2200.
    pub(crate) fn read(self, number: Number) -> Option<Instant> {
        self.convert(number).filter(|time| (FIRST_SECOND..END_SECOND).contains(&time.timestamp()))
    }

    /// Converts a number to an instant, however implausible the result is.
    pub(crate) fn convert(self, number: Number) -> Option<Instant> {
        let micros = match (self.micros(), number) {
            (Some(micros), Number::Whole(whole)) => i64::try_from(whole).ok()?.checked_mul(micros)?,
            (Some(micros), Number::Fraction(fraction)) => (fraction * micros as f64).ceil() as i64,
            // SQLite keeps Julian days to the millisecond; the digits beyond are noise.
            (None, _) => (((number.as_f64() - JULIAN_DAY_OF_1970) * 86_400_000.0).round() * 1000.0) as i64,
        };
        DateTime::from_timestamp_micros(micros)
    }

    /// Returns the unit in which the number is a recent time, if there is one.
    ///
    /// Older times do not count. Durations, other epochs and digits such as 202601311200 all read as Unix times of long
    /// ago, and advising such a unit would get new records deleted.
    pub(crate) fn likely(number: Number) -> Option<TimeUnit> {
        TimeUnit::ALL.into_iter().find(|unit| unit.read(number).is_some_and(|time| time.year() >= 2005))
    }
}
