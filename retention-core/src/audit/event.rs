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
        /// The legal case that the hold is for.
        case: String,
        /// Why the hold was placed.
        reason: String,
        /// Its scope, with subjects, keys and tested values replaced by keyed digests.
        scope: Scope,
        /// When the hold expires, if ever.
        expires_at: Option<DateTime<Utc>>,
    },
    /// A hold was extended.
    #[non_exhaustive]
    HoldExtended {
        /// The hold.
        hold: HoldId,
        /// The reason, if one was given.
        reason: Option<String>,
        /// When the hold now expires, if ever.
        expires_at: Option<DateTime<Utc>>,
    },
    /// A hold was released.
    #[non_exhaustive]
    HoldReleased {
        /// The hold.
        hold: HoldId,
        /// Why the hold was released.
        reason: String,
        /// The end of its grace period.
        grace_until: Option<DateTime<Utc>>,
    },
    /// A run found that a hold had expired.
    #[non_exhaustive]
    HoldExpired {
        /// The hold.
        hold: HoldId,
    },
    /// A hold was rebound to a changed policy.
    #[non_exhaustive]
    HoldRebound {
        /// The hold.
        hold: HoldId,
        /// Why the hold was rebound.
        reason: String,
        /// The hold's new scope, with the same parts replaced by digests as when it was placed.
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
        /// The request as it was when it was opened.
        approval: Box<Approval>,
    },
    /// A request for approval was decided on, was carried out, or expired.
    #[non_exhaustive]
    ApprovalChanged {
        /// The request.
        approval: ApprovalId,
        /// What happened: `approve`, `reject`, `cancel`, `exclude`, `reopen`, `execute` or `expire`.
        step: String,
        /// The reason, if one was given.
        reason: Option<String>,
        /// Its state afterwards.
        state: ApprovalState,
        /// How many of its records have been excluded so far.
        excluded: u64,
    },
    /// An exception was requested, or made by the reviewer of a disposal.
    #[non_exhaustive]
    ExceptionRequested {
        /// The exception as it was then. Subjects, keys and tested values in its scope are replaced by digests.
        exception: Box<Exception>,
    },
    /// An exception was decided on, or expired.
    #[non_exhaustive]
    ExceptionChanged {
        /// The exception.
        exception: ExceptionId,
        /// What happened: `grant`, `deny`, `review`, `revoke` or `expire`.
        step: String,
        /// The reason, if one was given.
        reason: Option<String>,
        /// Its state afterwards.
        state: ExceptionState,
        /// When it is next to be reviewed.
        review_at: Option<DateTime<Utc>>,
    },
    /// An event that starts retention periods was recorded.
    #[non_exhaustive]
    EventRecorded {
        /// The event.
        event: EventId,
        /// Its name.
        name: String,
        /// Its scope, with subjects and keys replaced by keyed digests.
        scope: Scope,
        /// When it happened.
        at: DateTime<Utc>,
    },
    /// A recorded event was withdrawn.
    #[non_exhaustive]
    EventWithdrawn {
        /// The event.
        event: EventId,
        /// Why the event was withdrawn.
        reason: String,
    },
    /// The policy whose hash is in this entry was stored.
    #[non_exhaustive]
    PolicyStored {
        /// The version number that the policy was given.
        version: u64,
        /// Why the policy was stored.
        reason: String,
    },
    /// The policy whose hash is in this entry became the active one.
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
        /// Why disposal was switched.
        reason: String,
    },
    /// A minimum retention period was locked, so that no later policy can weaken it.
    #[non_exhaustive]
    MinimumLocked {
        /// The rule.
        rule: String,
        /// The table whose records the rule keeps.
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
    /// An archive was added to the register, in the transaction that disposed of its records. The entries for those
    /// disposals follow this one.
    #[non_exhaustive]
    ArchiveCreated {
        /// The archive as it was when it was created.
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
    /// Records were restored from an archive.
    #[non_exhaustive]
    ArchiveRestored {
        /// The archive.
        archive: ArchiveId,
        /// The number of records restored.
        records: u64,
        /// The number of linked files restored.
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
        /// The step that was taken.
        step: String,
        /// Its state afterwards.
        state: SubjectState,
        /// The person whom the request is about, with the subject's id replaced by a keyed digest.
        scope: Scope,
        /// Its deadline.
        due_at: DateTime<Utc>,
        /// The SHA-256 of the manifest of its last export.
        manifest: Option<String>,
    },
    /// An erasure began. A replay uses these entries to repeat erasures after a backup is restored.
    #[non_exhaustive]
    ErasureBegun {
        /// The request.
        request: SubjectRequestId,
        /// A token that identifies the erasure in every copy of the database. A replay of the erasure has the same
        /// token.
        token: String,
        /// A keyed digest of the person's id.
        subject: String,
        /// The kind of subject, if the policy had kinds.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        subject_kind: Option<String>,
        /// Their tenant, if one was given.
        tenant: Option<String>,
        /// Whether the id was declared to mean the same person in every tenant.
        every_tenant: bool,
        /// When the request was received. Its deadline counts from this time.
        received_at: DateTime<Utc>,
        /// When the erasure first began.
        begun_at: DateTime<Utc>,
    },
    /// An outside service confirmed that it has erased a person.
    #[non_exhaustive]
    ServiceConfirmed {
        /// The request.
        request: SubjectRequestId,
        /// The service's name in the policy.
        service: String,
        /// How many times the erasure was sent to it.
        attempts: u32,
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
    /// A legal request was logged, or a step was taken on it. The entry does not say who asked or about whom. Only the
    /// log of legal requests does.
    #[non_exhaustive]
    LegalRequestChanged {
        /// The request.
        request: LegalRequestId,
        /// The step that was taken.
        step: String,
        /// The SHA-256 of the manifest of its production.
        manifest: Option<String>,
    },
    /// Someone accepted a store or the keyring as this database's own.
    #[non_exhaustive]
    PlaceAdopted {
        /// The store, or `None` for the keyring.
        store: Option<String>,
        /// Why it was accepted.
        reason: String,
    },
    /// The oldest entries were removed, because their retention had ended.
    #[non_exhaustive]
    TrailPruned {
        /// The number of the last entry that was removed.
        through: u64,
        /// How many entries were removed.
        entries: u64,
    },
}

impl Event {
    /// Returns the hold and its new end, if the event sets the time at which a hold ends.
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

    /// Returns the id of the hold, request, archive or other item that the event is about, such as `H1`.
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
            | Event::ServiceConfirmed { request, .. }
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
