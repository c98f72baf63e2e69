//! A person's request about their own records.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::received;
use crate::base::actor::is_same_person;
use crate::base::fold::fold;
use crate::base::value::parse_uuid;
use crate::base::{Actor, Error, Period, Refusal, SubjectRequestId, SubjectState, quoted, require_text};
use crate::model::{Correction, CorrectionState, ErasureOutcome, Export, Remainder, RequestStep};
use crate::policy::Policy;

const CLOSED: &str = "it is closed; open a new request";

/// What a person asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SubjectKind {
    /// A copy of their records.
    Access,
    /// That their records be erased.
    Erasure,
    /// That their records be corrected.
    Correction,
}

/// A subject request that has yet to be entered.
#[derive(Debug, Clone)]
#[must_use]
pub struct NewSubjectRequest {
    kind: SubjectKind,
    subject: String,
    subject_kind: Option<String>,
    tenant: Option<String>,
    every_tenant: bool,
    received_at: Option<DateTime<Utc>>,
}

impl NewSubjectRequest {
    /// Describes a request from the person who has this id in the datasets' `subject` columns.
    pub fn new(kind: SubjectKind, subject: impl Into<String>) -> Self {
        NewSubjectRequest {
            kind,
            subject: subject.into(),
            subject_kind: None,
            tenant: None,
            every_tenant: false,
            received_at: None,
        }
    }

    /// Says what kind of subject the id is. That is required if the policy has several kinds.
    pub fn of_kind(self, kind: impl Into<String>) -> Self {
        NewSubjectRequest { subject_kind: Some(kind.into()), ..self }
    }

    pub(crate) fn subject_kind(&self) -> Option<&str> {
        self.subject_kind.as_deref()
    }

    /// Limits the request to one tenant, in which the id identifies this person.
    pub fn in_tenant(self, tenant: impl Into<String>) -> Self {
        NewSubjectRequest { tenant: Some(tenant.into()), every_tenant: false, ..self }
    }

    /// Declares that the id identifies the same person in every tenant. Without this, an erasure is refused if several
    /// tenants have the id.
    pub fn in_every_tenant(self) -> Self {
        NewSubjectRequest { tenant: None, every_tenant: true, ..self }
    }

    /// Sets when the request was received, if that was before now. The deadline counts from that time.
    pub fn received_at(self, at: DateTime<Utc>) -> Self {
        NewSubjectRequest { received_at: Some(at), ..self }
    }
}

/// A person's request, as it is stored in the register.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SubjectRequest {
    /// Its id.
    pub id: SubjectRequestId,
    /// What is asked for.
    pub kind: SubjectKind,
    /// Its state.
    pub state: SubjectState,
    /// The person's id. It is forgotten once they have been erased, or have been told that there is no record of them.
    pub subject: Option<String>,
    /// The kind of subject, if one was given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subject_kind: Option<String>,
    /// Their tenant, if one was given.
    pub tenant: Option<String>,
    /// Whether the id was declared to identify the same person in every tenant.
    pub every_tenant: bool,
    /// When it was received.
    pub received_at: DateTime<Utc>,
    /// Its deadline, with any extensions.
    pub due_at: DateTime<Utc>,
    /// A summary of the latest export.
    pub export: Option<Export>,
    /// The progress of the erasure.
    pub erasure: Option<ErasureOutcome>,
    /// The corrections, oldest first.
    pub corrections: Vec<Correction>,
    /// When it was fulfilled, rejected or closed.
    pub closed_at: Option<DateTime<Utc>>,
    /// The steps that have been taken, oldest first.
    pub steps: Vec<RequestStep>,
}

/// Something that happens to a subject request. The caller has checked the role.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum SubjectEvent {
    /// Records how the person's identity was checked.
    Verify(String),
    /// Moves the deadline.
    Extend {
        /// The new deadline.
        until: DateTime<Utc>,
        /// The reason for the extension.
        reason: String,
    },
    /// Starts the work, or starts it again.
    Begin,
    /// Records an export. An export with omissions fulfils the request only partly.
    Export(Export),
    /// Records the progress of an erasure. If records remain, the request is only partly fulfilled.
    Erase(ErasureOutcome),
    /// Adds a correction, which either waits for review or has already been applied.
    Correct(Correction),
    /// Records that the waiting correction with this number has been approved and applied.
    Approve(usize),
    /// Declines the waiting correction with this number, and gives the reason.
    Decline(usize, String),
    /// Ends a request for correction. It is only partly fulfilled if any correction was declined.
    Finish,
    /// Closes a request that has been partly fulfilled, and gives the reason.
    Close(String),
    /// Rejects the request, and gives the reason.
    Reject(String),
}

impl SubjectRequest {
    /// Creates a request in the received state, without storing it.
    ///
    /// # Errors
    /// [`Error::Input`] if an id is blank, or the time of receipt is in the future.
    pub(crate) fn new(
        id: SubjectRequestId,
        new: NewSubjectRequest,
        actor: &Actor,
        now: DateTime<Utc>,
        policy: &Policy,
    ) -> Result<Self, Error> {
        let NewSubjectRequest { kind, subject, subject_kind, tenant, every_tenant, received_at } = new;
        require_text("subject", &subject)?;
        tenant.iter().try_for_each(|tenant| require_text("tenant", tenant))?;
        let received_at = received(received_at, now)?;
        Ok(SubjectRequest {
            id,
            kind,
            state: SubjectState::Received,
            subject: Some(subject),
            subject_kind,
            tenant,
            every_tenant,
            received_at,
            due_at: policy.period_end(received_at, policy.model.request_deadline.unwrap_or(Period::days(30))),
            export: None,
            erasure: None,
            corrections: Vec::new(),
            closed_at: None,
            steps: vec![RequestStep::new("entered", actor.name(), now, None)],
        })
    }

    /// Returns whether the request has not been fulfilled, rejected or closed.
    pub fn is_open(&self) -> bool {
        self.closed_at.is_none()
    }

    /// Returns whether the request is still open after its deadline. An erasure is not overdue if all of its remaining
    /// records must be kept.
    pub fn is_overdue(&self, now: DateTime<Utc>) -> bool {
        let is_answered = |outcome: &ErasureOutcome| outcome.remaining.iter().all(Remainder::is_lawful);
        self.is_open() && self.due_at < now && !self.erasure.as_ref().is_some_and(is_answered)
    }

    /// Returns whether this is an open erasure that later runs may never finish. See [`Remainder::needs_attention`].
    pub fn needs_attention(&self) -> bool {
        self.is_open()
            && self
                .erasure
                .iter()
                .flat_map(|outcome| &outcome.remaining)
                .any(|remainder| remainder.needs_attention)
    }

    /// Returns the request as it is after an event.
    ///
    /// # Errors
    /// [`Refusal::SubjectState`] if the event is not allowed for the request's state or kind, or
    /// [`Refusal::SamePerson`] if the person who entered a correction tries to approve it.
    pub(crate) fn apply(&self, event: SubjectEvent, by: &str, now: DateTime<Utc>) -> Result<Self, Refusal> {
        use SubjectEvent::{
            Approve, Begin, Close, Correct, Decline, Erase, Export, Extend, Finish, Reject, Verify,
        };
        use SubjectState::{Fulfilled, InProgress, PartlyFulfilled, Received, Rejected, Verified};
        let mut next = self.clone();
        let refuse = |why| Err(self.refusal(why));
        let answered_state = |is_complete| if is_complete { Fulfilled } else { PartlyFulfilled };
        let closes = matches!(event, Finish | Close(_));
        let (state, step, note) = match (self.state, event) {
            (Fulfilled | Rejected, _) => return refuse(CLOSED),
            _ if !self.is_open() => return refuse(CLOSED),
            (_, event) if event.kind().is_some_and(|kind| kind != self.kind) => {
                return refuse("this step is for a different kind of request");
            }
            (Received, Verify(method)) => (Verified, "verified", Some(method)),
            (_, Verify(_)) => return refuse("the person's identity has been verified already"),
            (_, Extend { until, .. }) if until <= self.due_at => {
                return refuse("a deadline can only be made later");
            }
            (state, Extend { until, reason }) => {
                next.due_at = until;
                (state, "extended", Some(reason))
            }
            (_, Reject(reason)) => {
                next.corrections
                    .iter_mut()
                    .filter(|correction| correction.is_waiting())
                    .for_each(|correction| correction.settle(CorrectionState::Declined));
                (Rejected, "rejected", Some(reason))
            }
            (Received, _) => return refuse("verify the person's identity first"),
            (_, Begin) => (InProgress, "begun", None),
            (PartlyFulfilled, Close(_))
                if self.erasure.iter().flat_map(|outcome| &outcome.remaining).any(Remainder::will_end) =>
            {
                return refuse(
                    "later runs will erase its remaining records, but only while it is open; leave it open, or \
                     reject it to stop the erasure",
                );
            }
            (PartlyFulfilled, Close(reason)) => (PartlyFulfilled, "closed", Some(reason)),
            (Verified | InProgress, Close(_)) => {
                return refuse("it has not been answered; fulfil it or reject it");
            }
            (Verified, Export(_) | Erase(_)) => return refuse("work on it has not begun"),
            (InProgress | PartlyFulfilled, Export(export)) => {
                let is_complete = export.omissions.is_empty();
                let manifest = export.manifest.clone();
                next.export = Some(export);
                (answered_state(is_complete), "exported", Some(manifest))
            }
            (InProgress | PartlyFulfilled, Erase(outcome)) => {
                (answered_state(next.erasure.insert(outcome).remaining.is_empty()), "erased", None)
            }
            (_, Correct(correction)) => {
                let step = if correction.is_waiting() { "correction entered" } else { "corrected" };
                next.corrections.push(Correction { number: self.corrections.len() + 1, ..correction });
                (InProgress, step, None)
            }
            (state, Approve(number)) => {
                let correction = next.waiting(number)?;
                if is_same_person(&correction.entered_by, by) {
                    return Err(Refusal::SamePerson { actor: by.to_owned(), why: "entered the correction" });
                }
                correction.settle(CorrectionState::Applied);
                (state, "correction approved", None)
            }
            (state, Decline(number, reason)) => {
                next.waiting(number)?.settle(CorrectionState::Declined);
                (state, "correction declined", Some(reason))
            }
            (_, Finish) if self.corrections.iter().any(Correction::is_waiting) => {
                return refuse("a correction waits for review; approve or decline it first");
            }
            (_, Finish)
                if self.corrections.iter().all(|correction| correction.state != CorrectionState::Applied) =>
            {
                return refuse("nothing has been corrected; enter a correction, or reject it");
            }
            (_, Finish) => (
                answered_state(
                    self.corrections.iter().all(|correction| correction.state == CorrectionState::Applied),
                ),
                "finished",
                None,
            ),
        };
        next.steps.push(RequestStep::new(step, by, now, note));
        Ok(SubjectRequest {
            state,
            closed_at: (closes || matches!(state, Fulfilled | Rejected)).then_some(now),
            ..next
        })
    }

    pub(crate) fn refusal(&self, why: &'static str) -> Refusal {
        Refusal::SubjectState { request: self.id, state: self.state, why }
    }

    /// Returns the person's id. Fails if the id has been forgotten, which happens only to a closed request.
    pub(crate) fn person(&self) -> Result<&String, Refusal> {
        self.subject.as_ref().ok_or_else(|| self.refusal(CLOSED))
    }

    /// Returns whether the request is about this person. A missing kind or tenant, on either side, matches any.
    pub(crate) fn is_about(&self, subject: &str, kind: &Option<String>, tenant: &Option<String>) -> bool {
        let is_same =
            |id: &str| id == subject || parse_uuid(id).is_some_and(|uuid| parse_uuid(subject) == Some(uuid));
        let agree =
            |own: &Option<String>, other: &Option<String>| own == other || own.is_none() || other.is_none();
        self.subject.as_deref().is_some_and(is_same)
            && agree(&self.subject_kind, kind)
            && agree(&self.tenant, tenant)
    }

    /// Returns whether the request may be about this person. Unlike [`SubjectRequest::is_about`], it accepts any
    /// spelling of the id.
    pub(crate) fn may_be_about(&self, subject: &str, kind: &Option<String>, tenant: &Option<String>) -> bool {
        let alike = self.subject.as_deref().filter(|id| fold(id) == fold(subject));
        self.is_about(alike.unwrap_or(subject), kind, tenant)
    }

    /// Removes everything that could name or describe the person.
    pub(crate) fn forget(&mut self) {
        let named = self.subject.take().map(|subject| quoted(&subject)).unwrap_or_default();
        self.steps.iter_mut().for_each(|step| step.note = None);
        self.export.iter_mut().for_each(|export| export.caveats.retain(|caveat| !caveat.contains(&named)));
        self.erasure
            .iter_mut()
            .flat_map(|outcome| &mut outcome.remaining)
            .for_each(|remainder| remainder.records.clear());
        for correction in &mut self.corrections {
            correction.key = Vec::new();
            correction.evidence = None;
        }
    }

    fn waiting(&mut self, number: usize) -> Result<&mut Correction, Refusal> {
        let refusal = self.refusal("no correction with that number waits for review");
        self.corrections
            .iter_mut()
            .find(|correction| correction.number == number && correction.is_waiting())
            .ok_or(refusal)
    }
}

impl SubjectEvent {
    /// Returns the kind of request that this event applies to, or `None` if it applies to every kind.
    fn kind(&self) -> Option<SubjectKind> {
        match self {
            SubjectEvent::Export(_) => Some(SubjectKind::Access),
            SubjectEvent::Erase(_) => Some(SubjectKind::Erasure),
            SubjectEvent::Correct(_)
            | SubjectEvent::Approve(_)
            | SubjectEvent::Decline(..)
            | SubjectEvent::Finish => Some(SubjectKind::Correction),
            SubjectEvent::Verify(_)
            | SubjectEvent::Extend { .. }
            | SubjectEvent::Begin
            | SubjectEvent::Close(_)
            | SubjectEvent::Reject(_) => None,
        }
    }
}
