//! Reading fields out of an object's path.

use chrono::{Months, NaiveDate};
use regex::{Captures, Regex};

use crate::base::{Value, quoted};
use crate::store::ColumnKind;

/// The fields that every object has.
pub(super) const BUILT_IN: [&str; 6] = ["path", "modified", "size", "store", "storage_class", "deleted"];

/// The parts of a time, each with its format letter and its number of digits.
const PARTS: [(char, u8); 6] = [('Y', 4), ('m', 2), ('d', 2), ('H', 2), ('M', 2), ('S', 2)];

/// A `pattern`, such as `{tenant}/{date:%Y/%m/%d}/*.log`.
#[derive(Debug, Clone)]
pub(crate) struct Pattern {
    pub(crate) text: String,
    fields: Vec<Field>,
    /// The same expression with greedy and with lazy wildcards. If the two give a path different field values, the path
    /// is ambiguous, and it is not known whose object it is.
    greedy: Regex,
    lazy: Regex,
}

/// A `{name}` or `{name:format}` in a pattern.
#[derive(Debug, Clone)]
struct Field {
    name: String,
    /// For each of the field's capture groups, its index in [`PARTS`]. It is empty for a text field, which has one
    /// group.
    parts: Vec<usize>,
}

/// An error message and its remedy.
type ParseError = (String, &'static str);

impl Pattern {
    pub(super) fn parse(text: &str) -> Result<Pattern, ParseError> {
        const LONGEST: usize = 512;
        if text.is_empty() || text.len() > LONGEST || text.starts_with('/') {
            return Err((
                "the pattern is empty, absolute or too long".to_owned(),
                "describe the path after the prefix, in up to 512 bytes",
            ));
        }
        // A NUL is a placeholder. It becomes `?` in the lazy expression, and nothing in the greedy one.
        let mut expression = "(?s)^".to_owned();
        let mut fields = Vec::new();
        let mut rest = text;
        while let Some(next) = rest.chars().next() {
            let wildcards = [("**/", "(?:.*\0/)?\0"), ("**", ".*\0"), ("*", "[^/]*\0")];
            if let Some((after, meaning)) = wildcards
                .into_iter()
                .find_map(|(wildcard, meaning)| Some((rest.strip_prefix(wildcard)?, meaning)))
            {
                expression += meaning;
                rest = after;
            } else if let Some((field, after)) =
                rest.strip_prefix('{').and_then(|inner| inner.split_once('}'))
            {
                expression += &add_field(field, &mut fields)?;
                rest = after;
            } else if matches!(next, '{' | '}' | '\0') {
                return Err(("a brace in the pattern has no partner".to_owned(), "write a field as {name}"));
            } else {
                expression += &literal(next);
                rest = &rest[next.len_utf8()..];
            }
        }
        let compile = |laziness| {
            Regex::new(&(expression.replace('\0', laziness) + "$"))
                .map_err(|_| ("the pattern is too complex".to_owned(), "simplify it"))
        };
        Ok(Pattern { text: text.to_owned(), greedy: compile("")?, lazy: compile("?")?, fields })
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.fields.iter().map(|field| field.name.as_str())
    }

    pub(crate) fn kinds(&self) -> impl Iterator<Item = ColumnKind> {
        self.fields.iter().map(|field| match field.parts.len() {
            0 => ColumnKind::Text,
            1..=3 => ColumnKind::Date,
            _ => ColumnKind::LocalTime,
        })
    }

    /// Returns the value of each field, if the path matches in exactly one way.
    pub(crate) fn read(&self, path: &str) -> Option<Vec<Value>> {
        let values = self.values(&self.greedy.captures(path)?)?;
        (self.fields.is_empty() || self.values(&self.lazy.captures(path)?)? == values).then_some(values)
    }

    fn values(&self, found: &Captures<'_>) -> Option<Vec<Value>> {
        let mut groups = found.iter().skip(1).map(|group| Some(group?.as_str()));
        let value = |field: &Field| {
            if field.parts.is_empty() {
                return groups.next()?.map(Value::from);
            }
            let mut numbers = [0; PARTS.len()];
            for &part in &field.parts {
                numbers[part] = groups.next()??.parse().ok()?;
            }
            time(&numbers[..field.parts.len()])
        };
        self.fields.iter().map(value).collect()
    }
}

fn literal(c: char) -> String {
    regex::escape(c.encode_utf8(&mut [0; 4]))
}

/// Parses a field written as `name` or `name:format`, adds it to `fields`, and returns its regular expression.
fn add_field(field: &str, fields: &mut Vec<Field>) -> Result<String, ParseError> {
    const FORMAT: &str =
        "use %Y, and optionally %m, %d, %H, %M and %S; use each once, and skip no larger unit";
    let (name, format) =
        field.split_once(':').unwrap_or((field, if field == "date" { "%Y-%m-%d" } else { "" }));
    let is_taken = BUILT_IN.contains(&name) || fields.iter().any(|earlier| earlier.name == name);
    if is_taken
        || name.is_empty()
        || !name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_')
    {
        return Err((
            format!("{} cannot name a field", quoted(name)),
            "use lowercase letters, digits and `_`, and a name that no other field or built-in field has",
        ));
    }
    let mut expression = String::new();
    let mut seen = Vec::new();
    let unusable = || (format!("{} is not a usable format for a time", quoted(format)), FORMAT);
    let mut letters = format.chars().filter(|c| *c != '\0');
    while let Some(c) = letters.next() {
        if c != '%' {
            expression += &literal(c);
            continue;
        }
        let letter = letters.next();
        let part = PARTS
            .iter()
            .position(|(known, _)| Some(*known) == letter)
            .filter(|part| !seen.contains(part))
            .ok_or_else(unusable)?;
        expression += &format!("([0-9]{{{}}})", PARTS[part].1);
        seen.push(part);
    }
    if seen.iter().any(|part| *part >= seen.len()) || (seen.is_empty() && field.contains(':')) {
        return Err(unusable());
    }
    let expression = if seen.is_empty() { "([^/]+\0)".to_owned() } else { expression };
    fields.push(Field { name: name.to_owned(), parts: seen });
    Ok(expression)
}

/// Builds a date or a time from its leading parts. A missing part takes its last possible value, so that the folder for
/// a month is dated at the end of that month.
fn time(parts: &[u32]) -> Option<Value> {
    let part = |index: usize, last: u32| parts.get(index).copied().unwrap_or(last);
    let first = NaiveDate::from_ymd_opt(part(0, 0).try_into().ok()?, part(1, 12), part(2, 1))?;
    Some(match parts.len() {
        0..=2 => Value::Date(first.checked_add_months(Months::new(1))?.pred_opt()?),
        3 => Value::Date(first),
        _ => Value::LocalTime(first.and_hms_opt(part(3, 23), part(4, 59), part(5, 59))?),
    })
}
