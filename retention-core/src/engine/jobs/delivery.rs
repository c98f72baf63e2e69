//! Delivering the outbox on a task of its own, so that no notifier can hold up a job.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;

use crate::engine::Result;
use crate::engine::api::callbacks::Threads;
use crate::engine::api::outbox::{Delivery, Notifier};
use crate::engine::api::{Retention, callbacks};

/// The most calls of a notifier that may be blocked for good before it is no longer called.
const MOST_BLOCKED: usize = 16;

pub(crate) struct DeliveryTask {
    notifier: Arc<dyn Notifier>,
    threads: Threads,
    round: Option<JoinHandle<Result<Delivery>>>,
}

impl DeliveryTask {
    pub(crate) fn new(notifier: Arc<dyn Notifier>) -> DeliveryTask {
        DeliveryTask { notifier, threads: Threads::new(MOST_BLOCKED), round: None }
    }

    /// Delivers what waits. If this future is dropped the round goes on, and the next call waits for that one.
    pub(crate) async fn deliver(&mut self, retention: &Retention, timeout: Duration) -> Result<Delivery> {
        let round = self.round.get_or_insert_with(|| {
            tokio::spawn(round(retention.clone(), Arc::clone(&self.notifier), self.threads.clone(), timeout))
        });
        let outcome = round.await;
        self.round = None;
        // What a round that panicked has not delivered is still in the outbox.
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
        callbacks::within(
            timeout,
            threads.drive(Box::pin(async move { notifier.notify(&notification).await })),
        )
    };
    retention.outbox().deliver_by(notify).await
}
