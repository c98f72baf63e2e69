//! Reading a backlog once instead of twice.
//!
//! Where every record is due, a scan with no lock spares nothing. The next page is then read by the batch
//! itself, under the fence and with locks. All that follows the read is the same as in any other batch.

use tracing::Instrument;

use super::{Job, Sweeper, Tally, batches};
use crate::Key;
use crate::store::{Cursor, Filter, Paging};

/// Decides, from the pages so far, how the next is read.
#[derive(Default)]
pub(super) struct Streak {
    is_on: bool,
    /// How many streaks have ended. Each doubles the wait for the next, since other workers may be the cause.
    broken: u32,
    /// The pages, wholly due, that have been scanned since then.
    dense: u64,
}

impl Streak {
    pub(super) fn is_on(&self) -> bool {
        self.is_on
    }

    pub(super) fn scanned(&mut self, read: usize, ripe: usize) {
        if ripe > 0 && ripe == read {
            self.dense += 1;
            self.is_on = self.dense >= 1 << self.broken.min(16);
        }
    }

    fn end(&mut self) {
        *self = Streak { broken: self.broken + 1, ..Streak::default() };
    }
}

impl Sweeper<'_> {
    /// Whether the dataset's batches can be whole pages. Archives need theirs sorted by tenant and year.
    pub(super) fn takes_pages(&self, job: Job, dataset: usize) -> bool {
        let schema = self.reader.schema;
        job == Job::Delete
            && schema.book.source(dataset).is_none()
            && !schema.book.may_archive(dataset)
            && schema.barred(dataset).is_none()
    }

    /// Disposes of the next page. It returns how many records that had and the way to the rest, or `None` if the
    /// page is untouched and must be scanned. A failure that lasts is then met, and reported, by the scan.
    pub(super) async fn take_page(
        &mut self,
        dataset: usize,
        filter: &Filter,
        paging: Paging<'_>,
        streak: &mut Streak,
        tally: &mut Tally,
    ) -> Option<(usize, Option<Cursor>)> {
        let clock = &self.reader.engine.clock;
        let book = &self.reader.schema.book;
        let claim = async {
            self.await_batch().await.ok().filter(|may_go_on| *may_go_on)?;
            let mut view = self.begin().await.ok()?;
            let page = view.claim_page(dataset, filter, paging).await.ok()??;
            Some((view, page))
        };
        let Some((view, (mut records, next))) = claim.await else {
            streak.end();
            return None;
        };
        let read = records.len();
        let took = (clock.now() - view.now.holds).to_std().unwrap_or_default();
        self.narrow(&mut records);
        let ripe = self.ripe_for_deletion(&view, records, tally);
        // Records that are not due may be in use, and must not go on being locked. Nor may a slow read go on under the fence.
        if ripe.len() < read || ripe.len() * 2 < paging.limit || took > self.options.transaction_time {
            streak.end();
        }
        let keys: Vec<Key> = ripe.iter().map(|(facts, _)| facts.key(book)).collect();
        let attempt =
            self.delete_ripe(view, dataset, ripe, self.tally()).instrument(batches::span(keys.len())).await;
        let attempt = attempt.unwrap_or_else(|error| self.unjudged(dataset, &keys, error));
        self.see_through(Job::Delete, dataset, keys, Some(attempt), tally).await;
        Some((read, next))
    }
}
