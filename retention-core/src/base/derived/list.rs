//! Reads a column that has a list of values, such as the ids of the posts that a report is about.

use super::json::from_json;
use crate::base::Value;

/// Returns the items of a JSON array or of a PostgreSQL array, without the NULLs. An empty column has none.
///
/// It returns `None` for any other value, and for a list that has lists or objects in it.
pub(crate) fn list_items(list: &Value) -> Option<Vec<Value>> {
    let text = match list {
        Value::Null => "",
        Value::Text(text) => text,
        Value::Blob(bytes) | Value::InvalidText(bytes) if !list.is_unknown() => str::from_utf8(bytes).ok()?,
        _ => return None,
    };
    let mut items = match text.trim() {
        "" | "null" => Vec::new(),
        json if json.starts_with('[') => {
            let items: Vec<&serde_json::value::RawValue> = serde_json::from_str(json).ok()?;
            items.into_iter().map(|item| from_json(item.get())).collect()
        }
        array => postgres_items(array.strip_prefix('{')?.strip_suffix('}')?)?,
    };
    items.retain(|item| !item.is_null());
    items.iter().all(|item| !item.is_opaque()).then_some(items)
}

/// Splits what PostgreSQL prints between the braces of an array. It quotes an item that has a special character.
fn postgres_items(text: &str) -> Option<Vec<Value>> {
    let mut items = Vec::new();
    let mut rest = text.chars().peekable();
    while rest.peek().is_some() {
        let mut item = String::new();
        if rest.next_if_eq(&'"').is_some() {
            while let Some(next) = Some(rest.next()?).filter(|next| *next != '"') {
                item.push(if next == '\\' { rest.next()? } else { next });
            }
            rest.next().is_none_or(|next| next == ',').then(|| items.push(item.into()))?;
        } else {
            item.extend(rest.by_ref().take_while(|next| *next != ','));
            (!item.contains(['{', '}', '"'])).then(|| items.extend((item != "NULL").then(|| item.into())))?;
        }
    }
    Some(items)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_gives_its_items_and_anything_else_is_unknown() {
        let items = |text: &str| list_items(&text.into());
        assert_eq!(items(r#"[7, "a", null]"#), Some(vec![7.into(), "a".into()]));
        assert_eq!(
            items(r#"{7,"a,\"b",NULL,"NULL"}"#),
            Some(vec!["7".into(), "a,\"b".into(), "NULL".into()])
        );
        for empty in ["", "[]", "{}", "null"] {
            assert_eq!(items(empty), Some(Vec::new()), "{empty}");
        }
        for other in ["7", "7,8", "[7", "[[7]]", "{{7},{8}}", r#"{"a": 7}"#, r#"{"a}"#, "[0:0]={7}"] {
            assert_eq!(items(other), None, "{other}");
        }
    }
}
