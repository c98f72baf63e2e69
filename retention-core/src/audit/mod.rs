//! The audit trail: an append-only chain of entries, each of which holds the hash of the one before.

pub(crate) mod agreement;
pub(crate) mod certificate;
pub(crate) mod checkpoint;
pub(crate) mod disposal;
mod entry;
pub(crate) mod event;
mod export;
mod keys;
pub(crate) mod search;
pub(crate) mod signed;
pub(crate) mod signing;
pub(crate) mod stored_keys;
pub(crate) mod verify;

pub use crate::base::fault::{Fault, FaultKind};
pub use certificate::{Assurance, Certificate, Covers, Item};
pub(crate) use checkpoint::Cut;
pub use checkpoint::{Checkpoint, Trust};
pub use disposal::{Disposal, Method};
pub use entry::Entry;
pub(crate) use entry::Recorder;
pub use event::Event;
pub(crate) use export::read_export;
pub use export::{export, verify_export};
pub(crate) use keys::{KeyForm, digest_key, evidence_for};
pub use search::{Search, search};
pub use signed::{Signed, Statement, Unverified};
pub use signing::{PublicKey, SigningKey};
pub use verify::{Verification, checkpoint, verify, verify_against};
pub(crate) use verify::{trusted, verify_from};

use crate::base::Error;
use crate::store::{Access, EntryQuery, Store};

/// Returns the next page of entries after number `after`, in order. To read the whole trail, start with 0 and pass the
/// last entry's number until the page is empty.
///
/// This checks each entry against its own hash. Use [`verify`] to check the chain.
///
/// # Errors
/// [`Error::Store`] if the store fails or an entry is damaged.
pub async fn entries(store: &dyn Store, after: u64) -> Result<Vec<Entry>, Error> {
    let stored =
        store.begin(Access::Read).await?.entries(EntryQuery { after: Some(after), about: None }).await?;
    stored.iter().map(verify::trusted).collect()
}
