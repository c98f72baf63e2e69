//! Runs a scan's batches. It splits or retries a batch that fails, and returns later to the rows that were locked.

use super::batch::{Attempt, Batch, Outcome};
use super::queue::Queue;
use super::scan::DatasetScan;
use super::tally::Tally;
use crate::base::{Error, ErrorCode, Key};
use crate::engine::report::Failure;

/// How many consecutive records may fail on a lock before the whole table is assumed to be locked.
const MOST_LOCK_FAILURES: u32 = 3;
/// Into how many parts a batch is split, to find the records at fault.
const PARTS: usize = 16;

impl<'a> DatasetScan<'_, 'a> {
    pub(super) fn batch(&mut self) -> Batch<'_, 'a> {
        Batch::new(self.run, self.executor, &mut self.sizer, self.pass, self.dataset)
    }

    /// Disposes of the due records among these, in one transaction if possible. If the store rejects the batch, it is
    /// split until each record at fault is in a batch of its own.
    pub(super) async fn dispose(&mut self, keys: Vec<Key>) {
        self.run_with_retry(keys, None).await;
    }

    /// Does the same as [`DatasetScan::dispose`], where the first attempt may have been made already.
    pub(super) async fn run_with_retry(&mut self, keys: Vec<Key>, mut first: Option<Outcome>) {
        let mut batches = vec![(keys, 0)];
        let mut lock_failures = 0;
        while let Some((keys, tries)) =
            batches.pop().filter(|(keys, _)| !keys.is_empty() && self.tally.error.is_none())
        {
            let Outcome { attempt, mut external_failures } = match first.take() {
                Some(outcome) => outcome,
                None => Box::pin(self.batch().attempt(&keys)).await,
            };
            self.tally.error = external_failures.error.take();
            self.tally.merge(external_failures);
            let parts = match attempt {
                Attempt::Done(left) => {
                    lock_failures = 0;
                    self.run.throttle.succeeded();
                    self.tally.merge(left);
                    continue;
                }
                Attempt::TooBig | Attempt::Again => {
                    self.sizer.stay_below(keys.len());
                    keys.len().div_ceil(self.sizer.size()).max(2)
                }
                Attempt::Failed(left, error) => {
                    let is_rejected = matches!(error.code(), ErrorCode::Rejected | ErrorCode::Duplicate);
                    let is_contended = error.code() == ErrorCode::Contended;
                    let retries = self.run.throttle.retries();
                    // One retry gets past a deadlock. If that fails too, some row is locked for a long time.
                    if keys.len() > 1 && (is_rejected || (is_contended && tries >= retries.min(1))) {
                        PARTS
                    } else if is_contended && tries >= retries.min(3) {
                        lock_failures += 1;
                        self.give_up(left, &error, lock_failures >= MOST_LOCK_FAILURES);
                        continue;
                    } else if self.run.throttle.try_again(&error, tries).await {
                        batches.push((keys, tries + 1));
                        continue;
                    } else {
                        // A rejection is about these records. Any other failure would hit the next ones too.
                        self.give_up(left, &error, !is_rejected);
                        continue;
                    }
                }
            };
            batches.extend(keys.chunks(keys.len().div_ceil(parts)).rev().map(|keys| (keys.to_vec(), tries)));
        }
    }

    /// Reports the records of a batch that has failed for good.
    fn give_up(&mut self, left: Tally, error: &Error, stops_scan: bool) {
        self.tally.merge(left);
        if stops_scan {
            self.tally.error.get_or_insert_with(|| Failure::of(error));
        }
    }

    /// Disposes of the records that are still in the queue, and then of those that were locked.
    pub(super) async fn dispose_of_rest(&mut self, mut queue: Queue) {
        while let Some(keys) = queue.pop() {
            self.dispose(keys).await;
        }
        self.dispose_of_skipped().await;
    }

    /// Retries the records that other transactions had locked. A worker that had locked them has by now disposed of
    /// them, or has died and released the locks.
    pub(super) async fn dispose_of_skipped(&mut self) {
        for tries in 0..=self.run.options.retries {
            if tries > 0 && !self.tally.skipped.is_empty() {
                self.run.throttle.back_off(tries - 1).await;
            }
            for keys in std::mem::take(&mut self.tally.skipped).chunks(self.sizer.size()) {
                self.dispose(keys.to_vec()).await;
            }
        }
        let locked = std::mem::take(&mut self.tally.skipped);
        let failure = Failure::new(ErrorCode::Contended, "another transaction kept it locked");
        self.tally.fail_unevaluated(&self.run.reader.schema.compiled, self.dataset, &locked, &failure);
    }
}
