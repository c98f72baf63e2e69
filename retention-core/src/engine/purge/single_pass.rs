//! Reading a backlog once instead of twice.
//!
//! Where every record is due, a scan with no lock spares nothing. The next page is then read by the batch
//! itself, under the fence and with locks. All that follows the read is the same as in any other batch.

use tracing::Instrument;

use super::tally::Tally;
use super::{Job, Sweeper, batches};
use crate::base::Key;
use crate::store::{Cursor, Filter, Paging};

/// Decides, from the pages so far, how the next is read.
#[derive(Default)]
pub(super) struct SinglePassMode {
    is_on: bool,
    /// How many streaks have ended. Each doubles the wait for the next, since other workers may be the cause.
    broken: u32,
    /// The pages, wholly due, that have been scanned since then.
    dense: u64,
}

impl SinglePassMode {
    pub(super) fn is_on(&self) -> bool {
        self.is_on
    }

    pub(super) fn scanned(&mut self, read: usize, eligible: usize) {
        if eligible > 0 && eligible == read {
            self.dense += 1;
            self.is_on = self.dense >= 1 << self.broken.min(16);
        }
    }

    fn end(&mut self) {
        *self = SinglePassMode { broken: self.broken + 1, ..SinglePassMode::default() };
    }
}

impl Sweeper<'_> {
    /// Whether the dataset's batches can be whole pages. Archives need theirs sorted by tenant and year.
    pub(super) fn takes_pages(&self, job: Job, dataset: usize) -> bool {
        let schema = self.reader.schema;
        job == Job::Delete
            && schema.compiled.source(dataset).is_none()
            && !schema.compiled.may_archive(dataset)
            && schema.barred(dataset).is_none()
    }

    /// Disposes of the next page. It returns how many records that had and the way to the rest, or `None` if the
    /// page is untouched and must be scanned. A failure that lasts is then met, and reported, by the scan.
    pub(super) async fn take_page(
        &mut self,
        dataset: usize,
        filter: &Filter,
        paging: Paging<'_>,
        single_pass: &mut SinglePassMode,
        tally: &mut Tally,
    ) -> Option<(usize, Option<Cursor>)> {
        let clock = &self.reader.engine.clock;
        let compiled = &self.reader.schema.compiled;
        let claim = async {
            self.await_batch().await.ok().filter(|may_go_on| *may_go_on)?;
            let mut view = self.begin().await.ok()?;
            let page = view.claim_page(dataset, filter, paging).await.ok()??;
            Some((view, page))
        };
        let Some((view, (mut records, next))) = claim.await else {
            single_pass.end();
            return None;
        };
        let read = records.len();
        let took = (clock.now() - view.now.holds).to_std().unwrap_or_default();
        self.narrow(&mut records);
        let eligible = self.eligible_for_deletion(&view, records, tally);
        // Records that are not due may be in use, and must not go on being locked. Nor may a slow read go on under the fence.
        if eligible.len() < read || eligible.len() * 2 < paging.limit || took > self.options.transaction_time
        {
            single_pass.end();
        }
        let keys: Vec<Key> = eligible.iter().map(|(record, _)| record.key(compiled)).collect();
        let attempt = self
            .delete_eligible(view, dataset, eligible, self.tally())
            .instrument(batches::span(keys.len()))
            .await;
        let attempt = attempt.unwrap_or_else(|error| self.unjudged(dataset, &keys, error));
        self.run_with_retry(Job::Delete, dataset, keys, Some(attempt), tally).await;
        Some((read, next))
    }
}
