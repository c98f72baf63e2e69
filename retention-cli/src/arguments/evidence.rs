//! The arguments of `audit` and `certificate`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use retention_core::CertificateId;

use super::{Record, new_path};

#[derive(Args)]
pub(crate) struct TrustArguments {
    /// Trust signatures that verify with this public key (repeatable)
    #[arg(long, value_name = "FILE")]
    pub(crate) public_key: Vec<PathBuf>,
    /// Check that the audit trail still matches this earlier checkpoint (repeatable)
    #[arg(long, value_name = "FILE")]
    pub(crate) checkpoint: Vec<PathBuf>,
}

#[derive(Args)]
pub(crate) struct ToFile {
    /// The file to create; it must not exist
    #[arg(long, value_name = "FILE", value_parser = new_path())]
    pub(crate) out: PathBuf,
    #[command(flatten)]
    pub(crate) trusted: TrustArguments,
}

#[derive(Subcommand)]
pub(crate) enum AuditCommand {
    /// Check that no entry of the audit trail was changed, removed, moved or added
    ///
    /// Each entry is checked against its hash, its record keys and the entries next to it.
    /// Someone who can write to the database could rewrite the hashes too. To detect that, pass
    /// an earlier checkpoint.
    ///
    /// Examples:
    ///   retention audit verify --public-key signing.pem.pub --checkpoint monday.json
    ///   retention audit verify trail.jsonl --public-key signing.pem.pub
    #[command(verbatim_doc_comment)]
    Verify {
        /// Verify this file from `audit export` instead of the database
        #[arg(value_name = "EXPORT", requires = "public_key")]
        export: Option<PathBuf>,
        #[command(flatten)]
        trusted: TrustArguments,
    },
    /// Verify the audit trail, and write a signed checkpoint of its latest entry
    ///
    /// Keep the checkpoint away from the database. With it, `audit verify` can later detect
    /// whether the trail was rewritten or cut short up to that entry. This command needs
    /// --signing-key.
    #[command(verbatim_doc_comment)]
    Checkpoint(ToFile),
    /// Export the audit trail to a signed file that can be verified without the database
    Export(ToFile),
    /// Search the audit trail
    Search(Box<Filters>),
    /// Remove the entries that are older than the policy's `[audit] keep_for`
    Prune(TrustArguments),
    /// Generate a signing key in FILE, and its public key in FILE.pub
    Keygen {
        /// The file to create; it must not exist
        #[arg(value_parser = new_path())]
        file: PathBuf,
    },
}

#[derive(Args)]
pub(crate) struct Filters {
    /// Show only this kind of entry, such as disposal or hold_placed
    #[arg(long)]
    pub(crate) kind: Option<String>,
    /// Show only what this actor did
    #[arg(long, value_name = "NAME")]
    pub(crate) by: Option<String>,
    /// Show only disposals in this dataset
    #[arg(long, value_name = "D")]
    pub(crate) dataset: Option<String>,
    /// Show only disposals under this rule
    #[arg(long, value_name = "ID")]
    pub(crate) rule: Option<String>,
    /// Show only entries about this hold, approval, exception, event, request, archive or certificate
    #[arg(long, value_name = "ID")]
    pub(crate) about: Option<String>,
    /// Show only entries written on or after this date or time, in UTC unless it has an offset
    #[arg(long, value_name = "T")]
    pub(crate) since: Option<String>,
    /// Show only entries written on or before this date or time
    #[arg(long, value_name = "T")]
    pub(crate) until: Option<String>,
    /// Start after the entry with this number, to get the next page of results
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub(crate) after: u64,
    /// The maximum number of entries to show
    #[arg(long, value_name = "N", default_value_t = 100)]
    pub(crate) limit: usize,
}

#[derive(Subcommand)]
pub(crate) enum CertificateCommand {
    /// Issue a certificate for everything that a run disposed of
    Run {
        /// The number of the run's first audit entry
        run: u64,
    },
    /// Issue a certificate for the disposal of one record
    Record(Record),
    /// Issue a certificate for a disk, a tape or paper that was physically destroyed
    Media(Box<MediaArguments>),
    /// List every certificate
    List,
    /// Show a certificate, or save it to a file
    ///
    /// Save it as JSON for an auditor, or as HTML to print. Only the JSON can be verified.
    #[command(verbatim_doc_comment)]
    Show {
        /// The certificate's id, such as C1
        id: CertificateId,
        #[command(flatten)]
        rendering: super::RenderArguments,
    },
    /// Verify the signature of a saved certificate; no database is needed
    Verify {
        /// The certificate's JSON file, from `certificate show --out`
        file: PathBuf,
        /// Trust signatures that verify with this public key (repeatable)
        #[arg(long, value_name = "FILE", required = true)]
        public_key: Vec<PathBuf>,
    },
}

#[derive(Args)]
pub(crate) struct MediaArguments {
    /// The serial number or label of the destroyed item
    pub(crate) label: String,
    /// What the item was, such as "hard disk"
    #[arg(long)]
    pub(crate) kind: String,
    /// How the item was destroyed
    #[arg(long)]
    pub(crate) method: String,
    /// When the item was destroyed
    #[arg(long, value_name = "T")]
    pub(crate) date: String,
    /// Who destroyed the item [default: the actor]
    #[arg(long, value_name = "NAME")]
    pub(crate) executor: Option<String>,
    /// Who approved the destruction (repeatable)
    #[arg(long, value_name = "NAME")]
    pub(crate) approver: Vec<String>,
    /// When the retention period of the item's contents ended
    #[arg(long, value_name = "T")]
    pub(crate) retention_ended: Option<String>,
    /// Who verified the destruction
    #[arg(long, value_name = "NAME")]
    pub(crate) verified_by: Option<String>,
    /// When the destruction was verified [default: the value of --date]
    #[arg(long, value_name = "T", requires = "verified_by")]
    pub(crate) verified_at: Option<String>,
}
