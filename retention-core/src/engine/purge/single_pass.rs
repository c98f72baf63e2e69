//! Reads a backlog once instead of twice.
//!
//! When every record is due, scanning without locks first filters nothing out. The batch then reads the next page
//! itself, under the fence and with locks. Everything after that read is the same as in any other batch.

use tracing::Instrument;

use super::scan::DatasetScan;
use super::{Pass, batch};
use crate::base::Key;
use crate::store::{Cursor, Filter, Paging};

/// Decides, from the pages so far, how the next is read.
#[derive(Default)]
pub(super) struct SinglePassMode {
    is_on: bool,
    /// How often the mode has been turned off. Each time doubles the wait before it is turned on again, because other
    /// workers may be the cause.
    times_ended: u32,
    /// How many pages in which every record was due have been scanned since the mode was last turned off.
    fully_due_pages: u64,
}

impl SinglePassMode {
    pub(super) fn is_on(&self) -> bool {
        self.is_on
    }

    pub(super) fn scanned(&mut self, read: usize, eligible: usize) {
        if eligible > 0 && eligible == read {
            self.fully_due_pages += 1;
            self.is_on = self.fully_due_pages >= 1 << self.times_ended.min(16);
        }
    }

    fn end(&mut self) {
        *self = SinglePassMode { times_ended: self.times_ended + 1, ..SinglePassMode::default() };
    }
}

impl DatasetScan<'_, '_> {
    /// Returns whether the dataset's batches can be whole pages. Archives need theirs sorted by tenant and year.
    pub(super) fn can_take_pages(&self) -> bool {
        let schema = self.run.reader.schema;
        self.pass == Pass::Delete
            && schema.compiled.source(self.dataset).is_none()
            && !schema.compiled.may_archive(self.dataset)
            && schema.disposal_blocker(self.dataset).is_none()
    }

    /// Disposes of the next page. It returns how many records that had, and the cursor of the next page.
    ///
    /// `None` means that the page is untouched and must be scanned as usual. That scan reports any failure that
    /// persists.
    pub(super) async fn take_page(
        &mut self,
        filter: &Filter,
        paging: Paging<'_>,
        single_pass: &mut SinglePassMode,
    ) -> Option<(usize, Option<Cursor>)> {
        let reader = self.run.reader;
        let claim = async {
            self.executor.await_batch(self.run).await.ok().filter(|may_go_on| *may_go_on)?;
            let mut view = self.executor.begin(reader).await.ok()?;
            let page = view.claim_page(self.dataset, filter, paging).await.ok()??;
            Some((view, page))
        };
        let Some((view, (mut records, next))) = claim.await else {
            single_pass.end();
            return None;
        };
        let read = records.len();
        let took = (reader.engine.clock.now() - view.now.holds).to_std().unwrap_or_default();
        self.keep_to_tenant(&mut records);
        let eligible = self.run.selection.eligible_for_deletion(&view, records, &mut self.tally);
        // Records that are not due may be in use, so the scan must stop locking them. Slow reads must not continue
        // under the fence either.
        if eligible.len() < read
            || eligible.len() * 2 < paging.limit
            || took > self.run.options.transaction_time
        {
            single_pass.end();
        }
        let keys: Vec<Key> = eligible.iter().map(|(record, _)| record.key(&reader.schema.compiled)).collect();
        let tally = self.run.tally();
        let mut batch = self.batch();
        let attempt = batch.delete_eligible(view, eligible, tally).instrument(batch::span(keys.len())).await;
        let outcome = batch.finish(&keys, attempt).await;
        self.run_with_retry(keys, Some(outcome)).await;
        Some((read, next))
    }
}
