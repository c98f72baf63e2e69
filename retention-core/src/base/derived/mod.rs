//! Derived columns: values that the engine computes from the stored columns of one row.
//!
//! A derived column is written wherever a column's name is, and its name is its formula. `payload->user->id` is a value
//! inside JSON, and `{folder}/{name}` is a path from a template. The rest of the engine reads both like any other column.

mod json;
mod list;
mod template;

use super::Value;

pub(crate) use json::JsonPath;
pub(crate) use list::list_items;
pub(crate) use template::PathTemplate;

/// The value of a column that could not be worked out, such as a path in text that is not JSON.
///
/// No store returns it, because empty text is valid UTF-8.
pub(crate) static UNKNOWN: Value = Value::InvalidText(Vec::new());

impl Value {
    /// Returns whether this is [`UNKNOWN`].
    pub(crate) fn is_unknown(&self) -> bool {
        matches!(self, Value::InvalidText(bytes) if bytes.is_empty())
    }

    /// Returns whether any id could be hidden in this value. That is so if it is unknown, or is an object or an array
    /// from inside JSON. Those are the only values that are [`Value::InvalidText`] and yet valid UTF-8.
    pub(crate) fn is_opaque(&self) -> bool {
        matches!(self, Value::InvalidText(bytes) if str::from_utf8(bytes).is_ok())
    }
}

/// How a derived column is computed.
#[derive(Debug, Clone)]
pub(crate) enum Formula {
    Json(JsonPath),
    Template(PathTemplate),
}

impl Formula {
    /// Reads a column's name as a formula. The caller must first rule out a stored column of that name.
    pub(crate) fn parse(name: &str) -> Option<Formula> {
        if name.contains('{') {
            PathTemplate::parse(name).ok().map(Formula::Template)
        } else {
            JsonPath::parse(name).map(Formula::Json)
        }
    }

    /// Returns the stored columns that the formula reads.
    pub(crate) fn sources(&self) -> Vec<&str> {
        match self {
            Formula::Json(path) => vec![&path.column],
            Formula::Template(template) => template.columns().map(stored_column).collect(),
        }
    }

    /// Computes the value for one row, or returns `None` if the row lacks one of the sources.
    pub(crate) fn compute<'v>(&self, row: &impl Fn(&str) -> Option<&'v Value>) -> Option<Value> {
        match self {
            Formula::Json(path) => Some(path.read(row(&path.column)?)),
            Formula::Template(template) => template.render(|name| value_in(name, row)),
        }
    }
}

/// Returns the value of a stored or derived column of a row, or `None` if the row lacks what that needs.
pub(crate) fn value_in<'v>(name: &str, row: &impl Fn(&str) -> Option<&'v Value>) -> Option<Value> {
    row(name).cloned().or_else(|| Formula::parse(name)?.compute(row))
}

/// Returns the stored columns that a column is read from. A stored column is its own source.
pub(crate) fn sources(name: &str) -> Vec<String> {
    Formula::parse(name)
        .map_or(vec![name.to_owned()], |formula| formula.sources().into_iter().map(str::to_owned).collect())
}

/// Returns the column that a JSON path starts in. Any other name is returned as it is.
pub(crate) fn stored_column(name: &str) -> &str {
    name.split(json::ARROW).next().unwrap_or(name)
}

/// Returns whether writing one of these columns can change the other. Letter case is ignored, as some databases do.
pub(crate) fn overlaps(left: &str, right: &str) -> bool {
    if let Some(Formula::Template(template)) = Formula::parse(left) {
        return template.columns().any(|column| overlaps(column, right));
    }
    left.split(json::ARROW)
        .zip(right.split(json::ARROW))
        .all(|(left, right)| left.eq_ignore_ascii_case(right))
}
