//! What must happen before an action: approvals and archives.

use chrono::Datelike;

use super::matcher::{Purpose, Truth};
use super::{Clause, EvalContext, LoadedRecord};
use crate::base::NEVER;
use crate::base::time::Moment;
use crate::policy::{Action, DatasetId, Needs};

impl EvalContext<'_> {
    /// The approvals that an action on the record needs. Hiding it for an erasure can be undone, and needs no more than a rule would.
    pub(crate) fn needs(&self, record: &LoadedRecord, action: Action) -> Needs {
        if self.is_erasing() && action != Action::SoftDelete {
            self.needs_on_request(record)
        } else {
            self.needs_by_rule(record, action)
        }
    }

    /// The approvals that the record's own rules ask for. A rule that may match counts.
    fn needs_by_rule(&self, record: &LoadedRecord, action: Action) -> Needs {
        let asking = self.compiled.datasets[record.dataset]
            .clauses
            .iter()
            .map(|clause| (clause, self.compiled.rule(clause.rule).needs_before(action)));
        let matching = asking.filter(|(clause, needs)| !needs.is_empty() && self.may_ask(clause, record));
        matching.map(|(_, needs)| needs).collect()
    }

    /// Whether a rule that asks for an approval or an archive may match. An erasure's own soft delete does not excuse it.
    fn may_ask(&self, clause: &Clause, record: &LoadedRecord) -> bool {
        let mut tests = clause
            .when
            .iter()
            .filter(|matcher| !(self.is_erasing() && self.is_hidden_stamp(record, &matcher.column)));
        tests.all(|matcher| matcher.test(record, Purpose::Keep, self.compiled.calendar()) != Truth::No)
    }

    /// The approvals that a deletion on request needs: those of any rule that may match the record or an
    /// ancestor, whatever its action. Otherwise a record that needs one could be emptied child by child.
    pub(crate) fn needs_on_request(&self, record: &LoadedRecord) -> Needs {
        record
            .lineage()
            .flat_map(|level| Action::ALL.map(|action| self.needs_by_rule(level, action)))
            .collect()
    }

    /// The approvals in which a reviewer may have refused the record's deletion along with an ancestor's.
    pub(crate) fn vetoes(&self, record: &LoadedRecord, action: Action) -> Needs {
        let ancestors = record.lineage().skip(1).filter(|_| action == Action::Delete);
        ancestors.map(|ancestor| self.needs(ancestor, action)).collect()
    }

    /// The rules that ask for an archive before an action on the record, each with the level of its
    /// lineage that the rule is for. A rule that may match counts.
    ///
    /// `top` is the dataset whose record is due. The rules above it count only for a record whose floor
    /// gave way because of them, or with no `top`, for a deletion on request.
    pub(crate) fn archivals<'f>(
        &self,
        record: &'f LoadedRecord,
        action: Action,
        top: Option<DatasetId>,
    ) -> Vec<(usize, &'f LoadedRecord)> {
        let is_lifted = || {
            let mut clauses = self.compiled.datasets[record.dataset].clauses.iter();
            clauses.any(|clause| {
                self.compiled.rule(clause.rule).allows_archive
                    && self.matches(clause, record, Purpose::Keep).is_some()
            })
        };
        let levels = match record.lineage().position(|level| Some(level.dataset) == top) {
            Some(up) if !is_lifted() && !self.is_erasing() => up + 1,
            Some(_) | None => usize::MAX,
        };
        let mut found = Vec::new();
        for level in record.lineage().take(if action == Action::Delete { levels } else { 1 }) {
            let asking = self.compiled.datasets[level.dataset].clauses.iter().filter(|clause| {
                let rule = self.compiled.rule(clause.rule);
                rule.archive.as_ref().is_some_and(|archive| archive.on_erasure || !self.is_erasing())
                    && rule.schedules(action)
                    && self.may_ask(clause, level)
            });
            found.extend(asking.map(|clause| (clause.rule, level)));
        }
        found
    }

    /// The tenant and the year by which a rule's archive files a record.
    pub(crate) fn archive_group(&self, rule: usize, record: &LoadedRecord) -> (Option<String>, i32) {
        let spec = &self.compiled.datasets[record.dataset];
        let calendar = self.compiled.calendar();
        let columns =
            spec.clauses.iter().filter(|clause| clause.rule == rule).flat_map(|clause| &clause.from);
        let mut moments = columns
            .chain(&spec.dated_by)
            .filter_map(|column| column.format.read(record.get(column), calendar).ok()?);
        let year =
            match moments.find(|moment| *moment != Moment::At(NEVER)).unwrap_or(Moment::At(self.now.rules)) {
                Moment::At(instant) => calendar.local(instant).year(),
                Moment::Day(date, _) => date.year(),
            };
        (self.compiled.tenant_of(record).map(ToString::to_string), year)
    }

    /// Whether an archive gets the record itself, and not just a count of it, before the action.
    pub(super) fn is_copied(&self, record: &LoadedRecord, action: Action) -> bool {
        let copies = |(rule, _): &(usize, &LoadedRecord)| {
            self.compiled.rule(*rule).archive.as_ref().is_some_and(|archive| archive.aggregate.is_none())
        };
        self.archivals(record, action, None).iter().any(copies)
    }
}
