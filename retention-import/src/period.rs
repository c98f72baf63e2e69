//! What a cell says of how long records are kept.

use std::fmt;
use std::sync::LazyLock;

use regex::Regex;
use retention_core::{Error, Period};

use crate::words::plain;

/// What a bare number counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unit {
    /// Years.
    Years,
    /// Months.
    Months,
    /// Weeks.
    Weeks,
    /// Days.
    Days,
}

impl std::str::FromStr for Unit {
    type Err = Error;

    fn from_str(text: &str) -> Result<Unit, Error> {
        match plain(text).trim_end_matches(" s") {
            "year" | "years" | "yr" | "yrs" => Ok(Unit::Years),
            "month" | "months" | "mo" | "mos" | "mths" => Ok(Unit::Months),
            "week" | "weeks" | "wks" => Ok(Unit::Weeks),
            "day" | "days" => Ok(Unit::Days),
            _ => Err(Error::Input(format!("`{text}` is not a unit; use years, months, weeks or days"))),
        }
    }
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Unit::Years => "years",
            Unit::Months => "months",
            Unit::Weeks => "weeks",
            Unit::Days => "days",
        })
    }
}

/// A period that is plain.
#[derive(Default)]
pub(crate) struct Length {
    /// `None` for permanent.
    pub(crate) period: Option<Period>,
    pub(crate) round_to: Option<&'static str>,
    pub(crate) trigger: Option<String>,
    pub(crate) is_minimum: bool,
}

const NUMBERS: &str = "one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen seventeen eighteen nineteen twenty thirty forty fifty sixty seventy eighty ninety hundred";
/// Words by which a trigger says more than when a period starts.
const QUALIFIERS: &str = "or and if then not but than permanent permanently minimum min least max maximum transfer archive archives review keep retain forever indefinite";
const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

pub(crate) fn is_permanent(text: &str) -> bool {
    [
        "permanent",
        "permanently",
        "perm",
        "forever",
        "retain permanently",
        "keep permanently",
        "keep forever",
        "permanent retention",
        "never destroy",
    ]
    .contains(&plain(text).as_str())
}

pub(crate) fn is_blank(text: &str) -> bool {
    ["", "n a", "na", "none", "null", "not applicable"].contains(&plain(text).as_str())
}

/// The end of a year that some words name.
pub(crate) fn year_end(text: &str) -> Option<&'static str> {
    let words = plain(text);
    let words: Vec<&str> =
        words.split(' ').filter(|word| !["end", "close", "of", "the", "current"].contains(word)).collect();
    match words.as_slice() {
        ["fye" | "fy" | "cfy" | "eofy"] | ["fiscal" | "financial", "year"] => Some("fiscal_year"),
        ["cye" | "cy" | "eoy"] | ["calendar", "year"] | ["year"] => Some("year"),
        _ => None,
    }
}

/// The text with numbers in digits, each once, and units in their plain forms.
fn spelled(text: &str) -> String {
    let text = text.to_lowercase().replace("(s)", "s").replace(['–', '—'], "-");
    let mut words: Vec<String> = Vec::new();
    for word in text.split(' ') {
        let bare = word.trim_matches(['(', ')']);
        let number = NUMBERS
            .split(' ')
            .zip((1..20).chain((20..=100).step_by(10)))
            .find(|(own, _)| *own == bare)
            .map(|(_, number): (_, u32)| number.to_string())
            .or(bare.parse::<u32>().ok().map(|number| number.to_string()));
        match number {
            Some(number) if word.starts_with('(') && words.last() == Some(&number) => {}
            Some(number) if word == bare => words.push(number),
            Some(_) | None => words.push(word.replace("mths", "months")),
        }
    }
    words.join(" ")
}

/// Every length of time in some prose.
pub(crate) fn mentioned(text: &str) -> Vec<Period> {
    static LENGTH: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(r"(?-u)\b(\d+)[ -]*(?:calendar |fiscal |full )?(year|yr|month|week|day|hour)s?\b").ok()
    });
    let text = spelled(text);
    LENGTH
        .iter()
        .flat_map(|pattern| pattern.captures_iter(&text))
        .filter_map(|found| format!("{} {}", &found[1], &found[2]).parse().ok())
        .collect()
}

/// The length, or why the cell is not plain.
pub(crate) fn read(cell: &str, unit: Option<Unit>) -> Result<Length, String> {
    if is_blank(cell) {
        return Err("it has no period".to_owned());
    }
    if is_permanent(cell) {
        return Ok(Length::default());
    }
    let text = spelled(cell);
    let after = |text: &str, starts: &[&str]| {
        starts.iter().find_map(|start| text.strip_prefix(start)).map(str::to_owned)
    };
    let text = after(&text, &["retain for ", "keep for ", "retain ", "keep "]).unwrap_or(text);
    let least = after(&text, &["at least ", "a minimum of ", "minimum of ", "minimum ", "min. ", "min "]);
    let least = least.or_else(|| {
        [" at minimum", " minimum"].iter().find_map(|end| text.strip_suffix(end)).map(str::to_owned)
    });
    let is_minimum = least.is_some();
    let text = least.unwrap_or(text);
    let before = [" after ", " from ", " following "].iter().find_map(|joint| text.split_once(joint));
    let (amount, trigger) = match (text.split_once('+').or(text.split_once(" plus ")), before) {
        (Some((left, right)), _) if year_end(right).is_some() => (left, Some(right)),
        (Some((left, right)), _)
            if !left.contains(|c: char| c.is_ascii_digit()) && !left.trim().is_empty() =>
        {
            (right, Some(left))
        }
        (None, Some((amount, trigger))) => (amount, Some(trigger)),
        (Some(_), _) | (None, None) => (text.as_str(), None),
    };
    if trigger.is_some_and(|trigger| !mentioned(trigger).is_empty()) {
        return Err(format!("`{cell}` has more than one period"));
    }
    let words = plain(trigger.unwrap_or_default());
    if let Some(word) = words.split(' ').find(|word| QUALIFIERS.split(' ').any(|own| own == *word)) {
        return Err(format!("`{cell}` has `{word}`, so it says more than one period from one start"));
    }
    let round_to = trigger.and_then(year_end);
    let period = amount_of(amount.trim().trim_end_matches('.'), unit.or(round_to.map(|_| Unit::Years)))
        .map_err(|what| format!("`{cell}` {what}"))?;
    Ok(Length {
        period: Some(period),
        round_to,
        trigger: trigger.filter(|_| round_to.is_none()).map(|own| own.trim().to_owned()),
        is_minimum,
    })
}

fn amount_of(text: &str, unit: Option<Unit>) -> Result<Period, &'static str> {
    // A spreadsheet may write 7 as 7.0 or 7,00, but 1.000 may be a thousand.
    let whole = [".0", ",0", ".00", ",00"].iter().find_map(|zeros| text.strip_suffix(zeros)).unwrap_or(text);
    let words = plain(text);
    let numbers: Vec<&str> =
        text.split(|c: char| !c.is_ascii_digit()).filter(|digits| !digits.is_empty()).collect();
    let is_bare = !whole.is_empty() && whole.bytes().all(|byte| byte.is_ascii_digit());
    let written = match unit {
        _ if !numbers.is_empty()
            && numbers.iter().all(|digits| digits.bytes().all(|digit| digit == b'0')) =>
        {
            return Err("is no time at all, so something else must say when the records may go");
        }
        _ if matches!(numbers.as_slice(), ["99" | "999" | "9999"]) => {
            return Err("is often a code for permanent");
        }
        Some(unit) if is_bare => format!("{whole} {unit}"),
        None if is_bare => return Err("has no unit; add it, or give one for the column (`--unit`)"),
        Some(_) | None => text.to_owned(),
    };
    written.parse().map_err(|_| {
        let is_date = words.split(' ').any(|word| MONTHS.contains(&word))
            || (numbers.len() >= 3 && !text.contains(' '))
            || (numbers.len() == 2 && text.contains('/'));
        match numbers.as_slice() {
            [_, ..] if is_date => "is a date; a spreadsheet may have made it from a range such as 4-7",
            [_] if text.trim_start_matches(|c: char| c.is_ascii_digit() || c == ' ') == "m" => {
                "could mean minutes or months"
            }
            [_, _] if text.contains('-') || text.contains(" to ") => "is a range",
            [_, _] if text.contains(['.', ',']) && !text.contains(", ") => {
                "has a fraction or a separator; write it in whole units"
            }
            _ => "is not a plain period",
        }
    })
}
