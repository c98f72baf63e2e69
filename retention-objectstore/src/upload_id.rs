//! How an upload recognises its own object.
//!
//! If the response to a conditional write is lost, the retry finds that the path is taken. So each upload puts a random
//! id in its object's metadata. Equal content would prove nothing, because another writer could have sent it.

use data_encoding::HEXLOWER;
use retention_core::store::{ErrorKind, Result, StoreError};

/// The metadata key. It has no separator, because Azure allows no hyphen and proxies drop headers with an underscore.
pub(crate) const NAME: &str = "retentionupload";

pub(crate) fn new() -> Result<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| {
        StoreError::new(
            ErrorKind::Other,
            format!("cannot get random bytes from the operating system: {error}"),
        )
    })?;
    Ok(HEXLOWER.encode(&bytes))
}
