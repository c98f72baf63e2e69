//! The arguments of `archive`, `files` and `adopt`.

use std::path::PathBuf;

use clap::Subcommand;
use retention_core::ArchiveId;

#[derive(Subcommand)]
pub(crate) enum ArchiveCommand {
    /// List every archive
    List,
    /// Show the details of one archive
    Show {
        /// The archive's id, such as R1
        id: ArchiveId,
    },
    /// Read archives back and check that they are complete and unchanged
    Verify {
        /// The ids of the archives to verify [default: every archive that still exists]
        ids: Vec<ArchiveId>,
    },
    /// Restore an archive's rows and files
    ///
    /// An existing row or file is never overwritten. Restored rows are still due, so place a hold
    /// first if they should stay.
    #[command(verbatim_doc_comment)]
    Restore {
        /// The archive's id, such as R1
        id: ArchiveId,
    },
    /// Copy an archive's files to a new directory, decrypting them if necessary
    Extract {
        /// The archive's id, such as R1
        id: ArchiveId,
        /// The directory to create for the files
        #[arg(long, value_name = "DIR", value_parser = super::new_path())]
        out: PathBuf,
    },
}

#[derive(Subcommand)]
pub(crate) enum FilesCommand {
    /// List files that no row links to, and rows whose file is missing, without changing anything
    Scan {
        /// How many unlinked files, and how many missing files, to list for each store
        #[arg(long, value_name = "N", default_value_t = 10)]
        list: usize,
    },
}

#[derive(Subcommand)]
pub(crate) enum AdoptCommand {
    /// Confirm that a store is the right one, for example after its disk was replaced
    Store {
        /// The store's name in the policy
        name: String,
        /// The reason, which is recorded in the audit trail
        #[arg(long, value_name = "R")]
        reason: String,
    },
    /// Confirm that the directory given with --keyring is the right keyring
    Keyring {
        /// The reason, which is recorded in the audit trail
        #[arg(long, value_name = "R")]
        reason: String,
    },
}
