//! Notifications. Each is written in the transaction that causes it, and delivered at least once.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use super::callbacks::{self, Fault};
use super::{Engine, Result, documents};
use crate::store::{Access, Transaction};
use crate::time::Instant;
use crate::{Action, ApprovalId, CertificateId, HoldId, HoldState, NotificationId};

const KIND: &str = "notification";
/// A run that has not ended after this long is taken to have died, and what it began is made known.
const LONGEST_RUN: TimeDelta = TimeDelta::hours(24);

/// How long a notifier has for one notification.
pub(super) const NOTIFIER_TIMEOUT: Duration = Duration::from_secs(60);

type Notified = std::result::Result<(), Box<dyn std::error::Error + Send + Sync>>;

/// Something that people should be told. It names no subject and no key.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Notification {
    /// Its id, by which a receiver can tell a repeat.
    pub id: NotificationId,
    /// When it was written.
    pub at: DateTime<Utc>,
    /// Those whom the policy names for it: datasets' owners, or the members of a role. It may be empty.
    pub to: Vec<String>,
    /// What happened.
    pub topic: Topic,
}

/// What a [`Notification`] is about.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Topic {
    /// A hold was placed.
    #[non_exhaustive]
    HoldPlaced {
        /// The hold.
        hold: HoldId,
        /// Its case.
        case: String,
        /// The datasets that it can reach.
        datasets: Vec<String>,
    },
    /// A hold was released, or a run found that it had expired.
    #[non_exhaustive]
    HoldReleased {
        /// The hold.
        hold: HoldId,
        /// Its case.
        case: String,
        /// The datasets that it could reach.
        datasets: Vec<String>,
        /// Which of the two it was.
        state: HoldState,
    },
    /// A request waits for a role's decision.
    #[non_exhaustive]
    ApprovalWanted {
        /// The request.
        approval: ApprovalId,
        /// The role whose turn it is.
        role: String,
        /// What is to be done.
        action: Action,
        /// To how many records of each dataset.
        records: BTreeMap<String, u64>,
    },
    /// A job's run was refused, or something in it failed.
    #[non_exhaustive]
    RunFailed {
        /// The job.
        job: String,
        /// What went wrong.
        why: String,
    },
    /// A job did not run at its time. It is run once now.
    #[non_exhaustive]
    RunMissed {
        /// The job.
        job: String,
        /// The first time that it missed.
        since: DateTime<Utc>,
        /// How many it missed, up to 10,000.
        times: u64,
    },
    /// A subject request or a legal request has passed its deadline.
    #[non_exhaustive]
    RequestOverdue {
        /// Its id.
        request: String,
        /// Its deadline.
        due_at: DateTime<Utc>,
    },
    /// An archive does not verify.
    #[non_exhaustive]
    ArchiveBroken {
        /// The archive.
        archive: crate::ArchiveId,
    },
    /// A run, or a deletion on request, disposed of records.
    #[non_exhaustive]
    DisposalDone {
        /// The number of its first audit entry.
        run: u64,
        /// How many of each dataset. `None` if it had not ended a day later; the trail then says what went.
        records: Option<BTreeMap<String, u64>>,
        /// Its certificate, if one was issued.
        certificate: Option<CertificateId>,
    },
}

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
    pub(super) engine: &'a Engine,
}

impl Outbox<'_> {
    /// Those that wait, oldest first.
    ///
    /// # Errors
    /// [`Error::Store`](crate::Error::Store) if the outbox cannot be read.
    pub async fn pending(&self) -> Result<Vec<Notification>> {
        let mut all: Vec<Notification> =
            documents::all(&mut *self.engine.store.begin(Access::Read).await?, KIND, true).await?;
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

    pub(super) async fn deliver_by<F>(&self, notify: impl Fn(Notification) -> F) -> Result<Delivery>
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
            close(&mut *tx, notification.id).await?;
            tx.commit().await?;
            delivery.delivered.push(notification.id);
        }
        Ok(delivery)
    }
}

/// The caller must have the head, or the fence exclusively.
pub(super) async fn post(
    tx: &mut dyn Transaction,
    at: Instant,
    mut to: Vec<String>,
    topic: Topic,
) -> Result<NotificationId> {
    to.sort();
    to.dedup();
    let id = NotificationId(documents::next_number(tx, KIND).await?);
    documents::put(tx, KIND, &documents::padded(id.0), true, &Notification { id, at, to, topic }).await?;
    Ok(id)
}

pub(super) async fn close(tx: &mut dyn Transaction, id: NotificationId) -> Result<()> {
    documents::put(tx, KIND, &documents::padded(id.0), false, &()).await
}
