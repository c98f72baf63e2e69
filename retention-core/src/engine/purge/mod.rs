//! Going through the datasets and disposing of what is due.
//!
//! A sweep reads candidates with no lock. It then hands those that look due to a batch, which takes
//! the fence, reads them again and judges them afresh. Only that second judgement counts, and in a
//! [`streak`] it is the only one.

mod archive_erasure;
mod archiving;
mod batches;
mod changes;
mod deletions;
mod erasing;
mod evidence;
mod expiry;
mod files;
mod gate;
mod intents;
mod large_families;
mod moves;
mod partitions;
mod queue;
mod recovery;
mod removal;
mod rows;
mod scan;
mod sequence;
mod shredding;
mod single_pass;
mod sizer;
mod step;
mod tally;
mod throttle;
mod write;

use std::collections::{BTreeMap, BTreeSet};

use tracing::Instrument;

use crate::base::{ApprovalId, NotificationId, Problem};
use crate::engine::approval::ledger::Nomination;
use crate::engine::external::journal::Header;
use crate::engine::load::{Reader, RootRecord};
use crate::engine::options::{Progress, RunOptions};
use crate::engine::registers::awaited::Losses;
use crate::engine::report::{ArchiveCounts, DatasetReport, Report};
use crate::eval::RunMode;
use crate::model::Archive;
use crate::policy::Action;
use batches::Attempt;
use sizer::BatchSizer;
use tally::Tally;
use throttle::Throttle;

pub(crate) use evidence::Writer;

/// What a sweep is for, in the order of a run. Keys go first, while their records still name them. Deletions come
/// before changes, so that nothing is rewritten or moved only to be deleted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Job {
    Shred,
    Delete,
    Change,
}

impl Job {
    fn actions(self) -> &'static [Action] {
        match self {
            Job::Shred => &[Action::Shred],
            Job::Delete => &[Action::Delete],
            Job::Change => &changes::CHANGES,
        }
    }
}

/// What a sweep leaves for the closing of its run.
pub(crate) struct Swept {
    pub(crate) report: Report,
    pub(crate) is_run: bool,
    /// The notification that stands in for the run's own, should it never end.
    pub(crate) notice: Option<NotificationId>,
    /// The approved requests that have records which wait for another approval.
    pub(crate) unfinished: BTreeSet<ApprovalId>,
}

pub(crate) struct Sweeper<'a> {
    reader: &'a Reader<'a>,
    options: &'a RunOptions,
    /// `None` in a plan.
    writer: Option<Writer<'a>>,
    /// For each dataset, whether its rules are being applied.
    selected: Vec<bool>,
    /// For each dataset, whether a plan will look at it again after deleting from it.
    revisited: Vec<bool>,
    on_request: bool,
    sizer: BatchSizer,
    throttle: Throttle<'a>,
    /// How often to try again after a failure that may pass.
    retries: u32,
    /// By dataset, what has been done. Unlike what was left, it stands when a sweep is repeated.
    done: BTreeMap<usize, DatasetReport>,
    /// What the latest sweep for each job and dataset left.
    left: BTreeMap<(Job, usize), Tally>,
    deleted: u64,
    nominations: Vec<Nomination>,
    unfinished: BTreeSet<ApprovalId>,
    /// The archives that have been begun for the present batch, and those among them that have been written.
    begun: Vec<Archive>,
    written: Vec<archiving::Written>,
    declared: Option<intents::Declared>,
    /// For each transaction that has committed, the archives to finish and the files to remove.
    aftermath: Vec<(Vec<archiving::Listed>, Vec<Header>)>,
    /// What failed outside the database in a batch that otherwise went through.
    trouble: Tally,
    archives: ArchiveCounts,
    warnings: Vec<Problem>,
    losses: Losses,
}

impl<'a> Sweeper<'a> {
    pub(crate) fn new(
        reader: &'a Reader<'a>,
        options: &'a RunOptions,
        writer: Option<Writer<'a>>,
        datasets: Vec<usize>,
    ) -> Self {
        reader.overlay().is_plan = writer.is_none();
        let mut selected = vec![false; reader.schema.compiled.datasets.len()];
        datasets.into_iter().for_each(|dataset| selected[dataset] = true);
        Sweeper {
            reader,
            options,
            writer,
            selected,
            revisited: sequence::revisited(reader.schema),
            on_request: false,
            sizer: BatchSizer::new(options, usize::MAX),
            throttle: Throttle::new(options),
            retries: options.retries,
            done: BTreeMap::new(),
            left: BTreeMap::new(),
            deleted: 0,
            nominations: Vec::new(),
            unfinished: BTreeSet::new(),
            begun: Vec::new(),
            written: Vec::new(),
            declared: None,
            aftermath: Vec::new(),
            trouble: Tally::new(options.listed),
            archives: ArchiveCounts::default(),
            warnings: Vec::new(),
            losses: Losses::default(),
        }
    }

    /// Goes on with the erasures, and applies every selected rule. A dataset that fails is reported, and the others go on.
    pub(crate) async fn sweep_all(mut self) -> Swept {
        let compiled = &self.reader.schema.compiled;
        let order: Vec<usize> = sequence::referrers_first(self.reader.schema)
            .into_iter()
            .filter(|&at| self.selected[at])
            .collect();
        self.recover().await;
        self.erase(RunMode::Erasures).await;
        for &dataset in order.iter().filter(|&&at| compiled.schedules(at, Action::Shred)) {
            self.sweep(Job::Shred, dataset, false).await;
        }
        let mut pending: Vec<usize> =
            order.iter().copied().filter(|&at| compiled.schedules(at, Action::Delete)).collect();
        let mut began_at = BTreeMap::new();
        // A chain of references frees one record after another. Turning round on each pass follows it
        // whichever way it runs.
        let mut reverse = false;
        while !pending.is_empty() && self.throttle.stopped().is_none() {
            for dataset in pending {
                began_at.insert(dataset, self.deleted);
                self.sweep(Job::Delete, dataset, reverse).await;
            }
            let may_be_freed = |at: &usize| {
                self.left.get(&(Job::Delete, *at)).is_some_and(|left| left.waits && left.error.is_none())
                    && began_at.get(at).is_some_and(|&then| then < self.deleted)
            };
            pending = order.iter().copied().filter(may_be_freed).collect();
            reverse = !reverse;
        }
        for dataset in order
            .into_iter()
            .filter(|&at| Job::Change.actions().iter().any(|&action| compiled.schedules(at, action)))
        {
            self.sweep(Job::Change, dataset, false).await;
        }
        if let Err(error) = self.expire_archives().await {
            self.archives.errors.push(format!("the register of archives could not be read: {error}"));
        }
        let selected = |at: &usize| self.selected[*at];
        let shown: Vec<usize> =
            (0..compiled.declared()).filter(selected).flat_map(|at| compiled.family(at)).collect();
        self.finish(shown)
    }

    pub(crate) async fn delete_on_request(mut self, top: RootRecord) -> Swept {
        self.on_request = true;
        let mut tally = self.tally();
        self.dispose(Job::Delete, top.dataset, vec![top.key], &mut tally).await;
        self.dispose_of_skipped(Job::Delete, top.dataset, &mut tally).await;
        self.left.insert((Job::Delete, top.dataset), tally);
        let shown = self.reader.schema.compiled.family(top.dataset);
        self.finish(shown)
    }

    async fn sweep(&mut self, job: Job, dataset: usize, reverse: bool) {
        if !self.throttle.may_go_on() {
            return;
        }
        let name = &self.reader.schema.compiled.datasets[dataset].name;
        let mut tally = self.tally();
        self.sizer = BatchSizer::new(
            self.options,
            if self.is_light(job, dataset) { usize::MAX } else { Reader::PAGE },
        );
        let span = tracing::info_span!("sweep", dataset = ?name, step = ?job, erasing = self.reader.mode() != RunMode::Rules);
        let scanned = match self.reader.mode() {
            RunMode::Rules => self.scan(job, dataset, reverse, &mut tally).instrument(span).await,
            RunMode::Erasures | RunMode::Erasure(_) => {
                self.scan_erased(job, dataset, &mut tally).instrument(span).await
            }
        };
        if let Err(error) = scanned {
            tally.error = Some(error.to_string());
        }
        tally.error = tally.error.or_else(|| self.reader.schema.obscured(dataset).map(str::to_owned));
        if tally.error.is_some() {
            // A database's message can quote a record, so it goes in the report and not in the log.
            tracing::warn!(dataset = ?name, "the sweep stopped early");
        }
        tracing::debug!(dataset = ?name, ?job, "swept");
        self.left.insert((job, dataset), tally);
    }

    /// Whether a batch only deletes rows. Files, archives, marks and new values take several times the memory.
    fn is_light(&self, job: Job, dataset: usize) -> bool {
        let compiled = &self.reader.schema.compiled;
        self.takes_pages(job, dataset)
            && self.reader.mode() == RunMode::Rules
            && !compiled.may_need_approval(dataset)
            && compiled.family(dataset).iter().all(|&member| compiled.datasets[member].files.is_empty())
    }

    fn tally(&self) -> Tally {
        Tally::new(self.options.listed)
    }

    fn tell(&self, dataset: usize, examined: u64, total: u64) {
        if let Some(observer) = &self.options.observer {
            let done = self.done.values().map(|counts| counts.due).sum();
            observer(Progress {
                dataset: &self.reader.schema.compiled.datasets[dataset].name,
                examined,
                total,
                done,
            });
        }
    }

    fn finish(self, shown: Vec<usize>) -> Swept {
        let compiled = &self.reader.schema.compiled;
        let mut datasets = self.done;
        for dataset in shown {
            datasets.entry(dataset).or_default();
        }
        self.left.into_iter().for_each(|((_, swept), tally)| tally.add_to(swept, &mut datasets));
        let report = Report {
            plan: self.writer.is_none(),
            as_of: self.reader.as_of,
            policy: compiled.policy.hash().to_owned(),
            datasets: datasets
                .into_iter()
                .map(|(at, counts)| (compiled.datasets[at].name.clone(), counts))
                .collect(),
            archives: self.archives,
            warnings: self.warnings.into_iter().chain(self.losses.warnings(self.writer.is_none())).collect(),
            stopped: self.throttle.stopped(),
            evidence: self.writer.as_ref().and_then(|writer| writer.evidence),
            certificate: None,
            closing_error: None,
            pending_approvals: Vec::new(),
            erasures: Vec::new(),
            space: None,
            space_error: None,
            personal: self.reader.schema.personal_datasets(),
        };
        let notice = self.writer.and_then(|writer| writer.notice);
        Swept { report, is_run: !self.on_request, notice, unfinished: self.unfinished }
    }
}
