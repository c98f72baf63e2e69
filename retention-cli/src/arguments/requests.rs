//! The commands on subject requests and legal requests.

use std::path::PathBuf;

use clap::{Args, Subcommand, ValueEnum};
use retention_core::{LegalRequestId, Period, SubjectRequestId};

use super::{Pacing, Record, Trusted};

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Asking {
    Access,
    Erasure,
    Correction,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Instrument {
    Subpoena,
    CourtOrder,
    Warrant,
    Preservation,
}

#[derive(Subcommand)]
pub(crate) enum SubjectCommand {
    /// Enter a person's request, and start its deadline
    Open {
        /// What the person asks for
        #[arg(long)]
        kind: Asking,
        /// The person's id, as the `subject` columns have it
        #[arg(long, value_name = "ID", allow_negative_numbers = true)]
        subject: String,
        /// The tenant in which the id means this person
        #[arg(long, value_name = "T")]
        tenant: Option<String>,
        /// The id means this person in every tenant
        #[arg(long, conflicts_with = "tenant")]
        every_tenant: bool,
        /// When it came, if that was earlier
        #[arg(long, value_name = "T")]
        received: Option<String>,
    },
    /// Record that the person's identity has been checked
    Verify {
        /// The request's id, such as S1
        id: SubjectRequestId,
        /// How
        #[arg(long, value_name = "M")]
        method: String,
    },
    /// Move the deadline
    Extend {
        /// The request's id, such as S1
        id: SubjectRequestId,
        /// The period to add
        #[arg(long, value_name = "PERIOD")]
        by: Period,
        /// Why
        #[arg(long, value_name = "R")]
        reason: String,
    },
    /// Turn a request down, or record that it was withdrawn; an erasure stops
    Reject {
        /// The request's id, such as S1
        id: SubjectRequestId,
        /// Why
        #[arg(long, value_name = "R")]
        reason: String,
    },
    /// Export or erase the person's records, or end a request for correction
    Fulfil {
        /// The request's id, such as S1
        id: SubjectRequestId,
        /// A directory to create for the export, or for the confirmation of an erasure
        #[arg(long, value_name = "DIR", value_parser = super::new_path())]
        out: Option<PathBuf>,
        #[command(flatten)]
        erasing: Erasing,
    },
    /// Print what to tell the person of their erasure
    Confirmation {
        /// The request's id, such as S1
        id: SubjectRequestId,
    },
    /// End a request that is partly fulfilled and can come no further; an erasure stops
    Close {
        /// The request's id, such as S1
        id: SubjectRequestId,
        /// Why
        #[arg(long, value_name = "R")]
        reason: String,
    },
    /// Correct one of the person's records; sensitive columns wait for review
    Correct {
        /// The request's id, such as S1
        id: SubjectRequestId,
        #[command(flatten)]
        record: Record,
        /// A new value (repeatable)
        #[arg(long, value_name = "COL=VALUE", required_unless_present = "clear")]
        set: Vec<String>,
        /// A column to set to NULL (repeatable)
        #[arg(long, value_name = "COL")]
        clear: Vec<String>,
        /// What shows that the new values are right
        #[arg(long, value_name = "TEXT")]
        evidence: Option<String>,
    },
    /// Apply a correction that waits for review
    Approve {
        /// The request's id, such as S1
        id: SubjectRequestId,
        /// The correction's number
        number: usize,
    },
    /// Turn down a correction that waits for review
    Decline {
        /// The request's id, such as S1
        id: SubjectRequestId,
        /// The correction's number
        number: usize,
        /// Why
        #[arg(long, value_name = "R")]
        reason: String,
    },
    /// After a restore, erase again whoever the backup brought back
    Replay {
        /// A file from `audit export`, made after the erasures
        file: PathBuf,
        #[command(flatten)]
        trusted: Trusted,
        /// When the backup was taken, if the retention tables were not restored with it
        #[arg(long, value_name = "T")]
        since: Option<String>,
        /// Only say who would be erased
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        erasing: Erasing,
    },
    /// List the register
    List {
        /// Only those past their deadlines; the exit status is 1 if there are any
        #[arg(long)]
        overdue: bool,
    },
    /// Show one request
    Show {
        /// Its id, such as S1
        id: SubjectRequestId,
    },
}

#[derive(Args)]
#[command(next_help_heading = "Erasure")]
pub(crate) struct Erasing {
    /// Rewrite a SQLite file afterwards, so that its unused space has no old copy of a record
    #[arg(long)]
    pub(crate) compact: bool,
    #[command(flatten)]
    pub(crate) pacing: Pacing,
}

#[derive(Args)]
pub(crate) struct OnLegal {
    /// The request's id, such as L1
    pub(crate) id: LegalRequestId,
}

#[derive(Args)]
pub(crate) struct Intake {
    /// The instrument, which sets the deadline
    #[arg(long)]
    pub(crate) kind: Instrument,
    /// Who asks
    #[arg(long, value_name = "NAME")]
    pub(crate) authority: String,
    /// The authority's reference
    #[arg(long, value_name = "REF")]
    pub(crate) reference: String,
    /// Whom it is about (repeatable)
    #[arg(long, value_name = "ID", required = true, allow_negative_numbers = true)]
    pub(crate) subject: Vec<String>,
    /// What data it asks for
    #[arg(long, value_name = "TEXT")]
    pub(crate) asks: Option<String>,
    /// When it came, if that was earlier
    #[arg(long, value_name = "T")]
    pub(crate) received: Option<String>,
    /// Its own deadline, which a court order must have
    #[arg(long, value_name = "T")]
    pub(crate) due: Option<String>,
}

#[derive(Args)]
pub(crate) struct Limits {
    /// Only this subject (repeatable) [default: all that the request names]
    #[arg(long, value_name = "ID", allow_negative_numbers = true)]
    pub(crate) subject: Vec<String>,
    /// A dataset to produce, with these columns or else all that are not secret (repeatable)
    #[arg(long, value_name = "D[=COL,COL]", required = true)]
    pub(crate) dataset: Vec<String>,
    /// Only records of this tenant
    #[arg(long, value_name = "T")]
    pub(crate) tenant: Option<String>,
    /// Only records dated at or after this
    #[arg(long, value_name = "T")]
    pub(crate) since: Option<String>,
    /// Only records dated at or before this
    #[arg(long, value_name = "T")]
    pub(crate) until: Option<String>,
}

#[derive(Subcommand)]
pub(crate) enum LegalCommand {
    /// Log a request; one for preservation places its hold at once
    Open(Intake),
    /// Record that its authority has been checked
    Validate {
        #[command(flatten)]
        on: OnLegal,
        /// The legal basis
        #[arg(long, value_name = "B")]
        basis: String,
    },
    /// Turn a request down
    Reject {
        #[command(flatten)]
        on: OnLegal,
        /// Why
        #[arg(long, value_name = "R")]
        reason: String,
    },
    /// Set the scope of the production
    Review {
        #[command(flatten)]
        on: OnLegal,
        #[command(flatten)]
        limits: Limits,
    },
    /// Write out the records and files within that scope
    Collect {
        #[command(flatten)]
        on: OnLegal,
        /// A directory to create for them
        #[arg(long, value_name = "DIR", value_parser = super::new_path())]
        out: PathBuf,
    },
    /// Record that the production was handed over
    Transfer {
        #[command(flatten)]
        on: OnLegal,
        /// Who received it
        #[arg(long, value_name = "NAME")]
        to: String,
        /// How
        #[arg(long, value_name = "M")]
        method: String,
    },
    /// Add 90 days to the hold of a preservation request
    Renew(OnLegal),
    /// End a request that has been answered
    Close(OnLegal),
    /// Print the production report
    Report {
        #[command(flatten)]
        on: OnLegal,
        #[command(flatten)]
        rendering: super::Rendering,
    },
    /// List the log
    List {
        /// Only those past their deadlines; the exit status is 1 if there are any
        #[arg(long)]
        overdue: bool,
    },
    /// Show one request, with its chain of custody
    Show(OnLegal),
}
