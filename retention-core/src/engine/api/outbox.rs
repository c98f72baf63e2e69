//! Delivering the notifications that wait in the outbox.

use std::time::Duration;

use async_trait::async_trait;
use chrono::TimeDelta;
use serde::Serialize;

use super::callbacks;
use super::callbacks::Fault;
use crate::base::NotificationId;
use crate::engine::Result;
use crate::engine::context::Engine;
use crate::engine::registers::Topic;
use crate::engine::registers::outbox::{NOTIFICATIONS, Notification, close};
use crate::store::Access;

/// A run that has not ended after this long is taken to have died, and what it began is made known.
const LONGEST_RUN: TimeDelta = TimeDelta::hours(24);

/// How long a notifier has for one notification.
pub(crate) const NOTIFIER_TIMEOUT: Duration = Duration::from_secs(60);

type Notified = std::result::Result<(), Box<dyn std::error::Error + Send + Sync>>;

/// Passes notifications on: by mail, to a chat, to a queue.
#[async_trait]
pub trait Notifier: Send + Sync {
    /// Returns once the notification has been handed over. It may be called again with the same one.
    ///
    /// A call that panics or takes over a minute counts as failed, and its future is dropped.
    async fn notify(
        &self,
        notification: &Notification,
    ) -> std::result::Result<(), Box<dyn std::error::Error + Send + Sync>>;
}

/// What [`Outbox::deliver`] did.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Delivery {
    /// The notifications that were handed over.
    pub delivered: Vec<NotificationId>,
    /// Those that stay in the outbox, each with what the notifier said.
    pub failed: Vec<(NotificationId, String)>,
}

/// The notifications that wait to be delivered.
#[derive(Debug, Clone, Copy)]
pub struct Outbox<'a> {
    pub(crate) engine: &'a Engine,
}

impl Outbox<'_> {
    /// Those that wait, oldest first.
    ///
    /// # Errors
    /// [`Error::Store`](crate::Error::Store) if the outbox cannot be read.
    pub async fn pending(&self) -> Result<Vec<Notification>> {
        let mut all: Vec<Notification> =
            NOTIFICATIONS.open(&mut self.engine.store.begin(Access::Read).await?).await?;
        let now = self.engine.clock.now();
        all.retain(|own| {
            !matches!(own.topic, Topic::DisposalDone { records: None, .. }) || now - own.at >= LONGEST_RUN
        });
        Ok(all)
    }

    /// Hands each to the notifier in order, and takes it out of the outbox only afterwards. One that
    /// fails, panics or takes over a minute stays for the next call, and the others are still tried.
    ///
    /// # Errors
    /// [`Error::Store`](crate::Error::Store) if the outbox cannot be read or written.
    pub async fn deliver(&self, notifier: &dyn Notifier) -> Result<Delivery> {
        let notify = |notification| {
            callbacks::within(
                NOTIFIER_TIMEOUT,
                callbacks::contained(async move { notifier.notify(&notification).await }),
            )
        };
        self.deliver_by(notify).await
    }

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
