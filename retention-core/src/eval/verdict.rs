//! What may be done to a record, and why.

use std::fmt;

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::route::is_hold;
use super::{Now, Route, Schedule, Status};
use crate::base::{Instant, Reason, finite, instant};
use crate::policy::Action;

/// The part of a verdict that is about one action.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Decision {
    /// The action.
    pub action: Action,
    /// Where the record stands.
    pub status: Status,
    /// When the rules and minimum retention periods allow the action, if they give a date. It ignores holds.
    pub due_at: Option<DateTime<Utc>>,
    /// The reasons for the status, in a stable order.
    pub reasons: Vec<Reason>,
}

/// What may be done to a record at one instant. The same inputs always give the same verdict.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Verdict {
    /// The decision on deletion, then one for each other action that the dataset has a rule for.
    pub decisions: Vec<Decision>,
    /// The next instant at which a status will change just because time has passed.
    pub next_change: Option<DateTime<Utc>>,
}

impl Verdict {
    /// Builds a verdict from each action's routes. The record's own route must come first, and then those of its
    /// ancestors, nearest first.
    pub(crate) fn new(actions: &[(Action, Vec<Route>)], now: Now) -> Verdict {
        let statuses =
            |now: Now| -> Vec<Status> { actions.iter().map(|(_, routes)| status(routes, now)).collect() };
        let mut points: Vec<Instant> = actions
            .iter()
            .flat_map(|(_, routes)| routes)
            .flat_map(Route::turning_points)
            .filter_map(finite)
            .collect();
        let next_matches = actions.iter().flat_map(|(_, routes)| routes).filter_map(|route| route.next_match);
        points.sort_unstable();
        let changes = |point: &Instant| {
            statuses(Now { rules: now.rules.max(*point), holds: now.holds.max(*point) }) != statuses(now)
        };
        Verdict {
            decisions: actions.iter().map(|(action, routes)| decide(*action, routes, now)).collect(),
            next_change: points.into_iter().find(changes).into_iter().chain(next_matches).min(),
        }
    }

    /// Returns the record's status for an action.
    pub fn status(&self, action: Action) -> Status {
        self.decision(action).map_or(Status::NoRule, |decision| decision.status)
    }

    /// Returns the decision on an action, if there is one.
    pub fn decision(&self, action: Action) -> Option<&Decision> {
        self.decisions.iter().find(|decision| decision.action == action)
    }
}

/// Combines the statuses of an action's routes. The action is due if it is due by any route. Otherwise the nearest
/// eligible route decides, or failing that the route that is closest to being due.
fn status(routes: &[Route], now: Now) -> Status {
    let nearest_eligible = routes.iter().find(|route| route.is_eligible(now)).map(|route| route.status(now));
    match routes.iter().map(|route| route.status(now)).min() {
        Some(Status::Due) => Status::Due,
        most_advanced => nearest_eligible.or(most_advanced).unwrap_or(Status::NoRule),
    }
}

fn decide(action: Action, routes: &[Route], now: Now) -> Decision {
    let status = status(routes, now);
    let mut reasons: Vec<Reason> = routes.first().map(Route::reasons).unwrap_or_default();
    for route in routes.iter().skip(1).filter(|route| route.schedule != Schedule::NoRule) {
        for reason in route.reasons() {
            // A hold on an ancestor appears on every route, but is reported once.
            let cause = reason.innermost();
            if !(is_hold(cause) && reasons.iter().any(|known| known.innermost() == cause)) {
                reasons.push(reason);
            }
        }
    }
    reasons.extend((status == Status::NoRule).then_some(Reason::NoRule));
    reasons.extend((status == Status::Done).then_some(Reason::Done));
    Decision { action, status, due_at: routes.iter().filter_map(Route::due).min().and_then(finite), reasons }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for decision in &self.decisions {
            writeln!(f, "  {}: {}", decision.action, decision.status)?;
            decision.reasons.iter().try_for_each(|reason| writeln!(f, "    - {reason}"))?;
        }
        match self.next_change {
            Some(at) => write!(f, "  The verdict next changes at {}.", instant(at)),
            None => write!(f, "  Time alone will not change the verdict."),
        }
    }
}
