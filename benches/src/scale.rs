//! The same work on a table and on a tenth of it, and a run with nothing due on the table and on a hundredth of it.

use std::fmt;
use std::path::Path;

use chrono::DateTime;
use retention_core::RunOptions;

use crate::Result;
use crate::measure::{Benchmark, Figures};
use crate::table::Table;
use crate::workload::{FIRST_SECOND, Workload};

pub(crate) struct Scale(pub(crate) Table);

impl Scale {
    fn table(&self, contender: &str) -> Table {
        let part = match contender {
            "small idle" => 100,
            "small plan" | "small run" => 10,
            _ => 1,
        };
        self.0.with_rows(self.0.rows / part)
    }
}

impl Benchmark for Scale {
    /// In an idle run nothing is due. It is so short that it is repeated.
    fn turns(&self) -> Vec<Vec<&'static str>> {
        vec![
            vec!["small idle"; 3],
            vec!["small plan", "small run"],
            vec!["idle", "idle", "idle", "plan", "run"],
        ]
    }

    fn baseline_of(&self, contender: &'static str) -> &'static str {
        self.turns().concat().into_iter().find(|small| small.ends_with(contender)).unwrap_or(contender)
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
        write!(f, "{}, beside a tenth of them, or when idle a hundredth", self.0)
    }
}
