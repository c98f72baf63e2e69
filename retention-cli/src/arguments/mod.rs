//! Defines the command line. The doc comments on commands and options are the text of `--help`.
//!
//! A comment of several paragraphs needs `verbatim_doc_comment`, or clap prints each paragraph as one long line.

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
pub(crate) use documents::{DocumentFormat, ImportArguments, RenderArguments, ReportArguments};
pub(crate) use evidence::{
    AuditCommand, CertificateCommand, Filters, MediaArguments, ToFile, TrustArguments,
};
pub(crate) use holds::{HoldCommand, ScopeArguments};
pub(crate) use requests::{
    ErasureArguments, LegalCommand, LegalKindArgument, LegalOpenArguments, ProductionArguments,
    SubjectCommand, SubjectKindArgument,
};

const AFTER_HELP: &str = "\
Exit status:
  0  Success. It is normal for some records to be held, blocked or awaiting approval.
  1  The command finished, but something failed, could not be read or did not verify.
  2  The command was refused, and changed nothing.

This program does not authenticate users. It trusts anyone who can open the database.";

/// Enforce a data retention policy, with legal holds and an audit trail
///
/// A policy file says how long the records in each table are kept. This program deletes the
/// records whose time is up, keeps those under a legal hold, and records what it did in an
/// audit trail.
///
/// To get started:
///   export RETENTION_DATABASE=app.db
///   retention init     # draft retention.toml, then edit its rules
///   retention check    # validate the policy
///   retention plan     # see what would be deleted
///   retention run      # delete it
#[derive(Parser)]
#[command(name = "retention", version, after_help = AFTER_HELP, verbatim_doc_comment)]
pub(crate) struct Cli {
    #[command(flatten)]
    pub(crate) options: Options,
    #[command(subcommand)]
    pub(crate) command: Command,
}

impl Cli {
    /// Parses the command line.
    ///
    /// If both a policy file and the stored policy are chosen, a command-line option overrides an environment variable.
    /// It is an error to choose both in the same way.
    pub(crate) fn read() -> Result<Cli, clap::Error> {
        let matches = Cli::command().try_get_matches()?;
        let mut cli = Cli::from_arg_matches(&matches)?;
        let [file, stored] = ["policy", "stored"].map(|id| matches.value_source(id));
        if cli.options.stored && file == stored && file != Some(ValueSource::DefaultValue) {
            let message = "a policy file and the stored policy were both chosen; \
                use only one of --policy (RETENTION_POLICY) and --stored (RETENTION_STORED)";
            return Err(Cli::command().error(ErrorKind::ArgumentConflict, message));
        }
        cli.options.stored &= file < stored;
        Ok(cli)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub(crate) struct Options {
    /// The path of the policy file
    #[arg(
        long,
        global = true,
        env = "RETENTION_POLICY",
        value_name = "FILE",
        default_value = "retention.toml"
    )]
    pub(crate) policy: PathBuf,
    /// Use the active policy stored in the database instead of a policy file
    #[arg(long, global = true, env = "RETENTION_STORED", value_parser = clap::builder::FalseyValueParser::new())]
    pub(crate) stored: bool,
    /// The database: the path of a SQLite file, or a sqlite:, postgres: or mysql: URL
    #[arg(long, global = true, env = "RETENTION_DATABASE", hide_env_values = true, value_name = "URL")]
    pub(crate) database: Option<String>,
    /// Who is running the command [default: your login name]
    ///
    /// The name is recorded in the audit trail, and checked against the policy's [roles].
    #[arg(long, global = true, env = "RETENTION_ACTOR", value_name = "NAME", verbatim_doc_comment)]
    pub(crate) actor: Option<String>,
    /// A file with the secret key (at least 32 bytes) for pseudonyms and digests of personal data
    ///
    /// By default, a key is generated and stored in the database. Once a run has used a key file,
    /// every later run needs the same one, so back it up.
    #[arg(long, global = true, env = "RETENTION_KEY_FILE", value_name = "FILE", verbatim_doc_comment)]
    pub(crate) key_file: Option<PathBuf>,
    /// The Ed25519 key that signs certificates, checkpoints and audit exports (see `audit keygen`)
    #[arg(long, global = true, env = "RETENTION_SIGNING_KEY", value_name = "FILE")]
    pub(crate) signing_key: Option<PathBuf>,
    /// The directory of encryption keys, for encrypted archives and for rules that `shred`
    #[arg(long, global = true, env = "RETENTION_KEYRING", value_name = "DIR")]
    pub(crate) keyring: Option<PathBuf>,
    /// On PostgreSQL, the schema that holds the retention_* tables (not your own tables)
    #[arg(long, global = true, env = "RETENTION_HOME_SCHEMA", value_name = "SCHEMA")]
    pub(crate) home_schema: Option<String>,
    /// How long a batch waits for a lock [default: 2s on a server, 30s on SQLite]
    #[arg(long, global = true, value_name = "TIME", value_parser = duration)]
    pub(crate) lock_timeout: Option<Duration>,
    /// On PostgreSQL or MySQL, how long one statement of a batch may take [default: 30s]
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
    /// Draft a policy file from the database's schema
    ///
    /// The draft has a dataset for each table. Its rules are commented out, so it deletes nothing
    /// until you edit them. It guesses from column names and foreign keys, so read it before you
    /// use it. An existing file is never replaced.
    ///
    /// Examples:
    ///   retention --database app.db init
    ///   retention --database app.db init --update
    #[command(verbatim_doc_comment)]
    Init {
        /// The file to create, or - for standard output [default: the policy file, or - with --update]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
        /// Print what the existing policy lacks for today's schema, without changing it
        #[arg(long)]
        update: bool,
    },
    /// Turn a retention schedule in a spreadsheet into draft rules
    ///
    /// Each row becomes a draft rule or, if it is ambiguous, an entry for you to review. Copy the
    /// rules that apply into your policy, and give each its `dataset` and `from`. No database is
    /// needed.
    ///
    /// Example:
    ///   retention import schedule.xlsx --out draft.toml
    #[command(verbatim_doc_comment)]
    Import(ImportArguments),
    /// Validate the policy and warn of likely mistakes
    ///
    /// If you give a database, the policy is also checked against its schema, data and legal
    /// holds. Warnings leave the exit status 0.
    ///
    /// Examples:
    ///   retention --database app.db check
    ///   retention --database app.db check --strict
    #[command(verbatim_doc_comment)]
    Check {
        /// Exit with 1 if the policy does not account for a table, or for personal data
        ///
        /// Every table must be a dataset or be listed in [ignore]. Every column that looks personal
        /// must be removed by an erasure, or have a reason in its dataset's `not_erased`. It needs
        /// a database.
        #[arg(long, verbatim_doc_comment)]
        strict: bool,
    },
    /// Show what a run would do, without changing anything
    ///
    /// For each dataset, the plan counts the records that are due, and those that are kept by a
    /// legal hold, a minimum retention period, a reference from another record or a missing
    /// approval.
    ///
    /// Examples:
    ///   retention plan
    ///   retention plan --as-of 2030-01-01
    ///   retention --policy new.toml plan --against retention.toml
    #[command(verbatim_doc_comment)]
    Plan {
        #[command(flatten)]
        sweep: RunArguments,
        /// Also compare the policy with an earlier one
        ///
        /// Give the path of a policy file, `stored` for the active stored policy, or `stored:N` for
        /// stored version N.
        #[arg(long, value_name = "OLD_POLICY", verbatim_doc_comment)]
        against: Option<String>,
    },
    /// Delete, anonymise or otherwise dispose of every record that is due
    ///
    /// A run applies each rule's action in batches, and records each batch in the audit trail. It
    /// keeps any record that is under a legal hold, is within a minimum retention period, is
    /// blocked by a reference or lacks an approval. Use `plan` first to see what it would do.
    ///
    /// Ctrl-C stops the run after the current batch. The next run does the rest.
    ///
    /// Examples:
    ///   retention run
    ///   retention run --dataset invoices --time-budget 20min
    #[command(verbatim_doc_comment)]
    Run {
        #[command(flatten)]
        sweep: RunArguments,
        /// Run even if more records are due than a dataset's `limit` allows
        #[arg(long)]
        ignore_limits: bool,
        /// On SQLite, rewrite the file after the run to reclaim space; other writers wait meanwhile
        #[arg(long)]
        compact: bool,
        #[command(flatten)]
        pacing: Box<Pacing>,
    },
    /// Run the policy's jobs on their schedules until stopped
    ///
    /// A job is a [jobs.NAME] section of the policy, with a cron expression. The daemon prints a
    /// line for each run, and stops on Ctrl-C or SIGTERM. If the policy file changes, it exits
    /// with status 2. With --stored, it switches to each newly activated version instead.
    ///
    /// Example:
    ///   retention daemon --exec ./send-alert
    #[command(verbatim_doc_comment)]
    Daemon {
        /// Run this program for each notification and alert, as `notify --exec` does
        ///
        /// Put this option last: everything after it is passed to the program as its arguments.
        #[arg(long, value_name = "PROGRAM", num_args = 1.., allow_hyphen_values = true, verbatim_doc_comment)]
        exec: Vec<OsString>,
        #[command(flatten)]
        pacing: Box<Pacing>,
    },
    /// Write a compliance report
    ///
    /// The report shows what was disposed of in a period, the backlog, holds, exceptions and
    /// requests, and what needs attention. The backlog and the other counts of records are as of
    /// now, whatever the period. By default it is printed as Markdown.
    ///
    /// Example:
    ///   retention report --period 2026-03 --out march.html
    #[command(verbatim_doc_comment)]
    Report(ReportArguments),
    /// Write the policy as a retention schedule that you can publish
    ///
    /// The schedule lists each dataset, with its rules in sentences and their legal basis. By
    /// default it is printed as Markdown.
    ///
    /// Example:
    ///   retention schedule --out schedule.html
    #[command(verbatim_doc_comment)]
    Schedule(RenderArguments),
    /// Explain why one record is kept or is due
    ///
    /// If the record has already been disposed of, this shows the evidence from the audit trail.
    ///
    /// Example:
    ///   retention explain invoices 1042
    #[command(verbatim_doc_comment)]
    Explain {
        #[command(flatten)]
        record: Record,
        /// Apply the rules as of this date or time, such as 2026-01-31
        #[arg(long, value_name = "T")]
        as_of: Option<String>,
    },
    /// Delete one record and its descendants now
    ///
    /// The record does not have to be due under a rule. The delete is refused if a legal hold, a
    /// minimum retention period, a reference from another record or a missing approval keeps the
    /// record.
    ///
    /// Example:
    ///   retention delete orders 17 --reason "entered twice"
    #[command(verbatim_doc_comment)]
    Delete {
        #[command(flatten)]
        record: Record,
        /// The reason, which is recorded in the audit trail; leave personal data out
        #[arg(long, value_name = "R")]
        reason: String,
    },
    /// Place, change and list legal holds
    ///
    /// While a hold is in force, this program does not delete or change any record that it
    /// covers. A hold does not stop your application's own SQL.
    ///
    /// Examples:
    ///   retention hold place --subject 42 --case 2026-CV-17 --reason "pending suit"
    ///   retention hold list
    ///   retention hold release H1 --reason "settled"
    #[command(subcommand, verbatim_doc_comment)]
    Hold(HoldCommand),
    /// Review and decide requests to approve a disposal
    ///
    /// If a rule has `approval`, a run opens a request for the records that are due instead of
    /// disposing of them. A later run disposes of them once the request is approved.
    ///
    /// Examples:
    ///   retention approval show A1
    ///   retention --actor counsel approval approve A1
    #[command(subcommand, verbatim_doc_comment)]
    Approval(ApprovalCommand),
    /// Request and grant exceptions, which keep records longer than the policy does
    ///
    /// One person requests an exception, and another grants it. It keeps nothing until it is
    /// granted.
    ///
    /// Examples:
    ///   retention --actor analyst exception request --dataset orders --key 17 --for "60 days" \
    ///       --justification "fraud review" --risk low --controls "access is logged"
    ///   retention --actor officer exception grant X1
    #[command(subcommand, verbatim_doc_comment)]
    Exception(ExceptionCommand),
    /// Record events that start a retention period, such as the end of a contract
    ///
    /// A rule with `from = { event = "contract_end" }` starts counting for a record only when you
    /// record that event for it.
    ///
    /// Example:
    ///   retention event record contract_end --subject 42 --at 2026-03-31
    #[command(subcommand, verbatim_doc_comment)]
    Event(EventCommand),
    /// Store versions of the policy in the database, and switch disposal on or off
    ///
    /// Examples:
    ///   retention policy store --reason "approved by legal"
    ///   retention policy activate 1
    ///   retention --stored run
    #[command(subcommand, verbatim_doc_comment)]
    Policy(PolicyCommand),
    /// Handle a person's request to see, correct or erase their data
    ///
    /// Open the request, record that you have verified the person's identity, and then fulfil it.
    ///
    /// Examples:
    ///   retention subject open --kind access --subject 42
    ///   retention subject verify S1 --method "signed in, with a second factor"
    ///   retention subject fulfil S1 --out export-S1
    #[command(subcommand, verbatim_doc_comment)]
    Subject(SubjectCommand),
    /// Log and answer subpoenas, court orders, warrants and preservation requests
    ///
    /// The steps are open, validate, review, collect, transfer and close, in that order. Only a
    /// preservation request places a legal hold. For any other, place one yourself if records may
    /// fall due before you collect them.
    ///
    /// Examples:
    ///   retention legal open --kind subpoena --authority "District court" --reference 26-17 --subject 42
    ///   retention legal validate L1 --basis "rule 45"
    ///   retention legal review L1 --dataset messages --since 2026-03-01
    ///   retention legal collect L1 --out production-L1
    ///   retention legal transfer L1 --to "the clerk" --method "encrypted upload"
    ///   retention legal close L1
    #[command(subcommand, verbatim_doc_comment)]
    Legal(LegalCommand),
    /// List, verify and restore archives
    ///
    /// A rule with `archive` copies records to an archive before it disposes of them.
    ///
    /// Examples:
    ///   retention archive list
    ///   retention archive restore R1
    #[command(subcommand, verbatim_doc_comment)]
    Archive(ArchiveCommand),
    /// Compare the files in your stores with the rows that link to them
    #[command(subcommand)]
    Files(FilesCommand),
    /// Confirm that a store or keyring is the right one after it was refused
    ///
    /// An unmounted volume looks like an empty directory, so commands refuse a store or keyring
    /// that they do not recognise. Check that it really is the right one before you adopt it.
    ///
    /// Example:
    ///   retention adopt store cold --reason "the disk was replaced"
    #[command(subcommand, verbatim_doc_comment)]
    Adopt(AdoptCommand),
    /// Verify, sign, export, search and prune the audit trail
    ///
    /// The audit trail records every disposal, and every change to a hold, approval, exception,
    /// event, request or stored policy. Of these commands, only `prune` needs a policy.
    ///
    /// Examples:
    ///   retention audit verify
    ///   retention audit search --about H1
    ///   retention --signing-key signing.pem audit checkpoint --out monday.json
    #[command(subcommand, verbatim_doc_comment)]
    Audit(AuditCommand),
    /// Issue, list and verify certificates of disposal
    ///
    /// A certificate is a signed statement of what was disposed of, when and how. Issuing one
    /// needs --signing-key. An auditor needs only the public key to verify it.
    ///
    /// Examples:
    ///   retention certificate show C1 --out C1.json
    ///   retention certificate verify C1.json --public-key signing.pem.pub
    #[command(subcommand, verbatim_doc_comment)]
    Certificate(CertificateCommand),
    /// List undelivered notifications, or deliver them through a program
    ///
    /// Notifications, such as that a hold was placed or an approval is wanted, wait in an outbox
    /// until they are delivered.
    ///
    /// Example:
    ///   retention notify --exec ./send-mail
    #[command(verbatim_doc_comment)]
    Notify {
        /// Run this program once for each notification
        ///
        /// The program gets the notification as one line of JSON on its standard input. If it exits
        /// with status 0 within a minute, the notification leaves the outbox.
        ///
        /// Put this option last: everything after it is passed to the program as its arguments.
        #[arg(long, value_name = "PROGRAM", num_args = 1.., allow_hyphen_values = true, verbatim_doc_comment)]
        exec: Vec<OsString>,
    },
    /// Print the JSON Schema of the policy file, for use in an editor
    Schema,
    /// Print a tab-completion script for a shell
    Completions {
        /// The shell to print the script for
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub(crate) struct RunArguments {
    /// Apply the rules as of this date or time, such as 2026-01-31
    ///
    /// Legal holds always use the current time. `plan` accepts a time in the future, but `run`
    /// refuses one.
    #[arg(long, value_name = "T", verbatim_doc_comment)]
    pub(crate) as_of: Option<String>,
    /// Use the settings of the policy's [jobs.NAME]
    ///
    /// Use this when an outside scheduler such as cron starts the job, instead of `daemon`.
    #[arg(long, value_name = "NAME", conflicts_with = "dataset", verbatim_doc_comment)]
    pub(crate) job: Option<String>,
    /// Apply only this dataset's rules (repeatable)
    #[arg(long, value_name = "D")]
    pub(crate) dataset: Vec<String>,
    /// How many kept records to list for each dataset and cause, such as held or blocked [default: 10].
    /// With this flag, a plan also lists that many of the records that are due
    #[arg(long, value_name = "N")]
    pub(crate) list: Option<usize>,
    /// Also print record keys that are personal data; keys with a `secret` column stay hidden
    #[arg(long)]
    pub(crate) show_keys: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Pacing")]
pub(crate) struct Pacing {
    /// The maximum number of due records in one transaction [default: 20000]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    pub(crate) batch_size: Option<usize>,
    /// How long a transaction should take; batches grow or shrink to match [default: 100ms]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    pub(crate) transaction_time: Option<Duration>,
    /// Dispose of at most this many records a second
    #[arg(long, value_name = "N")]
    pub(crate) rate: Option<u32>,
    /// Stop starting new batches after this long, such as 20min; the next run does the rest
    #[arg(long, value_name = "TIME", value_parser = duration)]
    pub(crate) time_budget: Option<Duration>,
    /// Pause while a replica lags by more than this, and stop after ten minutes of waiting
    #[arg(long, value_name = "TIME", value_parser = duration)]
    pub(crate) max_replica_lag: Option<Duration>,
    /// On MySQL, a replica to watch for --max-replica-lag (repeatable, or separated by spaces)
    #[arg(
        long,
        value_name = "URL",
        env = "RETENTION_REPLICAS",
        hide_env_values = true,
        value_delimiter = ' '
    )]
    pub(crate) replica: Vec<String>,
    /// How many times to retry after a deadlock, a lock timeout or a lost connection [default: 7]
    #[arg(long, value_name = "N")]
    pub(crate) retries: Option<u32>,
}

/// Returns the file that `--out` names, or `None` if the option is absent or is `-`, which means standard output.
pub(crate) fn output_file(out: Option<&Path>) -> Option<&Path> {
    out.filter(|path| path.as_os_str() != "-")
}

/// Returns a path parser that rejects `-`, for output that cannot be written to standard output.
fn new_path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| match output_file(Some(&path)) {
        Some(_) => Ok(path),
        None => Err("this cannot go to standard output; give a path"),
    })
}

/// Parses milliseconds, such as `250ms`, or a period of fixed length, such as `20min`.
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
    /// The record's key, as one value for each key column; write bytes as x'00ff'
    #[arg(required = true, allow_negative_numbers = true)]
    pub(crate) key: Vec<String>,
}
