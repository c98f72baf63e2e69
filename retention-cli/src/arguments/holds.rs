//! The arguments of `hold`, and of a scope.

use clap::{ArgGroup, Args, Subcommand};
use retention_core::{HoldId, Period};

#[derive(Subcommand)]
pub(crate) enum HoldCommand {
    /// Place a hold, and count the records that it covers now
    Place {
        #[command(flatten)]
        scope: Box<ScopeArguments>,
        /// The matter that the hold is for
        #[arg(long, value_name = "C")]
        case: String,
        /// Why, for the evidence; leave personal data out
        #[arg(long, value_name = "R")]
        reason: String,
        /// Let the hold expire after this period, such as "90 days"
        #[arg(long = "for", value_name = "PERIOD", allow_hyphen_values = true)]
        lasting: Option<Period>,
    },
    /// Release a hold
    Release {
        /// The hold's id, such as H1
        id: HoldId,
        /// Why, for the evidence
        #[arg(long, value_name = "R")]
        reason: String,
        /// Go on protecting its records for this period, if that is longer than the policy's grace
        #[arg(long, value_name = "PERIOD", allow_hyphen_values = true)]
        grace: Option<Period>,
    },
    /// Move a hold's end later
    Extend {
        /// The hold's id, such as H1
        id: HoldId,
        /// The period to add to its present end, or "forever"
        #[arg(long = "for", value_name = "PERIOD", allow_hyphen_values = true)]
        period: String,
        /// Why, for the evidence
        #[arg(long, value_name = "R")]
        reason: Option<String>,
    },
    /// Accept what a changed policy or schema means for a hold, so that runs can go on
    Rebind {
        /// The hold's id, such as H1
        id: HoldId,
        /// Why, for the evidence
        #[arg(long, value_name = "R")]
        reason: String,
        /// The new name of the dataset that the hold names
        #[arg(long, value_name = "D")]
        dataset: Option<String>,
        /// The new name of a column that the hold tests (repeatable)
        #[arg(long, value_name = "OLD=NEW")]
        column: Vec<String>,
    },
    /// List every hold, oldest first
    List,
}

#[derive(Args, Default)]
#[command(group = ArgGroup::new("scope").required(true).multiple(true))]
pub(crate) struct ScopeArguments {
    /// The records about this subject (repeatable)
    #[arg(long, group = "scope", value_name = "ID", allow_negative_numbers = true)]
    pub(crate) subject: Vec<String>,
    /// The records of this tenant; with --subject or --dataset, only those among them
    #[arg(long, group = "scope", value_name = "T", allow_negative_numbers = true)]
    pub(crate) tenant: Option<String>,
    /// The records of this dataset; with --subject or --tenant, only those among them
    #[arg(long, group = "scope", value_name = "D")]
    pub(crate) dataset: Option<String>,
    /// Every record
    #[arg(long, group = "scope", conflicts_with_all = ["subject", "tenant", "dataset", "key", "when"])]
    pub(crate) all: bool,
    /// Only the record with this key (repeatable); a key of several columns takes several values
    #[arg(long, requires = "dataset", value_name = "K", num_args = 1.., allow_negative_numbers = true)]
    pub(crate) key: Vec<String>,
    /// Only records whose column has this value, or with != another (repeatable)
    #[arg(long, requires = "dataset", value_name = "COL=VALUE")]
    pub(crate) when: Vec<String>,
    /// Only records dated on or after this date or time
    #[arg(long, value_name = "T")]
    pub(crate) since: Option<String>,
    /// Only records dated on or before this date or time
    #[arg(long, value_name = "T")]
    pub(crate) until: Option<String>,
}
