//! The audit trail: an append-only chain of entries, each of which holds the hash of the one before.

mod entry;
mod keys;
mod verify;

pub(crate) use entry::Recorder;
pub use entry::{Disposal, Entry, Event, Method};
pub(crate) use keys::{KeyForm, evidence_for};
pub use verify::{Fault, FaultKind, Verification, verify};

use crate::Error;
use crate::store::{Access, EntryQuery, Store};

/// The next entries after number `after`, in order. Start with 0 and go on until none is returned.
///
/// It checks each entry against its own hash; [`verify`] checks the chain.
///
/// # Errors
/// [`Error::Store`] if the store fails or an entry is damaged.
pub async fn entries(store: &dyn Store, after: u64) -> Result<Vec<Entry>, Error> {
    let stored =
        store.begin(Access::Read).await?.entries(EntryQuery { after: Some(after), about: None }).await?;
    stored.iter().map(verify::trusted).collect()
}
