//! The values that anonymising writes, and how to tell that a record has been anonymised.
//!
//! A NULL or a constant can be recognised by looking at it, but a pseudonym looks like real data. Each record with
//! pseudonyms therefore gets a *mark*, which stores their fingerprints. If the application writes a real value there
//! again, or reuses the record's key, the mark no longer matches and the record is anonymised again.

use std::sync::Arc;

use data_encoding::{BASE32_NOPAD, HEXLOWER};
use foldhash::HashMap;
use sha2::{Digest, Sha256};

use super::{View, coarsen};
use crate::base::value::parse_uuid;
use crate::base::{Instant, Key, SecretKey, Unreadable, Value};
use crate::engine::Result;
use crate::engine::registers::Secrets;
use crate::engine::schema::Schema;
use crate::eval::{LoadedRecord, Progress, is_literal};
use crate::policy::{Anonymize, DatasetId, Relation};
use crate::store::{Column, ColumnKind, Mark, State};

const FINGERPRINT_BYTES: usize = 8;
pub(crate) const REDACTED: &str = "[redacted]";

/// A column, and how it is anonymised.
pub(crate) type Rewrite = (Column, Anonymize);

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

    fn rewrites(&self) -> &'a [Rewrite] {
        &self.schema.bound[self.dataset].anonymize
    }

    /// Returns the rewrites of one group.
    pub(crate) fn group(&self, group: usize) -> impl Iterator<Item = &'a Rewrite> + Clone + use<'a> {
        let all = self.rewrites();
        self.schema.compiled.datasets[self.dataset].rewrites.groups[group]
            .rewrites
            .iter()
            .map(move |&position| &all[position])
    }

    pub(crate) fn uses_marks(&self) -> bool {
        self.rewrites().iter().any(|(_, how)| how.is_pseudonym())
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

    /// Returns the mark that identifies the pseudonyms among a group's values as written by retention. `old` is the
    /// record's mark so far, which may be about other groups too.
    pub(crate) fn mark(&self, key: &Key, (group, values): (usize, &[Value]), old: &[u8]) -> Mark {
        let pseudonyms = self.group(group).zip(values).filter(|((_, how), _)| how.is_pseudonym());
        let mut prints: Vec<u8> = pseudonyms.flat_map(|(_, value)| self.fingerprint(value)).collect();
        let all = self.rewrites().iter().filter(|(_, how)| how.is_pseudonym()).count() * FINGERPRINT_BYTES;
        if prints.len() < all {
            let others: Vec<&[u8]> = old
                .chunks(FINGERPRINT_BYTES)
                .filter(|print| !prints.chunks(FINGERPRINT_BYTES).any(|new| new == *print))
                .collect();
            // Old fingerprints cannot be told from those that are out of date, so a few times the number is kept.
            prints.extend(others.concat().into_iter().take(8 * all));
        }
        Mark { key: self.mark_key(key), value: prints }
    }

    /// Returns whether the column is in `shared_by`, and can have negative numbers.
    fn takes_person_out(&self, column: &Column) -> bool {
        let mut sharers = self.schema.compiled.datasets[self.dataset].people_as(Relation::Sharer);
        sharers.any(|person| person.column.name == column.name) && !column.unsigned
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

    /// Returns how far a group has been applied, given the value of each of its rewrites.
    pub(crate) fn progress<'v>(
        &self,
        group: usize,
        values: impl Iterator<Item = &'v Value>,
        mark: &[u8],
    ) -> Progress {
        let positions = &self.schema.compiled.datasets[self.dataset].rewrites.groups[group].rewrites;
        let mut progress = Progress::Done;
        for (&position, value) in positions.iter().zip(values) {
            match self.is_done(&self.rewrites()[position], value, mark) {
                Ok(true) => {}
                Ok(false) => progress = Progress::Pending,
                Err(cause) => return Progress::Unreadable(position, cause),
            }
        }
        progress
    }

    fn is_done(
        &self,
        (column, how): &Rewrite,
        value: &Value,
        mark: &[u8],
    ) -> std::result::Result<bool, Unreadable> {
        let compiled = &self.schema.compiled;
        let format = || compiled.datasets[self.dataset].format(&column.name);
        Ok(match how {
            _ if value.is_unknown() => return Err(Unreadable::NotJson),
            Anonymize::Now => true,
            // A value is not added to a document that lacks its path.
            Anonymize::Value(_) if value.is_null() => {
                self.schema.bound[self.dataset].table.json_path(&column.name).is_some()
            }
            _ if value.is_null() => true,
            Anonymize::Null => false,
            Anonymize::Redact => *value == redacted(column),
            Anonymize::Pseudonym | Anonymize::Template(_) => {
                !mark.is_empty() && {
                    let fingerprint = self.fingerprint(value);
                    mark.chunks(FINGERPRINT_BYTES).any(|known| known == fingerprint)
                }
            }
            Anonymize::Value(literal) => is_literal(value, literal, format(), compiled.calendar()),
            Anonymize::MaskIp => coarsen::masked(value)? == *value,
            Anonymize::RoundTo(unit) => {
                coarsen::rounded(value, *unit, &format(), compiled.calendar())?.is_none()
            }
        })
    }

    /// Returns the value to write. A later `attempt` gives a different pseudonym, for use when one is taken already.
    pub(crate) fn new_value(
        &self,
        rewrite: &Rewrite,
        value: &Value,
        mark: &[u8],
        Salt { key, attempt, now }: Salt<'_>,
    ) -> std::result::Result<Value, Unreadable> {
        let (column, how) = rewrite;
        let compiled = &self.schema.compiled;
        let format = || compiled.datasets[self.dataset].format(&column.name);
        let other_than_value = |make: &dyn Fn(u32) -> Value| {
            // At first only unique columns get a new pseudonym, so that the record's other pseudonyms can still be
            // joined on after a clash.
            let unique =
                self.schema.bound[self.dataset].table.unique_keys().any(|key| key.contains(&column.name));
            let first = if unique || attempt > 8 { attempt } else { 0 };
            // In a very short column a pseudonym can come out as the value itself.
            (first..first + 64).map(make).find(|pseudonym| pseudonym != value).unwrap_or(Value::Null)
        };
        Ok(match how {
            Anonymize::Now => {
                coarsen::written(now, column, &format(), compiled.calendar()).ok_or(Unreadable::NotATime)?
            }
            _ if self.is_done(rewrite, value, mark)? => value.clone(),
            Anonymize::Null => Value::Null,
            Anonymize::Redact => redacted(column),
            Anonymize::Value(literal) => literal.to_value(),
            Anonymize::Pseudonym => {
                other_than_value(&|attempt| match pseudonym(column, value, key, attempt) {
                    // A positive number could be another person's id, and the record would then be theirs.
                    Value::Int(number) if self.takes_person_out(column) => Value::Int(-1 - number),
                    other => other,
                })
            }
            Anonymize::Template(template) => other_than_value(&|attempt| {
                let fixed = template.chars().count() - Anonymize::PLACEHOLDER.len();
                let room = column.max_length.map_or(usize::MAX, |most| most.saturating_sub(fixed));
                template.replace(Anonymize::PLACEHOLDER, &as_text(&digest(value, key, attempt), room)).into()
            }),
            Anonymize::MaskIp => coarsen::masked(value)?,
            Anonymize::RoundTo(unit) => coarsen::rounded(value, *unit, &format(), compiled.calendar())?
                .unwrap_or_else(|| value.clone()),
        })
    }
}

/// What a new value can depend on, besides the old one.
#[derive(Clone, Copy)]
pub(crate) struct Salt<'k> {
    pub(crate) key: &'k SecretKey,
    pub(crate) attempt: u32,
    pub(crate) now: Instant,
}

/// Sets [`LoadedRecord::rewritten`] on records of one dataset, which must have been loaded with their `anonymize`
/// columns.
pub(crate) async fn load_progress(view: &mut View<'_>, records: &[Arc<LoadedRecord>]) -> Result<()> {
    let Some(dataset) = records.first().map(|record| record.dataset) else { return Ok(()) };
    let secrets = Secrets::read(&mut view.tx).await?;
    let rewriter = Rewriter::new(view.schema(), dataset, secrets.as_ref().map(|secrets| &secrets.own));
    let groups = &view.schema().compiled.datasets[dataset].rewrites.groups;
    for (record, mark) in records.iter().zip(rewriter.marks(view, records).await?) {
        let values = &record.values[record.values.len() - rewriter.rewrites().len()..];
        let progress = |group: usize| {
            rewriter.progress(group, groups[group].rewrites.iter().map(|&position| &values[position]), &mark)
        };
        record.rewritten.get_or_init(|| (0..groups.len()).map(progress).collect());
    }
    Ok(())
}

fn redacted(column: &Column) -> Value {
    let text: String = REDACTED.chars().take(column.max_length.unwrap_or(usize::MAX)).collect();
    if column.kind == ColumnKind::Blob { Value::Blob(text.into()) } else { Value::Text(text) }
}

/// Derives a pseudonym that has the type of the value that it replaces, and that fits the column.
fn pseudonym(column: &Column, value: &Value, key: &SecretKey, attempt: u32) -> Value {
    let digest = digest(value, key, attempt);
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
        _ => Value::Text(as_text(&digest, length(usize::MAX))),
    }
}

fn digest(value: &Value, key: &SecretKey, attempt: u32) -> [u8; 32] {
    key.digest("pseudonym", &[&Key::from(value.clone()).encoded(), &attempt.to_be_bytes()])
}

/// Writes a digest as at most 24 letters and digits. A letter comes first, so that no database takes it for a number.
fn as_text(digest: &[u8; 32], room: usize) -> String {
    let letter = char::from(b'a' + digest[31] % 26);
    std::iter::once(letter)
        .chain(BASE32_NOPAD.encode(digest).to_lowercase().chars())
        .take(room.min(24))
        .collect()
}
