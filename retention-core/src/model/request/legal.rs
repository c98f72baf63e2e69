//! An authority's request for records, or for their preservation.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::received;
use crate::base::{
    Actor, Error, ErrorCode, HoldId, LegalRequestId, LegalState, Period, Refusal, require_text,
};
use crate::model::{Export, Production, RequestStep, Scope};
use crate::policy::Policy;

/// The instrument behind a legal request, which sets its deadline.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum LegalKind {
    /// Due in 30 days, unless it has a date of its own.
    Subpoena,
    /// Due on its own date, which must be given.
    #[strum(to_string = "court order")]
    CourtOrder,
    /// Due at once.
    Warrant,
    /// Answered at once by a hold for 90 days. Nothing is produced.
    #[strum(to_string = "preservation request")]
    Preservation,
}

/// A legal request that has yet to be logged.
#[derive(Debug, Clone)]
#[must_use]
pub struct NewLegalRequest {
    kind: LegalKind,
    authority: String,
    reference: String,
    subjects: Vec<String>,
    subject_kind: Option<String>,
    asked: Option<String>,
    received_at: Option<DateTime<Utc>>,
    due_at: Option<DateTime<Utc>>,
}

impl NewLegalRequest {
    /// Describes a request from an authority about some subjects. `reference` is the authority's own reference.
    pub fn new(
        kind: LegalKind,
        authority: impl Into<String>,
        reference: impl Into<String>,
        subjects: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        NewLegalRequest {
            kind,
            authority: authority.into(),
            reference: reference.into(),
            subjects: subjects.into_iter().map(Into::into).collect(),
            subject_kind: None,
            asked: None,
            received_at: None,
            due_at: None,
        }
    }

    /// Records what data the authority asks for.
    pub fn asking(self, data: impl Into<String>) -> Self {
        NewLegalRequest { asked: Some(data.into()), ..self }
    }

    /// Says what kind of subject the ids are, in a policy that has several kinds.
    pub fn of_kind(self, kind: impl Into<String>) -> Self {
        NewLegalRequest { subject_kind: Some(kind.into()), ..self }
    }

    /// Sets when the request was received, if that was before now. The deadline counts from that time.
    pub fn received_at(self, at: DateTime<Utc>) -> Self {
        NewLegalRequest { received_at: Some(at), ..self }
    }

    /// Sets the deadline, in place of the default for this kind of request.
    pub fn due_at(self, at: DateTime<Utc>) -> Self {
        NewLegalRequest { due_at: Some(at), ..self }
    }
}

/// A legal request that has been logged.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LegalRequest {
    /// Its id.
    pub id: LegalRequestId,
    /// Its kind.
    pub kind: LegalKind,
    /// Its state.
    pub state: LegalState,
    /// The authority that made the request.
    pub authority: String,
    /// The authority's reference.
    pub reference: String,
    /// Whom it is about.
    pub subjects: Vec<String>,
    /// The kind of those subjects, if the policy has kinds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subject_kind: Option<String>,
    /// What data it asks for.
    pub asked: Option<String>,
    /// When it was received.
    pub received_at: DateTime<Utc>,
    /// Its deadline.
    pub due_at: DateTime<Utc>,
    /// When the production was transferred, the hold placed or the request rejected.
    pub answered_at: Option<DateTime<Utc>>,
    /// The hold of a preservation request.
    pub hold: Option<HoldId>,
    /// The scope that counsel set.
    pub scope: Option<Production>,
    /// What was collected within that scope.
    pub export: Option<Export>,
    /// Who received the production.
    pub recipient: Option<String>,
    /// The chain of custody, oldest first.
    pub steps: Vec<RequestStep>,
}

/// Something that happens to a legal request. The caller has checked the role.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum LegalEvent {
    /// Confirms that the authority is valid, and gives the legal basis.
    Validate(String),
    /// Rejects the request, and gives the reason.
    Reject(String),
    /// Sets the scope of the production. Anything that was collected under an earlier scope no longer counts.
    Review(Production),
    /// Records what was collected, and within which scope.
    Collect(Production, Export),
    /// Records that the production was handed over.
    Transfer {
        /// Who received it.
        recipient: String,
        /// How it was delivered.
        method: String,
    },
    /// Records that the hold of a preservation request was renewed.
    Renew,
    /// Closes the request.
    Close,
}

impl LegalRequest {
    /// How long the hold of a preservation request lasts, both at first and after each renewal.
    pub(crate) const PRESERVATION: Period = Period::days(90);

    /// Creates a request in the received state, without storing it.
    ///
    /// # Errors
    /// [`Error::Input`] if a text is blank, no subject is named, the time of receipt is in the future, or a court order
    /// has no deadline.
    pub(crate) fn new(
        id: LegalRequestId,
        new: NewLegalRequest,
        actor: &Actor,
        now: DateTime<Utc>,
        policy: &Policy,
    ) -> Result<Self, Error> {
        let NewLegalRequest {
            kind,
            authority,
            reference,
            subjects,
            subject_kind,
            asked,
            received_at,
            due_at,
        } = new;
        require_text("authority", &authority)?;
        require_text("reference", &reference)?;
        asked.iter().try_for_each(|asked| require_text("description of the data", asked))?;
        Scope::subjects(subjects.clone()).validate()?;
        // A preservation request only keeps records, so it may cover the ids in every kind, as a hold does.
        if kind == LegalKind::Preservation {
            policy.check_subject_kind(subject_kind.as_deref())?;
        } else {
            policy.require_subject_kind(subject_kind.as_deref())?;
        }
        let received_at = received(received_at, now)?;
        let due_at = match (due_at, kind) {
            (Some(given), _) => given,
            (None, LegalKind::Subpoena) => policy.period_end(received_at, Period::days(30)),
            (None, LegalKind::Warrant | LegalKind::Preservation) => received_at,
            (None, LegalKind::CourtOrder) => {
                return Err(Error::input(
                    ErrorCode::MissingField,
                    "a court order has no default deadline; give the date in the order (`--due`)",
                ));
            }
        };
        Ok(LegalRequest {
            id,
            kind,
            state: LegalState::Received,
            authority,
            reference,
            subjects,
            asked,
            received_at,
            due_at,
            subject_kind,
            answered_at: None,
            hold: None,
            scope: None,
            export: None,
            recipient: None,
            steps: vec![RequestStep::new("logged", actor.name(), now, None)],
        })
    }

    /// Returns whether the request has been neither closed nor rejected.
    pub fn is_open(&self) -> bool {
        !matches!(self.state, LegalState::Closed | LegalState::Rejected)
    }

    /// Returns whether the deadline has passed without an answer.
    pub fn is_overdue(&self, now: DateTime<Utc>) -> bool {
        self.answered_at.is_none() && self.due_at < now
    }

    /// Returns the request as it is after an event.
    ///
    /// # Errors
    /// [`Refusal::LegalState`] if the event is not allowed in the request's state, or a scope names a subject whom the
    /// request does not name.
    pub(crate) fn apply(&self, event: LegalEvent, by: &str, now: DateTime<Utc>) -> Result<Self, Refusal> {
        use LegalEvent::{Close, Collect, Reject, Renew, Review, Transfer, Validate};
        use LegalState::{Closed, Collected, Received, Rejected, Reviewed, Transferred, Validated};
        let mut next = self.clone();
        let is_preservation = self.kind == LegalKind::Preservation;
        let refuse = |why| Err(Refusal::LegalState { request: self.id, state: self.state, why });
        let (state, step, note) = match (self.state, event) {
            (Closed | Rejected, _) => return refuse("it has ended"),
            (Transferred, Close) => (Closed, "closed", None),
            (Transferred, _) => {
                return refuse("its production has been handed over, so it can only be closed");
            }
            (_, Reject(reason)) => {
                next.answered_at = self.answered_at.or(Some(now));
                (Rejected, "rejected", Some(reason))
            }
            (Received, Validate(basis)) => (Validated, "validated", Some(basis)),
            (_, Validate(_)) => return refuse("its authority has been validated already"),
            (state, Renew) if is_preservation => (state, "renewed", None),
            (_, Renew) => return refuse("only a preservation request can be renewed"),
            (Received, _) => return refuse("validate its authority first, or reject it"),
            (_, Close) if is_preservation => (Closed, "closed", None),
            (_, Close) => return refuse("transfer its production first, or reject it"),
            _ if is_preservation => return refuse("a preservation request has no production"),
            (_, Review(scope)) if scope.subjects.iter().any(|subject| !self.subjects.contains(subject)) => {
                return refuse("the scope has a subject whom the request does not name");
            }
            (_, Review(scope)) if self.subject_kind.is_some() && scope.subject_kind != self.subject_kind => {
                return refuse("the scope has another kind of subject than the request");
            }
            (_, Review(scope)) => {
                next.scope = Some(scope);
                next.export = None;
                (Reviewed, "reviewed", None)
            }
            (Validated, _) => return refuse("counsel must review its scope first"),
            (_, Collect(scope, _)) if self.scope.as_ref() != Some(&scope) => {
                return refuse("its scope has changed; collect again");
            }
            (_, Collect(_, export)) => {
                let manifest = export.manifest.clone();
                next.export = Some(export);
                (Collected, "collected", Some(manifest))
            }
            (Reviewed, Transfer { .. }) => return refuse("collect its production first"),
            (Collected, Transfer { recipient, method }) => {
                next.recipient = Some(recipient);
                next.answered_at = Some(now);
                (Transferred, "transferred", Some(method))
            }
        };
        next.steps.push(RequestStep::new(step, by, now, note));
        Ok(LegalRequest { state, ..next })
    }
}
