//! The arguments of `subject` and `legal`.

use std::path::PathBuf;

use clap::{Args, Subcommand, ValueEnum};
use retention_core::{LegalRequestId, Period, SubjectRequestId};

use super::{Pacing, Record, TrustArguments};

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum SubjectKindArgument {
    Access,
    Erasure,
    Correction,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum LegalKindArgument {
    Subpoena,
    CourtOrder,
    Warrant,
    Preservation,
}

#[derive(Subcommand)]
pub(crate) enum SubjectCommand {
    /// Find the person whom an id, an e-mail address or another identifier stands for
    ///
    /// It looks in every `subject` and `matches` column, and prints what to give as --subject.
    ///
    /// Example:
    ///   retention subject find lee@example.org
    #[command(verbatim_doc_comment)]
    Find {
        /// The value to look for
        #[arg(allow_negative_numbers = true)]
        value: String,
    },
    /// Open a person's request, and set its deadline
    ///
    /// The deadline is 30 days from receipt, unless the policy's `[requests] deadline` sets
    /// another.
    #[command(verbatim_doc_comment)]
    Open {
        /// What the person asks for
        #[arg(long)]
        kind: SubjectKindArgument,
        /// The person's id, as it appears in the datasets' `subject` columns
        #[arg(long, value_name = "ID", allow_negative_numbers = true)]
        subject: String,
        /// The kind of subject that the id is, if the policy has several kinds
        #[arg(long, value_name = "K", requires = "subject")]
        subject_kind: Option<String>,
        /// The person's tenant; give it if different tenants can use the same id
        #[arg(long, value_name = "T")]
        tenant: Option<String>,
        /// Treat the id as the same person in every tenant
        #[arg(long, conflicts_with = "tenant")]
        every_tenant: bool,
        /// When the request was received [default: now]
        #[arg(long, value_name = "T")]
        received: Option<String>,
    },
    /// Record that you have verified the person's identity, which must come before `fulfil`
    Verify {
        /// The request's id, such as S1
        id: SubjectRequestId,
        /// How the identity was verified
        #[arg(long, value_name = "M")]
        method: String,
    },
    /// Extend a request's deadline
    Extend {
        /// The request's id, such as S1
        id: SubjectRequestId,
        /// The period to add to the deadline, such as "2 months"
        #[arg(long, value_name = "PERIOD")]
        by: Period,
        /// The reason for the extension
        #[arg(long, value_name = "R")]
        reason: String,
    },
    /// Reject a request, or record that the person withdrew it
    ///
    /// This stops an erasure that is in progress. It does not undo what has already been erased.
    #[command(verbatim_doc_comment)]
    Reject {
        /// The request's id, such as S1
        id: SubjectRequestId,
        /// The reason for rejecting the request
        #[arg(long, value_name = "R")]
        reason: String,
    },
    /// Carry out a verified request
    ///
    /// For an access request, this exports the person's records to the directory or zip file
    /// given with --out.
    ///
    /// For an erasure, it erases the person's records without waiting for their scheduled dates.
    /// Legal holds, minimum retention periods and approvals still apply. A record that has to
    /// stay for now is erased by a later run, once nothing keeps it.
    ///
    /// For a correction, it completes the request after you have made the changes with `correct`.
    ///
    /// Examples:
    ///   retention subject fulfil S1 --out export-S1
    ///   retention subject fulfil S2 --dry-run
    ///   retention subject fulfil S2 --compact
    #[command(verbatim_doc_comment)]
    Fulfil {
        /// The request's id, such as S1
        id: SubjectRequestId,
        /// The directory or .zip file to create for the export, or the directory for an erasure's confirmation
        #[arg(long, value_name = "PATH", value_parser = super::new_path())]
        out: Option<PathBuf>,
        /// Say what an erasure would delete, change and leave, and change nothing
        #[arg(long, conflicts_with = "out")]
        dry_run: bool,
        /// In a dry run, list this many of the records that would go from each dataset
        #[arg(long, value_name = "N", default_value_t = 10, requires = "dry_run")]
        list: usize,
        /// Carry out an erasure although no record has the id, so that the person gets an answer
        #[arg(long)]
        allow_unknown: bool,
        #[command(flatten)]
        erasing: ErasureArguments,
    },
    /// Print the letter that tells the person what was erased and what is kept
    Confirmation {
        /// The request's id, such as S1
        id: SubjectRequestId,
    },
    /// Close a partly fulfilled request that cannot be completed
    ///
    /// This stops an erasure. It is refused while later runs could still finish that erasure.
    #[command(verbatim_doc_comment)]
    Close {
        /// The request's id, such as S1
        id: SubjectRequestId,
        /// The reason for closing the request
        #[arg(long, value_name = "R")]
        reason: String,
    },
    /// Correct one of the person's records
    ///
    /// Most corrections are applied at once. A change to a `sensitive` column, or to a column
    /// that a rule reads, needs --evidence and waits until someone else approves it.
    ///
    /// Example:
    ///   retention subject correct S2 users 42 --set city=Leeds --clear nickname
    #[command(verbatim_doc_comment)]
    Correct {
        /// The request's id, such as S1
        id: SubjectRequestId,
        #[command(flatten)]
        record: Record,
        /// Set a column to a new value (repeatable)
        #[arg(long, value_name = "COL=VALUE", required_unless_present = "clear")]
        set: Vec<String>,
        /// Set this column to NULL (repeatable)
        #[arg(long, value_name = "COL")]
        clear: Vec<String>,
        /// The evidence that the new values are right
        #[arg(long, value_name = "TEXT")]
        evidence: Option<String>,
    },
    /// Approve and apply a correction that is waiting for review
    Approve {
        /// The request's id, such as S1
        id: SubjectRequestId,
        /// The correction's number, as `subject show` lists it
        number: usize,
    },
    /// Decline a correction that is waiting for review
    Decline {
        /// The request's id, such as S1
        id: SubjectRequestId,
        /// The correction's number, as `subject show` lists it
        number: usize,
        /// The reason for declining the correction
        #[arg(long, value_name = "R")]
        reason: String,
    },
    /// Repeat the erasures that restoring a backup has undone
    ///
    /// A backup brings back the people who were erased after it was taken. This command finds
    /// their erasures in an exported audit trail, and carries them out again. Use it before the
    /// first run on the restored database.
    ///
    /// Example:
    ///   retention subject replay trail.jsonl --signing-key signing.pem --dry-run
    #[command(verbatim_doc_comment)]
    Replay {
        /// An audit trail that `audit export` wrote after the erasures
        file: PathBuf,
        #[command(flatten)]
        trusted: TrustArguments,
        /// When the backup was taken; needed only if the retention_* tables were not restored with it
        #[arg(long, value_name = "T")]
        since: Option<String>,
        /// Show who would be erased, without changing anything
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        erasing: ErasureArguments,
    },
    /// List every subject request
    List {
        /// List only overdue requests, and exit with status 1 if there are any
        #[arg(long)]
        overdue: bool,
    },
    /// Show one request
    Show {
        /// The request's id, such as S1
        id: SubjectRequestId,
    },
}

#[derive(Args)]
#[command(next_help_heading = "Erasure")]
pub(crate) struct ErasureArguments {
    /// On SQLite, rewrite the file afterwards, so that no erased data remains in its free space
    #[arg(long)]
    pub(crate) compact: bool,
    #[command(flatten)]
    pub(crate) pacing: Pacing,
}

#[derive(Args)]
pub(crate) struct LegalIdArgument {
    /// The request's id, such as L1
    pub(crate) id: LegalRequestId,
}

#[derive(Args)]
pub(crate) struct LegalOpenArguments {
    /// The kind of request, which sets the default deadline
    ///
    /// A subpoena is due in 30 days, and a warrant at once. A court order needs --due. A
    /// preservation request is answered at once by its hold.
    #[arg(long, verbatim_doc_comment)]
    pub(crate) kind: LegalKindArgument,
    /// The court or agency that made the request
    #[arg(long, value_name = "NAME")]
    pub(crate) authority: String,
    /// The authority's reference number for the request
    #[arg(long, value_name = "REF")]
    pub(crate) reference: String,
    /// The id of a person that the request is about (repeatable)
    #[arg(long, value_name = "ID", required = true, allow_negative_numbers = true)]
    pub(crate) subject: Vec<String>,
    /// The kind of subject that the id is, if the policy has several kinds
    #[arg(long, value_name = "K", requires = "subject")]
    pub(crate) subject_kind: Option<String>,
    /// A description of the data that the request asks for
    #[arg(long, value_name = "TEXT")]
    pub(crate) asks: Option<String>,
    /// When the request was received [default: now]
    #[arg(long, value_name = "T")]
    pub(crate) received: Option<String>,
    /// The deadline that the request states; required for a court order
    #[arg(long, value_name = "T")]
    pub(crate) due: Option<String>,
}

#[derive(Args)]
pub(crate) struct ProductionArguments {
    /// Include only this person's records (repeatable) [default: everyone that the request names]
    #[arg(long, value_name = "ID", allow_negative_numbers = true)]
    pub(crate) subject: Vec<String>,
    /// The kind of subject that the ids are [default: the request's]
    #[arg(long, value_name = "K")]
    pub(crate) subject_kind: Option<String>,
    /// Include this dataset, or only the listed columns of it (repeatable)
    ///
    /// Without a list, every column that is not `secret` is included. Child datasets are included
    /// only if you name them too.
    #[arg(long, value_name = "D[=COL,COL]", required = true, verbatim_doc_comment)]
    pub(crate) dataset: Vec<String>,
    /// Include only this tenant's records
    #[arg(long, value_name = "T")]
    pub(crate) tenant: Option<String>,
    /// Include only records dated on or after this date or time
    #[arg(long, value_name = "T")]
    pub(crate) since: Option<String>,
    /// Include only records dated on or before this date or time
    #[arg(long, value_name = "T")]
    pub(crate) until: Option<String>,
}

#[derive(Subcommand)]
pub(crate) enum LegalCommand {
    /// Log a new legal request
    ///
    /// A preservation request immediately places a 90-day legal hold on the people that it names.
    #[command(verbatim_doc_comment)]
    Open(LegalOpenArguments),
    /// Record that you have checked the request's legal authority
    Validate {
        #[command(flatten)]
        on: LegalIdArgument,
        /// The legal basis of the request
        #[arg(long, value_name = "B")]
        basis: String,
    },
    /// Reject a request
    Reject {
        #[command(flatten)]
        on: LegalIdArgument,
        /// The reason for rejecting the request
        #[arg(long, value_name = "R")]
        reason: String,
    },
    /// Choose which records and columns to hand over
    ///
    /// A new review voids anything that was collected before it.
    ///
    /// Example:
    ///   retention legal review L1 --dataset messages=id,sent_at,body --since 2026-03-01
    #[command(verbatim_doc_comment)]
    Review {
        #[command(flatten)]
        on: LegalIdArgument,
        #[command(flatten)]
        limits: ProductionArguments,
    },
    /// Export the records and files that `review` chose
    Collect {
        #[command(flatten)]
        on: LegalIdArgument,
        /// The directory to create for the export
        #[arg(long, value_name = "DIR", value_parser = super::new_path())]
        out: PathBuf,
    },
    /// Record that the collected records were handed over
    Transfer {
        #[command(flatten)]
        on: LegalIdArgument,
        /// Who received the records
        #[arg(long, value_name = "NAME")]
        to: String,
        /// How the records were handed over, such as "encrypted upload"
        #[arg(long, value_name = "M")]
        method: String,
    },
    /// Add 90 days to the hold of a preservation request
    Renew(LegalIdArgument),
    /// Close a request that has been answered
    ///
    /// Closing a preservation request does not end its hold. Use `hold release` for that.
    #[command(verbatim_doc_comment)]
    Close(LegalIdArgument),
    /// Write the production report, which states what was collected, to print and sign
    Report {
        #[command(flatten)]
        on: LegalIdArgument,
        #[command(flatten)]
        rendering: super::RenderArguments,
    },
    /// List every legal request
    List {
        /// List only overdue requests, and exit with status 1 if there are any
        #[arg(long)]
        overdue: bool,
    },
    /// Show one request, with its chain of custody
    Show(LegalIdArgument),
}
