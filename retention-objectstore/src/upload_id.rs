//! How an upload recognises its own object.
//!
//! If the answer to a conditional write is lost, the next try finds the path taken. Each upload therefore puts a
//! random id in its object's metadata. Equal content would prove nothing, since another writer could have sent it.

use data_encoding::HEXLOWER;
use retention_core::store::{ErrorKind, Result, StoreError};

/// The name of the metadata. Azure allows no hyphen in it, and proxies drop headers with an underscore.
pub(crate) const NAME: &str = "retentionupload";

pub(crate) fn new() -> Result<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| {
        StoreError::new(ErrorKind::Other, format!("the system gave no random bytes: {error}"))
    })?;
    Ok(HEXLOWER.encode(&bytes))
}
