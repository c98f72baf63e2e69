//! The keys of disposed records, stored compactly beside the chain.
//!
//! A block starts with one byte that says how its keys are encoded. The sorted keys follow. Each integer is stored as
//! its difference from the previous one. Each other key, or digest, is stored after its length.

use data_encoding::HEXLOWER;
use sha2::{Digest, Sha256};

use super::{Entry, verify};
use crate::base::{Error, Key, SecretKey, varint};
use crate::store::{Access, EntryQuery, KeyBlock, Store};

const INTEGERS: u8 = 1;
const PLAIN: u8 = 2;
const DIGESTS: u8 = 3;

/// How keys appear in the evidence.
#[derive(Clone, Copy)]
pub(crate) enum KeyForm<'a> {
    Plain,
    /// The keys are personal data, so only their keyed digests are stored.
    Digested(&'a SecretKey),
}

pub(crate) fn digest_key(secret: &SecretKey, table: &str, key: &Key) -> Vec<u8> {
    secret.digest("key", &[table.as_bytes(), &key.encoded()])[..16].to_vec()
}

impl KeyBlock {
    pub(crate) fn new(table: &str, keys: &[Key], form: KeyForm<'_>) -> KeyBlock {
        let integers: Option<Vec<i64>> = keys.iter().map(Key::as_int).collect();
        let bytes = match (form, integers) {
            (KeyForm::Digested(secret), _) => {
                items(DIGESTS, keys.iter().map(|key| digest_key(secret, table, key)))
            }
            (KeyForm::Plain, None) => items(PLAIN, keys.iter().map(Key::encoded)),
            (KeyForm::Plain, Some(mut integers)) => {
                integers.sort_unstable();
                let mut bytes = vec![INTEGERS];
                let mut previous = 0i64;
                for integer in integers {
                    varint::write(&mut bytes, integer.wrapping_sub(previous).cast_unsigned());
                    previous = integer;
                }
                bytes
            }
        };
        KeyBlock::from_bytes(table.to_owned(), bytes)
    }

    pub(super) fn from_bytes(table: String, bytes: Vec<u8>) -> KeyBlock {
        let (low, high) = range(&bytes);
        KeyBlock { table, low, high, bytes }
    }

    pub(crate) fn digest(&self) -> String {
        HEXLOWER.encode(&Sha256::digest(&self.bytes))
    }

    /// Returns whether the stored range, by which the block is looked up, matches the block's keys.
    pub(super) fn has_true_range(&self) -> bool {
        range(&self.bytes) == (self.low, self.high)
    }

    fn contains(&self, key: &Key, secrets: &[&SecretKey]) -> bool {
        match self.bytes.split_first() {
            Some((&INTEGERS, rest)) => {
                key.as_int().is_some_and(|wanted| integers(rest).any(|stored| stored == wanted))
            }
            Some((&PLAIN, rest)) => has_item(rest, &key.encoded()),
            Some((&DIGESTS, rest)) => {
                secrets.iter().any(|secret| has_item(rest, &digest_key(secret, &self.table, key)))
            }
            Some(_) | None => false,
        }
    }
}

fn items(form: u8, items: impl Iterator<Item = Vec<u8>>) -> Vec<u8> {
    let mut items: Vec<Vec<u8>> = items.collect();
    items.sort_unstable();
    let mut bytes = vec![form];
    for item in items {
        varint::write(&mut bytes, item.len() as u64);
        bytes.extend(item);
    }
    bytes
}

fn has_item(mut bytes: &[u8], wanted: &[u8]) -> bool {
    let next = || {
        let length = usize::try_from(varint::read(&mut bytes)?).ok()?;
        bytes.split_off(..length)
    };
    std::iter::from_fn(next).any(|item| item == wanted)
}

fn integers(mut bytes: &[u8]) -> impl Iterator<Item = i64> {
    std::iter::from_fn(move || varint::read(&mut bytes)).scan(0i64, |previous, step| {
        *previous = previous.wrapping_add(step.cast_signed());
        Some(*previous)
    })
}

/// Returns the lowest and the highest key of a block of plain integers. Any other block gets the widest range, because
/// a real range would reveal keys that are stored as digests.
fn range(bytes: &[u8]) -> (i64, i64) {
    match bytes.split_first() {
        Some((&INTEGERS, rest)) => integers(rest).next().zip(integers(rest).last()),
        Some(_) | None => None,
    }
    .unwrap_or((i64::MIN, i64::MAX))
}

/// Returns the entries about the record that has one of these keys, oldest first.
pub(crate) async fn evidence_for(
    store: &dyn Store,
    table: &str,
    keys: &[Key],
    secrets: &[&SecretKey],
) -> Result<Vec<Entry>, Error> {
    let mut found = std::collections::BTreeMap::new();
    // A block of other keys has the widest range, so a query for any number finds it. Make at least one query.
    let mut numbers: Vec<i64> = keys.iter().filter_map(Key::as_int).collect();
    numbers.resize(numbers.len().max(1), i64::MIN);
    for number in numbers {
        let mut query = EntryQuery { after: Some(0), about: Some((table, number)) };
        loop {
            let page = store.begin(Access::Read).await?.entries(query).await?;
            let Some(last) = page.last() else { break };
            query.after = Some(last.seq);
            for stored in &page {
                if stored
                    .keys
                    .as_ref()
                    .is_some_and(|block| keys.iter().any(|key| block.contains(key, secrets)))
                {
                    found.insert(stored.seq, verify::trusted(stored)?);
                }
            }
        }
    }
    Ok(found.into_values().collect())
}
