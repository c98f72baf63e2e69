//! Stops a run gracefully when the process receives a signal.

use retention_core::CancellationToken;

/// Returns a token that is cancelled by the first interrupt or termination signal.
///
/// A second signal exits the process immediately. That is also safe, but prints no report.
pub(crate) fn cancellation() -> CancellationToken {
    let token = CancellationToken::new();
    let to_cancel = token.clone();
    tokio::spawn(async move {
        if next_signal().await.is_ok() {
            to_cancel.cancel();
            // `timeout` and some supervisors send the same signal twice in a row, which must count as one.
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
            if next_signal().await.is_ok() {
                std::process::exit(1);
            }
        }
    });
    token
}

#[cfg(unix)]
async fn next_signal() -> std::io::Result<()> {
    let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    tokio::select! {
        interrupt = tokio::signal::ctrl_c() => interrupt,
        _ = terminate.recv() => Ok(()),
    }
}

#[cfg(not(unix))]
async fn next_signal() -> std::io::Result<()> {
    tokio::signal::ctrl_c().await
}
