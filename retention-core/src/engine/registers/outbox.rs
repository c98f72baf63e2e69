//! The outbox. Each notification is written in the transaction that causes it, and delivered at least once.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::{Register, Registered};
use crate::base::{
    ApprovalId, ArchiveId, CertificateId, HoldId, HoldState, Instant, NotificationId, SubjectRequestId,
};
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
    /// The notification's id, by which a receiver can recognise a duplicate.
    pub id: NotificationId,
    /// When it was written.
    pub at: DateTime<Utc>,
    /// The recipients that the policy names: the owners of datasets, or the members of a role. It may be empty.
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
        /// The hold's case.
        case: String,
        /// The datasets that the hold can apply to.
        datasets: Vec<String>,
    },
    /// A hold was released, or a run found that it had expired.
    #[non_exhaustive]
    HoldReleased {
        /// The hold.
        hold: HoldId,
        /// The hold's case.
        case: String,
        /// The datasets that the hold could apply to.
        datasets: Vec<String>,
        /// Whether the hold was released or expired.
        state: HoldState,
    },
    /// An approval request is waiting for a role's decision.
    #[non_exhaustive]
    ApprovalWanted {
        /// The request.
        approval: ApprovalId,
        /// The role whose turn it is.
        role: String,
        /// The action that needs approval.
        action: Action,
        /// The number of records in each dataset.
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
    /// A job did not run at its scheduled time. It is now run once, however many times it missed.
    #[non_exhaustive]
    RunMissed {
        /// The job.
        job: String,
        /// The first scheduled time that was missed.
        since: DateTime<Utc>,
        /// The number of scheduled times that were missed, up to 10,000.
        times: u64,
    },
    /// A subject request or a legal request has passed its deadline.
    #[non_exhaustive]
    RequestOverdue {
        /// The request's id.
        request: String,
        /// The request's deadline.
        due_at: DateTime<Utc>,
    },
    /// An erasure is fulfilled: nothing is left to erase, and every outside service has confirmed it.
    #[non_exhaustive]
    ErasureCompleted {
        /// The request.
        request: SubjectRequestId,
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
        /// The run's number, which is that of its first audit entry.
        run: u64,
        /// The number of records disposed of in each dataset. It is `None` if the run had still not ended a day later.
        /// The audit trail then says what was disposed of.
        records: Option<BTreeMap<String, u64>>,
        /// The run's certificate, if one was issued.
        certificate: Option<CertificateId>,
    },
}

/// Adds a notification to the outbox. The caller must have locked the head of the audit trail, or have the fence
/// exclusively.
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

/// Marks a notification as delivered, and discards its content.
pub(crate) async fn close(tx: &mut Tx, id: NotificationId) -> Result<()> {
    NOTIFICATIONS.close(tx, id, &()).await
}
