//! A plan and a run, beside the workload's baselines.

use std::fmt;
use std::path::Path;

use crate::measure::{Benchmark, Figures};
use crate::workload::Workload;
use crate::{Result, batches};

pub(crate) struct Purge<W>(pub(crate) W);

impl<W: Workload> Benchmark for Purge<W> {
    /// A plan changes nothing, so the run can have its data.
    fn turns(&self) -> Vec<Vec<&'static str>> {
        self.0.baselines().into_iter().map(|name| vec![name]).chain([vec!["plan", "run"]]).collect()
    }

    fn prepare(&self, _: &str, directory: &Path) -> Result<()> {
        self.0.set_up(directory)
    }

    fn run(&self, contender: &str, directory: &Path) -> Result<Figures> {
        let options = self.0.options()?;
        match contender {
            "run" => batches::longest(|| self.0.purge(directory, &options).map(drop)),
            "plan" => {
                let plan =
                    self.0.with_retention(directory, async |own| Ok(own.plan_with(&options).await?))?;
                let counts = &plan.datasets["events"];
                let selected = (1..=i64::from(self.0.records() / 2)).filter(|&id| !self.0.is_pinned(id));
                if counts.due + counts.held + counts.awaiting_approval != selected.count() as u64 {
                    return Err(format!("wrong counts:\n{plan}").into());
                }
                Ok(Figures::new())
            }
            name => self.0.baseline(name, directory).map(|()| Figures::new()),
        }
    }

    fn check(&self, contender: &str, directory: &Path) -> Result<Figures> {
        if contender != "run" {
            let stays = |id| contender == "plan" || id > i64::from(self.0.records() / 2);
            return self.0.check_left(directory, stays).map(|_| Figures::new());
        }
        let gone = self.0.check_purged(directory)?;
        let sizes = "SELECT length(entry) + length(hash) + length(key_data) FROM retention_audit WHERE key_data IS NOT NULL";
        let bytes: i64 = self.0.database(directory).numbers(sizes)?.iter().sum();
        Ok(Figures::from([("bytes of evidence a record".to_owned(), bytes as f64 / gone as f64)]))
    }
}

impl<W: Workload> fmt::Display for Purge<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
