//! Running each contender in a process of its own, and comparing them.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use crate::Result;

/// Some contenders, known by name, and the data that they work on. Everything is kept in one directory.
pub(crate) trait Benchmark: fmt::Display {
    /// The contenders of one turn share their data, and run in order. The first of all is the baseline.
    fn turns(&self) -> Vec<Vec<&'static str>>;

    fn prepare(&self, directory: &Path) -> Result<()>;

    fn run(&self, contender: &str, directory: &Path) -> Result<()>;

    /// Fails unless the contender has done exactly the right thing.
    fn check(&self, contender: &str, directory: &Path) -> Result<()>;
}

#[derive(Clone, Copy)]
struct Sample {
    seconds: f64,
    /// 0 where the system does not say.
    megabytes: f64,
}

pub(crate) fn compare(benchmark: &dyn Benchmark, rounds: u8) -> Result<()> {
    let (turns, mut samples) = (benchmark.turns(), BTreeMap::<&str, Vec<Sample>>::new());
    for turn in (0..rounds).flat_map(|_| &turns) {
        let directory = tempfile::tempdir()?;
        benchmark.prepare(directory.path())?;
        Command::new("sync").arg("--file-system").arg(directory.path()).status()?;
        for contender in turn {
            samples.entry(contender).or_default().push(sample(contender, directory.path())?);
            benchmark.check(contender, directory.path())?;
        }
    }
    println!("{benchmark}\n\n{:<12} {:>9} {:>7} {:>9}", "", "median s", "ratio", "peak MB");
    let mut baseline = None;
    for contender in turns.concat() {
        let samples = samples.entry(contender).or_default();
        samples.sort_by(|left, right| left.seconds.total_cmp(&right.seconds));
        let (seconds, peak) = (
            samples[samples.len() / 2].seconds,
            samples.iter().map(|sample| sample.megabytes).fold(0.0, f64::max),
        );
        println!(
            "{contender:<12} {seconds:>9.2} {:>7.2} {peak:>9.1}",
            seconds / *baseline.get_or_insert(seconds)
        );
    }
    Ok(())
}

/// The other side of [`sample`].
pub(crate) fn contend(benchmark: &dyn Benchmark, contender: &str, directory: &Path) -> Result<()> {
    let began = Instant::now();
    benchmark.run(contender, directory)?;
    println!("{} {}", began.elapsed().as_secs_f64(), peak_megabytes().unwrap_or(0.0));
    Ok(())
}

fn sample(contender: &str, directory: &Path) -> Result<Sample> {
    let mut command = Command::new(std::env::current_exe()?);
    let output = command
        .args(std::env::args_os().skip(1))
        .args(["--contender", contender, "--directory"])
        .arg(directory)
        .output()?;
    let printed = String::from_utf8(output.stdout)?;
    let (seconds, megabytes) =
        printed.trim().split_once(' ').ok_or_else(|| String::from_utf8_lossy(&output.stderr).into_owned())?;
    Ok(Sample { seconds: seconds.parse()?, megabytes: megabytes.parse()? })
}

/// The most memory that this process has had resident, on Linux.
fn peak_megabytes() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes: f64 = status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes * 1024.0 / 1e6)
}
