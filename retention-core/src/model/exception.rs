//! Exceptions, which keep records for longer than the policy does. This module does no I/O.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::Scope;
use crate::base::actor::is_same_person;
use crate::base::time::PAST;
use crate::base::{
    Actor, Ending, Error, ErrorCode, ExceptionId, ExceptionState, Instant, NEVER, Refusal, instant,
    require_text,
};
use crate::policy::Policy;

/// How long an exception lasts.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Term {
    /// Until this instant.
    Until(DateTime<Utc>),
    /// Until it is revoked, on this legal or contractual ground.
    Permanent(String),
}

/// A request for an exception.
#[derive(Debug, Clone)]
#[must_use]
pub struct NewException {
    scope: Scope,
    term: Term,
    justification: String,
    risk: Option<String>,
    controls: Option<String>,
}

impl NewException {
    /// Creates a request to keep the records in a scope, with a justification.
    pub fn new(scope: Scope, term: Term, justification: impl Into<String>) -> Self {
        NewException { scope, term, justification: justification.into(), risk: None, controls: None }
    }

    /// States the risk of keeping the records, and the controls that compensate for it. Every request needs this.
    pub fn assessed(self, risk: impl Into<String>, controls: impl Into<String>) -> Self {
        NewException { risk: Some(risk.into()), controls: Some(controls.into()), ..self }
    }
}

/// An exception. While it is granted, it acts as a minimum retention period for the records in its scope, and prevents
/// every action on them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Exception {
    /// Its id.
    pub id: ExceptionId,
    /// Its state when it was read.
    pub state: ExceptionState,
    /// What it covers, as for a hold.
    pub scope: Scope,
    /// How long it lasts.
    pub term: Term,
    /// Why the records are needed.
    pub justification: String,
    /// The risk of keeping the records. It is `None` if the reviewer of a disposal extended their retention.
    pub risk: Option<String>,
    /// The controls that compensate for the risk.
    pub controls: Option<String>,
    /// Who requested it.
    pub requested_by: String,
    /// When it was requested.
    pub requested_at: DateTime<Utc>,
    /// Who granted it.
    pub approver: Option<String>,
    /// When it is next to be reviewed. It stays in force if the review is missed.
    pub review_at: Option<DateTime<Utc>>,
    /// Who denied or revoked it, and why.
    pub closed: Option<Ending>,
}

/// Something that happens to an exception. The caller has checked the role.
#[derive(Debug, Clone, PartialEq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum ExceptionEvent {
    /// Puts the exception in force.
    Grant {
        /// Who grants it.
        by: String,
        /// When it is to be reviewed.
        review_at: DateTime<Utc>,
    },
    /// Turns the exception down.
    Deny {
        /// Who denies it.
        by: String,
        /// The reason that they gave.
        reason: String,
    },
    /// Confirms that it is still needed, and sets the date of the next review.
    Review(DateTime<Utc>),
    /// Ends the exception.
    Revoke {
        /// Who revokes it.
        by: String,
        /// The reason that they gave.
        reason: String,
    },
    /// Records that the exception has expired.
    Expire,
}

impl Exception {
    /// Creates an exception in the requested state, without storing it.
    ///
    /// # Errors
    /// [`Error::Input`] if a text is blank, or the term has ended or is longer than the policy allows.
    pub fn new(
        id: ExceptionId,
        new: NewException,
        actor: &Actor,
        now: DateTime<Utc>,
        policy: &Policy,
    ) -> Result<Exception, Error> {
        let NewException { scope, term, justification, risk, controls } = new;
        scope.validate()?;
        require_text("justification", &justification)?;
        risk.iter().try_for_each(|risk| require_text("risk", risk))?;
        controls.iter().try_for_each(|controls| require_text("description of the controls", controls))?;
        let latest =
            policy.model.longest_exception.map_or(NEVER, |longest| policy.model.calendar.add(now, longest));
        match &term {
            Term::Permanent(ground) => require_text("ground of a permanent exception", ground)?,
            Term::Until(end) if *end <= now => {
                return Err(Error::input(
                    ErrorCode::InvalidTime,
                    format!("the exception would end at {}; give a time in the future", instant(*end)),
                ));
            }
            Term::Until(end) if *end > latest => {
                return Err(Error::input(
                    ErrorCode::ExceptionTooLong,
                    format!(
                        "the policy lets a temporary exception last until {} at most; shorten it, or give a ground for a permanent one",
                        instant(latest)
                    ),
                ));
            }
            Term::Until(_) => {}
        }
        Ok(Exception {
            id,
            state: ExceptionState::Requested,
            scope,
            term,
            justification,
            risk,
            controls,
            requested_by: actor.name().to_owned(),
            requested_at: now,
            approver: None,
            review_at: None,
            closed: None,
        })
    }

    /// Returns the state at `now`. An exception expires on its date, whether or not that has been recorded.
    pub fn state_at(&self, now: DateTime<Utc>) -> ExceptionState {
        let is_over = matches!(self.term, Term::Until(end) if end <= now);
        if self.is_open() && is_over { ExceptionState::Expired } else { self.state }
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self.state, ExceptionState::Requested | ExceptionState::Granted)
    }

    /// Returns when the exception stops keeping its records. That is [`PAST`] unless it is granted.
    pub(crate) fn ends(&self) -> Instant {
        match self.term {
            _ if self.state != ExceptionState::Granted => PAST,
            Term::Until(end) => end,
            Term::Permanent(_) => NEVER,
        }
    }

    /// Returns the exception as it is after an event.
    ///
    /// # Errors
    /// [`Refusal::ExceptionState`] if the event is not allowed in the exception's state at `now`, or
    /// [`Refusal::SamePerson`] if the requester tries to grant it.
    pub fn apply(&self, event: ExceptionEvent, now: DateTime<Utc>) -> Result<Exception, Refusal> {
        use ExceptionEvent::{Deny, Expire, Grant, Review, Revoke};
        use ExceptionState::{Denied, Expired, Granted, Requested, Revoked};
        let state = self.state_at(now);
        let current = self.clone();
        let refuse = |why| Err(Refusal::ExceptionState { exception: self.id, state, why });
        match (state, event) {
            (Requested, Grant { by, .. }) if is_same_person(&by, &self.requested_by) => {
                Err(Refusal::SamePerson { actor: by, why: "asked for this" })
            }
            (Requested, Grant { review_at, .. }) | (Granted, Review(review_at)) if review_at <= now => {
                refuse("its next review must be in the future")
            }
            (Requested, Grant { by, review_at }) => {
                Ok(Exception { state: Granted, approver: Some(by), review_at: Some(review_at), ..current })
            }
            (Requested, Deny { by, reason }) => {
                Ok(Exception { state: Denied, closed: Some(Ending { by, reason }), ..current })
            }
            (Granted, Review(next)) => Ok(Exception { review_at: Some(next), ..current }),
            (Granted, Revoke { by, reason }) => {
                Ok(Exception { state: Revoked, closed: Some(Ending { by, reason }), ..current })
            }
            (Expired, Expire) if self.is_open() => Ok(Exception { state: Expired, ..current }),
            (Requested, Review(_) | Revoke { .. }) => refuse("grant or deny it first"),
            (Granted, Grant { .. } | Deny { .. }) => refuse("it has been decided; to end it, revoke it"),
            (Requested | Granted, Expire) => refuse("it has not reached its end date"),
            (Denied | Revoked | Expired, Grant { .. } | Deny { .. } | Review(_) | Revoke { .. } | Expire) => {
                refuse("it has ended; request a new one")
            }
        }
    }
}
