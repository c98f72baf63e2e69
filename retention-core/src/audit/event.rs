//! What an entry can record.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::Disposal;
use crate::base::time::PAST;
use crate::base::{
    ApprovalId, ApprovalState, ArchiveId, CertificateId, EventId, ExceptionId, ExceptionState, HoldId,
    LegalRequestId, NEVER, SubjectRequestId, SubjectState,
};
use crate::model::{Approval, Archive, Exception, Scope, SubjectKind};

/// What an entry records.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, strum::IntoStaticStr, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
#[allow(clippy::large_enum_variant, reason = "the large variant is also the commonest")]
pub enum Event {
    /// Records were disposed of, in the transaction that wrote the entry.
    Disposal(Disposal),
    /// A hold was placed.
    #[non_exhaustive]
    HoldPlaced {
        /// The hold.
        hold: HoldId,
        /// Its case.
        case: String,
        /// Why.
        reason: String,
        /// Its scope, with subjects, keys and tested values replaced by keyed digests.
        scope: Scope,
        /// When it ends by itself.
        expires_at: Option<DateTime<Utc>>,
    },
    /// A hold was extended.
    #[non_exhaustive]
    HoldExtended {
        /// The hold.
        hold: HoldId,
        /// Why, if that was given.
        reason: Option<String>,
        /// When it now ends by itself.
        expires_at: Option<DateTime<Utc>>,
    },
    /// A hold was released.
    #[non_exhaustive]
    HoldReleased {
        /// The hold.
        hold: HoldId,
        /// Why.
        reason: String,
        /// The end of its grace period.
        grace_until: Option<DateTime<Utc>>,
    },
    /// A run found that a hold had reached its end.
    #[non_exhaustive]
    HoldExpired {
        /// The hold.
        hold: HoldId,
    },
    /// A hold was bound anew to a changed policy.
    #[non_exhaustive]
    HoldRebound {
        /// The hold.
        hold: HoldId,
        /// Why.
        reason: String,
        /// Its scope from then on, digested as when it was placed.
        scope: Scope,
    },
    /// From here on, digests of keys and pseudonyms use a secret key kept outside the database.
    #[non_exhaustive]
    KeyAdopted {
        /// Identifies the key without revealing it.
        fingerprint: String,
    },
    /// A request for approval was opened.
    #[non_exhaustive]
    ApprovalRequested {
        /// The request, as it then was.
        approval: Box<Approval>,
    },
    /// Something was decided about a request for approval, or befell it.
    #[non_exhaustive]
    ApprovalChanged {
        /// The request.
        approval: ApprovalId,
        /// What happened: `approve`, `reject`, `cancel`, `exclude`, `reopen`, `execute` or `expire`.
        step: String,
        /// Why, if that was given.
        reason: Option<String>,
        /// Its state afterwards.
        state: ApprovalState,
        /// How many of its records have been excluded so far.
        excluded: u64,
    },
    /// An exception was requested, or made by the reviewer of a disposal.
    #[non_exhaustive]
    ExceptionRequested {
        /// The exception as it then was, with its scope digested as a hold's is.
        exception: Box<Exception>,
    },
    /// Something was decided about an exception, or befell it.
    #[non_exhaustive]
    ExceptionChanged {
        /// The exception.
        exception: ExceptionId,
        /// What happened: `grant`, `deny`, `review`, `revoke` or `expire`.
        step: String,
        /// Why, if that was given.
        reason: Option<String>,
        /// Its state afterwards.
        state: ExceptionState,
        /// When it is next to be reviewed.
        review_at: Option<DateTime<Utc>>,
    },
    /// An event that starts clocks was recorded.
    #[non_exhaustive]
    EventRecorded {
        /// The event.
        event: EventId,
        /// Its name.
        name: String,
        /// Its scope, digested as a hold's is.
        scope: Scope,
        /// When it happened.
        at: DateTime<Utc>,
    },
    /// A recorded event was withdrawn.
    #[non_exhaustive]
    EventWithdrawn {
        /// The event.
        event: EventId,
        /// Why.
        reason: String,
    },
    /// The entry's policy was stored.
    #[non_exhaustive]
    PolicyStored {
        /// The version that it became.
        version: u64,
        /// Why.
        reason: String,
    },
    /// The entry's policy became the active one.
    #[non_exhaustive]
    PolicyActivated {
        /// Its version.
        version: u64,
    },
    /// Disposal was switched on or off.
    #[non_exhaustive]
    PolicySwitched {
        /// Whether it is now on.
        enabled: bool,
        /// Why.
        reason: String,
    },
    /// A minimum was locked, so that no later policy can weaken it.
    #[non_exhaustive]
    MinimumLocked {
        /// The rule.
        rule: String,
        /// The table that it keeps.
        table: String,
    },
    /// A certificate was issued.
    #[non_exhaustive]
    CertificateIssued {
        /// The certificate.
        certificate: CertificateId,
        /// Its signature.
        signature: String,
    },
    /// An archive was listed, in the transaction that disposed of its records. Their entries follow.
    #[non_exhaustive]
    ArchiveCreated {
        /// The archive, as it then was.
        archive: Box<Archive>,
    },
    /// A policy lengthened the time for which an archive is kept.
    #[non_exhaustive]
    ArchiveExtended {
        /// The archive.
        archive: ArchiveId,
        /// When it is now due to be removed, if ever.
        expires_at: Option<DateTime<Utc>>,
    },
    /// Records were put back from an archive.
    #[non_exhaustive]
    ArchiveRestored {
        /// The archive.
        archive: ArchiveId,
        /// How many records.
        records: u64,
        /// How many linked files.
        files: u64,
    },
    /// The unreadable files of a shredded archive were removed, once their lock had ended.
    #[non_exhaustive]
    ArchiveCleared {
        /// The archive.
        archive: ArchiveId,
    },
    /// A subject request was entered, or a step was taken on it.
    #[non_exhaustive]
    SubjectRequestChanged {
        /// The request.
        request: SubjectRequestId,
        /// What it asks for.
        asks: SubjectKind,
        /// The step.
        step: String,
        /// Its state afterwards.
        state: SubjectState,
        /// Whose it is, with the subject replaced by a keyed digest.
        scope: Scope,
        /// Its deadline.
        due_at: DateTime<Utc>,
        /// The SHA-256 of the manifest of its last export.
        manifest: Option<String>,
    },
    /// An erasure began. This is what a replay goes by.
    #[non_exhaustive]
    ErasureBegun {
        /// The request.
        request: SubjectRequestId,
        /// Tells the erasure from any other, in every copy of the database. A replay of it has the same.
        token: String,
        /// A keyed digest of the person's id.
        subject: String,
        /// Their tenant, if one was given.
        tenant: Option<String>,
        /// Whether the id was said to mean them in every tenant.
        every_tenant: bool,
        /// When the request came, from which its deadline counts.
        received_at: DateTime<Utc>,
        /// When it first began.
        begun_at: DateTime<Utc>,
    },
    /// A record was corrected, in the transaction that wrote the entry.
    #[non_exhaustive]
    RecordCorrected {
        /// The request.
        request: SubjectRequestId,
        /// The record's dataset.
        dataset: String,
        /// Its table.
        table: String,
        /// The columns that were set.
        columns: Vec<String>,
        /// Who entered the correction. If it was reviewed, the entry's actor approved it.
        entered_by: String,
        /// The SHA-256 of the key that is stored beside the entry.
        keys: String,
    },
    /// A legal request was logged, or a step was taken on it. Only the log says who asked, and about whom.
    #[non_exhaustive]
    LegalRequestChanged {
        /// The request.
        request: LegalRequestId,
        /// The step.
        step: String,
        /// The SHA-256 of the manifest of its production.
        manifest: Option<String>,
    },
    /// Someone accepted a store or the keyring as this database's own.
    #[non_exhaustive]
    PlaceAdopted {
        /// The store, or `None` for the keyring.
        store: Option<String>,
        /// Why.
        reason: String,
    },
    /// The oldest entries were removed, because their retention had ended.
    #[non_exhaustive]
    TrailPruned {
        /// The number of the last of them.
        through: u64,
        /// How many there were.
        entries: u64,
    },
}

impl Event {
    /// The hold whose end the event sets, and that end.
    pub(crate) fn hold_end(&self) -> Option<(HoldId, DateTime<Utc>)> {
        match self {
            Event::HoldPlaced { hold, expires_at, .. } | Event::HoldExtended { hold, expires_at, .. } => {
                Some((*hold, expires_at.unwrap_or(NEVER)))
            }
            Event::HoldReleased { hold, grace_until, .. } => Some((*hold, grace_until.unwrap_or(PAST))),
            _ => None,
        }
    }

    /// Returns the event's `kind` in JSON, such as `disposal` or `hold_placed`.
    pub fn kind(&self) -> &'static str {
        self.into()
    }

    /// The id of the item in a register that the event is about, such as `H1`.
    pub fn about(&self) -> Option<String> {
        match self {
            Event::HoldPlaced { hold, .. }
            | Event::HoldExtended { hold, .. }
            | Event::HoldReleased { hold, .. }
            | Event::HoldExpired { hold }
            | Event::HoldRebound { hold, .. } => Some(hold.to_string()),
            Event::CertificateIssued { certificate, .. } => Some(certificate.to_string()),
            Event::ArchiveCreated { archive } => Some(archive.id.to_string()),
            Event::ArchiveExtended { archive, .. }
            | Event::ArchiveRestored { archive, .. }
            | Event::ArchiveCleared { archive } => Some(archive.to_string()),
            Event::Disposal(disposal) => disposal.request.map(|request| request.to_string()),
            Event::SubjectRequestChanged { request, .. }
            | Event::ErasureBegun { request, .. }
            | Event::RecordCorrected { request, .. } => Some(request.to_string()),
            Event::LegalRequestChanged { request, .. } => Some(request.to_string()),
            Event::ApprovalRequested { approval } => Some(approval.id.to_string()),
            Event::ApprovalChanged { approval, .. } => Some(approval.to_string()),
            Event::ExceptionRequested { exception } => Some(exception.id.to_string()),
            Event::ExceptionChanged { exception, .. } => Some(exception.to_string()),
            Event::EventRecorded { event, .. } | Event::EventWithdrawn { event, .. } => {
                Some(event.to_string())
            }
            Event::KeyAdopted { .. }
            | Event::PolicyStored { .. }
            | Event::PolicyActivated { .. }
            | Event::PolicySwitched { .. }
            | Event::MinimumLocked { .. }
            | Event::PlaceAdopted { .. }
            | Event::TrailPruned { .. } => None,
        }
    }
}
