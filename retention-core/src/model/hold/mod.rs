//! Legal holds: what they cover, and the states that they pass through. All of it is pure.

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
    /// Moves its end to a later instant, or with `None` removes the end.
    Extend(Option<DateTime<Utc>>),
    /// Ends it.
    Release {
        /// Who ends it.
        by: String,
        /// Why.
        reason: String,
        /// Until when it goes on protecting its records.
        grace_until: Option<DateTime<Utc>>,
    },
    /// Records that it has reached its end.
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
    /// A hold that lasts until it is released.
    pub fn new(scope: Scope, case: impl Into<String>, reason: impl Into<String>) -> Self {
        NewHold { scope, case: case.into(), reason: reason.into(), lasting: None }
    }

    /// A hold on everything about one subject.
    pub fn subject(subject: impl Into<String>, case: impl Into<String>, reason: impl Into<String>) -> Self {
        NewHold::new(Scope::subjects([subject]), case, reason)
    }

    /// Makes it expire after this period.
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
    /// When.
    pub at: DateTime<Utc>,
    /// Why.
    pub reason: String,
    /// The end of the grace period, if there is one.
    pub grace_until: Option<DateTime<Utc>>,
}

impl Hold {
    /// Makes an active hold without storing it, for use with an [`Evaluator`](crate::Evaluator).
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

    /// The state at an instant. A hold expires on its date whether or not that has been recorded.
    pub fn state_at(&self, now: DateTime<Utc>) -> HoldState {
        match self.state {
            HoldState::Active | HoldState::Extended if !self.protects_at(now) => HoldState::Expired,
            HoldState::Active | HoldState::Extended | HoldState::Released | HoldState::Expired => self.state,
        }
    }

    /// Whether it protects its records at an instant.
    pub fn protects_at(&self, now: DateTime<Utc>) -> bool {
        now < self.ends()
    }

    pub(crate) fn ends(&self) -> Instant {
        match self.state {
            HoldState::Active | HoldState::Extended => self.expires_at.unwrap_or(NEVER),
            HoldState::Released => {
                self.release.as_ref().and_then(|release| release.grace_until).unwrap_or(PAST)
            }
            HoldState::Expired => PAST,
        }
    }

    /// The hold after an event.
    ///
    /// # Errors
    /// [`Refusal::HoldState`] if the event cannot happen in the hold's state at `now`.
    pub fn apply(&self, event: HoldEvent, now: DateTime<Utc>) -> Result<Hold, Refusal> {
        use HoldState::{Active, Expired, Extended, Released};
        let state = self.state_at(now);
        let refuse = |why| Err(Refusal::HoldState { hold: self.id, state, why });
        match (state, event) {
            (Active | Extended, HoldEvent::Extend(_)) if self.expires_at.is_none() => {
                refuse("it has no end to extend")
            }
            (Active | Extended, HoldEvent::Extend(until)) if until.unwrap_or(NEVER) <= self.ends() => {
                refuse("an extension must move its end later")
            }
            (Active | Extended, HoldEvent::Extend(expires_at)) => {
                Ok(Hold { state: Extended, expires_at, ..self.clone() })
            }
            (Active | Extended, HoldEvent::Release { by, reason, grace_until }) => Ok(Hold {
                state: Released,
                release: Some(Release { by, at: now, reason, grace_until }),
                ..self.clone()
            }),
            (Active | Extended, HoldEvent::Expire) => refuse("it has not reached its end"),
            (Expired, HoldEvent::Expire) if self.state != Expired => {
                Ok(Hold { state: Expired, ..self.clone() })
            }
            (Released | Expired, HoldEvent::Extend(_)) => refuse("place a new hold instead"),
            (Released | Expired, HoldEvent::Release { .. } | HoldEvent::Expire) => {
                refuse("it has already ended")
            }
        }
    }
}
