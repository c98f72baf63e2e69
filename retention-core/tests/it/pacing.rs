//! tokio's clock is paused in these tests, so they measure what the engine waits for and not the machine.

use std::sync::Mutex;
use std::time::Duration;

use async_trait::async_trait;
use chrono::{DateTime, TimeDelta, Utc};
use retention_core::audit::{self, Event};
use retention_core::store::{
    Access, Catalog, Column, ColumnKind, ErrorKind, MemoryStore, Result, Space, Store, StoreError, Table,
    Transaction,
};
use retention_core::{Actor, CancellationToken, Clock, Policy, Report, Retention, RunOptions, Stop};
use tokio::time::Instant;

use crate::support::{at, toml};

/// A store whose batches fail to begin, and whose replicas lag, as scripted from the back of each list.
struct Scripted {
    store: MemoryStore,
    failures: Mutex<Vec<Option<ErrorKind>>>,
    lags: Mutex<Vec<u64>>,
}

#[async_trait]
impl Store for Scripted {
    async fn catalog(&self) -> Result<Catalog> {
        self.store.catalog().await
    }

    async fn migrate(&self) -> Result<()> {
        Ok(())
    }

    async fn begin(&self, access: Access) -> Result<Box<dyn Transaction>> {
        let failure =
            (access == Access::Dispose).then(|| self.failures.lock().unwrap().pop()).flatten().flatten();
        match failure {
            Some(kind) => Err(StoreError::new(kind, "scripted")),
            None => self.store.begin(access).await,
        }
    }

    async fn reclaim(&self, _: bool) -> Result<Option<Space>> {
        Ok(None)
    }

    async fn replica_lag(&self) -> Result<Option<Duration>> {
        Ok(Some(Duration::from_secs(self.lags.lock().unwrap().pop().unwrap_or(0))))
    }
}

/// Moves on by a fixed step each time it is read, which makes every transaction seem that slow.
struct Stepping(Mutex<DateTime<Utc>>, TimeDelta);

impl Clock for Stepping {
    fn now(&self) -> DateTime<Utc> {
        let mut now = self.0.lock().unwrap();
        *now += self.1;
        *now
    }
}

async fn backlog(failures: Vec<ErrorKind>, lags: Vec<u64>, step: TimeDelta) -> Retention {
    let table = Table::new("d")
        .with_column(Column::new("id", ColumnKind::Integer))
        .with_column(Column::new("at", ColumnKind::Text));
    let store = MemoryStore::new([table.with_primary_key(["id"])]);
    store.insert("d", (0..2_000).map(|id| vec![id.into(), "2020-01-01".into()])).await.unwrap();
    let policy = Policy::from_toml(&toml("", "", &["from = 'at', after = '1 day'"])).unwrap();
    // A run's first transaction only prepares.
    let failures: Vec<_> = failures.into_iter().map(Some).chain([None]).collect();
    let store = Scripted { store, failures: failures.into(), lags: lags.into() };
    Retention::builder(policy, store).clock(Stepping(at("2025-01-01").into(), step)).build().await.unwrap()
}

async fn plain() -> Retention {
    backlog(vec![], vec![], TimeDelta::zero()).await
}

async fn timed(retention: &Retention, options: RunOptions) -> (Report, u128) {
    let began = Instant::now();
    (retention.run_with(&Actor::new("tester"), &options).await.unwrap(), began.elapsed().as_millis())
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_spaces_the_batches() {
    // 80 batches of 25 records, a quarter of a second apart.
    let (report, millis) = timed(&plain().await, RunOptions::new().rate(100)).await;
    assert_eq!((report.datasets["d"].disposed, millis), (2_000, 79 * 250));
}

#[tokio::test(start_paused = true)]
async fn a_time_budget_ends_the_run_cleanly_and_the_next_does_the_rest() {
    let retention = plain().await;
    let (report, millis) =
        timed(&retention, RunOptions::new().rate(100).time_budget(Duration::from_millis(4_900))).await;
    assert_eq!(
        (report.stopped, report.is_clean(), report.datasets["d"].disposed, millis),
        (Some(Stop::TimeBudget), true, 500, 4_900)
    );
    let (report, _) = timed(&retention, RunOptions::new()).await;
    assert_eq!((report.stopped, report.datasets["d"].disposed), (None, 1_500));
}

#[tokio::test(start_paused = true)]
async fn cancelling_gives_a_report_that_matches_the_evidence() {
    let retention = plain().await;
    let token = CancellationToken::new();
    let cancel = async {
        tokio::time::sleep(Duration::from_millis(600)).await;
        token.cancel();
    };
    let ((report, millis), ()) =
        tokio::join!(timed(&retention, RunOptions::new().rate(100).cancel_on(token.clone())), cancel);
    assert_eq!(
        (report.stopped, report.is_clean(), report.datasets["d"].disposed, millis),
        (Some(Stop::Cancelled), false, 75, 600)
    );
    assert_eq!(retention.verify_trail().await.unwrap().records, 75);
}

#[tokio::test(start_paused = true)]
async fn a_run_pauses_while_replicas_lag_but_not_for_ever() {
    let options = RunOptions::new().max_replica_lag(Duration::from_secs(5));
    let (report, millis) =
        timed(&backlog(vec![], vec![5, 6, 9, 9, 0], TimeDelta::zero()).await, options.clone()).await;
    assert_eq!((report.datasets["d"].disposed, millis), (2_000, 750));
    let (report, _) = timed(&backlog(vec![], vec![9; 5_000], TimeDelta::zero()).await, options).await;
    assert_eq!((report.stopped, report.datasets["d"].disposed), (Some(Stop::ReplicaLag), 0));
}

#[tokio::test(start_paused = true)]
async fn a_failure_that_may_pass_is_retried_a_bounded_number_of_times() {
    use ErrorKind::{Busy, Contended, Denied, Unavailable};
    let cases = [
        (vec![Busy, Unavailable, Contended], true),
        (vec![Unavailable; 7], true),
        (vec![Unavailable; 8], false),
        (vec![Contended; 100], false),
        (vec![Denied], false),
    ];
    for (failures, finishes) in cases {
        let (report, _) =
            timed(&backlog(failures.clone(), vec![], TimeDelta::zero()).await, RunOptions::new()).await;
        let counts = &report.datasets["d"];
        assert_eq!(
            (counts.disposed == 2_000, counts.failed == 0, counts.error.is_none()),
            (finishes, finishes, finishes),
            "{failures:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn batches_grow_while_transactions_are_quick_and_shrink_while_they_are_slow() {
    for (step, expected) in [(1, [250, 500, 1_000]), (500, [250, 125, 62])] {
        let retention = backlog(vec![], vec![], TimeDelta::milliseconds(step)).await;
        timed(&retention, RunOptions::new()).await;
        let entries = audit::entries(retention.store(), 0).await.unwrap();
        let sizes = entries
            .iter()
            .take(3)
            .map(|entry| if let Event::Disposal(disposal) = &entry.event { disposal.count } else { 0 });
        assert_eq!(sizes.collect::<Vec<_>>(), expected);
    }
}
