//! Times a purge beside what people would use instead, on the same data, and measures its peak memory.
//!
//! Each contender runs in a process of its own, on fresh data, and is then checked for having left the right records.

mod batches;
mod company;
mod database;
mod files;
mod measure;
mod person;
mod purge;
mod scale;
mod subject;
mod table;
mod workload;

use std::path::PathBuf;

use clap::Parser;

use company::Company;
use files::Files;
use measure::Benchmark;
use person::Person;
use purge::Purge;
use scale::Scale;
use subject::Subject;
use table::Table;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    table: Table,
    /// Sweep this many files, 1000 or more, in place of a table and its options
    #[arg(long, conflicts_with = "Table", value_parser = clap::value_parser!(u32).range(1_000..))]
    files: Option<u32>,
    /// Export and erase one person who has this many rows
    #[arg(long, conflicts_with_all = ["Table", "files"], value_parser = clap::value_parser!(u32).range(1..))]
    subject: Option<u32>,
    /// Erase one person who has this many rows in each of 30 tables, among a million rows in all
    #[arg(long, conflicts_with_all = ["Table", "files", "subject"], value_parser = clap::value_parser!(u32).range(1..=30_000))]
    person: Option<u32>,
    /// Compare the table with smaller ones, in place of the baselines
    #[arg(long, conflicts_with_all = ["files", "subject"])]
    scale: bool,
    /// Compare one worker with four, and time holds and the application's writes during a purge
    #[arg(long, conflicts_with_all = ["files", "subject", "scale", "approval"])]
    company: bool,
    /// How many times to run each contender
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    #[arg(long, hide = true, requires = "directory")]
    contender: Option<String>,
    #[arg(long, hide = true)]
    directory: Option<PathBuf>,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let table = arguments.table;
    let benchmark: Box<dyn Benchmark> = match (arguments.files, arguments.subject) {
        _ if let Some(rows) = arguments.person => Box::new(Person(rows)),
        (Some(files), _) => Box::new(Purge(Files(files))),
        (_, Some(rows)) => Box::new(Subject(rows)),
        (None, None) if arguments.scale => Box::new(Scale(table)),
        (None, None) if arguments.company => Box::new(Company(table)),
        (None, None) => Box::new(Purge(table)),
    };
    match arguments.contender.zip(arguments.directory) {
        Some((contender, directory)) => measure::contend(&*benchmark, &contender, &directory),
        None => measure::compare(&*benchmark, arguments.rounds),
    }
}
