//! What all registers have in common: numbered items, each stored as one document.

use std::marker::PhantomData;

use foldhash::HashSet;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::documents;
use super::documents::padded;
use crate::base::id::Numbered;
use crate::base::{Error, ErrorCode};
use crate::engine::Result;
use crate::engine::write::handles::Tx;
use crate::store::{Document, State};

/// The kind of the documents that store the last number given out by each register.
const COUNTERS: &str = "counter";

/// Something that is kept in a [`Register`].
pub(crate) trait Registered: Serialize + Sync {
    type Id: Numbered;

    fn id(&self) -> Self::Id;

    /// Returns whether a run must still take it into account. Runs read only the open items.
    fn is_open(&self) -> bool;
}

/// The items of one kind, such as the holds.
///
/// To change a register, a transaction must have locked the head of the audit trail, or have the fence exclusively.
pub(crate) struct Register<T> {
    /// The kind of its documents, which is also what messages call an item.
    kind: &'static str,
    item: PhantomData<fn() -> T>,
}

impl<T: Registered> Register<T> {
    pub(crate) const fn new(kind: &'static str) -> Self {
        Register { kind, item: PhantomData }
    }

    /// Gives out the next id. It is never given out again.
    pub(crate) async fn next_id(&self, tx: &mut Tx) -> Result<T::Id> {
        let next = self.last_number(tx).await?.saturating_add(1);
        if tx.document(self.kind, &padded(next)).await?.is_some() {
            return Err(Error::damaged(format_args!("the next {} id is already in use", self.kind)));
        }
        documents::put(tx, COUNTERS, self.kind, false, &next).await?;
        Ok(T::Id::from_number(next))
    }

    pub(crate) async fn last_number(&self, tx: &mut Tx) -> Result<u64> {
        Ok(documents::get(tx, COUNTERS, self.kind).await?.unwrap_or(0))
    }

    /// Adds an item, or replaces the one with its id.
    pub(crate) async fn put(&self, tx: &mut Tx, item: &T) -> Result<()> {
        documents::put(tx, self.kind, &padded(item.id().number()), item.is_open(), item).await
    }

    /// Closes an item, and stores `body` in its place.
    pub(crate) async fn close(&self, tx: &mut Tx, id: T::Id, body: &(impl Serialize + Sync)) -> Result<()> {
        documents::put(tx, self.kind, &padded(id.number()), false, body).await
    }

    pub(crate) async fn remove(&self, tx: &mut Tx, id: T::Id) -> Result<()> {
        Ok(tx.remove_document(self.kind, &padded(id.number())).await?)
    }

    /// Returns one item without parsing it.
    pub(crate) async fn document(&self, tx: &mut Tx, id: T::Id) -> Result<Option<Document>> {
        Ok(tx.document(self.kind, &padded(id.number())).await?)
    }

    /// Returns the items without parsing them, so that a batch can tell cheaply whether they have changed.
    pub(crate) async fn documents(&self, tx: &mut Tx, only_open: bool) -> Result<Vec<Document>> {
        Ok(tx.documents(self.kind, only_open).await?)
    }

    /// Returns the ids that have been given out but have no item. Use it only for registers that never remove items.
    pub(crate) async fn lost_ids(&self, tx: &mut Tx) -> Result<Vec<T::Id>> {
        // One lost item already keeps every record. The cap keeps the list short if the counter itself is damaged.
        const MOST: usize = 100;
        let counted = self.last_number(tx).await?;
        let stored = self.documents(tx, false).await?;
        let present: HashSet<u64> = stored.iter().filter_map(|document| document.id.parse().ok()).collect();
        let last = present.iter().copied().fold(counted, u64::max);
        Ok((1..=last).filter(|number| !present.contains(number)).take(MOST).map(T::Id::from_number).collect())
    }

    /// Returns a number that [`Register::set_revision`] changes. It is for registers that can be too large to read for
    /// each batch.
    pub(crate) async fn revision(&self, tx: &mut Tx) -> Result<Option<u64>> {
        documents::get(tx, "revision", self.kind).await
    }

    pub(crate) async fn set_revision(&self, tx: &mut Tx, revision: u64) -> Result<()> {
        documents::put(tx, "revision", self.kind, false, &revision).await
    }

    /// Returns the error for an id that the register does not have.
    pub(crate) fn missing(&self, id: T::Id) -> Error {
        let kind = self.kind;
        Error::not_found(
            ErrorCode::NotFound,
            format!("there is no {kind} {id}; list the {kind}s to see their ids"),
        )
    }

    pub(crate) fn unreadable(&self, document: &Document) -> Error {
        documents::unreadable(self.kind, document)
    }
}

impl<T: Registered + DeserializeOwned> Register<T> {
    pub(crate) fn parse(&self, document: &Document) -> Result<T> {
        documents::parse(self.kind, document)
    }

    pub(crate) async fn find(&self, tx: &mut Tx, id: T::Id) -> Result<Option<T>> {
        documents::get(tx, self.kind, &padded(id.number())).await
    }

    /// Returns an item, or fails with [`Error::NotFound`].
    pub(crate) async fn get(&self, tx: &mut Tx, id: T::Id) -> Result<T> {
        self.find(tx, id).await?.ok_or_else(|| self.missing(id))
    }

    /// Returns every item, oldest first.
    pub(crate) async fn all(&self, tx: &mut Tx) -> Result<Vec<T>> {
        documents::all(tx, self.kind, false).await
    }

    /// Returns the [open](Registered::is_open) items, oldest first.
    pub(crate) async fn open(&self, tx: &mut Tx) -> Result<Vec<T>> {
        documents::all(tx, self.kind, true).await
    }
}
