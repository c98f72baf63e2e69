//! What must happen before an action: approvals and archives.

use chrono::Datelike;

use super::matcher::Purpose;
use super::{Clause, ColumnRef, EvalContext, LoadedRecord};
use crate::base::NEVER;
use crate::base::time::Moment;
use crate::policy::{Action, DatasetId, Needs};

impl EvalContext<'_> {
    /// Returns the approvals that an action on the record needs.
    ///
    /// An erasure needs the same approvals as a deletion on request. Its soft delete is the exception: that can be
    /// undone, so it needs only what the rules require for a soft delete.
    pub(crate) fn needs(&self, record: &LoadedRecord, action: Action) -> Needs {
        if self.is_erasing() && action != Action::SoftDelete {
            self.needs_on_request(record)
        } else {
            self.needs_by_rule(record, action, |rule| self.is_at_stake(rule, record, action))
        }
    }

    /// Returns the approvals that the record's own rules require. A rule counts even if its match is in doubt.
    fn needs_by_rule(&self, record: &LoadedRecord, action: Action, counts: impl Fn(usize) -> bool) -> Needs {
        let asking = self.compiled.datasets[record.dataset]
            .clauses
            .iter()
            .map(|clause| (clause, self.compiled.rule(clause.rule).needs_before(action)));
        let matching = asking.filter(|(clause, needs)| {
            !needs.is_empty() && counts(clause.rule) && self.may_ask(clause, record)
        });
        matching.map(|(_, needs)| needs).collect()
    }

    /// Returns whether a rule that requires an approval or an archive may match the record.
    ///
    /// An erasure ignores tests on a soft-delete column that it may have set itself. Otherwise its own soft delete
    /// could exempt the record from the rule.
    fn may_ask(&self, clause: &Clause, record: &LoadedRecord) -> bool {
        // A parent that the application has deleted may have matched.
        let completed = clause
            .tests_ancestors()
            .then(|| self.holds.with_missing_ancestors(self.compiled, record))
            .flatten();
        let record = completed.as_ref().unwrap_or(record);
        let is_waived = |column: &ColumnRef| self.is_erasing() && self.is_erasure_stamp(record, column);
        clause.when.test(record, self.trial(Purpose::Keep), is_waived).is_some()
    }

    /// Returns the approvals that a deletion on request needs. These are the approvals of every rule that may match the
    /// record or an ancestor, whatever the rule's action. Otherwise a record that needs an approval could be emptied
    /// one child at a time.
    pub(crate) fn needs_on_request(&self, record: &LoadedRecord) -> Needs {
        record
            .lineage()
            .flat_map(|level| Action::ALL.map(|action| self.needs_by_rule(level, action, |_| true)))
            .collect()
    }

    /// Returns the approvals that deleting the record's ancestors needs. A reviewer who refused one of those has
    /// refused this record's deletion too.
    pub(crate) fn vetoes(&self, record: &LoadedRecord, action: Action) -> Needs {
        let ancestors = record.lineage().skip(1).filter(|_| action == Action::Delete);
        ancestors.map(|ancestor| self.needs(ancestor, action)).collect()
    }

    /// Returns the rules that require an archive before an action on the record. Each comes with the record or ancestor
    /// that it applies to. A rule counts even if its match is in doubt.
    ///
    /// `top` is the dataset of the record that is due. The rules of datasets above `top` count only in three cases:
    ///
    /// - The record has a floor that allows archiving, and that may have been lifted because of those rules.
    /// - The action is part of an erasure.
    /// - `top` is `None`, as it is for a deletion on request.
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
            Some(up) if record.origin().is_none() && !is_lifted() && !self.is_erasing() => up + 1,
            Some(_) | None => usize::MAX,
        };
        let mut found = Vec::new();
        for level in record.lineage().take(if action == Action::Delete { levels } else { 1 }) {
            let asking = self.compiled.datasets[level.dataset].clauses.iter().filter(|clause| {
                let rule = self.compiled.rule(clause.rule);
                rule.archive.as_ref().is_some_and(|archive| archive.on_erasure || !self.is_erasing())
                    && rule.schedules(action)
                    && self.is_at_stake(clause.rule, level, action)
                    && self.may_ask(clause, level)
            });
            found.extend(asking.map(|clause| (clause.rule, level)));
        }
        // A record that a `cascade` reaches is archived with the record that it refers to.
        found.extend(record.origin().into_iter().flat_map(|origin| self.archivals(origin, action, top)));
        found
    }

    /// Returns the tenant and the year under which a rule's archive files the record.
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

    /// Returns whether the record itself is archived before the action, and not just counted in an aggregate.
    pub(super) fn is_copied(&self, record: &LoadedRecord, action: Action) -> bool {
        let copies = |(rule, _): &(usize, &LoadedRecord)| {
            self.compiled.rule(*rule).archive.as_ref().is_some_and(|archive| archive.aggregate.is_none())
        };
        self.archivals(record, action, None).iter().any(copies)
    }
}
