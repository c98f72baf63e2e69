//! Times that are stored as numbers.

use chrono::{DateTime, Datelike, SecondsFormat, Utc};
use serde::Serialize;

use crate::base::value::Number;
use crate::base::{Instant, Value};

/// 1971-01-01. A smaller number is far more often a wrong unit or an unset field than a date.
const FIRST_SECOND: i64 = 31_536_000;

/// 2201-01-01.
const END_SECOND: i64 = 7_289_654_400;

const JULIAN_DAY_OF_1970: f64 = 2_440_587.5;

/// 0001-01-01, from which .NET counts.
const SECOND_OF_YEAR_1: i64 = -62_135_596_800;

/// 2001-01-01, from which Apple's frameworks count.
const SECOND_OF_2001: i64 = 978_307_200;

const NANOS_PER_SECOND: i128 = 1_000_000_000;
const NANOS_PER_MILLI: i128 = 1_000_000;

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
    /// Nanoseconds since 1970.
    #[serde(rename = "unix_ns")]
    #[strum(to_string = "unix_ns")]
    UnixNanos,
    /// .NET's ticks, which are 100 nanoseconds each, since the start of the year 1 in UTC.
    #[serde(rename = "dotnet_ticks")]
    DotnetTicks,
    /// Seconds since 2001, as Core Data stores them.
    #[serde(rename = "core_data")]
    CoreData,
    /// Snowflake ids, whose upper bits are the milliseconds since an epoch.
    #[serde(rename = "snowflake")]
    Snowflake {
        /// The instant from which the milliseconds count.
        epoch: DateTime<Utc>,
        /// How many bits come below the milliseconds.
        shift: u8,
    },
}

/// How a unit's numbers map to instants.
#[derive(Clone, Copy)]
struct Scale {
    /// The instant of zero, in nanoseconds since 1970.
    zero: i128,
    /// The nanoseconds in one step.
    step: i128,
    /// How many consecutive numbers belong to one step.
    width: i128,
}

impl Scale {
    /// Returns the smallest number of the step that contains an instant, which is given in nanoseconds since 1970.
    fn number_at(self, nanos: i128) -> i64 {
        let number = (nanos - self.zero).div_euclid(self.step).saturating_mul(self.width);
        number.clamp(i64::MIN.into(), i64::MAX.into()) as i64
    }
}

fn nanos_of(instant: Instant) -> i128 {
    i128::from(instant.timestamp()) * NANOS_PER_SECOND + i128::from(instant.timestamp_subsec_nanos())
}

/// Returns whether a time that is stored as a number is plausible: from 1971 to 2200.
pub(super) fn is_plausible(instant: &Instant) -> bool {
    (FIRST_SECOND..END_SECOND).contains(&instant.timestamp())
}

impl TimeUnit {
    /// The units that a policy names with one word. If two of them fit a number, the earlier is the better guess.
    pub(crate) const ALL: [TimeUnit; 7] = [
        TimeUnit::UnixSeconds,
        TimeUnit::UnixMillis,
        TimeUnit::UnixMicros,
        TimeUnit::Julian,
        TimeUnit::DotnetTicks,
        TimeUnit::UnixNanos,
        TimeUnit::CoreData,
    ];

    /// The units in which a number counts as a time that is set, even if its column does not declare them.
    pub(super) const COMMON: [TimeUnit; 4] =
        [TimeUnit::UnixSeconds, TimeUnit::UnixMillis, TimeUnit::UnixMicros, TimeUnit::Julian];

    pub(crate) fn name(self) -> &'static str {
        self.into()
    }

    /// Returns the unit's name with its settings. Locks and layouts store this text, so it must never change.
    pub(super) fn identity(self) -> String {
        if let TimeUnit::Snowflake { epoch, shift } = self {
            format!("snowflake {} {shift}", epoch.to_rfc3339_opts(SecondsFormat::AutoSi, true))
        } else {
            self.name().to_owned()
        }
    }

    /// Returns two bounds. Every number strictly between them reads, in this unit, as a time after `cutoff`.
    pub fn numbers_after(self, cutoff: DateTime<Utc>) -> (i64, i64) {
        let in_unit = |second: i64| match self.scale() {
            Some(scale) => scale.number_at(i128::from(second) * NANOS_PER_SECOND),
            None => second / 86_400 + JULIAN_DAY_OF_1970 as i64,
        };
        let margin = match self.scale() {
            // A step can start just before the second, and all of its numbers read as its start.
            Some(scale) => i64::try_from(scale.width - 1).unwrap_or(i64::MAX),
            // A Julian day starts at noon, so its whole number can lie a day and a half behind the instant.
            None => 2,
        };
        let first = cutoff.timestamp().max(self.first_second()).min(END_SECOND) + 1;
        (in_unit(first).saturating_add(margin), in_unit(END_SECOND - 1))
    }

    /// Returns `None` for Julian days, which are not counted in whole steps.
    fn scale(self) -> Option<Scale> {
        let from = |second: i64, step| Scale { zero: i128::from(second) * NANOS_PER_SECOND, step, width: 1 };
        Some(match self {
            TimeUnit::UnixSeconds => from(0, NANOS_PER_SECOND),
            TimeUnit::UnixMillis => from(0, NANOS_PER_MILLI),
            TimeUnit::UnixMicros => from(0, 1_000),
            TimeUnit::UnixNanos => from(0, 1),
            TimeUnit::DotnetTicks => from(SECOND_OF_YEAR_1, 100),
            TimeUnit::CoreData => from(SECOND_OF_2001, NANOS_PER_SECOND),
            TimeUnit::Snowflake { epoch, shift } => {
                Scale { zero: nanos_of(epoch), step: NANOS_PER_MILLI, width: 1 << shift.min(64) }
            }
            TimeUnit::Julian => return None,
        })
    }

    /// Returns the first Unix second that a number is believed to mean. In a unit with a recent epoch, zero would be a
    /// plausible time, and so would a flag or an id from a sequence.
    fn first_second(self) -> i64 {
        match self {
            TimeUnit::CoreData => SECOND_OF_2001 + FIRST_SECOND,
            TimeUnit::Snowflake { epoch, .. } => FIRST_SECOND.max(epoch.timestamp() + 3_600),
            TimeUnit::UnixSeconds
            | TimeUnit::UnixMillis
            | TimeUnit::UnixMicros
            | TimeUnit::UnixNanos
            | TimeUnit::DotnetTicks
            | TimeUnit::Julian => FIRST_SECOND,
        }
    }

    /// Converts a number to an instant, or returns `None` if the result is implausible: before 1971, after 2200, or too
    /// near the unit's own epoch.
    pub(crate) fn read(self, number: Number) -> Option<Instant> {
        self.convert(number).filter(|time| is_plausible(time) && time.timestamp() >= self.first_second())
    }

    /// Converts a number to an instant, however implausible the result is.
    pub(super) fn convert(self, number: Number) -> Option<Instant> {
        let Some(Scale { zero, step, width }) = self.scale() else {
            // SQLite keeps Julian days to the millisecond; the digits beyond are noise.
            let millis = ((number.as_f64() - JULIAN_DAY_OF_1970) * 86_400_000.0).round();
            return DateTime::from_timestamp_millis(millis as i64);
        };
        let elapsed = match number {
            Number::Whole(whole) if width == 1 => whole.checked_mul(step)?,
            Number::Whole(whole) => whole.div_euclid(width).checked_mul(step)?,
            Number::Fraction(fraction) => {
                let micros = fraction / width as f64 * (step as f64 / 1_000.0);
                i128::from(micros.ceil() as i64) * 1_000
            }
        };
        let nanos = zero.checked_add(elapsed)?;
        DateTime::from_timestamp(
            nanos.div_euclid(NANOS_PER_SECOND).try_into().ok()?,
            nanos.rem_euclid(NANOS_PER_SECOND) as u32,
        )
    }

    /// Converts an instant to a number in this unit.
    pub(super) fn write(self, instant: Instant) -> Value {
        match self.scale() {
            Some(scale) => Value::Int(scale.number_at(nanos_of(instant))),
            None => Value::Real(instant.timestamp_millis() as f64 / 86_400_000.0 + JULIAN_DAY_OF_1970),
        }
    }

    /// Returns the unit in which the number is a recent time, if there is one.
    ///
    /// Older times do not count. Durations, other epochs and digits such as 202601311200 all read as Unix times of long
    /// ago, and advising such a unit would get new records deleted. Core Data's seconds are never advised, because
    /// nearly any number of nine digits is a recent time in them.
    pub(crate) fn likely(number: Number) -> Option<TimeUnit> {
        let mut units = TimeUnit::ALL.into_iter().filter(|unit| *unit != TimeUnit::CoreData);
        units.find(|unit| unit.read(number).is_some_and(|time| time.year() >= 2005))
    }
}
