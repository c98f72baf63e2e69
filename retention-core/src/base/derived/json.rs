//! Reads and replaces one value inside a JSON document.
//!
//! A document is never parsed into a tree and printed again. That would reorder its keys and round its large numbers.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::UNKNOWN;
use crate::base::Value;

pub(super) const ARROW: &str = "->";

/// A place inside the JSON of a column, such as `payload->user->id`. A step that is a number also indexes an array.
#[derive(Debug, Clone)]
pub(crate) struct JsonPath {
    pub(crate) column: String,
    steps: Vec<String>,
}

/// The members of an object as they are written, including any that repeat a key.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl JsonPath {
    pub(crate) fn parse(name: &str) -> Option<JsonPath> {
        let (column, steps) = name.split_once(ARROW)?;
        let steps: Vec<String> = steps.split(ARROW).map(str::to_owned).collect();
        // SQL's `->>` and quoted keys would otherwise be taken for keys that no document has.
        let is_plain =
            |step: &String| !step.is_empty() && step.trim() == step && !step.starts_with(['>', '\'', '"']);
        steps.iter().all(is_plain).then(|| JsonPath { column: column.to_owned(), steps })
    }

    /// Returns the value at this path. A missing path gives NULL, and a column that is not JSON gives [`UNKNOWN`].
    pub(crate) fn read(&self, document: &Value) -> Value {
        let Some(found) = text_of(document).and_then(|text| self.find(text)) else { return UNKNOWN.clone() };
        let mut values = found.into_iter().map(from_json);
        let first = values.next().unwrap_or(Value::Null);
        // Parsers disagree about which of two equal keys counts.
        if values.all(|other| other == first) { first } else { UNKNOWN.clone() }
    }

    /// Returns the document with a new value at this path, and every other byte as it was. A missing path stays missing.
    pub(crate) fn replace(&self, document: &Value, new: &Value) -> Value {
        let Some((text, found)) = text_of(document).and_then(|text| Some((text, self.find(text)?))) else {
            return document.clone();
        };
        let mut replaced = text.to_owned();
        for old in found.iter().rev() {
            let start = old.as_ptr().addr() - text.as_ptr().addr();
            replaced.replace_range(start..start + old.len(), &to_json(new));
        }
        match document {
            Value::Null => Value::Null,
            Value::Blob(_) => Value::Blob(replaced.into()),
            _ => Value::Text(replaced),
        }
    }

    /// Returns the parts of the text that are at this path, in order, or `None` if the text is not JSON.
    fn find<'t>(&self, text: &'t str) -> Option<Vec<&'t str>> {
        if text.trim().is_empty() {
            return Some(Vec::new());
        }
        let mut found = vec![serde_json::from_str::<&RawValue>(text).ok()?.get()];
        for step in &self.steps {
            for outer in std::mem::take(&mut found) {
                if outer.starts_with('{') {
                    let Members(members) = serde_json::from_str(outer).ok()?;
                    found.extend(
                        members.into_iter().filter(|(key, _)| key == step).map(|(_, inner)| inner.get()),
                    );
                } else if outer.starts_with('[') {
                    let items: Vec<&RawValue> = serde_json::from_str(outer).ok()?;
                    found.extend(
                        step.parse().ok().and_then(|index: usize| items.get(index)).map(|item| item.get()),
                    );
                } else if outer.starts_with("\"{") {
                    // A document that was encoded twice has the path, where it cannot be replaced.
                    return None;
                }
            }
        }
        Some(found)
    }
}

fn text_of(document: &Value) -> Option<&str> {
    match document {
        Value::Null => Some(""),
        Value::Text(text) => Some(text),
        Value::Blob(bytes) => str::from_utf8(bytes).ok(),
        _ => None,
    }
}

pub(super) fn from_json(json: &str) -> Value {
    match json {
        "null" => Value::Null,
        "true" | "false" => Value::Bool(json == "true"),
        _ if json.starts_with(['{', '[']) => Value::InvalidText(json.into()),
        _ if json.starts_with('"') => {
            serde_json::from_str(json).map_or_else(|_| UNKNOWN.clone(), Value::Text)
        }
        _ if json.contains(['.', 'e', 'E']) => json.parse().map_or_else(|_| UNKNOWN.clone(), Value::Real),
        _ => json.parse().map_or_else(|_| Value::Decimal(json.to_owned()), Value::Int),
    }
}

fn to_json(value: &Value) -> String {
    match value {
        Value::Null => "null".to_owned(),
        Value::Bool(_) | Value::Int(_) | Value::Real(_) | Value::Decimal(_) => value.to_string(),
        other => serde_json::Value::from(other.to_string()).to_string(),
    }
}

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some(member) = entries.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(name: &str) -> JsonPath {
        JsonPath::parse(name).unwrap()
    }

    #[test]
    fn a_path_gives_its_value_or_null_or_is_unknown() {
        for (document, expected) in [
            (r#"{"a": [0, {"b": "x\u00e9"}]}"#, Value::from("xé")),
            (r#"{"a": {"1": {"b": 7}}}"#, 7.into()),
            (r#"{"a": [0, {"b": 99999999999999999999}]}"#, Value::Decimal("99999999999999999999".into())),
            (r#"{"a": [0]}"#, Value::Null),
            (r#"{"a": 3}"#, Value::Null),
            ("", Value::Null),
            (r#"{"a": [0, {"b": 1, "b": 2}]}"#, UNKNOWN.clone()),
            (r#"{"a": [0, {"b": 1}]"#, UNKNOWN.clone()),
            (r#""{\"a\": 1}""#, UNKNOWN.clone()),
        ] {
            assert_eq!(path("c->a->1->b").read(&document.into()), expected, "{document}");
        }
        assert!(["c->>a", "c->'a'", "c->", "c -> a"].iter().all(|name| JsonPath::parse(name).is_none()));
    }

    #[test]
    fn replacing_changes_no_other_byte() {
        let before = r#" {"z": 1.10, "a": {"é": 1}, "n": 99999999999999999999, "a": 5}"#;
        let after = r#" {"z": 1.10, "a": "\"", "n": 99999999999999999999, "a": "\""}"#;
        assert_eq!(path("c->a").replace(&before.into(), &"\"".into()), after.into());
        assert_eq!(path("c->b").replace(&before.into(), &1.into()), before.into());
    }
}
