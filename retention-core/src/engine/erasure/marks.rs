//! Which records an erasure covers: one mark for each, so that a million cost no memory.

use foldhash::HashSet;

use crate::engine::Result;
use crate::engine::secrets::Secrets;
use crate::store::{Mark, Transaction};
use crate::{Key, SecretKey, SubjectRequestId};

pub(in crate::engine) struct Marks(SecretKey);

fn scope(request: SubjectRequestId) -> String {
    format!("erasure:{request}")
}

impl Marks {
    /// `None` before anything has been written.
    pub(in crate::engine) async fn open(tx: &mut dyn Transaction) -> Result<Option<Marks>> {
        Ok(Secrets::read(tx).await?.map(|secrets| Marks(secrets.own)))
    }

    pub(super) async fn add(
        &self,
        tx: &mut dyn Transaction,
        request: SubjectRequestId,
        table: &str,
        keys: &[Key],
    ) -> Result<()> {
        let mut names = self.names(table, keys);
        names.sort_unstable();
        names.dedup();
        let marks: Vec<Mark> = names.into_iter().map(|key| Mark { key, value: vec![1] }).collect();
        Ok(tx.put_marks(&scope(request), &marks).await?)
    }

    /// Those of these keys that are marked.
    pub(in crate::engine) async fn among(
        &self,
        tx: &mut dyn Transaction,
        request: SubjectRequestId,
        table: &str,
        keys: Vec<Key>,
    ) -> Result<Vec<Key>> {
        let names = self.names(table, &keys);
        let found: HashSet<Vec<u8>> =
            tx.marks(&scope(request), &names).await?.into_iter().map(|mark| mark.key).collect();
        Ok(keys.into_iter().zip(names).filter(|(_, name)| found.contains(name)).map(|(key, _)| key).collect())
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
