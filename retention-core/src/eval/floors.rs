//! What keeps a record from an action until some time: rules' minimums, exceptions, and doubt.

use super::context::{Restraints, Start};
use super::matcher::Purpose;
use super::{Clause, EvalContext, LoadedRecord, Rank, ReasonCollector};
use crate::base::{NEVER, Reason, finite};
use crate::policy::{Action, KeepFor};

impl EvalContext<'_> {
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

    /// What keeps an archive's copy of a record: its holds, and all that would keep the record itself from being deleted.
    pub(crate) fn restraints_on_copy(
        &self,
        record: &LoadedRecord,
        collector: &mut ReasonCollector,
    ) -> Restraints {
        let restraints = self.held(record, collector).and(self.excepted(record, collector));
        // Only a live ancestor has a rank. It binds an erasure, which no rule of the copy's own lets leave.
        let is_ranked = self.is_erasing() && record.ranks.get().is_some();
        self.compiled.datasets[record.dataset].clauses.iter().fold(restraints, |restraints, clause| {
            let restraints = restraints.and(self.by_period(clause, record, collector));
            if is_ranked { restraints.and(self.by_count(clause, record, collector)) } else { restraints }
        })
    }

    /// The floors of the record's ancestors. Only a rule of its own lets a child leave a floored
    /// parent, or an invoice that must be kept could be emptied line by line.
    pub(super) fn floors_above(
        &self,
        record: &LoadedRecord,
        action: Action,
        collector: &mut ReasonCollector,
    ) -> Restraints {
        let mut restraints = Restraints::default();
        for (child, ancestor) in record.lineage().zip(record.lineage().skip(1)) {
            if !self.is_erasing() && self.eligible(child, action).is_ok() {
                break;
            }
            let mut its_notes = ReasonCollector::on();
            restraints = restraints.and(self.floors(ancestor, action, &mut its_notes));
            for reason in its_notes.into_vec() {
                collector.add(|| Reason::Ancestor {
                    dataset: self.compiled.datasets[ancestor.dataset].name.clone(),
                    key: ancestor.shown_key(self.compiled),
                    reason: reason.into(),
                });
            }
        }
        restraints
    }

    /// Whether the record or an ancestor cannot be told from others, so that no hold on it can be ruled out.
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

    /// A row that names a file which cannot be found must stay, or the file would be orphaned.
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
            if let Err(cause) = link.paths(record.get(&link.column)) {
                collector.add(|| Reason::Unreadable { column: link.column.path(), cause, rule: None });
                restraints.unreadable = NEVER;
            }
        }
        restraints
    }

    fn by_period(
        &self,
        clause: &Clause,
        record: &LoadedRecord,
        collector: &mut ReasonCollector,
    ) -> Restraints {
        let rule = self.compiled.rule(clause.rule);
        let none = Restraints::default();
        let Some(keep_for) = rule.keep_for else { return none };
        let Some(mut doubt) = self.matches(clause, record, Purpose::Keep) else { return none };
        let (until, started) = match keep_for {
            KeepFor::Forever => (NEVER, true),
            KeepFor::Period(period) => match self.start(clause, record) {
                Start::At { start, .. } => (self.compiled.calendar().add(start, period), start != NEVER),
                Start::NoClock | Start::NotStarted => (NEVER, false),
                Start::Unreadable(column_ref, cause) => {
                    doubt = Some((column_ref, cause));
                    (NEVER, false)
                }
            },
        };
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

    fn by_count(
        &self,
        clause: &Clause,
        record: &LoadedRecord,
        collector: &mut ReasonCollector,
    ) -> Restraints {
        let rule = self.compiled.rule(clause.rule);
        let none = Restraints::default();
        if rule.keep.is_none() || self.matches(clause, record, Purpose::Keep).is_none() {
            return none;
        }
        let Rank::Kept(count) = record.rank(clause.rule) else { return none };
        collector.add(|| Reason::Counted { rule: rule.id.clone(), count, basis: rule.basis.clone() });
        Restraints { floored: NEVER, ..none }
    }
}
