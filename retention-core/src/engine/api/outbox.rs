//! Delivering the notifications that wait in the outbox.

use std::time::Duration;

use async_trait::async_trait;
use chrono::TimeDelta;
use serde::Serialize;

use crate::base::NotificationId;
use crate::engine::Result;
use crate::engine::callbacks;
use crate::engine::callbacks::Fault;
use crate::engine::context::Engine;
use crate::engine::registers::Topic;
use crate::engine::registers::outbox::{NOTIFICATIONS, Notification, close};
use crate::store::Access;

/// A run that has not ended after this long is assumed to have crashed. Its `DisposalDone` notification is then
/// delivered without counts.
const LONGEST_RUN: TimeDelta = TimeDelta::hours(24);

/// The time that a notifier is given for one notification.
pub(crate) const NOTIFIER_TIMEOUT: Duration = Duration::from_secs(60);

type Notified = std::result::Result<(), Box<dyn std::error::Error + Send + Sync>>;

/// Sends notifications to their destination, such as email, a chat or a queue.
#[async_trait]
pub trait Notifier: Send + Sync {
    /// Sends one notification, and returns once it has been handed over. The same notification may be passed in more
    /// than once.
    ///
    /// A call that panics or takes over a minute counts as failed, and its future is dropped.
    async fn notify(
        &self,
        notification: &Notification,
    ) -> std::result::Result<(), Box<dyn std::error::Error + Send + Sync>>;
}

/// The result of [`Outbox::deliver`].
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Delivery {
    /// The notifications that were handed over.
    pub delivered: Vec<NotificationId>,
    /// The notifications that failed and stay in the outbox, each with its error message.
    pub failed: Vec<(NotificationId, String)>,
}

/// The notifications that wait to be delivered.
#[derive(Debug, Clone, Copy)]
pub struct Outbox<'a> {
    pub(crate) engine: &'a Engine,
}

impl Outbox<'_> {
    /// Returns the notifications that wait to be delivered, oldest first.
    ///
    /// # Errors
    /// [`Error::Store`](crate::Error::Store) if the outbox cannot be read.
    pub async fn pending(&self) -> Result<Vec<Notification>> {
        let mut all: Vec<Notification> =
            NOTIFICATIONS.open(&mut self.engine.store.begin(Access::Read).await?).await?;
        let now = self.engine.clock.now();
        all.retain(|notification| {
            !matches!(notification.topic, Topic::DisposalDone { records: None, .. })
                || now - notification.at >= LONGEST_RUN
        });
        Ok(all)
    }

    /// Passes each pending notification to the notifier, oldest first.
    ///
    /// A notification leaves the outbox only after the notifier has succeeded. If the notifier fails, panics or takes
    /// over a minute, the notification stays for the next call, and the others are still tried.
    ///
    /// # Errors
    /// [`Error::Store`](crate::Error::Store) if the outbox cannot be read or written.
    pub async fn deliver(&self, notifier: &dyn Notifier) -> Result<Delivery> {
        let notify = |notification| {
            callbacks::with_timeout(
                NOTIFIER_TIMEOUT,
                callbacks::catch_panic(async move { notifier.notify(&notification).await }),
            )
        };
        self.deliver_by(notify).await
    }

    /// Does the same as [`Outbox::deliver`], but lets the caller decide how the notifier is called.
    pub(crate) async fn deliver_by<F>(&self, notify: impl Fn(Notification) -> F) -> Result<Delivery>
    where
        F: Future<Output = std::result::Result<Notified, Fault>>,
    {
        let mut delivery = Delivery::default();
        for notification in self.pending().await? {
            let failure = match notify(notification.clone()).await {
                Ok(answer) => answer.err().map(|error| error.to_string()),
                Err(fault) => Some(format!("the notifier {fault}")),
            };
            if let Some(why) = failure {
                delivery.failed.push((notification.id, why));
                continue;
            }
            let mut tx = self.engine.store.begin(Access::Dispose).await?;
            close(&mut tx, notification.id).await?;
            tx.commit().await?;
            delivery.delivered.push(notification.id);
        }
        Ok(delivery)
    }
}
