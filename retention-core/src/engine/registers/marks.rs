//! Which records an erasure covers: one mark for each, so that a million cost no memory.

use foldhash::HashMap;
use sha2::{Digest, Sha256};

use super::Secrets;
use crate::base::{Key, SecretKey, SubjectRequestId};
use crate::engine::Result;
use crate::engine::write::handles::Tx;
use crate::eval::{CompiledPolicy, LoadedRecord};
use crate::store::{Mark, State};

pub(crate) struct Marks(SecretKey);

/// What a mark remembers of its record, in case the application deletes that itself and gives its key and id to another.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum RecordPrint {
    Any,
    /// A hash of its `dated_by`.
    Dated([u8; 4]),
    Hidden,
    Anonymized,
}

impl RecordPrint {
    pub(crate) fn of(compiled: &CompiledPolicy, record: &LoadedRecord) -> RecordPrint {
        let Some(date) = compiled.datasets[record.dataset]
            .dated_by
            .as_ref()
            .map(|column| record.get(column))
            .filter(|date| !date.is_null())
        else {
            return RecordPrint::Any;
        };
        RecordPrint::Dated(
            Sha256::digest(Key::from(date.clone()).encoded()).first_chunk().copied().unwrap_or_default(),
        )
    }

    pub(crate) fn fits(self, compiled: &CompiledPolicy, record: &LoadedRecord, anonymized: bool) -> bool {
        match self {
            RecordPrint::Any => true,
            RecordPrint::Dated(_) => self == RecordPrint::of(compiled, record),
            RecordPrint::Hidden => compiled.datasets[record.dataset].is_hidden(record),
            RecordPrint::Anonymized => anonymized,
        }
    }

    fn encode(self) -> Vec<u8> {
        match self {
            RecordPrint::Any => vec![0],
            RecordPrint::Hidden => vec![1],
            RecordPrint::Anonymized => vec![2],
            RecordPrint::Dated(hash) => hash.to_vec(),
        }
    }

    fn decode(bytes: &[u8]) -> RecordPrint {
        match bytes {
            [0] => RecordPrint::Any,
            [1] => RecordPrint::Hidden,
            [2] => RecordPrint::Anonymized,
            hash => RecordPrint::Dated(hash.try_into().unwrap_or_default()),
        }
    }
}

fn scope(request: SubjectRequestId) -> String {
    format!("erasure:{request}")
}

impl Marks {
    /// `None` before anything has been written.
    pub(crate) async fn open(tx: &mut Tx) -> Result<Option<Marks>> {
        Ok(Secrets::read(tx).await?.map(|secrets| Marks(secrets.own)))
    }

    pub(crate) async fn put(
        &self,
        tx: &mut Tx,
        request: SubjectRequestId,
        table: &str,
        records: Vec<(Key, RecordPrint)>,
    ) -> Result<()> {
        let (keys, prints): (Vec<Key>, Vec<RecordPrint>) = records.into_iter().unzip();
        let mut marks: Vec<Mark> = self
            .names(table, &keys)
            .into_iter()
            .zip(prints)
            .map(|(key, own)| Mark { key, value: own.encode() })
            .collect();
        marks.sort_unstable_by(|left, right| left.key.cmp(&right.key));
        marks.dedup_by(|left, right| left.key == right.key);
        Ok(tx.put_marks(&scope(request), &marks).await?)
    }

    /// Those of these keys that are marked.
    pub(crate) async fn among(
        &self,
        tx: &mut Tx,
        request: SubjectRequestId,
        table: &str,
        keys: Vec<Key>,
    ) -> Result<Vec<(Key, RecordPrint)>> {
        let names = self.names(table, &keys);
        let found: HashMap<_, _> = tx
            .marks(&scope(request), &names)
            .await?
            .into_iter()
            .map(|mark| (mark.key, RecordPrint::decode(&mark.value)))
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

    /// Neighbouring integers share the start of their names, so that a batch touches few pages of the marks' index.
    fn names(&self, table: &str, keys: &[Key]) -> Vec<Vec<u8>> {
        let digest = |bytes: &[u8]| self.0.digest("erasure mark", &[table.as_bytes(), bytes]);
        let mut last = None;
        let name = |key: &Key| {
            let Some(number) = key.as_int() else { return digest(&key.encoded())[..16].to_vec() };
            let block = number >> 10;
            let (_, start) = *last.insert(
                last.filter(|(own, _)| *own == block)
                    .unwrap_or_else(|| (block, digest(&block.to_be_bytes()))),
            );
            [&start[..15], &((number & 1023) as u16).to_be_bytes()].concat()
        };
        keys.iter().map(name).collect()
    }
}
