//! Tracks which records an erasure covers. Each has a mark in the database, so that a million records need no memory.

use foldhash::HashMap;
use sha2::{Digest, Sha256};

use super::Secrets;
use crate::base::{Key, SecretKey, SubjectRequestId};
use crate::engine::Result;
use crate::engine::write::handles::Tx;
use crate::eval::{CompiledPolicy, LoadedRecord};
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

fn scope(request: SubjectRequestId) -> String {
    format!("erasure:{request}")
}

impl Marks {
    /// Returns `None` if the database has no secret key yet, in which case it has no marks either.
    pub(crate) async fn open(tx: &mut Tx) -> Result<Option<Marks>> {
        Ok(Secrets::read(tx).await?.map(|secrets| Marks(secrets.own)))
    }

    pub(crate) async fn put(
        &self,
        tx: &mut Tx,
        request: SubjectRequestId,
        table: &str,
        records: Vec<(Key, RecordFingerprint)>,
    ) -> Result<()> {
        let (keys, prints): (Vec<Key>, Vec<RecordFingerprint>) = records.into_iter().unzip();
        let mut marks: Vec<Mark> = self
            .names(table, &keys)
            .into_iter()
            .zip(prints)
            .map(|(key, print)| Mark { key, value: print.encode() })
            .collect();
        marks.sort_unstable_by(|left, right| left.key.cmp(&right.key));
        marks.dedup_by(|left, right| left.key == right.key);
        Ok(tx.put_marks(&scope(request), &marks).await?)
    }

    /// Returns those of the keys that are marked, each with its fingerprint.
    pub(crate) async fn among(
        &self,
        tx: &mut Tx,
        request: SubjectRequestId,
        table: &str,
        keys: Vec<Key>,
    ) -> Result<Vec<(Key, RecordFingerprint)>> {
        let names = self.names(table, &keys);
        let found: HashMap<_, _> = tx
            .marks(&scope(request), &names)
            .await?
            .into_iter()
            .map(|mark| (mark.key, RecordFingerprint::decode(&mark.value)))
            .collect();
        Ok(keys.into_iter().zip(names).filter_map(|(key, name)| Some((key, *found.get(&name)?))).collect())
    }

    pub(crate) async fn remove(
        &self,
        tx: &mut Tx,
        request: SubjectRequestId,
        table: &str,
        keys: &[Key],
    ) -> Result<()> {
        Ok(tx.remove_marks(&scope(request), &self.names(table, keys)).await?)
    }

    /// Returns the name under which each key's mark is stored.
    ///
    /// The names of neighbouring integers share a prefix, so that a batch touches few pages of the marks' index.
    fn names(&self, table: &str, keys: &[Key]) -> Vec<Vec<u8>> {
        let digest = |bytes: &[u8]| self.0.digest("erasure mark", &[table.as_bytes(), bytes]);
        let mut last = None;
        let name = |key: &Key| {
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
