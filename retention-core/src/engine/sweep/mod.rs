//! Going through the datasets and disposing of what is due.
//!
//! A sweep reads candidates with no lock. It then hands those that look due to a batch, which takes
//! the fence, reads them again and judges them afresh. Only that second judgement counts.

mod batches;
mod changes;
mod courtesy;
mod deletions;
mod dismantle;
mod evidence;
mod gate;
mod pace;
mod partitions;
mod sequence;
mod tally;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub(super) use write::Writer;

use super::approvals::Nomination;
use super::read::{Extra, Reader, Top};
use super::{DatasetReport, Progress, Report, Result, RunOptions};
use crate::eligibility::Facts;
use crate::store::{Access, Cursor, Filter, PAGE_BYTES, Paging};
use crate::{Action, ApprovalId, NotificationId};
use batches::Attempt;
use courtesy::Courtesy;
use pace::Pace;
use tally::Tally;

/// What a sweep is for. All deletions come before any changes, so that nothing is rewritten only to be deleted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Job {
    Delete,
    Change,
}

/// How many locked records to put off before going back for them.
const MOST_SKIPPED: usize = 20_000;

/// One page of a scan.
struct Candidates {
    read: usize,
    ripe: Vec<Arc<Facts>>,
    next: Option<Cursor>,
}

/// What a sweep leaves for the closing of its run.
pub(super) struct Swept {
    pub(super) report: Report,
    pub(super) is_run: bool,
    /// The notification that stands in for the run's own, should it never end.
    pub(super) notice: Option<NotificationId>,
    /// The approved requests that have records which wait for another approval.
    pub(super) unfinished: BTreeSet<ApprovalId>,
}

pub(super) struct Sweeper<'a> {
    reader: &'a Reader<'a>,
    options: &'a RunOptions,
    /// `None` in a plan.
    writer: Option<Writer<'a>>,
    /// For each dataset, whether its rules are being applied.
    selected: Vec<bool>,
    /// For each dataset, whether a plan will look at it again after deleting from it.
    revisited: Vec<bool>,
    on_request: bool,
    pace: Pace,
    courtesy: Courtesy<'a>,
    /// How often to try again after a failure that may pass.
    retries: u32,
    /// By dataset, what has been done. Unlike what was left, it stands when a sweep is repeated.
    done: BTreeMap<usize, DatasetReport>,
    /// What the latest sweep for each job and dataset left.
    left: BTreeMap<(Job, usize), Tally>,
    deleted: u64,
    nominations: Vec<Nomination>,
    unfinished: BTreeSet<ApprovalId>,
}

impl<'a> Sweeper<'a> {
    pub(super) fn new(
        reader: &'a Reader<'a>,
        options: &'a RunOptions,
        writer: Option<Writer<'a>>,
        datasets: Vec<usize>,
    ) -> Self {
        let mut selected = vec![false; reader.schema.book.shapes.len()];
        datasets.into_iter().for_each(|dataset| selected[dataset] = true);
        Sweeper {
            reader,
            options,
            writer,
            selected,
            revisited: sequence::revisited(reader.schema),
            on_request: false,
            pace: Pace::new(options),
            courtesy: Courtesy::new(options),
            retries: options.retries,
            done: BTreeMap::new(),
            left: BTreeMap::new(),
            deleted: 0,
            nominations: Vec::new(),
            unfinished: BTreeSet::new(),
        }
    }

    /// Applies every selected rule. A dataset that fails is reported, and the others go on.
    pub(super) async fn sweep_all(mut self) -> Swept {
        let book = &self.reader.schema.book;
        let order: Vec<usize> = sequence::referrers_first(self.reader.schema)
            .into_iter()
            .filter(|&at| self.selected[at])
            .collect();
        let mut pending: Vec<usize> =
            order.iter().copied().filter(|&at| book.schedules(at, Action::Delete)).collect();
        let mut began_at = BTreeMap::new();
        // A chain of references frees one record after another. Turning round on each pass follows it
        // whichever way it runs.
        let mut reverse = false;
        while !pending.is_empty() && self.courtesy.stopped().is_none() {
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
        for dataset in order.into_iter().filter(|&at| book.can_change(at)) {
            self.sweep(Job::Change, dataset, false).await;
        }
        let selected = |at: &usize| self.selected[*at];
        let shown: Vec<usize> =
            (0..book.declared()).filter(selected).flat_map(|at| book.family(at)).collect();
        self.finish(shown)
    }

    pub(super) async fn delete_on_request(mut self, top: Top) -> Swept {
        self.on_request = true;
        let mut tally = self.tally();
        self.dispose(Job::Delete, top.dataset, vec![top.key], &mut tally).await;
        self.dispose_of_skipped(Job::Delete, top.dataset, &mut tally).await;
        self.left.insert((Job::Delete, top.dataset), tally);
        let shown = self.reader.schema.book.family(top.dataset);
        self.finish(shown)
    }

    async fn sweep(&mut self, job: Job, dataset: usize, reverse: bool) {
        if !self.courtesy.may_go_on() {
            return;
        }
        let name = &self.reader.schema.book.shapes[dataset].name;
        let mut tally = self.tally();
        self.pace = Pace::new(self.options);
        if let Err(error) = self.scan(job, dataset, reverse, &mut tally).await {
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

    async fn scan(&mut self, job: Job, dataset: usize, reverse: bool, tally: &mut Tally) -> Result<()> {
        let (reader, schema) = (self.reader, self.reader.schema);
        let actions = if job == Job::Delete { &[Action::Delete][..] } else { &Action::CHANGES };
        let filter = schema.book.candidates(dataset, actions, reader.as_of);
        if job == Job::Delete {
            self.drop_partitions(dataset, &filter).await?;
        }
        let total = match self.options.observer {
            Some(_) => {
                reader.open(Access::Read).await?.tx.count(&schema.bound[dataset].table, &filter).await?
            }
            None => 0,
        };
        let (mut after, mut examined, mut limit, mut tries) = (None, 0, 250, 0);
        let (mut keys, mut bytes) = (Vec::new(), 0);
        while tally.error.is_none() && self.courtesy.may_go_on() {
            self.tell(dataset, examined, total);
            let paging = Paging { after: after.as_ref(), limit, reverse };
            let page = match self.read_page(job, dataset, &filter, paging, tally).await {
                Err(error) if self.try_again(&error, tries).await => {
                    tries += 1;
                    continue;
                }
                page => page?,
            };
            // A server sends all the rows asked for even if the page is cut short, so wide ones are asked for sparingly.
            (examined, limit, tries) =
                (examined + page.read as u64, (page.read * 2).clamp(16, Reader::PAGE), 0);
            for facts in page.ripe {
                bytes += facts.footprint();
                keys.push(facts.key(&schema.book));
                if keys.len() >= self.pace.size() || bytes >= PAGE_BYTES {
                    self.dispose(job, dataset, std::mem::take(&mut keys), tally).await;
                    bytes = 0;
                }
            }
            after = page.next;
            if after.is_none() {
                break;
            }
            if tally.skipped.len() > MOST_SKIPPED {
                self.dispose_of_skipped(job, dataset, tally).await;
            }
        }
        self.dispose(job, dataset, keys, tally).await;
        self.dispose_of_skipped(job, dataset, tally).await;
        self.tell(dataset, examined, examined);
        self.look_for_vanished(dataset, &filter, tally).await
    }

    async fn read_page(
        &self,
        job: Job,
        dataset: usize,
        filter: &Filter,
        paging: Paging<'_>,
        tally: &mut Tally,
    ) -> Result<Candidates> {
        let mut view = self.reader.open(Access::Read).await?;
        let (records, next) = view.scan(dataset, filter, paging, self.extra(job, dataset)).await?;
        let read = records.len();
        let ripe = match job {
            Job::Delete => {
                self.ripe_for_deletion(&view, records, tally).into_iter().map(|ripe| ripe.0).collect()
            }
            Job::Change => self
                .ripe_for_change(&mut view, dataset, records, tally)
                .await?
                .into_iter()
                .map(|ripe| ripe.0)
                .collect(),
        };
        Ok(Candidates { read, ripe, next })
    }

    fn extra(&self, job: Job, dataset: usize) -> Extra {
        let anonymizes = job == Job::Change && self.reader.schema.book.schedules(dataset, Action::Anonymize);
        if anonymizes { Extra::Anonymized } else { Extra::None }
    }

    fn tally(&self) -> Tally {
        Tally::new(self.options.listed)
    }

    fn tell(&self, dataset: usize, examined: u64, total: u64) {
        if let Some(observer) = &self.options.observer {
            let done = self.done.values().map(|counts| counts.due).sum();
            observer(Progress {
                dataset: &self.reader.schema.book.shapes[dataset].name,
                examined,
                total,
                done,
            });
        }
    }

    fn finish(self, shown: Vec<usize>) -> Swept {
        let (book, mut datasets) = (&self.reader.schema.book, self.done);
        for dataset in shown {
            datasets.entry(dataset).or_default();
        }
        self.left.into_iter().for_each(|((_, swept), tally)| tally.add_to(swept, &mut datasets));
        let report = Report {
            plan: self.writer.is_none(),
            as_of: self.reader.as_of,
            policy: book.policy.hash().to_owned(),
            datasets: datasets
                .into_iter()
                .map(|(at, counts)| (book.shapes[at].name.clone(), counts))
                .collect(),
            warnings: Vec::new(),
            stopped: self.courtesy.stopped(),
            evidence: self.writer.as_ref().and_then(|writer| writer.evidence),
            certificate: None,
            closing_error: None,
            pending_approvals: Vec::new(),
            space: None,
            space_error: None,
        };
        let notice = self.writer.and_then(|writer| writer.notice);
        Swept { report, is_run: !self.on_request, notice, unfinished: self.unfinished }
    }
}
