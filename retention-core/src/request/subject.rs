//! A person's request about their own records.

use std::fmt;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::{Export, RequestStep, received};
use crate::hold::require_text;
use crate::{Actor, Error, Period, Policy, Refusal, SubjectRequestId};

/// What a person asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SubjectKind {
    /// A copy of their records.
    Access,
}

impl fmt::Display for SubjectKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            SubjectKind::Access => "access",
        })
    }
}

/// Where a subject request stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SubjectState {
    /// It has been entered. Nothing can be released yet.
    Received,
    /// The person's identity has been checked.
    Verified,
    /// Work on it has begun, and has not finished.
    InProgress,
    /// It was answered, but something had to be left out. It stays open.
    PartlyFulfilled,
    /// It was answered in full.
    Fulfilled,
    /// It was turned down.
    Rejected,
}

impl fmt::Display for SubjectState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            SubjectState::Received => "received",
            SubjectState::Verified => "verified",
            SubjectState::InProgress => "in progress",
            SubjectState::PartlyFulfilled => "partly fulfilled",
            SubjectState::Fulfilled => "fulfilled",
            SubjectState::Rejected => "rejected",
        })
    }
}

/// A subject request that has yet to be entered.
#[derive(Debug, Clone)]
#[must_use]
pub struct NewSubjectRequest {
    kind: SubjectKind,
    subject: String,
    tenant: Option<String>,
    received_at: Option<DateTime<Utc>>,
}

impl NewSubjectRequest {
    /// A request by the person whom `subject` columns name by this id.
    pub fn new(kind: SubjectKind, subject: impl Into<String>) -> Self {
        NewSubjectRequest { kind, subject: subject.into(), tenant: None, received_at: None }
    }

    /// Says in which tenant the id means this person.
    pub fn in_tenant(self, tenant: impl Into<String>) -> Self {
        NewSubjectRequest { tenant: Some(tenant.into()), ..self }
    }

    /// Counts the deadline from this earlier time.
    pub fn received_at(self, at: DateTime<Utc>) -> Self {
        NewSubjectRequest { received_at: Some(at), ..self }
    }
}

/// A person's request, as the register has it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SubjectRequest {
    /// Its id.
    pub id: SubjectRequestId,
    /// What is asked for.
    pub kind: SubjectKind,
    /// Its state.
    pub state: SubjectState,
    /// The person's id.
    pub subject: String,
    /// Their tenant, if one was given.
    pub tenant: Option<String>,
    /// When it came.
    pub received_at: DateTime<Utc>,
    /// Its deadline, with any extensions.
    pub due_at: DateTime<Utc>,
    /// What the last export had.
    pub export: Option<Export>,
    /// All that has been done about it, oldest first.
    pub steps: Vec<RequestStep>,
}

/// Something that happens to a subject request. The caller has checked the role.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum SubjectEvent {
    /// Records how the person's identity was checked.
    Verify(String),
    /// Moves the deadline.
    Extend {
        /// The new deadline.
        until: DateTime<Utc>,
        /// Why.
        reason: String,
    },
    /// Starts the work, or starts it again.
    Begin,
    /// Records an export. One with omissions fulfils the request only partly.
    Export(Export),
    /// Turns it down, for a reason.
    Reject(String),
}

impl SubjectRequest {
    /// Makes a received request without storing it.
    ///
    /// # Errors
    /// [`Error::Input`] if an id is blank, or it is received in the future.
    pub fn new(
        id: SubjectRequestId,
        new: NewSubjectRequest,
        actor: &Actor,
        now: DateTime<Utc>,
        policy: &Policy,
    ) -> Result<Self, Error> {
        let NewSubjectRequest { kind, subject, tenant, received_at } = new;
        require_text("subject", &subject)?;
        tenant.iter().try_for_each(|tenant| require_text("tenant", tenant))?;
        let received_at = received(received_at, now)?;
        Ok(SubjectRequest {
            id,
            kind,
            state: SubjectState::Received,
            subject,
            tenant,
            received_at,
            due_at: policy.period_end(received_at, policy.model.request_deadline.unwrap_or(Period::days(30))),
            export: None,
            steps: vec![RequestStep::new("entered", actor.name(), now, None)],
        })
    }

    /// Whether it has been neither fulfilled nor rejected.
    pub fn is_open(&self) -> bool {
        !matches!(self.state, SubjectState::Fulfilled | SubjectState::Rejected)
    }

    /// Whether it is open past its deadline.
    pub fn is_overdue(&self, now: DateTime<Utc>) -> bool {
        self.is_open() && self.due_at < now
    }

    /// The request after an event.
    ///
    /// # Errors
    /// [`Refusal::SubjectState`] if the event cannot happen in its state.
    pub fn apply(&self, event: SubjectEvent, by: &str, now: DateTime<Utc>) -> Result<Self, Refusal> {
        use SubjectEvent::{Begin, Export, Extend, Reject, Verify};
        use SubjectState::{Fulfilled, InProgress, PartlyFulfilled, Received, Rejected, Verified};
        let mut next = self.clone();
        let refuse = |why| Err(Refusal::SubjectState { request: self.id, state: self.state, why });
        let (state, step, note) = match (self.state, event) {
            (Fulfilled | Rejected, _) => return refuse("it is closed; open a new one"),
            (Received, Verify(method)) => (Verified, "verified", Some(method)),
            (_, Verify(_)) => return refuse("the person's identity has been verified already"),
            (_, Extend { until, .. }) if until <= self.due_at => {
                return refuse("a deadline can only be made later");
            }
            (state, Extend { until, reason }) => {
                next.due_at = until;
                (state, "extended", Some(reason))
            }
            (Received, Begin | Export(_)) => return refuse("verify the person's identity first"),
            (_, Begin) => (InProgress, "begun", None),
            (Verified, Export(_)) => return refuse("work on it has not begun"),
            (InProgress | PartlyFulfilled, Export(export)) => {
                let (is_whole, manifest) = (export.omissions.is_empty(), export.manifest.clone());
                next.export = Some(export);
                (if is_whole { Fulfilled } else { PartlyFulfilled }, "exported", Some(manifest))
            }
            (_, Reject(reason)) => (Rejected, "rejected", Some(reason)),
        };
        next.steps.push(RequestStep::new(step, by, now, note));
        Ok(SubjectRequest { state, ..next })
    }
}
