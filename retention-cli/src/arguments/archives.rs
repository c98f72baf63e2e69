//! The commands on archives and linked files.

use std::path::PathBuf;

use clap::Subcommand;
use retention_core::ArchiveId;

#[derive(Subcommand)]
pub(crate) enum ArchiveCommand {
    /// List the register of archives
    List,
    /// Show one archive
    Show {
        /// Its id, such as R1
        id: ArchiveId,
    },
    /// Read archives back and check them against the register
    Verify {
        /// Their ids; by default every archive that has not expired
        ids: Vec<ArchiveId>,
    },
    /// Put an archive's rows and files back, never over a live one
    Restore {
        /// Its id, such as R1
        id: ArchiveId,
    },
    /// Write an archive's files out, decrypted
    Extract {
        /// Its id, such as R1
        id: ArchiveId,
        /// A directory to create for them
        #[arg(long, value_name = "DIR", value_parser = super::new_path())]
        out: PathBuf,
    },
}

#[derive(Subcommand)]
pub(crate) enum FilesCommand {
    /// Report files with no row and rows with no file, changing nothing
    Scan {
        /// How many of each to list for each store
        #[arg(long, value_name = "N", default_value_t = 10)]
        list: usize,
    },
}

#[derive(Subcommand)]
pub(crate) enum AdoptCommand {
    /// Accept a store, as after its disk was replaced
    Store {
        /// Its name in the policy
        name: String,
        /// Why, for the evidence
        #[arg(long, value_name = "R")]
        reason: String,
    },
    /// Accept the keyring that --keyring names
    Keyring {
        /// Why, for the evidence
        #[arg(long, value_name = "R")]
        reason: String,
    },
}
