//! Reading a dataset's candidates with no lock, and handing those that look due to batches.

use std::sync::Arc;

use super::queue::{ArchiveGroup, Queue};
use super::single_pass::SinglePassMode;
use super::tally::Tally;
use super::{Job, Sweeper};
use crate::base::Key;
use crate::engine::Result;
use crate::engine::load::{Extra, Reader};
use crate::eval::{Ids, LoadedRecord};
use crate::policy::Action;
use crate::store::{Access, Cursor, Filter, Paging};

/// How many locked records to put off before going back for them.
const MOST_SKIPPED: usize = 20_000;

/// One page of a scan.
struct Candidates {
    read: usize,
    /// Each with its size in memory.
    eligible: Vec<(ArchiveGroup, Key, usize)>,
    next: Option<Cursor>,
}

impl Sweeper<'_> {
    pub(super) async fn scan(
        &mut self,
        job: Job,
        dataset: usize,
        reverse: bool,
        tally: &mut Tally,
    ) -> Result<()> {
        let reader = self.reader;
        let schema = self.reader.schema;
        let actions: Vec<Action> = job
            .actions()
            .iter()
            .copied()
            .filter(|&action| schema.compiled.schedules(dataset, action))
            .collect();
        if self.writer.is_some() {
            reader.engine.external.probe(schema, dataset, &actions).await?;
        }
        let filter = schema.compiled.candidates(dataset, &actions, reader.as_of);
        if job == Job::Delete {
            self.drop_partitions(dataset, &filter).await?;
        }
        // Counting objects would cost as much as sweeping them.
        let total = match self.options.observer {
            Some(_) if schema.compiled.source(dataset).is_some() => 0,
            Some(_) => {
                reader.open(Access::Read).await?.tx.count(&schema.bound[dataset].table, &filter).await?
            }
            None => 0,
        };
        let mut after = None;
        let mut examined = 0;
        let mut limit = self.sizer.size();
        let mut tries = 0;
        let mut queue = Queue::default();
        let mut single_pass = SinglePassMode::default();
        while tally.error.is_none() && self.throttle.may_go_on() {
            self.tell(dataset, examined, total);
            // Under a rate limit there is no time to be gained.
            if single_pass.is_on() && self.takes_pages(job, dataset) && self.options.rate.is_none() {
                if let Some(keys) = queue.pop() {
                    self.dispose(job, dataset, keys, tally).await;
                    continue;
                }
                let paging = Paging { after: after.as_ref(), limit: self.sizer.size(), reverse };
                match self.take_page(dataset, &filter, paging, &mut single_pass, tally).await {
                    Some((read, next)) => (examined, after) = (examined + read as u64, next),
                    None => continue,
                }
                if after.is_none() {
                    break;
                }
                continue;
            }
            let paging = Paging { after: after.as_ref(), limit, reverse };
            let page = match self.read_page(job, dataset, &filter, paging, tally).await {
                Err(error) if self.try_again(&error, tries).await => {
                    tries += 1;
                    continue;
                }
                page => page?,
            };
            // A server sends all the rows asked for even if the page is cut short, so wide ones are asked for sparingly.
            examined = examined + page.read as u64;
            limit = (page.read * 2).clamp(16, Reader::PAGE);
            tries = 0;
            single_pass.scanned(page.read, page.eligible.len());
            for (archive_group, key, bytes) in page.eligible {
                if let Some(keys) = queue.add(archive_group, key, bytes, self.sizer.size()) {
                    self.dispose(job, dataset, keys, tally).await;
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
        while let Some(keys) = queue.pop() {
            self.dispose(job, dataset, keys, tally).await;
        }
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
        let (mut records, next) = view.scan(dataset, filter, paging, self.extra(job, dataset)).await?;
        let read = records.len();
        self.narrow(&mut records);
        self.fail_unreachable(job, dataset, &view.claimed.unreachable, &mut records, tally);
        let eligible: Vec<_> = match job {
            Job::Shred => self
                .eligible_for_shredding(&mut view, records, tally)
                .await?
                .into_iter()
                .map(|eligible| eligible.0)
                .collect(),
            Job::Delete => self
                .eligible_for_deletion(&view, records, tally)
                .into_iter()
                .map(|eligible| eligible.0)
                .collect(),
            Job::Change => self
                .eligible_for_change(&mut view, dataset, records, tally)
                .await?
                .into_iter()
                .map(|eligible| eligible.0)
                .collect(),
        };
        let context = view.context();
        let may_archive = view.schema().compiled.may_archive(dataset);
        let archive_group = |record: &LoadedRecord| {
            let mut asking = job
                .actions()
                .iter()
                .filter(|_| may_archive)
                .flat_map(|&action| context.archivals(record, action, Some(dataset)));
            asking.next().map(|(rule, level)| context.archive_group(rule, level))
        };
        let eligible = eligible
            .iter()
            .map(|record| (archive_group(record), record.key(context.compiled), record.footprint()))
            .collect();
        Ok(Candidates { read, eligible, next })
    }

    /// Takes out the objects that their store could only list, and reports each once, with the store's reason.
    fn fail_unreachable(
        &self,
        job: Job,
        dataset: usize,
        unreachable: &[(Key, String)],
        records: &mut Vec<Arc<LoadedRecord>>,
        tally: &mut Tally,
    ) {
        if unreachable.is_empty() {
            return;
        }
        let compiled = &self.reader.schema.compiled;
        let reasons: foldhash::HashMap<_, _> =
            unreachable.iter().map(|(key, why)| (key.parts(), why)).collect();
        records.retain(|record| {
            let Some(why) = reasons.get(record.key_parts(compiled)) else { return true };
            if job == Job::Delete || !compiled.schedules(dataset, Action::Delete) {
                tally.fail_unjudged(compiled, dataset, &[record.key(compiled)], why);
            }
            false
        });
    }

    /// Drops other tenants' records, if the plan is for one.
    pub(super) fn narrow(&self, records: &mut Vec<Arc<LoadedRecord>>) {
        if let Some(tenant) = self.options.tenant.as_ref().map(|tenant| Ids::new([tenant])) {
            records.retain(|record| self.reader.schema.compiled.is_of_tenant(record, &tenant));
        }
    }

    pub(super) fn extra(&self, job: Job, dataset: usize) -> Extra {
        let anonymizes = job == Job::Change && self.reader.schedules(dataset, Action::Anonymize);
        if anonymizes { Extra::Anonymized } else { Extra::None }
    }
}
