//! Connecting to a server by URL, with errors that say what is wrong and never repeat the URL.

use std::time::Duration;

use retention_core::store::{ErrorKind, Result, StoreError};
use retention_sql::Stage;

use crate::pool::{Backend, error};

/// How long to wait for a connection.
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Returns the error for a malformed URL. The parser's own message is left out, because it can quote the password.
pub(crate) fn bad_url() -> StoreError {
    let message = "the database URL is malformed; write it like scheme://user:password@host:port/database, with special characters percent-encoded, and check its parameters and their values";
    StoreError::new(ErrorKind::Other, message)
}

pub(crate) fn parameter_names(url: &str) -> impl Iterator<Item = &str> {
    let query = url.split_once('?').map_or("", |(_, query)| query);
    query.split('&').filter_map(|pair| pair.split('=').next())
}

/// Fails if the URL has an unknown TLS parameter. sqlx would ignore it, so a misspelling could leave the server's
/// certificate unchecked.
pub(crate) fn check_tls_parameters(url: &str, known: &[&str]) -> Result<()> {
    let is_about_tls = |name: &str| ["ssl", "tls"].iter().any(|word| name.to_lowercase().contains(word));
    if parameter_names(url).any(|name| is_about_tls(name) && !known.contains(&name)) {
        let message = format!(
            "the database URL has a TLS parameter that would be ignored; use only {}",
            known.join(", ")
        );
        return Err(StoreError::new(ErrorKind::Other, message));
    }
    Ok(())
}

/// Makes one direct connection attempt to get a useful error. A pool would retry until it timed out,
/// and then not report the cause.
pub(crate) async fn probe<DB: Backend>(attempt: impl Future<Output = sqlx::Result<()>>) -> Result<()> {
    let timed_out = || Err(sqlx::Error::Io(std::io::ErrorKind::TimedOut.into()));
    tokio::time::timeout(CONNECT_TIMEOUT, attempt)
        .await
        .unwrap_or_else(|_| timed_out())
        .map_err(|cause| error::<DB>(cause, Stage::Other))
}
