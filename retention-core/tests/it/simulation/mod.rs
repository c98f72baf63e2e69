//! Workers, holds, approvals, erasures, changes of policy, jumps of the clock, deaths and failing store calls, in an
//! order that a seed decides. `RETENTION_SEEDS=FIRST..END` picks the seeds; one of them replays exactly.

mod store;
mod world;

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use retention_core::store::{Column, ColumnKind, ForeignKey, MemoryStore, Table};
use retention_core::{
    Actor, ApprovalState, Error, ManualClock, NewHold, NewSubjectRequest, Policies, Policy, Retention,
    RunOptions, SubjectKind, Value,
};
use tokio::task::JoinHandle;

use crate::support::at;
use store::Flaky;
use world::{CHILD_FLOOR, PEOPLE, ROWS, UNREADABLE, VERSIONS, Version, World, days};

const STEPS: usize = 30;

fn time(day: i64) -> DateTime<Utc> {
    at("2026-01-01") + TimeDelta::days(day)
}

fn policy(Version { floor, after, needs_approval }: Version) -> Policy {
    let approval = if needs_approval { ", approval = 'a'" } else { "" };
    let text = format!(
        "version = 1
         approvals.a.stages = [{{ role = 'reviewer' }}]
         datasets.p = {{ subject = 'of', on_erasure = 'delete' }}
         datasets.c.parent = {{ dataset = 'p', via = 'of' }}
         rules = [{{ id = 'p', dataset = 'p', from = 'at', keep_for = '{floor} days', after = '{after} days' {approval} }},
                  {{ id = 'c', dataset = 'c', from = 'at', keep_for = '{CHILD_FLOOR} days' }}]"
    );
    Policy::from_toml(&text).unwrap()
}

struct Simulation {
    store: Flaky,
    clock: ManualClock,
    /// One for each version of the policy.
    engines: Vec<Retention>,
    workers: Vec<JoinHandle<()>>,
}

impl Simulation {
    async fn new(seed: u64) -> Simulation {
        let columns = [("id", ColumnKind::Integer), ("of", ColumnKind::Integer), ("at", ColumnKind::Text)];
        let table = |name| {
            columns
                .iter()
                .fold(Table::new(name), |table, &(name, kind)| table.with_column(Column::new(name, kind)))
                .with_primary_key(["id"])
        };
        let rows =
            MemoryStore::new([table("p"), table("c").with_foreign_key(ForeignKey::new(["of"], "p", ["id"]))]);
        for id in 0..ROWS {
            let own = if id == UNREADABLE { "soon".to_owned() } else { time(days(id).0).to_rfc3339() };
            rows.insert("p", [vec![id.into(), (id % PEOPLE).into(), own.into()]]).await.unwrap();
            rows.insert("c", [vec![id.into(), id.into(), time(days(id).1).to_rfc3339().into()]])
                .await
                .unwrap();
        }
        let (store, clock, mut engines) =
            (Flaky(rows, Arc::new(Mutex::new(World::new(seed)))), ManualClock::new(time(0)), Vec::new());
        for version in VERSIONS {
            let engine = Retention::builder(policy(version), store.clone())
                .clock(clock.clone())
                .build()
                .await
                .unwrap();
            engine.policies().store(&Actor::new("admin"), "a version").await.unwrap();
            engines.push(engine);
        }
        engines[0].policies().activate(&Actor::new("admin")).await.unwrap();
        store.1.lock().unwrap().odds = [0, 2000, 300][seed as usize % 3];
        Simulation { store, clock, engines, workers: Vec::new() }
    }

    fn world(&self) -> MutexGuard<'_, World> {
        self.store.1.lock().unwrap()
    }

    fn pick(&self, bound: usize) -> usize {
        self.world().below(bound as u64) as usize
    }

    async fn active(&self) -> usize {
        Policies::active(&self.store.0).await.unwrap().version as usize - 1
    }

    /// Any step may fail or be refused. Workers go on meanwhile.
    async fn step(&mut self) -> Result<(), Error> {
        // Now and then the step is taken under a policy that is out of date.
        let version = if self.pick(6) == 0 { self.pick(VERSIONS.len()) } else { self.active().await };
        let (engine, actor, person) =
            (self.engines[version].clone(), Actor::new("person"), self.pick(PEOPLE as usize) as i64);
        let options = RunOptions::new().batch_size(1 + self.pick(4)).retries(self.pick(3) as u32);
        match self.pick(16) {
            0..=3 => {
                let world = Arc::clone(&self.store.1);
                self.workers.push(tokio::spawn(async move {
                    let began = world.lock().map(|world| (world.today, world.setbacks)).unwrap();
                    if let Ok(report) = engine.run_with(&actor, &options.listed(100)).await {
                        world.lock().unwrap().finished(VERSIONS[version], began, &report);
                    }
                }))
            }
            4 if !self.workers.is_empty() => self.workers[self.pick(self.workers.len())].abort(),
            5 | 6 => {
                let placed =
                    engine.holds().place(&actor, NewHold::subject(person.to_string(), "case", "why")).await?;
                self.world().holds.insert(placed.hold.id, person);
            }
            7 | 8 => {
                let Some((id, _)) = self.world().holds.pop_first() else { return Ok(()) };
                engine.holds().release(&actor, id, "settled").await?;
            }
            9 | 10 => self.approve(&engine).await?,
            11 => {
                let next = self.pick(VERSIONS.len());
                self.world().versions.insert(next);
                self.engines[next].policies().activate(&actor).await?;
                self.world().versions = [next].into();
            }
            12 => {
                let id = engine
                    .subject_requests()
                    .open(&actor, NewSubjectRequest::new(SubjectKind::Erasure, person.to_string()))
                    .await?
                    .id;
                engine.subject_requests().verify(&actor, id, "in person").await?;
                self.world().erasing.insert(person);
                self.workers.push(tokio::spawn(async move {
                    drop(engine.subject_requests().erase_with(&actor, id, &options).await)
                }));
            }
            13 | 14 => {
                let (jump, mut world) = (self.pick(16) as i64 - 5, self.world());
                world.setbacks += u64::from(world.day + jump < world.today);
                world.today = world.day + jump;
                self.clock.set(time(world.today));
                world.day += jump.max(0);
            }
            _ => tokio::time::sleep(Duration::from_millis(self.pick(200) as u64)).await,
        }
        Ok(())
    }

    /// Asks twice about one record. Unless a transaction has committed in between, the answers are the same.
    async fn ask_twice(&self) {
        let (engine, id) = (&self.engines[self.pick(VERSIONS.len())], self.pick(ROWS as usize) as i64);
        let commits = self.world().commits;
        if let (Ok(first), Ok(second)) = (engine.explain("p", id).await, engine.explain("p", id).await) {
            assert!(commits != self.world().commits || first.to_string() == second.to_string());
        }
    }

    async fn approve(&self, engine: &Retention) -> Result<(), Error> {
        for request in
            engine.approvals().list().await?.iter().filter(|own| own.state == ApprovalState::Pending)
        {
            let shown = engine.approvals().candidates(request.id, 100).await?;
            self.world().approved.extend(shown.iter().map(|own| own.key[0].parse::<i64>().unwrap()));
            // A reviewer cannot be shown a record that is held or not due for the moment, but is told how many there are.
            if shown.len() as u64 == request.candidates.records["p"] {
                engine.approvals().approve(&Actor::new("reviewer").with_role("reviewer"), request.id).await?;
            } else {
                engine.approvals().cancel(&Actor::new("person"), request.id, "it has changed").await?;
            }
        }
        Ok(())
    }

    /// Once the faults end, everything that is due must go, and the evidence must be whole.
    async fn settle(&mut self) {
        for worker in self.workers.drain(..) {
            assert!(!worker.await.is_err_and(|error| error.is_panic()));
        }
        let version = self.active().await;
        let (engine, actor, day) = (&self.engines[version], Actor::new("person"), self.world().day);
        self.world().odds = 0;
        self.clock.set(time(day));
        for _ in 0..if VERSIONS[version].needs_approval { 3 } else { 0 } {
            engine.run(&actor).await.unwrap();
            self.approve(engine).await.unwrap();
        }
        engine.run(&actor).await.unwrap();
        assert_eq!(engine.plan().await.unwrap().to_string(), engine.plan().await.unwrap().to_string());

        let holds = engine.holds().list().await.unwrap();
        let is_held = |id: i64| {
            holds.iter().any(|hold| {
                hold.protects_at(time(day))
                    && hold.scope.subjects.iter().flatten().any(|own| *own == (id % PEOPLE).to_string())
            })
        };
        let (left, trail) = (self.store.0.rows("p").await.unwrap(), engine.verify_trail().await.unwrap());
        let mut world = self.world();
        // An erasure may have failed before it began, so only the rules say what must have gone.
        world.erasing.clear();
        for id in (0..ROWS).filter(|&id| world.is_due(id, VERSIONS[version]) && !is_held(id)) {
            assert!(left.iter().all(|row| row[0] != Value::Int(id)), "{id} was forgotten");
        }
        assert!(
            trail.valid
                && trail.records == 2 * (ROWS as u64 - left.len() as u64)
                && trail.records == world.gone.len() as u64,
            "{trail}"
        );
    }
}

/// The records that went, in order, and how many calls failed.
fn simulate(seed: u64) -> (Vec<i64>, u64) {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let mut simulation = Simulation::new(seed).await;
        for _ in 0..STEPS {
            drop(simulation.step().await);
            simulation.ask_twice().await;
            assert_eq!(simulation.world().breaches, [""; 0]);
        }
        simulation.settle().await;
        let world = simulation.world();
        assert_eq!(world.breaches, [""; 0]);
        (world.gone.clone(), world.faults)
    })
}

#[test]
fn the_guarantees_hold_in_every_order_of_events() {
    let seeds = std::env::var("RETENTION_SEEDS").unwrap_or("0..150".to_owned());
    let (first, end) = seeds.split_once("..").unwrap();
    let (mut gone, mut faults, mut failed) = (0, 0, Vec::new());
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        match std::panic::catch_unwind(|| simulate(seed)) {
            Ok((went, met)) => (gone, faults) = (gone + went.len(), faults + met),
            Err(_) => failed.push(seed),
        }
    }
    println!("seeds {seeds}: {gone} records went, and {faults} calls failed");
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}

#[test]
fn a_seed_replays_exactly_and_meets_faults_and_disposals() {
    let outcomes = || (0..12).map(simulate).collect::<Vec<_>>();
    let first = outcomes();
    assert!(first == outcomes() && first.iter().any(|(gone, faults)| gone.len() > 4 && *faults > 4));
}
