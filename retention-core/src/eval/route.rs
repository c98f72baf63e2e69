//! One way in which an action could reach a record: by its own rules, or with an ancestor.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::context::Restraints;
use super::{EvalContext, LoadedRecord, Now, ReasonCollector, Schedule, Status};
use crate::base::{Instant, NEVER, Reason, Unreadable};
use crate::policy::Action;

/// What the rest of a family, and the rows that refer to it, have against an action on its top record.
/// Its size does not grow with the family's.
#[derive(Debug, Clone, Default)]
pub(crate) struct Obstacles {
    restraints: Restraints,
    blocked: bool,
    unapproved: bool,
    /// For each kind of cause in each dataset, the longest-lasting case.
    causes: BTreeMap<Topic, Case>,
}

/// A dataset, or `None` for the top record, and a reason without its date.
type Topic = (Option<String>, Reason);
/// A reason and the key that it is about. The greatest lasts longest and has the first key.
type Case = (Reason, Reverse<Vec<String>>);

impl Obstacles {
    /// Takes account of a descendant. A floor on it stops only deletion, and the shredding of a key that it may share. A hold or exception stops every
    /// action, since changing the top record could change whose the descendant is.
    pub(crate) fn add_descendant(
        &mut self,
        context: &EvalContext<'_>,
        record: &LoadedRecord,
        action: Action,
    ) {
        let restrain = |collector: &mut ReasonCollector| match action {
            Action::Delete | Action::Shred | Action::Transition => {
                context.restraints(record, action, collector)
            }
            Action::SoftDelete | Action::Anonymize => {
                context.held(record, collector).and(context.excepted(record, collector))
            }
        };
        let restraints = restrain(&mut ReasonCollector::off());
        self.restraints = self.restraints.and(restraints);
        if restraints.status(context.now).is_some() {
            let mut collector = ReasonCollector::on();
            restrain(&mut collector);
            let in_force = collector
                .into_vec()
                .into_iter()
                .filter(|reason| !matches!(reason, Reason::FloorEnded { .. }));
            in_force.for_each(|reason| self.note(context, Some(record), reason));
        }
        if context.is_erasing()
            && matches!(action, Action::Delete | Action::Shred)
            && let Some(reason) = context.spared(record)
        {
            self.block(context, Some(record), reason);
        }
    }

    /// Takes account of a reference to a descendant, or with `None` to the top record.
    pub(crate) fn block(
        &mut self,
        context: &EvalContext<'_>,
        descendant: Option<&LoadedRecord>,
        reason: Reason,
    ) {
        self.blocked = true;
        self.note(context, descendant, reason);
    }

    /// Takes account of a key that cannot be found.
    pub(crate) fn doubt_key(&mut self, context: &EvalContext<'_>, record: &LoadedRecord, cause: Unreadable) {
        let column =
            context.compiled.datasets[record.dataset].shred.iter().map(|key| key.column.path()).collect();
        self.restraints.unreadable = NEVER;
        self.note(context, None, Reason::Unreadable { column, cause, rule: None });
    }

    /// Takes account of an approval that the family lacks.
    pub(crate) fn await_approval(&mut self, reason: Reason) {
        self.unapproved = true;
        self.keep_strongest((None, reason.clone()), (reason, Reverse(Vec::new())));
    }

    pub(crate) fn merge(&mut self, other: Obstacles) {
        self.restraints = self.restraints.and(other.restraints);
        self.blocked |= other.blocked;
        self.unapproved |= other.unapproved;
        other.causes.into_iter().for_each(|(topic, case)| self.keep_strongest(topic, case));
    }

    /// What keeps the top record, if anything here does.
    pub(crate) fn status(&self, now: Now) -> Option<Status> {
        self.restraints
            .status(now)
            .or(self.unapproved.then_some(Status::AwaitingApproval))
            .or(self.blocked.then_some(Status::Blocked))
    }

    fn note(&mut self, context: &EvalContext<'_>, about: Option<&LoadedRecord>, reason: Reason) {
        let dataset = about.map(|record| context.compiled.datasets[record.dataset].name.clone());
        let key = about.map(|record| record.shown_key(context.compiled)).unwrap_or_default();
        self.keep_strongest((dataset, reason.topic()), (reason, Reverse(key)));
    }

    fn keep_strongest(&mut self, topic: Topic, case: Case) {
        if self.causes.get(&topic).is_none_or(|known| *known < case) {
            self.causes.insert(topic, case);
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Route {
    pub(super) schedule: Schedule,
    own: Restraints,
    obstacles: Obstacles,
    reasons: Vec<Reason>,
    /// The ancestor that the record would go with, as dataset and key.
    through: Option<(String, Vec<String>)>,
}

impl Route {
    /// The route by the record's own rules.
    pub(crate) fn own(
        context: &EvalContext<'_>,
        record: &LoadedRecord,
        action: Action,
        obstacles: Obstacles,
    ) -> Route {
        let mut collector = ReasonCollector::on();
        let schedule = context.schedule(record, action, &mut collector);
        let above = if context.is_erasing() {
            context.floors_above(record, action, &mut collector)
        } else {
            Restraints::default()
        };
        let route = Route::under(schedule, collector, context, record, action, obstacles);
        Route { own: route.own.and(above), ..route }
    }

    /// As [`Route::own`], for an action that the caller knows may have been carried out.
    pub(crate) fn unless_done(
        done: bool,
        context: &EvalContext<'_>,
        record: &LoadedRecord,
        action: Action,
        obstacles: Obstacles,
    ) -> Route {
        if done {
            return Route::under(Schedule::Done, ReasonCollector::on(), context, record, action, obstacles);
        }
        Route::own(context, record, action, obstacles)
    }

    /// The route of a deletion that someone has asked for.
    pub(crate) fn requested(context: &EvalContext<'_>, record: &LoadedRecord, obstacles: Obstacles) -> Route {
        let mut collector = ReasonCollector::on();
        let above = context.floors_above(record, Action::Delete, &mut collector);
        let route = Route::under(Schedule::REQUESTED, collector, context, record, Action::Delete, obstacles);
        Route { own: route.own.and(above), ..route }
    }

    fn under(
        schedule: Schedule,
        mut collector: ReasonCollector,
        context: &EvalContext<'_>,
        record: &LoadedRecord,
        action: Action,
        obstacles: Obstacles,
    ) -> Route {
        let own = context.restraints(record, action, &mut collector);
        Route { schedule, own, obstacles, reasons: collector.into_vec(), through: None }
    }

    /// The same route, as the descendants of `ancestor` share it.
    pub(crate) fn shared_by(mut self, context: &EvalContext<'_>, ancestor: &LoadedRecord) -> Route {
        self.through = Some((
            context.compiled.datasets[ancestor.dataset].name.clone(),
            ancestor.shown_key(context.compiled),
        ));
        self
    }

    pub(crate) fn status(&self, now: Now) -> Status {
        let together = Obstacles {
            restraints: self.own.and(self.obstacles.restraints),
            blocked: self.obstacles.blocked,
            unapproved: self.obstacles.unapproved,
            causes: BTreeMap::new(),
        };
        self.schedule
            .reached(now)
            .err()
            .or(self.own.unripe(now))
            .or(together.status(now))
            .unwrap_or(Status::Due)
    }

    /// Whether anything would ever make the action due.
    pub(crate) fn is_scheduled(&self) -> bool {
        self.schedule != Schedule::NoRule
    }

    /// Whether the rules and floors of the record at its top would let it go.
    pub(super) fn is_eligible(&self, now: Now) -> bool {
        self.schedule.reached(now).is_ok() && self.own.unripe(now).is_none()
    }

    /// When the rules and every floor on the way let the action happen.
    pub(super) fn due(&self) -> Option<Instant> {
        let Schedule::At(timing) = self.schedule else { return None };
        let restraints = self.own.and(self.obstacles.restraints);
        Some(timing.due.max(restraints.floored).max(restraints.unreadable))
    }

    /// Every instant at which the status could change.
    pub(super) fn turning_points(&self) -> impl Iterator<Item = Instant> {
        let due = match self.schedule {
            Schedule::At(timing) => Some(timing.due),
            Schedule::Unreadable(earliest) => Some(earliest),
            Schedule::NoRule | Schedule::Done | Schedule::NotStarted => None,
        };
        [self.own, self.obstacles.restraints]
            .into_iter()
            .flat_map(|r| [r.held, r.floored, r.unreadable])
            .chain(due)
    }

    /// The reasons, sorted, with each hold named once.
    pub(crate) fn reasons(&self) -> Vec<Reason> {
        let mut reasons = self.reasons.clone();
        for ((dataset, _), (reason, Reverse(key))) in &self.obstacles.causes {
            let inherited = is_hold(reason) && self.reasons.contains(reason);
            match dataset.clone() {
                None => reasons.push(reason.clone()),
                Some(_) if inherited => {}
                Some(dataset) => reasons.push(Reason::Descendant {
                    dataset,
                    key: key.clone(),
                    reason: reason.clone().into(),
                }),
            }
        }
        reasons.sort();
        reasons.dedup();
        match &self.through {
            None => reasons,
            Some((dataset, key)) => reasons
                .into_iter()
                .map(|reason| Reason::Ancestor {
                    dataset: dataset.clone(),
                    key: key.clone(),
                    reason: reason.into(),
                })
                .collect(),
        }
    }
}

pub(super) fn is_hold(reason: &Reason) -> bool {
    matches!(reason, Reason::Held { .. } | Reason::HoldFlag { .. })
}
