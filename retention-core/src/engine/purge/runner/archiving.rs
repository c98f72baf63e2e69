//! Archives a batch before its rows are changed.
//!
//! The fence is not held while files are written. The batch's rows are read and their transaction ends. The archives
//! are then written and read back, and the batch is evaluated again. It goes ahead only if it reads exactly the same
//! rows, and it lists the archives in its own transaction. So a row is in a listed archive if, and only if, it has been
//! disposed of.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::base::{Actor, Instant};
use crate::engine::archive::batch::{MOST_BYTES, Rows};
use crate::engine::archive::{ArchiveBatch, writing};
use crate::engine::context::Engine;
use crate::engine::load::{Reader, View};
use crate::engine::purge::Run;
use crate::engine::purge::executor::Execution;
use crate::engine::purge::sizer::BatchSizer;
use crate::engine::write::{ArchiveCopy, ArchiveLabel, Step, StepRecord, Writer};
use crate::engine::{Result, write};
use crate::eval::LoadedRecord;
use crate::model::Archive;
use crate::store::Access;

/// The archives that have been begun for one batch, and that no transaction has listed yet.
#[derive(Default)]
pub(super) struct UnlistedArchives {
    /// The archives that are in the register. They must be removed again unless a transaction lists them.
    pub(super) begun: Vec<Archive>,
    /// The archives that are completely written, by their label and the digest of their content.
    written: BTreeMap<(ArchiveLabel, [u8; 32]), Archive>,
}

/// Whether a batch has the archives that it needs.
pub(super) enum Archiving<'a> {
    /// Every archive that the batch needs exists, and has the rows as they are now.
    Ready(Box<View<'a>>, Vec<ArchiveCopy>),
    /// The transaction has ended, and nothing was disposed of.
    NotYet(Execution),
}

impl UnlistedArchives {
    /// Finds the archives that the steps need, or ends the transaction and writes those that are missing.
    pub(super) async fn prepare<'v>(
        &mut self,
        writer: &Writer<'_>,
        sizer: &mut BatchSizer,
        mut view: View<'v>,
        steps: &[Step],
    ) -> Result<Archiving<'v>> {
        let required = write::required_archives(&view, steps, writer.is_on_request());
        if required.is_empty() {
            return Ok(Archiving::Ready(Box::new(view), Vec::new()));
        }
        let with_trigger = |&(step, row): &StepRecord| -> (&Arc<LoadedRecord>, Option<Instant>) {
            let (record, cause) = &steps[step].records[row];
            (record, cause.timing.trigger)
        };
        let records: Vec<_> = required.values().flatten().map(|position| with_trigger(position).0).collect();
        let rows = Rows::read(&mut view, records.into_iter()).await?;
        let due = steps
            .iter()
            .flat_map(|step| &step.records)
            .filter(|(record, cause)| record.dataset == cause.dataset)
            .count();
        sizer.weigh(due as f64 * rows.share * MOST_BYTES as f64 / rows.bytes.max(1) as f64);
        if rows.share < 1.0 {
            return Ok(Archiving::NotYet(Execution::TooBig));
        }

        let mut copies = Vec::new();
        let mut missing = Vec::new();
        for (label, records) in required {
            let batch = ArchiveBatch::pack(
                &mut view,
                label.clone(),
                records.iter().map(with_trigger).collect(),
                &rows,
            )
            .await?;
            let digest = batch.digest();
            match self.written.get(&(label, digest)) {
                Some(archive) => copies.push(ArchiveCopy { archive: archive.clone(), records }),
                None => missing.push((batch, digest)),
            }
        }
        drop(rows);
        if missing.is_empty() {
            return Ok(Archiving::Ready(Box::new(view), copies));
        }

        let reader = view.reader;
        // Try the changes first. A trigger that rejects every row would otherwise cause an archive to be written and
        // removed for each row.
        if steps.iter().any(|step| !reader.schema.bound[step.dataset].table.triggers.is_empty()) {
            writer.rehearse_rows(view, steps).await?;
        } else {
            drop(view);
        }
        self.write(reader, writer.actor, missing).await?;
        Ok(Archiving::NotYet(Execution::Again))
    }

    /// Enters the archives in the register, and then writes their files with no transaction open.
    async fn write(
        &mut self,
        reader: &Reader<'_>,
        actor: &Actor,
        batches: Vec<(ArchiveBatch, [u8; 32])>,
    ) -> Result<()> {
        let mut view = reader.open(Access::Dispose).await?;
        let mut begun = Vec::new();
        for (batch, _) in &batches {
            begun.push(writing::begin(&mut view, batch, actor).await?);
        }
        view.tx.commit().await?;
        // The ids belong to this worker only after the commit. If it fails, another worker may be given them.
        self.begun.extend(begun.iter().cloned());
        for (archive, (batch, digest)) in begun.into_iter().zip(batches) {
            let label = batch.label.clone();
            let written = writing::write(reader.engine, reader.schema, &archive, batch).await;
            if written.is_err() {
                write::require_unlisted(&mut reader.engine.store.begin(Access::Read).await?, archive.id)
                    .await?;
            }
            self.written.insert((label, digest), written?);
        }
        Ok(())
    }

    /// Seals the archives that a transaction has listed. If that fails, the next run seals them.
    pub(super) async fn seal(&mut self, run: &mut Run<'_>, listed: &[ArchiveCopy]) {
        for ArchiveCopy { archive, .. } in listed {
            self.begun.retain(|begun| begun.id != archive.id);
            run.totals.archives.created += 1;
            run.totals.archives.note(archive.id, writing::seal(run.reader.engine, archive).await);
        }
    }

    /// Removes the archives that the batch has not listed.
    pub(super) async fn abandon_rest(&mut self, engine: &Engine) {
        self.written.clear();
        for archive in std::mem::take(&mut self.begun) {
            if let Err(error) = writing::abandon_own(engine, &archive).await {
                tracing::warn!(archive = %archive.id, kind = ?error.store_kind(), "an unlisted archive is left for the next run to remove");
            }
        }
    }
}
