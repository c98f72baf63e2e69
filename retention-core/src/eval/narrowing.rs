//! Turning rules into filters, so that the database can skip rows that certainly need no evaluation.

use super::matcher::Matcher;
use super::{Clause, ColumnRef, CompiledPolicy};
use crate::base::Instant;
use crate::base::time::AFTER_PLACEHOLDERS;
use crate::policy::{Action, After, DatasetId};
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
    pub(super) fn tests_ancestors(&self) -> bool {
        self.when.iter().any(|matcher| matcher.column.up > 0)
    }

    /// Returns, for each `not` in the rule's `when`, its column and a clause that selects the records that it excludes.
    pub(crate) fn exclusions(&self, compiled: &CompiledPolicy) -> Vec<(String, Clause)> {
        let excluded = self.when.iter().filter_map(|matcher| matcher.excluded(compiled.calendar()));
        excluded
            .map(|matcher| {
                (
                    matcher.column.path(),
                    Clause { rule: self.rule, when: vec![matcher], from: Vec::new(), per: None },
                )
            })
            .collect()
    }

    /// Returns, for each `not` in the rule's `when`, its column and a clause that selects the records that miss the
    /// rule only because that column is NULL.
    pub(crate) fn null_misses(&self, compiled: &CompiledPolicy) -> Vec<(String, Clause)> {
        let miss = |(index, matcher): (usize, &Matcher)| {
            let mut when = self.when.clone();
            when[index] = matcher.null_test(compiled.calendar())?;
            Some((matcher.column.path(), Clause { rule: self.rule, when, from: Vec::new(), per: None }))
        };
        self.when.iter().enumerate().filter_map(miss).collect()
    }

    /// Returns a filter that admits every row that the rule's `when` may match.
    pub(crate) fn selection(&self) -> Filter {
        Filter::And(self.when.iter().map(Matcher::filter).collect()).bounded()
    }
}

impl CompiledPolicy {
    /// Returns a filter that admits every row on which one of the actions may be due by `now`. It also admits rows
    /// whose clock has not started or cannot be read.
    ///
    /// The filter ignores floors, holds and priorities, because they can only keep records.
    pub(crate) fn candidates(&self, dataset: DatasetId, actions: &[Action], now: Instant) -> Filter {
        let spec = &self.datasets[dataset];
        let mut by_rule = Vec::new();
        for clause in &spec.clauses {
            let rule = self.rule(clause.rule);
            if !actions.iter().any(|&action| rule.schedules(action)) {
                continue;
            }
            let mut conditions = vec![clause.selection()];
            if let Some(stamp) = spec.soft_delete.as_ref().filter(|_| rule.action == Action::SoftDelete) {
                conditions.push(stamp.candidates());
            }
            if !clause.from.is_empty() && clause.from.iter().all(|column| column.up == 0) {
                let cutoff = match rule.after {
                    Some(After::Period(period)) => self.calendar().cutoff(now, period),
                    Some(After::Immediately) | None => now,
                };
                // However long the period is, rows with a placeholder date must be read so that they can be reported.
                let cutoff = cutoff.max(AFTER_PLACEHOLDERS);
                let bounds = clause.from.iter().map(|column| column.not_after(cutoff));
                conditions.push(Filter::Or(bounds.collect()));
            }
            by_rule.push(Filter::And(conditions));
        }
        Filter::Or(by_rule).bounded()
    }
}
