//! Connecting to a server by URL, with errors that say what is wrong and never repeat the URL.

use std::time::Duration;

use retention_core::store::{ErrorKind, Result, StoreError};
use retention_sql::Stage;

use crate::pool::{Backend, error};

/// How long to wait for a connection.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

/// The parser's own message can quote the password.
pub(crate) fn bad_url() -> StoreError {
    let message = "the database URL is malformed; write it like scheme://user:password@host:port/database, with special characters percent-encoded, and check its parameters";
    StoreError::new(ErrorKind::Other, message)
}

/// Makes one connection directly. A pool would try until it timed out, and then not say why.
pub(crate) async fn probe<DB: Backend>(attempt: impl Future<Output = sqlx::Result<()>>) -> Result<()> {
    let timed_out = || Err(sqlx::Error::Io(std::io::ErrorKind::TimedOut.into()));
    tokio::time::timeout(PATIENCE, attempt)
        .await
        .unwrap_or_else(|_| timed_out())
        .map_err(|cause| error::<DB>(cause, Stage::Other))
}
