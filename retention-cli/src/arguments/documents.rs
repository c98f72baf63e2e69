//! The commands that read or write documents.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use retention_import::Unit;

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Form {
    Html,
    #[value(alias = "markdown")]
    Md,
    Json,
    Csv,
}

#[derive(Args)]
pub(crate) struct Rendering {
    /// The format; by default that of the file's ending
    #[arg(long)]
    pub(crate) format: Option<Form>,
    /// Write to this new file, or with - to standard output
    #[arg(long, value_name = "FILE")]
    pub(crate) out: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Reporting {
    /// A month, quarter or year, such as 2026-03, 2026-Q1 or 2026 [default: the last 30 days]
    #[arg(long, conflicts_with_all = ["since", "until"])]
    pub(crate) period: Option<String>,
    /// The start of the period
    #[arg(long, value_name = "T")]
    pub(crate) since: Option<String>,
    /// The end of the period
    #[arg(long, value_name = "T")]
    pub(crate) until: Option<String>,
    /// Only this tenant's records
    #[arg(long, value_name = "T")]
    pub(crate) tenant: Option<String>,
    /// Also read and verify every archive
    #[arg(long)]
    pub(crate) verify_archives: bool,
    #[command(flatten)]
    pub(crate) rendering: Rendering,
}

#[derive(Args)]
pub(crate) struct Importing {
    /// The schedule, as CSV, xlsx, xls or ods
    pub(crate) file: PathBuf,
    /// Write the draft to this new file, or with - to standard output
    #[arg(long, value_name = "FILE")]
    pub(crate) out: Option<PathBuf>,
    /// Which column has a field: id, title, period, unit, trigger, disposition, basis, instruction, notes or superseded (repeatable)
    #[arg(long, value_name = "FIELD=HEADING")]
    pub(crate) column: Vec<String>,
    /// What a bare number counts: years, months, weeks or days
    #[arg(long)]
    pub(crate) unit: Option<Unit>,
    /// The encoding of a CSV file that is not in UTF-8, UTF-16 or Windows-1252
    #[arg(long, value_name = "NAME")]
    pub(crate) encoding: Option<String>,
    /// Read only this sheet
    #[arg(long, value_name = "NAME")]
    pub(crate) sheet: Option<String>,
}
