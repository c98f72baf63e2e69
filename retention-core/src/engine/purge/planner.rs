//! The executor of a plan. It has no [`Writer`](crate::engine::write::Writer), so it cannot change anything.

use async_trait::async_trait;

use super::archive_erasure::ArchiveErasure;
use super::executor::{Execution, Executor, Extent};
use super::sizer::BatchSizer;
use super::tally::Tally;
use super::{Run, sequence};
use crate::base::{ArchiveId, Instant, NotificationId};
use crate::engine::external::RecordSnapshot;
use crate::engine::load::{Reader, View};
use crate::engine::registers::Losses;
use crate::engine::schema::Schema;
use crate::engine::write::{Operation, Release, Step};
use crate::engine::{Result, write};
use crate::eval::RunMode;
use crate::model::Archive;
use crate::policy::{Action, ByDataset, DatasetId};
use crate::store::{Access, Filter};

pub(super) struct Planner {
    /// For each dataset, whether the plan can read one of its records again after deleting it.
    revisited: ByDataset<bool>,
}

impl Planner {
    pub(super) fn new(schema: &Schema) -> Planner {
        Planner { revisited: sequence::revisited(schema) }
    }

    /// Remembers the simulated deletions and detachments, so that the plan's later reads reflect them.
    fn simulate(&self, reader: &Reader<'_>, steps: &[Step], extent: Extent) {
        let is_part = extent == Extent::Part;
        let is_erasure = reader.mode() != RunMode::Rules;
        let mut overlay = reader.overlay();
        for step in steps {
            let keys = step.loaded().map(|record| record.key_parts(&reader.schema.compiled));
            match step.operation {
                Operation::Delete if is_part || is_erasure || self.revisited[step.dataset] => {
                    keys.for_each(|key| overlay.delete(step.dataset, key))
                }
                Operation::Detach(reference) if is_part => {
                    keys.for_each(|key| overlay.detach(reference, key))
                }
                _ => {}
            }
        }
    }
}

#[async_trait]
impl Executor for Planner {
    fn evidence(&self) -> Option<(u64, u64)> {
        None
    }

    fn notice(&self) -> Option<NotificationId> {
        None
    }

    async fn recover(&mut self, _: &mut Run<'_>) {}

    async fn probe(&self, _: &Reader<'_>, _: DatasetId, _: &[Action]) -> Result<()> {
        Ok(())
    }

    async fn drop_partitions(&mut self, _: &mut Run<'_>, _: DatasetId, _: &Filter) -> Result<()> {
        Ok(())
    }

    async fn await_batch(&self, run: &mut Run<'_>) -> Result<bool> {
        Ok(run.throttle.may_go_on())
    }

    async fn begin<'r>(&self, reader: &'r Reader<'r>) -> Result<View<'r>> {
        reader.open(Access::Read).await
    }

    async fn begin_external<'r>(&self, reader: &'r Reader<'r>) -> Result<View<'r>> {
        self.begin(reader).await
    }

    async fn execute(
        &mut self,
        run: &mut Run<'_>,
        _: &mut BatchSizer,
        mut view: View<'_>,
        steps: &[Step],
        extent: Extent,
    ) -> Result<Execution> {
        for Release { dataset, reference, owners, records, is_archived } in
            write::releases_of(&mut view, steps, false).await?
        {
            let mut overlay = run.reader.overlay();
            owners.iter().for_each(|owner| overlay.detach(reference, owner.parts()));
            for (key, _) in records {
                overlay.release(dataset, key.parts());
                if is_archived {
                    overlay.archive_owner(dataset, key.parts());
                }
            }
        }
        run.totals.losses.merge(write::losses_of(&view, steps, false));
        self.simulate(run.reader, steps, extent);
        run.totals
            .count_archived(write::required_archives(&view, steps, false).into_values().flatten(), steps);
        run.totals.count_files_due(steps);
        run.totals.count(steps);
        run.totals.list_going(steps, run.options.going);
        Ok(Execution::Done)
    }

    async fn finish_batch(&mut self, run: &mut Run<'_>) -> Tally {
        run.tally()
    }

    async fn extend_archive(&self, _: &Reader<'_>, _: ArchiveId, _: Option<Instant>) -> Result<()> {
        Ok(())
    }

    async fn expire_archive(
        &mut self,
        _: &mut Run<'_>,
        _: View<'_>,
        _: Archive,
        _: Option<&RecordSnapshot>,
        _: &Losses,
    ) -> Result<Execution> {
        Ok(Execution::Done)
    }

    async fn remove_shredded_archive(&mut self, _: View<'_>, _: &Archive) -> Result<()> {
        Ok(())
    }

    async fn replace_archive(&mut self, run: &mut Run<'_>, _: ArchiveErasure<'_>) -> Result<Option<String>> {
        run.totals.archives.rewritten += 1;
        Ok(None)
    }

    async fn destroy_replaced_archive(&mut self, _: &mut Run<'_>, _: &str) -> Result<()> {
        Ok(())
    }
}
