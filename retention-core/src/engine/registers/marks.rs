//! Which records an erasure covers: one mark for each, so that a million cost no memory.

use foldhash::HashMap;
use sha2::{Digest, Sha256};

use crate::eligibility::{Facts, Rulebook};
use crate::engine::Result;
use crate::engine::secrets::Secrets;
use crate::store::{Mark, Transaction};
use crate::{Key, SecretKey, SubjectRequestId};

pub(in crate::engine) struct Marks(SecretKey);

/// What a mark remembers of its record, in case the application deletes that itself and gives its key and id to another.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::engine) enum Likeness {
    Any,
    /// A hash of its `dated_by`.
    Dated([u8; 4]),
    Hidden,
    Anonymized,
}

impl Likeness {
    pub(in crate::engine) fn of(book: &Rulebook, facts: &Facts) -> Likeness {
        let Some(date) = book.shapes[facts.dataset]
            .dated_by
            .as_ref()
            .map(|slot| facts.get(slot))
            .filter(|date| !date.is_null())
        else {
            return Likeness::Any;
        };
        Likeness::Dated(
            Sha256::digest(Key::from(date.clone()).encoded()).first_chunk().copied().unwrap_or_default(),
        )
    }

    pub(in crate::engine) fn fits(self, book: &Rulebook, facts: &Facts, anonymized: bool) -> bool {
        match self {
            Likeness::Any => true,
            Likeness::Dated(_) => self == Likeness::of(book, facts),
            Likeness::Hidden => book.shapes[facts.dataset].is_hidden(facts),
            Likeness::Anonymized => anonymized,
        }
    }

    fn encode(self) -> Vec<u8> {
        match self {
            Likeness::Any => vec![0],
            Likeness::Hidden => vec![1],
            Likeness::Anonymized => vec![2],
            Likeness::Dated(hash) => hash.to_vec(),
        }
    }

    fn decode(bytes: &[u8]) -> Likeness {
        match bytes {
            [0] => Likeness::Any,
            [1] => Likeness::Hidden,
            [2] => Likeness::Anonymized,
            hash => Likeness::Dated(hash.try_into().unwrap_or_default()),
        }
    }
}

fn scope(request: SubjectRequestId) -> String {
    format!("erasure:{request}")
}

impl Marks {
    /// `None` before anything has been written.
    pub(in crate::engine) async fn open(tx: &mut dyn Transaction) -> Result<Option<Marks>> {
        Ok(Secrets::read(tx).await?.map(|secrets| Marks(secrets.own)))
    }

    pub(in crate::engine) async fn put(
        &self,
        tx: &mut dyn Transaction,
        request: SubjectRequestId,
        table: &str,
        records: Vec<(Key, Likeness)>,
    ) -> Result<()> {
        let (keys, likenesses): (Vec<Key>, Vec<Likeness>) = records.into_iter().unzip();
        let mut marks: Vec<Mark> = self
            .names(table, &keys)
            .into_iter()
            .zip(likenesses)
            .map(|(key, own)| Mark { key, value: own.encode() })
            .collect();
        marks.sort_unstable_by(|left, right| left.key.cmp(&right.key));
        marks.dedup_by(|left, right| left.key == right.key);
        Ok(tx.put_marks(&scope(request), &marks).await?)
    }

    /// Those of these keys that are marked.
    pub(in crate::engine) async fn among(
        &self,
        tx: &mut dyn Transaction,
        request: SubjectRequestId,
        table: &str,
        keys: Vec<Key>,
    ) -> Result<Vec<(Key, Likeness)>> {
        let names = self.names(table, &keys);
        let found: HashMap<_, _> = tx
            .marks(&scope(request), &names)
            .await?
            .into_iter()
            .map(|mark| (mark.key, Likeness::decode(&mark.value)))
            .collect();
        Ok(keys.into_iter().zip(names).filter_map(|(key, name)| Some((key, *found.get(&name)?))).collect())
    }

    pub(in crate::engine) async fn remove(
        &self,
        tx: &mut dyn Transaction,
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
