//! The outbox. Each notification is written in the transaction that causes it, and delivered at least once.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::{Register, Registered};
use crate::base::{ApprovalId, ArchiveId, CertificateId, HoldId, HoldState, Instant, NotificationId};
use crate::engine::Result;
use crate::engine::write::handles::Tx;
use crate::policy::Action;

pub(crate) const NOTIFICATIONS: Register<Notification> = Register::new("notification");

impl Registered for Notification {
    type Id = NotificationId;

    fn id(&self) -> NotificationId {
        self.id
    }

    /// A notification is open until it has been delivered.
    fn is_open(&self) -> bool {
        true
    }
}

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
        archive: ArchiveId,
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

/// The caller must have the head, or the fence exclusively.
pub(crate) async fn post(
    tx: &mut Tx,
    at: Instant,
    mut to: Vec<String>,
    topic: Topic,
) -> Result<NotificationId> {
    to.sort();
    to.dedup();
    let id = NOTIFICATIONS.next_id(tx).await?;
    NOTIFICATIONS.put(tx, &Notification { id, at, to, topic }).await?;
    Ok(id)
}

pub(crate) async fn close(tx: &mut Tx, id: NotificationId) -> Result<()> {
    NOTIFICATIONS.close(tx, id, &()).await
}
