//! The intent journal. An outside store shares no transaction with the database, so what is about to be
//! done there is committed first, with its evidence in draft. If the process dies, the next run finds out
//! from the store what was done, and writes the evidence for exactly that.

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::{RecordSnapshot, RowPosition};
use crate::audit::Disposal;
use crate::base::secret::random;
use crate::base::{ErrorKind, Instant, StoreError};
use crate::engine::Result;
use crate::engine::registers::documents;
use crate::engine::schema::safety::ROWS_ONLY;
use crate::engine::write::handles::Tx;
use crate::store::State;

/// Headers are small, so that all can be read at once however much is waiting.
const HEADERS: &str = "intent";
const BODIES: &str = "intent-body";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Task {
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
pub(crate) struct Header {
    pub(crate) id: String,
    pub(crate) task: Task,
    /// The table of the records that were due.
    pub(crate) table: String,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Intent {
    pub(crate) header: Header,
    /// Entries without their counts and keys, each with whether its keys are to be digested.
    pub(crate) drafts: Vec<(Disposal, bool)>,
    pub(crate) items: Vec<Item>,
    pub(crate) records: RecordSnapshot,
}

/// One object or key, for one record.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Item {
    pub(crate) draft: usize,
    pub(crate) record: RowPosition,
    /// The path, or the key's name.
    pub(crate) name: String,
    /// The stores that have the object.
    pub(crate) stores: Vec<String>,
    /// For a record that is an object, its version, size and time when it was judged.
    pub(crate) seen: Option<(String, u64, Instant)>,
    /// For a linked file, the version that an archive has. No other may be removed.
    pub(crate) archived: Option<String>,
}

impl Intent {
    pub(crate) fn new(task: Task, table: &str) -> Result<Intent> {
        let header = Header { id: HEXLOWER.encode(&random::<12>()?), task, table: table.to_owned() };
        Ok(Intent { header, drafts: Vec::new(), items: Vec::new(), records: RecordSnapshot::default() })
    }

    /// Stores it, or if it has no items left, removes it.
    pub(crate) async fn put(&self, tx: &mut Tx) -> Result<()> {
        if self.items.is_empty() {
            return remove(tx, &self.header.id).await;
        }
        documents::put(tx, HEADERS, &self.header.id, true, &self.header).await?;
        documents::put(tx, BODIES, &self.header.id, false, self).await
    }

    /// The store or storage class in an item's draft.
    pub(crate) fn place(&self, item: &Item) -> &str {
        self.drafts.get(item.draft).and_then(|(draft, _)| draft.place.as_deref()).unwrap_or_default()
    }
}

/// Makes workers act on outside stores one at a time, so that no two write evidence for one object. Taking it
/// again shows that the transaction, and with it the fence, has not been lost meanwhile.
pub(crate) async fn lock(tx: &mut Tx) -> Result<()> {
    if tx.yields_to_holds() {
        return Err(StoreError::new(ErrorKind::Other, ROWS_ONLY).into());
    }
    lock_to_add(tx).await
}

/// As [`lock`], for work that removes nothing.
pub(crate) async fn lock_to_add(tx: &mut Tx) -> Result<()> {
    documents::put(tx, "lock-row", HEADERS, false, &()).await
}

pub(crate) async fn open(tx: &mut Tx) -> Result<Vec<Header>> {
    documents::all(tx, HEADERS, true).await
}

pub(crate) async fn any_files(tx: &mut Tx) -> Result<bool> {
    Ok(open(tx).await?.iter().any(|header| header.task == Task::Files))
}

pub(crate) async fn get(tx: &mut Tx, id: &str) -> Result<Option<Intent>> {
    documents::get(tx, BODIES, id).await
}

pub(crate) async fn remove(tx: &mut Tx, id: &str) -> Result<()> {
    tx.remove_document(HEADERS, id).await?;
    Ok(tx.remove_document(BODIES, id).await?)
}
