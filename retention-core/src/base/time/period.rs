//! Lengths of time as a policy writes them.

use std::fmt;
use std::str::FromStr;

use crate::base::{count_of, quoted};

/// A positive length of time of at most 1,000 years.
///
/// Years, months, weeks and days are calendar units; hours, minutes and seconds are elapsed time.
/// Periods have no order, because which is longer can depend on the day they start.
///
/// ```
/// use retention_core::Period;
///
/// assert_eq!("P1Y6M".parse::<Period>()?, "18 months".parse()?);
/// assert!("3m".parse::<Period>().is_err());
/// # Ok::<(), retention_core::PeriodError>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Period {
    pub(super) months: u32,
    pub(super) days: u32,
    pub(super) seconds: i64,
}

/// Why some text is not a [`Period`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}; {remedy}")]
pub struct PeriodError {
    pub(crate) message: String,
    pub(crate) remedy: String,
}

#[derive(Clone, Copy, PartialEq)]
enum Unit {
    Year,
    Month,
    Week,
    Day,
    Hour,
    Minute,
    Second,
}

/// What is wrong with the text of a period.
enum Fault {
    Malformed,
    BareNumber(u64),
    AmbiguousUnit(u64),
    Fraction,
    Negative,
    Zero,
    RepeatedUnit,
    TooLong,
}

impl Period {
    pub(crate) const SECOND: Period = Period { months: 0, days: 0, seconds: 1 };
    pub(crate) const MONTH: Period = Period { months: 1, days: 0, seconds: 0 };

    pub(crate) const fn days(days: u32) -> Period {
        Period { months: 0, days, seconds: 0 }
    }

    /// Returns this period taken `count` times, or `None` if that is over 1,000 years.
    pub(crate) fn times(self, count: u64) -> Option<Period> {
        let terms = [
            (self.months.into(), Unit::Month),
            (self.days.into(), Unit::Day),
            (self.seconds.unsigned_abs(), Unit::Second),
        ];
        sum(terms.map(|(each, unit): (u64, Unit)| (each.saturating_mul(count), unit)).to_vec()).ok()
    }

    /// Detects a number of days that was probably meant as several whole years, but can be shorter than they are.
    /// Returns the number of years, and the most days by which the period can fall short.
    pub(crate) fn falls_short_of_years(self) -> Option<(u32, u32)> {
        let years = [365, 360]
            .into_iter()
            .find(|year| self.days.is_multiple_of(*year))
            .map_or((self.days + 2) / 365, |year| self.days / year);
        let longest = years * 365 + years.div_ceil(4);
        let is_meant = self.days.is_multiple_of(360) || self.days + 2 >= years * 365;
        (self.months == 0 && self.seconds == 0 && years > 1 && is_meant && self.days < longest)
            .then(|| (years, longest - self.days))
    }

    /// Returns whether this period ends before `other`, whenever they start. If that is not certain, returns `false`.
    pub(crate) fn is_always_shorter_than(self, other: Period) -> bool {
        let seconds_without_months = |period: Period| i64::from(period.days) * 86_400 + period.seconds;
        let extra_months = i64::from(other.months) - i64::from(self.months);
        let years = extra_months.abs() / 12;
        let months = extra_months.abs() % 12;
        let days = if extra_months >= 0 { years * 365 + months * 28 } else { -(years * 366 + months * 31) };
        seconds_without_months(self) < seconds_without_months(other) + days * 86_400
    }

    /// Converts the period to a duration, counting each day as 24 hours. Returns `None` if it has months or years.
    pub fn to_duration(self) -> Option<std::time::Duration> {
        (self.months == 0).then(|| {
            std::time::Duration::from_secs(u64::from(self.days) * 86_400 + self.seconds.unsigned_abs())
        })
    }
}

impl FromStr for Period {
    type Err = PeriodError;

    fn from_str(text: &str) -> Result<Self, PeriodError> {
        terms(&text.trim().to_lowercase()).and_then(sum).map_err(|fault| fault.explain(text))
    }
}

/// Splits a period, written in words or in ISO 8601, into numbers with their units.
fn terms(text: &str) -> Result<Vec<(u64, Unit)>, Fault> {
    if text.starts_with(['-', '\u{2212}']) || text.starts_with("p-") {
        return Err(Fault::Negative);
    }
    let Some(iso) = text.strip_prefix('p') else {
        return scan(text, |count, word| match word {
            "y" | "yr" | "yrs" | "year" | "years" => Ok(Unit::Year),
            "mo" | "mos" | "month" | "months" => Ok(Unit::Month),
            "w" | "wk" | "wks" | "week" | "weeks" => Ok(Unit::Week),
            "d" | "day" | "days" => Ok(Unit::Day),
            "h" | "hr" | "hrs" | "hour" | "hours" => Ok(Unit::Hour),
            "min" | "mins" | "minute" | "minutes" => Ok(Unit::Minute),
            "s" | "sec" | "secs" | "second" | "seconds" => Ok(Unit::Second),
            "m" => Err(Fault::AmbiguousUnit(count)),
            "" => Err(Fault::BareNumber(count)),
            _ => Err(Fault::Malformed),
        });
    };
    let (date, time) = iso.split_once('t').unwrap_or((iso, ""));
    let mut terms = scan(date, |_, letter| match letter {
        "y" => Ok(Unit::Year),
        "m" => Ok(Unit::Month),
        "w" => Ok(Unit::Week),
        "d" => Ok(Unit::Day),
        _ => Err(Fault::Malformed),
    })?;
    terms.extend(scan(time, |_, letter| match letter {
        "h" => Ok(Unit::Hour),
        "m" => Ok(Unit::Minute),
        "s" => Ok(Unit::Second),
        _ => Err(Fault::Malformed),
    })?);
    Ok(terms)
}

fn scan(mut text: &str, unit: impl Fn(u64, &str) -> Result<Unit, Fault>) -> Result<Vec<(u64, Unit)>, Fault> {
    let mut terms = Vec::new();
    while !text.is_empty() {
        let (digits, rest) = split_while(text, |c| c.is_ascii_digit());
        if digits.is_empty() {
            return Err(Fault::Malformed);
        }
        if rest.starts_with(['.', ',']) {
            return Err(Fault::Fraction);
        }
        let count = digits.parse().map_err(|_| Fault::TooLong)?;
        let (word, rest) = split_while(rest.trim_start(), char::is_alphabetic);
        terms.push((count, unit(count, word)?));
        let rest = rest.trim_start_matches(',').trim_start();
        text = rest.strip_prefix("and ").unwrap_or(rest).trim_start();
    }
    Ok(terms)
}

fn split_while(text: &str, keep: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !keep(c)).unwrap_or(text.len()))
}

fn sum(terms: Vec<(u64, Unit)>) -> Result<Period, Fault> {
    const SECONDS_IN_A_MEAN_MONTH: u128 = 2_629_746;
    if terms.is_empty() {
        return Err(Fault::Malformed);
    }
    let mut months = 0u128;
    let mut days = 0u128;
    let mut seconds = 0u128;
    for (position, &(count, unit)) in terms.iter().enumerate() {
        if terms[..position].iter().any(|earlier| earlier.1 == unit) {
            return Err(Fault::RepeatedUnit);
        }
        let count = u128::from(count);
        match unit {
            Unit::Year => months += count * 12,
            Unit::Month => months += count,
            Unit::Week => days += count * 7,
            Unit::Day => days += count,
            Unit::Hour => seconds += count * 3600,
            Unit::Minute => seconds += count * 60,
            Unit::Second => seconds += count,
        }
    }
    match months * SECONDS_IN_A_MEAN_MONTH + days * 86_400 + seconds {
        0 => Err(Fault::Zero),
        length if length > 12_000 * SECONDS_IN_A_MEAN_MONTH => Err(Fault::TooLong),
        _ => Ok(Period { months: months as u32, days: days as u32, seconds: seconds as i64 }),
    }
}

impl Fault {
    fn explain(self, text: &str) -> PeriodError {
        let (what, remedy) = match self {
            Fault::Malformed => {
                ("is not a period", "write it like `30 days`, `72h`, `1 year 6 months` or `P6Y`".to_owned())
            }
            Fault::BareNumber(0) | Fault::Zero => (
                "is no time at all",
                "give a positive period; for an action with no delay write `immediately`".to_owned(),
            ),
            Fault::BareNumber(count) => {
                ("has no unit", format!("write `{count} days`, `{count} years` or the like"))
            }
            Fault::AmbiguousUnit(count) => {
                ("could mean minutes or months", format!("write `{count} minutes` or `{count} months`"))
            }
            Fault::Fraction => (
                "has a fraction or a separator in its number",
                "use plain whole numbers, as in `1 year 6 months` or `1000 days`".to_owned(),
            ),
            Fault::Negative => {
                ("is negative", "give a positive period; for no end write `forever`".to_owned())
            }
            Fault::RepeatedUnit => ("names a unit twice", "give each unit once".to_owned()),
            Fault::TooLong => ("is over 1,000 years", "shorten it; for no end write `forever`".to_owned()),
        };
        PeriodError { message: format!("{} {what}", quoted(text)), remedy }
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let months = u64::from(self.months);
        let seconds = self.seconds.unsigned_abs();
        let terms = [
            (months / 12, "year"),
            (months % 12, "month"),
            (u64::from(self.days), "day"),
            (seconds / 3600, "hour"),
            (seconds / 60 % 60, "minute"),
            (seconds % 60, "second"),
        ];
        let words: Vec<String> =
            terms.into_iter().filter(|term| term.0 > 0).map(|(count, unit)| count_of(count, unit)).collect();
        f.write_str(&words.join(" "))
    }
}
