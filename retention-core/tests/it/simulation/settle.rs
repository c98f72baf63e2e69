//! What must be true once the faults end and the runs have caught up.

use std::collections::BTreeSet;

use retention_core::{Actor, ArchiveState, Retention, Value};

use super::Simulation;
use super::files::{named_by, owners};
use super::world::{PEOPLE, PHOTO, ROWS, VERSIONS, Version, id_of, is_past_floors, paths, time};

impl Simulation {
    pub async fn settle(&mut self) {
        for worker in self.workers.drain(..) {
            assert!(!worker.await.is_err_and(|error| error.is_panic()));
        }
        self.world().odds = 0;
        let active = self.active().await;
        let engine = &self.engines[active];
        self.catch_up(engine, VERSIONS[active]).await;
        assert_eq!(engine.plan().await.unwrap().to_string(), engine.plan().await.unwrap().to_string());

        let held = self.held(engine).await;
        self.check_rows(VERSIONS[active], &held).await;
        if self.world().files.is_some() {
            self.check_files(&held);
            // The restores that follow are a check, and no part of the story.
            let tally = self.world().tally.clone();
            self.check_archives(engine, VERSIONS[active], &held).await;
            self.world().tally = tally;
        }
        let trail = engine.verify_trail().await.unwrap();
        assert!(trail.valid && trail.records == self.world().evidence, "{trail}");
    }

    async fn catch_up(&self, engine: &Retention, version: Version) {
        let actor = Actor::new("person");
        self.clock.set(time(self.world().day));
        // The live record and each of its archived copies are approved in a round of their own.
        let rounds = 3 + engine.archives().list().await.unwrap().len();
        for _ in 0..if version.needs_approval { rounds } else { 0 } {
            engine.run(&actor).await.unwrap();
            self.approve(engine, true).await.unwrap();
        }
        let report = engine.run(&actor).await.unwrap();
        self.world().tell(|| report.to_string());
    }

    /// The records under the holds of the engine's register, which also has those whose placing seemed to fail.
    async fn held(&self, engine: &Retention) -> BTreeSet<i64> {
        let now = time(self.world().day);
        let holds = engine.holds().list().await.unwrap();
        let people = holds.iter().filter(|hold| hold.protects_at(now)).flat_map(|hold| &hold.scope.subjects);
        let people: Vec<&String> = people.flatten().collect();
        (0..ROWS).filter(|id| people.contains(&&(id % PEOPLE).to_string())).collect()
    }

    /// All that is due has been done, and the database has no change that the model did not see.
    async fn check_rows(&self, version: Version, held: &BTreeSet<i64>) {
        self.check_tables().await;
        let mut world = self.world();
        // An erasure may have failed before it began, so only the rules say what must have gone.
        let erasing = std::mem::take(&mut world.erasing);
        for (&id, row) in world.live.iter().filter(|(id, _)| !held.contains(id)) {
            assert!(!world.is_due(id, version), "{id} was forgotten");
            let is_due = world.is_due_for_anonymizing(id, version);
            assert!(!is_due || row[PHOTO] == Value::Null, "{id} was not anonymised");
        }
        world.erasing = erasing;
    }

    async fn check_tables(&self) {
        let mut parents = self.store.0.rows("p").await.unwrap();
        parents.sort_by_key(|row| id_of(row));
        let children = self.store.0.rows("c").await.unwrap();
        let world = self.world();
        assert_eq!(parents, world.live.values().cloned().collect::<Vec<_>>());
        assert_eq!(
            children.iter().map(|row| id_of(row)).collect::<BTreeSet<_>>(),
            world.live.keys().copied().collect()
        );
    }

    /// No file is left without a row, and each that went has evidence.
    fn check_files(&self, held: &BTreeSet<i64>) {
        let mut world = self.world();
        let named: Vec<String> = world.live.values().flat_map(named_by).collect();
        let removed = world.tally.files_removed;
        let files = world.files();
        for path in (0..ROWS).flat_map(paths).filter(|path| files.has(path) && !named.contains(path)) {
            let is_held = owners(&path).iter().any(|id| held.contains(id));
            assert!(is_held || files.unclaimed.contains_key(&path), "{path} was left with no row");
        }
        assert!(files.verified <= removed, "{removed} files went, with evidence of {}", files.verified);
        // A file that went just before a fault is found missing by a later run, unless it is held or restored first.
        let explained = files.verified + files.missing + files.put_back;
        assert!(!held.is_empty() || removed <= explained, "a file went with no evidence");
    }

    /// Only listed archives are left, and none that should have expired. They verify, and give back their records.
    async fn check_archives(&self, engine: &Retention, version: Version, held: &BTreeSet<i64>) {
        let archives = engine.archives().list().await.unwrap();
        let stored = self.world().archived_paths();
        for path in stored {
            let is_listed = archives.iter().any(|own| own.is_extant() && path.starts_with(&own.folder));
            assert!(is_listed, "{path} is in no archive");
        }
        let day = self.world().day;
        for archive in archives.iter().filter(|own| own.state == ArchiveState::Kept) {
            let ids = self.world().files().ids_within(&archive.folder);
            let must_stay = ids.iter().any(|id| held.contains(id) || !is_past_floors(*id, version, day));
            assert!(must_stay || archive.expires_at > Some(time(day)), "{} did not expire", archive.id);
            let check = engine.archives().verify(archive.id).await.unwrap();
            assert!(check.valid, "{check:?}");
            engine.archives().restore(&Actor::new("admin"), archive.id).await.unwrap();
        }
        self.check_tables().await;
        let mut world = self.world();
        for id in 0..ROWS {
            let may_be_lost = world.has_expired(id) || world.is_being_erased(id);
            assert!(may_be_lost || world.live.contains_key(&id), "restoring did not give back {id}");
        }
    }
}
