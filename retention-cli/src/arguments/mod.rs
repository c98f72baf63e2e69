//! The command line.

mod archives;
mod decisions;
mod documents;
mod evidence;
mod holds;
mod requests;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use retention_core::Period;

pub(crate) use archives::{AdoptCommand, ArchiveCommand, FilesCommand};
pub(crate) use decisions::{ApprovalCommand, EventCommand, ExceptionCommand, PolicyCommand};
pub(crate) use documents::{Form, Importing, Rendering, Reporting};
pub(crate) use evidence::{AuditCommand, CertificateCommand, Filters, MediaArguments, ToFile, Trusted};
pub(crate) use holds::{HoldCommand, ScopeArguments};
pub(crate) use requests::{Asking, Erasing, Instrument, Intake, LegalCommand, Limits, SubjectCommand};

const AFTER_HELP: &str = "\
Exit status:
  0  Done. Held, blocked and unapproved records are normal.
  1  Done, but something failed, was unreadable or did not verify.
  2  Refused before any change.

This program authenticates nobody: it trusts whoever can open the database.";

/// Enforce a data retention policy, with legal holds and evidence
#[derive(Parser)]
#[command(name = "retention", version, after_help = AFTER_HELP)]
pub(crate) struct Cli {
    #[command(flatten)]
    pub(crate) options: Options,
    #[command(subcommand)]
    pub(crate) command: Command,
}

impl Cli {
    /// Reads the command line. Of a policy file and the stored policy, an option beats a variable.
    pub(crate) fn read() -> Result<Cli, clap::Error> {
        let matches = Cli::command().try_get_matches()?;
        let mut cli = Cli::from_arg_matches(&matches)?;
        let [file, stored] = ["policy", "stored"].map(|id| matches.value_source(id));
        if cli.options.stored && file == stored && file != Some(ValueSource::DefaultValue) {
            return Err(
                Cli::command().error(ErrorKind::ArgumentConflict, "give either a policy file or --stored")
            );
        }
        cli.options.stored &= file < stored;
        Ok(cli)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub(crate) struct Options {
    /// The policy file
    #[arg(
        long,
        global = true,
        env = "RETENTION_POLICY",
        value_name = "FILE",
        default_value = "retention.toml"
    )]
    pub(crate) policy: PathBuf,
    /// Use the policy that is active in the database, and no file
    #[arg(long, global = true, env = "RETENTION_STORED", value_parser = clap::builder::FalseyValueParser::new())]
    pub(crate) stored: bool,
    /// The database: a SQLite path, or a sqlite:, postgres: or mysql: URL
    #[arg(long, global = true, env = "RETENTION_DATABASE", hide_env_values = true, value_name = "URL")]
    pub(crate) database: Option<String>,
    /// Who is acting, for the evidence and for [roles]; by default the login name
    #[arg(long, global = true, env = "RETENTION_ACTOR", value_name = "NAME")]
    pub(crate) actor: Option<String>,
    /// A file with at least 32 secret bytes, to key pseudonyms and digests of personal keys
    #[arg(long, global = true, env = "RETENTION_KEY_FILE", value_name = "FILE")]
    pub(crate) key_file: Option<PathBuf>,
    /// The Ed25519 key that signs certificates, checkpoints and exports
    #[arg(long, global = true, env = "RETENTION_SIGNING_KEY", value_name = "FILE")]
    pub(crate) signing_key: Option<PathBuf>,
    /// The directory that has the keys of encrypted archives, and those that `shred` destroys
    #[arg(long, global = true, env = "RETENTION_KEYRING", value_name = "DIR")]
    pub(crate) keyring: Option<PathBuf>,
    /// On PostgreSQL, the schema of the retention_* tables (not of your own), if not the usual one
    #[arg(long, global = true, env = "RETENTION_HOME_SCHEMA", value_name = "SCHEMA")]
    pub(crate) home_schema: Option<String>,
    /// How long a batch waits for a lock [default: 2s on a server, 30s on SQLite]
    #[arg(long, global = true, value_name = "TIME", value_parser = duration)]
    pub(crate) lock_timeout: Option<Duration>,
    /// On a server, how long one statement of a batch may take [default: 30s]
    #[arg(long, global = true, value_name = "TIME", value_parser = duration)]
    pub(crate) statement_timeout: Option<Duration>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
    /// Log each batch to standard error
    #[arg(long, short, global = true)]
    pub(crate) verbose: bool,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Draft a policy from the database's schema; it deletes nothing until you add rules
    Init {
        /// The new file, or - for standard output [default: the policy file]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Turn a retention schedule in a spreadsheet into draft rules
    Import(Importing),
    /// Validate the policy, against the schema when there is a database, and give advice
    Check,
    /// Show what a run would do, changing nothing
    Plan {
        #[command(flatten)]
        sweep: Sweep,
        /// Also show what changes from an earlier policy: a file, `stored` for the active one, or `stored:N`
        #[arg(long, value_name = "OLD_POLICY")]
        against: Option<String>,
    },
    /// Dispose of every record that is due
    Run {
        #[command(flatten)]
        sweep: Sweep,
        /// Run even if a dataset's `limit` is exceeded
        #[arg(long)]
        ignore_limits: bool,
        /// On SQLite, afterwards rewrite the database to give free space back; writers wait meanwhile
        #[arg(long)]
        compact: bool,
        #[command(flatten)]
        pacing: Box<Pacing>,
    },
    /// Run the policy's jobs at their times, until stopped
    Daemon {
        /// Pass each notification and alert to this program, as `notify` does; it takes the rest of the line
        #[arg(long, value_name = "PROGRAM", num_args = 1.., allow_hyphen_values = true)]
        exec: Vec<OsString>,
        #[command(flatten)]
        pacing: Box<Pacing>,
    },
    /// Write a compliance report
    Report(Reporting),
    /// Write the policy as a document for people
    Schedule(Rendering),
    /// Show the verdict on one record, or the evidence that it is gone
    Explain {
        #[command(flatten)]
        record: Record,
        /// Apply the rules as of this date or time
        #[arg(long, value_name = "T")]
        as_of: Option<String>,
    },
    /// Delete one record and its descendants now, unless a hold, floor, reference or missing approval keeps it
    Delete {
        #[command(flatten)]
        record: Record,
        /// Why, for the evidence; leave personal data out
        #[arg(long, value_name = "R")]
        reason: String,
    },
    /// Place, change and list legal holds
    #[command(subcommand)]
    Hold(HoldCommand),
    /// Review and decide the requests that runs open
    #[command(subcommand)]
    Approval(ApprovalCommand),
    /// Keep records for longer than the policy does
    #[command(subcommand)]
    Exception(ExceptionCommand),
    /// Record the events that start rules' clocks
    #[command(subcommand)]
    Event(EventCommand),
    /// Keep the policy in the database, and switch disposal on and off
    #[command(subcommand)]
    Policy(PolicyCommand),
    /// Answer people's requests for their own records
    #[command(subcommand)]
    Subject(SubjectCommand),
    /// Log and answer subpoenas, court orders, warrants and preservation requests
    #[command(subcommand)]
    Legal(LegalCommand),
    /// List, verify and restore archives
    #[command(subcommand)]
    Archive(ArchiveCommand),
    /// Compare linked files with their rows
    #[command(subcommand)]
    Files(FilesCommand),
    /// Accept a store or keyring that runs refuse as the wrong one
    #[command(subcommand)]
    Adopt(AdoptCommand),
    /// Verify, sign, export, search and prune the audit trail
    #[command(subcommand)]
    Audit(AuditCommand),
    /// Issue, list and verify certificates of disposal
    #[command(subcommand)]
    Certificate(CertificateCommand),
    /// List the notifications that wait, or pass them to a program
    Notify {
        /// Run this program for each, with the notification as JSON on its input; it takes the rest of the line
        #[arg(long, value_name = "PROGRAM", num_args = 1.., allow_hyphen_values = true)]
        exec: Vec<OsString>,
    },
    /// Print a JSON Schema of the policy file, for editors
    Schema,
    /// Print completions for a shell
    Completions {
        /// The shell
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub(crate) struct Sweep {
    /// Apply the rules as of this date or time; holds go by the real clock
    #[arg(long, value_name = "T")]
    pub(crate) as_of: Option<String>,
    /// Act as this job of the policy, for when something else keeps the time
    #[arg(long, value_name = "NAME", conflicts_with = "dataset")]
    pub(crate) job: Option<String>,
    /// Apply only this dataset's rules (repeatable)
    #[arg(long, value_name = "D")]
    pub(crate) dataset: Vec<String>,
    /// How many left-over records of each kind to list for each dataset [default: 10]
    #[arg(long, value_name = "N")]
    pub(crate) list: Option<usize>,
    /// Print the keys that are personal data too; secret ones are never printed
    #[arg(long)]
    pub(crate) show_keys: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Pacing")]
pub(crate) struct Pacing {
    /// The most due records in one transaction [default: 20000]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    pub(crate) batch_size: Option<usize>,
    /// The time that a transaction should take; batches adapt to it [default: 100ms]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    pub(crate) transaction_time: Option<Duration>,
    /// Dispose of at most this many records a second
    #[arg(long, value_name = "N")]
    pub(crate) rate: Option<u32>,
    /// Start no batch after this long, such as 20min; the next run does the rest
    #[arg(long, value_name = "TIME", value_parser = duration)]
    pub(crate) time_budget: Option<Duration>,
    /// Pause while a replica is further behind than this
    #[arg(long, value_name = "TIME", value_parser = duration)]
    pub(crate) max_replica_lag: Option<Duration>,
    /// On MySQL, a replica to watch (repeatable, or separated by spaces)
    #[arg(
        long,
        value_name = "URL",
        env = "RETENTION_REPLICAS",
        hide_env_values = true,
        value_delimiter = ' '
    )]
    pub(crate) replica: Vec<String>,
    /// How often to try again after a deadlock, a lock timeout or a lost connection [default: 7]
    #[arg(long, value_name = "N")]
    pub(crate) retries: Option<u32>,
}

/// The file that an `--out` names. There is none for `-`, which stands for standard output.
pub(crate) fn output_file(out: Option<&Path>) -> Option<&Path> {
    out.filter(|path| path.as_os_str() != "-")
}

/// The path of something that cannot go to standard output.
fn new_path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| match output_file(Some(&path)) {
        Some(_) => Ok(path),
        None => Err("this cannot go to standard output; give a path"),
    })
}

/// Milliseconds as `250ms`, or a period of fixed length.
fn duration(text: &str) -> Result<Duration, String> {
    if let Some(millis) =
        text.strip_suffix("ms").and_then(|digits| digits.trim().parse().ok()).filter(|millis| *millis > 0)
    {
        return Ok(Duration::from_millis(millis));
    }
    let period: Period = text.parse().map_err(|_| "write a time like 250ms, 30s, 20min or 2h")?;
    period.to_duration().ok_or_else(|| "months and years have no fixed length; use days".to_owned())
}

#[derive(Args)]
pub(crate) struct Record {
    /// The dataset's name in the policy
    pub(crate) dataset: String,
    /// The key: one value for each key column, bytes as x'00ff'
    #[arg(required = true, allow_negative_numbers = true)]
    pub(crate) key: Vec<String>,
}
