//! What a run has done so far, or what a plan has found that a run would do.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashSet;

use crate::base::{Problem, finite};
use crate::engine::registers::Losses;
use crate::engine::report::{ArchiveCounts, DatasetReport, GoingRecord, telemetry};
use crate::engine::write::{Operation, Step, StepRecord};
use crate::eval::CompiledPolicy;
use crate::policy::{Action, DatasetId};

/// The counts that accumulate over all scans. The records that a scan leaves are in its [`Tally`](super::tally::Tally)
/// instead, which is replaced when the dataset is scanned again.
pub(super) struct Totals<'a> {
    compiled: &'a CompiledPolicy,
    is_plan: bool,
    is_rehearsal: bool,
    pub(super) datasets: BTreeMap<DatasetId, DatasetReport>,
    /// How many records have been deleted, in all datasets.
    pub(super) deleted: u64,
    pub(super) archives: ArchiveCounts,
    pub(super) warnings: Vec<Problem>,
    pub(super) losses: Losses,
}

impl<'a> Totals<'a> {
    pub(super) fn new(compiled: &'a CompiledPolicy, is_plan: bool, is_rehearsal: bool) -> Self {
        Totals {
            compiled,
            is_plan,
            is_rehearsal,
            datasets: BTreeMap::new(),
            deleted: 0,
            archives: ArchiveCounts::default(),
            warnings: Vec::new(),
            losses: Losses::default(),
        }
    }

    pub(super) fn of(&mut self, dataset: DatasetId) -> &mut DatasetReport {
        self.datasets.entry(dataset).or_default()
    }

    /// Returns how many records have been disposed of or detached.
    pub(super) fn changes(&self) -> u64 {
        self.datasets.values().map(|counts| counts.due + counts.detached).sum()
    }

    /// Counts the records of some steps that have been taken.
    pub(super) fn count(&mut self, steps: &[Step]) {
        // A record that is soft-deleted and anonymised at once is still one record.
        let mut changed = HashSet::default();
        for Step { dataset, operation, records } in steps {
            let all = records.len() as u64;
            match operation.action() {
                None if matches!(operation, Operation::Unlink(_)) => {}
                None => self.of(*dataset).detached += all,
                Some(Action::Delete) => self.count_action(*dataset, Action::Delete, all, all),
                Some(action) => {
                    let distinct =
                        records.iter().filter(|(record, _)| changed.insert(Arc::as_ptr(record))).count();
                    self.count_action(*dataset, action, all, distinct as u64);
                }
            }
        }
    }

    /// Lists the records of some steps. Each dataset's list keeps the `most` that fell due first.
    pub(super) fn list_going(&mut self, steps: &[Step], most: usize) {
        let compiled = self.compiled;
        for step in steps.iter().filter(|_| most > 0) {
            let Some(action) = step.operation.action() else { continue };
            let going = &mut self.of(step.dataset).going;
            let last = going.get(most - 1).map(|record| record.due_at);
            let earlier = step
                .records
                .iter()
                .filter(|(_, cause)| last.is_none_or(|last| finite(cause.timing.due) < last));
            going.extend(earlier.map(|(record, cause)| GoingRecord {
                key: record.shown_key(compiled),
                action,
                rule: cause.timing.rule.map(|rule| compiled.rule(rule).id.clone()),
                request: cause.timing.request,
                due_at: finite(cause.timing.due),
            }));
            going.sort_by_key(|record| record.due_at);
            going.truncate(most);
        }
    }

    /// Counts an action on some records. `distinct` is how many of them have not been counted for another action.
    pub(super) fn count_action(&mut self, dataset: DatasetId, action: Action, records: u64, distinct: u64) {
        if !self.is_plan && !self.is_rehearsal {
            telemetry::disposed(&self.compiled.datasets[dataset].name, action, records);
        }
        let disposed = if self.is_plan { 0 } else { distinct };
        let counts = self.of(dataset);
        *counts.actions.entry(action).or_default() += records;
        counts.due += distinct;
        counts.disposed += disposed;
        self.deleted += if action == Action::Delete { records } else { 0 };
    }

    pub(super) fn count_archived(&mut self, records: impl Iterator<Item = StepRecord>, steps: &[Step]) {
        let distinct: HashSet<_> = records
            .map(|(step, row)| (steps[step].dataset, Arc::as_ptr(&steps[step].records[row].0)))
            .collect();
        distinct.into_iter().for_each(|(dataset, _)| self.of(dataset).archived += 1);
    }

    pub(super) fn count_files_due(&mut self, steps: &[Step]) {
        for step in steps {
            let links = self.compiled.datasets[step.dataset].files.iter();
            for link in links.filter(|link| step.releases(self.compiled, link)) {
                let named = step.records.iter().filter(|(record, _)| {
                    link.paths(link.value(record)).is_ok_and(|paths| !paths.is_empty())
                });
                self.of(step.dataset).files.linked += named.count() as u64;
            }
        }
    }
}
