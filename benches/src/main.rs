//! Times a purge beside a bare `DELETE` on the same data, and measures its peak memory.
//!
//! Each contender runs in a process of its own, on a fresh copy of the data, and is then checked for
//! having left the right rows.

mod contenders;
mod workload;

use std::path::{Path, PathBuf};
use std::process::Command;

use clap::{Parser, ValueEnum};

use contenders::Contender;
use workload::Workload;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    workload: Workload,
    /// How many times to run each contender
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    #[arg(long, hide = true, requires = "database")]
    contender: Option<Contender>,
    #[arg(long, hide = true)]
    database: Option<PathBuf>,
}

#[derive(Clone, Copy)]
struct Sample {
    seconds: f64,
    /// 0 where the system does not say.
    megabytes: f64,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    if let (Some(contender), Some(database)) = (arguments.contender, &arguments.database) {
        let seconds = contender.run(&arguments.workload, database)?.as_secs_f64();
        println!("{seconds} {}", peak_megabytes().unwrap_or(0.0));
        return Ok(());
    }
    let directory = tempfile::tempdir()?;
    let (original, copy) = (directory.path().join("original.db"), directory.path().join("copy.db"));
    arguments.workload.create(&original)?;
    let mut samples = Contender::ALL.map(|_| Vec::new());
    for _ in 0..arguments.rounds {
        for (contender, samples) in Contender::ALL.into_iter().zip(&mut samples) {
            std::fs::copy(&original, &copy)?;
            std::fs::File::open(&copy)?.sync_all()?;
            samples.push(sample(contender, &copy)?);
            contender.check(&arguments.workload, &copy)?;
        }
    }
    println!("{}\n\n{:<12} {:>9} {:>7} {:>9}", arguments.workload, "", "median s", "ratio", "peak MB");
    let baseline = median(&mut samples[0]);
    for (contender, samples) in Contender::ALL.into_iter().zip(&mut samples) {
        let (seconds, peak) =
            (median(samples), samples.iter().map(|sample| sample.megabytes).fold(0.0, f64::max));
        println!("{:<12} {seconds:>9.2} {:>7.2} {peak:>9.1}", name(contender), seconds / baseline);
    }
    Ok(())
}

fn name(contender: Contender) -> String {
    contender.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

fn sample(contender: Contender, database: &Path) -> Result<Sample> {
    let mut command = Command::new(std::env::current_exe()?);
    let output = command
        .args(std::env::args_os().skip(1))
        .args(["--contender", &name(contender), "--database"])
        .arg(database)
        .output()?;
    let printed = String::from_utf8(output.stdout)?;
    let (seconds, megabytes) =
        printed.trim().split_once(' ').ok_or_else(|| String::from_utf8_lossy(&output.stderr).into_owned())?;
    Ok(Sample { seconds: seconds.parse()?, megabytes: megabytes.parse()? })
}

fn median(samples: &mut [Sample]) -> f64 {
    samples.sort_by(|left, right| left.seconds.total_cmp(&right.seconds));
    samples[samples.len() / 2].seconds
}

/// The most memory that this process has had resident, on Linux.
fn peak_megabytes() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes: f64 = status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes * 1024.0 / 1e6)
}
