//! The arguments of `hold`, and those that choose which records a hold or an exception covers.

use clap::{ArgGroup, Args, Subcommand};
use retention_core::{HoldId, Period};

#[derive(Subcommand)]
pub(crate) enum HoldCommand {
    /// Place a legal hold, and count the records that it covers now
    ///
    /// The hold covers the matching records and their descendants, including records written
    /// later. Options given together narrow each other: --subject 42 --tenant acme covers that
    /// subject only in that tenant.
    ///
    /// Examples:
    ///   retention hold place --subject 42 --case 2026-CV-17 --reason "pending suit"
    ///   retention hold place --dataset orders --when status=disputed --case 2026-CV-18 --reason "audit"
    #[command(verbatim_doc_comment)]
    Place {
        #[command(flatten)]
        scope: Box<ScopeArguments>,
        /// The name or number of the case that the hold is for
        #[arg(long, value_name = "C")]
        case: String,
        /// The reason, which is recorded in the audit trail; leave personal data out
        #[arg(long, value_name = "R")]
        reason: String,
        /// Let the hold expire after this period, such as "90 days" [default: it lasts until released]
        #[arg(long = "for", value_name = "PERIOD", allow_hyphen_values = true)]
        lasting: Option<Period>,
    },
    /// Release a hold, so that its records can be disposed of again
    ///
    /// If there is a grace period, the records stay protected until it ends. A released hold
    /// cannot be put back in force; place a new one instead.
    #[command(verbatim_doc_comment)]
    Release {
        /// The hold's id, such as H1
        id: HoldId,
        /// The reason, which is recorded in the audit trail
        #[arg(long, value_name = "R")]
        reason: String,
        /// Keep protecting the records for this period, or for the policy's grace period if that is longer
        #[arg(long, value_name = "PERIOD", allow_hyphen_values = true)]
        grace: Option<Period>,
    },
    /// Extend a hold, so that it expires later or never
    Extend {
        /// The hold's id, such as H1
        id: HoldId,
        /// The period to add to the hold's current end, such as "90 days", or "forever"
        #[arg(long = "for", value_name = "PERIOD", allow_hyphen_values = true)]
        period: String,
        /// The reason, which is recorded in the audit trail
        #[arg(long, value_name = "R")]
        reason: Option<String>,
    },
    /// Accept a change to the policy or schema that affects a hold
    ///
    /// Runs are refused if a change could take records out of a hold, such as renaming its
    /// dataset. Rebinding accepts the change, and counts the hold's records again so that you can
    /// check them.
    ///
    /// Example:
    ///   retention hold rebind H1 --reason "table renamed" --dataset sales --column status=state
    #[command(verbatim_doc_comment)]
    Rebind {
        /// The hold's id, such as H1
        id: HoldId,
        /// The reason, which is recorded in the audit trail
        #[arg(long, value_name = "R")]
        reason: String,
        /// The new name of the hold's dataset, if it was renamed
        #[arg(long, value_name = "D")]
        dataset: Option<String>,
        /// The new name of the hold's subject kind, if it was renamed
        #[arg(long, value_name = "K")]
        subject_kind: Option<String>,
        /// The old and new names of a renamed column in the hold's --when (repeatable)
        #[arg(long, value_name = "OLD=NEW")]
        column: Vec<String>,
    },
    /// List every hold, oldest first
    List,
}

#[derive(Args, Default)]
#[command(group = ArgGroup::new("scope").required(true).multiple(true))]
pub(crate) struct ScopeArguments {
    /// Cover the records about the person with this id (repeatable)
    #[arg(long, group = "scope", value_name = "ID", allow_negative_numbers = true)]
    pub(crate) subject: Vec<String>,
    /// The kind of subject that the id is, if the policy has several kinds [default for a hold: every kind]
    #[arg(long, value_name = "K", requires = "subject")]
    pub(crate) subject_kind: Option<String>,
    /// Cover this tenant's records; with --subject or --dataset, a record must match those too
    #[arg(long, group = "scope", value_name = "T", allow_negative_numbers = true)]
    pub(crate) tenant: Option<String>,
    /// Cover this dataset's records; with --subject or --tenant, a record must match those too
    #[arg(long, group = "scope", value_name = "D")]
    pub(crate) dataset: Option<String>,
    /// Cover every record
    #[arg(long, group = "scope", conflicts_with_all = ["subject", "tenant", "dataset", "key", "when"])]
    pub(crate) all: bool,
    /// Cover only the record with this key, given as one value for each key column (repeatable)
    #[arg(long, requires = "dataset", value_name = "K", num_args = 1.., allow_negative_numbers = true)]
    pub(crate) key: Vec<String>,
    /// Cover only records that match COL=VALUE or COL!=VALUE (repeatable)
    ///
    /// If you give COL=VALUE several times for one column, a record can have any of the values.
    #[arg(long, requires = "dataset", value_name = "COL=VALUE", verbatim_doc_comment)]
    pub(crate) when: Vec<String>,
    /// Cover only records whose `dated_by` column is on or after this date or time
    #[arg(long, value_name = "T")]
    pub(crate) since: Option<String>,
    /// Cover only records whose `dated_by` column is on or before this date or time
    #[arg(long, value_name = "T")]
    pub(crate) until: Option<String>,
}
