//! Things that happen while a run is under way.

use std::pin::Pin;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;

use crate::conformance::Harness;
use crate::conformance::app::{App, NULL, actor, bind, new, old, row, rule, table};
use crate::store::catalog::Catalog;
use crate::store::{Access, Result, Space, Store, Transaction};
use crate::{Actor, NewHold, Report, RunOptions, Scope};

type Step = Pin<Box<dyn Future<Output = ()> + Send>>;

/// A store that lets something happen just before one of its batches.
struct Interrupted {
    store: Arc<dyn Store>,
    /// How many batches to let pass first, and what happens then.
    pending: Mutex<(usize, Option<Step>)>,
}

#[async_trait]
impl Store for Interrupted {
    async fn catalog(&self) -> Result<Catalog> {
        self.store.catalog().await
    }

    async fn migrate(&self) -> Result<()> {
        self.store.migrate().await
    }

    async fn begin(&self, access: Access) -> Result<Box<dyn Transaction>> {
        let step = match &mut *self.pending.lock().unwrap() {
            _ if access != Access::Dispose => None,
            (0, step) => step.take(),
            (skipped, _) => {
                *skipped -= 1;
                None
            }
        };
        if let Some(step) = step {
            step.await;
        }
        self.store.begin(access).await
    }

    async fn reclaim(&self, compact: bool) -> Result<Option<Space>> {
        self.store.reclaim(compact).await
    }
}

fn policy() -> String {
    format!(
        "[datasets.orders]\nhold_flag = 'flag'\nsubject = 'id'
         [datasets.lines]\nparent = {{ dataset = 'orders', via = 'orders' }}\nhold_flag = 'flag'\n{}",
        rule("orders")
    )
}

async fn orders(harness: &dyn Harness, count: i64) -> App {
    let tables = [
        table("orders", "at:time flag:int"),
        table("lines", "orders:orders flag:int"),
        table("refunds", "orders:orders"),
    ];
    let app = App::new(harness, &tables, &policy()).await;
    app.db.insert("orders", (1..=count).map(|id| row![id, old(), NULL]).collect()).await;
    app
}

async fn run_interrupted(app: &App, options: RunOptions, skipped: usize, step: Step) -> Report {
    // A run's first transaction only prepares.
    let store = Interrupted { store: app.db.store().await, pending: Mutex::new((skipped + 1, Some(step))) };
    bind(&policy(), store, &app.clock).await.run_with(&actor(), &options).await.unwrap()
}

/// After rows are selected, one is renewed, one flagged, one held, and two gain rows that point at them.
pub async fn a_change_after_selection_keeps_the_row(harness: &dyn Harness) {
    let app = orders(harness, 6).await;
    let db = Arc::clone(&app.db);
    let retention = app.retention.clone();
    let meanwhile = async move {
        db.set("orders", 1, "at", new()).await;
        db.set("orders", 2, "flag", 1.into()).await;
        db.insert("refunds", vec![row![1, 3]]).await;
        db.insert("lines", vec![row![1, 4, 1]]).await;
        retention.holds().place(&actor(), NewHold::subject("5", "case", "why")).await.unwrap();
    };
    let counts = &run_interrupted(&app, RunOptions::new(), 0, Box::pin(meanwhile)).await.datasets["orders"];
    assert_eq!((counts.disposed, counts.held, counts.blocked), (1, 3, 1));
    assert_eq!(
        (app.ids("orders").await, app.ids("lines").await, app.ids("refunds").await),
        (vec![1, 2, 3, 4, 5], vec![1], vec![1])
    );
}

/// A hold placed while a huge family is being deleted saves all that is left of it.
pub async fn a_hold_stops_a_huge_family_half_way(harness: &dyn Harness) {
    let app = orders(harness, 1).await;
    app.db.insert("lines", (1..=40).map(|id| row![id, 1, 0]).collect()).await;
    let db = Arc::clone(&app.db);
    let retention = app.retention.clone();
    let seen = Arc::new(Mutex::new(0));
    let at_the_time = Arc::clone(&seen);
    let meanwhile = async move {
        let lines = db.rows("lines").await;
        let last = lines
            .iter()
            .map(|row| row[0].clone())
            .max_by_key(|id| id.to_string().parse::<i64>().unwrap())
            .unwrap();
        retention
            .holds()
            .place(&actor(), NewHold::new(Scope::dataset("lines").key(last), "case", "why"))
            .await
            .unwrap();
        *at_the_time.lock().unwrap() = lines.len();
    };
    let report = run_interrupted(&app, RunOptions::new().family_size(8), 4, Box::pin(meanwhile)).await;
    let seen = *seen.lock().unwrap();
    assert!((1..40).contains(&seen), "the hold came at {seen} lines");
    assert_eq!((app.ids("lines").await.len(), report.datasets["orders"].held), (seen, 1));
}

/// Workers purge while holds are placed: a row seen after its hold returned is there at the end, and
/// the one chain accounts for every row that is not.
pub async fn holds_win_against_concurrent_runs(harness: &dyn Harness) {
    const ROWS: i64 = 400;
    let app = orders(harness, ROWS).await;
    let mut workers = Vec::new();
    for _ in 0..3 {
        let worker = app.under(&policy()).await;
        workers.push(tokio::spawn(async move {
            worker.run_with(&actor(), &RunOptions::new().batch_size(5)).await.unwrap()
        }));
    }
    let mut promised = Vec::new();
    for _ in 0..25 {
        // Aimed just ahead of the workers, where the race is closest.
        let ids = app.ids("orders").await;
        let Some(&id) = ids.iter().filter(|id| !promised.contains(*id)).nth(3) else { break };
        app.hold(Scope::subjects([id.to_string()])).await;
        promised.extend(app.ids("orders").await.contains(&id).then_some(id));
    }
    let mut disposed = 0;
    for worker in workers {
        let report = worker.await.unwrap();
        assert!(report.is_clean(), "{report}");
        disposed += report.datasets["orders"].disposed;
    }
    promised.sort_unstable();
    assert_eq!(app.ids("orders").await, promised);
    let trail = app.retention.verify_trail().await.unwrap();
    assert!(trail.valid, "{trail}");
    assert_eq!([disposed, trail.records], [ROWS.unsigned_abs() - promised.len() as u64; 2]);
}

/// A run's future is dropped again and again, at ever later points.
pub async fn dropping_a_run_leaves_rows_and_evidence_in_step(harness: &dyn Harness) {
    let app = orders(harness, 30).await;
    app.db.insert("lines", (1..=30).map(|id| row![id, id, 0]).collect()).await;
    let actor = actor();
    let options = RunOptions::new().batch_size(4);
    for polls in (1..).step_by(7) {
        let mut run = Box::pin(app.retention.run_with(&actor, &options));
        let mut remaining = polls;
        let limited = std::future::poll_fn(|context| {
            remaining -= 1;
            if remaining < 0 { std::task::Poll::Ready(None) } else { run.as_mut().poll(context).map(Some) }
        });
        let finished = limited.await.is_some();
        drop(run);
        // Waits for a commit that the dropped run may have had on its way.
        app.retention.store().migrate().await.unwrap();
        drop(app.retention.store().begin(Access::Exclusive).await.unwrap());
        let trail = app.retention.verify_trail().await.unwrap();
        let orders = app.ids("orders").await;
        let lines = app.ids("lines").await;
        assert!(trail.valid && orders == lines && trail.records == 60 - 2 * orders.len() as u64, "{trail}");
        if finished {
            return assert!(orders.is_empty());
        }
    }
}

/// The switch, and the end of an approval, take effect between two batches of a run.
pub async fn a_decision_stops_a_run_half_way(harness: &dyn Harness) {
    let options = RunOptions::new().batch_size(1);
    let app = orders(harness, 3).await;
    let other = app.retention.clone();
    let disable = async move { other.policies().disable(&actor(), "a doubt").await.unwrap() };
    assert!(!run_interrupted(&app, options.clone(), 1, Box::pin(disable)).await.is_clean());
    assert_eq!(app.ids("orders").await.len(), 2);

    let policy = format!("{}approval = 'a'\n[approvals.a]\nstages = [{{ role = 'r' }}]", policy());
    let app = orders(harness, 3).await;
    let reviewer = Actor::new("reviewer").with_role("r");
    let other = app.under(&policy).await;
    let id = other.run(&actor()).await.unwrap().pending_approvals[0];
    other.approvals().approve(&reviewer, id).await.unwrap();
    let cancel = async move { drop(other.approvals().cancel(&reviewer, id, "a doubt").await.unwrap()) };
    let store = Interrupted { store: app.db.store().await, pending: Mutex::new((2, Some(Box::pin(cancel)))) };
    bind(&policy, store, &app.clock).await.run_with(&actor(), &options).await.unwrap();
    assert_eq!(app.ids("orders").await.len(), 2);
}
