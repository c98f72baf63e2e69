//! The one write path. No other module can delete or change a record, an object or a key.
//!
//! Every such write is an *effect*, and takes three steps:
//!
//! ```text
//! let view = reader.open(Access::Dispose).await?; // Takes the fence, and then reads the holds and the clock.
//! let cleared = clear(view, effect).await?;       // The hold check. Nothing else can make a `Cleared`.
//! let receipt = cleared.commit(writer).await?;    // Applies the effect and appends its evidence, or does neither.
//! ```
//!
//! Workflows do not see those steps. They call a method of [`Writer`], which has one for each effect.
//!
//! | Module | What it has |
//! |---|---|
//! | [`handles`] | The database, the object stores and the keyring, whose changing methods need a permit. |
//! | [`cleared`] | The hold check, which gives out that permit, and the few writes that no hold can concern. |
//! | [`rows`], [`partition`], [`correction`] | The effects inside the database. |
//! | [`external`] | The effects on objects, files, keys and archives, and the two-phase driver that they share. |
//! | [`services`] | The effect on outside services. |
//! | [`evidence`], [`writer`] | The audit entries that are committed with each effect. |

mod anonymize;
mod archives;
mod cleared;
#[cfg(compile_fail)]
mod compile_fail;
mod correction;
mod erasures;
pub(crate) mod evidence;
mod external;
mod grounds;
pub(crate) mod handles;
mod partition;
mod releases;
mod rows;
mod services;
pub(crate) mod side_effects;
mod step;
mod update;
mod writer;

pub(crate) use archives::{
    ArchiveCopy, ArchiveLabel, expiry, losses_of, require_unlisted, required_archives,
};
pub(crate) use cleared::archive_restraint;
pub(crate) use cleared::exempt::{
    NewRows, abandon_archive, add_rows, remove_keyring_marker, take_back_files,
};
pub(crate) use correction::{CorrectionEffect, correct};
pub(crate) use external::files::FileReceipt;
pub(crate) use external::records::TwoPhase;
pub(crate) use partition::{PartitionDrop, unreferenced};
pub(crate) use releases::{Release, releases_of};
pub(crate) use services::ServiceErasure;
pub(crate) use step::{Cause, Operation, Step, StepRecord};
pub(crate) use writer::Writer;
