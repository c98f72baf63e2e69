//! The intent journal.
//!
//! An object store or a keyring shares no transaction with the database. So before the engine changes one, it commits
//! an intent that describes the change and has its evidence in draft. If the process dies, the next run asks the store
//! what was done, and writes the evidence for exactly that.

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

/// Headers are stored apart from bodies. They are small, so all can be read at once however much work is waiting.
const HEADERS: &str = "intent";
const BODIES: &str = "intent-body";

/// The kind of work that an intent describes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Task {
    /// Deleting the objects of a dataset.
    Delete,
    Transition,
    Shred,
    /// Deleting the linked files of rows that were disposed of. The rows no longer name them, so no later scan would
    /// find this work again.
    Files,
    /// Destroying an archive that an erasure has replaced. The items are the records that the new archive leaves out.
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

/// A change outside the database that is about to be made.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Intent {
    pub(crate) header: Header,
    /// The audit entries, still without counts and keys. The flag says whether the keys must be stored as digests.
    pub(crate) drafts: Vec<(Disposal, bool)>,
    pub(crate) items: Vec<Item>,
    pub(crate) records: RecordSnapshot,
}

/// One object or key to act on, for one record.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Item {
    /// The index of the item's entry in [`Intent::drafts`].
    pub(crate) draft: usize,
    pub(crate) record: RowPosition,
    /// The object's path, the key's name or the archive's id.
    pub(crate) name: String,
    /// The stores that have the object.
    pub(crate) stores: Vec<String>,
    /// For a record that is an object, its version, size and modification time when it was evaluated.
    pub(crate) seen: Option<(String, u64, Instant)>,
    /// For a linked file, the version that was archived. No other version may be removed.
    pub(crate) archived: Option<String>,
}

impl Intent {
    pub(crate) fn new(task: Task, table: &str) -> Result<Intent> {
        let header = Header { id: HEXLOWER.encode(&random::<12>()?), task, table: table.to_owned() };
        Ok(Intent { header, drafts: Vec::new(), items: Vec::new(), records: RecordSnapshot::default() })
    }

    /// Stores the intent, or removes it if it has no items left.
    pub(crate) async fn put(&self, tx: &mut Tx) -> Result<()> {
        if self.items.is_empty() {
            return remove(tx, &self.header.id).await;
        }
        documents::put(tx, HEADERS, &self.header.id, true, &self.header).await?;
        documents::put(tx, BODIES, &self.header.id, false, self).await
    }

    /// Returns the store or storage class that an item's draft names.
    pub(crate) fn place(&self, item: &Item) -> &str {
        self.drafts.get(item.draft).and_then(|(draft, _)| draft.place.as_deref()).unwrap_or_default()
    }
}

/// Locks the journal, so that workers act on external stores one at a time and no two write evidence for the same
/// object.
///
/// Taking the lock again proves that the transaction is still alive, and so still has the fence.
pub(crate) async fn lock(tx: &mut Tx) -> Result<()> {
    if tx.yields_to_holds() {
        return Err(StoreError::new(ErrorKind::Other, ROWS_ONLY).into());
    }
    lock_to_add(tx).await
}

/// Takes the same lock as [`lock`], for work that removes nothing. This is also allowed in a cluster.
pub(crate) async fn lock_to_add(tx: &mut Tx) -> Result<()> {
    documents::put(tx, "lock-row", HEADERS, false, &()).await
}

/// Returns the headers of all unfinished intents.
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
