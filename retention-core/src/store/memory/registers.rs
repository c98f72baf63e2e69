//! The engine's state and trail, in memory.

use std::sync::Arc;

use async_trait::async_trait;

use super::MemoryTransaction;
use crate::base::store_error::Result;
use crate::base::{ErrorKind, StoreError};
use crate::store::{Document, EntryQuery, Head, Mark, State, StoredEntry, Trail};

#[async_trait]
impl State for MemoryTransaction {
    async fn documents(&mut self, kind: &str, only_open: bool) -> Result<Vec<Document>> {
        let of_kind = self.contents.documents.iter().filter(|((stored_kind, _), _)| stored_kind == kind);
        Ok(of_kind
            .map(|(_, document)| document)
            .filter(|document| document.open || !only_open)
            .cloned()
            .collect())
    }

    async fn document(&mut self, kind: &str, id: &str) -> Result<Option<Document>> {
        Ok(self.contents.documents.get(&(kind.to_owned(), id.to_owned())).cloned())
    }

    async fn put_document(&mut self, kind: &str, document: &Document) -> Result<()> {
        Arc::make_mut(&mut self.writable()?.documents)
            .insert((kind.to_owned(), document.id.clone()), document.clone());
        Ok(())
    }

    async fn remove_document(&mut self, kind: &str, id: &str) -> Result<()> {
        Arc::make_mut(&mut self.writable()?.documents).remove(&(kind.to_owned(), id.to_owned()));
        Ok(())
    }

    async fn marks(&mut self, scope: &str, keys: &[Vec<u8>]) -> Result<Vec<Mark>> {
        let mark = |key: &Vec<u8>| {
            Some(Mark { key: key.clone(), value: self.contents.marks.get(scope)?.get(key)?.clone() })
        };
        Ok(keys.iter().filter_map(mark).collect())
    }

    async fn put_marks(&mut self, scope: &str, marks: &[Mark]) -> Result<()> {
        let stored = Arc::make_mut(&mut self.writable()?.marks).entry(scope.to_owned()).or_default();
        stored.extend(marks.iter().map(|mark| (mark.key.clone(), mark.value.clone())));
        Ok(())
    }

    async fn remove_marks(&mut self, scope: &str, keys: &[Vec<u8>]) -> Result<()> {
        if let Some(stored) = Arc::make_mut(&mut self.writable()?.marks).get_mut(scope) {
            keys.iter().for_each(|key| drop(stored.remove(key)));
        }
        Ok(())
    }
}

#[async_trait]
impl Trail for MemoryTransaction {
    async fn head(&mut self) -> Result<Option<Head>> {
        Ok(self.contents.head.clone())
    }

    async fn append(&mut self, entry: &StoredEntry) -> Result<()> {
        let contents = self.writable()?;
        if Arc::make_mut(&mut contents.entries).insert(entry.seq, Arc::new(entry.clone())).is_some() {
            return Err(StoreError::new(
                ErrorKind::Damaged,
                format!("the trail already has an entry {}", entry.seq),
            ));
        }
        contents.head = Some(Head { seq: entry.seq, hash: entry.hash.clone() });
        Ok(())
    }

    async fn remove_entries(&mut self, through: u64) -> Result<()> {
        Arc::make_mut(&mut self.writable()?.entries).retain(|seq, _| *seq > through);
        Ok(())
    }

    async fn entries(&mut self, query: EntryQuery<'_>) -> Result<Vec<StoredEntry>> {
        const PAGE: usize = 16;
        let is_about = |entry: &StoredEntry, (table, key): (&str, i64)| {
            entry
                .keys
                .as_ref()
                .is_some_and(|keys| keys.table == table && (keys.low..=keys.high).contains(&key))
        };
        let later =
            self.contents.entries.values().filter(|entry| query.after.is_none_or(|after| entry.seq > after));
        let wanted = later.filter(|entry| query.about.is_none_or(|about| is_about(entry, about)));
        Ok(wanted.take(PAGE).map(|entry| StoredEntry::clone(entry)).collect())
    }
}
