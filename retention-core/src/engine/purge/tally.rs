//! Counts the records that a scan does not dispose of.

use std::collections::BTreeMap;

use crate::base::Key;
use crate::engine::report::{DatasetReport, Failure, LeftRecord, Leftover};
use crate::eval::{CompiledPolicy, LoadedRecord, Route};
use crate::policy::DatasetId;

const MOST_VANISHED: usize = 10_000;

/// The records that a scan or a batch has left, by the reason for leaving them.
pub(super) struct Tally {
    counts: BTreeMap<(DatasetId, Leftover), u64>,
    /// The first few records of each kind. They all belong to the dataset that is being scanned.
    listed: BTreeMap<Leftover, Vec<LeftRecord>>,
    most_listed: usize,
    /// Whether some record is blocked by one that a run may yet delete.
    pub(super) waits: bool,
    /// The records that other transactions had locked, and that are to be tried again.
    pub(super) skipped: Vec<Key>,
    /// Some of the records that were no longer found by their keys.
    pub(super) vanished: Vec<Key>,
    pub(super) error: Option<Failure>,
}

impl Tally {
    pub(super) fn new(most_listed: usize) -> Tally {
        Tally {
            counts: BTreeMap::new(),
            listed: BTreeMap::new(),
            most_listed,
            waits: false,
            skipped: Vec::new(),
            vanished: Vec::new(),
            error: None,
        }
    }

    pub(super) fn count(&mut self, dataset: DatasetId, kind: Leftover, records: u64) {
        *self.counts.entry((dataset, kind)).or_default() += records;
    }

    /// Lists a record if there is still room. Its reasons are worked out only then.
    pub(super) fn list(
        &mut self,
        compiled: &CompiledPolicy,
        record: &LoadedRecord,
        kind: Leftover,
        error: Option<&Failure>,
        route: impl FnOnce() -> Route,
    ) {
        let listed = self.listed.entry(kind).or_default();
        if listed.len() < self.most_listed && kind != Leftover::NotStarted {
            let key = record.shown_key(compiled);

            listed.push(LeftRecord::new(key, kind, route().reasons(), error));
        }
    }

    /// Counts and lists a single record, without its family.
    pub(super) fn leave(
        &mut self,
        compiled: &CompiledPolicy,
        record: &LoadedRecord,
        kind: Leftover,
        route: impl FnOnce() -> Route,
    ) {
        self.count(record.dataset, kind, 1);
        self.list(compiled, record, kind, None, route);
    }

    /// Counts as failed some records that looked due, but that could not be evaluated or disposed of.
    pub(super) fn fail_unevaluated(
        &mut self,
        compiled: &CompiledPolicy,
        dataset: DatasetId,
        keys: &[Key],
        error: &Failure,
    ) {
        self.count(dataset, Leftover::Failed, keys.len() as u64);
        let listed = self.listed.entry(Leftover::Failed).or_default();
        let record = |key: &Key| {
            LeftRecord::new(compiled.datasets[dataset].shown(key), Leftover::Failed, Vec::new(), Some(error))
        };
        listed.extend(keys.iter().take(self.most_listed.saturating_sub(listed.len())).map(record));
    }

    pub(super) fn merge(&mut self, other: Tally) {
        other.counts.into_iter().for_each(|((dataset, kind), records)| self.count(dataset, kind, records));
        for (kind, records) in other.listed {
            let listed = self.listed.entry(kind).or_default();
            listed.extend(records.into_iter().take(self.most_listed.saturating_sub(listed.len())));
        }
        self.waits |= other.waits;
        self.skipped.extend(other.skipped);
        self.vanished
            .extend(other.vanished.into_iter().take(MOST_VANISHED.saturating_sub(self.vanished.len())));
    }

    pub(super) fn has(&self, kind: Leftover) -> bool {
        self.counts.iter().any(|((_, counted), count)| *counted == kind && *count > 0)
    }

    pub(super) fn only_failures(mut self) -> Tally {
        self.counts.retain(|(_, kind), _| *kind == Leftover::Failed);
        self.listed.retain(|kind, _| *kind == Leftover::Failed);
        self
    }

    pub(super) fn add_to(self, scanned: DatasetId, reports: &mut BTreeMap<DatasetId, DatasetReport>) {
        for ((dataset, kind), records) in self.counts {
            reports.entry(dataset).or_default().add(kind, records);
        }
        let report = reports.entry(scanned).or_default();
        report.left.extend(self.listed.into_values().flatten());
        if let Some(failure) = self.error.filter(|_| report.error.is_none()) {
            report.fail(failure);
        }
    }
}
