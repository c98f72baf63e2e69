//! The settings of one plan or run.

use std::fmt;
use std::sync::Arc;

use chrono::{DateTime, Utc};

/// How far a plan or run has come with one dataset.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// The dataset being swept.
    pub dataset: &'a str,
    /// How many of its records have been looked at.
    pub examined: u64,
    /// How many there were to look at when the sweep began.
    pub total: u64,
    /// How many records of all datasets have been disposed of, or in a plan found due.
    pub done: u64,
}

type Observer = Arc<dyn Fn(Progress<'_>) + Send + Sync>;

/// The settings of one plan or run.
#[derive(Clone)]
#[must_use]
pub struct RunOptions {
    pub(super) as_of: Option<DateTime<Utc>>,
    pub(super) datasets: Vec<String>,
    pub(super) batch_size: usize,
    pub(super) family_size: usize,
    pub(super) listed: usize,
    pub(super) ignore_limits: bool,
    pub(super) compact: bool,
    pub(super) observer: Option<Observer>,
}

impl Default for RunOptions {
    fn default() -> Self {
        RunOptions {
            as_of: None,
            datasets: Vec::new(),
            batch_size: 5_000,
            family_size: 20_000,
            listed: 10,
            ignore_limits: false,
            compact: false,
            observer: None,
        }
    }
}

impl RunOptions {
    /// The defaults: every dataset, as of now.
    pub fn new() -> Self {
        RunOptions::default()
    }

    /// Applies the rules as of this instant. Holds still go by the real clock.
    pub fn as_of(self, instant: DateTime<Utc>) -> Self {
        RunOptions { as_of: Some(instant), ..self }
    }

    /// Applies only this dataset's rules; its descendants go with its records. Call it again for more.
    pub fn dataset(mut self, name: impl Into<String>) -> Self {
        self.datasets.push(name.into());
        self
    }

    /// The most due records in one transaction, not counting their descendants. The default is 5,000.
    /// The engine takes fewer while transactions are slow.
    pub fn batch_size(self, records: usize) -> Self {
        RunOptions { batch_size: records, ..self }
    }

    /// The most descendants and detached rows in one transaction. A larger family takes several,
    /// parent last. The default is 20,000.
    pub fn family_size(self, records: usize) -> Self {
        RunOptions { family_size: records, ..self }
    }

    /// How many left-over records of each kind the report lists for each dataset. The default is 10.
    pub fn listed(self, records: usize) -> Self {
        RunOptions { listed: records, ..self }
    }

    /// Runs even if a dataset's `limit` is exceeded.
    pub fn ignore_limits(self, ignore: bool) -> Self {
        RunOptions { ignore_limits: ignore, ..self }
    }

    /// Gives free space back after the run. On SQLite this rewrites the file and locks out writers meanwhile.
    pub fn compact(self, compact: bool) -> Self {
        RunOptions { compact, ..self }
    }

    /// Calls `observer` between batches. Each sweep then counts its records first, which costs a scan.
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
