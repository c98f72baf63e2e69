//! What is compared.

use std::path::Path;
use std::time::{Duration, Instant};

use retention_core::Actor;

use crate::Result;
use crate::workload::{HELD_USERS, Workload};

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Contender {
    /// One statement, with no holds and no evidence.
    BareDelete,
    Run,
    Plan,
}

impl Contender {
    /// The baseline comes first.
    pub(crate) const ALL: [Contender; 3] = [Contender::BareDelete, Contender::Run, Contender::Plan];

    pub(crate) fn run(self, workload: &Workload, database: &Path) -> Result<Duration> {
        let began = Instant::now();
        match self {
            Contender::BareDelete => {
                let sql = format!("PRAGMA secure_delete = ON; DELETE FROM events WHERE {}", workload.due());
                rusqlite::Connection::open(database)?.execute_batch(&sql)?;
            }
            Contender::Run | Contender::Plan => {
                let report = workload.with_retention(database, async |retention| match self {
                    Contender::Run => {
                        if workload.approval {
                            for id in retention
                                .run_with(&Actor::new("bench"), &workload.options()?)
                                .await?
                                .pending_approvals
                            {
                                retention
                                    .approvals()
                                    .approve(&Actor::new("officer").with_role("reviewer"), id)
                                    .await?;
                            }
                        }
                        Ok(retention.run_with(&Actor::new("bench"), &workload.options()?).await?)
                    }
                    Contender::BareDelete | Contender::Plan => {
                        Ok(retention.plan_with(&workload.options()?).await?)
                    }
                })?;
                let counts = &report.datasets["events"];
                if !report.is_clean()
                    || counts.due + counts.held + counts.awaiting_approval != u64::from(workload.rows / 2)
                {
                    return Err(format!("wrong counts:\n{report}").into());
                }
            }
        }
        Ok(began.elapsed())
    }

    /// Fails unless exactly the right rows are left.
    pub(crate) fn check(self, workload: &Workload, database: &Path) -> Result<()> {
        let half = i64::from(workload.rows / 2);
        let stays = |id: &i64| match self {
            Contender::BareDelete => *id > half,
            Contender::Run => *id > half || id % 10_000 < HELD_USERS,
            Contender::Plan => true,
        };
        let connection = rusqlite::Connection::open(database)?;
        let mut query = connection.prepare("SELECT id FROM events ORDER BY id")?;
        let left = query.query_map([], |row| row.get::<_, i64>(0))?.map(std::result::Result::ok);
        if left.eq((1..=i64::from(workload.rows)).filter(stays).map(Some)) {
            Ok(())
        } else {
            Err("the wrong rows are left".into())
        }
    }
}
