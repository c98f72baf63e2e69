//! The one difference between a plan and a run.

use async_trait::async_trait;

use super::Run;
use super::archive_erasure::ArchiveErasure;
use super::sizer::BatchSizer;
use super::tally::Tally;
use crate::base::{ArchiveId, Instant, NotificationId};
use crate::engine::Result;
use crate::engine::external::RecordSnapshot;
use crate::engine::load::{Reader, View};
use crate::engine::registers::Losses;
use crate::engine::write::Step;
use crate::model::Archive;
use crate::policy::{Action, DatasetId};
use crate::store::Filter;

/// Acts on what a purge has decided. [`Runner`](super::Runner) does the work, and [`Planner`](super::Planner) only
/// counts it. Everything else is the same code, which is why a plan predicts a run.
#[async_trait]
pub(super) trait Executor: Send + Sync {
    /// Returns the numbers of the first and the last audit entry that have been committed.
    fn evidence(&self) -> Option<(u64, u64)>;

    /// Returns the notification that reports the disposals if the run never finishes.
    fn notice(&self) -> Option<NotificationId>;

    /// Finishes what earlier runs have left half done outside the database.
    async fn recover(&mut self, run: &mut Run<'_>);

    /// Fails unless the stores and the keyring that these actions on a dataset may need can be reached.
    async fn probe(&self, reader: &Reader<'_>, dataset: DatasetId, actions: &[Action]) -> Result<()>;

    /// Drops the dataset's partitions in which every row is due, so that the scan need not delete those rows.
    async fn drop_partitions(
        &mut self,
        run: &mut Run<'_>,
        dataset: DatasetId,
        candidates: &Filter,
    ) -> Result<()>;

    /// Waits until the next batch may start, and returns whether the run is to go on.
    async fn await_batch(&self, run: &mut Run<'_>) -> Result<bool>;

    /// Starts the transaction of a batch.
    async fn begin<'r>(&self, reader: &'r Reader<'r>) -> Result<View<'r>>;

    /// Starts the transaction of a batch of objects, keys or archives, which have no locks of their own.
    async fn begin_external<'r>(&self, reader: &'r Reader<'r>) -> Result<View<'r>>;

    /// Takes a batch's steps, counts them, and ends its transaction.
    async fn execute(
        &mut self,
        run: &mut Run<'_>,
        sizer: &mut BatchSizer,
        view: View<'_>,
        steps: &[Step],
        extent: Extent,
    ) -> Result<Execution>;

    /// Finishes or undoes what the last transactions began outside the database, whether or not they committed. It
    /// returns the failures.
    async fn finish_batch(&mut self, run: &mut Run<'_>) -> Tally;

    /// Stores a later expiry with the archive after `archive_for` was lengthened, so that no later policy can shorten
    /// it again.
    async fn extend_archive(
        &self,
        reader: &Reader<'_>,
        id: ArchiveId,
        expires_at: Option<Instant>,
    ) -> Result<()>;

    /// Removes an archive that has expired, and that nothing keeps.
    async fn expire_archive(
        &mut self,
        run: &mut Run<'_>,
        view: View<'_>,
        archive: Archive,
        snapshot: Option<&RecordSnapshot>,
        losses: &Losses,
    ) -> Result<Execution>;

    /// Removes the files of an archive whose keys have been destroyed, and that nothing keeps.
    async fn remove_shredded_archive(&mut self, view: View<'_>, archive: &Archive) -> Result<()>;

    /// Replaces an archive by one that lacks a person's records. It returns the intent to destroy the old one.
    async fn replace_archive(
        &mut self,
        run: &mut Run<'_>,
        erasure: ArchiveErasure<'_>,
    ) -> Result<Option<String>>;

    /// Completes the intent that [`Executor::replace_archive`] has returned.
    async fn destroy_replaced_archive(&mut self, run: &mut Run<'_>, intent: &str) -> Result<()>;
}

/// How much of their families some steps cover.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Extent {
    WholeFamilies,
    /// A part of a large family, which will be read again for the next part.
    Part,
}

/// How a transaction that was given to an executor ended.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Execution {
    Done,
    /// An archive or an intent had to be committed first. The records must now be evaluated again.
    Again,
    /// The rows are too large to archive together. Nothing was written.
    TooBig,
}
