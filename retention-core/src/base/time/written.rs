//! Times written as text.
//!
//! chrono's format strings would need a dozen attempts per row to cover what applications write, and they accept
//! one-digit fields and short years. This module reads the ISO 8601 family of layouts in one pass.

use chrono::{NaiveDate, NaiveDateTime, NaiveTime, TimeDelta};

use super::{offset, printed};
use crate::base::{Instant, Unreadable};

/// A time as written, before any zone is assumed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Written {
    Date(NaiveDate),
    Local(NaiveDateTime),
    Zoned(Instant),
    Infinity,
}

impl Written {
    /// Returns the date as it is written. For an instant, returns the date in UTC.
    pub(super) fn date(self) -> Option<NaiveDate> {
        match self {
            Written::Date(date) => Some(date),
            Written::Local(time) => Some(time.date()),
            Written::Zoned(time) => Some(time.date_naive()),
            Written::Infinity => None,
        }
    }
}

/// Parses `YYYY-MM-DD`, optionally followed by `HH:MM[:SS[.fraction]]` and an offset. It also accepts the layouts in
/// [`printed`].
pub(crate) fn parse(text: &str) -> Result<Written, Unreadable> {
    let text = text.trim();
    if let Some(written) = Scanner(text.as_bytes()).written() {
        Ok(written)
    } else if text.eq_ignore_ascii_case("infinity") || text.eq_ignore_ascii_case("+infinity") {
        Ok(Written::Infinity)
    } else if text.starts_with("0000-00-00") {
        Err(Unreadable::Placeholder)
    } else if let Some(instant) = printed::parse(text) {
        Ok(Written::Zoned(instant))
    } else if has_year_last(text) {
        Err(Unreadable::AmbiguousDate)
    } else {
        Err(Unreadable::NotATime)
    }
}

/// Returns whether the text is a zero date or `-infinity`, which databases sort before every time.
pub(super) fn is_before_all(text: &str) -> bool {
    let text = text.trim();
    text.starts_with("0000-00-00") || text.eq_ignore_ascii_case("-infinity")
}

/// Returns whether the text is a time or looks like a date. Comparing such text alphabetically is meaningless.
pub(crate) fn resembles_time(text: &str) -> bool {
    let digits = |field: &str| field.bytes().take_while(u8::is_ascii_digit).count();
    let mut lengths = text.trim().split(['-', '/', '.']).map(digits);
    let is_date = matches!(
        [lengths.next(), lengths.next(), lengths.next()],
        [Some(4), Some(1..=2), Some(1..=2)] | [Some(1..=2), Some(1..=2), Some(4)]
    );
    let has_short_year =
        matches!(text.trim().split('/').map(digits).collect::<Vec<_>>()[..], [1..=2, 1..=2, 2]);
    let words = || text.split(|c: char| !c.is_ascii_alphanumeric());
    let names_month = words().any(|word| word.parse::<chrono::Month>().is_ok())
        && words().any(|word| word.len() == 4 && digits(word) == 4);
    is_date || has_short_year || names_month || is_before_all(text) || parse(text).is_ok()
}

/// Returns whether the text is a time relative to the present, such as `now()` or `3 days ago`.
pub(crate) fn is_relative_time(text: &str) -> bool {
    const WORDS: [&str; 8] =
        ["now", "today", "yesterday", "tomorrow", "current_timestamp", "current_date", "getdate", "sysdate"];
    let mut words =
        text.split(|c: char| !c.is_ascii_alphabetic() && c != '_').filter(|word| !word.is_empty());
    words.any(|word| {
        word.eq_ignore_ascii_case("ago") || WORDS.iter().any(|known| known.eq_ignore_ascii_case(word))
    })
}

fn has_year_last(text: &str) -> bool {
    let fields: Vec<&str> = text.split(['/', '.', '-', ' ']).take(3).collect();
    let numeric = |field: &&str| !field.is_empty() && field.bytes().all(|byte| byte.is_ascii_digit());
    matches!(fields[..], [first, second, _] if first.len() <= 2 && second.len() <= 2)
        && fields.iter().all(numeric)
}

/// A parser for ISO 8601 times. It holds the bytes that have not been read yet.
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
        Some(Written::Zoned((local - offset::parse(str::from_utf8(self.0).ok()?)?).and_utc()))
    }

    fn time_of_day(&mut self) -> Option<TimeDelta> {
        let hour = self.digits(2).filter(|hour| *hour < 24)?;
        let minute = self.after(b":")?.digits(2).filter(|minute| *minute < 60)?;
        let mut second = 0;
        let mut nanos = 0;
        if self.after(b":").is_some() {
            second = self.digits(2).filter(|second| *second <= 60)?;
            if self.after(b".,").is_some() {
                nanos = self.fraction()?;
            }
        }
        Some(TimeDelta::seconds((hour * 3600 + minute * 60 + second).into()) + TimeDelta::nanoseconds(nanos))
    }

    /// Reads a fraction of a second, and returns it in nanoseconds, rounded up.
    fn fraction(&mut self) -> Option<i64> {
        let mut nanos = i64::from(self.digits(1)?) * 100_000_000;
        let mut scale = 10_000_000;
        let mut rounds_up = false;
        while let Some(digit) = self.digits(1) {
            nanos += i64::from(digit) * scale;
            rounds_up |= scale == 0 && digit > 0;
            scale /= 10;
        }
        Some(nanos + i64::from(rounds_up))
    }

    /// Consumes the next byte if it is one of `any_of`, and otherwise returns `None`.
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
