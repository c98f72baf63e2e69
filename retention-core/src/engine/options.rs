//! The settings of one plan or run.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Utc};
use tokio_util::sync::CancellationToken;

/// The progress of a plan or run through one dataset.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// The dataset that is being scanned.
    pub dataset: &'a str,
    /// The number of its records that have been examined.
    pub examined: u64,
    /// The number of records that there were to examine when the scan began.
    pub total: u64,
    /// The number of records in all datasets that have been disposed of. In a plan, the number found to be due.
    pub done: u64,
}

type Observer = Arc<dyn Fn(Progress<'_>) + Send + Sync>;

/// The settings of one plan or run.
///
#[doc = include_str!("example.txt")]
/// // The table `logs` has three old records, of the users 1, 2 and 3.
/// # let retention = logs(RULE).await?;
/// let earlier = RunOptions::new().as_of("2020-02-01T00:00:00Z".parse()?);
/// assert_eq!(retention.plan_with(&earlier).await?.datasets["logs"].due, 0);
///
/// let gently = RunOptions::new().rate(1_000).time_budget(std::time::Duration::from_secs(600));
/// assert_eq!(retention.run_with(&scheduler, &gently).await?.datasets["logs"].disposed, 3);
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct RunOptions {
    pub(crate) as_of: Option<DateTime<Utc>>,
    pub(crate) datasets: Vec<String>,
    pub(crate) job: Option<String>,
    /// Limits a plan to one tenant's records, for a report.
    pub(crate) tenant: Option<String>,
    pub(crate) batch_size: usize,
    pub(crate) family_size: usize,
    pub(crate) transaction_time: Duration,
    pub(crate) rate: Option<u32>,
    pub(crate) time_budget: Option<Duration>,
    pub(crate) max_replica_lag: Option<Duration>,
    pub(crate) retries: u32,
    pub(crate) cancellation: CancellationToken,
    pub(crate) listed: usize,
    pub(crate) going: usize,
    pub(crate) ignore_limits: bool,
    pub(crate) compact: bool,
    pub(crate) allow_unknown_subject: bool,
    pub(crate) observer: Option<Observer>,
}

impl Default for RunOptions {
    fn default() -> Self {
        RunOptions {
            as_of: None,
            datasets: Vec::new(),
            job: None,
            tenant: None,
            batch_size: 20_000,
            family_size: 20_000,
            transaction_time: Duration::from_millis(100),
            rate: None,
            time_budget: None,
            max_replica_lag: None,
            retries: 7,
            cancellation: CancellationToken::new(),
            listed: 10,
            going: 0,
            ignore_limits: false,
            compact: false,
            allow_unknown_subject: false,
            observer: None,
        }
    }
}

impl RunOptions {
    /// Returns the default options, which apply the rules of every dataset as of now.
    pub fn new() -> Self {
        RunOptions::default()
    }

    /// Evaluates the rules as of this time. Whether a hold is in force still depends on the real clock.
    pub fn as_of(self, instant: DateTime<Utc>) -> Self {
        RunOptions { as_of: Some(instant), ..self }
    }

    /// Applies only this dataset's rules. Descendants are still deleted with its records. Call it once for each dataset
    /// that you want.
    pub fn dataset(mut self, name: impl Into<String>) -> Self {
        self.datasets.push(name.into());
        self
    }

    /// Runs as the policy's `[jobs.NAME]`. The run uses the job's datasets and time budget, and reports count it as a
    /// run of that job.
    pub fn job(self, name: impl Into<String>) -> Self {
        RunOptions { job: Some(name.into()), ..self }
    }

    /// Sets the maximum number of due records in one transaction, not counting their descendants. The default is
    /// 20,000.
    ///
    /// The engine takes fewer while transactions are slow, and at most 5,000 unless the rule only deletes rows.
    pub fn batch_size(self, records: usize) -> Self {
        RunOptions { batch_size: records, ..self }
    }

    /// Sets the maximum number of descendants and detached rows in one transaction. The default is 20,000.
    ///
    /// A larger family is deleted in several transactions, with the parent last.
    pub fn family_size(self, records: usize) -> Self {
        RunOptions { family_size: records, ..self }
    }

    /// Sets how long a transaction should take. Batches grow and shrink to match. The default is 100 ms.
    pub fn transaction_time(self, target: Duration) -> Self {
        RunOptions { transaction_time: target, ..self }
    }

    /// Disposes of at most this many records a second, descendants included.
    pub fn rate(self, records_per_second: u32) -> Self {
        RunOptions { rate: Some(records_per_second), ..self }
    }

    /// Starts no new batch after this much time has passed. The next run does the rest.
    pub fn time_budget(self, budget: Duration) -> Self {
        RunOptions { time_budget: Some(budget), ..self }
    }

    /// Pauses while a replica is further behind than this, for ten minutes at most.
    pub fn max_replica_lag(self, lag: Duration) -> Self {
        RunOptions { max_replica_lag: Some(lag), ..self }
    }

    /// Sets how many times to retry after a deadlock, a lock timeout or a lost connection, and how many times to come
    /// back to a locked record. The default is 7, which waits about 11 seconds in total.
    pub fn retries(self, retries: u32) -> Self {
        RunOptions { retries, ..self }
    }

    /// Stops after the current batch once the token is cancelled. Unlike dropping the future, this still returns a
    /// report.
    pub fn cancel_on(self, token: CancellationToken) -> Self {
        RunOptions { cancellation: token, ..self }
    }

    /// Sets how many of the records that were left the report lists, for each dataset and each cause. The default is
    /// 10.
    pub fn listed(self, records: usize) -> Self {
        RunOptions { listed: records, ..self }
    }

    /// Sets how many of the records that are due a plan lists for each dataset, in
    /// [`DatasetReport::going`](crate::DatasetReport::going). The default is 0. A run lists none, because its evidence
    /// has them all.
    pub fn going(self, records: usize) -> Self {
        RunOptions { going: records, ..self }
    }

    /// If `true`, runs even if a dataset's `limit` is exceeded.
    pub fn ignore_limits(self, ignore: bool) -> Self {
        RunOptions { ignore_limits: ignore, ..self }
    }

    /// If `true`, returns the database's free space to the system after the run. On SQLite this rewrites the file, and
    /// locks out writers meanwhile.
    pub fn compact(self, compact: bool) -> Self {
        RunOptions { compact, ..self }
    }

    /// If `true`, an erasure goes ahead although no record has the person's id. It then reaches only the outside
    /// services, and its confirmation says that nothing was found. By default it is refused, in case the id is mistyped.
    pub fn allow_unknown_subject(self, allow: bool) -> Self {
        RunOptions { allow_unknown_subject: allow, ..self }
    }

    /// Calls `observer` between batches. The records of each dataset are then counted first, which costs an extra scan.
    pub fn on_progress(self, observer: impl Fn(Progress<'_>) + Send + Sync + 'static) -> Self {
        RunOptions { observer: Some(Arc::new(observer)), ..self }
    }
}

impl fmt::Debug for RunOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RunOptions")
            .field("as_of", &self.as_of)
            .field("datasets", &self.datasets)
            .finish_non_exhaustive()
    }
}
