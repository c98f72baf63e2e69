//! The routes by which an action can reach a record, and the obstacles on them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::context::Restraints;
use super::{EvalContext, LoadedRecord, Now, ReasonCollector, Schedule, Status};
use crate::base::{Instant, NEVER, Reason, Unreadable};
use crate::policy::Action;

/// Whatever prevents an action on the root of a family: its descendants, rows that refer to the family, and missing
/// approvals. Its size does not grow with the size of the family.
#[derive(Debug, Clone, Default)]
pub(crate) struct Obstacles {
    restraints: Restraints,
    blocked: bool,
    unapproved: bool,
    /// For each kind of cause in each dataset, the longest-lasting case.
    causes: BTreeMap<Topic, Case>,
}

/// A kind of cause: the name of a dataset (`None` for the root), and a reason without its date.
type Topic = (Option<String>, Reason);
/// A reason, and the key of the record that it concerns. The greatest case is the one that lasts longest, and among
/// equals the one with the lowest key.
type Case = (Reason, Reverse<Vec<String>>);

impl Obstacles {
    /// Adds whatever keeps a descendant.
    ///
    /// A floor on the descendant prevents only deletion, and the shredding of a key that it may share. A hold or an
    /// exception also prevents changes to the root, because those could change whom the descendant belongs to.
    pub(crate) fn add_descendant(
        &mut self,
        context: &EvalContext<'_>,
        record: &LoadedRecord,
        action: Action,
    ) {
        let restrain = |collector: &mut ReasonCollector| match action {
            // Its own parent does not go with it, so that parent's floors are not looked at anywhere else.
            Action::Delete if record.is_cascaded() => context
                .restraints(record, action, collector)
                .and(context.floors_above(record, action, collector)),
            Action::Delete | Action::Shred | Action::Transition => {
                context.restraints(record, action, collector)
            }
            Action::SoftDelete | Action::Anonymize => {
                context.held(record, collector).and(context.excepted(record, collector))
            }
        };
        // Most descendants are free, so reasons are collected in a second pass, and only for those that are not.
        let restraints = restrain(&mut ReasonCollector::off());
        self.restraints = self.restraints.and(restraints);
        if restraints.status(context.now).is_some() {
            let mut collector = ReasonCollector::on();
            restrain(&mut collector);
            let in_force = collector
                .into_vec()
                .into_iter()
                .filter(|reason| !matches!(reason, Reason::FloorEnded { .. }));
            in_force.for_each(|reason| self.add_reason(context, Some(record), reason));
        }
        if context.is_erasing()
            && matches!(action, Action::Delete | Action::Shred)
            && let Some(reason) = context.erasure_blocker(record)
        {
            self.block(context, Some(record), reason);
        }
    }

    /// Marks the family as blocked, for a reason that concerns a descendant, or the root if `descendant` is `None`.
    pub(crate) fn block(
        &mut self,
        context: &EvalContext<'_>,
        descendant: Option<&LoadedRecord>,
        reason: Reason,
    ) {
        self.blocked = true;
        self.add_reason(context, descendant, reason);
    }

    /// Keeps the family indefinitely, because a record's encryption key cannot be found.
    pub(crate) fn doubt_key(&mut self, context: &EvalContext<'_>, record: &LoadedRecord, cause: Unreadable) {
        let column =
            context.compiled.datasets[record.dataset].shred.iter().map(|key| key.column.path()).collect();
        self.restraints.unreadable = NEVER;
        self.add_reason(context, None, Reason::Unreadable { column, cause, rule: None });
    }

    /// Records that the family lacks an approval.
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

    /// Returns the status that keeps the root, if any of these obstacles does.
    pub(crate) fn status(&self, now: Now) -> Option<Status> {
        self.restraints
            .status(now)
            .or(self.unapproved.then_some(Status::AwaitingApproval))
            .or(self.blocked.then_some(Status::Blocked))
    }

    fn add_reason(&mut self, context: &EvalContext<'_>, about: Option<&LoadedRecord>, reason: Reason) {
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

/// One way in which an action could reach a record: by its own rules, or along with an ancestor.
#[derive(Debug, Clone)]
pub(crate) struct Route {
    pub(super) schedule: Schedule,
    /// The holds and floors of the record at which the route starts.
    own: Restraints,
    obstacles: Obstacles,
    reasons: Vec<Reason>,
    /// The dataset and key of the ancestor that the record would be deleted with.
    through: Option<(String, Vec<String>)>,
    /// When a condition on the present time next changes which rules match.
    pub(super) next_match: Option<Instant>,
}

impl Route {
    /// Builds the route by the record's own rules.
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
        let route = Route::with_schedule(schedule, collector, context, record, action, obstacles);
        Route { own: route.own.and(above), ..route }
    }

    /// Does the same as [`Route::own`], unless `done` says that the action has been carried out already.
    pub(crate) fn unless_done(
        done: bool,
        context: &EvalContext<'_>,
        record: &LoadedRecord,
        action: Action,
        obstacles: Obstacles,
    ) -> Route {
        if done {
            return Route::with_schedule(
                Schedule::Done,
                ReasonCollector::on(),
                context,
                record,
                action,
                obstacles,
            );
        }
        Route::own(context, record, action, obstacles)
    }

    /// Builds the route of a deletion that someone has requested.
    pub(crate) fn requested(context: &EvalContext<'_>, record: &LoadedRecord, obstacles: Obstacles) -> Route {
        let mut collector = ReasonCollector::on();
        let above = context.floors_above(record, Action::Delete, &mut collector);
        let route =
            Route::with_schedule(Schedule::REQUESTED, collector, context, record, Action::Delete, obstacles);
        Route { own: route.own.and(above), ..route }
    }

    fn with_schedule(
        schedule: Schedule,
        mut collector: ReasonCollector,
        context: &EvalContext<'_>,
        record: &LoadedRecord,
        action: Action,
        obstacles: Obstacles,
    ) -> Route {
        let own = context.restraints(record, action, &mut collector);
        Route {
            schedule,
            own,
            obstacles,
            reasons: collector.into_vec(),
            through: None,
            next_match: context.next_match(record, action),
        }
    }

    /// Converts an ancestor's route into the one that its descendants inherit.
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
            .or(self.own.floor_status(now))
            .or(together.status(now))
            .unwrap_or(Status::Due)
    }

    /// Returns whether anything would ever make the action due.
    pub(crate) fn is_scheduled(&self) -> bool {
        self.schedule != Schedule::NoRule
    }

    /// Returns whether the rules and floors of the record at which the route starts allow the action now.
    pub(super) fn is_eligible(&self, now: Now) -> bool {
        self.schedule.reached(now).is_ok() && self.own.floor_status(now).is_none()
    }

    /// Returns when the rules and all the floors on the route allow the action.
    pub(super) fn due(&self) -> Option<Instant> {
        let Schedule::At(timing) = self.schedule else { return None };
        let restraints = self.own.and(self.obstacles.restraints);
        Some(timing.due.max(restraints.floored).max(restraints.unreadable))
    }

    /// Returns every instant at which the status could change.
    pub(super) fn turning_points(&self) -> impl Iterator<Item = Instant> {
        let due = match self.schedule {
            Schedule::At(timing) => Some(timing.due),
            Schedule::Unreadable(earliest) => Some(earliest),
            Schedule::NoRule | Schedule::Done | Schedule::NotStarted => None,
        };
        [self.own, self.obstacles.restraints]
            .into_iter()
            .flat_map(|restraints| [restraints.held, restraints.floored, restraints.unreadable])
            .chain(due)
    }

    /// Returns the reasons in sorted order, with each hold named once.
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
