//! What is known apart from the engine, and what follows from it for each record.

use std::collections::{BTreeMap, BTreeSet};

use retention_core::{HoldId, Report};

pub const ROWS: i64 = 12;
pub const PEOPLE: i64 = 4;
/// Its time cannot be read.
pub const UNREADABLE: i64 = 5;
pub const CHILD_FLOOR: i64 = 10;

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

/// The days of a parent and of its one child, which has the same id.
pub fn days(id: i64) -> (i64, i64) {
    (4 * id - 30, 4 * id - 30 + id % 3 * 6)
}

fn is_due(id: i64, version: Version, day: i64, is_erased: bool) -> bool {
    let (own, child) = days(id);
    let has_come = own + version.after <= day || is_erased;
    id != UNREADABLE && has_come && own + version.floor <= day && child + CHILD_FLOOR <= day
}

/// A call that may or may not have taken effect counts as whichever would let more go.
#[derive(Default)]
pub struct World {
    state: u64,
    /// One store call in this many fails. With 0, none does.
    pub odds: u64,
    /// The furthest that the clock has been.
    pub day: i64,
    /// Where the clock is, and how often it has been put back.
    pub today: i64,
    pub setbacks: u64,
    /// How many transactions have committed.
    pub commits: u64,
    pub holds: BTreeMap<HoldId, i64>,
    pub versions: BTreeSet<usize>,
    pub erasing: BTreeSet<i64>,
    pub approved: BTreeSet<i64>,
    pub gone: Vec<i64>,
    pub faults: u64,
    pub breaches: Vec<String>,
}

impl World {
    pub fn new(seed: u64) -> World {
        World { state: seed, versions: [0].into(), ..World::default() }
    }

    /// SplitMix64, so that a seed means the same under every version of every crate.
    pub fn below(&mut self, bound: u64) -> u64 {
        self.state = self.state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.state ^ (self.state >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ (mixed >> 31)) % bound
    }

    pub fn is_due(&self, id: i64, version: Version) -> bool {
        is_due(id, version, self.day, self.erasing.contains(&(id % PEOPLE)))
    }

    /// Judges a run that began on a day and has finished: what was due then has gone, or is in its report.
    pub fn finished(&mut self, version: Version, (day, setbacks): (i64, u64), report: &Report) {
        let own = &report.datasets["p"];
        if setbacks != self.setbacks || own.error.is_some() {
            return;
        }
        for id in
            (0..ROWS).filter(|&id| is_due(id, version, day, false) && !self.erasing.contains(&(id % PEOPLE)))
        {
            if !self.gone.contains(&id) && !own.left.iter().any(|left| left.key == [id.to_string()]) {
                self.breaches.push(format!("{id} was passed over in silence"));
            }
        }
    }

    /// Judges a transaction at the moment that it commits.
    pub fn commit(&mut self, deleted: &[i64], evidence: u64) {
        self.commits += 1;
        if evidence != deleted.len() as u64 {
            self.breaches.push(format!("{deleted:?} went with evidence of {evidence}"));
        }
        for &id in deleted {
            let permits = |&at: &usize| {
                self.is_due(id, VERSIONS[at]) && (!VERSIONS[at].needs_approval || self.approved.contains(&id))
            };
            if self.holds.values().any(|person| *person == id % PEOPLE) {
                self.breaches.push(format!("{id} went under a hold"));
            } else if !self.versions.iter().any(permits) {
                self.breaches.push(format!(
                    "{id} went early or unapproved, on day {} under {:?}",
                    self.day, self.versions
                ));
            }
        }
        self.gone.extend(deleted);
    }
}
