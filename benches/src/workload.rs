//! The records that a purge is measured on, and the ways to purge and check them.

use std::fmt;
use std::path::Path;
use std::process::Command;

use chrono::DateTime;
use retention_core::{Actor, NewHold, Policy, Report, Retention, RunOptions};
use retention_objectstore::{FileKeyring, OpenStores};

use crate::Result;
use crate::database::{Database, block_on};

/// 2001-01-01.
pub(crate) const FIRST_SECOND: i64 = 978_307_200;
pub(crate) const USERS: i64 = 10_000;
pub(crate) const HELD_USERS: i64 = 100;

/// Records a minute apart from 10,000 users in rotation, of which the older half is due. Their numbers start at 1.
pub(crate) trait Workload: fmt::Display + Sync {
    fn records(&self) -> u32;

    fn held_users(&self) -> i64 {
        HELD_USERS
    }

    fn database(&self, directory: &Path) -> Database {
        Database::Sqlite(directory.join("app.db"))
    }

    /// The policy, whose one rule is for the dataset `events`.
    fn policy(&self, directory: &Path) -> String;

    fn create(&self, directory: &Path) -> Result<()>;

    /// Adds the records that would make placing each hold slow, since that counts them.
    fn fill(&self, _directory: &Path) -> Result<()> {
        Ok(())
    }

    /// The names of the contenders that the library is compared with.
    fn baselines(&self) -> Vec<&'static str>;

    fn baseline(&self, name: &str, directory: &Path) -> Result<()>;

    /// The numbers of the records that are left, in order.
    fn left(&self, directory: &Path) -> Result<Vec<i64>>;

    /// How many rows go with each record, its own included.
    fn rows_each(&self) -> u64 {
        1
    }

    fn archives(&self) -> bool {
        false
    }

    /// Whether the rule leaves this record however old it is.
    fn is_pinned(&self, _id: i64) -> bool {
        false
    }

    /// The time of the newest record that is due.
    fn cutoff(&self) -> i64 {
        FIRST_SECOND + i64::from(self.records() / 2) * 60
    }

    fn with_retention<T>(
        &self,
        directory: &Path,
        work: impl AsyncFnOnce(&Retention) -> Result<T>,
    ) -> Result<T> {
        with_retention(&self.policy(directory), &self.database(directory), directory, work)
    }

    fn set_up(&self, directory: &Path) -> Result<()> {
        self.create(directory)?;
        self.with_retention(directory, async |retention| {
            for user in 0..self.held_users() {
                hold(retention, user).await?;
            }
            Ok(())
        })?;
        self.fill(directory)?;
        Ok(Command::new("sync").status().map(drop)?)
    }

    /// The default options, as of the day on which the older half is due.
    fn options(&self) -> Result<RunOptions> {
        let as_of = DateTime::from_timestamp(self.cutoff() + 30 * 86_400, 0).ok_or("too many records")?;
        Ok(RunOptions::new().as_of(as_of))
    }

    /// A run, and if it asks for approval, the decision and a second run.
    fn purge(&self, directory: &Path, options: &RunOptions) -> Result<Report> {
        let actor = Actor::new("bench");
        let officer = Actor::new("officer").with_role("reviewer");
        let report = self.with_retention(directory, async |retention| {
            let first = retention.run_with(&actor, options).await?;
            for id in &first.pending_approvals {
                retention.approvals().approve(&officer, *id).await?;
            }
            Ok(if first.pending_approvals.is_empty() {
                first
            } else {
                retention.run_with(&actor, options).await?
            })
        })?;
        if report.is_clean() { Ok(report) } else { Err(report.to_string().into()) }
    }

    /// Fails unless exactly the records that stay or are pinned are left. Returns how many are gone.
    fn check_left(&self, directory: &Path, stays: impl Fn(i64) -> bool) -> Result<u64> {
        let left = self.left(directory)?;
        if !left
            .iter()
            .copied()
            .eq((1..=i64::from(self.records())).filter(|id| stays(*id) || self.is_pinned(*id)))
        {
            return Err("the wrong records are left".into());
        }
        Ok(u64::from(self.records()) - left.len() as u64)
    }

    /// Fails unless exactly the due records are gone, and are in the evidence and in any archives. Returns how many rows that is.
    fn check_purged(&self, directory: &Path) -> Result<u64> {
        let stays = |id| id > i64::from(self.records() / 2) || id % USERS < self.held_users();
        let gone = self.check_left(directory, stays)? * self.rows_each();
        self.with_retention(directory, async |retention| {
            let trail = retention.verify_trail().await?;
            let mut archived = 0;
            for archive in retention.archives().list().await? {
                if retention.archives().verify(archive.id).await?.valid {
                    archived += archive.records.values().sum::<u64>();
                }
            }
            if !trail.valid || trail.records != gone || archived != if self.archives() { gone } else { 0 } {
                return Err("the evidence or the archives are not for the records that are gone".into());
            }
            Ok(gone)
        })
    }
}

pub(crate) async fn hold(retention: &Retention, user: i64) -> Result<()> {
    let hold = NewHold::subject(user.to_string(), "case", "reason");
    Ok(retention.holds().place(&Actor::new("bench"), hold).await.map(drop)?)
}

pub(crate) fn with_retention<T>(
    policy: &str,
    database: &Database,
    directory: &Path,
    work: impl AsyncFnOnce(&Retention) -> Result<T>,
) -> Result<T> {
    block_on(async {
        let builder = Retention::builder(Policy::from_toml(policy)?, database.store().await?);
        work(&builder.open_stores().keyring(FileKeyring::new(directory.join("keys"))).build().await?).await
    })
}
