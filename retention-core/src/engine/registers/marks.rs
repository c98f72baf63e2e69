//! Tracks which records an erasure covers, and which an owner has let go of. Each has a mark in the database, so that a
//! million records need no memory.
//!
//! A row with no key can move, so its mark is named by the digest of its values alone. Identical rows share that mark,
//! and it holds their number so that it is removed with the last of them. They must therefore be marked in one call.

use std::collections::BTreeMap;

use foldhash::HashMap;
use sha2::{Digest, Sha256};

use super::Secrets;
use crate::base::{Key, SecretKey, SubjectRequestId};
use crate::engine::Result;
use crate::engine::write::handles::Tx;
use crate::eval::{CompiledDataset, CompiledPolicy, LoadedRecord};
use crate::store::{Mark, State};

/// Reads and writes the marks. It holds the secret key with which a record's key is hashed into a mark's name.
pub(crate) struct Marks(SecretKey);

/// A fingerprint of the marked record. The application may delete the record itself, and reuse its key and subject id
/// for another person. The fingerprint keeps the erasure from taking the new record for the old one.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum RecordFingerprint {
    /// Matches any record.
    Any,
    /// Matches a record whose `dated_by` value has this hash.
    Dated([u8; 4]),
    /// Matches a record that has been soft-deleted.
    Hidden,
    /// Matches a record that has been anonymised.
    Anonymized,
}

impl RecordFingerprint {
    pub(crate) fn of(compiled: &CompiledPolicy, record: &LoadedRecord) -> RecordFingerprint {
        let Some(date) = compiled.datasets[record.dataset]
            .dated_by
            .as_ref()
            .map(|column| record.stored(column))
            .filter(|date| !date.is_null())
        else {
            return RecordFingerprint::Any;
        };
        RecordFingerprint::Dated(
            Sha256::digest(Key::from(date.clone()).encoded()).first_chunk().copied().unwrap_or_default(),
        )
    }

    pub(crate) fn fits(self, compiled: &CompiledPolicy, record: &LoadedRecord, anonymized: bool) -> bool {
        match self {
            RecordFingerprint::Any => true,
            RecordFingerprint::Dated(_) => self == RecordFingerprint::of(compiled, record),
            RecordFingerprint::Hidden => compiled.datasets[record.dataset].is_soft_deleted(record),
            RecordFingerprint::Anonymized => anonymized,
        }
    }

    fn encode(self) -> Vec<u8> {
        match self {
            RecordFingerprint::Any => vec![0],
            RecordFingerprint::Hidden => vec![1],
            RecordFingerprint::Anonymized => vec![2],
            RecordFingerprint::Dated(hash) => hash.to_vec(),
        }
    }

    fn decode(bytes: &[u8]) -> RecordFingerprint {
        match bytes {
            [0] => RecordFingerprint::Any,
            [1] => RecordFingerprint::Hidden,
            [2] => RecordFingerprint::Anonymized,
            hash => RecordFingerprint::Dated(hash.try_into().unwrap_or_default()),
        }
    }
}

/// What the records that are marked together have in common.
#[derive(Clone, Copy)]
pub(crate) enum MarkSet {
    /// This erasure covers them.
    Erasure(SubjectRequestId),
    /// They are in a dataset with `owned_by`, and an owner has let go of them.
    Released,
}

impl From<SubjectRequestId> for MarkSet {
    fn from(request: SubjectRequestId) -> MarkSet {
        MarkSet::Erasure(request)
    }
}

impl MarkSet {
    fn scope(self) -> String {
        match self {
            MarkSet::Erasure(request) => format!("erasure:{request}"),
            MarkSet::Released => "released".to_owned(),
        }
    }
}

/// Returns how often each name occurs.
fn counted(names: Vec<Vec<u8>>) -> BTreeMap<Vec<u8>, u64> {
    let mut counts = BTreeMap::new();
    names.into_iter().for_each(|name| *counts.entry(name).or_default() += 1);
    counts
}

fn count_mark((key, count): (Vec<u8>, u64)) -> Mark {
    Mark { key, value: count.to_be_bytes().into() }
}

impl Marks {
    /// Returns `None` if the database has no secret key yet, in which case it has no marks either.
    pub(crate) async fn open(tx: &mut Tx) -> Result<Option<Marks>> {
        Ok(Secrets::read(tx).await?.map(|secrets| Marks(secrets.own)))
    }

    pub(crate) async fn put(
        &self,
        tx: &mut Tx,
        set: impl Into<MarkSet>,
        spec: &CompiledDataset,
        records: Vec<(Key, RecordFingerprint)>,
    ) -> Result<()> {
        let (keys, prints): (Vec<Key>, Vec<RecordFingerprint>) = records.into_iter().unzip();
        let scope = set.into().scope();
        let names = self.names(spec, &keys);
        if spec.is_keyless() {
            let marks: Vec<Mark> = counted(names).into_iter().map(count_mark).collect();
            return Ok(tx.put_marks(&scope, &marks).await?);
        }
        let mut marks: Vec<Mark> =
            names.into_iter().zip(prints).map(|(key, print)| Mark { key, value: print.encode() }).collect();
        marks.sort_unstable_by(|left, right| left.key.cmp(&right.key));
        marks.dedup_by(|left, right| left.key == right.key);
        Ok(tx.put_marks(&scope, &marks).await?)
    }

    /// Returns those of the keys that are marked, each with its fingerprint.
    pub(crate) async fn among(
        &self,
        tx: &mut Tx,
        set: impl Into<MarkSet>,
        spec: &CompiledDataset,
        keys: Vec<Key>,
    ) -> Result<Vec<(Key, RecordFingerprint)>> {
        let scope = set.into().scope();
        let names = self.names(spec, &keys);
        let print = |value: &[u8]| {
            if spec.is_keyless() { RecordFingerprint::Any } else { RecordFingerprint::decode(value) }
        };
        let marks = tx.marks(&scope, &names).await?;
        let found: HashMap<_, _> = marks.into_iter().map(|mark| (mark.key, print(&mark.value))).collect();
        Ok(keys.into_iter().zip(names).filter_map(|(key, name)| Some((key, *found.get(&name)?))).collect())
    }

    pub(crate) async fn remove(
        &self,
        tx: &mut Tx,
        set: impl Into<MarkSet>,
        spec: &CompiledDataset,
        keys: &[Key],
    ) -> Result<()> {
        let scope = set.into().scope();
        let names = self.names(spec, keys);
        if !spec.is_keyless() {
            return Ok(tx.remove_marks(&scope, &names).await?);
        }
        let mut gone = counted(names);
        let mut left = BTreeMap::new();
        for mark in tx.marks(&scope, &Vec::from_iter(gone.keys().cloned())).await? {
            let count = mark.value.try_into().map_or(0, u64::from_be_bytes);
            if let Some(&deleted) = gone.get(&mark.key).filter(|&&deleted| deleted < count) {
                gone.remove(&mark.key);
                left.insert(mark.key, count - deleted);
            }
        }
        tx.put_marks(&scope, &Vec::from_iter(left.into_iter().map(count_mark))).await?;
        Ok(tx.remove_marks(&scope, &Vec::from_iter(gone.into_keys())).await?)
    }

    /// Returns the name under which each key's mark is stored.
    ///
    /// The names of neighbouring integers share a prefix, so that a batch touches few pages of the marks' index.
    fn names(&self, spec: &CompiledDataset, keys: &[Key]) -> Vec<Vec<u8>> {
        let digest = |bytes: &[u8]| self.0.digest("erasure mark", &[spec.table.as_bytes(), bytes]);
        let mut last = None;
        let name = |key: &Key| {
            if spec.is_keyless() {
                return digest(key.to_string().split('-').next().unwrap_or_default().as_bytes())[..16]
                    .to_vec();
            }
            let Some(number) = key.as_int() else { return digest(&key.encoded())[..16].to_vec() };
            let block = number >> 10;
            let (_, start) = *last.insert(
                last.filter(|(last_block, _)| *last_block == block)
                    .unwrap_or_else(|| (block, digest(&block.to_be_bytes()))),
            );
            [&start[..15], &((number & 1023) as u16).to_be_bytes()].concat()
        };
        keys.iter().map(name).collect()
    }
}
