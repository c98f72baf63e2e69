//! How a column stores times.

use chrono::{DateTime, Datelike, NaiveDateTime, SubsecRound};
use chrono_tz::Tz;

use super::calendar::{local, resolve};
use super::unit::{JULIAN_DAY_OF_1970, TimeUnit};
use super::unreadable::Unreadable;
use super::{Calendar, Instant, Moment, NEVER, Written, parse};
use crate::value::{Number, Value};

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
