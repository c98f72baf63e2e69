//! The values that anonymising writes, and how to tell that a record has been anonymised.
//!
//! A NULL or a constant can be recognised by looking at it, but a pseudonym looks like real data. Each record with
//! pseudonyms therefore gets a *mark*, which stores their fingerprints. If the application writes a real value there
//! again, or reuses the record's key, the mark no longer matches and the record is anonymised again.

use std::sync::Arc;

use data_encoding::{BASE32_NOPAD, HEXLOWER};
use foldhash::HashMap;
use sha2::{Digest, Sha256};

use super::View;
use crate::base::value::parse_uuid;
use crate::base::{Key, SecretKey, Value};
use crate::engine::Result;
use crate::engine::registers::Secrets;
use crate::engine::schema::Schema;
use crate::eval::{LoadedRecord, is_literal};
use crate::policy::{Anonymize, DatasetId};
use crate::store::{Column, ColumnKind, Mark, Row, State};

const FINGERPRINT_BYTES: usize = 8;
pub(crate) const REDACTED: &str = "[redacted]";

/// Computes and recognises the anonymised values of one dataset.
#[derive(Clone, Copy)]
pub(crate) struct Rewriter<'a> {
    schema: &'a Schema,
    dataset: DatasetId,
    /// The database's own secret key, from which marks are derived. No marks exist until that key does.
    secret: Option<&'a SecretKey>,
}

impl<'a> Rewriter<'a> {
    pub(crate) fn new(schema: &'a Schema, dataset: DatasetId, secret: Option<&'a SecretKey>) -> Self {
        Rewriter { schema, dataset, secret }
    }

    fn rewrites(&self) -> &'a [(Column, Anonymize)] {
        &self.schema.bound[self.dataset].anonymize
    }

    pub(crate) fn columns(&self) -> Vec<String> {
        self.rewrites().iter().map(|(column, _)| column.name.clone()).collect()
    }

    /// Returns the current values of the `anonymize` columns. The record must have been loaded with them.
    pub(crate) fn values<'f>(&self, record: &'f LoadedRecord) -> &'f [Value] {
        &record.values[record.values.len() - self.rewrites().len()..]
    }

    pub(crate) fn uses_marks(&self) -> bool {
        self.rewrites().iter().any(|(_, how)| *how == Anonymize::Pseudonym)
    }

    pub(crate) fn mark_scope(&self) -> String {
        format!(
            "pseudonym:{}",
            HEXLOWER.encode(&Sha256::digest(&self.schema.compiled.datasets[self.dataset].table)[..8])
        )
    }

    pub(crate) fn mark_key(&self, key: &Key) -> Vec<u8> {
        self.secret.map(|secret| secret.digest("mark", &[&key.encoded()])[..16].to_vec()).unwrap_or_default()
    }

    /// Returns the mark that identifies the pseudonyms among these values as written by retention.
    pub(crate) fn mark(&self, key: &Key, values: &[Value]) -> Mark {
        let pseudonyms =
            self.rewrites().iter().zip(values).filter(|((_, how), _)| *how == Anonymize::Pseudonym);
        Mark {
            key: self.mark_key(key),
            value: pseudonyms.flat_map(|(_, value)| self.fingerprint(value)).collect(),
        }
    }

    fn fingerprint(&self, value: &Value) -> Vec<u8> {
        let encoded = Key::from(value.clone()).encoded();
        self.secret
            .map(|secret| secret.digest("pseudonym print", &[&encoded])[..FINGERPRINT_BYTES].to_vec())
            .unwrap_or_default()
    }

    /// Returns the value of each record's mark, or an empty value if it has none.
    pub(crate) async fn marks(
        &self,
        view: &mut View<'_>,
        records: &[Arc<LoadedRecord>],
    ) -> Result<Vec<Vec<u8>>> {
        if !self.uses_marks() || self.secret.is_none() {
            return Ok(vec![Vec::new(); records.len()]);
        }
        let keys: Vec<Vec<u8>> =
            records.iter().map(|record| self.mark_key(&record.key(&self.schema.compiled))).collect();
        let found = view.tx.marks(&self.mark_scope(), &keys).await?;
        let mut found: HashMap<Vec<u8>, Vec<u8>> =
            found.into_iter().map(|mark| (mark.key, mark.value)).collect();
        Ok(keys.iter().map(|key| found.remove(key).unwrap_or_default()).collect())
    }

    /// Returns whether every one of these values is anonymised already.
    pub(crate) fn is_done(&self, values: &[Value], mark: &[u8]) -> bool {
        self.rewrites().iter().zip(values).all(|(rewrite, value)| self.is_column_done(rewrite, value, mark))
    }

    fn is_column_done(&self, (column, how): &(Column, Anonymize), value: &Value, mark: &[u8]) -> bool {
        let compiled = &self.schema.compiled;
        match how {
            Anonymize::Null => value.is_null(),
            Anonymize::Redact => value.is_null() || *value == redacted(column),
            Anonymize::Pseudonym if value.is_null() || mark.is_empty() => value.is_null(),
            Anonymize::Pseudonym => {
                let fingerprint = self.fingerprint(value);
                mark.chunks(FINGERPRINT_BYTES).any(|known| known == fingerprint)
            }
            Anonymize::Value(literal) => is_literal(
                value,
                literal,
                compiled.datasets[self.dataset].format(&column.name),
                compiled.calendar(),
            ),
        }
    }

    /// Returns the values to write. A later `attempt` gives different pseudonyms, for use when one is taken already.
    pub(crate) fn new_values(&self, values: &[Value], mark: &[u8], key: &SecretKey, attempt: u32) -> Row {
        let new = |(rewrite, value): (&(Column, Anonymize), &Value)| match rewrite {
            _ if self.is_column_done(rewrite, value, mark) => value.clone(),
            (_, Anonymize::Null) => Value::Null,
            (column, Anonymize::Redact) => redacted(column),
            (_, Anonymize::Value(literal)) => literal.to_value(),
            (column, Anonymize::Pseudonym) => {
                // At first only unique columns get a new pseudonym, so that the record's other pseudonyms can still be
                // joined on after a clash.
                let unique =
                    self.schema.bound[self.dataset].table.unique_keys().any(|key| key.contains(&column.name));
                let first = if unique || attempt > 8 { attempt } else { 0 };
                // In a very short column a pseudonym can come out as the value itself.
                let mut tries = (first..first + 64).map(|attempt| pseudonym(column, value, key, attempt));
                tries.find(|pseudonym| pseudonym != value).unwrap_or(Value::Null)
            }
        };
        self.rewrites().iter().zip(values).map(new).collect()
    }
}

/// Returns whether each record has been anonymised. The records must have been loaded with their `anonymize` columns.
pub(crate) async fn anonymized(
    view: &mut View<'_>,
    dataset: DatasetId,
    records: &[Arc<LoadedRecord>],
) -> Result<Vec<bool>> {
    let secrets = Secrets::read(&mut view.tx).await?;
    let rewriter = Rewriter::new(view.schema(), dataset, secrets.as_ref().map(|secrets| &secrets.own));
    let marks = rewriter.marks(view, records).await?;
    Ok(records
        .iter()
        .zip(marks)
        .map(|(record, mark)| rewriter.is_done(rewriter.values(record), &mark))
        .collect())
}

fn redacted(column: &Column) -> Value {
    let text: String = REDACTED.chars().take(column.max_length.unwrap_or(usize::MAX)).collect();
    if column.kind == ColumnKind::Blob { Value::Blob(text.into()) } else { Value::Text(text) }
}

/// Derives a pseudonym that has the type of the value that it replaces, and that fits the column.
fn pseudonym(column: &Column, value: &Value, key: &SecretKey, attempt: u32) -> Value {
    let digest = key.digest("pseudonym", &[&Key::from(value.clone()).encoded(), &attempt.to_be_bytes()]);
    let first = digest.first_chunk().copied().unwrap_or_default();
    let uuid = || Value::Uuid(uuid::Builder::from_custom_bytes(first).into_uuid().into_bytes());
    let length = |wanted: usize| column.max_length.map_or(wanted, |most| most.min(wanted));
    match value {
        // 53 bits survive a trip through JSON and JavaScript.
        Value::Int(_) | Value::Decimal(_) => Value::Int(
            (u128::from_be_bytes(first) >> 75) as i64 % column.max_integer.unwrap_or(i64::MAX).max(1),
        ),
        Value::Blob(_) => Value::Blob(digest[..length(16)].to_vec()),
        Value::Uuid(_) => uuid(),
        Value::Text(text) if text.len() == 36 && length(36) == 36 && parse_uuid(text).is_some() => {
            uuid().to_string().into()
        }
        _ => {
            // A letter comes first, so that no database takes the pseudonym for a number.
            let letter = char::from(b'a' + digest[31] % 26);
            let rest = BASE32_NOPAD.encode(&digest).to_lowercase();
            Value::Text(std::iter::once(letter).chain(rest.chars()).take(length(24)).collect())
        }
    }
}
