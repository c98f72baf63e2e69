//! Running each contender in a process of its own, and comparing them.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use crate::Result;

/// Numbers, each by what it counts.
pub(crate) type Figures = BTreeMap<String, f64>;

const SECONDS: &str = "seconds";
const MEGABYTES: &str = "MB";

/// Some contenders, known by name, and the data that they work on. Everything is kept in one directory.
pub(crate) trait Benchmark: fmt::Display {
    /// The contenders of one turn share their data, and run in order.
    fn turns(&self) -> Vec<Vec<&'static str>>;

    /// The contender against which another is timed.
    fn baseline_of(&self, _contender: &'static str) -> &'static str {
        self.turns()[0][0]
    }

    /// Makes the data for the turn that starts with this contender.
    fn prepare(&self, contender: &str, directory: &Path) -> Result<()>;

    fn run(&self, contender: &str, directory: &Path) -> Result<Figures>;

    /// Fails unless the contender has done exactly the right thing.
    fn check(&self, contender: &str, directory: &Path) -> Result<Figures>;
}

/// Prints each contender's median time, and the worst of its other figures.
pub(crate) fn compare(benchmark: &dyn Benchmark, rounds: u8) -> Result<()> {
    let turns = benchmark.turns();
    let mut samples = BTreeMap::<&str, BTreeMap<String, Vec<f64>>>::new();
    for turn in (0..rounds).flat_map(|_| &turns) {
        let directory = tempfile::tempdir()?;
        benchmark.prepare(turn[0], directory.path())?;
        for contender in turn {
            let figures = sample(contender, directory.path())?;
            for (name, figure) in figures.into_iter().chain(benchmark.check(contender, directory.path())?) {
                let all = samples.entry(contender).or_default().entry(name).or_default();
                all.push(figure);
                all.sort_by(f64::total_cmp);
            }
        }
    }
    println!("{benchmark}\n{:<12} {:>9} {:>7} {:>9}", "", "median s", "ratio", "peak MB");
    let median = |contender: &str| &samples[contender][SECONDS][samples[contender][SECONDS].len() / 2];
    let mut contenders = turns.concat();
    contenders.dedup();
    for contender in contenders {
        let seconds = median(contender);
        let own = &samples[contender];
        let worst = |name: &str| own.get(name).and_then(|all| all.last()).copied().unwrap_or_default();
        let ratio = seconds / median(benchmark.baseline_of(contender));
        print!("{contender:<12} {seconds:>9.3} {ratio:>7.2} {:>9.1}", worst(MEGABYTES));
        for name in own.keys().filter(|name| ![SECONDS, MEGABYTES].contains(&name.as_str())) {
            print!("   {:.2} {name}", worst(name));
        }
        println!();
    }
    println!();
    Ok(())
}

/// The other side of [`sample`].
pub(crate) fn contend(benchmark: &dyn Benchmark, contender: &str, directory: &Path) -> Result<()> {
    let began = Instant::now();
    let mut figures = benchmark.run(contender, directory)?;
    figures.insert(SECONDS.to_owned(), began.elapsed().as_secs_f64());
    figures.extend(peak_megabytes().map(|peak| (MEGABYTES.to_owned(), peak)));
    figures.iter().for_each(|(name, figure)| println!("{figure} {name}"));
    Ok(())
}

fn sample(contender: &str, directory: &Path) -> Result<Figures> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(std::env::args_os().skip(1)).args(["--contender", contender, "--directory"]).arg(directory);
    let output = command.output()?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into_owned().into());
    }
    let printed = String::from_utf8(output.stdout)?;
    let lines = printed.lines().filter_map(|line| line.split_once(' '));
    lines.map(|(figure, name)| Ok((name.to_owned(), figure.parse()?))).collect()
}

/// The most memory that this process has had resident, on Linux.
fn peak_megabytes() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes: f64 = status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes * 1024.0 / 1e6)
}
