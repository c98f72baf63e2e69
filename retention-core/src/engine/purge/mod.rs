//! Goes through the datasets and disposes of what is due.
//!
//! The work is split by how long its state lives:
//!
//! | Type | Lives for | What it does |
//! |---|---|---|
//! | [`Purge`], with its [`Run`] | A whole run or plan | Decides in which order the datasets are scanned. |
//! | [`DatasetScan`] | One pass over one dataset | Reads candidates with no lock, and splits and retries batches. |
//! | [`Batch`](batch::Batch) | One attempt at some records | Reads and evaluates them again under the fence. |
//!
//! Only the batch's evaluation counts. It ends in steps, which go to an [`Executor`]. A run's executor hands them to
//! the [write path](super::write). A plan's executor only counts and remembers them.

mod archive_erasure;
mod archive_expiry;
mod batch;
mod changes;
mod deletions;
mod erasing;
mod executor;
mod large_families;
mod owned;
mod planner;
mod queue;
mod retries;
mod runner;
mod scan;
mod selection;
mod sequence;
mod shredding;
mod single_pass;
mod sizer;
mod tally;
mod throttle;
mod totals;

use std::collections::{BTreeMap, BTreeSet};

use crate::base::{Actor, ApprovalId, Key, NotificationId};
use crate::engine::Result;
use crate::engine::approval::gate::ApprovalGate;
use crate::engine::load::{Extra, Reader, RootRecord};
use crate::engine::options::RunOptions;
use crate::engine::report::{DatasetReport, Failure, Report};
use crate::engine::write::{Release, Step, Writer};
use crate::eval::RunMode;
use crate::policy::{Action, DatasetId};
use executor::Executor;
use foldhash::HashSet;
use planner::Planner;
use runner::Runner;
use scan::DatasetScan;
use selection::{CHANGES, Selection};
use tally::Tally;
use throttle::Throttle;
use totals::Totals;

/// The purpose of a scan, in the order in which a run makes them. Keys are destroyed first, while their records still
/// name them. Deletions come before changes, so that nothing is rewritten or moved only to be deleted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Pass {
    Shred,
    Delete,
    Change,
}

impl Pass {
    fn actions(self) -> &'static [Action] {
        match self {
            Pass::Shred => &[Action::Shred],
            Pass::Delete => &[Action::Delete],
            Pass::Change => &CHANGES,
        }
    }

    /// Returns what must be loaded for this pass, besides the columns that the evaluator reads.
    fn extra_columns(self, reader: &Reader<'_>, dataset: DatasetId) -> Extra {
        let anonymizes = self == Pass::Change && reader.schedules(dataset, Action::Anonymize);
        if anonymizes { Extra::Anonymized } else { Extra::None }
    }
}

/// The result of a purge, with what is needed to close its run.
pub(crate) struct Purged {
    pub(crate) report: Report,
    /// Whether the rules were applied. They are not in an erasure or a deletion on request.
    pub(crate) is_run: bool,
    /// The notification that is sent instead of the run's final one if the run never finishes.
    pub(crate) notice: Option<NotificationId>,
    /// The approved requests whose records still wait for another approval.
    pub(crate) unfinished: BTreeSet<ApprovalId>,
}

/// The state that all scans and batches of one run or plan share.
struct Run<'a> {
    reader: &'a Reader<'a>,
    options: &'a RunOptions,
    selection: Selection,
    throttle: Throttle<'a>,
    gate: ApprovalGate<'a>,
    totals: Totals<'a>,
    /// In a deletion on request, the owned records that it has let go of.
    releases: Vec<Release>,
}

impl Run<'_> {
    fn tally(&self) -> Tally {
        Tally::new(self.options.listed)
    }

    /// Lists the records of some steps that a dry run has taken, as a plan does.
    fn list_if_rehearsed(&mut self, steps: &[Step]) {
        if self.reader.engine.is_rehearsal {
            self.totals.list_going(steps, self.options.going);
        }
    }

    /// Waits for the rate limit and the replicas, and returns whether the run is to go on.
    async fn await_turn(&mut self) -> Result<bool> {
        self.throttle.await_batch(&self.reader.engine.store, self.totals.changes()).await
    }

    /// Returns whether the run reaches the records of any of these tables. A table that the policy lacks is reached
    /// only by a run of every dataset.
    fn reaches<'t>(&self, mut tables: impl Iterator<Item = &'t String>) -> bool {
        let compiled = &self.reader.schema.compiled;
        tables.any(|table| {
            compiled.by_table(table).map_or(self.options.datasets.is_empty(), |dataset| {
                compiled.carriers(dataset).iter().any(|&carrier| self.selection.datasets[carrier])
            })
        })
    }
}

/// One run or plan, from its first scan to its report.
pub(crate) struct Purge<'a> {
    run: Run<'a>,
    executor: Box<dyn Executor + 'a>,
    /// What the latest scan for each pass and dataset has left.
    left: BTreeMap<(Pass, DatasetId), Tally>,
}

impl<'a> Purge<'a> {
    /// Prepares to find out what a run would do to these datasets.
    pub(crate) fn plan(reader: &'a Reader<'a>, options: &'a RunOptions, datasets: &[DatasetId]) -> Self {
        Purge::new(reader, options, datasets, None, false, Box::new(Planner::new(reader.schema)))
    }

    /// Prepares to dispose of records of these datasets.
    pub(crate) fn run(
        reader: &'a Reader<'a>,
        options: &'a RunOptions,
        datasets: &[DatasetId],
        writer: Writer<'a>,
    ) -> Self {
        let actor = Some(writer.actor);
        Purge::new(
            reader,
            options,
            datasets,
            actor,
            writer.is_on_request(),
            Box::new(Runner::new(writer, options)),
        )
    }

    fn new(
        reader: &'a Reader<'a>,
        options: &'a RunOptions,
        datasets: &[DatasetId],
        actor: Option<&'a Actor>,
        on_request: bool,
        executor: Box<dyn Executor + 'a>,
    ) -> Self {
        let compiled = &reader.schema.compiled;
        let is_plan = actor.is_none();
        reader.overlay().is_plan = is_plan;
        let selected = compiled.datasets.keys().map(|dataset| datasets.contains(&dataset)).collect();
        let run = Run {
            reader,
            options,
            selection: Selection { datasets: selected, on_request, is_plan },
            throttle: Throttle::new(options),
            gate: ApprovalGate::new(actor, on_request),
            totals: Totals::new(compiled, is_plan, reader.engine.is_rehearsal),
            releases: Vec::new(),
        };
        Purge { run, executor, left: BTreeMap::new() }
    }

    /// Continues the erasures, and applies every selected rule. A dataset that fails is reported, and does not stop the
    /// others.
    pub(crate) async fn apply_rules(mut self) -> Purged {
        let compiled = &self.run.reader.schema.compiled;
        let order = self.selected_in_order();
        let needing = |pass: Pass| -> Vec<DatasetId> {
            let has_rule = |&dataset: &DatasetId| {
                pass.actions().iter().any(|&action| compiled.schedules(dataset, action))
                    || (pass == Pass::Delete && compiled.is_owned(dataset))
            };
            order.iter().copied().filter(has_rule).collect()
        };
        self.executor.recover(&mut self.run).await;
        self.apply_erasures(RunMode::Erasures).await;
        for dataset in needing(Pass::Shred) {
            self.scan(Pass::Shred, dataset, false).await;
        }
        self.delete_until_nothing_is_freed(&needing(Pass::Delete)).await;
        for dataset in needing(Pass::Change) {
            self.scan(Pass::Change, dataset, false).await;
        }
        // An owner that is anonymised may have let go of what it owned.
        let is_released_by_change = |&dataset: &DatasetId| {
            compiled.is_owned(dataset)
                && compiled
                    .with_all_above(dataset)
                    .skip(1)
                    .any(|above| compiled.schedules(above, Action::Anonymize))
        };
        self.delete_until_nothing_is_freed(&Vec::from_iter(
            order.iter().copied().filter(is_released_by_change),
        ))
        .await;
        if let Err(error) = archive_expiry::expire_all(&mut self.run, &mut *self.executor).await {
            self.run
                .totals
                .archives
                .fail(Failure::because("the register of archives could not be read", &error));
        }
        let shown = order.iter().flat_map(|&dataset| compiled.reach(dataset)).collect();
        self.finish(shown, true)
    }

    /// Deletes one record and its descendants, without waiting for a rule.
    pub(crate) async fn delete_on_request(mut self, root: RootRecord) -> Purged {
        let mut scan = DatasetScan::new(&mut self.run, &mut *self.executor, Pass::Delete, root.dataset);
        scan.dispose(vec![root.key]).await;
        scan.dispose_of_skipped().await;
        self.left.insert((Pass::Delete, root.dataset), scan.tally);
        // What the family owned goes only if nothing else refers to it, so that is not part of the request.
        self.run.selection.on_request = false;
        while let Some(Release { dataset, records, .. }) = self.run.releases.pop() {
            let mut scan = DatasetScan::new(&mut self.run, &mut *self.executor, Pass::Delete, dataset);
            let keys: HashSet<Key> = records.into_iter().map(|(key, _)| key).collect();
            scan.dispose(Vec::from_iter(keys)).await;
            self.left.entry((Pass::Delete, dataset)).or_insert(scan.tally);
        }
        let shown = self.run.reader.schema.compiled.reach(root.dataset);
        self.finish(shown, false)
    }

    /// Continues the erasures, and applies no rule.
    pub(crate) async fn erase(mut self, mode: RunMode) -> Purged {
        self.executor.recover(&mut self.run).await;
        self.apply_erasures(mode).await;
        self.finish(Vec::new(), false)
    }

    fn selected_in_order(&self) -> Vec<DatasetId> {
        let mut order = sequence::referrers_first(self.run.reader.schema);
        order.retain(|&dataset| self.run.selection.datasets[dataset]);
        order
    }

    /// Scans for deletions, and scans again wherever a record was blocked by one that may have been deleted since.
    async fn delete_until_nothing_is_freed(&mut self, datasets: &[DatasetId]) {
        let mut pending = datasets.to_vec();
        let mut deleted_before = BTreeMap::new();
        // In a chain of references, each deletion frees the next record. Reversing the scan on each pass follows the
        // chain in either direction.
        let mut reverse = false;
        while !pending.is_empty() && self.run.throttle.stopped().is_none() {
            for dataset in pending {
                deleted_before.insert(dataset, self.run.totals.deleted);
                self.scan(Pass::Delete, dataset, reverse).await;
            }
            let may_be_freed = |dataset: &DatasetId| {
                self.left
                    .get(&(Pass::Delete, *dataset))
                    .is_some_and(|left| left.waits && left.error.is_none())
                    && deleted_before.get(dataset).is_some_and(|&before| before < self.run.totals.deleted)
            };
            pending = datasets.iter().copied().filter(may_be_freed).collect();
            reverse = !reverse;
        }
    }

    async fn scan(&mut self, pass: Pass, dataset: DatasetId, reverse: bool) {
        if self.run.throttle.may_go_on() {
            let tally = Box::pin(
                DatasetScan::new(&mut self.run, &mut *self.executor, pass, dataset).complete(reverse),
            )
            .await;
            self.left.insert((pass, dataset), tally);
        }
    }

    /// Makes the report. It has a line for each dataset that is `shown`, even if nothing was due there.
    fn finish(self, shown: Vec<DatasetId>, is_run: bool) -> Purged {
        let Run { reader, selection, throttle, gate, mut totals, .. } = self.run;
        let compiled = &reader.schema.compiled;
        for dataset in shown {
            totals.of(dataset);
        }
        for ((_, dataset), tally) in self.left {
            tally.add_to(dataset, &mut totals.datasets);
        }
        let named =
            |(dataset, counts): (DatasetId, DatasetReport)| (compiled.datasets[dataset].name.clone(), counts);
        let report = Report {
            plan: selection.is_plan,
            as_of: reader.as_of,
            policy: compiled.policy.hash().to_owned(),
            datasets: totals.datasets.into_iter().map(named).collect(),
            archives: totals.archives,
            warnings: totals.warnings.into_iter().chain(totals.losses.warnings(selection.is_plan)).collect(),
            stopped: throttle.stopped(),
            evidence: self.executor.evidence(),
            certificate: None,
            closing_error: None,
            closing_error_code: None,
            pending_approvals: Vec::new(),
            erasures: Vec::new(),
            service_failures: Vec::new(),
            space: None,
            space_error: None,
            space_error_code: None,
            personal: reader.schema.personal_datasets(),
        };
        Purged { report, is_run, notice: self.executor.notice(), unfinished: gate.unfinished }
    }
}
