//! Turning rules into filters, so that a database can skip rows that are certainly not worth judging.

use super::matcher::Matcher;
use super::{Clause, ColumnRef, CompiledPolicy};
use crate::base::Instant;
use crate::base::time::AFTER_PLACEHOLDERS;
use crate::policy::{Action, After, DatasetId};
use crate::store::Filter;

impl ColumnRef {
    /// Admits the rows in which the column is NULL, and in a column of times those with a placeholder for NULL.
    pub(super) fn maybe_unset(&self) -> Filter {
        let null = Filter::Null(self.name.clone());
        if !self.is_time {
            return null;
        }
        // Naming NULL apart keeps a store from scanning by this column in preference to the rule's `from`.
        let early = Filter::NotAfter {
            column: self.name.clone(),
            unit: self.format.unit,
            cutoff: AFTER_PLACEHOLDERS,
        };
        Filter::Or(vec![null, early])
    }
}

impl Clause {
    pub(super) fn tests_ancestors(&self) -> bool {
        self.when.iter().any(|matcher| matcher.column.up > 0)
    }

    /// For each `not` in the rule's `when`, its column and a clause that selects what it excludes.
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

    /// For each `not` in the rule's `when`, its column and a clause that selects the records which miss the rule
    /// only because that column is NULL.
    pub(crate) fn null_misses(&self, compiled: &CompiledPolicy) -> Vec<(String, Clause)> {
        let miss = |(at, matcher): (usize, &Matcher)| {
            let mut when = self.when.clone();
            when[at] = matcher.passed_over(compiled.calendar())?;
            Some((matcher.column.path(), Clause { rule: self.rule, when, from: Vec::new(), per: None }))
        };
        self.when.iter().enumerate().filter_map(miss).collect()
    }

    /// Admits every row that the rule's `when` may match.
    pub(crate) fn selection(&self) -> Filter {
        Filter::And(self.when.iter().map(Matcher::filter).collect()).bounded()
    }
}

impl CompiledPolicy {
    /// Admits every row on which one of the actions may be due by `now`, or whose clock has not
    /// started or cannot be read. Floors, holds and priorities only keep records, so it ignores them.
    pub(crate) fn candidates(&self, dataset: DatasetId, actions: &[Action], now: Instant) -> Filter {
        let spec = &self.datasets[dataset];
        let mut any = Vec::new();
        for clause in &spec.clauses {
            let rule = self.rule(clause.rule);
            if !actions.iter().any(|&action| rule.schedules(action)) {
                continue;
            }
            let mut all = vec![clause.selection()];
            if let Some(stamp) = spec.soft_delete.as_ref().filter(|_| rule.action == Action::SoftDelete) {
                all.push(stamp.maybe_unset());
            }
            if !clause.from.is_empty() && clause.from.iter().all(|column_ref| column_ref.up == 0) {
                let cutoff = match rule.after {
                    Some(After::Period(period)) => self.calendar().cutoff(now, period),
                    Some(After::Immediately) | None => now,
                };
                // A placeholder must be read to be reported, however long the period.
                let cutoff = cutoff.max(AFTER_PLACEHOLDERS);
                let bounds = clause.from.iter().map(|column_ref| Filter::NotAfter {
                    column: column_ref.name.clone(),
                    unit: column_ref.format.unit,
                    cutoff,
                });
                all.push(Filter::Or(bounds.collect()));
            }
            any.push(Filter::And(all));
        }
        Filter::Or(any).bounded()
    }
}
