//! Turning rules into filters, so that the database can skip rows that certainly need no evaluation.

use super::predicate::{Condition, Predicate};
use super::{Clause, ColumnRef, CompiledPolicy};
use crate::base::Instant;
use crate::base::time::AFTER_PLACEHOLDERS;
use crate::policy::{Action, DatasetId};
use crate::store::Filter;

impl ColumnRef {
    /// Returns a filter for the rows in which the column is NULL. In a column of times it also admits placeholders for
    /// NULL.
    pub(super) fn maybe_unset(&self) -> Filter {
        let null = Filter::Null(self.name.clone());
        if !self.is_time && self.format.unset.is_empty() {
            return null;
        }
        // The separate test for NULL stops a store from scanning by this column instead of by the rule's `from`.
        Filter::Or(vec![null, self.not_after(AFTER_PLACEHOLDERS)])
    }
}

impl Clause {
    /// Returns whether the rule could say something else of a record whose ancestor had not been deleted.
    pub(super) fn tests_ancestors(&self) -> bool {
        self.when
            .columns()
            .chain(&self.amounts)
            .chain(self.from.iter().filter(|_| self.is_last_activity))
            .any(|column| column.up > 0)
    }

    /// Returns, for each `not` in the rule's `when`, its column and a clause that selects the records that it excludes.
    pub(crate) fn exclusions(&self, compiled: &CompiledPolicy) -> Vec<(String, Clause)> {
        let excluded = |condition: &Condition| {
            let Condition::Value(matcher) = condition else { return None };
            Some((
                matcher.column.path(),
                self.selecting(vec![Condition::Value(matcher.excluded(compiled.calendar())?)]),
            ))
        };
        self.when.0.iter().flatten().filter_map(excluded).collect()
    }

    /// Returns, for each `not` in the rule's `when`, its column and a clause that selects the records that miss the
    /// rule only because that column is NULL.
    pub(crate) fn null_misses(&self, compiled: &CompiledPolicy) -> Vec<(String, Clause)> {
        let [conditions] = self.when.0.as_slice() else { return Vec::new() };
        let miss = |(index, condition): (usize, &Condition)| {
            let Condition::Value(matcher) = condition else { return None };
            let mut conditions = conditions.clone();
            conditions[index] = Condition::Value(matcher.null_test(compiled.calendar())?);
            Some((matcher.column.path(), self.selecting(conditions)))
        };
        conditions.iter().enumerate().filter_map(miss).collect()
    }

    fn selecting(&self, conditions: Vec<Condition>) -> Clause {
        Clause { when: Predicate(vec![conditions]), ..self.clone() }
    }

    /// Returns a filter that admits every row that the rule's `when` may match at `now`.
    pub(crate) fn selection(&self, compiled: &CompiledPolicy, now: Instant) -> Filter {
        self.when.filter(compiled.calendar(), now).bounded()
    }
}

impl CompiledPolicy {
    /// Returns a filter that admits every row on which one of the actions may be due by `now`. It also admits rows
    /// whose clock has not started or cannot be read.
    ///
    /// The filter ignores floors, holds and priorities, because they can only keep records.
    pub(crate) fn candidates(&self, dataset: DatasetId, actions: &[Action], now: Instant) -> Filter {
        let spec = &self.datasets[dataset];
        // The loss of its last owner can make any record due.
        if actions.contains(&Action::Delete) && self.is_owned(dataset) {
            return Filter::All;
        }
        let mut by_rule = Vec::new();
        for clause in &spec.clauses {
            let rule = self.rule(clause.rule);
            if !actions.iter().any(|&action| rule.schedules(action)) {
                continue;
            }
            let mut conditions = vec![clause.selection(self, now)];
            if let Some(stamp) = spec.soft_delete.as_ref().filter(|_| rule.action == Action::SoftDelete) {
                conditions.push(stamp.candidates());
            }
            let cutoff = rule.shortest_delay().map_or(now, |period| self.calendar().cutoff(now, period));
            // However long the period is, rows with a placeholder date must be read so that they can be reported.
            let own = clause.from.iter().filter(|column| column.is_own());
            let bounds: Vec<Filter> =
                own.map(|column| column.not_after(cutoff.max(AFTER_PLACEHOLDERS))).collect();
            // One recent time shows that the last activity is recent too, whatever the linked rows have.
            if !bounds.is_empty() && (clause.is_last_activity || bounds.len() == clause.from.len()) {
                conditions.push(Filter::Or(bounds));
            }
            by_rule.push(Filter::And(conditions));
        }
        Filter::Or(by_rule).bounded()
    }
}
