//! Finding a record by a key that a person typed.

use super::{Extra, View};
use crate::base::value::{Number, parse_bytes, parse_uuid};
use crate::base::{Error, ErrorCode, Key, Value, quoted, quoted_list};
use crate::engine::Result;
use crate::engine::schema::Schema;
use crate::policy::DatasetId;
use crate::store::ColumnKind;

/// Returns the stored keys that a typed key could mean. The text `42`, for example, could be stored as text or as a
/// number.
pub(crate) fn readings(schema: &Schema, dataset: DatasetId, key: &Key) -> Result<Vec<Key>> {
    const MAX_READINGS: usize = 4_096;
    let spec = &schema.compiled.datasets[dataset];
    spec.check_key_length(key.parts().len())?;
    let mut keys = vec![Vec::new()];
    for (name, part) in spec.key().iter().zip(key.parts()) {
        let column = schema.bound[dataset].table.column(name);
        let kind = column.map_or(ColumnKind::Any, |column| column.kind);
        let mut values = match part {
            Value::Text(text) => meanings(text, kind),
            Value::Int(number) if kind == ColumnKind::Text => vec![number.to_string().into()],
            other => vec![other.clone()],
        };
        let typed = column
            .filter(|_| !matches!(kind, ColumnKind::Any | ColumnKind::Blob))
            .and_then(|column| column.fit(part));
        values.extend(typed.filter(|typed| !values.contains(typed)));
        let longer = keys
            .iter()
            .flat_map(|start| values.iter().map(|value| [start, std::slice::from_ref(value)].concat()));
        keys = longer.take(MAX_READINGS).collect();
    }
    Ok(keys.into_iter().map(Key::new).collect())
}

/// Returns the values that a typed text could mean in a column of this kind.
fn meanings(text: &str, kind: ColumnKind) -> Vec<Value> {
    let mut values = vec![Value::Text(text.to_owned())];
    if let Some(number) = Number::parse(text).filter(|_| kind != ColumnKind::Text) {
        match number {
            Number::Whole(whole) => values.extend(i64::try_from(whole).ok().map(Value::Int)),
            Number::Fraction(_) => {}
        }
        // A float is tried only if it represents the number exactly. Otherwise it could match a neighbouring key.
        let real = number.as_f64();
        values.extend(
            Number::from_f64(real).filter(|back| back.compare(number).is_eq()).map(|_| Value::Real(real)),
        );
    }
    let uuid = parse_uuid(text);
    values.extend(
        uuid.map(|uuid| Value::Text(Value::Uuid(uuid).to_string())).filter(|lower| *lower != values[0]),
    );
    let marked = text.starts_with("x'") || text.starts_with("X'");
    if let Some(bytes) = parse_bytes(text).filter(|_| marked || uuid.is_some() || kind == ColumnKind::Blob) {
        values.extend(std::str::from_utf8(&bytes).is_err().then(|| Value::InvalidText(bytes.clone())));
        values.push(Value::Blob(bytes));
    } else if kind == ColumnKind::Blob {
        values.push(Value::Blob(text.into()));
    }
    values
}

/// Returns the stored key of the record that a typed key means, if there is one. It fails if several records match.
pub(crate) async fn find(view: &mut View<'_>, dataset: DatasetId, key: &Key) -> Result<Option<Key>> {
    let spec = &view.schema().compiled.datasets[dataset];
    let rows = view.matching(dataset, &readings(view.schema(), dataset, key)?, Extra::None).await?;
    let mut found = rows.into_iter().map(|row| Key::new(row.into_iter().take(spec.key_len)));
    let first = found.next();
    if found.any(|other| Some(other) != first) {
        let key = quoted(&key.to_string());
        let name = quoted(&spec.name);
        return Err(Error::input(
            ErrorCode::AmbiguousKey,
            format!("{key} matches several records of {name}, whose keys differ in type or case"),
        ));
    }
    Ok(first)
}

/// Returns the error for a subject id that no record has. `near` names the datasets that have the id in another
/// spelling.
pub(crate) fn subject_not_found(near: impl IntoIterator<Item = impl AsRef<str>>, caveat: &str) -> Error {
    let near: Vec<_> = near.into_iter().collect();
    Error::not_found(
        ErrorCode::SubjectNotFound,
        if near.is_empty() {
            format!(
                "no record belongs to this subject{caveat}; check the id, and if it is right, \
                 allow an unknown subject (`--allow-unknown`)"
            )
        } else {
            format!(
                "no record has exactly this id, but it is in {} in another spelling; \
                 open a request with the id as it is stored",
                quoted_list(&near)
            )
        },
    )
}
