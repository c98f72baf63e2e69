//! Working out how long a record must be kept: by minimum retention periods, by exceptions, and by unreadable values.

use super::context::{Restraints, Start};
use super::matcher::Purpose;
use super::{Clause, EvalContext, LoadedRecord, Rank, ReasonCollector};
use crate::base::{NEVER, Reason, finite};
use crate::policy::Length;
use crate::policy::{Action, KeepFor};

impl EvalContext<'_> {
    /// Returns how long the record must be kept from the action, ignoring holds and the floors of its ancestors.
    ///
    /// A transition destroys nothing, so only a defect prevents one. A floor that allows archiving is lifted if the
    /// record will be archived first.
    pub(super) fn floors(
        &self,
        record: &LoadedRecord,
        action: Action,
        collector: &mut ReasonCollector,
    ) -> Restraints {
        let mut restraints = self.defects(record, collector);
        if action == Action::Transition {
            return restraints;
        }
        restraints =
            restraints.and(self.excepted(record, collector)).and(self.bad_paths(record, action, collector));
        for clause in &self.compiled.datasets[record.dataset].clauses {
            let rule = self.compiled.rule(clause.rule);
            if rule.floors(action) && !(rule.allows_archive && self.is_copied(record, action)) {
                restraints = restraints
                    .and(self.by_period(clause, record, collector))
                    .and(self.by_count(clause, record, collector));
            }
        }
        restraints
    }

    /// Returns what keeps an archived copy of a record: its holds, its exceptions and its minimum retention periods.
    pub(crate) fn restraints_on_copy(
        &self,
        record: &LoadedRecord,
        collector: &mut ReasonCollector,
    ) -> Restraints {
        let restraints = self.held(record, collector).and(self.excepted(record, collector));
        // `keep` counts only for a live ancestor, since a copy has no rank. It counts only in an erasure, because then
        // no rule of the copy's own releases it from that ancestor.
        let is_ranked = self.is_erasing() && record.ranks.get().is_some();
        self.compiled.datasets[record.dataset].clauses.iter().fold(restraints, |restraints, clause| {
            let restraints = restraints.and(self.by_period(clause, record, collector));
            if is_ranked { restraints.and(self.by_count(clause, record, collector)) } else { restraints }
        })
    }

    /// Returns the floors that the record inherits from its ancestors, and in an erasure also from its owners.
    ///
    /// A child escapes its parent's floor only if a rule of its own makes it due, and never in an erasure. Otherwise an
    /// invoice that must be kept could be emptied line by line.
    pub(super) fn floors_above(
        &self,
        record: &LoadedRecord,
        action: Action,
        collector: &mut ReasonCollector,
    ) -> Restraints {
        let mut restraints = Restraints::default();
        let mut inherit = |ancestor: &LoadedRecord, is_owner: bool| {
            let mut ancestor_reasons = ReasonCollector::on();
            restraints = restraints.and(self.floors(ancestor, action, &mut ancestor_reasons));
            if is_owner {
                restraints = restraints.and(self.floors_above(ancestor, action, &mut ancestor_reasons));
            }
            for reason in ancestor_reasons.into_vec() {
                collector.add(|| Reason::Ancestor {
                    dataset: self.compiled.datasets[ancestor.dataset].name.clone(),
                    key: ancestor.shown_key(self.compiled),
                    reason: reason.into(),
                });
            }
        };
        for (child, ancestor) in record.lineage().zip(record.lineage().skip(1)) {
            if !self.is_erasing() && self.eligible(child, action).is_ok() {
                break;
            }
            inherit(ancestor, false);
        }
        record.kept_owners().filter(|_| self.is_erasing()).for_each(|owner| inherit(owner, true));
        restraints
    }

    /// Keeps the record indefinitely if it or an ancestor cannot be identified, because no hold on it can then be ruled
    /// out.
    pub(crate) fn defects(&self, record: &LoadedRecord, collector: &mut ReasonCollector) -> Restraints {
        let mut restraints = Restraints::default();
        for (up, level) in record.lineage().enumerate() {
            if let Some((column, cause)) = level.defect(&self.compiled.datasets[level.dataset]) {
                collector.add(|| Reason::Unreadable {
                    column: "parent.".repeat(up) + column,
                    cause,
                    rule: None,
                });
                restraints.unreadable = NEVER;
            }
        }
        restraints
    }

    /// Keeps the record indefinitely if the action would release a linked file whose path is unusable. The file could
    /// not be removed, and would be left with no row.
    fn bad_paths(
        &self,
        record: &LoadedRecord,
        action: Action,
        collector: &mut ReasonCollector,
    ) -> Restraints {
        let mut restraints = Restraints::default();
        for link in
            self.compiled.datasets[record.dataset].files.iter().filter(|link| link.is_released_by(action))
        {
            if let Err(cause) = link.paths(link.value(record)) {
                collector.add(|| Reason::Unreadable { column: link.column.path(), cause, rule: None });
                restraints.unreadable = NEVER;
            }
        }
        restraints
    }

    /// Returns how long one rule's `keep_for` keeps the record. A period that has not started keeps it indefinitely.
    fn by_period(
        &self,
        clause: &Clause,
        record: &LoadedRecord,
        collector: &mut ReasonCollector,
    ) -> Restraints {
        let rule = self.compiled.rule(clause.rule);
        let none = Restraints::default();
        let Some(keep_for) = &rule.keep_for else { return none };
        let Some(mut doubt) = self.matches(clause, record, Purpose::Keep) else { return none };
        let end = match (keep_for, self.start(clause, record)) {
            (Length::Fixed(KeepFor::Forever), _) => Ok(Some(NEVER)),
            (_, Start::Unreadable(column_ref, cause)) => Err((column_ref, cause)),
            (_, Start::NoClock | Start::NotStarted) => Ok(None),
            (_, Start::At { start, .. }) if start == NEVER => Ok(None),
            (Length::Fixed(KeepFor::Period(period)), Start::At { start, .. }) => {
                Ok(Some(self.compiled.calendar().add(start, *period)))
            }
            (Length::FromData(period), Start::At { start, .. }) => self.end_of(period, start, clause, record),
        };
        doubt = end.err().or(doubt);
        let started = matches!(end, Ok(Some(_)));
        let until = end.ok().flatten().unwrap_or(NEVER);
        let id = || rule.id.clone();
        collector.add(|| match doubt {
            _ if until <= self.now.rules => Reason::FloorEnded { rule: id(), at: until },
            Some((column_ref, cause)) => {
                Reason::Unreadable { column: column_ref.path(), cause, rule: Some(id()) }
            }
            None if started => Reason::Floor { rule: id(), until: finite(until), basis: rule.basis.clone() },
            None => Reason::FloorNotStarted { rule: id(), columns: self.awaited(clause) },
        });
        if doubt.is_some() {
            Restraints { unreadable: until, ..none }
        } else {
            Restraints { floored: until, ..none }
        }
    }

    /// Keeps the record indefinitely if it is among the newest that one rule's `keep` asks for.
    fn by_count(
        &self,
        clause: &Clause,
        record: &LoadedRecord,
        collector: &mut ReasonCollector,
    ) -> Restraints {
        let rule = self.compiled.rule(clause.rule);
        let none = Restraints::default();
        let Some(keep) = rule.keep.as_ref().filter(|_| self.matches(clause, record, Purpose::Keep).is_some())
        else {
            return none;
        };
        if let Err((column, cause)) = self.counts_of(keep, clause, record) {
            collector.add(|| Reason::Unreadable {
                column: column.path(),
                cause,
                rule: Some(rule.id.clone()),
            });
            return Restraints { unreadable: NEVER, ..none };
        }
        let Rank::Kept(count) = record.rank(clause.rule) else { return none };
        collector.add(|| Reason::Counted { rule: rule.id.clone(), count, basis: rule.basis.clone() });
        Restraints { floored: NEVER, ..none }
    }
}
