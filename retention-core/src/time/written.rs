//! Times written as text.
//!
//! chrono's format strings would need a dozen attempts per row to cover what applications write, and
//! they accept one-digit fields and short years. This reads the one family of layouts in one pass.

use chrono::{NaiveDate, NaiveDateTime, NaiveTime, TimeDelta};

use super::{Instant, Unreadable};

/// A time as written, before any zone is assumed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Written {
    Date(NaiveDate),
    Local(NaiveDateTime),
    Zoned(Instant),
    Infinity,
}

/// Reads `YYYY-MM-DD`, optionally followed by `HH:MM[:SS[.fraction]]` and an offset.
pub(crate) fn parse(text: &str) -> Result<Written, Unreadable> {
    let text = text.trim();
    if let Some(written) = Scanner(text.as_bytes()).written() {
        Ok(written)
    } else if text.eq_ignore_ascii_case("infinity") || text.eq_ignore_ascii_case("+infinity") {
        Ok(Written::Infinity)
    } else if text.starts_with("0000-00-00") {
        Err(Unreadable::Placeholder)
    } else if has_year_last(text) {
        Err(Unreadable::AmbiguousDate)
    } else {
        Err(Unreadable::NotATime)
    }
}

fn has_year_last(text: &str) -> bool {
    let fields: Vec<&str> = text.split(['/', '.', '-', ' ']).take(3).collect();
    let numeric = |field: &&str| !field.is_empty() && field.bytes().all(|byte| byte.is_ascii_digit());
    matches!(fields[..], [first, second, _] if first.len() <= 2 && second.len() <= 2)
        && fields.iter().all(numeric)
}

struct Scanner<'a>(&'a [u8]);

impl Scanner<'_> {
    fn written(mut self) -> Option<Written> {
        let year = self.digits(4)?;
        let month = self.after(b"-")?.digits(2)?;
        let day = self.after(b"-")?.digits(2)?;
        let date = NaiveDate::from_ymd_opt(year as i32, month, day)?;
        if self.0.is_empty() {
            return Some(Written::Date(date));
        }
        let local = date.and_time(NaiveTime::MIN) + self.after(b"Tt ")?.time_of_day()?;
        if self.0.is_empty() {
            return Some(Written::Local(local));
        }
        self.after(b" ");
        Some(Written::Zoned((local - self.offset()?).and_utc()))
    }

    fn time_of_day(&mut self) -> Option<TimeDelta> {
        let hour = self.digits(2).filter(|hour| *hour < 24)?;
        let minute = self.after(b":")?.digits(2).filter(|minute| *minute < 60)?;
        let (mut second, mut nanos) = (0, 0);
        if self.after(b":").is_some() {
            second = self.digits(2).filter(|second| *second <= 60)?;
            if self.after(b".,").is_some() {
                nanos = self.fraction()?;
            }
        }
        Some(TimeDelta::seconds((hour * 3600 + minute * 60 + second).into()) + TimeDelta::nanoseconds(nanos))
    }

    /// Nanoseconds, rounded up.
    fn fraction(&mut self) -> Option<i64> {
        let mut nanos = i64::from(self.digits(1)?) * 100_000_000;
        let (mut scale, mut beyond) = (10_000_000, false);
        while let Some(digit) = self.digits(1) {
            nanos += i64::from(digit) * scale;
            beyond |= scale == 0 && digit > 0;
            scale /= 10;
        }
        Some(nanos + i64::from(beyond))
    }

    fn offset(mut self) -> Option<TimeDelta> {
        if matches!(self.0, b"Z" | b"z" | b"UTC" | b"GMT") {
            return Some(TimeDelta::zero());
        }
        let sign = if self.0.starts_with(b"-") { -1 } else { 1 };
        let hours = self.after(b"+-")?.digits(2).filter(|hours| *hours < 24)?;
        let minutes = match self.after(b":") {
            Some(rest) => rest.digits(2)?,
            None => self.digits(2).unwrap_or(0),
        };
        // Go writes the zone's abbreviation after the offset. `BC` is not one.
        let finished = match self.0 {
            [] => true,
            [b' ', name @ ..] => name.len() >= 3 && name.iter().all(u8::is_ascii_uppercase),
            _ => false,
        };
        (finished && minutes < 60).then(|| TimeDelta::minutes(sign * i64::from(hours * 60 + minutes)))
    }

    fn after(&mut self, any_of: &[u8]) -> Option<&mut Self> {
        self.0 = self.0.split_first().filter(|(first, _)| any_of.contains(first))?.1;
        Some(self)
    }

    fn digits(&mut self, count: usize) -> Option<u32> {
        let (digits, rest) = self.0.split_at_checked(count)?;
        let number = digits
            .iter()
            .try_fold(0, |number, digit| Some(number * 10 + char::from(*digit).to_digit(10)?))?;
        self.0 = rest;
        Some(number)
    }
}
