//! The arguments of `approval`, `exception`, `event` and `policy`.

use clap::{ArgGroup, Args, Subcommand};
use retention_core::{ApprovalId, EventId, ExceptionId, Period};

use super::{Record, ScopeArguments};

#[derive(Args)]
pub(crate) struct ReasonArgument {
    /// The reason, which is recorded in the audit trail; leave personal data out
    #[arg(long, value_name = "R")]
    pub(crate) reason: String,
}

#[derive(Args)]
pub(crate) struct ApprovalArguments {
    /// The request's id, such as A1
    pub(crate) id: ApprovalId,
    #[command(flatten)]
    pub(crate) why: ReasonArgument,
}

#[derive(Subcommand)]
pub(crate) enum ApprovalCommand {
    /// List every approval request, oldest first
    List,
    /// Show a request, with the records that it would dispose of and why
    Show {
        /// The request's id, such as A1
        id: ApprovalId,
        /// How many of the request's records to list
        #[arg(long, value_name = "N", default_value_t = 10)]
        list: usize,
    },
    /// Approve a request at its current stage
    ///
    /// You need that stage's role, and you cannot approve a request that you or your run opened.
    /// Once every stage is complete, the next run disposes of the records.
    #[command(verbatim_doc_comment)]
    Approve {
        /// The request's id, such as A1
        id: ApprovalId,
    },
    /// Reject a request; its records are kept until you reopen it
    Reject(ApprovalArguments),
    /// Cancel a request; the next run opens a new one for its records
    Cancel(ApprovalArguments),
    /// Let the next run ask again for approval of the records that were rejected or excluded
    Reopen(ApprovalArguments),
    /// Exclude one record and its descendants from a request, so that they are kept
    Exclude {
        #[command(flatten)]
        on: ApprovalArguments,
        #[command(flatten)]
        record: Record,
    },
    /// Keep one of a request's records longer, by granting an exception for it
    Extend {
        #[command(flatten)]
        on: ApprovalArguments,
        #[command(flatten)]
        record: Record,
        /// How long to keep the record, counted from now, such as "6 months"
        #[arg(long = "for", value_name = "PERIOD", allow_hyphen_values = true)]
        period: Period,
    },
    /// Request approval to delete one record
    ///
    /// Use this when `delete` is refused for lack of an approval. Run `delete` again once the
    /// request is approved.
    #[command(verbatim_doc_comment)]
    Request {
        #[command(flatten)]
        record: Record,
        #[command(flatten)]
        why: ReasonArgument,
    },
}

#[derive(Args)]
pub(crate) struct ExceptionArguments {
    /// The exception's id, such as X1
    pub(crate) id: ExceptionId,
    #[command(flatten)]
    pub(crate) why: ReasonArgument,
}

#[derive(Subcommand)]
pub(crate) enum ExceptionCommand {
    /// Request an exception; it keeps no records until someone else grants it
    #[command(group = ArgGroup::new("term").required(true))]
    Request {
        #[command(flatten)]
        scope: Box<ScopeArguments>,
        /// How long to keep the records, counted from now, such as "60 days"
        #[arg(long = "for", group = "term", value_name = "PERIOD", allow_hyphen_values = true)]
        period: Option<Period>,
        /// Keep the records until the exception is revoked, on this legal or contractual ground
        #[arg(long, group = "term", value_name = "GROUND")]
        permanent: Option<String>,
        /// Why the records are needed
        #[arg(long, value_name = "TEXT")]
        justification: String,
        /// The risk of keeping the records longer
        #[arg(long, value_name = "TEXT")]
        risk: String,
        /// The controls that reduce that risk
        #[arg(long, value_name = "TEXT")]
        controls: String,
    },
    /// Grant an exception that someone else requested, which puts it in force
    Grant {
        /// The exception's id, such as X1
        id: ExceptionId,
        /// The date on which the exception is due for review [default: in a year]
        #[arg(long, value_name = "T")]
        review: Option<String>,
    },
    /// Deny a request for an exception
    Deny(ExceptionArguments),
    /// Record that an exception is still needed
    Review {
        #[command(flatten)]
        on: ExceptionArguments,
        /// The date of the next review [default: in a year]
        #[arg(long, value_name = "T")]
        next: Option<String>,
    },
    /// Revoke an exception, so that it no longer keeps its records
    Revoke(ExceptionArguments),
    /// Show one exception in full
    Show {
        /// The exception's id, such as X1
        id: ExceptionId,
    },
    /// List every exception, oldest first
    List,
}

/// Chooses the records of an event. An event can make records due, so only the options that match exactly are offered.
#[derive(Args)]
#[command(group = ArgGroup::new("scope").required(true).multiple(true))]
pub(crate) struct EventScope {
    /// Apply the event to the records of the person with this id (repeatable)
    #[arg(long, group = "scope", value_name = "ID", allow_negative_numbers = true)]
    subject: Vec<String>,
    /// The kind of subject that the id is, if the policy has several kinds
    #[arg(long, value_name = "K", requires = "subject")]
    subject_kind: Option<String>,
    /// Apply it to this tenant's records; with --subject or --dataset, a record must match those too
    #[arg(long, group = "scope", value_name = "T", allow_negative_numbers = true)]
    tenant: Option<String>,
    /// Apply it to this dataset's records; with --subject or --tenant, a record must match those too
    #[arg(long, group = "scope", value_name = "D")]
    dataset: Option<String>,
    /// Apply it only to the record with this key, given as one value for each key column (repeatable)
    #[arg(long, requires = "dataset", value_name = "K", num_args = 1.., allow_negative_numbers = true)]
    key: Vec<String>,
}

impl From<&EventScope> for ScopeArguments {
    fn from(scope: &EventScope) -> Self {
        ScopeArguments {
            subject: scope.subject.clone(),
            subject_kind: scope.subject_kind.clone(),
            tenant: scope.tenant.clone(),
            dataset: scope.dataset.clone(),
            key: scope.key.clone(),
            ..ScopeArguments::default()
        }
    }
}

#[derive(Subcommand)]
pub(crate) enum EventCommand {
    /// Record an event, which starts the retention period of the records that it applies to
    ///
    /// An event can lead to deletion, so ids must match exactly. The command prints how many
    /// records the event covers.
    ///
    /// Example:
    ///   retention event record contract_end --subject 42 --at 2026-03-31
    #[command(verbatim_doc_comment)]
    Record {
        /// The event's name, as in a rule's `from = { event = "NAME" }`
        name: String,
        #[command(flatten)]
        scope: EventScope,
        /// When the event happened; a date without a time means the end of that day [default: now]
        #[arg(long, value_name = "T")]
        at: Option<String>,
    },
    /// Withdraw an event that was recorded by mistake
    Withdraw {
        /// The event's id, such as E1
        id: EventId,
        #[command(flatten)]
        why: ReasonArgument,
    },
    /// List every event, in the order recorded
    List,
}

#[derive(Subcommand)]
pub(crate) enum PolicyCommand {
    /// Store the policy file in the database as a new version, without activating it
    Store(ReasonArgument),
    /// Put a stored version of the policy in force
    ///
    /// Use the active version with --stored. From then on, any other policy can still be used to
    /// plan, be stored and place a hold, but every other change under it is refused.
    #[command(verbatim_doc_comment)]
    Activate {
        /// The version's number
        version: u64,
    },
    /// Switch off all disposal, including in runs that are in progress
    Disable(ReasonArgument),
    /// Switch disposal back on
    Enable(ReasonArgument),
    /// List the stored versions
    List,
    /// Print a stored version as TOML
    Show {
        /// The version's number [default: the active one]
        version: Option<u64>,
    },
    /// Show which version is active, whether disposal is on, and the last run
    Status,
}
