//! Makes one pass over one dataset. It reads candidates without locks, and hands those that look due to batches.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use tracing::Instrument;

use super::executor::Executor;
use super::queue::{ArchiveGroup, Queue};
use super::single_pass::SinglePassMode;
use super::sizer::BatchSizer;
use super::tally::Tally;
use super::{Pass, Run};
use crate::base::{ErrorCode, Key};
use crate::engine::Result;
use crate::engine::load::{Extra, Pager};
use crate::engine::options::Progress;
use crate::engine::report::Failure;
use crate::eval::{Ids, LoadedRecord, RunMode};
use crate::policy::{Action, DatasetId};
use crate::store::{Access, Cursor, Filter, Paging};

/// How many locked records may be skipped before the scan goes back for them.
const MOST_SKIPPED: usize = 20_000;

pub(super) struct DatasetScan<'s, 'a> {
    pub(super) run: &'s mut Run<'a>,
    pub(super) executor: &'s mut dyn Executor,
    pub(super) pass: Pass,
    pub(super) dataset: DatasetId,
    pub(super) sizer: BatchSizer,
    /// The records that this scan has left so far.
    pub(super) tally: Tally,
}

/// One page of a scan.
struct Candidates {
    read: usize,
    /// The records that look due, each with its size in memory.
    eligible: Vec<(ArchiveGroup, Key, usize)>,
    next: Option<Cursor>,
}

impl<'s, 'a> DatasetScan<'s, 'a> {
    pub(super) fn new(
        run: &'s mut Run<'a>,
        executor: &'s mut dyn Executor,
        pass: Pass,
        dataset: DatasetId,
    ) -> Self {
        let sizer = BatchSizer::new(run.options, usize::MAX);
        let tally = run.tally();
        let mut scan = DatasetScan { run, executor, pass, dataset, sizer, tally };
        scan.sizer = BatchSizer::new(scan.run.options, scan.largest_batch());
        scan
    }

    fn largest_batch(&self) -> usize {
        let schema = self.run.reader.schema;
        if schema.counts_own_rows(self.dataset) {
            // Two records in one batch would each count the other, and both would go.
            1
        } else if !self.only_deletes_rows() {
            Pager::SIZE
        } else if schema.compiled.datasets[self.dataset].linked_values() > 0 {
            // What is read through links about doubles the memory of a record.
            2 * Pager::SIZE
        } else {
            usize::MAX
        }
    }

    /// Scans the whole dataset, and returns what it has left. With `reverse`, it starts at the highest key.
    pub(super) async fn complete(mut self, reverse: bool) -> Tally {
        let reader = self.run.reader;
        let name = &reader.schema.compiled.datasets[self.dataset].name;

        let span = tracing::info_span!("sweep", dataset = ?name, step = ?self.pass, erasing = reader.mode() != RunMode::Rules);
        let scanned = match reader.mode() {
            RunMode::Rules if self.actions().is_empty() => self.scan_for_released().instrument(span).await,
            RunMode::Rules => self.scan_for_rules(reverse).instrument(span).await,
            RunMode::Erasures | RunMode::Erasure(_) => self.scan_for_erasures().instrument(span).await,
        };
        let obscured = || {
            reader.schema.why_rows_are_hidden(self.dataset).map(|why| Failure::new(ErrorCode::Denied, why))
        };
        self.tally.error = scanned.err().as_ref().map(Failure::of).or(self.tally.error).or_else(obscured);
        if self.tally.error.is_some() {
            // A database's message can quote a record, so it goes in the report and not in the log.
            tracing::warn!(dataset = ?name, "the sweep stopped early");
        }
        tracing::debug!(dataset = ?name, job = ?self.pass, "swept");
        self.tally
    }

    /// Returns whether a batch only deletes rows. Files, archives, marks and new values take several times the memory.
    fn only_deletes_rows(&self) -> bool {
        let compiled = &self.run.reader.schema.compiled;
        self.can_take_pages()
            && self.run.reader.mode() == RunMode::Rules
            && !compiled.may_need_approval(self.dataset)
            && compiled.reach(self.dataset).iter().all(|&member| compiled.datasets[member].files.is_empty())
    }

    /// Returns those of the pass's actions that can become due in this dataset.
    pub(super) fn actions(&self) -> Vec<Action> {
        self.pass
            .actions()
            .iter()
            .copied()
            .filter(|&action| self.run.reader.schedules(self.dataset, action))
            .collect()
    }

    pub(super) fn may_go_on(&mut self) -> bool {
        self.tally.error.is_none() && self.run.throttle.may_go_on()
    }

    async fn scan_for_rules(&mut self, reverse: bool) -> Result<()> {
        let reader = self.run.reader;
        let actions = self.actions();
        self.executor.probe(reader, self.dataset, &actions).await?;
        let filter = reader.schema.compiled.candidates(self.dataset, &actions, reader.as_of);
        if self.pass == Pass::Delete {
            self.executor.drop_partitions(self.run, self.dataset, &filter).await?;
        }
        let total = self.count_for_observer(&filter).await?;
        let mut after = None;
        let mut examined = 0;
        let mut limit = self.sizer.size();
        let mut tries = 0;
        let mut queue = Queue::default();
        let mut single_pass = SinglePassMode::default();
        while self.may_go_on() {
            self.report_progress(examined, total);
            // Under a rate limit, a single pass would save no time.
            if single_pass.is_on() && self.can_take_pages() && self.run.options.rate.is_none() {
                if let Some(keys) = queue.pop() {
                    self.dispose(keys).await;
                    continue;
                }
                let paging = Paging { after: after.as_ref(), limit: self.sizer.size(), reverse };
                let Some((read, next)) = self.take_page(&filter, paging, &mut single_pass).await else {
                    continue;
                };
                examined += read as u64;
                after = next;
            } else {
                let page =
                    match self.read_page(&filter, Paging { after: after.as_ref(), limit, reverse }).await {
                        Err(error) if self.run.throttle.try_again(&error, tries).await => {
                            tries += 1;
                            continue;
                        }
                        page => page?,
                    };
                tries = 0;
                examined += page.read as u64;
                // A server sends every requested row even if the page is cut short. So the limit follows the size of
                // the last page, which is small when rows are wide.
                limit = (page.read * 2).clamp(16, Pager::SIZE);
                single_pass.scanned(page.read, page.eligible.len());
                for (group, key, bytes) in page.eligible {
                    if let Some(keys) = queue.add(group, key, bytes, self.sizer.size()) {
                        self.dispose(keys).await;
                    }
                }
                after = page.next;
                if after.is_some() && self.tally.skipped.len() > MOST_SKIPPED {
                    self.dispose_of_skipped().await;
                }
            }
            if after.is_none() {
                break;
            }
        }
        self.dispose_of_rest(queue).await;
        self.report_progress(examined, examined);
        self.look_for_vanished(&filter).await
    }

    /// Returns how many candidates there are, or 0 if nobody is watching. Objects are not counted, because that would
    /// cost as much as scanning them.
    async fn count_for_observer(&self, filter: &Filter) -> Result<u64> {
        let reader = self.run.reader;
        if self.run.options.observer.is_none() || reader.schema.compiled.source(self.dataset).is_some() {
            return Ok(0);
        }
        Ok(reader
            .open(Access::Read)
            .await?
            .tx
            .count(&reader.schema.bound[self.dataset].table, filter)
            .await?)
    }

    fn report_progress(&self, examined: u64, total: u64) {
        if let Some(observer) = &self.run.options.observer {
            let dataset = &self.run.reader.schema.compiled.datasets[self.dataset].name;
            let done = self.run.totals.datasets.values().map(|counts| counts.due).sum();
            observer(Progress { dataset, examined, total, done });
        }
    }

    async fn read_page(&mut self, filter: &Filter, paging: Paging<'_>) -> Result<Candidates> {
        let reader = self.run.reader;
        let dataset = self.dataset;
        let mut view = reader.open(Access::Read).await?;
        let (mut records, next) =
            view.scan(dataset, filter, paging, self.pass.extra_columns(reader, dataset)).await?;
        let read = records.len();
        self.keep_to_tenant(&mut records);
        self.fail_unreachable(&view.claimed.unreachable, &mut records);
        let selection = &self.run.selection;
        let tally = &mut self.tally;
        let eligible = match self.pass {
            Pass::Shred => only_records(selection.eligible_for_shredding(&mut view, records, tally).await?),
            Pass::Delete => only_records(selection.eligible_for_deletion(&view, records, tally)),
            Pass::Change => {
                only_records(selection.eligible_for_change(&mut view, dataset, records, tally).await?)
            }
        };
        let context = view.context();
        let archiving = if context.compiled.may_archive(dataset) { self.pass.actions() } else { &[] };
        let describe = |record: &Arc<LoadedRecord>| {
            let mut archivals =
                archiving.iter().flat_map(|&action| context.archivals(record, action, Some(dataset)));
            let group = archivals.next().map(|(rule, level)| context.archive_group(rule, level));
            (group, record.key(context.compiled), record.footprint())
        };
        Ok(Candidates { read, eligible: eligible.iter().map(describe).collect(), next })
    }

    /// Removes from `records` the objects that their store listed but could not inspect. Each is reported once, with
    /// the store's reason.
    fn fail_unreachable(&mut self, unreachable: &[(Key, String)], records: &mut Vec<Arc<LoadedRecord>>) {
        if unreachable.is_empty() {
            return;
        }
        let compiled = &self.run.reader.schema.compiled;
        let reasons: HashMap<_, _> = unreachable.iter().map(|(key, why)| (key.parts(), why)).collect();
        records.retain(|record| {
            let Some(&why) = reasons.get(record.key_parts(compiled)) else { return true };
            if self.pass == Pass::Delete || !compiled.schedules(self.dataset, Action::Delete) {
                let failure = Failure::new(ErrorCode::StoreFailed, why);
                self.tally.fail_unevaluated(compiled, self.dataset, &[record.key(compiled)], &failure);
            }
            false
        });
    }

    /// Drops other tenants' records, if the plan is for one tenant.
    pub(super) fn keep_to_tenant(&self, records: &mut Vec<Arc<LoadedRecord>>) {
        if let Some(tenant) = self.run.options.tenant.as_ref().map(|tenant| Ids::new([tenant])) {
            records.retain(|record| self.run.reader.schema.compiled.is_of_tenant(record, &tenant));
        }
    }

    /// Reports the records that a batch did not find by their keys, and that still exist.
    ///
    /// Nearly always, someone else has deleted such a record. But some keys no longer match when they are sent back to
    /// the database, and a second scan still finds those records.
    async fn look_for_vanished(&mut self, filter: &Filter) -> Result<()> {
        let reader = self.run.reader;
        let compiled = &reader.schema.compiled;
        let failure = Failure::new(
            ErrorCode::InvalidKey,
            "the database does not find the record by the key that it gave for it",
        );
        let mut vanished: HashSet<Key> = self.tally.vanished.drain(..).collect();
        let mut after = None;
        while !vanished.is_empty() {
            let paging = Paging { after: after.as_ref(), limit: Pager::SIZE, reverse: false };
            let (records, next) =
                reader.open(Access::Read).await?.scan(self.dataset, filter, paging, Extra::None).await?;
            let keys: Vec<Key> =
                records.iter().filter_map(|record| vanished.take(&record.key(compiled))).collect();
            self.tally.fail_unevaluated(compiled, self.dataset, &keys, &failure);
            if next.is_none() || next == after {
                break;
            }
            after = next;
        }
        Ok(())
    }
}

fn only_records<T>(eligible: Vec<(Arc<LoadedRecord>, T)>) -> Vec<Arc<LoadedRecord>> {
    eligible.into_iter().map(|(record, _)| record).collect()
}
