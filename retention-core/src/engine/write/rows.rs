//! The effect that deletes, detaches, soft-deletes and anonymises rows. Each update is read back.

use foldhash::HashSet;

use super::anonymize::anonymize;
use super::cleared::{Affected, Effect, Permit, WriterEffect, clear};
use super::evidence::Evidence;
use super::external::files;
use super::grounds::Grounds;
use super::update::{Notice, update};
use super::{ArchiveCopy, Operation, Release, Step, Writer, archives, erasures, evidence, releases};
use crate::base::{ErrorKind, Key, StoreError, Value};
use crate::engine::Result;
use crate::engine::external::Header;
use crate::engine::load::View;
use crate::engine::load::coarsen::written;
use crate::engine::load::rewrite::{Rewriter, Salt};
use crate::engine::registers::Losses;
use crate::store::State;

/// The steps of one batch, and the archives that have been written for it.
pub(super) struct RowChanges<'s> {
    steps: &'s [Step],
    archives: Vec<ArchiveCopy>,
}

/// The work that remains after a batch of rows is committed, and what is to be reported.
pub(crate) struct RowReceipt {
    /// The archives that the batch has listed. They have yet to be sealed.
    pub(crate) archives: Vec<ArchiveCopy>,
    /// The intents to remove the files that the rows named.
    pub(crate) file_intents: Vec<Header>,
    pub(crate) losses: Losses,
    pub(crate) releases: Vec<Release>,
}

impl Writer<'_> {
    /// Takes the steps and lists their archives, in one transaction with the evidence.
    pub(crate) async fn change_rows(
        &mut self,
        view: View<'_>,
        steps: &[Step],
        archives: Vec<ArchiveCopy>,
    ) -> Result<RowReceipt> {
        clear(view, RowChanges { steps, archives }).await?.commit(self).await
    }

    /// Takes the steps and rolls them back. It fails if the database would reject them.
    pub(crate) async fn rehearse_rows(&self, view: View<'_>, steps: &[Step]) -> Result<()> {
        clear(view, RowChanges { steps, archives: Vec::new() }).await?.rehearse(self).await
    }
}

impl Effect for RowChanges<'_> {
    fn affected(&self) -> Affected<'_> {
        Affected::Records(self.steps.iter().flat_map(Step::loaded).collect())
    }
}

impl WriterEffect for RowChanges<'_> {
    type Receipt = RowReceipt;

    async fn apply(
        mut self,
        view: &mut View<'_>,
        writer: &Writer<'_>,
        permit: &Permit,
    ) -> Result<(Evidence, RowReceipt)> {
        let losses = archives::losses_of(view, self.steps, writer.is_on_request());
        losses.record(&mut view.tx).await?;
        let mut grounds = Grounds::obtain(view, self.steps, true).await?;
        for ArchiveCopy { archive, records } in &self.archives {
            records.iter().for_each(|record| grounds.archives.entry(*record).or_default().push(archive.id));
        }
        let releases = releases::releases_of(view, self.steps, writer.is_on_request()).await?;
        self.write_rows(view, writer, permit).await?;
        releases::note(view, self.steps, &releases).await?;
        erasures::note(view, self.steps, &self.archives).await?;
        let drafts = evidence::drafts(writer, view, self.steps, &grounds);
        let file_intents = files::declare(view, &drafts).await?;
        archives::list(view, writer.actor, &mut self.archives).await?;
        let evidence = Evidence::Disposals(drafts.into_iter().map(|(draft, _)| draft).collect());
        Ok((evidence, RowReceipt { archives: self.archives, file_intents, losses, releases }))
    }
}

impl RowChanges<'_> {
    pub(super) async fn write_rows(
        &self,
        view: &mut View<'_>,
        writer: &Writer<'_>,
        permit: &Permit,
    ) -> Result<()> {
        let schema = view.schema();
        for step in self.steps {
            super::side_effects::check(view, step.dataset)?;
            let notice = Notice::post(&mut view.tx, schema, step.dataset).await?;
            take_step(view, writer, permit, step).await?;
            notice.withdraw(&mut view.tx).await?;
        }
        Ok(())
    }
}

async fn take_step(view: &mut View<'_>, writer: &Writer<'_>, permit: &Permit, step: &Step) -> Result<()> {
    let schema = view.schema();
    let compiled = &schema.compiled;
    let rewriter = Rewriter::new(schema, step.dataset, Some(&writer.own_key));
    let keys = step.records.iter().map(|(record, _)| record.key(compiled));
    match step.operation {
        Operation::Delete => {
            let keys: Vec<Key> = keys.collect();
            // The store checks how many rows it deleted, but that proves nothing if a key is listed twice.
            let is_ascending = keys.is_sorted_by(|left, right| {
                left.as_int().zip(right.as_int()).is_some_and(|(left, right)| left < right)
            });
            if !is_ascending && keys.iter().collect::<HashSet<_>>().len() < keys.len() {
                return Err(StoreError::new(ErrorKind::Rejected, "several rows have the same key").into());
            }
            view.tx.delete(permit, schema.target(step.dataset), &keys).await?;
            if rewriter.uses_marks() {
                let marks: Vec<Vec<u8>> = keys.iter().map(|key| rewriter.mark_key(key)).collect();
                view.tx.remove_marks(&rewriter.mark_scope(), &marks).await?;
            }
            Ok(())
        }
        Operation::Shred | Operation::Transition => {
            Err(StoreError::new(ErrorKind::Other, "a shred or a transition cannot be applied to rows").into())
        }
        Operation::Detach(_) | Operation::Unlink(_) => {
            let nulls = vec![Value::Null; step.columns(schema).len()];
            let rows: Vec<_> = keys.map(|key| (key, nulls.clone())).collect();
            update(view, permit, step.dataset, &step.columns(schema), &rows, |_, stored| stored == nulls)
                .await
        }
        Operation::SoftDelete => {
            let soft_delete = compiled.datasets[step.dataset].soft_delete.as_ref();
            let marked = soft_delete.and_then(|soft_delete| {
                let column = schema.bound[step.dataset].table.column(&soft_delete.column.name);
                let time =
                    || written(view.now.holds, column?, &soft_delete.column.format, compiled.calendar());
                Some((soft_delete, soft_delete.fixed_value().cloned().or_else(time)?))
            });
            let (soft_delete, value) = marked
                .ok_or_else(|| StoreError::new(ErrorKind::Other, "a soft delete has no value to write"))?;
            let rows: Vec<_> = keys.map(|key| (key, vec![value.clone()])).collect();
            update(view, permit, step.dataset, &step.columns(schema), &rows, |_, stored| {
                stored.iter().all(|value| soft_delete.is_written(value))
            })
            .await
        }
        Operation::Anonymize { group, attempt } => {
            let salt = Salt { key: &writer.key, attempt, now: view.now.holds };
            anonymize(view, permit, step, (rewriter, group), salt).await
        }
    }
}
