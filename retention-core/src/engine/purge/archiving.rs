//! Archiving a batch before it is written.
//!
//! The fence is not kept while files are written. The batch's rows are read and let go, the archives are
//! written and read back, and the batch is judged again. It goes ahead only if it then reads exactly the same
//! rows, and lists the archives in its own transaction. So a row is in a listed archive exactly if it has gone.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Sweeper;
use super::step::{Carried, Step};
use crate::audit::Event;
use crate::base::time::Instant;
use crate::base::{Actor, ArchiveId, ErrorKind, StoreError};
use crate::engine::archive::batch::{ArchiveLabel, MOST_BYTES, Rows, expiry};
use crate::engine::archive::{ArchiveBatch, writing};
use crate::engine::load::View;
use crate::engine::{Result, registers};
use crate::eval::LoadedRecord;
use crate::model::{Archive, ArchiveState};
use crate::store::{Access, Transaction};

/// The position of a step, and of a record in it.
pub(super) type Position = (usize, usize);

/// An archive that has been written, with the label and the digest of its parcel.
pub(super) type Written = (Archive, ArchiveLabel, [u8; 32]);

/// An archive that is ready to be listed, with the records that it has.
pub(super) type Listed = (Archive, Vec<Position>);

pub(super) enum Archiving<'a> {
    Ready(View<'a>, Vec<Listed>),
    /// The transaction has ended, and nothing was disposed of.
    NotYet(Carried),
}

impl Sweeper<'_> {
    /// The records that each archive must have before these steps are taken.
    pub(super) fn wanted(&self, view: &View<'_>, steps: &[Step]) -> BTreeMap<ArchiveLabel, Vec<Position>> {
        let context = view.context();
        let compiled = &view.schema().compiled;
        let mut wanted = BTreeMap::<ArchiveLabel, Vec<Position>>::new();
        for (position, step) in
            steps.iter().enumerate().filter(|(_, step)| compiled.may_archive(step.dataset))
        {
            let Some(action) = step.operation.action() else { continue };
            for (row, (record, cause)) in step.records.iter().enumerate() {
                let asking = context.archivals(record, action, (!self.on_request).then_some(cause.dataset));
                let mut asking: Vec<_> = asking
                    .into_iter()
                    .filter_map(|(rule, level)| Some((compiled.rule(rule).archive.as_ref()?, rule, level)))
                    .collect();
                // One copy in a store is enough, if it is the one that is kept longest.
                asking.sort_by_key(|(archival, ..)| {
                    (
                        archival.aggregate.is_some(),
                        &archival.store.text,
                        std::cmp::Reverse(expiry(view, archival, view.now.rules)),
                    )
                });
                asking.dedup_by(|(later, ..), (first, ..)| {
                    later.aggregate.is_none() && later.store.text == first.store.text
                });
                for (_, rule, level) in asking.into_iter().filter(|(archival, _, level)| {
                    archival.aggregate.is_none() || level.dataset == record.dataset
                }) {
                    let (tenant, year) = context.archive_group(rule, level);
                    wanted
                        .entry(ArchiveLabel { rule, dataset: level.dataset, tenant, year })
                        .or_default()
                        .push((position, row));
                }
            }
        }
        wanted
    }

    pub(super) async fn archive<'v>(&mut self, mut view: View<'v>, steps: &[Step]) -> Result<Archiving<'v>> {
        let wanted = self.wanted(&view, steps);
        let Some(writer) = self.writer.as_ref().filter(|_| !wanted.is_empty()) else {
            return Ok(Archiving::Ready(view, Vec::new()));
        };
        let record = |&(step, row): &Position| -> (&Arc<LoadedRecord>, Option<Instant>) {
            (&steps[step].records[row].0, steps[step].records[row].1.timing.trigger)
        };
        let records: Vec<&Arc<LoadedRecord>> =
            wanted.values().flatten().map(|position| record(position).0).collect();
        let rows = Rows::read(&mut view, records.into_iter()).await?;
        let due = steps
            .iter()
            .flat_map(|step| &step.records)
            .filter(|(loaded, cause)| loaded.dataset == cause.dataset)
            .count();
        self.sizer.weigh(due as f64 * rows.share * MOST_BYTES as f64 / rows.bytes.max(1) as f64);
        if rows.share < 1.0 {
            return Ok(Archiving::NotYet(Carried::TooBig));
        }
        let mut batches = Vec::new();
        for (label, positions) in &wanted {
            batches.push(
                ArchiveBatch::pack(&mut view, label.clone(), positions.iter().map(record).collect(), &rows)
                    .await?,
            );
        }
        drop(rows);
        let digests: Vec<[u8; 32]> = batches.iter().map(ArchiveBatch::digest).collect();
        let copy_of = |label: &ArchiveLabel, digest: &[u8; 32]| {
            self.written.iter().find(|(_, own, its_digest)| (own, its_digest) == (label, digest))
        };
        let copies: Vec<Option<Archive>> = wanted
            .keys()
            .zip(&digests)
            .map(|(label, digest)| Some(copy_of(label, digest)?.0.clone()))
            .collect();
        if copies.iter().all(Option::is_some) {
            return Ok(Archiving::Ready(
                view,
                copies.into_iter().flatten().zip(wanted.into_values()).collect(),
            ));
        }
        let reader = self.reader;
        let actor = writer.actor;
        // Otherwise a trigger that refuses every row would have an archive written and removed for each.
        if steps.iter().any(|step| !reader.schema.bound[step.dataset].table.triggers.is_empty()) {
            writer.apply_all(&mut view, steps).await?;
        }
        drop(view);

        let missing = batches
            .into_iter()
            .zip(digests)
            .zip(copies)
            .filter(|(_, copy)| copy.is_none())
            .map(|(batch, _)| batch);
        let mut view = self.begin().await?;
        let mut begun = Vec::new();
        for (batch, digest) in missing.collect::<Vec<_>>() {
            begun.push((writing::begin(&mut view, &batch, actor).await?, batch, digest));
        }
        view.tx.commit().await?;
        // Only now are the ids this worker's own. After a commit that failed, another may be given them.
        self.begun.extend(begun.iter().map(|(archive, ..)| archive.clone()));
        for (archive, batch, digest) in begun {
            let label = batch.label.clone();
            let written = writing::write(reader.engine, reader.schema, &archive, batch).await;
            if written.is_err() {
                require_own(&mut *reader.engine.store.begin(Access::Read).await?, archive.id).await?;
            }
            self.written.push((written?, label, digest));
        }
        Ok(Archiving::NotYet(Carried::Again))
    }

    /// Finishes the archives that a batch has listed. What fails here, the next run does.
    pub(super) async fn seal(&mut self, listed: &[Listed]) {
        for (archive, _) in listed {
            self.begun.retain(|own| own.id != archive.id);
            self.archives.created += 1;
            let sealed = writing::seal(self.reader.engine, archive).await;
            self.archives.fail(archive.id, sealed);
        }
    }

    /// Removes the archives that were begun for a batch and not listed by it.
    pub(super) async fn abandon_rest(&mut self) {
        self.written.clear();
        for archive in std::mem::take(&mut self.begun) {
            if let Err(error) = writing::abandon_own(self.reader.engine, &archive).await {
                tracing::warn!(archive = %archive.id, kind = ?error.store_kind(), "an unlisted archive is left for the next run to remove");
            }
        }
    }
}

/// A run that starts cannot tell a live worker's unlisted archive from a dead one's, and removes it. The batch is then tried again.
async fn require_own(tx: &mut dyn Transaction, id: ArchiveId) -> Result<()> {
    if registers::archives::find(tx, id).await?.is_some_and(|known| known.state == ArchiveState::Writing) {
        return Ok(());
    }
    Err(StoreError::new(ErrorKind::Contended, "another run took its archive for an abandoned one").into())
}

/// Lists archives, in the transaction that disposes of their records.
pub(super) async fn list(view: &mut View<'_>, actor: &Actor, archives: &mut [Listed]) -> Result<()> {
    for (archive, _) in archives {
        let next = view.tx.head().await?.map_or(1, |head| head.seq + 1);
        require_own(&mut *view.tx, archive.id).await?;
        archive.state = ArchiveState::Kept;
        archive.entry = Some(next);
        view.reader
            .engine
            .recorder(actor)
            .append(&mut *view.tx, None, |_| Event::ArchiveCreated { archive: Box::new(archive.clone()) })
            .await?;
        registers::archives::put(&mut *view.tx, archive).await?;
    }
    Ok(())
}
