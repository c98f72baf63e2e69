//! The engine's own state, which the store keeps without looking into it.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use retention_core::store::{
    Document, EntryQuery, ErrorKind, Head, Mark, Result, State, StoreError, StoredEntry, Trail,
};

use crate::Session;

#[derive(Clone, Default)]
pub(crate) struct Registers {
    documents: BTreeMap<String, BTreeMap<String, Document>>,
    marks: BTreeMap<(String, Vec<u8>), Mark>,
    trail: Vec<Arc<StoredEntry>>,
    head: Option<Head>,
}

impl Session {
    fn register(&mut self, change: impl FnOnce(&mut Registers)) -> Result<()> {
        self.writable().map(|draft| change(Arc::make_mut(&mut draft.registers)))
    }
}

#[async_trait]
impl State for Session {
    async fn documents(&mut self, kind: &str, only_open: bool) -> Result<Vec<Document>> {
        let all = self.draft.registers.documents.get(kind).into_iter().flat_map(BTreeMap::values);
        Ok(all.filter(|own| own.open || !only_open).cloned().collect())
    }

    async fn document(&mut self, kind: &str, id: &str) -> Result<Option<Document>> {
        Ok(self.draft.registers.documents.get(kind).and_then(|all| all.get(id)).cloned())
    }

    async fn put_document(&mut self, kind: &str, document: &Document) -> Result<()> {
        self.register(|own| {
            drop(
                own.documents
                    .entry(kind.to_owned())
                    .or_default()
                    .insert(document.id.clone(), document.clone()),
            )
        })
    }

    async fn remove_document(&mut self, kind: &str, id: &str) -> Result<()> {
        self.register(|own| drop(own.documents.get_mut(kind).map(|all| all.remove(id))))
    }

    async fn marks(&mut self, scope: &str, keys: &[Vec<u8>]) -> Result<Vec<Mark>> {
        Ok(keys
            .iter()
            .filter_map(|key| self.draft.registers.marks.get(&(scope.to_owned(), key.clone())))
            .cloned()
            .collect())
    }

    async fn put_marks(&mut self, scope: &str, marks: &[Mark]) -> Result<()> {
        self.register(|own| {
            own.marks.extend(marks.iter().map(|mark| ((scope.to_owned(), mark.key.clone()), mark.clone())))
        })
    }

    async fn remove_marks(&mut self, scope: &str, keys: &[Vec<u8>]) -> Result<()> {
        self.register(|own| {
            keys.iter().for_each(|key| drop(own.marks.remove(&(scope.to_owned(), key.clone()))))
        })
    }
}

#[async_trait]
impl Trail for Session {
    async fn head(&mut self) -> Result<Option<Head>> {
        Ok(self.draft.registers.head.clone())
    }

    async fn append(&mut self, entry: &StoredEntry) -> Result<()> {
        if self.draft.registers.trail.last().is_some_and(|last| last.seq >= entry.seq) {
            return Err(StoreError::new(ErrorKind::Damaged, "the entry's number is taken"));
        }
        self.register(|own| {
            own.trail.push(Arc::new(entry.clone()));
            own.head = Some(Head { seq: entry.seq, hash: entry.hash.clone() });
        })
    }

    async fn entries(&mut self, query: EntryQuery<'_>) -> Result<Vec<StoredEntry>> {
        let trail = &self.draft.registers.trail;
        let later = &trail[trail.partition_point(|own| Some(own.seq) <= query.after)..];
        let wanted = later.iter().filter(|own| {
            query.about.is_none_or(|(table, key)| {
                own.keys.iter().any(|block| block.table == table && block.low <= key && key <= block.high)
            })
        });
        Ok(wanted.take(8).map(|own| (**own).clone()).collect())
    }

    async fn remove_entries(&mut self, through: u64) -> Result<()> {
        self.register(|own| own.trail.retain(|entry| entry.seq > through))
    }
}
