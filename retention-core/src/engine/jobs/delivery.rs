//! Delivering notifications on a separate task, so that a slow notifier cannot delay a job.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;

use crate::engine::Result;
use crate::engine::api::Retention;
use crate::engine::api::outbox::{Delivery, Notifier};
use crate::engine::callbacks;
use crate::engine::callbacks::Threads;

/// Once this many calls to the notifier are blocked, it is not called again until one of them returns.
const MOST_BLOCKED: usize = 16;

/// Runs rounds of delivery in the background, one at a time. Dropping it aborts the current round.
pub(crate) struct DeliveryTask {
    notifier: Arc<dyn Notifier>,
    threads: Threads,
    round: Option<JoinHandle<Result<Delivery>>>,
}

impl DeliveryTask {
    pub(crate) fn new(notifier: Arc<dyn Notifier>) -> DeliveryTask {
        DeliveryTask { notifier, threads: Threads::new(MOST_BLOCKED), round: None }
    }

    /// Delivers the pending notifications. If this future is dropped, the round continues in the background, and the
    /// next call waits for it instead of starting another.
    pub(crate) async fn deliver(&mut self, retention: &Retention, timeout: Duration) -> Result<Delivery> {
        let round = self.round.get_or_insert_with(|| {
            tokio::spawn(round(retention.clone(), Arc::clone(&self.notifier), self.threads.clone(), timeout))
        });
        let outcome = round.await;
        self.round = None;
        // If the round panicked, the notifications that it did not deliver are still in the outbox.
        outcome.unwrap_or_else(|_| Ok(Delivery::default()))
    }
}

impl Drop for DeliveryTask {
    fn drop(&mut self) {
        self.round.iter().for_each(JoinHandle::abort);
    }
}

async fn round(
    retention: Retention,
    notifier: Arc<dyn Notifier>,
    threads: Threads,
    timeout: Duration,
) -> Result<Delivery> {
    let notify = |notification| {
        let notifier = Arc::clone(&notifier);
        callbacks::with_timeout(
            timeout,
            threads.drive(Box::pin(async move { notifier.notify(&notification).await })),
        )
    };
    retention.outbox().deliver_by(notify).await
}
