//! A purge in company: with more workers, with holds being placed, and with the application writing.

use std::fmt;
use std::path::Path;
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

use retention_core::RunOptions;

use crate::Result;
use crate::database::block_on;
use crate::measure::{Benchmark, Figures};
use crate::table::Table;
use crate::workload::{USERS, Workload, hold};

/// In rows a second.
const THROTTLE: u32 = 50_000;

pub(crate) struct Company(pub(crate) Table);

impl Company {
    /// Purges on some threads, and meanwhile does something that is told how to see whether they are still at it.
    fn beside(
        &self,
        directory: &Path,
        (workers, options): (usize, RunOptions),
        meanwhile: impl FnOnce(&dyn Fn() -> bool) -> Result<Figures>,
    ) -> Result<Figures> {
        thread::scope(|scope| {
            let purge = || self.0.purge(directory, &options).map(drop).map_err(|error| error.to_string());
            let workers: Vec<_> = (0..workers).map(|_| scope.spawn(purge)).collect();
            let figures = meanwhile(&|| !workers.iter().all(ScopedJoinHandle::is_finished));
            for worker in workers {
                worker.join().map_err(|_| "a worker panicked")??;
            }
            figures
        })
    }

    /// Holds users who have no rows, so that the same rows go.
    fn place_holds(&self, directory: &Path, goes_on: &dyn Fn() -> bool) -> Result<Figures> {
        self.0.with_retention(directory, async |retention| {
            let mut longest = Duration::ZERO;
            for user in (USERS..).take_while(|_| goes_on()) {
                tokio::time::sleep(Duration::from_millis(200)).await;
                let began = Instant::now();
                hold(retention, user).await?;
                longest = longest.max(began.elapsed());
            }
            Ok(Figures::from([("ms for the slowest hold".to_owned(), longest.as_secs_f64() * 1e3)]))
        })
    }

    /// Updates one recent row after another, a millisecond or two apart, and gives the 99th percentile in seconds.
    fn write(&self, directory: &Path, goes_on: &dyn Fn() -> bool) -> Result<f64> {
        block_on(async {
            let mut session = self.0.database(directory).session().await?;
            let mut times = Vec::new();
            let rows = u64::from(self.0.rows);
            for n in (0..).take_while(|_| goes_on()) {
                let id = rows - n * 7_919 % (rows / 4).max(1);
                let began = Instant::now();
                session.execute(&format!("UPDATE events SET body = 'changed {n}' WHERE id = {id}")).await?;
                times.push(began.elapsed());
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            times.sort_unstable();
            Ok(times.get(times.len() * 99 / 100).ok_or("nothing was written")?.as_secs_f64())
        })
    }
}

impl Benchmark for Company {
    fn turns(&self) -> Vec<Vec<&'static str>> {
        ["1 worker", "4 workers", "4 and holds", "throttled"].map(|name| vec![name]).into()
    }

    fn prepare(&self, _: &str, directory: &Path) -> Result<()> {
        self.0.set_up(directory)
    }

    fn run(&self, contender: &str, directory: &Path) -> Result<Figures> {
        let options = self.0.options()?;
        match contender {
            "1 worker" => self.beside(directory, (1, options), |_| Ok(Figures::new())),
            "4 workers" => self.beside(directory, (4, options), |_| Ok(Figures::new())),
            "4 and holds" => {
                self.beside(directory, (4, options), |goes_on| self.place_holds(directory, goes_on))
            }
            _ => {
                let began = Instant::now();
                let idle = self.write(directory, &|| began.elapsed() < Duration::from_secs(5))?;
                self.beside(directory, (1, options.rate(THROTTLE)), |goes_on| {
                    let busy = self.write(directory, goes_on)?;
                    let figures = [
                        ("ms for a write's p99 when idle", idle * 1e3),
                        ("times the idle p99 during the purge", busy / idle),
                    ];
                    Ok(figures.map(|(name, figure)| (name.to_owned(), figure)).into())
                })
            }
        }
    }

    fn check(&self, _: &str, directory: &Path) -> Result<Figures> {
        self.0.check_purged(directory).map(|_| Figures::new())
    }
}

impl fmt::Display for Company {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; `throttled` is 5 idle seconds and then {THROTTLE} rows a second", self.0)
    }
}
