//! The arguments of the commands that read or write documents.

use std::path::PathBuf;

use clap::{Args, ValueEnum};
use retention_import::Unit;

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum DocumentFormat {
    Html,
    #[value(alias = "markdown")]
    Md,
    Json,
    Csv,
}

#[derive(Args)]
pub(crate) struct RenderArguments {
    /// The format of the document [default: chosen by the extension of --out]
    #[arg(long)]
    pub(crate) format: Option<DocumentFormat>,
    /// The file to create, or - for standard output
    #[arg(long, value_name = "FILE")]
    pub(crate) out: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct ReportArguments {
    /// The month, quarter or year to report on: 2026-03, 2026-Q1 or 2026 [default: the last 30 days]
    #[arg(long, conflicts_with_all = ["since", "until"])]
    pub(crate) period: Option<String>,
    /// Start the period at this date or time
    #[arg(long, value_name = "T")]
    pub(crate) since: Option<String>,
    /// End the period at this date or time
    #[arg(long, value_name = "T")]
    pub(crate) until: Option<String>,
    /// Report only on this tenant's records
    #[arg(long, value_name = "T")]
    pub(crate) tenant: Option<String>,
    /// Also read and verify every archive
    #[arg(long)]
    pub(crate) verify_archives: bool,
    #[command(flatten)]
    pub(crate) rendering: RenderArguments,
}

#[derive(Args)]
pub(crate) struct ImportArguments {
    /// The spreadsheet with the schedule: a CSV, xlsx, xls or ods file
    pub(crate) file: PathBuf,
    /// The file to create for the draft rules, or - for standard output [default: -]
    #[arg(long, value_name = "FILE")]
    pub(crate) out: Option<PathBuf>,
    /// Read a field from the column with this heading, as in period=Frist (repeatable)
    ///
    /// Common English headings are recognised without this option. The fields are id, title,
    /// period, unit, trigger, disposition, basis, instruction, notes and superseded.
    #[arg(long, value_name = "FIELD=HEADING", verbatim_doc_comment)]
    pub(crate) column: Vec<String>,
    /// The unit of periods that are only a number: years, months, weeks or days
    #[arg(long)]
    pub(crate) unit: Option<Unit>,
    /// The encoding of a CSV file that is not in UTF-8, UTF-16 or Windows-1252
    #[arg(long, value_name = "NAME")]
    pub(crate) encoding: Option<String>,
    /// Read only this sheet of the workbook
    #[arg(long, value_name = "NAME")]
    pub(crate) sheet: Option<String>,
}
