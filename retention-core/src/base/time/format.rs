//! How a column stores times.

use chrono::{Datelike, NaiveDate, NaiveDateTime, SubsecRound};
use chrono_tz::Tz;

use super::calendar::{local, resolve};
use super::unit::JULIAN_DAY_OF_1970;
use super::written::is_before_all;
use super::{Calendar, Moment, PAST, RealDates, Written, is_placeholder, parse};
use crate::base::value::Number;
use crate::base::{Instant, NEVER, TimeUnit, Unreadable, Value};

/// What a dataset's `times` and `real_dates` declare about one column.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct TimeFormat {
    pub(crate) unit: Option<TimeUnit>,
    pub(crate) zone: Option<Tz>,
    pub(crate) real_dates: RealDates,
    pub(crate) is_file_time: bool,
}

impl TimeFormat {
    pub(crate) fn in_unit(unit: Option<TimeUnit>) -> TimeFormat {
        TimeFormat { unit, ..TimeFormat::default() }
    }

    pub(crate) fn in_zone(zone: Tz) -> TimeFormat {
        TimeFormat { zone: Some(zone), ..TimeFormat::default() }
    }

    /// Reads a value as a time. NULL gives `Ok(None)`, a placeholder gives an error, and the far future gives
    /// [`NEVER`].
    pub(crate) fn read(&self, value: &Value, calendar: &Calendar) -> Result<Option<Moment>, Unreadable> {
        let Some(written) = self.written(value)? else { return Ok(None) };
        match written.date() {
            Some(date) if self.is_placeholder_date(date) => Err(Unreadable::Placeholder),
            Some(date) if date.year() < 9000 => Ok(Some(self.place(written, calendar))),
            Some(_) | None => Ok(Some(Moment::At(NEVER))),
        }
    }

    /// Reads a value as a time, even if it is a placeholder. A zero date and `-infinity` give [`PAST`].
    pub(crate) fn read_literally(&self, value: &Value, calendar: &Calendar) -> Option<Moment> {
        match (self.written(value), value) {
            (Ok(written), _) => Some(self.place(written?, calendar)),
            (Err(_), Value::Text(text)) if is_before_all(text) => Some(Moment::At(PAST)),
            (Err(_), _) => None,
        }
    }

    /// Returns whether a value is a time that stands for "no date": a placeholder, or the far future.
    pub(crate) fn means_no_date(&self, value: &Value) -> bool {
        match self.written(value) {
            Ok(None) => false,
            Ok(Some(written)) => {
                written.date().is_none_or(|date| self.is_placeholder_date(date) || date.year() >= 9000)
            }
            Err(_) => matches!(value, Value::Text(text) if is_before_all(text)),
        }
    }

    /// Returns whether a value in a time column is an application's substitute for NULL.
    pub(crate) fn is_unset(&self, value: &Value) -> bool {
        const WORDS: [&str; 6] = ["", "null", "none", "nil", "false", "f"];
        let number = match value {
            Value::Text(text) if WORDS.iter().any(|word| word.eq_ignore_ascii_case(text.trim())) => {
                return true;
            }
            Value::Text(text) => Number::parse(text),
            other => Number::of(other),
        };
        number.is_some_and(|number| TimeUnit::ALL.iter().all(|unit| unit.read(number).is_none()))
            || self.means_no_date(value)
    }

    /// Returns whether a value in a time column might mean "not set". That is true of text with no digit, of unreadable
    /// text that contains the year of a placeholder, and of dates that programs use for "never".
    pub(crate) fn may_be_unset(&self, value: &Value) -> bool {
        const YEARS: [&str; 7] = ["0000", "0001", "1753", "1899", "1900", "1970", "9999"];
        const NEVER_DAYS: [(i32, u32, u32); 4] =
            [(2038, 1, 18), (2038, 1, 19), (2099, 12, 31), (2999, 12, 31)];
        match (self.written(value), value) {
            (Ok(written), _) => written.and_then(|time| time.date()).is_some_and(|date| {
                NEVER_DAYS.contains(&(date.year(), date.month(), date.day()))
                    && !self.real_dates.includes(date)
            }),
            (Err(_), Value::Text(text)) => {
                !text.contains(|c: char| c.is_ascii_digit())
                    || text.split(|c: char| !c.is_ascii_digit()).any(|number| YEARS.contains(&number))
            }
            (Err(_), _) => false,
        }
    }

    /// Returns whether a value is read as UTC only because it has no offset and its column declares no zone.
    pub(crate) fn assumes_utc(&self, value: &Value) -> bool {
        self.zone.is_none() && matches!(self.written(value), Ok(Some(Written::Local(_))))
    }

    /// Returns whether a date looks like a placeholder and the policy does not list it as real.
    fn is_placeholder_date(&self, date: NaiveDate) -> bool {
        is_placeholder(date, self.is_file_time) && !self.real_dates.includes(date)
    }

    fn written(&self, value: &Value) -> Result<Option<Written>, Unreadable> {
        Ok(Some(match value {
            Value::Null => return Ok(None),
            Value::Int(_) | Value::Real(_) | Value::Decimal(_) => {
                self.read_number(Number::of(value).ok_or(Unreadable::NotATime)?)?
            }
            Value::Text(text) => {
                parse(text).or_else(|cause| self.read_number(Number::parse(text).ok_or(cause)?))?
            }
            Value::Date(date) => Written::Date(*date),
            Value::LocalTime(time) => Written::Local(*time),
            Value::Time(time) => Written::Zoned(*time),
            Value::Bool(_) | Value::InvalidText(_) | Value::Blob(_) | Value::Uuid(_) => {
                return Err(Unreadable::NotATime);
            }
        }))
    }

    fn read_number(&self, number: Number) -> Result<Written, Unreadable> {
        let unit = self.unit.ok_or_else(|| Unreadable::NoUnit { likely: TimeUnit::likely(number) })?;
        let instant = unit.read(number);
        instant.map(Written::Zoned).ok_or_else(|| Unreadable::OutOfRange { likely: TimeUnit::likely(number) })
    }

    /// Converts a written time to a moment, supplying a zone if the time has none.
    pub(crate) fn place(&self, written: Written, calendar: &Calendar) -> Moment {
        match written {
            Written::Date(date) => Moment::Day(date, self.zone.unwrap_or(calendar.zone)),
            Written::Local(time) => Moment::At(resolve(time, self.zone.unwrap_or(Tz::UTC))),
            Written::Zoned(instant) => Moment::At(instant),
            Written::Infinity => Moment::At(NEVER),
        }
    }

    /// Converts `instant` to a value in this format.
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
