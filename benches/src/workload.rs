//! What the benchmarks of a purge have in common.

use std::fmt;
use std::path::Path;

use chrono::DateTime;
use retention_core::{Actor, NewHold, Policy, Report, Retention, RunOptions};
use retention_objectstore::{FileKeyring, OpenStores};
use retention_sqlite::SqliteStore;

use crate::Result;
use crate::measure::Benchmark;

/// 2001-01-01.
pub(crate) const FIRST_SECOND: i64 = 978_307_200;
pub(crate) const USERS: i64 = 10_000;
const HELD_USERS: i64 = 100;

/// Records a minute apart from 10,000 users in rotation, of which the older half is due. Their numbers start at 1.
/// Unless it is on a server, the database is `app.db` in the directory.
pub(crate) trait Workload: fmt::Display {
    fn records(&self) -> u32;

    /// The policy, with the one dataset `events`.
    fn policy(&self, directory: &Path) -> String;

    fn create(&self, directory: &Path) -> Result<()>;

    /// Adds the records that would make placing each hold slow, since that counts them.
    fn fill(&self, _directory: &Path) -> Result<()> {
        Ok(())
    }

    /// The names of the contenders that the library is compared with.
    fn baselines(&self) -> Vec<&'static str> {
        vec!["baseline"]
    }

    fn baseline(&self, name: &str, directory: &Path) -> Result<()>;

    fn with_retention<T>(
        &self,
        directory: &Path,
        work: impl AsyncFnOnce(&Retention) -> Result<T>,
    ) -> Result<T> {
        with_retention(&self.policy(directory), directory, work)
    }

    /// The numbers of the records that are left, in order.
    fn left(&self, directory: &Path) -> Result<Vec<i64>>;

    /// How many records a run must have archived, given how many it has deleted.
    fn archived(&self, _deleted: u64) -> u64 {
        0
    }

    /// The time of the newest record that is due.
    fn cutoff(&self) -> i64 {
        FIRST_SECOND + i64::from(self.records() / 2) * 60
    }
}

impl<W: Workload> Benchmark for W {
    /// A plan changes nothing, so the run can have its data.
    fn turns(&self) -> Vec<Vec<&'static str>> {
        self.baselines().into_iter().map(|name| vec![name]).chain([vec!["plan", "run"]]).collect()
    }

    fn prepare(&self, directory: &Path) -> Result<()> {
        self.create(directory)?;
        self.with_retention(directory, async |retention| {
            for user in 0..HELD_USERS {
                retention
                    .holds()
                    .place(&Actor::new("bench"), NewHold::subject(user.to_string(), "case", "reason"))
                    .await?;
            }
            Ok(())
        })?;
        self.fill(directory)
    }

    fn run(&self, contender: &str, directory: &Path) -> Result<()> {
        let as_of = DateTime::from_timestamp(self.cutoff() + 30 * 86_400, 0).ok_or("too many records")?;
        let options = RunOptions::new().as_of(as_of);
        let report = match contender {
            "run" => {
                self.with_retention(directory, async |retention| approved_run(retention, &options).await)?
            }
            "plan" => {
                self.with_retention(directory, async |retention| Ok(retention.plan_with(&options).await?))?
            }
            name => return self.baseline(name, directory),
        };
        let counts = &report.datasets["events"];
        if !report.is_clean()
            || counts.due + counts.held + counts.awaiting_approval != u64::from(self.records() / 2)
        {
            return Err(format!("wrong counts:\n{report}").into());
        }
        Ok(())
    }

    /// Fails unless exactly the right records are left, and the right number is in archives that verify.
    fn check(&self, contender: &str, directory: &Path) -> Result<()> {
        let (all, left) = (i64::from(self.records()), self.left(directory)?);
        let stays = |id: &i64| match contender {
            "plan" => true,
            "run" => *id > all / 2 || id % USERS < HELD_USERS,
            _ => *id > all / 2,
        };
        if !left.iter().copied().eq((1..=all).filter(stays)) {
            return Err("the wrong records are left".into());
        }
        let archived = self.with_retention(directory, async |retention| {
            let mut archived = 0;
            for archive in retention.archives().list().await? {
                if retention.archives().verify(archive.id).await?.valid {
                    archived += archive.records.values().sum::<u64>();
                }
            }
            Ok(archived)
        })?;
        if contender == "run" && archived != self.archived(u64::from(self.records()) - left.len() as u64) {
            return Err("the wrong number of records is archived".into());
        }
        Ok(())
    }
}

pub(crate) fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

pub(crate) fn with_retention<T>(
    policy: &str,
    directory: &Path,
    work: impl AsyncFnOnce(&Retention) -> Result<T>,
) -> Result<T> {
    let policy = Policy::from_toml(policy)?;
    block_on(async {
        let store = SqliteStore::open(directory.join("app.db")).await?;
        let builder = Retention::builder(policy, store.clone())
            .open_stores()
            .keyring(FileKeyring::new(directory.join("keys")));
        let result = work(&builder.build().await?).await;
        store.close().await;
        result
    })
}

/// A run, and if it asks for approval, the decision and a second run.
async fn approved_run(retention: &Retention, options: &RunOptions) -> Result<Report> {
    let first = retention.run_with(&Actor::new("bench"), options).await?;
    if first.pending_approvals.is_empty() {
        return Ok(first);
    }
    for id in first.pending_approvals {
        retention.approvals().approve(&Actor::new("officer").with_role("reviewer"), id).await?;
    }
    Ok(retention.run_with(&Actor::new("bench"), options).await?)
}
