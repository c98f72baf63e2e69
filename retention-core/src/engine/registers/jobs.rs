//! What the store remembers of jobs. The caller has the trail's head for each change.

use std::collections::BTreeMap;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::Policy;
use crate::engine::{Result, documents};
use crate::store::Transaction;
use crate::time::Instant;

const STATES: &str = "job";
const DAYS: &str = "job day";

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::engine) struct State {
    /// The job's times up to this one have been taken up by a scheduler.
    pub(in crate::engine) taken_through: Option<Instant>,
    /// Whether the run for the last of them has not come to its end.
    pub(in crate::engine) unfinished: bool,
    /// When it last ended, and whether cleanly.
    pub(in crate::engine) last_run: Option<(Instant, bool)>,
}

#[derive(Default, Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::engine) struct Counts {
    pub(in crate::engine) runs: u64,
    pub(in crate::engine) failed: u64,
    pub(in crate::engine) missed: u64,
}

/// By job. Runs of no job are under the empty name.
type Day = BTreeMap<String, Counts>;

fn id(job: &str) -> String {
    HEXLOWER.encode(&Sha256::digest(job)[..16])
}

fn day(policy: &Policy, at: Instant) -> String {
    policy.model.calendar.local(at).date().to_string()
}

pub(in crate::engine) async fn state(tx: &mut dyn Transaction, job: &str) -> Result<State> {
    Ok(documents::get(tx, STATES, &id(job)).await?.unwrap_or_default())
}

pub(in crate::engine) async fn put(tx: &mut dyn Transaction, job: &str, state: &State) -> Result<()> {
    documents::put(tx, STATES, &id(job), false, state).await
}

impl Counts {
    fn add(&mut self, more: Counts) {
        self.runs += more.runs;
        self.failed += more.failed;
        self.missed += more.missed;
    }
}

pub(in crate::engine) async fn count(
    tx: &mut dyn Transaction,
    policy: &Policy,
    job: &str,
    at: Instant,
    more: Counts,
) -> Result<()> {
    let mut counts: Day = documents::get(tx, DAYS, &day(policy, at)).await?.unwrap_or_default();
    counts.entry(job.to_owned()).or_default().add(more);
    documents::put(tx, DAYS, &day(policy, at), false, &counts).await
}

/// The counts of the days from one instant to another, by job.
pub(in crate::engine) async fn between(
    tx: &mut dyn Transaction,
    policy: &Policy,
    since: Instant,
    until: Instant,
) -> Result<Day> {
    let days = day(policy, since)..=day(policy, until);
    let mut total = Day::new();
    for document in tx.documents(DAYS, false).await?.iter().filter(|own| days.contains(&own.id)) {
        documents::parse::<Day>(DAYS, document)?
            .into_iter()
            .for_each(|(job, counts)| total.entry(job).or_default().add(counts));
    }
    Ok(total)
}
