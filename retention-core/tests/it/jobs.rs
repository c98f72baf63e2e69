use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use chrono::TimeDelta;
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, SharedString, Unit};
use retention_core::store::{Column, ColumnKind, MemoryStore, Table};
use retention_core::{
    Actor, CancellationToken, Clock, ManualClock, NewHold, NewSubjectRequest, Notification, Notifier, Policy,
    Retention, RunOptions, Scheduler, SubjectKind, Topic,
};

use crate::support::{at, toml};

struct App {
    retention: Retention,
    clock: ManualClock,
    store: MemoryStore,
}

async fn app(job: &str, now: &str) -> App {
    let table = Table::new("d")
        .with_column(Column::new("id", ColumnKind::Integer))
        .with_column(Column::new("at", ColumnKind::Text));
    let store = MemoryStore::new([table.with_primary_key(["id"])]);
    let clock = ManualClock::new(at(now));
    store.insert("d", (0..5).map(|id| vec![id.into(), "2020-01-01".into()])).await.unwrap();
    let top = format!("roles.admin = ['root']\nroles.legal = ['counsel']\njobs.j = {{ {job} }}");
    let policy = Policy::from_toml(&toml(&top, "subject = 'id'", &["from = 'at', after = '1 day'"])).unwrap();
    App {
        retention: Retention::builder(policy, store.clone()).clock(clock.clone()).build().await.unwrap(),
        clock,
        store,
    }
}

impl App {
    fn scheduler(&self) -> Scheduler {
        self.retention.scheduler(Actor::new("scheduler"))
    }

    async fn runs_at(&self, scheduler: &mut Scheduler, now: &str) -> usize {
        self.clock.set(at(now));
        scheduler.tick().await.unwrap().runs.len()
    }

    async fn alerts(&self) -> Vec<Topic> {
        let all = self.retention.outbox().pending().await.unwrap().into_iter().map(|own| own.topic);
        all.filter(|topic| !matches!(topic, Topic::DisposalDone { .. })).collect()
    }
}

#[tokio::test]
async fn each_time_is_taken_once_and_downtime_is_made_up_for_once() {
    let app = app("cron = '0 3 * * *', time_zone = 'Asia/Tokyo'", "2026-01-01").await;
    let mut one = app.scheduler();
    let mut other = app.scheduler();
    assert_eq!(one.next_run(), Some(at("2026-01-01T18:00:00Z")));
    assert_eq!(app.runs_at(&mut one, "2026-01-01T17:59:59Z").await, 0);
    assert_eq!(app.store.rows("d").await.unwrap().len(), 5);
    assert_eq!(
        (
            app.runs_at(&mut other, "2026-01-01T18:00:00Z").await,
            app.runs_at(&mut one, "2026-01-01T18:00:01Z").await
        ),
        (1, 0)
    );
    assert_eq!((app.store.rows("d").await.unwrap().len(), app.alerts().await), (0, vec![]));

    let mut restarted = app.scheduler();
    assert_eq!(
        (app.runs_at(&mut restarted, "2026-01-05").await, app.runs_at(&mut restarted, "2026-01-05").await),
        (1, 0)
    );
    let alerts = app.alerts().await;
    let [Topic::RunMissed { job, since, times, .. }] = alerts.as_slice() else { panic!("{alerts:?}") };
    assert_eq!((job.as_str(), *since, *times), ("j", at("2026-01-02T18:00:00Z"), 3));
    assert_eq!(
        app.runs_at(&mut restarted, "2026-01-03T19:00:00Z").await,
        0,
        "a clock that goes back repeats nothing"
    );
}

#[tokio::test]
async fn a_change_of_the_clocks_neither_skips_a_job_nor_repeats_nor_stops_it() {
    for (cron, runs) in [("30 2 * * *", 2), ("30 1 * * *", 2), ("*/30 * * * *", 96), ("15 * * * *", 48)] {
        // Each start is a scheduler that is new, some of them within the hour that comes twice.
        for start in
            ["2026-03-07T17:00:00Z", "2026-10-31T17:00:00Z", "2026-11-01T06:10:00Z", "2026-11-01T06:40:00Z"]
        {
            let app = app(&format!("cron = '{cron}', time_zone = 'America/New_York'"), start).await;
            let mut scheduler = app.scheduler();
            let mut ran = 0;
            for _ in 0..=48 * 4 {
                ran += scheduler.tick().await.unwrap().runs.len();
                app.clock.set(app.clock.now() + TimeDelta::minutes(15));
            }
            // At the second 01:10, that day's 01:30 has been, and two days later the next is still to come.
            let has_been = (cron, start) == ("30 1 * * *", "2026-11-01T06:10:00Z");
            assert_eq!(ran, runs - usize::from(has_been), "{cron} from {start}");
        }
    }
}

#[tokio::test]
async fn a_run_that_was_cut_short_is_taken_up_by_the_next_scheduler() {
    let app = app("cron = '@daily'", "2026-01-01").await;
    let stop = CancellationToken::new();
    let halt = stop.clone();
    let mut first =
        app.scheduler().options(RunOptions::new().batch_size(1).on_progress(move |_| halt.cancel()));
    app.runs_at(&mut first, "2026-01-01").await;
    app.clock.set(at("2026-01-02"));
    tokio::spawn(first.run(stop)).await.unwrap().unwrap();
    assert_ne!(app.store.rows("d").await.unwrap().len(), 0);
    assert_eq!(app.runs_at(&mut app.scheduler(), "2026-01-02T00:05:00Z").await, 1);
    assert_eq!((app.store.rows("d").await.unwrap().len(), app.alerts().await), (0, vec![]));
}

#[tokio::test]
async fn failures_and_overdue_requests_each_raise_one_alert() {
    let app = app("cron = '0 0 1 * *'", "2026-01-01T00:00:01Z").await;
    let mut scheduler = app.scheduler();
    let root = Actor::new("root");
    app.retention
        .subject_requests()
        .open(&root, NewSubjectRequest::new(SubjectKind::Access, "1"))
        .await
        .unwrap();
    app.retention.policies().disable(&root, "a migration").await.unwrap();
    for now in ["2026-01-02", "2026-02-01", "2026-02-02"] {
        app.runs_at(&mut scheduler, now).await;
    }
    let alerts = app.alerts().await;
    assert!(
        matches!(&*alerts, [Topic::RunFailed { why, .. }, Topic::RequestOverdue { request, .. }] if why.contains("a migration") && request == "S1"),
        "{alerts:?}"
    );
    assert_eq!(app.store.rows("d").await.unwrap().len(), 5);

    app.retention.policies().enable(&root, "done").await.unwrap();
    app.store.insert("d", [vec![9.into(), "soon".into()]]).await.unwrap();
    app.runs_at(&mut scheduler, "2026-03-01").await;
    assert!(matches!(app.alerts().await[2..], [Topic::RunFailed { .. }]));
}

#[derive(Default)]
struct Meters(Mutex<BTreeMap<String, Arc<AtomicU64>>>);

impl Meters {
    fn cell(&self, key: &Key) -> Arc<AtomicU64> {
        let name =
            key.labels().fold(key.name().to_owned(), |name, label| format!("{name} {}", label.value()));
        Arc::clone(self.0.lock().unwrap().entry(name).or_default())
    }
}

impl metrics::Recorder for Meters {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.cell(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(self.cell(key))
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

#[tokio::test]
async fn metrics_count_what_a_run_did_and_not_what_a_plan_would() {
    let app = app("cron = '@daily'", "2026-01-01").await;
    let meters = Meters::default();
    let _installed = metrics::set_default_local_recorder(&meters);
    app.retention.holds().place(&Actor::new("counsel"), NewHold::subject("1", "case", "why")).await.unwrap();
    app.retention.plan().await.unwrap();
    app.retention.run_with(&Actor::new("cron"), &RunOptions::new().job("j")).await.unwrap();
    let read = |name: &str| meters.0.lock().unwrap()[&format!("retention_{name}")].load(Ordering::SeqCst);
    assert_eq!((read("records_disposed_total d delete"), read("runs_total j clean")), (4, 1));
    let gauges =
        ["records_left d held", "last_clean_run_timestamp_seconds j"].map(|name| f64::from_bits(read(name)));
    assert_eq!(gauges, [1.0, at("2026-01-01").timestamp() as f64]);
}

#[tokio::test]
async fn a_run_that_a_shutdown_ends_does_not_count_as_failed() {
    let app = app("cron = '@daily'", "2026-01-01").await;
    let meters = Meters::default();
    let _installed = metrics::set_default_local_recorder(&meters);
    let stop = CancellationToken::new();
    let options = RunOptions::new().job("j").cancel_on(stop.clone()).on_progress(move |_| stop.cancel());
    app.retention.run_with(&Actor::new("cron"), &options).await.unwrap();
    let names = meters.0.lock().unwrap();
    let outcomes: Vec<&String> =
        names.keys().filter(|name| name.starts_with("retention_runs_total")).collect();
    assert_eq!(outcomes, ["retention_runs_total j cancelled"]);
}

/// A notifier that misbehaves on the first notification, and takes the others.
enum Unruly {
    Hangs,
    Panics,
    /// It blocks its thread until the other end is dropped.
    Blocks(Mutex<mpsc::Receiver<()>>),
}

#[async_trait::async_trait]
impl Notifier for Unruly {
    async fn notify(
        &self,
        notification: &Notification,
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        tokio::time::sleep(Duration::from_millis(1)).await;
        match self {
            _ if notification.id.to_string() != "N1" => Ok(()),
            Unruly::Hangs => std::future::pending().await,
            Unruly::Panics => panic!("the mail server is gone"),
            Unruly::Blocks(until) => Ok(until.lock().unwrap().recv()?),
        }
    }
}

async fn with_two_notifications() -> App {
    let app = app("cron = '* * * * * *'", "2026-01-01").await;
    for subject in ["1", "2"] {
        app.retention
            .holds()
            .place(&Actor::new("counsel"), NewHold::subject(subject, "case", "why"))
            .await
            .unwrap();
    }
    app
}

#[tokio::test(start_paused = true)]
async fn a_notifier_that_hangs_or_panics_fails_only_its_notification() {
    for (notifier, why) in [(Unruly::Hangs, "did not return within 60 seconds"), (Unruly::Panics, "panicked")]
    {
        let direct = with_two_notifications().await.retention.outbox().deliver(&notifier).await.unwrap();
        let app = with_two_notifications().await;
        let scheduled = app.scheduler().notifier(Arc::new(notifier)).tick().await.unwrap().delivery;
        assert_eq!((direct.delivered.len(), direct.failed[0].1.clone()), (1, format!("the notifier {why}")));
        assert_eq!((scheduled, app.alerts().await.len()), (direct, 1));
    }
}

#[tokio::test]
async fn jobs_and_shutdown_go_on_beside_a_notifier_that_blocks_and_an_observer_that_panics() {
    let app = with_two_notifications().await;
    let (_never, until) = mpsc::channel();
    let stop = CancellationToken::new();
    let runs = AtomicU64::new(0);
    let clock = app.clock.clone();
    let halt = stop.clone();
    let scheduler =
        app.scheduler().notifier(Arc::new(Unruly::Blocks(Mutex::new(until)))).on_tick(move |tick| {
            if runs.fetch_add(tick.as_ref().unwrap().runs.len() as u64, Ordering::SeqCst) > 0 {
                halt.cancel();
            }
            clock.set(clock.now() + TimeDelta::seconds(1));
            panic!("the log is gone");
        });
    scheduler.notifier_timeout(Duration::from_secs(3_600)).run(stop).await.unwrap();
    assert_eq!((app.store.rows("d").await.unwrap().len(), app.alerts().await.len()), (2, 2));
}

#[tokio::test]
async fn a_panic_during_a_run_fails_that_run_and_not_the_scheduler() {
    let app = app("cron = '@daily'", "2026-01-01").await;
    let mut scheduler = app.scheduler().options(RunOptions::new().on_progress(|_| panic!("the bar is gone")));
    for (now, runs) in [("2026-01-01", 0), ("2026-01-02", 1), ("2026-01-03", 1)] {
        assert_eq!(app.runs_at(&mut scheduler, now).await, runs);
    }
    assert!(matches!(app.alerts().await[..], [Topic::RunFailed { .. }, Topic::RunFailed { .. }]));
}
