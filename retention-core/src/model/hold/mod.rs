//! Legal holds, their scopes and their state machine. This module does no I/O.

mod scope;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::base::time::PAST;
use crate::base::{Actor, Error, HoldId, HoldState, Instant, NEVER, Period, Refusal, require_text};
use crate::policy::Policy;

pub use scope::Scope;

/// Something that happens to a hold.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum HoldEvent {
    /// Moves the hold's end to a later instant. `None` makes the hold last until it is released.
    Extend(Option<DateTime<Utc>>),
    /// Ends the hold.
    Release {
        /// Who ends it.
        by: String,
        /// The reason that they gave.
        reason: String,
        /// The end of the grace period, during which the hold still protects its records.
        grace_until: Option<DateTime<Utc>>,
    },
    /// Records that the hold has expired.
    Expire,
}

/// A request for a hold.
#[derive(Debug, Clone)]
#[must_use]
pub struct NewHold {
    pub(crate) scope: Scope,
    case: String,
    reason: String,
    lasting: Option<Period>,
}

impl NewHold {
    /// Describes a hold that lasts until it is released.
    pub fn new(scope: Scope, case: impl Into<String>, reason: impl Into<String>) -> Self {
        NewHold { scope, case: case.into(), reason: reason.into(), lasting: None }
    }

    /// Describes a hold on every record about one subject.
    pub fn subject(subject: impl Into<String>, case: impl Into<String>, reason: impl Into<String>) -> Self {
        NewHold::new(Scope::subjects([subject]), case, reason)
    }

    /// Makes the hold expire after this period.
    pub fn lasting(self, period: Period) -> Self {
        NewHold { lasting: Some(period), ..self }
    }
}

/// A legal hold. While it is in force, no action touches a record in its scope.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Hold {
    /// Its id.
    pub id: HoldId,
    /// Its state when it was read.
    pub state: HoldState,
    /// What it covers, now and in future.
    pub scope: Scope,
    /// The matter that it is for.
    pub case: String,
    /// Why it was placed.
    pub reason: String,
    /// Who placed it.
    pub placed_by: String,
    /// When it was placed.
    pub placed_at: DateTime<Utc>,
    /// When it ends by itself, if it does.
    pub expires_at: Option<DateTime<Utc>>,
    /// How it was released, if it was.
    pub release: Option<Release>,
}

/// The release of a hold.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Release {
    /// Who released it.
    pub by: String,
    /// When it was released.
    pub at: DateTime<Utc>,
    /// The reason that they gave.
    pub reason: String,
    /// The end of the grace period, if there is one.
    pub grace_until: Option<DateTime<Utc>>,
}

impl Hold {
    /// Creates an active hold without storing it, for use with an [`Evaluator`](crate::Evaluator).
    ///
    /// # Errors
    /// [`Error::Input`] if the scope is incomplete, or the case or reason is blank.
    pub fn new(
        id: HoldId,
        new: NewHold,
        actor: &Actor,
        now: DateTime<Utc>,
        policy: &Policy,
    ) -> Result<Hold, Error> {
        new.scope.validate()?;
        require_text("case", &new.case)?;
        require_text("reason", &new.reason)?;
        Ok(Hold {
            id,
            state: HoldState::Active,
            scope: new.scope,
            case: new.case,
            reason: new.reason,
            placed_by: actor.name().to_owned(),
            placed_at: now,
            expires_at: new.lasting.map(|period| policy.model.calendar.add(now, period)),
            release: None,
        })
    }

    /// Returns the state at `now`. A hold expires on its date, whether or not that has been recorded.
    pub fn state_at(&self, now: DateTime<Utc>) -> HoldState {
        match self.state {
            HoldState::Active | HoldState::Extended if !self.protects_at(now) => HoldState::Expired,
            HoldState::Active | HoldState::Extended | HoldState::Released | HoldState::Expired => self.state,
        }
    }

    /// Returns whether the hold protects its records at `now`.
    pub fn protects_at(&self, now: DateTime<Utc>) -> bool {
        now < self.ends()
    }

    /// Returns when the hold stops protecting its records, including any grace period.
    pub(crate) fn ends(&self) -> Instant {
        match self.state {
            HoldState::Active | HoldState::Extended => self.expires_at.unwrap_or(NEVER),
            HoldState::Released => {
                self.release.as_ref().and_then(|release| release.grace_until).unwrap_or(PAST)
            }
            HoldState::Expired => PAST,
        }
    }

    /// Returns the hold as it is after an event.
    ///
    /// # Errors
    /// [`Refusal::HoldState`] if the event is not allowed in the hold's state at `now`.
    pub fn apply(&self, event: HoldEvent, now: DateTime<Utc>) -> Result<Hold, Refusal> {
        use HoldState::{Active, Expired, Extended, Released};
        let state = self.state_at(now);
        let refuse = |why| Err(Refusal::HoldState { hold: self.id, state, why });
        match (state, event) {
            (Active | Extended, HoldEvent::Extend(_)) if self.expires_at.is_none() => {
                refuse("it already lasts until it is released, so there is no end to extend")
            }
            (Active | Extended, HoldEvent::Extend(until)) if until.unwrap_or(NEVER) <= self.ends() => {
                refuse("the new end date must be later than the current one")
            }
            (Active | Extended, HoldEvent::Extend(expires_at)) => {
                Ok(Hold { state: Extended, expires_at, ..self.clone() })
            }
            (Active | Extended, HoldEvent::Release { by, reason, grace_until }) => Ok(Hold {
                state: Released,
                release: Some(Release { by, at: now, reason, grace_until }),
                ..self.clone()
            }),
            (Active | Extended, HoldEvent::Expire) => refuse("it has not reached its end date"),
            (Expired, HoldEvent::Expire) if self.state != Expired => {
                Ok(Hold { state: Expired, ..self.clone() })
            }
            (Released | Expired, HoldEvent::Extend(_)) => {
                refuse("it has already ended; place a new hold instead")
            }
            (Released | Expired, HoldEvent::Release { .. } | HoldEvent::Expire) => {
                refuse("it has already ended")
            }
        }
    }
}
