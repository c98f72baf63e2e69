//! Going through the datasets and disposing of what is due.
//!
//! A sweep reads candidates with no lock. It then hands those that look due to a batch, which takes
//! the fence, reads them again and judges them afresh. Only that second judgement counts.

mod changes;
mod deletions;
mod dismantle;
mod evidence;
mod pace;
mod sequence;
mod tally;
mod write;

use std::collections::BTreeMap;

pub(super) use write::Writer;

use super::read::{Extra, Reader, Top, View};
use super::{DatasetReport, Progress, Report, Result, RunOptions};
use crate::store::{Access, PAGE_BYTES, Paging};
use crate::{Action, Key};
use pace::Pace;
use tally::Tally;

/// What a sweep is for. All deletions come before any changes, so that nothing is rewritten only to be deleted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Job {
    Delete,
    Change,
}

/// How one transaction ended.
enum Attempt {
    Done(Tally),
    /// The families were more than one transaction may take. Nothing was written.
    TooBig,
    /// The store refused, and nothing was written. The tally counts every due record as failed.
    Rejected(Tally),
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
    /// By dataset, what has been done. Unlike what was left, it stands when a sweep is repeated.
    done: BTreeMap<usize, DatasetReport>,
    /// What the latest sweep for each job and dataset left.
    left: BTreeMap<(Job, usize), Tally>,
    deleted: u64,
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
            pace: Pace::new(options.batch_size),
            done: BTreeMap::new(),
            left: BTreeMap::new(),
            deleted: 0,
        }
    }

    /// Applies every selected rule. A dataset that fails is reported, and the others go on.
    pub(super) async fn sweep_all(mut self) -> Report {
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
        while !pending.is_empty() {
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
        self.into_report(shown)
    }

    pub(super) async fn delete_on_request(mut self, top: Top) -> Report {
        self.on_request = true;
        let mut tally = self.tally();
        if let Err(error) = self.dispose(Job::Delete, top.dataset, vec![top.key], &mut tally).await {
            tally.error = Some(error.to_string());
        }
        self.left.insert((Job::Delete, top.dataset), tally);
        let shown = self.reader.schema.book.family(top.dataset);
        self.into_report(shown)
    }

    async fn sweep(&mut self, job: Job, dataset: usize, reverse: bool) {
        let name = &self.reader.schema.book.shapes[dataset].name;
        let mut tally = self.tally();
        self.pace = Pace::new(self.options.batch_size);
        if let Err(error) = self.scan(job, dataset, reverse, &mut tally).await {
            tally.error = Some(error.to_string());
        }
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
        let total = match self.options.observer {
            Some(_) => {
                reader.open(Access::Read).await?.tx.count(&schema.bound[dataset].table, &filter).await?
            }
            None => 0,
        };
        let (mut after, mut examined) = (None, 0);
        let (mut keys, mut bytes) = (Vec::new(), 0);
        loop {
            self.tell(dataset, examined, total);
            let mut view = reader.open(Access::Read).await?;
            let paging = Paging { after: after.as_ref(), limit: Reader::PAGE, reverse };
            let (records, next) = view.scan(dataset, &filter, paging, self.extra(job, dataset)).await?;
            examined += records.len() as u64;
            let ripe = match job {
                Job::Delete => self
                    .ripe_for_deletion(&view, records, tally)
                    .into_iter()
                    .map(|(facts, _)| facts)
                    .collect(),
                Job::Change => self
                    .ripe_for_change(&mut view, dataset, records, tally)
                    .await?
                    .into_iter()
                    .map(|(facts, _)| facts)
                    .collect::<Vec<_>>(),
            };
            drop(view);
            for facts in ripe {
                bytes += facts.footprint();
                keys.push(facts.key(&schema.book));
                if keys.len() >= self.pace.size() || bytes >= PAGE_BYTES {
                    self.dispose(job, dataset, std::mem::take(&mut keys), tally).await?;
                    bytes = 0;
                }
            }
            after = next;
            if after.is_none() || tally.error.is_some() {
                self.dispose(job, dataset, keys, tally).await?;
                self.tell(dataset, total, total);
                return Ok(());
            }
        }
    }

    /// Disposes of what is due among these records, in one transaction if it can. If the store
    /// rejects the batch, it is split until the records at fault stand alone.
    async fn dispose(&mut self, job: Job, dataset: usize, keys: Vec<Key>, tally: &mut Tally) -> Result<()> {
        let mut batches = vec![keys];
        while let Some(keys) = batches.pop().filter(|keys| !keys.is_empty() && tally.error.is_none()) {
            let mut attempt = match job {
                Job::Delete => self.try_delete(dataset, &keys).await?,
                Job::Change => self.try_change(dataset, &keys, None).await?,
            };
            if let (Attempt::TooBig, [key]) = (&attempt, keys.as_slice()) {
                let top = Top { dataset, key: key.clone() };
                attempt = if job == Job::Delete {
                    self.dismantle(top).await?
                } else {
                    self.change_above_many(top).await?
                };
            }
            let parts = match attempt {
                Attempt::TooBig => {
                    self.pace.stay_below(keys.len());
                    2
                }
                Attempt::Rejected(_) if keys.len() > 1 => 16,
                Attempt::Done(left) | Attempt::Rejected(left) => {
                    tally.merge(left);
                    continue;
                }
            };
            batches.extend(keys.chunks(keys.len().div_ceil(parts)).rev().map(<[Key]>::to_vec));
        }
        Ok(())
    }

    /// Opens the transaction of a batch.
    async fn begin(&self) -> Result<View<'a>> {
        self.reader.open(if self.writer.is_some() { Access::Dispose } else { Access::Read }).await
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

    fn into_report(self, shown: Vec<usize>) -> Report {
        let (book, mut datasets) = (&self.reader.schema.book, self.done);
        for dataset in shown {
            datasets.entry(dataset).or_default();
        }
        self.left.into_iter().for_each(|((_, swept), tally)| tally.add_to(swept, &mut datasets));
        Report {
            plan: self.writer.is_none(),
            as_of: self.reader.as_of,
            policy: book.policy.hash().to_owned(),
            datasets: datasets
                .into_iter()
                .map(|(at, counts)| (book.shapes[at].name.clone(), counts))
                .collect(),
            warnings: Vec::new(),
            evidence: self.writer.and_then(|writer| writer.evidence),
            space: None,
            space_error: None,
        }
    }
}
