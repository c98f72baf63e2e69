//! Holds, approvals, exceptions, changes of policy, time and runs in any order, against a model that
//! keeps each request as a plain set of ids.

use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;
use proptest::prelude::*;
use proptest::test_runner::TestRunner;
use retention_core::ApprovalState::{self, Approved, Cancelled, Executed, Expired, Pending, Rejected};
use retention_core::store::{Column, ColumnKind, MemoryStore, Table};
use retention_core::{
    Actor, ApprovalId, HoldId, ManualClock, NewException, NewHold, Policy, Retention, RunOptions, Scope, Term,
};

use crate::support::at;

const ROWS: i64 = 8;
const EXPIRES: i64 = 12;

#[derive(Debug, Clone, Copy)]
enum Step {
    Run,
    Approve(usize),
    Reject,
    Cancel,
    Reopen(usize),
    Exclude(i64),
    Hold(i64),
    Release(i64),
    Except(i64, i64),
    Period(i64),
    Wait(i64),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        8 => Just(Step::Run),
        12 => (0..3usize).prop_map(Step::Approve),
        1 => Just(Step::Reject),
        1 => Just(Step::Cancel),
        2 => (0..3usize).prop_map(Step::Reopen),
        2 => (0..ROWS).prop_map(Step::Exclude),
        2 => (0..ROWS).prop_map(Step::Hold),
        2 => (0..ROWS).prop_map(Step::Release),
        2 => (0..ROWS, 1..9i64).prop_map(|(id, days)| Step::Except(id, days)),
        1 => (9..12i64).prop_map(Step::Period),
        3 => (1..8i64).prop_map(Step::Wait),
    ]
}

struct Request {
    state: ApprovalState,
    ids: BTreeSet<i64>,
    kept_back: BTreeSet<i64>,
    period: i64,
    ends: i64,
    by: BTreeSet<usize>,
}

/// Days count from the start. Record `id` is dated `3 * id - 20`.
struct Model {
    day: i64,
    period: i64,
    rows: BTreeSet<i64>,
    holds: BTreeMap<i64, HoldId>,
    excepted: BTreeMap<i64, i64>,
    requests: Vec<Request>,
}

impl Model {
    fn run(&mut self) {
        let is_free = |id: &i64| {
            3 * id - 20 + self.period <= self.day
                && !self.holds.contains_key(id)
                && self.excepted.get(id).is_none_or(|end| *end <= self.day)
        };
        let mut free: BTreeSet<i64> = self.rows.iter().copied().filter(is_free).collect();
        for request in &mut self.requests {
            if matches!(request.state, Pending | Approved) && request.period != self.period {
                request.state = Cancelled;
            } else if request.state == Approved {
                self.rows.retain(|id| !(free.contains(id) && request.ids.contains(id)));
                request.state = Executed;
            }
        }
        free.retain(|id| {
            self.rows.contains(id) && !self.requests.iter().any(|request| request.kept_back.contains(id))
        });
        if !free.is_empty() && self.requests.iter().all(|request| request.state != Pending) {
            self.requests.push(Request {
                state: Pending,
                ids: free,
                kept_back: [].into(),
                period: self.period,
                ends: self.day + EXPIRES,
                by: [].into(),
            });
        }
    }

    /// A decision on the newest request. Says whether it is accepted.
    fn decide(&mut self, step: Step) -> bool {
        let Some(request) = self.requests.last_mut() else { return false };
        let is_current = request.period == self.period;
        match (step, request.state) {
            // Person 0 runs the job.
            (Step::Approve(who), Pending) if who > 0 && is_current && request.by.insert(who) => {
                if request.by.len() == 2 {
                    request.state = Approved;
                    request.ends = self.day + EXPIRES;
                }
            }
            (Step::Reject, Pending) => {
                request.state = Rejected;
                request.kept_back.extend(&request.ids);
            }
            (Step::Cancel, Pending | Approved) => request.state = Cancelled,
            (Step::Exclude(id), Pending | Approved) if is_current && request.ids.remove(&id) => {
                request.kept_back.extend([id])
            }
            _ => return false,
        }
        true
    }
}

/// Returns how many records went.
async fn follow(steps: &[Step]) -> usize {
    let columns = Table::new("t")
        .with_column(Column::new("id", ColumnKind::Integer))
        .with_column(Column::new("at", ColumnKind::LocalTime));
    let store = MemoryStore::new([columns.with_primary_key(["id"])]);
    let day = |days| at("2025-01-01") + TimeDelta::days(days);
    store.insert("t", (0..ROWS).map(|id| vec![id.into(), day(3 * id - 20).into()])).await.unwrap();
    let clock = ManualClock::new(day(0));
    let person = |who: usize| Actor::new(format!("p{who}")).with_role("admin");
    let mut model = Model {
        day: 0,
        period: 10,
        rows: (0..ROWS).collect(),
        holds: [].into(),
        excepted: [].into(),
        requests: Vec::new(),
    };
    for &step in steps {
        let policy = format!(
            "version = 1\n[datasets.t]\n[approvals.two]\nstages = [{{ role = 'admin', count = 2 }}]\nexpires = '{EXPIRES} days'
            [[rules]]\nid = 't'\ndataset = 't'\nfrom = 'at'\nafter = '{} days'\napproval = 'two'",
            model.period
        );
        let engine = Retention::builder(Policy::from_toml(&policy).unwrap(), store.clone())
            .clock(clock.clone())
            .build()
            .await
            .unwrap();
        let approvals = engine.approvals();
        let newest = ApprovalId(model.requests.len() as u64);
        let me = person(1);
        match step {
            Step::Run => {
                assert!(
                    engine.run_with(&person(0), &RunOptions::new().batch_size(2)).await.unwrap().is_clean()
                );
                model.run();
            }
            Step::Approve(who) => {
                assert_eq!(approvals.approve(&person(who), newest).await.is_ok(), model.decide(step))
            }
            Step::Reject => assert_eq!(approvals.reject(&me, newest, "r").await.is_ok(), model.decide(step)),
            Step::Cancel => assert_eq!(approvals.cancel(&me, newest, "r").await.is_ok(), model.decide(step)),
            Step::Exclude(id) => {
                assert_eq!(approvals.exclude(&me, newest, "t", id, "r").await.is_ok(), model.decide(step))
            }
            Step::Reopen(position) => {
                let closed = model
                    .requests
                    .get_mut(position)
                    .filter(|request| !matches!(request.state, Pending | Approved));
                let accepted =
                    closed.is_some_and(|request| !std::mem::take(&mut request.kept_back).is_empty());
                assert_eq!(
                    approvals.reopen(&me, ApprovalId(position as u64 + 1), "r").await.is_ok(),
                    accepted
                );
            }
            Step::Hold(id) if !model.holds.contains_key(&id) => {
                let placed = engine
                    .holds()
                    .place(&me, NewHold::new(Scope::dataset("t").key(id), "c", "r"))
                    .await
                    .unwrap();
                model.holds.insert(id, placed.hold.id);
            }
            Step::Hold(id) | Step::Release(id) => {
                if let Some(hold) = model.holds.remove(&id) {
                    engine.holds().release(&me, hold, "r").await.unwrap();
                }
            }
            Step::Except(id, days) => {
                let new =
                    NewException::new(Scope::dataset("t").key(id), Term::Until(day(model.day + days)), "j")
                        .assessed("r", "c");
                engine
                    .exceptions()
                    .grant(&person(2), engine.exceptions().request(&me, new).await.unwrap().id, None)
                    .await
                    .unwrap();
                let end = model.excepted.entry(id).or_default();
                *end = (model.day + days).max(*end);
            }
            Step::Period(days) => model.period = days,
            Step::Wait(days) => {
                model.day += days;
                clock.set(day(model.day));
                let over = model
                    .requests
                    .iter_mut()
                    .filter(|own| matches!(own.state, Pending | Approved) && own.ends <= model.day);
                over.for_each(|request| request.state = Expired);
            }
        }
        let rows: BTreeSet<i64> =
            store.rows("t").await.unwrap().iter().map(|row| row[0].to_string().parse().unwrap()).collect();
        let states: Vec<_> = approvals.list().await.unwrap().iter().map(|own| own.state).collect();
        assert_eq!(
            (&rows, states),
            (&model.rows, model.requests.iter().map(|own| own.state).collect()),
            "after {step:?}"
        );
    }
    let verification = retention_core::audit::verify(&store).await.unwrap();
    assert_eq!((verification.valid, verification.records), (true, ROWS as u64 - model.rows.len() as u64));
    ROWS as usize - model.rows.len()
}

#[test]
fn any_interleaving_agrees_with_the_model() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let gone = std::cell::Cell::new(0);
    let outcome = TestRunner::deterministic().run(&prop::collection::vec(step(), 20..70), |steps| {
        gone.set(gone.get() + runtime.block_on(follow(&steps)));
        Ok(())
    });
    outcome.unwrap();
    assert!(gone.get() > 500, "only {} records went, which shows too little", gone.get());
}
