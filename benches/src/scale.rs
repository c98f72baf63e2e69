//! The same work on a small table and on a large one.

use std::fmt;
use std::path::Path;

use chrono::DateTime;
use retention_core::RunOptions;

use crate::Result;
use crate::measure::{Benchmark, Figures};
use crate::table::Table;
use crate::workload::{FIRST_SECOND, Workload};

pub(crate) struct Scale {
    pub(crate) small: Table,
    pub(crate) large: Table,
}

impl Scale {
    fn table(&self, contender: &str) -> &Table {
        if contender.starts_with("small") { &self.small } else { &self.large }
    }
}

impl Benchmark for Scale {
    /// In an idle run nothing is due. It is so short that it is repeated.
    fn turns(&self) -> Vec<Vec<&'static str>> {
        let turn = |[idle, plan, run]: [&'static str; 3]| vec![idle, idle, idle, plan, run];
        vec![turn(["small idle", "small plan", "small run"]), turn(["large idle", "large plan", "large run"])]
    }

    fn baseline_of(&self, contender: &'static str) -> &'static str {
        let task = contender.split(' ').next_back().unwrap_or_default();
        self.turns().concat().into_iter().find(|small| small.ends_with(task)).unwrap_or(contender)
    }

    fn prepare(&self, contender: &str, directory: &Path) -> Result<()> {
        self.table(contender).set_up(directory)
    }

    fn run(&self, contender: &str, directory: &Path) -> Result<Figures> {
        let table = self.table(contender);
        let options = table.options()?;
        if contender.ends_with("plan") {
            table.with_retention(directory, async |own| Ok(own.plan_with(&options).await?))?;
        } else if contender.ends_with("idle") {
            let eve = DateTime::from_timestamp(FIRST_SECOND + 30 * 86_400, 0).ok_or("no such day")?;
            table.purge(directory, &RunOptions::new().as_of(eve))?;
        } else {
            table.purge(directory, &options)?;
        }
        Ok(Figures::new())
    }

    fn check(&self, contender: &str, directory: &Path) -> Result<Figures> {
        let table = self.table(contender);
        if contender.ends_with("run") {
            table.check_purged(directory)?;
        } else if table.database(directory).numbers("SELECT count(*) FROM events")? != [i64::from(table.rows)]
        {
            return Err("records that were to stay have gone".into());
        }
        Ok(Figures::new())
    }
}

impl fmt::Display for Scale {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, beside {} rows", self.large, self.small.rows)
    }
}
