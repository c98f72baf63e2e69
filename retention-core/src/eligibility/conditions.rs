//! What must happen before an action: approvals and archives.

use chrono::Datelike;

use super::matcher::{Purpose, Truth};
use super::{Clause, Facts, Judge};
use crate::policy::{Action, Needs};
use crate::time::{Moment, NEVER};

impl Judge<'_> {
    /// The approvals that an action on the record needs. Hiding it for an erasure can be undone, and needs no more than a rule would.
    pub(crate) fn needs(&self, facts: &Facts, action: Action) -> Needs {
        if self.is_erasing() && action != Action::SoftDelete {
            self.needs_on_request(facts)
        } else {
            self.needs_by_rule(facts, action)
        }
    }

    /// The approvals that the record's own rules ask for. A rule that may match counts.
    fn needs_by_rule(&self, facts: &Facts, action: Action) -> Needs {
        let asking = self.book.shapes[facts.dataset]
            .clauses
            .iter()
            .map(|clause| (clause, self.book.rule(clause.rule).needs_before(action)));
        let matching = asking.filter(|(clause, needs)| !needs.is_empty() && self.may_ask(clause, facts));
        matching.map(|(_, needs)| needs).collect()
    }

    /// Whether a rule that asks for an approval or an archive may match. An erasure's own soft delete does not excuse it.
    fn may_ask(&self, clause: &Clause, facts: &Facts) -> bool {
        let mut tests = clause
            .when
            .iter()
            .filter(|matcher| !(self.is_erasing() && self.is_hidden_stamp(facts, &matcher.slot)));
        tests.all(|matcher| matcher.test(facts, Purpose::Keep, self.book.calendar()) != Truth::No)
    }

    /// The approvals that a deletion on request needs: those of any rule that may match the record or an
    /// ancestor, whatever its action. Otherwise a record that needs one could be emptied child by child.
    pub(crate) fn needs_on_request(&self, facts: &Facts) -> Needs {
        facts
            .lineage()
            .flat_map(|level| Action::ALL.map(|action| self.needs_by_rule(level, action)))
            .collect()
    }

    /// The approvals in which a reviewer may have refused the record's deletion along with an ancestor's.
    pub(crate) fn vetoes(&self, facts: &Facts, action: Action) -> Needs {
        let ancestors = facts.lineage().skip(1).filter(|_| action == Action::Delete);
        ancestors.map(|ancestor| self.needs(ancestor, action)).collect()
    }

    /// The rules that ask for an archive before an action on the record, each with the level of its
    /// lineage that the rule is for. A rule that may match counts.
    ///
    /// `top` is the dataset whose record is due. The rules above it count only for a record whose floor
    /// gave way because of them, or with no `top`, for a deletion on request.
    pub(crate) fn archivals<'f>(
        &self,
        facts: &'f Facts,
        action: Action,
        top: Option<usize>,
    ) -> Vec<(usize, &'f Facts)> {
        let is_lifted = || {
            let mut clauses = self.book.shapes[facts.dataset].clauses.iter();
            clauses.any(|clause| {
                self.book.rule(clause.rule).allows_archive
                    && self.matches(clause, facts, Purpose::Keep).is_some()
            })
        };
        let levels = match facts.lineage().position(|level| Some(level.dataset) == top) {
            Some(up) if !is_lifted() && !self.is_erasing() => up + 1,
            Some(_) | None => usize::MAX,
        };
        let mut found = Vec::new();
        for level in facts.lineage().take(if action == Action::Delete { levels } else { 1 }) {
            let asking = self.book.shapes[level.dataset].clauses.iter().filter(|clause| {
                let rule = self.book.rule(clause.rule);
                rule.archive.as_ref().is_some_and(|archive| archive.on_erasure || !self.is_erasing())
                    && rule.schedules(action)
                    && self.may_ask(clause, level)
            });
            found.extend(asking.map(|clause| (clause.rule, level)));
        }
        found
    }

    /// The tenant and the year by which a rule's archive files a record.
    pub(crate) fn shelf(&self, rule: usize, facts: &Facts) -> (Option<String>, i32) {
        let shape = &self.book.shapes[facts.dataset];
        let calendar = self.book.calendar();
        let columns =
            shape.clauses.iter().filter(|clause| clause.rule == rule).flat_map(|clause| &clause.from);
        let mut moments = columns
            .chain(&shape.dated_by)
            .filter_map(|slot| slot.format.read(facts.get(slot), calendar).ok()?);
        let year =
            match moments.find(|moment| *moment != Moment::At(NEVER)).unwrap_or(Moment::At(self.now.rules)) {
                Moment::At(instant) => calendar.local(instant).year(),
                Moment::Day(date, _) => date.year(),
            };
        (self.book.tenant_of(facts).map(ToString::to_string), year)
    }

    /// Whether an archive gets the record itself, and not just a count of it, before the action.
    pub(super) fn is_copied(&self, facts: &Facts, action: Action) -> bool {
        let copies = |(rule, _): &(usize, &Facts)| {
            self.book.rule(*rule).archive.as_ref().is_some_and(|archive| archive.aggregate.is_none())
        };
        self.archivals(facts, action, None).iter().any(copies)
    }
}
