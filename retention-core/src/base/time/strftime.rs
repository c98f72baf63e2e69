//! Times written as text in a format that the policy gives, such as `%d/%m/%Y`.

use chrono::format::{Fixed, Item, Numeric, Parsed, StrftimeItems};
use chrono::{DateTime, TimeDelta};
use chrono_tz::Tz;

use super::Written;
use crate::base::Instant;

/// A format that is known to give a whole date, and to read back what it writes.
#[derive(Debug, PartialEq)]
pub(crate) struct Strftime {
    text: String,
    reading: Vec<Item<'static>>,
    writing: Vec<Item<'static>>,
    precision: Precision,
    /// The number of digits in the longest run of fields that nothing separates, or 0 if there is no such run. A field
    /// may normally lack its leading zero, but `2025111` could be in January or in November.
    packed_digits: usize,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Precision {
    Day,
    Minute,
    Second,
}

impl Strftime {
    /// Checks a format. The error is what is wrong with it, and the remedy.
    pub(crate) fn new(text: &str) -> Result<Strftime, (&'static str, &'static str)> {
        // To chrono, `%f` counts nanoseconds. After a point, people mean Python's six digits of a fraction by it.
        let items = |fraction| StrftimeItems::new(&text.replace(".%f", fraction)).parse_to_owned();
        let (Ok(reading), Ok(writing)) = (items("%.f"), items("%.6f")) else {
            return Err(("has an unknown `%` field", "use `%Y`, `%m`, `%d`, `%H`, `%M`, `%S` and the like"));
        };
        if let Some(fault) = reading.iter().find_map(fault) {
            return Err(fault);
        }
        let runs = reading.split(|item| digits(item).is_none()).filter(|run| run.len() > 1);
        let packed_digits = runs.map(|run| run.iter().filter_map(digits).sum()).max().unwrap_or(0);
        let mut format =
            Strftime { text: text.to_owned(), reading, writing, precision: Precision::Second, packed_digits };
        format.precision = format.measure().ok_or((
            "does not give a whole date, or gives only part of a time of day",
            "give the year, month and day; a time of day needs the hour and minute, and `%I` needs `%p`",
        ))?;
        Ok(format)
    }

    /// Writes a time and reads it back, to find out how much of it the format keeps.
    fn measure(&self) -> Option<Precision> {
        // 2023-11-14 22:13:20
        let sample = DateTime::from_timestamp(1_700_000_000, 0)?;
        let lost = match self.read(&self.write(sample, Tz::UTC)?)? {
            Written::Date(date) => return (date == sample.date_naive()).then_some(Precision::Day),
            Written::Local(time) => sample - time.and_utc(),
            Written::Zoned(instant) => sample - instant,
            Written::Infinity => return None,
        };
        match lost.num_seconds() {
            0 => Some(Precision::Second),
            20 => Some(Precision::Minute),
            _ => None,
        }
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }

    pub(super) fn is_date_only(&self) -> bool {
        self.precision == Precision::Day
    }

    pub(super) fn read(&self, text: &str) -> Option<Written> {
        let longest_number = || text.split(|c: char| !c.is_ascii_digit()).map(str::len).max().unwrap_or(0);
        if self.packed_digits > 0 && longest_number() < self.packed_digits {
            return None;
        }
        let mut parsed = Parsed::new();
        chrono::format::parse(&mut parsed, text.trim(), self.reading.iter()).ok()?;
        let clock = [parsed.hour_div_12(), parsed.hour_mod_12(), parsed.minute(), parsed.second()];
        if parsed.offset().is_some() {
            Some(Written::Zoned(parsed.to_datetime().ok()?.to_utc()))
        } else if clock.iter().any(Option::is_some) {
            Some(Written::Local(parsed.to_naive_date().ok()?.and_time(parsed.to_naive_time().ok()?)))
        } else {
            parsed.to_naive_date().ok().map(Written::Date)
        }
    }

    /// Writes an instant as a clock in `zone` shows it. A format with no seconds rounds it up, so that a period that
    /// counts from it does not end early.
    pub(super) fn write(&self, instant: Instant, zone: Tz) -> Option<String> {
        let slack = TimeDelta::seconds(if self.precision == Precision::Minute { 59 } else { 0 });
        let time = instant.checked_add_signed(slack)?.with_timezone(&zone);
        let mut text = String::new();
        time.format_with_items(self.writing.iter()).write_to(&mut text).ok()?;
        Some(text)
    }
}

/// Returns why a field cannot be read safely, and the remedy.
fn fault(item: &Item<'_>) -> Option<(&'static str, &'static str)> {
    match item {
        Item::Numeric(Numeric::YearMod100 | Numeric::IsoYearMod100, _) => {
            Some(("has a year of two digits, whose century is unknown", "use `%Y`, and store four digits"))
        }
        Item::Numeric(Numeric::Timestamp, _) => Some(("has `%s`", "write `\"unix_s\"` instead of a format")),
        Item::Numeric(Numeric::Nanosecond, _) => {
            Some(("has `%f` with no point before it", "write `.%f`, or `%3f` or `%6f` for that many digits"))
        }
        Item::Fixed(Fixed::TimezoneName) => Some((
            "has `%Z`, and an abbreviation can stand for several zones",
            "use `%z` for an offset; if the abbreviation is always the same, write it out and give `zone`",
        )),
        _ => None,
    }
}

/// Returns the full width of a numeric field.
fn digits(item: &Item<'_>) -> Option<usize> {
    let Item::Numeric(field, _) = item else { return None };
    Some(match field {
        Numeric::Year | Numeric::IsoYear => 4,
        Numeric::Ordinal => 3,
        Numeric::NumDaysFromSun | Numeric::WeekdayFromMon => 1,
        _ => 2,
    })
}
