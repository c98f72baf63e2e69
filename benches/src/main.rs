//! Times a purge beside what people would use instead, on the same data, and measures its peak memory.
//!
//! Each contender runs in a process of its own, on fresh data, and is then checked for having left the right records.

mod files;
mod measure;
mod server;
mod subject;
mod table;
mod workload;

use std::path::PathBuf;

use clap::Parser;

use files::Files;
use measure::Benchmark;
use server::Server;
use subject::Subject;
use table::Table;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    table: Table,
    /// Sweep this many files in place of a table
    #[arg(long, conflicts_with = "Table")]
    files: Option<u32>,
    /// Export and erase one person who has this many rows
    #[arg(long, conflicts_with_all = ["Table", "files"])]
    subject: Option<u32>,
    /// Purge on this throwaway PostgreSQL or MariaDB server, as its administrator
    #[arg(long, value_name = "URL", conflicts_with_all = ["files", "subject", "bytes", "numeric", "approval", "archive"])]
    server: Option<url::Url>,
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
    let benchmark: Box<dyn Benchmark> = match (arguments.files, arguments.subject, arguments.server) {
        (Some(files), ..) => Box::new(Files(files)),
        (_, Some(rows), _) => Box::new(Subject(rows)),
        (.., Some(admin)) => Box::new(Server { admin, rows: arguments.table.rows }),
        (None, None, None) => Box::new(arguments.table),
    };
    match arguments.contender.zip(arguments.directory) {
        Some((contender, directory)) => measure::contend(&*benchmark, &contender, &directory),
        None => measure::compare(&*benchmark, arguments.rounds),
    }
}
