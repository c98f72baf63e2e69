//! Applying the rules and holds to one record.

use super::matcher::Purpose;
use super::predicate::{Match, Trial};
use super::{Clause, ColumnRef, CompiledPolicy, HoldIndex, LoadedRecord, ReasonCollector, RunMode, Status};
use crate::base::time::{Moment, PAST};
use crate::base::{Instant, NEVER, Reason, SubjectRequestId, Unreadable, finite};
use crate::policy::{Action, After, Length, Pick};

/// The time of an evaluation. Rules can be evaluated as of another day, but holds always use the real clock.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Now {
    pub(crate) rules: Instant,
    pub(crate) holds: Instant,
}

/// When one action is due on one record, before floors and holds are considered.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Schedule {
    NoRule,
    Done,
    NotStarted,
    /// The date cannot be determined, but it is not before this instant.
    Unreadable(Instant),
    At(Timing),
}

/// When an action is due, and what makes it due.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Timing {
    pub(crate) due: Instant,
    /// The rule's position. It is `None` for a request, which needs no rule.
    pub(crate) rule: Option<usize>,
    /// The time that started the rule's clock, before rounding.
    pub(crate) trigger: Option<Instant>,
    /// The erasure that makes it due.
    pub(crate) request: Option<SubjectRequestId>,
}

impl Schedule {
    /// The schedule of an action that someone has requested. It is due at once.
    pub(crate) const REQUESTED: Schedule =
        Schedule::At(Timing { due: PAST, rule: None, trigger: None, request: None });

    /// Returns the timing if the action is due by `now`, or else the status that says why it is not.
    pub(crate) fn reached(self, now: Now) -> Result<Timing, Status> {
        match self {
            Schedule::NoRule => Err(Status::NoRule),
            Schedule::Done => Err(Status::Done),
            Schedule::NotStarted => Err(Status::NotStarted),
            Schedule::Unreadable(earliest) if now.rules < earliest => Err(Status::NotDue),
            Schedule::Unreadable(_) => Err(Status::Unreadable),
            Schedule::At(timing) if now.rules < timing.due => Err(Status::NotDue),
            Schedule::At(timing) => Ok(timing),
        }
    }
}

/// The instant until which a record must be kept, for each kind of cause.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Restraints {
    pub(super) held: Instant,
    pub(super) floored: Instant,
    /// The end of the floors that may apply, where an unreadable value leaves that in doubt.
    pub(super) unreadable: Instant,
}

impl Default for Restraints {
    fn default() -> Self {
        Restraints { held: PAST, floored: PAST, unreadable: PAST }
    }
}

impl Restraints {
    /// Combines two sets of restraints, taking the later end of each kind.
    pub(crate) fn and(self, other: Restraints) -> Restraints {
        Restraints {
            held: self.held.max(other.held),
            floored: self.floored.max(other.floored),
            unreadable: self.unreadable.max(other.unreadable),
        }
    }

    /// Returns the status that keeps the record at `now` if holds are ignored.
    pub(super) fn floor_status(&self, now: Now) -> Option<Status> {
        if now.rules < self.floored {
            Some(Status::Floored)
        } else {
            (now.rules < self.unreadable).then_some(Status::Unreadable)
        }
    }

    /// Returns the timing, delayed to the end of the floors. If a floor is still in force, returns its status instead.
    fn permit(&self, timing: Timing, now: Now) -> Result<Timing, Status> {
        self.floor_status(now).map_or(Ok(Timing { due: timing.due.max(self.floored), ..timing }), Err)
    }

    /// Returns the status that keeps the record at `now`, if any does. A floor is reported in preference to a hold.
    pub(crate) fn status(&self, now: Now) -> Option<Status> {
        self.floor_status(now).or((now.holds < self.held).then_some(Status::Held))
    }
}

/// When a rule's clock starts for one record.
pub(super) enum Start<'a> {
    /// The rule has no `from`.
    NoClock,
    NotStarted,
    Unreadable(&'a ColumnRef, Unreadable),
    /// `trigger` is the time in the column or of the event, and `start` is that time after the rule's rounding.
    At {
        trigger: Instant,
        start: Instant,
    },
}

/// Evaluates records against one policy and one set of holds, at one instant.
#[derive(Debug, Clone, Copy)]
pub(crate) struct EvalContext<'a> {
    pub(crate) compiled: &'a CompiledPolicy,
    pub(crate) holds: &'a HoldIndex,
    pub(crate) now: Now,
    pub(crate) mode: RunMode,
}

impl<'a> EvalContext<'a> {
    /// Returns the timing if the record's own rules and floors allow the action now, or else the status that prevents
    /// it. In an erasure, the floors of its ancestors count too.
    ///
    /// An eligible record may still be kept by a hold, by its family or by a reference.
    pub(crate) fn eligible(&self, record: &LoadedRecord, action: Action) -> Result<Timing, Status> {
        let timing = self.schedule(record, action, &mut ReasonCollector::off()).reached(self.now)?;
        let collector = &mut ReasonCollector::off();
        let floors = self.floors(record, action, collector);
        if self.is_erasing() { floors.and(self.floors_above(record, action, collector)) } else { floors }
            .permit(timing, self.now)
    }

    /// Does the same as [`EvalContext::eligible`], for a deletion that someone has requested.
    pub(crate) fn eligible_on_request(&self, record: &LoadedRecord) -> Result<Timing, Status> {
        let collector = &mut ReasonCollector::off();
        let floors = self.floors(record, Action::Delete, collector).and(self.floors_above(
            record,
            Action::Delete,
            collector,
        ));
        floors.permit(Schedule::REQUESTED.reached(self.now)?, self.now)
    }

    pub(crate) fn is_held(&self, record: &LoadedRecord) -> bool {
        self.now.holds < self.held(record, &mut ReasonCollector::off()).held
    }

    /// Returns how long holds and floors keep the record from the action.
    pub(crate) fn restraints(
        &self,
        record: &LoadedRecord,
        action: Action,
        collector: &mut ReasonCollector,
    ) -> Restraints {
        self.held(record, collector).and(self.floors(record, action, collector))
    }

    /// Returns when the rules, or the erasures in an erasure run, make the action due. It ignores floors and holds.
    pub(crate) fn schedule(
        &self,
        record: &LoadedRecord,
        action: Action,
        collector: &mut ReasonCollector,
    ) -> Schedule {
        let spec = &self.compiled.datasets[record.dataset];
        if action == Action::SoftDelete && spec.is_soft_deleted(record) {
            return Schedule::Done;
        }
        if action == Action::Anonymize {
            return self.anonymization(record, collector);
        }
        if self.is_erasing() {
            return self.erasure(record, action, collector);
        }
        // An erasure may have a grace period for the record, which the loss of its owner must not cut short.
        if action == Action::Delete && record.has_lost_last_owner() && !self.awaits_erasure(record) {
            collector.add(|| Reason::LastOwnerGone);
            return Schedule::At(Timing { due: PAST, rule: None, trigger: None, request: None });
        }
        let soft_delete = spec.soft_delete.as_ref().filter(|_| action == Action::SoftDelete);
        let doubt = soft_delete.and_then(|soft_delete| soft_delete.doubt(record));
        match (self.schedule_among(record, action, |_| true, |_| true, collector), doubt) {
            (Schedule::At(timing), Some((stamp, cause))) => {
                collector.add(|| Reason::Unreadable { column: stamp.path(), cause, rule: None });
                Schedule::Unreadable(timing.due)
            }
            (schedule, _) => schedule,
        }
    }

    /// Returns the earliest date that a matching rule gives for the action. A rule is ignored if one of a higher
    /// priority certainly matches.
    ///
    /// Only the rules for which `competes` returns true are looked at, and only those that pass `counts` give a date.
    pub(super) fn schedule_among(
        &self,
        record: &LoadedRecord,
        action: Action,
        competes: impl Fn(usize) -> bool,
        counts: impl Fn(usize) -> bool,
        collector: &mut ReasonCollector,
    ) -> Schedule {
        let spec = &self.compiled.datasets[record.dataset];
        if !self.holds.erasures.all.is_empty() && self.is_left_to_erasure(record, action) {
            return Schedule::NoRule;
        }
        if record.flaw == Some(Unreadable::Unmatched) && self.compiled.schedules(record.dataset, action) {
            return Schedule::Unreadable(PAST);
        }
        if action == Action::Transition {
            return self.transition(record, collector);
        }
        let clauses = || {
            spec.clauses
                .iter()
                .filter(|clause| self.compiled.rule(clause.rule).schedules(action) && competes(clause.rule))
        };
        let matching =
            || clauses().filter_map(|clause| Some((clause, self.matches(clause, record, Purpose::Dispose)?)));
        let priority = |clause: &Clause| self.compiled.rule(clause.rule).priority;
        let certain = matching().filter(|(_, doubt)| doubt.is_none()).map(|(clause, _)| priority(clause));
        // Most policies set no priority, and this saves them from matching every rule twice.
        let top_priority =
            if spec.clauses.iter().all(|clause| priority(clause) == 0) { None } else { certain.max() };
        let mut matched = false;
        let mut in_doubt = false;
        let mut unreadable = false;
        let mut earliest: Option<Timing> = None;
        for (clause, doubt) in matching() {
            let rule = self.compiled.rule(clause.rule);
            if top_priority.is_some_and(|top_priority| priority(clause) < top_priority) {
                if counts(clause.rule) {
                    collector.add(|| Reason::Outranked { rule: rule.id.clone() });
                }
                continue;
            }
            // A rule that gives no date here matters only if it may outrank one that does.
            if !counts(clause.rule)
                && (doubt.is_none() || top_priority.is_none_or(|top| priority(clause) == top))
            {
                continue;
            }
            matched |= counts(clause.rule);
            if let Some((column_ref, cause)) = doubt {
                collector.add(|| Reason::Unreadable {
                    column: column_ref.path(),
                    cause,
                    rule: Some(rule.id.clone()),
                });
                in_doubt = true;
            }
            match self.timing(clause, record, collector) {
                _ if !counts(clause.rule) => {}
                Ok(Some(timing)) if earliest.is_none_or(|earliest| timing.due < earliest.due) => {
                    earliest = Some(timing)
                }
                Ok(_) => {}
                Err(_) => unreadable = true,
            }
        }
        match earliest {
            _ if !matched => Schedule::NoRule,
            _ if unreadable => Schedule::Unreadable(PAST),
            _ if in_doubt => Schedule::Unreadable(earliest.map_or(PAST, |timing| timing.due)),
            Some(timing) if top_priority.is_some() => self.postponed(record, clauses(), timing, collector),
            Some(timing) => Schedule::At(timing),
            None => Schedule::NotStarted,
        }
    }

    /// Delays `timing` to the date of any rule of a higher priority that the record nearly matches.
    ///
    /// A near match has the rule's value in a different spelling, or has lost the parent that may have had the value.
    fn postponed<'c>(
        &self,
        record: &LoadedRecord,
        clauses: impl Iterator<Item = &'c Clause>,
        mut timing: Timing,
        collector: &mut ReasonCollector,
    ) -> Schedule {
        let priority = timing.rule.map_or(0, |rule| self.compiled.rule(rule).priority);
        for clause in clauses {
            if self.compiled.rule(clause.rule).priority <= priority
                || self.matches(clause, record, Purpose::Postpone).is_none()
            {
                continue;
            }
            match self.timing(clause, record, collector) {
                Ok(Some(later)) if later.due > timing.due => timing = later,
                Ok(Some(_)) => {}
                Ok(None) => return Schedule::NotStarted,
                Err(_) => return Schedule::Unreadable(timing.due),
            }
        }
        Schedule::At(timing)
    }

    /// Returns when one rule makes its action due, or `None` if the rule's clock has not started.
    pub(super) fn timing(
        &self,
        clause: &Clause,
        record: &LoadedRecord,
        collector: &mut ReasonCollector,
    ) -> Result<Option<Timing>, Unreadable> {
        let rule = self.compiled.rule(clause.rule);
        let found = match (self.start(clause, record), &rule.after) {
            (Start::Unreadable(column_ref, cause), _) => Err((column_ref, cause)),
            (Start::NotStarted, _) => Ok(None),
            (Start::NoClock, _) => Ok(Some((None, PAST))),
            (Start::At { trigger, start }, after) => match after {
                Some(Length::FromData(period)) => self.end_of(period, start, clause, record),
                Some(Length::Fixed(After::Period(period))) => {
                    Ok(Some(self.compiled.calendar().add(start, *period)))
                }
                Some(Length::Fixed(After::Immediately)) | None => Ok(Some(start)),
            }
            .map(|due| Some((finite(trigger), due?))),
        };
        let found = found.map_err(|(column_ref, cause)| {
            collector.add(|| Reason::Unreadable {
                column: column_ref.path(),
                cause,
                rule: Some(rule.id.clone()),
            });
            cause
        })?;
        collector.add(|| match found.filter(|(_, due)| *due != NEVER) {
            None => Reason::NotStarted { rule: rule.id.clone(), columns: self.awaited(clause) },
            Some((from, due)) => {
                Reason::Scheduled { rule: rule.id.clone(), from, due: finite(due), basis: rule.basis.clone() }
            }
        });
        Ok(found.map(|(trigger, due)| Timing { due, rule: Some(clause.rule), trigger, request: None }))
    }

    /// Returns whether the record certainly matches the rule's `when`. The `when` of a floor is read more widely than
    /// that of other rules, but text must be spelled as in the policy.
    pub(crate) fn selects(&self, clause: &Clause, record: &LoadedRecord) -> bool {
        let is_floor = self.compiled.rule(clause.rule).is_floor();
        matches!(
            self.matches(clause, record, if is_floor { Purpose::KeepAsSpelled } else { Purpose::Dispose }),
            Some(None)
        )
    }

    /// Returns how long holds keep the record.
    pub(crate) fn held(&self, record: &LoadedRecord, collector: &mut ReasonCollector) -> Restraints {
        Restraints {
            held: self.holds.held_until(self.compiled, record, self.now.holds, collector),
            ..Restraints::default()
        }
    }

    /// Returns how long exceptions keep the record. An exception counts as a floor.
    pub(crate) fn excepted(&self, record: &LoadedRecord, collector: &mut ReasonCollector) -> Restraints {
        Restraints {
            floored: self.holds.excepted_until(self.compiled, record, self.now.rules, collector),
            ..Restraints::default()
        }
    }

    /// Tests the record against the rule's `when`.
    pub(super) fn matches<'c>(
        &self,
        clause: &'c Clause,
        record: &LoadedRecord,
        purpose: Purpose,
    ) -> Match<'c> {
        let minds_orphans = matches!(purpose, Purpose::Keep | Purpose::Postpone) && clause.tests_ancestors();
        let completed =
            minds_orphans.then(|| self.holds.with_missing_ancestors(self.compiled, record)).flatten();
        clause.when.test(completed.as_ref().unwrap_or(record), self.trial(purpose), |_| false)
    }

    pub(super) fn trial(&self, purpose: Purpose) -> Trial<'a> {
        Trial { purpose, calendar: self.compiled.calendar(), now: self.now.rules }
    }

    /// Returns when time alone next changes which of the rules for the action match the record.
    pub(super) fn next_match(&self, record: &LoadedRecord, action: Action) -> Option<Instant> {
        let change = |clause: &Clause, purpose| clause.when.next_change(record, self.trial(purpose));
        let changes = self.compiled.datasets[record.dataset].clauses.iter().flat_map(|clause| {
            let rule = self.compiled.rule(clause.rule);
            [(rule.schedules(action), Purpose::Dispose), (rule.floors(action), Purpose::Keep)]
                .map(|(applies, purpose)| change(clause, purpose).filter(|_| applies))
        });
        let of_links = record.lineage().flat_map(|level| {
            self.compiled.datasets[level.dataset].links.iter().map(|link| link.next_change(level))
        });
        changes.chain(of_links).flatten().min()
    }

    /// Returns when the rule's clock starts for the record. If `from` has several columns, the rule's `pick` chooses.
    pub(super) fn start<'c>(&self, clause: &'c Clause, record: &LoadedRecord) -> Start<'c> {
        let rule = self.compiled.rule(clause.rule);
        let calendar = self.compiled.calendar();
        if let Some(name) = &rule.event {
            let start_at =
                |trigger| Start::At { trigger, start: calendar.round(Moment::At(trigger), rule.round_to) };
            return self.holds.events.latest(self.compiled, record, name).map_or(Start::NotStarted, start_at);
        }
        let mut chosen = None::<(Instant, Instant)>;
        let mut all_set = true;
        // The activity of a parent that has been deleted is unknown.
        let minds_orphans = clause.is_last_activity && clause.tests_ancestors();
        let completed =
            minds_orphans.then(|| self.holds.with_missing_ancestors(self.compiled, record)).flatten();
        let record = completed.as_ref().unwrap_or(record);
        for column in &clause.from {
            let moment = match column.moment(record, calendar) {
                Ok(None) if clause.is_last_activity && !record.knows(column) => {
                    return Start::Unreadable(column, Unreadable::MissingParent);
                }
                Err(cause) => return Start::Unreadable(column, cause),
                Ok(None) => {
                    all_set = false;
                    continue;
                }
                Ok(Some(moment)) => moment,
            };
            let candidate = (calendar.round(moment, rule.round_to), moment.end());
            chosen = Some(chosen.map_or(candidate, |other| {
                if rule.pick == Pick::Latest || clause.is_last_activity {
                    other.max(candidate)
                } else {
                    other.min(candidate)
                }
            }));
            if rule.pick == Pick::FirstSet {
                break;
            }
        }
        match chosen {
            None if clause.from.is_empty() => Start::NoClock,
            Some((start, trigger)) if all_set || rule.pick != Pick::Latest => Start::At { trigger, start },
            Some(_) | None => Start::NotStarted,
        }
    }

    /// Returns the names of the columns or the event that would start the rule's clock.
    pub(super) fn awaited(&self, clause: &Clause) -> Vec<String> {
        let event = self.compiled.rule(clause.rule).event.iter().map(|name| format!("event {name}"));
        clause.from.iter().chain(&clause.amounts).map(ColumnRef::path).chain(event).collect()
    }
}
