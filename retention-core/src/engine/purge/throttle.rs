//! Decides when a run waits, and when it stops early.

use std::time::Duration;

use tokio::time::Instant;

use crate::base::Error;
use crate::engine::Result;
use crate::engine::options::RunOptions;
use crate::engine::report::Stop;
use crate::engine::write::handles::Database;

const LAG_POLL: Duration = Duration::from_millis(250);
/// The longest wait for replicas. Those that have not caught up by then need attention, so the run stops and says so.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

pub(super) struct Throttle<'a> {
    options: &'a RunOptions,
    deadline: Option<Instant>,
    /// When the last batch began, and how many records had been written by then.
    last_batch: Option<(Instant, u64)>,
    stopped: Option<Stop>,
    /// How often to retry after a temporary failure.
    retries: u32,
}

impl<'a> Throttle<'a> {
    pub(super) fn new(options: &'a RunOptions) -> Self {
        let deadline = options.time_budget.and_then(|budget| Instant::now().checked_add(budget));
        Throttle { options, deadline, last_batch: None, stopped: None, retries: options.retries }
    }

    /// Returns why the run stopped early, if it did.
    pub(super) fn stopped(&self) -> Option<Stop> {
        self.stopped
    }

    /// Returns whether the run may start another piece of work. Once it has returned false, it always does.
    pub(super) fn may_go_on(&mut self) -> bool {
        if self.options.cancellation.is_cancelled() {
            self.stopped.get_or_insert(Stop::Cancelled);
        } else if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            self.stopped.get_or_insert(Stop::TimeBudget);
        }
        self.stopped.is_none()
    }

    /// Waits for the rate limit and the replicas, and returns whether another batch may begin.
    pub(super) async fn await_batch(&mut self, store: &Database, written: u64) -> Result<bool> {
        if let Some((rate, (began, before))) = self.options.rate.zip(self.last_batch) {
            let owed = Duration::from_secs_f64((written - before) as f64 / f64::from(rate));
            self.sleep(owed.saturating_sub(began.elapsed())).await;
        }
        let paused = Instant::now();
        while let Some(max_lag) = self.options.max_replica_lag.filter(|_| self.may_go_on()) {
            if store.replica_lag().await?.is_none_or(|lag| lag <= max_lag) {
                break;
            }
            tracing::debug!("waiting for replicas");
            if paused.elapsed() >= LONGEST_PAUSE {
                self.stopped = Some(Stop::ReplicaLag);
            }
            self.sleep(LAG_POLL).await;
        }
        self.last_batch = Some((Instant::now(), written));
        Ok(self.may_go_on())
    }

    pub(super) fn retries(&self) -> u32 {
        self.retries
    }

    /// Notes that a batch has succeeded, so that the next failure gets all its retries again.
    pub(super) fn succeeded(&mut self) {
        self.retries = self.options.retries;
    }

    /// Waits and returns true if the error is temporary and there are retries left.
    pub(super) async fn try_again(&mut self, error: &Error, tries: u32) -> bool {
        if !error.is_retryable() {
            return false;
        }
        if tries >= self.retries {
            // If the server stays down, the datasets that follow should not each wait for it again.
            self.retries = 0;
            return false;
        }
        tracing::debug!(kind = ?error.store_kind(), "trying again");
        self.back_off(tries).await;
        self.may_go_on()
    }

    /// Waits before another try, twice as long each time.
    pub(super) async fn back_off(&self, tries: u32) {
        self.sleep(Duration::from_millis(100 << tries.min(6)).min(Duration::from_secs(5))).await;
    }

    async fn sleep(&self, time: Duration) {
        if !time.is_zero() {
            let until = self.deadline.into_iter().fold(Instant::now() + time, Instant::min);
            self.options.cancellation.run_until_cancelled(tokio::time::sleep_until(until)).await;
        }
    }
}
