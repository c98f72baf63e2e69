//! How a column stores times.

use chrono::{Datelike, NaiveDate, SubsecRound};
use chrono_tz::Tz;

use super::calendar::{local, resolve};
use super::unit::is_plausible;
use super::written::is_before_all;
use super::{
    AFTER_PLACEHOLDERS, Calendar, Encoding, Moment, PAST, RealDates, ValueSet, Written, is_placeholder, parse,
};
use crate::base::value::Number;
use crate::base::{Instant, NEVER, TimeUnit, Unreadable, Value};

/// What a dataset's `times`, `real_dates` and `unset` declare about one column.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct TimeFormat {
    pub(crate) unit: Option<TimeUnit>,
    /// A column has at most one of `unit` and `encoding`.
    pub(crate) encoding: Option<Encoding>,
    pub(crate) zone: Option<Tz>,
    /// The values that mean NULL. The column need not have times.
    pub(crate) unset: ValueSet,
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

    /// Describes the unit or the encoding with its settings, if there is one, for a lock or a layout.
    pub(crate) fn identity(&self) -> Option<String> {
        self.unit.map(TimeUnit::identity).or_else(|| self.encoding.as_ref().map(Encoding::identity))
    }

    /// Returns whether the column has ids with a time inside. Such a column cannot be written.
    pub(crate) fn is_of_ids(&self) -> bool {
        matches!(self.unit, Some(TimeUnit::Snowflake { .. }))
            || matches!(self.encoding, Some(Encoding::Ulid | Encoding::UuidV7))
    }

    /// Returns whether a value is one of the column's ids, as opposed to a time that is written out.
    pub(crate) fn is_id(&self, value: &Value) -> bool {
        self.is_of_ids()
            && self.is_readable(value)
            && !matches!(value, Value::Text(text) if parse(text).is_ok())
    }

    /// Returns whether the column has a `format` with no time of day.
    pub(crate) fn is_date_only(&self) -> bool {
        matches!(&self.encoding, Some(Encoding::Strftime(format)) if format.is_date_only())
    }

    /// Returns whether a stored value is in a set. A time in the set matches however the column stores it.
    pub(crate) fn is_among(&self, value: &Value, set: &ValueSet) -> bool {
        !set.is_empty() && set.contains(value, || self.written(value).ok().flatten())
    }

    /// Returns whether the column's `unset` lists a stored value.
    pub(crate) fn means_null(&self, value: &Value) -> bool {
        self.is_among(value, &self.unset)
    }

    /// Returns whether `unset` lists a value that a database would sort among real times, or after them.
    pub(crate) fn has_late_null(&self) -> bool {
        let is_late =
            |time: Written| time.date().is_none_or(|date| date.year() + 1 >= AFTER_PLACEHOLDERS.year());
        self.unset.values().any(|value| self.written(value).is_ok_and(|time| time.is_some_and(is_late)))
    }

    /// Returns whether a value is NULL or has a form that the column's times can have, even if it is a placeholder.
    pub(crate) fn is_readable(&self, value: &Value) -> bool {
        self.stored(value).is_ok()
    }

    /// Reads a value as a time. NULL and the values in `unset` give `Ok(None)`, a placeholder gives an error, and the far
    /// future gives [`NEVER`].
    pub(crate) fn read(&self, value: &Value, calendar: &Calendar) -> Result<Option<Moment>, Unreadable> {
        if self.means_null(value) {
            return Ok(None);
        }
        let Some(written) = self.stored(value)? else { return Ok(None) };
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
        let is_no_time = |number| TimeUnit::COMMON.iter().all(|unit| unit.read(number).is_none());
        (number.is_some_and(is_no_time) && !self.is_readable(value)) || self.means_no_date(value)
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

    /// Reads a stored value. If the column has an encoding, text in any other form is unreadable.
    fn stored(&self, value: &Value) -> Result<Option<Written>, Unreadable> {
        match (&self.encoding, value) {
            (None, _) | (_, Value::Null | Value::Date(_) | Value::LocalTime(_) | Value::Time(_)) => {
                self.without_encoding(value)
            }
            (Some(encoding), _) => encoding.read(value).map(Some),
        }
    }

    /// Reads a value that may be from a policy, where a time is in ISO 8601 whatever its column's encoding.
    fn written(&self, value: &Value) -> Result<Option<Written>, Unreadable> {
        match self.stored(value) {
            Err(cause) if self.encoding.is_some() => self.without_encoding(value).or(Err(cause)),
            read => read,
        }
    }

    fn without_encoding(&self, value: &Value) -> Result<Option<Written>, Unreadable> {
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
        match unit.read(number) {
            Some(instant) => Ok(Written::Zoned(instant)),
            None if unit.convert(number).as_ref().is_some_and(is_plausible) => Err(Unreadable::NearEpoch),
            None => Err(Unreadable::OutOfRange { likely: TimeUnit::likely(number) }),
        }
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

    /// Converts `instant` to a value in this format. Returns `None` if the column has ids.
    pub(crate) fn write(&self, instant: Instant) -> Option<Value> {
        let to_second = instant.trunc_subsecs(0);
        match (&self.encoding, self.unit, self.zone) {
            _ if self.is_of_ids() => None,
            (Some(Encoding::Strftime(format)), _, zone) => {
                format.write(to_second, zone.unwrap_or(Tz::UTC)).map(Value::Text)
            }
            (_, Some(unit), _) => Some(unit.write(instant)),
            (_, None, Some(zone)) => Some(Value::LocalTime(local(to_second, zone))),
            (_, None, None) => Some(Value::Time(to_second)),
        }
    }
}
