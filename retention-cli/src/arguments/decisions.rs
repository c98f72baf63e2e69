//! The arguments of `approval`, `exception`, `event` and `policy`.

use clap::{ArgGroup, Args, Subcommand};
use retention_core::{ApprovalId, EventId, ExceptionId, Period};

use super::{Record, ScopeArguments};

#[derive(Args)]
pub(crate) struct Why {
    /// Why, for the evidence; leave personal data out
    #[arg(long, value_name = "R")]
    pub(crate) reason: String,
}

#[derive(Args)]
pub(crate) struct OnApproval {
    /// The request's id, such as A1
    pub(crate) id: ApprovalId,
    #[command(flatten)]
    pub(crate) why: Why,
}

#[derive(Subcommand)]
pub(crate) enum ApprovalCommand {
    /// List every request, oldest first
    List,
    /// Show a request with its candidate report
    Show {
        /// The request's id, such as A1
        id: ApprovalId,
        /// How many of its records to list
        #[arg(long, value_name = "N", default_value_t = 10)]
        list: usize,
    },
    /// Approve a request at its present stage
    Approve {
        /// The request's id, such as A1
        id: ApprovalId,
    },
    /// Reject a request; its records stay until it is reopened
    Reject(OnApproval),
    /// Withdraw a request; the next run asks again
    Cancel(OnApproval),
    /// Let runs put forward again what was rejected or excluded
    Reopen(OnApproval),
    /// Take one record and its descendants out of a request
    Exclude {
        #[command(flatten)]
        on: OnApproval,
        #[command(flatten)]
        record: Record,
    },
    /// Keep one record of a request for longer, by an exception
    Extend {
        #[command(flatten)]
        on: OnApproval,
        #[command(flatten)]
        record: Record,
        /// For how long from now, such as "6 months"
        #[arg(long = "for", value_name = "PERIOD", allow_hyphen_values = true)]
        period: Period,
    },
    /// Ask for the approval that `delete` needs for one record
    Request {
        #[command(flatten)]
        record: Record,
        #[command(flatten)]
        why: Why,
    },
}

#[derive(Args)]
pub(crate) struct OnException {
    /// The exception's id, such as X1
    pub(crate) id: ExceptionId,
    #[command(flatten)]
    pub(crate) why: Why,
}

#[derive(Subcommand)]
pub(crate) enum ExceptionCommand {
    /// Ask to keep some records for longer; nothing is kept until it is granted
    #[command(group = ArgGroup::new("term").required(true))]
    Request {
        #[command(flatten)]
        scope: Box<ScopeArguments>,
        /// For how long from now, such as "60 days"
        #[arg(long = "for", group = "term", value_name = "PERIOD", allow_hyphen_values = true)]
        period: Option<Period>,
        /// Until it is revoked, on this legal or contractual ground
        #[arg(long, group = "term", value_name = "GROUND")]
        permanent: Option<String>,
        /// Why the records are needed
        #[arg(long, value_name = "TEXT")]
        justification: String,
        /// The risk of keeping them
        #[arg(long, value_name = "TEXT")]
        risk: String,
        /// The controls that make up for the risk
        #[arg(long, value_name = "TEXT")]
        controls: String,
    },
    /// Put an exception in force
    Grant {
        /// The exception's id, such as X1
        id: ExceptionId,
        /// When to review it [default: in a year]
        #[arg(long, value_name = "T")]
        review: Option<String>,
    },
    /// Turn a request down
    Deny(OnException),
    /// Record that an exception is still needed
    Review {
        #[command(flatten)]
        on: OnException,
        /// When to review it again [default: in a year]
        #[arg(long, value_name = "T")]
        next: Option<String>,
    },
    /// End an exception
    Revoke(OnException),
    /// Show one exception in full
    Show {
        /// The exception's id, such as X1
        id: ExceptionId,
    },
    /// List every exception, oldest first
    List,
}

/// An event makes records due, so it takes only the parts of a scope that name them exactly.
#[derive(Args)]
#[command(group = ArgGroup::new("scope").required(true).multiple(true))]
pub(crate) struct EventScope {
    /// The records of this subject (repeatable)
    #[arg(long, group = "scope", value_name = "ID", allow_negative_numbers = true)]
    subject: Vec<String>,
    /// The records of this tenant; with --subject or --dataset, only those among them
    #[arg(long, group = "scope", value_name = "T", allow_negative_numbers = true)]
    tenant: Option<String>,
    /// The records of this dataset; with --subject or --tenant, only those among them
    #[arg(long, group = "scope", value_name = "D")]
    dataset: Option<String>,
    /// Only the record with this key (repeatable); a key of several columns takes several values
    #[arg(long, requires = "dataset", value_name = "K", num_args = 1.., allow_negative_numbers = true)]
    key: Vec<String>,
}

impl From<&EventScope> for ScopeArguments {
    fn from(scope: &EventScope) -> Self {
        ScopeArguments {
            subject: scope.subject.clone(),
            tenant: scope.tenant.clone(),
            dataset: scope.dataset.clone(),
            key: scope.key.clone(),
            ..ScopeArguments::default()
        }
    }
}

#[derive(Subcommand)]
pub(crate) enum EventCommand {
    /// Record that something happened, for subjects, a tenant, a dataset or keys
    Record {
        /// The name in a rule's `from = { event = ... }`
        name: String,
        #[command(flatten)]
        scope: EventScope,
        /// When it happened; a date alone counts from the end of that day [default: now]
        #[arg(long, value_name = "T")]
        at: Option<String>,
    },
    /// Withdraw an event that was recorded by mistake
    Withdraw {
        /// The event's id, such as E1
        id: EventId,
        #[command(flatten)]
        why: Why,
    },
    /// List every event, in the order recorded
    List,
}

#[derive(Subcommand)]
pub(crate) enum PolicyCommand {
    /// Store the policy file in the database as a new version
    Store(Why),
    /// Make a stored version the only policy that may dispose or decide
    Activate {
        /// The version's number
        version: u64,
    },
    /// Stop all disposal, runs that are under way included
    Disable(Why),
    /// Let disposal go on
    Enable(Why),
    /// List the stored versions
    List,
    /// Print a stored version
    Show {
        /// The version's number [default: the active one]
        version: Option<u64>,
    },
    /// Show which version is active, whether disposal is on, and the last run
    Status,
}
