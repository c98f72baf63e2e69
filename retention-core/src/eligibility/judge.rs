//! Applying the rules and holds to one record.

use super::matcher::{Purpose, Truth};
use super::notes::Notes;
use super::slot::Slot;
use super::{Clause, Facts, HoldIndex, Mandate, Rulebook, Status};
use crate::SubjectRequestId;
use crate::policy::{Action, After, Pick};
use crate::reason::Reason;
use crate::time::{Instant, Moment, NEVER, PAST, Unreadable, finite};

/// The instant of asking. Rules can be asked about another day; holds go by the real clock.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Now {
    pub(crate) rules: Instant,
    pub(crate) holds: Instant,
}

/// What the rules with `after` say of one action on one record.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Schedule {
    NoRule,
    Done,
    NotStarted,
    /// The date cannot be worked out, but it is not before this instant.
    Unreadable(Instant),
    At(Timing),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Timing {
    pub(crate) due: Instant,
    /// `None` for a request, which needs no rule.
    pub(crate) rule: Option<usize>,
    pub(crate) trigger: Option<Instant>,
    /// The erasure that makes it due.
    pub(crate) request: Option<SubjectRequestId>,
}

impl Schedule {
    /// Someone has asked for the action now.
    pub(crate) const REQUESTED: Schedule =
        Schedule::At(Timing { due: PAST, rule: None, trigger: None, request: None });

    /// The timing, if the rules say that the action is due by `now`; otherwise why not.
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

/// Until when a record must stay, for each kind of cause.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Restraints {
    pub(super) held: Instant,
    pub(super) floored: Instant,
    /// The end of floors that may or may not apply.
    pub(super) unreadable: Instant,
}

impl Default for Restraints {
    fn default() -> Self {
        Restraints { held: PAST, floored: PAST, unreadable: PAST }
    }
}

impl Restraints {
    pub(crate) fn and(self, other: Restraints) -> Restraints {
        Restraints {
            held: self.held.max(other.held),
            floored: self.floored.max(other.floored),
            unreadable: self.unreadable.max(other.unreadable),
        }
    }

    /// What would keep the record even with no hold.
    pub(super) fn unripe(&self, now: Now) -> Option<Status> {
        if now.rules < self.floored {
            Some(Status::Floored)
        } else {
            (now.rules < self.unreadable).then_some(Status::Unreadable)
        }
    }

    /// The timing, put off to the end of the floors, if they have ended.
    fn permit(&self, timing: Timing, now: Now) -> Result<Timing, Status> {
        self.unripe(now).map_or(Ok(Timing { due: timing.due.max(self.floored), ..timing }), Err)
    }

    pub(crate) fn status(&self, now: Now) -> Option<Status> {
        self.unripe(now).or((now.holds < self.held).then_some(Status::Held))
    }
}

pub(super) enum Start<'a> {
    /// The rule has no `from`.
    NoClock,
    NotStarted,
    Unreadable(&'a Slot, Unreadable),
    /// What the column says, and when the clock starts once that is rounded.
    At {
        trigger: Instant,
        start: Instant,
    },
}

/// Judges records against one policy and one set of holds, at one instant.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Judge<'a> {
    pub(crate) book: &'a Rulebook,
    pub(crate) holds: &'a HoldIndex,
    pub(crate) now: Now,
    pub(crate) mandate: Mandate,
}

impl<'a> Judge<'a> {
    /// The timing, if the record's own rules and floors let the action happen now. Holds, its family
    /// and references may still keep it.
    pub(crate) fn ripe(&self, facts: &Facts, action: Action) -> Result<Timing, Status> {
        let timing = self.schedule(facts, action, &mut Notes::off()).reached(self.now)?;
        let notes = &mut Notes::off();
        let floors = self.floors(facts, action, notes);
        if self.is_erasing() { floors.and(self.floors_above(facts, action, notes)) } else { floors }
            .permit(timing, self.now)
    }

    /// As [`Judge::ripe`], for a deletion that someone has asked for.
    pub(crate) fn ripe_on_request(&self, facts: &Facts) -> Result<Timing, Status> {
        let notes = &mut Notes::off();
        let floors =
            self.floors(facts, Action::Delete, notes).and(self.floors_above(facts, Action::Delete, notes));
        floors.permit(Schedule::REQUESTED.reached(self.now)?, self.now)
    }

    pub(crate) fn is_held(&self, facts: &Facts) -> bool {
        self.now.holds < self.held(facts, &mut Notes::off()).held
    }

    pub(crate) fn restraints(&self, facts: &Facts, action: Action, notes: &mut Notes) -> Restraints {
        self.held(facts, notes).and(self.floors(facts, action, notes))
    }

    pub(crate) fn schedule(&self, facts: &Facts, action: Action, notes: &mut Notes) -> Schedule {
        let shape = &self.book.shapes[facts.dataset];
        if action == Action::SoftDelete && shape.is_hidden(facts) {
            return Schedule::Done;
        }
        if self.is_erasing() {
            return self.erasure(facts, action, notes);
        }
        match (self.schedule_by_rules(facts, action, notes), &shape.soft_delete) {
            (Schedule::At(timing), Some(stamp))
                if action == Action::SoftDelete && !facts.get(stamp).is_null() =>
            {
                let cause = Unreadable::NullSubstitute;
                notes.add(|| Reason::Unreadable { column: stamp.path(), cause, rule: None });
                Schedule::Unreadable(timing.due)
            }
            (schedule, _) => schedule,
        }
    }

    fn schedule_by_rules(&self, facts: &Facts, action: Action, notes: &mut Notes) -> Schedule {
        let shape = &self.book.shapes[facts.dataset];
        if !self.holds.erasures.all.is_empty() && self.is_left_to_erasure(facts, action) {
            return Schedule::NoRule;
        }
        if facts.flaw == Some(Unreadable::Unmatched) && self.book.schedules(facts.dataset, action) {
            return Schedule::Unreadable(PAST);
        }
        if action == Action::Transition {
            return self.transition(facts, notes);
        }
        let matching = || {
            let clauses = shape.clauses.iter().filter(|clause| self.book.rule(clause.rule).schedules(action));
            clauses.filter_map(|clause| Some((clause, self.matches(clause, facts, Purpose::Dispose)?)))
        };
        let priority = |clause: &Clause| self.book.rule(clause.rule).priority;
        let certain = matching().filter(|(_, doubt)| doubt.is_none()).map(|(clause, _)| priority(clause));
        // Most policies set no priority, and are spared matching every rule twice.
        let top = if shape.clauses.iter().all(|clause| priority(clause) == 0) { None } else { certain.max() };
        let mut matched = false;
        let mut in_doubt = false;
        let mut unreadable = false;
        let mut earliest: Option<Timing> = None;
        for (clause, doubt) in matching() {
            let rule = self.book.rule(clause.rule);
            if top.is_some_and(|top| priority(clause) < top) {
                notes.add(|| Reason::Outranked { rule: rule.id.clone() });
                continue;
            }
            matched = true;
            if let Some((slot, cause)) = doubt {
                notes.add(|| Reason::Unreadable { column: slot.path(), cause, rule: Some(rule.id.clone()) });
                in_doubt = true;
            }
            match self.timing(clause, facts, notes) {
                Ok(Some(timing)) if earliest.is_none_or(|earliest| timing.due < earliest.due) => {
                    earliest = Some(timing)
                }
                Ok(_) => {}
                Err(_) => unreadable = true,
            }
        }
        match earliest {
            _ if unreadable => Schedule::Unreadable(PAST),
            _ if in_doubt => Schedule::Unreadable(earliest.map_or(PAST, |timing| timing.due)),
            Some(timing) if top.is_some() => self.postponed(facts, action, timing, notes),
            Some(timing) => Schedule::At(timing),
            None if matched => Schedule::NotStarted,
            None => Schedule::NoRule,
        }
    }

    /// A record that nearly matches a rule of a higher priority waits for that rule too. It may have the rule's value in
    /// another spelling, or have lost the parent that had it.
    fn postponed(&self, facts: &Facts, action: Action, mut timing: Timing, notes: &mut Notes) -> Schedule {
        let priority = timing.rule.map_or(0, |rule| self.book.rule(rule).priority);
        for clause in &self.book.shapes[facts.dataset].clauses {
            let rule = self.book.rule(clause.rule);
            if rule.priority <= priority
                || !rule.schedules(action)
                || self.matches(clause, facts, Purpose::Postpone).is_none()
            {
                continue;
            }
            match self.timing(clause, facts, notes) {
                Ok(Some(later)) if later.due > timing.due => timing = later,
                Ok(Some(_)) => {}
                Ok(None) => return Schedule::NotStarted,
                Err(_) => return Schedule::Unreadable(timing.due),
            }
        }
        Schedule::At(timing)
    }

    /// When one rule makes its action due; `None` while its clock has not started.
    pub(super) fn timing(
        &self,
        clause: &Clause,
        facts: &Facts,
        notes: &mut Notes,
    ) -> Result<Option<Timing>, Unreadable> {
        let rule = self.book.rule(clause.rule);
        let found = match (self.start(clause, facts), rule.after) {
            (Start::Unreadable(slot, cause), _) => {
                notes.add(|| Reason::Unreadable { column: slot.path(), cause, rule: Some(rule.id.clone()) });
                return Err(cause);
            }
            (Start::NotStarted, _) => None,
            (Start::NoClock, _) => Some((None, PAST)),
            (Start::At { trigger, start }, Some(After::Period(period))) => {
                Some((finite(trigger), self.book.calendar().add(start, period)))
            }
            (Start::At { trigger, start }, Some(After::Immediately) | None) => Some((finite(trigger), start)),
        };
        notes.add(|| match found.filter(|(_, due)| *due != NEVER) {
            None => Reason::NotStarted { rule: rule.id.clone(), columns: self.awaited(clause) },
            Some((from, due)) => {
                Reason::Scheduled { rule: rule.id.clone(), from, due: finite(due), basis: rule.basis.clone() }
            }
        });
        Ok(found.map(|(trigger, due)| Timing { due, rule: Some(clause.rule), trigger, request: None }))
    }

    /// Whether the record certainly matches the rule's `when`, read as a floor or else as an action.
    pub(crate) fn selects(&self, clause: &Clause, facts: &Facts) -> bool {
        let is_floor = self.book.rule(clause.rule).is_floor();
        matches!(
            self.matches(clause, facts, if is_floor { Purpose::KeepAsSpelled } else { Purpose::Dispose }),
            Some(None)
        )
    }

    pub(crate) fn held(&self, facts: &Facts, notes: &mut Notes) -> Restraints {
        Restraints {
            held: self.holds.held_until(self.book, facts, self.now.holds, notes),
            ..Restraints::default()
        }
    }

    pub(crate) fn excepted(&self, facts: &Facts, notes: &mut Notes) -> Restraints {
        Restraints {
            floored: self.holds.excepted_until(self.book, facts, self.now.rules, notes),
            ..Restraints::default()
        }
    }

    /// `None` if the record does not match; otherwise the column that leaves it in doubt, if any does, and why.
    pub(super) fn matches<'c>(
        &self,
        clause: &'c Clause,
        facts: &Facts,
        purpose: Purpose,
    ) -> Option<Option<(&'c Slot, Unreadable)>> {
        let minds_orphans = matches!(purpose, Purpose::Keep | Purpose::Postpone) && clause.tests_ancestors();
        let completed = minds_orphans.then(|| self.holds.with_missing_ancestors(self.book, facts)).flatten();
        let facts = completed.as_ref().unwrap_or(facts);
        let mut doubt = None;
        for matcher in &clause.when {
            match matcher.test(facts, purpose, self.book.calendar()) {
                Truth::No => return None,
                Truth::Unknown => doubt = doubt.or_else(|| Some((&matcher.slot, matcher.doubt(facts)))),
                Truth::Yes => {}
            }
        }
        Some(doubt)
    }

    pub(super) fn start<'c>(&self, clause: &'c Clause, facts: &Facts) -> Start<'c> {
        let rule = self.book.rule(clause.rule);
        let calendar = self.book.calendar();
        if let Some(name) = &rule.event {
            let at =
                |trigger| Start::At { trigger, start: calendar.round(Moment::At(trigger), rule.round_to) };
            return self.holds.events.latest(self.book, facts, name).map_or(Start::NotStarted, at);
        }
        let mut chosen = None::<(Instant, Instant)>;
        let mut all_set = true;
        for slot in &clause.from {
            let moment = match slot.format.read(facts.get(slot), calendar) {
                Err(cause) => return Start::Unreadable(slot, cause),
                Ok(None) => {
                    all_set = false;
                    continue;
                }
                Ok(Some(moment)) => moment,
            };
            let this = (calendar.round(moment, rule.round_to), moment.end());
            chosen = Some(chosen.map_or(this, |other| {
                if rule.pick == Pick::Latest { other.max(this) } else { other.min(this) }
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

    /// What would start the rule's clock.
    pub(super) fn awaited(&self, clause: &Clause) -> Vec<String> {
        let event = self.book.rule(clause.rule).event.iter().map(|name| format!("event {name}"));
        clause.from.iter().map(Slot::path).chain(event).collect()
    }
}
