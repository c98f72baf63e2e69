//! Times a purge beside a bare `DELETE` or `find` on the same data, and measures its peak memory.
//!
//! Each contender runs in a process of its own, on fresh data, and is then checked for having left the right records.

mod files;
mod table;
mod workload;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use clap::{Parser, ValueEnum};

use files::Files;
use table::Table;
use workload::{Contender, Workload};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    table: Table,
    /// Sweep this many files in place of a table
    #[arg(long, conflicts_with = "Table")]
    files: Option<u32>,
    /// How many times to run each contender
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    #[arg(long, hide = true, requires = "directory")]
    contender: Option<Contender>,
    #[arg(long, hide = true)]
    directory: Option<PathBuf>,
}

#[derive(Clone, Copy)]
struct Sample {
    seconds: f64,
    /// 0 where the system does not say.
    megabytes: f64,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let files = arguments.files.map(Files);
    let workload: &dyn Workload = files.as_ref().map_or(&arguments.table, |files| files);
    if let (Some(contender), Some(directory)) = (arguments.contender, &arguments.directory) {
        let began = Instant::now();
        workload.run(contender, directory)?;
        println!("{} {}", began.elapsed().as_secs_f64(), peak_megabytes().unwrap_or(0.0));
        return Ok(());
    }
    let mut samples = Contender::ALL.map(|_| Vec::new());
    for _ in 0..arguments.rounds {
        // A plan changes nothing, so the run can have its data.
        for turn in [&[Contender::Baseline][..], &[Contender::Plan, Contender::Run]] {
            let directory = tempfile::tempdir()?;
            workload.prepare(directory.path())?;
            for &contender in turn {
                samples[contender as usize].push(sample(contender, directory.path())?);
                workload.check(contender, directory.path())?;
            }
        }
    }
    println!("{workload}\n\n{:<12} {:>9} {:>7} {:>9}", "", "median s", "ratio", "peak MB");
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

fn sample(contender: Contender, directory: &Path) -> Result<Sample> {
    let mut command = Command::new(std::env::current_exe()?);
    let output = command
        .args(std::env::args_os().skip(1))
        .args(["--contender", &name(contender), "--directory"])
        .arg(directory)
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
