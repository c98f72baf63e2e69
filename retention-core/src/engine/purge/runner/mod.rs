//! The executor of a run. It hands each change to the write path, and does the work that comes before and after.

mod archives;
mod archiving;
mod files;
mod partitions;
mod recovery;

use async_trait::async_trait;

use super::Run;
use super::archive_erasure::ArchiveErasure;
use super::executor::{Execution, Executor, Extent};
use super::sizer::BatchSizer;
use super::tally::Tally;
use crate::base::{ArchiveId, ErrorCode, Instant, NotificationId};
use crate::engine::external::{Header, RecordSnapshot, Task, journal};
use crate::engine::load::{Reader, View};
use crate::engine::options::RunOptions;
use crate::engine::registers::Losses;
use crate::engine::report::Failure;
use crate::engine::write::{ArchiveCopy, Step, TwoPhase, Writer};
use crate::engine::{Result, external};
use crate::model::Archive;
use crate::policy::{Action, DatasetId};
use crate::store::{Access, Filter};
use archiving::{Archiving, UnlistedArchives};

pub(super) struct Runner<'a> {
    writer: Writer<'a>,
    /// The archives that have been begun for the current batch.
    unlisted: UnlistedArchives,
    /// The current batch's intent, if it disposes of objects or keys.
    two_phase: TwoPhase,
    /// For each transaction of the batch that has committed, the archives to seal and the files to remove.
    post_commit: Vec<(Vec<ArchiveCopy>, Vec<Header>)>,
    /// The failures outside the database, in a batch that otherwise succeeded.
    external_failures: Tally,
}

impl<'a> Runner<'a> {
    pub(super) fn new(writer: Writer<'a>, options: &RunOptions) -> Self {
        Runner {
            writer,
            unlisted: UnlistedArchives::default(),
            two_phase: TwoPhase::default(),
            post_commit: Vec::new(),
            external_failures: Tally::new(options.listed),
        }
    }

    async fn execute_on_rows(
        &mut self,
        run: &mut Run<'_>,
        sizer: &mut BatchSizer,
        view: View<'_>,
        steps: &[Step],
    ) -> Result<Execution> {
        let (view, archives) = match self.unlisted.prepare(&self.writer, sizer, view, steps).await? {
            Archiving::Ready(view, archives) => (*view, archives),
            Archiving::NotYet(execution) => return Ok(execution),
        };
        let receipt = self.writer.change_rows(view, steps, archives).await?;
        run.totals.losses.merge(receipt.losses);
        run.totals.count(steps);
        run.list_if_rehearsed(steps);
        if self.writer.is_on_request() {
            run.releases.extend(receipt.releases.into_iter().filter(|release| !release.records.is_empty()));
        }
        run.totals
            .count_archived(receipt.archives.iter().flat_map(|copy| copy.records.iter().copied()), steps);
        run.totals.count_files_due(steps);
        self.post_commit.push((receipt.archives, receipt.file_intents));
        Ok(Execution::Done)
    }

    async fn execute_externally(
        &mut self,
        run: &mut Run<'_>,
        view: View<'_>,
        task: Task,
        steps: &[Step],
    ) -> Result<Execution> {
        let may_go_on = || run.throttle.may_go_on();
        let Some(completed) = self.two_phase.advance(&mut self.writer, view, task, steps, may_go_on).await?
        else {
            return Ok(Execution::Again);
        };
        run.totals.losses.merge(completed.losses);
        run.totals.count(&completed.done);
        run.list_if_rehearsed(&completed.done);
        for (dataset, key, why) in completed.failed {
            let failure = Failure::new(ErrorCode::ObjectRemains, why);
            self.external_failures.fail_unevaluated(&run.reader.schema.compiled, dataset, &[key], &failure);
        }
        Ok(Execution::Done)
    }
}

#[async_trait]
impl Executor for Runner<'_> {
    fn evidence(&self) -> Option<(u64, u64)> {
        self.writer.evidence()
    }

    fn notice(&self) -> Option<NotificationId> {
        self.writer.notice()
    }

    async fn recover(&mut self, run: &mut Run<'_>) {
        if let Err(error) = recovery::recover(&mut self.writer, run).await {
            run.totals.archives.fail(Failure::because("unfinished work could not be read", &error));
        }
    }

    async fn probe(&self, reader: &Reader<'_>, dataset: DatasetId, actions: &[Action]) -> Result<()> {
        external::probe(reader.engine, reader.schema, dataset, actions).await
    }

    async fn drop_partitions(
        &mut self,
        run: &mut Run<'_>,
        dataset: DatasetId,
        candidates: &Filter,
    ) -> Result<()> {
        partitions::drop_all_due(&mut self.writer, run, dataset, candidates).await
    }

    async fn await_batch(&self, run: &mut Run<'_>) -> Result<bool> {
        run.await_turn().await
    }

    async fn begin<'r>(&self, reader: &'r Reader<'r>) -> Result<View<'r>> {
        reader.open(Access::Dispose).await
    }

    async fn begin_external<'r>(&self, reader: &'r Reader<'r>) -> Result<View<'r>> {
        let mut view = self.begin(reader).await?;
        journal::lock(&mut view.tx).await?;
        Ok(view)
    }

    async fn execute(
        &mut self,
        run: &mut Run<'_>,
        sizer: &mut BatchSizer,
        view: View<'_>,
        steps: &[Step],
        _: Extent,
    ) -> Result<Execution> {
        let Some(first) = steps.first() else { return Ok(Execution::Done) };
        match first.task(view.schema()) {
            Some(task) => self.execute_externally(run, view, task, steps).await,
            None => self.execute_on_rows(run, sizer, view, steps).await,
        }
    }

    async fn finish_batch(&mut self, run: &mut Run<'_>) -> Tally {
        for (archives, intents) in std::mem::take(&mut self.post_commit) {
            self.unlisted.seal(run, &archives).await;
            for intent in intents {
                if let Err(failure) = files::remove(&mut self.writer, run, &intent).await {
                    self.external_failures.error = Some(failure);
                }
            }
        }
        self.unlisted.abandon_rest(run.reader.engine).await;
        if let Some((intent, may_have_acted)) = self.two_phase.take_unfinished()
            && let Err(error) = recovery::settle(&mut self.writer, run, &intent, may_have_acted).await
        {
            tracing::warn!(kind = ?error.store_kind(), "an intent is left for the next run to settle");
        }
        std::mem::replace(&mut self.external_failures, run.tally())
    }

    async fn extend_archive(
        &self,
        reader: &Reader<'_>,
        id: ArchiveId,
        expires_at: Option<Instant>,
    ) -> Result<()> {
        archives::extend(self.writer.actor, reader, id, expires_at).await
    }

    async fn expire_archive(
        &mut self,
        run: &mut Run<'_>,
        view: View<'_>,
        archive: Archive,
        snapshot: Option<&RecordSnapshot>,
        losses: &Losses,
    ) -> Result<Execution> {
        archives::expire(&mut self.writer, run, view, archive, snapshot, losses).await
    }

    async fn remove_shredded_archive(&mut self, view: View<'_>, archive: &Archive) -> Result<()> {
        self.writer.remove_shredded_archive(view, archive).await
    }

    async fn replace_archive(
        &mut self,
        run: &mut Run<'_>,
        erasure: ArchiveErasure<'_>,
    ) -> Result<Option<String>> {
        archives::replace(&self.writer, &mut self.unlisted, run, erasure).await
    }

    async fn destroy_replaced_archive(&mut self, run: &mut Run<'_>, intent: &str) -> Result<()> {
        archives::destroy_replaced(&mut self.writer, run, intent).await
    }
}
