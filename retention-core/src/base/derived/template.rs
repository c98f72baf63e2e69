//! Builds the path of a row's file from a template such as `{author_id}/{id:09/3}/{name}`.

use std::collections::BTreeSet;
use std::ops::Range;

use super::UNKNOWN;
use crate::base::Value;

/// The widest that a number can be padded.
const MOST_DIGITS: usize = 40;

/// A path with placeholders for columns. If it ends in `/`, it names a folder.
#[derive(Debug, Clone)]
pub(crate) struct PathTemplate(Vec<Piece>);

#[derive(Debug, Clone)]
enum Piece {
    Text(String),
    Column(String, Shape),
}

/// How a placeholder writes its value.
#[derive(Debug, Clone, PartialEq)]
enum Shape {
    Whole,
    /// A whole number, padded with zeros to `digits` and then split into folders of `group` digits.
    Padded {
        digits: usize,
        group: Option<usize>,
    },
    /// Some of the value's characters.
    Slice(Range<usize>),
}

impl PathTemplate {
    /// Reads a template, or says what is wrong with it.
    pub(crate) fn parse(text: &str) -> Result<PathTemplate, &'static str> {
        let mut parts = text.split('{');
        let mut pieces = vec![Piece::Text(parts.next().unwrap_or_default().to_owned())];
        for part in parts {
            let (placeholder, rest) = part.split_once('}').ok_or("has a `{` with no `}`")?;
            let (column, shape) = match placeholder.split_once(':') {
                Some((column, shape)) => {
                    (column, Shape::parse(shape).ok_or("has an unknown format after `:`")?)
                }
                None => (placeholder, Shape::Whole),
            };
            pieces.extend([Piece::Column(column.to_owned(), shape), Piece::Text(rest.to_owned())]);
        }
        let template = PathTemplate(pieces);
        if template.0.iter().any(|piece| matches!(piece, Piece::Text(text) if text.contains(['}', '*']))) {
            Err("has a `*`, or a `}` with no `{`")
        } else if template.whole_columns().next().is_none() {
            Err("has no column's whole value, so it cannot tell one row's files from another's")
        } else {
            Ok(template)
        }
    }

    pub(crate) fn columns(&self) -> impl Iterator<Item = &str> {
        self.placeholders().map(|(column, _)| column)
    }

    /// Returns the columns whose values can be read back from a path.
    pub(crate) fn whole_columns(&self) -> impl Iterator<Item = &str> {
        self.placeholders().filter(|(_, shape)| !matches!(shape, Shape::Slice(_))).map(|(column, _)| column)
    }

    fn placeholders(&self) -> impl Iterator<Item = (&str, &Shape)> {
        self.0.iter().filter_map(|piece| match piece {
            Piece::Column(column, shape) => Some((column.as_str(), shape)),
            Piece::Text(_) => None,
        })
    }

    /// Returns the path for one row, or `None` if the row lacks a column. A NULL in any column gives NULL.
    ///
    /// A value that could widen the path gives a [`Value::Blob`], which no link accepts as a path. It still has the
    /// text that the application would build, so that the file there is not removed with another row.
    pub(crate) fn render(&self, value_of: impl Fn(&str) -> Option<Value>) -> Option<Value> {
        let mut path = String::new();
        let mut is_safe = true;
        for piece in &self.0 {
            match piece {
                Piece::Text(text) => path += text,
                Piece::Column(column, shape) => {
                    let value = value_of(column)?;
                    if value.is_null() {
                        return Some(Value::Null);
                    } else if value.is_unknown() {
                        return Some(UNKNOWN.clone());
                    }
                    let written = shape.write(&value);
                    is_safe &= written.is_some();
                    path += &written.unwrap_or_else(|| value.to_string());
                }
            }
        }
        Some(if is_safe { Value::Text(path) } else { Value::Blob(path.into()) })
    }

    /// Returns every text that `column` may have in a row that gives this path, and possibly more.
    pub(crate) fn candidates(&self, column: &str, path: &str) -> BTreeSet<String> {
        // The rests of the path at which the next piece can start. A set keeps ambiguous templates from taking long.
        let mut rests = BTreeSet::from([path]);
        for (position, piece) in self.0.iter().enumerate() {
            let (name, shape) = match piece {
                Piece::Text(text) => {
                    rests = rests.into_iter().filter_map(|rest| rest.strip_prefix(text.as_str())).collect();
                    continue;
                }
                Piece::Column(name, shape) => (name, shape),
            };
            let next =
                if let Some(Piece::Text(text)) = self.0.get(position + 1) { text.as_str() } else { "" };
            let is_last = position + 2 == self.0.len();
            let splits = rests.into_iter().flat_map(|rest| shape.splits(rest));
            let splits =
                splits.filter(|(_, rest)| if is_last { *rest == next } else { rest.starts_with(next) });
            if name == column && !matches!(shape, Shape::Slice(_)) {
                return splits.flat_map(|(written, _)| shape.originals(written)).collect();
            }
            rests = splits.map(|(_, rest)| rest).collect();
        }
        BTreeSet::new()
    }
}

impl Shape {
    fn parse(text: &str) -> Option<Shape> {
        if let Some((start, end)) = text.split_once("..") {
            return Some(start.parse().ok()?..end.parse().ok()?)
                .filter(|range| !Range::is_empty(range))
                .map(Shape::Slice);
        }
        let count = |text: &str| text.parse().ok().filter(|count| (1..=MOST_DIGITS).contains(count));
        let text = text.strip_prefix('0')?;
        Some(match text.split_once('/') {
            Some((digits, group)) => Shape::Padded { digits: count(digits)?, group: Some(count(group)?) },
            None => Shape::Padded { digits: count(text)?, group: None },
        })
    }

    /// Writes a value, or returns `None` if it is anything but one plain name.
    fn write(&self, value: &Value) -> Option<String> {
        let is_name =
            |text: &String| !matches!(text.trim(), "" | "." | "..") && !text.contains(['/', '\\', '*', '\0']);
        let is_printable = matches!(
            value,
            Value::Text(_) | Value::Int(_) | Value::Decimal(_) | Value::Uuid(_) | Value::Date(_)
        );
        let text = is_printable.then(|| value.to_string()).filter(is_name)?;
        match self {
            Shape::Whole => Some(text),
            Shape::Slice(range) => {
                Some(text.chars().skip(range.start).take(range.len()).collect()).filter(is_name)
            }
            Shape::Padded { .. } if !text.bytes().all(|byte| byte.is_ascii_digit()) => None,
            Shape::Padded { digits, group } => {
                let padded = format!("{text:0>digits$}");
                let groups: Vec<&[u8]> = padded.as_bytes().chunks(group.unwrap_or(padded.len())).collect();
                String::from_utf8(groups.join(&b'/')).ok()
            }
        }
    }

    /// Returns each way to split the text into something that this shape may have written, and the rest.
    fn splits<'t>(&self, text: &'t str) -> impl Iterator<Item = (&'t str, &'t str)> {
        let can_write = move |c: char| match self {
            Shape::Padded { group, .. } => c.is_ascii_digit() || (c == '/' && group.is_some()),
            Shape::Whole | Shape::Slice(_) => c != '/',
        };
        text.char_indices()
            .take_while(move |(_, c)| can_write(*c))
            .map(|(at, c)| text.split_at(at + c.len_utf8()))
    }

    /// Returns the texts that this shape writes as `written`.
    fn originals(&self, written: &str) -> Vec<String> {
        let Shape::Padded { digits, .. } = self else { return vec![written.to_owned()] };
        let padded = written.replace('/', "");
        if padded.len() < *digits || written.ends_with('/') {
            return Vec::new();
        }
        let zeros = padded.bytes().take(padded.len() - 1).take_while(|digit| *digit == b'0').count();
        (0..=zeros).map(|skipped| padded[skipped..].to_owned()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn render(template: &str, value: impl Into<Value> + Clone) -> Value {
        PathTemplate::parse(template).unwrap().render(|_| Some(value.clone().into())).unwrap()
    }

    #[test]
    fn values_are_padded_split_and_sliced() {
        assert_eq!(render("m/{id:09/3}/x", 1234), "m/000/001/234/x".into());
        assert_eq!(render("{id:09/3}", 1_234_567_890_i64), "123/456/789/0".into());
        assert_eq!(render("{a:0..2}/{a:2..4}/{a}", "éabcd"), "éa/bc/éabcd".into());
        assert_eq!(render("{a}", None::<i64>), Value::Null);
    }

    #[test]
    fn no_value_widens_a_path() {
        for value in ["", " ", ".", "..", "a/b", "a\\b", "*", "a*"] {
            assert!(matches!(render("u/{a}/", value), Value::Blob(_)), "{value}");
        }
        assert!(matches!(render("{a:0..2}/{a}", "..x"), Value::Blob(_)));
        assert!(matches!(render("{a:03}", -1), Value::Blob(_)));
        for template in ["static", "{a:0..2}", "{a", "a}{b}", "{a:9}", "{a:2..2}/{a}", "*/{a}"] {
            assert!(PathTemplate::parse(template).is_err(), "{template}");
        }
    }

    #[test]
    fn a_path_leads_back_to_every_value_that_gives_it() {
        let candidates =
            |template, path| Vec::from_iter(PathTemplate::parse(template).unwrap().candidates("b", path));
        assert_eq!(candidates("{a}-{b}.png", "x-y-z.png"), ["y-z", "z"]);
        assert_eq!(candidates("m/{b:04/2}/{a}", "m/00/12/x"), ["0012", "012", "12"]);
        assert_eq!(candidates("{b:0..1}/{b}", "a/ab"), ["ab"]);
        assert!(candidates("m/{b}", "n/1").is_empty());
    }
}
