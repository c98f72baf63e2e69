//! The arguments of `audit` and `certificate`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use retention_core::CertificateId;

use super::{Record, new_path};

#[derive(Args)]
pub(crate) struct Trusted {
    /// A public key to believe (repeatable)
    #[arg(long, value_name = "FILE")]
    pub(crate) public_key: Vec<PathBuf>,
    /// An earlier checkpoint that the trail must agree with (repeatable)
    #[arg(long, value_name = "FILE")]
    pub(crate) checkpoint: Vec<PathBuf>,
}

#[derive(Args)]
pub(crate) struct ToFile {
    /// The file to create; it must not exist
    #[arg(long, value_name = "FILE", value_parser = new_path())]
    pub(crate) out: PathBuf,
    #[command(flatten)]
    pub(crate) trusted: Trusted,
}

#[derive(Subcommand)]
pub(crate) enum AuditCommand {
    /// Check every entry against its hash, its keys, its neighbours and any checkpoints
    Verify {
        /// Check an exported trail, with no database
        #[arg(value_name = "EXPORT", requires = "public_key")]
        export: Option<PathBuf>,
        #[command(flatten)]
        trusted: Trusted,
    },
    /// Verify the trail and sign its head, to keep elsewhere
    Checkpoint(ToFile),
    /// Write the trail to a signed file that can be verified without the database
    Export(ToFile),
    /// Find entries
    Search(Box<Filters>),
    /// Remove the entries that are older than the policy's `[audit] keep_for`
    Prune(Trusted),
    /// Make a signing key in FILE, and its public key in FILE.pub
    Keygen {
        /// The file to create; it must not exist
        #[arg(value_parser = new_path())]
        file: PathBuf,
    },
}

#[derive(Args)]
pub(crate) struct Filters {
    /// Only this kind of entry, such as disposal or hold_placed
    #[arg(long)]
    pub(crate) kind: Option<String>,
    /// Only what this actor did
    #[arg(long, value_name = "NAME")]
    pub(crate) by: Option<String>,
    /// Only disposals in this dataset
    #[arg(long, value_name = "D")]
    pub(crate) dataset: Option<String>,
    /// Only disposals under this rule
    #[arg(long, value_name = "ID")]
    pub(crate) rule: Option<String>,
    /// Only entries about this hold, approval, exception, event, request, archive or certificate
    #[arg(long, value_name = "ID")]
    pub(crate) about: Option<String>,
    /// Only entries written on or after this date or time, in UTC unless it has an offset
    #[arg(long, value_name = "T")]
    pub(crate) since: Option<String>,
    /// Only entries written on or before this date or time
    #[arg(long, value_name = "T")]
    pub(crate) until: Option<String>,
    /// Only entries with a higher number
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub(crate) after: u64,
    /// The most entries to show
    #[arg(long, value_name = "N", default_value_t = 100)]
    pub(crate) limit: usize,
}

#[derive(Subcommand)]
pub(crate) enum CertificateCommand {
    /// Certify all that a run disposed of
    Run {
        /// The number of the run's first audit entry
        run: u64,
    },
    /// Certify the disposal of one record
    Record(Record),
    /// Enter the destruction of a disk, a tape or paper in the register
    Media(Box<MediaArguments>),
    /// List the register
    List,
    /// Show a certificate, or save it: as signed JSON for an auditor, or as HTML to print
    Show {
        /// The certificate's id, such as C1
        id: CertificateId,
        #[command(flatten)]
        rendering: super::Rendering,
    },
    /// Check a saved certificate, with no database
    Verify {
        /// The certificate
        file: PathBuf,
        /// A public key to believe (repeatable)
        #[arg(long, value_name = "FILE", required = true)]
        public_key: Vec<PathBuf>,
    },
}

#[derive(Args)]
pub(crate) struct MediaArguments {
    /// Its serial number or label
    pub(crate) label: String,
    /// What it was, such as "hard disk"
    #[arg(long)]
    pub(crate) kind: String,
    /// How it was destroyed
    #[arg(long)]
    pub(crate) method: String,
    /// When
    #[arg(long, value_name = "T")]
    pub(crate) date: String,
    /// By whom [default: the actor]
    #[arg(long, value_name = "NAME")]
    pub(crate) executor: Option<String>,
    /// Who approved (repeatable)
    #[arg(long, value_name = "NAME")]
    pub(crate) approver: Vec<String>,
    /// When the retention of its contents ended
    #[arg(long, value_name = "T")]
    pub(crate) retention_ended: Option<String>,
    /// Who checked that it was destroyed
    #[arg(long, value_name = "NAME")]
    pub(crate) verified_by: Option<String>,
    /// When they did [default: its date]
    #[arg(long, value_name = "T", requires = "verified_by")]
    pub(crate) verified_at: Option<String>,
}
