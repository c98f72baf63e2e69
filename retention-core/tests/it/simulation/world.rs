//! What is known apart from the engine, and what follows from it for each record.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use chrono::{DateTime, TimeDelta, Utc};
use retention_core::audit::{Disposal, Event, Method};
use retention_core::store::Row;
use retention_core::{Action, HoldId, Report, Value};
use tokio::task;

use super::files::Files;
use crate::support::at;

pub const ROWS: i64 = 12;
pub const PEOPLE: i64 = 4;
/// Its time cannot be read.
pub const UNREADABLE: i64 = 5;
pub const CHILD_FLOOR: i64 = 10;
/// The position of the parents' column that anonymising clears.
pub const PHOTO: usize = 4;

/// The rule on the parents, in days.
#[derive(Debug, Clone, Copy)]
pub struct Version {
    pub floor: i64,
    pub after: i64,
    pub needs_approval: bool,
}

pub const VERSIONS: [Version; 3] = [
    Version { floor: 3, after: 8, needs_approval: false },
    Version { floor: 15, after: 20, needs_approval: false },
    Version { floor: 3, after: 5, needs_approval: true },
];

impl Version {
    pub fn anonymize_after(self) -> i64 {
        self.floor + 1
    }
}

/// Day 0 is in summer, so that all records are of one year and a batch writes one archive.
pub fn time(day: i64) -> DateTime<Utc> {
    at("2026-07-01") + TimeDelta::days(day)
}

/// The days of a parent and of its one child, which has the same id.
fn days(id: i64) -> (i64, i64) {
    (4 * id - 30, 4 * id - 30 + id % 3 * 6)
}

/// The files of a parent: a paper that it shares with one other, and a photo of its own.
pub fn paths(id: i64) -> [String; 2] {
    [format!("papers/{}", id / 2), format!("photos/{id}")]
}

pub fn parent(id: i64) -> Row {
    let date = if id == UNREADABLE { "soon".to_owned() } else { time(days(id).0).to_rfc3339() };
    let [paper, photo] = paths(id);
    vec![id.into(), (id % PEOPLE).into(), date.into(), paper.into(), photo.into()]
}

pub fn child(id: i64) -> Row {
    vec![id.into(), id.into(), time(days(id).1).to_rfc3339().into()]
}

pub fn id_of(row: &[Value]) -> i64 {
    let [Value::Int(id), ..] = row else { panic!("{row:?}") };
    *id
}

pub fn is_past_floors(id: i64, version: Version, day: i64) -> bool {
    let (own, child) = days(id);
    id != UNREADABLE && own + version.floor <= day && child + CHILD_FLOOR <= day
}

fn is_due(id: i64, version: Version, day: i64, is_erased: bool) -> bool {
    is_past_floors(id, version, day) && (days(id).0 + version.after <= day || is_erased)
}

/// What one transaction did. Each row comes with its table.
#[derive(Default)]
pub struct Writes {
    pub deleted: Vec<(String, i64)>,
    pub updated: Vec<i64>,
    pub inserted: Vec<(String, Row)>,
    pub events: Vec<Event>,
}

impl Writes {
    pub fn disposals(&self) -> impl Iterator<Item = &Disposal> {
        self.events.iter().filter_map(|event| match event {
            Event::Disposal(disposal) => Some(disposal),
            _ => None,
        })
    }

    fn evidence_of(&self, method: Method) -> usize {
        self.disposals().filter(|own| own.method == method).map(|own| own.count as usize).sum()
    }
}

fn summary(event: &Event) -> String {
    match event {
        Event::Disposal(own) => {
            format!("{:?} of {} in {} {:?}", own.method, own.count, own.table, own.absence)
        }
        other => format!("{other:?}").chars().take(150).collect(),
    }
}

/// How much happened in one simulation.
#[derive(Debug, Default, Clone, PartialEq)]
pub struct Tally {
    /// The rows that were deleted, in order.
    pub gone: Vec<i64>,
    pub anonymized: usize,
    pub restored: usize,
    pub files_removed: u64,
    pub copies_destroyed: usize,
    pub store_faults: usize,
    pub bucket_faults: usize,
}

/// How things stood when a run began.
pub struct Start {
    day: i64,
    upsets: u64,
}

/// What has befallen a worker since it started.
#[derive(Default)]
pub struct Worker {
    pub saw_a_jump: bool,
    /// Whether it was killed, or one of its calls failed.
    pub is_hurt: bool,
}

/// A call that may or may not have taken effect counts as whichever would let more go.
#[derive(Default)]
pub struct World {
    state: u64,
    pub is_told: bool,
    /// One store call in this many fails. With 0, none does.
    pub odds: u64,
    /// The furthest that the clock has been.
    pub day: i64,
    /// Where the clock is.
    pub today: i64,
    /// How often the clock has been put back or rows have been restored. A run cannot answer for either.
    pub upsets: u64,
    /// How many transactions have committed.
    pub commits: u64,
    /// How many disposals they have evidence of.
    pub evidence: u64,
    pub workers: HashMap<task::Id, Worker>,
    pub holds: BTreeMap<HoldId, i64>,
    pub versions: BTreeSet<usize>,
    pub erasing: BTreeSet<i64>,
    pub approved: Vec<(Action, i64)>,
    /// The parents that are in the database.
    pub live: BTreeMap<i64, Row>,
    /// The ids of the engine's intents, in the order in which it made them.
    pub intents: Vec<String>,
    /// Absent if the policy has no files, archives or anonymising.
    pub files: Option<Files>,
    pub tally: Tally,
    pub breaches: Vec<String>,
}

impl World {
    pub fn new(seed: u64, has_files: bool) -> World {
        World {
            state: seed,
            versions: [0].into(),
            live: (0..ROWS).map(|id| (id, parent(id))).collect(),
            files: has_files.then(Files::new),
            ..World::default()
        }
    }

    /// SplitMix64, so that a seed means the same under every version of every crate.
    pub fn below(&mut self, bound: u64) -> u64 {
        self.state = self.state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.state ^ (self.state >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ (mixed >> 31)) % bound
    }

    /// Whether a call fails. A greater `weight` makes it likelier.
    pub fn fails(&mut self, weight: u64) -> bool {
        let fails = self.odds != 0 && self.below(self.odds) < weight;
        if let Some(worker) = task::try_id().and_then(|id| self.workers.get_mut(&id)) {
            worker.is_hurt |= fails;
        }
        if fails {
            self.tell(|| "a call fails".to_owned());
        }
        fails
    }

    /// Prints what happens, if one seed is being replayed.
    pub fn tell(&self, what: impl FnOnce() -> String) {
        if self.is_told {
            println!("day {}, worker {:?}: {}", self.today, task::try_id(), what());
        }
    }

    pub fn require(&mut self, is_kept: bool, breach: impl FnOnce() -> String) {
        if !is_kept {
            self.breaches.push(format!("{}, on day {} under {:?}", breach(), self.day, self.versions));
        }
    }

    pub fn is_held(&self, id: i64) -> bool {
        self.holds.values().any(|person| *person == id % PEOPLE)
    }

    pub fn is_being_erased(&self, id: i64) -> bool {
        self.erasing.contains(&(id % PEOPLE))
    }

    pub fn is_due(&self, id: i64, version: Version) -> bool {
        is_due(id, version, self.day, self.is_being_erased(id))
    }

    /// Whether the rule for anonymising has come due. A child's floor does not keep its parent from changing.
    pub fn is_due_for_anonymizing(&self, id: i64, version: Version) -> bool {
        self.files.is_some() && id != UNREADABLE && days(id).0 + version.anonymize_after() <= self.day
    }

    /// Whether a version of the policy that may be the active one permits something.
    pub fn permits(&self, test: impl Fn(Version) -> bool) -> bool {
        self.versions.iter().any(|&at| test(VERSIONS[at]))
    }

    fn is_approved(&self, action: Action, id: i64, version: Version) -> bool {
        !version.needs_approval || self.approved.contains(&(action, id))
    }

    pub fn start(&self) -> Start {
        Start { day: self.today, upsets: self.upsets }
    }

    /// Judges a run that has finished: what was due when it began has gone, or is in its report.
    pub fn finished(&mut self, version: Version, start: &Start, report: &Report) {
        let own = &report.datasets["p"];
        if start.upsets != self.upsets || own.error.is_some() {
            return;
        }
        for id in self.live.keys().copied().collect::<Vec<_>>() {
            let was_due = is_due(id, version, start.day, false) && !self.is_being_erased(id);
            let is_reported = own.left.iter().any(|left| left.key == [id.to_string()]);
            self.require(!was_due || is_reported, || format!("{id} was passed over in silence"));
        }
    }

    /// Judges an erasure that calls itself fulfilled.
    pub fn fulfilled(&mut self, person: i64) {
        for id in (0..ROWS).filter(|id| id % PEOPLE == person) {
            let has_trace =
                self.live.contains_key(&id) || self.files.as_ref().is_some_and(|own| own.has_trace(id));
            self.require(!has_trace, || format!("{id} outlived an erasure that was fulfilled"));
        }
    }

    /// Judges a transaction at the moment that it commits.
    pub fn commit(&mut self, writes: &Writes) {
        self.commits += 1;
        writes.events.iter().for_each(|event| self.tell(|| summary(event)));
        writes.deleted.iter().for_each(|(table, id)| self.tell(|| format!("{table} {id} is deleted")));
        self.evidence += writes.disposals().map(|own| own.count).sum::<u64>();
        self.judge_evidence(writes);
        writes.updated.iter().for_each(|&id| self.anonymize(id));
        let before = self.live.clone();
        writes.deleted.iter().for_each(|(table, id)| self.delete(table, *id));
        for (table, row) in &writes.inserted {
            self.restore(table, row);
        }
        if self.files.is_some() {
            self.judge_files(writes, &before);
        }
    }

    fn judge_evidence(&mut self, writes: &Writes) {
        let restored = writes.events.iter().map(|event| match event {
            Event::ArchiveRestored { records, .. } => *records as usize,
            _ => 0,
        });
        let claimed =
            (writes.evidence_of(Method::Delete), writes.evidence_of(Method::Anonymize), restored.sum());
        let done = (writes.deleted.len(), writes.updated.len(), writes.inserted.len());
        self.require(claimed == done, || {
            format!("{done:?} rows were deleted, anonymised and restored with evidence of {claimed:?}")
        });
    }

    fn delete(&mut self, table: &str, id: i64) {
        let is_permitted =
            self.permits(|version| self.is_due(id, version) && self.is_approved(Action::Delete, id, version));
        self.require(!self.is_held(id), || format!("{id} went under a hold"));
        self.require(is_permitted, || format!("{id} went early or unapproved"));
        if table == "p" {
            self.live.remove(&id);
        }
        self.tally.gone.push(id);
    }

    fn anonymize(&mut self, id: i64) {
        let is_erased = |version: Version| {
            self.is_being_erased(id)
                && id != UNREADABLE
                && days(id).0 + version.floor <= self.day
                && self.is_approved(Action::Anonymize, id, version)
        };
        let is_permitted =
            self.permits(|version| self.is_due_for_anonymizing(id, version) || is_erased(version));
        self.require(!self.is_held(id), || format!("{id} was anonymised under a hold"));
        self.require(is_permitted, || format!("{id} was anonymised early or unapproved"));
        self.live.get_mut(&id).unwrap()[PHOTO] = Value::Null;
        self.tally.anonymized += 1;
    }

    fn restore(&mut self, table: &str, row: &Row) {
        let id = id_of(row);
        let is_as_it_was = match table {
            "p" => self.files.as_ref().is_some_and(|files| files.was_archived_as(row)),
            _ => *row == child(id),
        };
        self.require(is_as_it_was, || format!("{id} was restored as {row:?}"));
        if table == "p" {
            self.live.insert(id, row.clone());
        }
        self.upsets += 1;
        self.tally.restored += 1;
    }
}
