//! The intent journal. An outside store shares no transaction with the database, so what is about to be
//! done there is committed first, with its evidence in draft. If the process dies, the next run finds out
//! from the store what was done, and writes the evidence for exactly that.

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::{Bundle, Spot};
use crate::audit::Disposal;
use crate::engine::schema::safety::ROWS_ONLY;
use crate::engine::{Result, documents};
use crate::store::{ErrorKind, StoreError, Transaction};
use crate::time::Instant;

/// Headers are small, so that all can be read at once however much is waiting.
const HEADERS: &str = "intent";
const BODIES: &str = "intent-body";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::engine) enum Task {
    /// Deleting the objects of a dataset.
    Delete,
    Transition,
    Shred,
    /// Deleting the files of rows that have gone. Unlike the others, nothing else would find this work again.
    Files,
    /// Destroying an archive that an erasure has superseded. Its items are the records that were left out of the new one.
    Archive,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::engine) struct Header {
    pub(in crate::engine) id: String,
    pub(in crate::engine) task: Task,
    /// The table of the records that were due.
    pub(in crate::engine) table: String,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::engine) struct Intent {
    pub(in crate::engine) header: Header,
    /// Entries without their counts and keys, each with whether its keys are to be digested.
    pub(in crate::engine) drafts: Vec<(Disposal, bool)>,
    pub(in crate::engine) items: Vec<Item>,
    pub(in crate::engine) records: Bundle,
}

/// One object or key, for one record.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::engine) struct Item {
    pub(in crate::engine) draft: usize,
    pub(in crate::engine) record: Spot,
    /// The path, or the key's name.
    pub(in crate::engine) name: String,
    /// The stores that have the object.
    pub(in crate::engine) stores: Vec<String>,
    /// For a record that is an object, its version, size and time when it was judged.
    pub(in crate::engine) seen: Option<(String, u64, Instant)>,
    /// For a linked file, the version that an archive has. No other may be removed.
    pub(in crate::engine) archived: Option<String>,
}

impl Intent {
    pub(in crate::engine) fn new(task: Task, table: &str) -> Result<Intent> {
        let header =
            Header { id: HEXLOWER.encode(&crate::secret::random::<12>()?), task, table: table.to_owned() };
        Ok(Intent { header, drafts: Vec::new(), items: Vec::new(), records: Bundle::default() })
    }

    /// Stores it, or if it has no items left, removes it.
    pub(in crate::engine) async fn put(&self, tx: &mut dyn Transaction) -> Result<()> {
        if self.items.is_empty() {
            return remove(tx, &self.header.id).await;
        }
        documents::put(tx, HEADERS, &self.header.id, true, &self.header).await?;
        documents::put(tx, BODIES, &self.header.id, false, self).await
    }

    /// The store or storage class in an item's draft.
    pub(in crate::engine) fn place(&self, item: &Item) -> &str {
        self.drafts.get(item.draft).and_then(|(draft, _)| draft.place.as_deref()).unwrap_or_default()
    }
}

/// Makes workers act on outside stores one at a time, so that no two write evidence for one object. Taking it
/// again shows that the transaction, and with it the fence, has not been lost meanwhile.
pub(in crate::engine) async fn lock(tx: &mut dyn Transaction) -> Result<()> {
    if tx.yields_to_holds() {
        return Err(StoreError::new(ErrorKind::Other, ROWS_ONLY).into());
    }
    lock_to_add(tx).await
}

/// As [`lock`], for work that removes nothing.
pub(in crate::engine) async fn lock_to_add(tx: &mut dyn Transaction) -> Result<()> {
    documents::put(tx, "lock-row", HEADERS, false, &()).await
}

pub(in crate::engine) async fn open(tx: &mut dyn Transaction) -> Result<Vec<Header>> {
    documents::all(tx, HEADERS, true).await
}

pub(in crate::engine) async fn any_files(tx: &mut dyn Transaction) -> Result<bool> {
    Ok(open(tx).await?.iter().any(|header| header.task == Task::Files))
}

pub(in crate::engine) async fn get(tx: &mut dyn Transaction, id: &str) -> Result<Option<Intent>> {
    documents::get(tx, BODIES, id).await
}

pub(in crate::engine) async fn remove(tx: &mut dyn Transaction, id: &str) -> Result<()> {
    tx.remove_document(HEADERS, id).await?;
    Ok(tx.remove_document(BODIES, id).await?)
}
