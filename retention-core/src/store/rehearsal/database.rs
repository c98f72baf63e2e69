//! The stand-in for the database: its transactions, its state and its audit trail.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;

use super::lock;
use super::rows::ChangedTable;
use crate::base::store_error::Result;
use crate::store::{
    Access, Catalog, CopyPlace, Document, EntryQuery, Head, Mark, Space, State, Store, StoredEntry, Trail,
    Transaction,
};

/// A database that is only ever read. It opens nothing but transactions with [`Access::Read`].
pub(crate) struct RehearsedStore {
    real: Arc<dyn Store>,
    committed: Arc<Mutex<Changes>>,
}

/// What has been written. `None` stands for something that was removed.
#[derive(Default)]
pub(super) struct Changes {
    documents: BTreeMap<(String, String), Option<Document>>,
    marks: BTreeMap<(String, Vec<u8>), Option<Vec<u8>>>,
    entries: Vec<StoredEntry>,
    pub(super) tables: BTreeMap<String, ChangedTable>,
}

pub(super) struct Rehearsal {
    pub(super) real: Box<dyn Transaction>,
    pub(super) committed: Arc<Mutex<Changes>>,
    pub(super) pending: Changes,
}

impl RehearsedStore {
    pub(crate) fn new(real: Arc<dyn Store>) -> Self {
        RehearsedStore { real, committed: Arc::default() }
    }
}

#[async_trait]
impl Store for RehearsedStore {
    async fn catalog(&self) -> Result<Catalog> {
        self.real.catalog().await
    }

    async fn migrate(&self) -> Result<()> {
        Ok(())
    }

    async fn begin(&self, _: Access) -> Result<Box<dyn Transaction>> {
        let real = self.real.begin(Access::Read).await?;
        Ok(Box::new(Rehearsal { real, committed: Arc::clone(&self.committed), pending: Changes::default() }))
    }

    async fn reclaim(&self, _: bool) -> Result<Option<Space>> {
        Ok(None)
    }

    async fn clear_copies(&self, _: &CopyPlace) -> Result<bool> {
        Ok(true)
    }
}

impl Rehearsal {
    /// Looks for something among this transaction's changes, and then among the committed ones.
    pub(super) fn changed<T>(&self, find: impl Fn(&Changes) -> Option<T>) -> Option<T> {
        find(&self.pending).or_else(|| find(&lock(&self.committed)))
    }
}

#[async_trait]
impl Transaction for Rehearsal {
    async fn commit(self: Box<Self>) -> Result<()> {
        let Changes { documents, marks, entries, tables } = self.pending;
        let mut committed = lock(&self.committed);
        committed.documents.extend(documents);
        committed.marks.extend(marks);
        committed.entries.extend(entries);
        for (name, table) in tables {
            committed.tables.entry(name).or_default().merge(table);
        }
        Ok(())
    }
}

#[async_trait]
impl State for Rehearsal {
    async fn documents(&mut self, kind: &str, only_open: bool) -> Result<Vec<Document>> {
        let real = self.real.documents(kind, only_open).await?;
        let mut all: BTreeMap<String, Option<Document>> =
            real.into_iter().map(|document| (document.id.clone(), Some(document))).collect();
        for changes in [&*lock(&self.committed), &self.pending] {
            let of_kind = changes.documents.iter().filter(|((own, _), _)| own == kind);
            all.extend(of_kind.map(|((_, id), document)| (id.clone(), document.clone())));
        }
        Ok(all.into_values().flatten().filter(|document| document.open || !only_open).collect())
    }

    async fn document(&mut self, kind: &str, id: &str) -> Result<Option<Document>> {
        match self.changed(|changes| changes.documents.get(&(kind.to_owned(), id.to_owned())).cloned()) {
            Some(document) => Ok(document),
            None => self.real.document(kind, id).await,
        }
    }

    async fn put_document(&mut self, kind: &str, document: &Document) -> Result<()> {
        self.pending.documents.insert((kind.to_owned(), document.id.clone()), Some(document.clone()));
        Ok(())
    }

    async fn remove_document(&mut self, kind: &str, id: &str) -> Result<()> {
        self.pending.documents.insert((kind.to_owned(), id.to_owned()), None);
        Ok(())
    }

    async fn marks(&mut self, scope: &str, keys: &[Vec<u8>]) -> Result<Vec<Mark>> {
        let mut marks = Vec::new();
        let mut unchanged = Vec::new();
        for key in keys {
            match self.changed(|changes| changes.marks.get(&(scope.to_owned(), key.clone())).cloned()) {
                Some(value) => marks.extend(value.map(|value| Mark { key: key.clone(), value })),
                None => unchanged.push(key.clone()),
            }
        }
        marks.extend(self.real.marks(scope, &unchanged).await?);
        Ok(marks)
    }

    async fn put_marks(&mut self, scope: &str, marks: &[Mark]) -> Result<()> {
        self.pending.marks.extend(
            marks.iter().map(|mark| ((scope.to_owned(), mark.key.clone()), Some(mark.value.clone()))),
        );
        Ok(())
    }

    async fn remove_marks(&mut self, scope: &str, keys: &[Vec<u8>]) -> Result<()> {
        self.pending.marks.extend(keys.iter().map(|key| ((scope.to_owned(), key.clone()), None)));
        Ok(())
    }
}

#[async_trait]
impl Trail for Rehearsal {
    async fn head(&mut self) -> Result<Option<Head>> {
        match self.changed(|changes| {
            changes.entries.last().map(|last| Head { seq: last.seq, hash: last.hash.clone() })
        }) {
            Some(head) => Ok(Some(head)),
            None => self.real.head().await,
        }
    }

    async fn append(&mut self, entry: &StoredEntry) -> Result<()> {
        self.pending.entries.push(entry.clone());
        Ok(())
    }

    async fn entries(&mut self, query: EntryQuery<'_>) -> Result<Vec<StoredEntry>> {
        let mut real = self.real.entries(query).await?;
        let committed = lock(&self.committed);
        let mut added = committed.entries.iter().chain(&self.pending.entries).peekable();
        // Another process may have used the same numbers for real entries since.
        real.retain(|entry| added.peek().is_none_or(|first| entry.seq < first.seq));
        if real.is_empty() && query.about.is_none() {
            real.extend(added.filter(|entry| Some(entry.seq) > query.after).cloned());
        }
        Ok(real)
    }

    async fn remove_entries(&mut self, _: u64) -> Result<()> {
        Ok(())
    }
}
