//! Carries out erasures. They use the same batches as the rules do, in another [`RunMode`].

use std::collections::BTreeSet;
use std::sync::Arc;

use super::queue::Queue;
use super::scan::DatasetScan;
use super::{Pass, Purge, archive_erasure};
use crate::base::Key;
use crate::engine::erasure::trigger_copies::Uncovered;
use crate::engine::load::SubjectWalk;
use crate::engine::report::{Failure, Leftover};
use crate::engine::{Result, registers};
use crate::eval::{ActiveErasure, Ids, LoadedRecord, Reach, RunMode};
use crate::policy::{Action, DatasetId};
use crate::store::Access;

impl Purge<'_> {
    /// Erases what can be erased now. Each request accounts for the records that stay, so only failures are reported.
    pub(super) async fn apply_erasures(&mut self, mode: RunMode) {
        self.run.reader.set_mode(mode);
        if let Err(error) = self.erase_with_trigger_copies(mode).await {
            self.run.totals.archives.fail(Failure::because("the erasures could not be read", &error));
        }
        self.run.reader.set_mode(RunMode::Rules);
        for ((_, dataset), tally) in std::mem::take(&mut self.left) {
            tally.only_failures().add_to(dataset, &mut self.run.totals.datasets);
        }
    }

    /// Erases the covered records, and then the copies that triggers have made of them meanwhile.
    async fn erase_with_trigger_copies(&mut self, mode: RunMode) -> Result<()> {
        // A plan fires no trigger.
        if self.run.selection.is_plan {
            return self.erase_covered(mode).await;
        }
        let uncovered = Uncovered::find(self.run.reader, mode).await?;
        // A history table can have a history table of its own. Copies that remain after three rounds wait for the next
        // run.
        for _ in 0..3 {
            self.erase_covered(mode).await?;
            if !uncovered.cover_newer(self.run.reader, mode).await? {
                break;
            }
        }
        Ok(())
    }

    async fn erase_covered(&mut self, mode: RunMode) -> Result<()> {
        let reader = self.run.reader;
        let mut view = reader.open(Access::Read).await?;
        let mut tables = BTreeSet::new();
        let mut archives = Vec::new();
        for erasing in &view.holds.erasures.all {
            if mode.includes(erasing)
                && let Some(work) = registers::erasures::work(&mut view.tx, erasing.request).await?
            {
                tables.extend(work.tables.into_keys());
                archives.extend(work.archives.into_iter().map(|archive| (erasing.request, archive)));
            }
        }
        drop(view);
        // Archives come first, since their records can keep a key from being destroyed.
        for (request, archive) in archives {
            let outcome = archive_erasure::erase(&mut self.run, &mut *self.executor, request, archive).await;
            self.run.totals.archives.note(archive, outcome);
        }
        let mut datasets = self.selected_in_order();
        datasets.retain(|&dataset| tables.contains(&reader.schema.compiled.datasets[dataset].table));
        self.erase_live(&datasets).await;
        Ok(())
    }

    /// Erases the records that are in their tables. It takes each record's final action, and repeats that for as long
    /// as it unblocks other records. The changes that only apply until a record can be deleted come last.
    async fn erase_live(&mut self, datasets: &[DatasetId]) {
        let compiled = &self.run.reader.schema.compiled;
        // Changing a record after its approval was requested would invalidate that request.
        let changes_first = |&dataset: &DatasetId| {
            compiled.erasure_action(dataset) == Some(Action::Anonymize)
                || compiled.datasets[dataset].is_shared()
                || compiled.erasure_may_need_approval(dataset)
        };
        let (mut first, last): (Vec<DatasetId>, Vec<DatasetId>) =
            datasets.iter().copied().partition(changes_first);
        // An owned record is known to be the person's alone only while its owners still name them.
        first.sort_by_key(|&dataset| !compiled.lineage(dataset).any(|level| compiled.is_owned(level)));
        let mut pending = Vec::new();
        for (pass, datasets) in
            [(Pass::Change, first.as_slice()), (Pass::Shred, datasets), (Pass::Delete, datasets)]
        {
            pending.extend(datasets.iter().map(|&dataset| (pass, dataset)));
        }
        while !pending.is_empty() {
            let before = self.run.totals.changes();
            for &(pass, dataset) in &pending {
                self.scan(pass, dataset, false).await;
            }
            let may_be_freed = |scan @ &(pass, _): &(Pass, DatasetId)| {
                // A plan would count the same change again, as it remembers only deletions.
                self.run.totals.changes() > before
                    && (!self.run.selection.is_plan || pass == Pass::Delete)
                    && self.left.get(scan).is_some_and(|left| {
                        left.error.is_none() && (left.waits || left.has(Leftover::Blocked))
                    })
            };
            pending.retain(may_be_freed);
        }
        for dataset in last {
            self.scan(Pass::Change, dataset, false).await;
        }
    }
}

impl DatasetScan<'_, '_> {
    /// Finds the covered records that look eligible and are not held, and hands them to batches.
    pub(super) async fn scan_for_erasures(&mut self) -> Result<()> {
        let reader = self.run.reader;
        let compiled = &reader.schema.compiled;
        let actions = self.actions();
        if actions.is_empty() {
            return Ok(());
        }
        let holds = Arc::clone(&reader.open(Access::Read).await?.holds);
        let erasures = holds.erasures.all.iter().filter(|erasing| reader.mode().includes(erasing));
        let subjects = Ids::of_people(erasures.map(ActiveErasure::person));
        let mut owned = SubjectWalk::to_erase(compiled, self.dataset, &subjects, Reach::Equal);
        let mut queue = Queue::default();
        let mut has_probed = false;
        while self.may_go_on()
            && let Some((view, mut records)) = owned.next(reader).await?
        {
            self.keep_to_tenant(&mut records);
            let is_free = |record: &&Arc<LoadedRecord>| {
                actions.iter().any(|&action| view.context().eligible(record, action).is_ok())
                    && !view.context().is_held(record)
            };
            let free: Vec<(Key, usize)> = records
                .iter()
                .filter(is_free)
                .map(|record| (record.key(compiled), record.footprint()))
                .collect();
            drop((view, records));
            if !free.is_empty() && !std::mem::replace(&mut has_probed, true) {
                self.executor.probe(reader, self.dataset, &actions).await?;
            }
            for (key, bytes) in free {
                if let Some(keys) = queue.add(None, key, bytes, self.sizer.size()) {
                    self.dispose(keys).await;
                }
            }
        }
        self.dispose_of_rest(queue).await;
        Ok(())
    }
}
