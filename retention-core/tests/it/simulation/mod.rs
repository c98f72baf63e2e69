//! Workers, holds, approvals, erasures, restores, changes of policy, jumps of the clock, deaths and failing calls, in an
//! order that a seed decides. `RETENTION_SEEDS=FIRST..END` picks the seeds; one of them replays exactly, and prints its story.
//!
//! An even seed's policy only deletes rows. An odd seed's also has linked files, archives and anonymising.

mod bucket;
mod files;
mod settle;
mod store;
mod world;

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use retention_core::store::{Column, ColumnKind, ForeignKey, MemoryStore, Table};
use retention_core::{
    Actor, ApprovalState, ArchiveState, Error, ManualClock, NewHold, NewSubjectRequest, Policies, Policy,
    Retention, RunOptions, SubjectKind, SubjectState,
};
use tokio::task::JoinHandle;

use bucket::{FlakyBucket, Sheets};
use files::{ARCHIVE_FOR, Place};
use store::Flaky;
use world::{CHILD_FLOOR, PEOPLE, ROWS, Tally, VERSIONS, Version, Worker, World, child, parent, time};

const STEPS: usize = 30;

fn policy(version: Version, has_files: bool) -> Policy {
    let Version { floor, after, needs_approval } = version;
    let with_files = |text: &str| if has_files { text.to_owned() } else { String::new() };
    let approval = if needs_approval { "approval = 'a'" } else { "" };
    let stores = with_files("stores = { hot.url = 's3://hot', cold.url = 's3://cold' }");
    let files = with_files(
        "files = [{ store = 'hot', column = 'paper' }, { store = 'hot', column = 'photo' }]
         anonymize.photo = 'null'",
    );
    let archive = with_files(&format!("archive = 'cold'\narchive_for = '{ARCHIVE_FOR} days'"));
    let anonymize = with_files(&format!(
        "[[rules]]\nid = 'a'\ndataset = 'p'\nfrom = 'at'\nafter = '{} days'\naction = 'anonymize'",
        version.anonymize_after()
    ));
    let text = format!(
        "version = 1
         {stores}
         approvals.a.stages = [{{ role = 'reviewer' }}]
         [datasets.p]
         subject = 'of'
         on_erasure = 'delete'
         {files}
         [datasets.c]
         parent = {{ dataset = 'p', via = 'of' }}
         [[rules]]
         id = 'p'
         dataset = 'p'
         from = 'at'
         keep_for = '{floor} days'
         after = '{after} days'
         {approval}
         {archive}
         [[rules]]
         id = 'c'
         dataset = 'c'
         from = 'at'
         keep_for = '{CHILD_FLOOR} days'
         {anonymize}"
    );
    Policy::from_toml(&text).unwrap()
}

async fn database() -> MemoryStore {
    let table = |name, texts: &[&str]| {
        let integers = ["id", "of"].map(|name| Column::new(name, ColumnKind::Integer));
        let columns =
            integers.into_iter().chain(texts.iter().map(|&name| Column::new(name, ColumnKind::Text)));
        columns.fold(Table::new(name), Table::with_column).with_primary_key(["id"])
    };
    let rows = MemoryStore::new([
        table("p", &["at", "paper", "photo"]),
        table("c", &["at"]).with_foreign_key(ForeignKey::new(["of"], "p", ["id"])),
    ]);
    rows.insert("p", (0..ROWS).map(parent)).await.unwrap();
    rows.insert("c", (0..ROWS).map(child)).await.unwrap();
    rows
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
        let has_files = seed % 2 == 1;
        let world = Arc::new(Mutex::new(World::new(seed, has_files)));
        let store = Flaky(database().await, Arc::clone(&world));
        let clock = ManualClock::new(time(0));
        let mut engines = Vec::new();
        for version in VERSIONS {
            let mut builder =
                Retention::builder(policy(version, has_files), store.clone()).clock(clock.clone());
            if has_files {
                builder = builder
                    .object_store("hot", FlakyBucket(Place::Hot, Arc::clone(&world)))
                    .object_store("cold", FlakyBucket(Place::Cold, Arc::clone(&world)))
                    .table_format(Sheets(Arc::clone(&world)));
            }
            let engine = builder.build().await.unwrap();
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

    fn spawn(&mut self, work: impl Future<Output = ()> + Send + 'static) {
        let worker = tokio::spawn(work);
        self.world().workers.insert(worker.id(), Worker::default());
        self.workers.push(worker);
    }

    async fn active(&self) -> usize {
        Policies::active(&self.store.0).await.unwrap().version as usize - 1
    }

    /// Any step may fail or be refused. Workers go on meanwhile.
    async fn step(&mut self) -> Result<(), Error> {
        // Now and then the step is taken under a policy that is out of date.
        let version = if self.pick(6) == 0 { self.pick(VERSIONS.len()) } else { self.active().await };
        let engine = self.engines[version].clone();
        let actor = Actor::new("person");
        let person = self.pick(PEOPLE as usize) as i64;
        let options = RunOptions::new().batch_size(1 + self.pick(4)).retries(self.pick(3) as u32);
        let kinds = if self.world().files.is_some() { 19 } else { 16 };
        match self.pick(kinds) {
            0..=3 => {
                let world = Arc::clone(&self.store.1);
                self.spawn(async move {
                    let start = world.lock().unwrap().start();
                    if let Ok(report) = engine.run_with(&actor, &options.listed(100)).await {
                        world.lock().unwrap().finished(VERSIONS[version], &start, &report);
                    }
                })
            }
            4 if !self.workers.is_empty() => {
                let worker = &self.workers[self.pick(self.workers.len())];
                if !worker.is_finished() {
                    self.world().workers.get_mut(&worker.id()).unwrap().is_hurt = true;
                }
                worker.abort();
            }
            5 | 6 => {
                let placed =
                    engine.holds().place(&actor, NewHold::subject(person.to_string(), "case", "why")).await?;
                self.world().holds.insert(placed.hold.id, person);
            }
            7 | 8 => {
                let Some((id, _)) = self.world().holds.pop_first() else { return Ok(()) };
                engine.holds().release(&actor, id, "settled").await?;
            }
            9 | 10 => self.approve(&engine, false).await?,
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
                let world = Arc::clone(&self.store.1);
                self.spawn(async move {
                    let outcome = engine.subject_requests().erase_with(&actor, id, &options).await;
                    if outcome.is_ok_and(|(request, _)| request.state == SubjectState::Fulfilled) {
                        world.lock().unwrap().fulfilled(person);
                    }
                });
            }
            13 | 14 => {
                let jump = self.pick(16) as i64 - 5;
                let mut world = self.world();
                world.upsets += u64::from(world.day + jump < world.today);
                world.today = world.day + jump;
                self.clock.set(time(world.today));
                world.day += jump.max(0);
                world.workers.values_mut().for_each(|worker| worker.saw_a_jump = true);
            }
            16 | 17 => self.restore(engine).await?,
            // A run takes much longer where it has files to copy.
            18 => tokio::time::sleep(Duration::from_millis(self.pick(2_000) as u64)).await,
            _ => tokio::time::sleep(Duration::from_millis(self.pick(200) as u64)).await,
        }
        Ok(())
    }

    /// Asks twice about one record. Unless a transaction has committed in between, the answers are the same.
    async fn ask_twice(&self) {
        let engine = &self.engines[self.pick(VERSIONS.len())];
        let id = self.pick(ROWS as usize) as i64;
        let commits = self.world().commits;
        if let (Ok(first), Ok(second)) = (engine.explain("p", id).await, engine.explain("p", id).await) {
            assert!(commits != self.world().commits || first.to_string() == second.to_string());
        }
    }

    /// A trusting reviewer also approves records that cannot be shown, as the archived ones of an erasure cannot.
    async fn approve(&self, engine: &Retention, is_trusting: bool) -> Result<(), Error> {
        for request in
            engine.approvals().list().await?.iter().filter(|own| own.state == ApprovalState::Pending)
        {
            let shown = engine.approvals().candidates(request.id, 100).await?;
            self.world()
                .approved
                .extend(shown.iter().map(|own| (request.action, own.key[0].parse().unwrap())));
            // A reviewer cannot be shown a record that is held or not due for the moment, but is told how many there are.
            if is_trusting || shown.len() as u64 == request.candidates.records["p"] {
                engine.approvals().approve(&Actor::new("reviewer").with_role("reviewer"), request.id).await?;
            } else {
                engine.approvals().cancel(&Actor::new("person"), request.id, "it has changed").await?;
            }
        }
        Ok(())
    }

    async fn restore(&mut self, engine: Retention) -> Result<(), Error> {
        let mut archives = engine.archives().list().await?;
        archives.retain(|archive| archive.state == ArchiveState::Kept);
        if !archives.is_empty() {
            let id = archives[self.pick(archives.len())].id;
            self.spawn(async move { drop(engine.archives().restore(&Actor::new("admin"), id).await) });
        }
        Ok(())
    }
}

fn simulate(seed: u64, is_told: bool) -> Tally {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let mut simulation = Simulation::new(seed).await;
        simulation.world().is_told = is_told;
        for _ in 0..STEPS {
            drop(simulation.step().await);
            simulation.ask_twice().await;
            assert_eq!(simulation.world().breaches, [""; 0]);
        }
        simulation.settle().await;
        let world = simulation.world();
        assert_eq!(world.breaches, [""; 0]);
        world.tally.clone()
    })
}

#[test]
fn the_guarantees_hold_in_every_order_of_events() {
    let seeds = std::env::var("RETENTION_SEEDS").unwrap_or("0..300".to_owned());
    let (first, end) = seeds.split_once("..").unwrap();
    let mut tallies = Vec::new();
    let mut failed = Vec::new();
    let range: std::ops::Range<u64> = first.parse().unwrap()..end.parse().unwrap();
    let is_told = range.end == range.start + 1;
    for seed in range {
        match std::panic::catch_unwind(|| simulate(seed, is_told)) {
            Ok(tally) => tallies.push(tally),
            Err(_) => {
                eprintln!("That was seed {seed}.");
                failed.push(seed);
            }
        }
    }
    for (what, count) in totals(&tallies) {
        println!("seeds {seeds}: {count} {what}");
    }
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}

fn totals(tallies: &[Tally]) -> [(&'static str, usize); 7] {
    let sum = |count: fn(&Tally) -> usize| tallies.iter().map(count).sum();
    [
        ("rows deleted", sum(|own| own.gone.len())),
        ("rows anonymised", sum(|own| own.anonymized)),
        ("rows restored", sum(|own| own.restored)),
        ("linked files removed", sum(|own| own.files_removed as usize)),
        ("archived copies destroyed", sum(|own| own.copies_destroyed)),
        ("calls to the store failed", sum(|own| own.store_faults)),
        ("calls to a bucket failed", sum(|own| own.bucket_faults)),
    ]
}

#[test]
fn a_seed_replays_exactly_and_meets_faults_and_disposals() {
    let outcomes = || (0..24).map(|seed| simulate(seed, false)).collect::<Vec<_>>();
    let first = outcomes();
    assert_eq!(first, outcomes());
    assert!(first.iter().any(|own| own.gone.len() > 4 && own.store_faults > 4));
    for (what, count) in totals(&first) {
        assert!(count > 0, "no {what}");
    }
}
