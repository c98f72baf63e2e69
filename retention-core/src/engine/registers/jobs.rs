//! The stored state and daily counts of jobs. To change them, the caller must have locked the head of the audit trail.

use std::collections::BTreeMap;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::documents;
use crate::base::Instant;
use crate::engine::Result;
use crate::engine::write::handles::Tx;
use crate::policy::Policy;
use crate::store::State;

const STATES: &str = "job";
const DAYS: &str = "job day";

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct JobState {
    /// The time up to which a scheduler has claimed the job's scheduled runs.
    pub(crate) taken_through: Option<Instant>,
    /// Whether the last claimed run has yet to reach its end.
    pub(crate) unfinished: bool,
    /// When the job's last run ended, and whether it was clean.
    pub(crate) last_run: Option<(Instant, bool)>,
}

#[derive(Default, Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Counts {
    pub(crate) runs: u64,
    pub(crate) failed: u64,
    pub(crate) missed: u64,
}

/// One day's counts for each job. Runs that belong to no job are counted under the empty name.
type Day = BTreeMap<String, Counts>;

fn id(job: &str) -> String {
    HEXLOWER.encode(&Sha256::digest(job)[..16])
}

fn day(policy: &Policy, at: Instant) -> String {
    policy.model.calendar.local(at).date().to_string()
}

pub(crate) async fn state(tx: &mut Tx, job: &str) -> Result<JobState> {
    Ok(documents::get(tx, STATES, &id(job)).await?.unwrap_or_default())
}

pub(crate) async fn put(tx: &mut Tx, job: &str, state: &JobState) -> Result<()> {
    documents::put(tx, STATES, &id(job), false, state).await
}

impl Counts {
    fn add(&mut self, more: Counts) {
        self.runs += more.runs;
        self.failed += more.failed;
        self.missed += more.missed;
    }
}

pub(crate) async fn count(tx: &mut Tx, policy: &Policy, job: &str, at: Instant, more: Counts) -> Result<()> {
    let mut counts: Day = documents::get(tx, DAYS, &day(policy, at)).await?.unwrap_or_default();
    counts.entry(job.to_owned()).or_default().add(more);
    documents::put(tx, DAYS, &day(policy, at), false, &counts).await
}

/// Returns each job's total counts for the days from `since` to `until`, both included.
pub(crate) async fn between(tx: &mut Tx, policy: &Policy, since: Instant, until: Instant) -> Result<Day> {
    let days = day(policy, since)..=day(policy, until);
    let mut total = Day::new();
    for document in tx.documents(DAYS, false).await?.iter().filter(|document| days.contains(&document.id)) {
        documents::parse::<Day>(DAYS, document)?
            .into_iter()
            .for_each(|(job, counts)| total.entry(job).or_default().add(counts));
    }
    Ok(total)
}
