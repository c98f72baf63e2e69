//! What keeps a record from an action until some time: rules' minimums, exceptions, and doubt.

use super::judge::{Restraints, Start};
use super::matcher::Purpose;
use super::{Clause, Facts, Judge, Notes, Rank};
use crate::policy::{Action, KeepFor};
use crate::reason::Reason;
use crate::time::{NEVER, finite};

impl Judge<'_> {
    pub(super) fn floors(&self, facts: &Facts, action: Action, notes: &mut Notes) -> Restraints {
        let mut restraints = self.defects(facts, notes);
        if action == Action::Transition {
            return restraints;
        }
        restraints = restraints.and(self.excepted(facts, notes)).and(self.bad_paths(facts, action, notes));
        for clause in &self.book.shapes[facts.dataset].clauses {
            let rule = self.book.rule(clause.rule);
            if rule.floors(action) && !(rule.allows_archive && self.is_copied(facts, action)) {
                restraints = restraints
                    .and(self.by_period(clause, facts, notes))
                    .and(self.by_count(clause, facts, notes));
            }
        }
        restraints
    }

    /// What keeps an archive's copy of a record: its holds, and all that would keep the record itself from being deleted.
    pub(crate) fn restraints_on_copy(&self, facts: &Facts, notes: &mut Notes) -> Restraints {
        let restraints = self.held(facts, notes).and(self.excepted(facts, notes));
        // Only a live ancestor has a rank. It binds an erasure, which no rule of the copy's own lets leave.
        let is_ranked = self.is_erasing() && facts.ranks.get().is_some();
        self.book.shapes[facts.dataset].clauses.iter().fold(restraints, |restraints, clause| {
            let restraints = restraints.and(self.by_period(clause, facts, notes));
            if is_ranked { restraints.and(self.by_count(clause, facts, notes)) } else { restraints }
        })
    }

    /// The floors of the record's ancestors. Only a rule of its own lets a child leave a floored
    /// parent, or an invoice that must be kept could be emptied line by line.
    pub(super) fn floors_above(&self, facts: &Facts, action: Action, notes: &mut Notes) -> Restraints {
        let mut restraints = Restraints::default();
        for (child, ancestor) in facts.lineage().zip(facts.lineage().skip(1)) {
            if !self.is_erasing() && self.ripe(child, action).is_ok() {
                break;
            }
            let mut its_notes = Notes::on();
            restraints = restraints.and(self.floors(ancestor, action, &mut its_notes));
            for reason in its_notes.into_vec() {
                notes.add(|| Reason::Ancestor {
                    dataset: self.book.shapes[ancestor.dataset].name.clone(),
                    key: ancestor.shown_key(self.book),
                    reason: reason.into(),
                });
            }
        }
        restraints
    }

    /// Whether the record or an ancestor cannot be told from others, so that no hold on it can be ruled out.
    pub(crate) fn defects(&self, facts: &Facts, notes: &mut Notes) -> Restraints {
        let mut restraints = Restraints::default();
        for (up, level) in facts.lineage().enumerate() {
            if let Some((column, cause)) = level.defect(&self.book.shapes[level.dataset]) {
                notes.add(|| Reason::Unreadable { column: "parent.".repeat(up) + column, cause, rule: None });
                restraints.unreadable = NEVER;
            }
        }
        restraints
    }

    /// A row that names a file which cannot be found must stay, or the file would be orphaned.
    fn bad_paths(&self, facts: &Facts, action: Action, notes: &mut Notes) -> Restraints {
        let mut restraints = Restraints::default();
        for link in self.book.shapes[facts.dataset].files.iter().filter(|link| link.is_released_by(action)) {
            if let Err(cause) = link.paths(facts.get(&link.slot)) {
                notes.add(|| Reason::Unreadable { column: link.slot.path(), cause, rule: None });
                restraints.unreadable = NEVER;
            }
        }
        restraints
    }

    fn by_period(&self, clause: &Clause, facts: &Facts, notes: &mut Notes) -> Restraints {
        let rule = self.book.rule(clause.rule);
        let none = Restraints::default();
        let Some(keep_for) = rule.keep_for else { return none };
        let Some(mut doubt) = self.matches(clause, facts, Purpose::Keep) else { return none };
        let (until, started) = match keep_for {
            KeepFor::Forever => (NEVER, true),
            KeepFor::Period(period) => match self.start(clause, facts) {
                Start::At { start, .. } => (self.book.calendar().add(start, period), start != NEVER),
                Start::NoClock | Start::NotStarted => (NEVER, false),
                Start::Unreadable(slot, cause) => {
                    doubt = Some((slot, cause));
                    (NEVER, false)
                }
            },
        };
        let id = || rule.id.clone();
        notes.add(|| match doubt {
            _ if until <= self.now.rules => Reason::FloorEnded { rule: id(), at: until },
            Some((slot, cause)) => Reason::Unreadable { column: slot.path(), cause, rule: Some(id()) },
            None if started => Reason::Floor { rule: id(), until: finite(until), basis: rule.basis.clone() },
            None => Reason::FloorNotStarted { rule: id(), columns: self.awaited(clause) },
        });
        if doubt.is_some() {
            Restraints { unreadable: until, ..none }
        } else {
            Restraints { floored: until, ..none }
        }
    }

    fn by_count(&self, clause: &Clause, facts: &Facts, notes: &mut Notes) -> Restraints {
        let rule = self.book.rule(clause.rule);
        let none = Restraints::default();
        if rule.keep.is_none() || self.matches(clause, facts, Purpose::Keep).is_none() {
            return none;
        }
        let Rank::Kept(count) = facts.rank(clause.rule) else { return none };
        notes.add(|| Reason::Counted { rule: rule.id.clone(), count, basis: rule.basis.clone() });
        Restraints { floored: NEVER, ..none }
    }
}
