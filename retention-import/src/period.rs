//! Parses the retention period in a cell.

use std::fmt;
use std::sync::LazyLock;

use regex::Regex;
use retention_core::{Error, Period};

use crate::words::normalize;

/// The unit of a period that is written as only a number.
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
        match normalize(text).trim_end_matches(" s") {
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

/// An unambiguous retention period, parsed from a cell.
#[derive(Default)]
pub(crate) struct ParsedPeriod {
    /// The length of the period, or `None` if the records are kept permanently.
    pub(crate) period: Option<Period>,
    pub(crate) round_to: Option<&'static str>,
    pub(crate) trigger: Option<String>,
    pub(crate) is_minimum: bool,
}

const NUMBERS: &str = "one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen seventeen eighteen nineteen twenty thirty forty fifty sixty seventy eighty ninety hundred";
/// Words which show that a trigger also sets a condition or an action, and not only the start of the period.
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
    .contains(&normalize(text).as_str())
}

pub(crate) fn is_blank(text: &str) -> bool {
    ["", "n a", "na", "none", "null", "not applicable"].contains(&normalize(text).as_str())
}

/// Returns the `round_to` value, `year` or `fiscal_year`, if the text names the end of such a year.
pub(crate) fn year_end(text: &str) -> Option<&'static str> {
    let words = normalize(text);
    let words: Vec<&str> =
        words.split(' ').filter(|word| !["end", "close", "of", "the", "current"].contains(word)).collect();
    match words.as_slice() {
        ["fye" | "fy" | "cfy" | "eofy"] | ["fiscal" | "financial", "year"] => Some("fiscal_year"),
        ["cye" | "cy" | "eoy"] | ["calendar", "year"] | ["year"] => Some("year"),
        _ => None,
    }
}

/// Lowercases the text, writes its numbers as digits and standardises its units: `Seven (7) year(s)` becomes `7 years`.
fn normalize_numbers(text: &str) -> String {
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

/// Returns every period that the text mentions.
pub(crate) fn periods_in(text: &str) -> Vec<Period> {
    static LENGTH: LazyLock<Option<Regex>> = LazyLock::new(|| {
        Regex::new(r"(?-u)\b(\d+)[ -]*(?:calendar |fiscal |full )?(year|yr|month|week|day|hour)s?\b").ok()
    });
    let text = normalize_numbers(text);
    LENGTH
        .iter()
        .flat_map(|pattern| pattern.captures_iter(&text))
        .filter_map(|found| format!("{} {}", &found[1], &found[2]).parse().ok())
        .collect()
}

/// Parses a period cell. The error says why the cell needs review.
pub(crate) fn read(cell: &str, unit: Option<Unit>) -> Result<ParsedPeriod, String> {
    if is_blank(cell) {
        return Err("it has no period".to_owned());
    }
    if is_permanent(cell) {
        return Ok(ParsedPeriod::default());
    }
    let text = normalize_numbers(cell);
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
    if trigger.is_some_and(|trigger| !periods_in(trigger).is_empty()) {
        return Err(format!("`{cell}` has more than one period"));
    }
    let words = normalize(trigger.unwrap_or_default());
    if let Some(word) = words.split(' ').find(|word| QUALIFIERS.split(' ').any(|own| own == *word)) {
        return Err(format!("`{cell}` has `{word}`, so it says more than one period from one start"));
    }
    let round_to = trigger.and_then(year_end);
    let period = parse_amount(amount.trim().trim_end_matches('.'), unit.or(round_to.map(|_| Unit::Years)))
        .map_err(|what| format!("`{cell}` {what}"))?;
    Ok(ParsedPeriod {
        period: Some(period),
        round_to,
        trigger: trigger.filter(|_| round_to.is_none()).map(|own| own.trim().to_owned()),
        is_minimum,
    })
}

fn parse_amount(text: &str, unit: Option<Unit>) -> Result<Period, &'static str> {
    // A spreadsheet may write 7 as 7.0 or 7,00. Three zeros are not stripped, because 1.000 may mean a thousand.
    let whole = [".0", ",0", ".00", ",00"].iter().find_map(|zeros| text.strip_suffix(zeros)).unwrap_or(text);
    let words = normalize(text);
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
