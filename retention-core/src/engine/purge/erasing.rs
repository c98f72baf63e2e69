//! Carrying erasures out. They go through the same batches as the rules do, under another mandate.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

use super::archiving::Listed;
use super::queue::Queue;
use super::step::Step;
use super::tally::Tally;
use super::{Job, Sweeper, Swept, sequence};
use crate::base::{ArchiveId, Key, SubjectRequestId};
use crate::engine::erasure::trigger_copies::Uncovered;
use crate::engine::load::{Owned, View};
use crate::engine::registers::marks::{Marks, RecordPrint};
use crate::engine::report::Leftover;
use crate::engine::{Result, registers};
use crate::eval::{Ids, LoadedRecord, Reach, RunMode};
use crate::policy::Action;
use crate::store::Access;

impl Sweeper<'_> {
    /// A sweep that applies no rule.
    pub(crate) async fn only_erase(mut self, mode: RunMode) -> Swept {
        self.recover().await;
        self.erase(mode).await;
        Swept { is_run: false, ..self.finish(Vec::new()) }
    }

    /// What it leaves is for each request's own account, so only failures are reported here.
    pub(super) async fn erase(&mut self, mode: RunMode) {
        self.reader.set_mode(mode);
        if let Err(error) = self.try_erase(mode).await {
            self.archives.errors.push(format!("the erasures could not be read: {error}"));
        }
        self.reader.set_mode(RunMode::Rules);
        for ((_, dataset), tally) in std::mem::take(&mut self.left) {
            tally.only_failures().add_to(dataset, &mut self.done);
        }
    }

    async fn try_erase(&mut self, mode: RunMode) -> Result<()> {
        if self.writer.is_none() {
            return self.erase_covered(mode).await;
        }
        let uncovered = Uncovered::find(self.reader, mode).await?;
        // A history can have a history of its own. What is left after that is pending, for the next run.
        for _ in 0..3 {
            self.erase_covered(mode).await?;
            if !uncovered.cover_newer(self.reader, mode).await? {
                break;
            }
        }
        Ok(())
    }

    async fn erase_covered(&mut self, mode: RunMode) -> Result<()> {
        let schema = self.reader.schema;
        let mut view = self.reader.open(Access::Read).await?;
        let holds = Arc::clone(&view.holds);
        let mut tables = BTreeSet::new();
        let mut archives = Vec::new();
        for erasing in &holds.erasures.all {
            if mode.includes(erasing)
                && let Some(work) = registers::erasures::work(&mut *view.tx, erasing.request).await?
            {
                tables.extend(work.tables.into_keys());
                archives.extend(work.archives.into_iter().map(|archive| (erasing.request, archive)));
            }
        }
        drop(view);
        // Archives come first, since their records can keep a key from being destroyed.
        for (request, archive) in archives {
            let outcome = self.erase_from_archive(request, archive).await;
            self.archives.fail(archive, outcome);
        }
        let mut datasets = sequence::referrers_first(schema);
        datasets.retain(|&at| self.selected[at] && tables.contains(&schema.compiled.datasets[at].table));
        self.erase_live(&datasets).await;
        Ok(())
    }

    /// What ends a record's erasure is repeated while it frees others. What only stands in for a deletion comes last.
    async fn erase_live(&mut self, datasets: &[usize]) {
        let compiled = &self.reader.schema.compiled;
        // A change after a request for approval would void it.
        let changes_first = |at: &usize| {
            compiled.erased_by(*at) == Some(Action::Anonymize) || compiled.erasure_may_need_approval(*at)
        };
        let (first, last): (Vec<usize>, Vec<usize>) = datasets.iter().copied().partition(changes_first);
        let mut pending = Vec::new();
        for (job, datasets) in
            [(Job::Change, first.as_slice()), (Job::Shred, datasets), (Job::Delete, datasets)]
        {
            pending.extend(datasets.iter().map(|&dataset| (job, dataset)));
        }
        while !pending.is_empty() {
            let before = self.changes_made();
            for &(job, dataset) in &pending {
                self.sweep(job, dataset, false).await;
            }
            // A plan would count the same change again, as it remembers only deletions.
            let may_be_freed = |step: &(Job, usize)| {
                self.changes_made() > before
                    && (self.writer.is_some() || step.0 == Job::Delete)
                    && self.left.get(step).is_some_and(|left| {
                        left.error.is_none() && (left.waits || left.has(Leftover::Blocked))
                    })
            };
            pending.retain(may_be_freed);
        }
        for dataset in last {
            self.sweep(Job::Change, dataset, false).await;
        }
    }

    /// Hands the covered records that look free to batches.
    pub(super) async fn scan_erased(&mut self, job: Job, dataset: usize, tally: &mut Tally) -> Result<()> {
        let reader = self.reader;
        let compiled = &self.reader.schema.compiled;
        let actions: Vec<Action> =
            job.actions().iter().copied().filter(|&action| self.reader.schedules(dataset, action)).collect();
        if actions.is_empty() {
            return Ok(());
        }
        let holds = Arc::clone(&reader.open(Access::Read).await?.holds);
        let ids = Ids::new(
            holds.erasures.all.iter().filter(|own| reader.mode().includes(own)).map(|own| &own.subject),
        );
        let mut walk = Owned::to_erase(compiled, dataset, &ids, Reach::Equal);
        let mut queue = Queue::default();
        let mut probed = self.writer.is_none();
        while tally.error.is_none()
            && self.throttle.may_go_on()
            && let Some((view, mut records)) = walk.next(reader).await?
        {
            self.narrow(&mut records);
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
            if !free.is_empty() && !std::mem::replace(&mut probed, true) {
                reader.engine.external.probe(reader.schema, dataset, &actions).await?;
            }
            for (key, bytes) in free {
                if let Some(keys) = queue.add(None, key, bytes, self.sizer.size()) {
                    self.dispose(job, dataset, keys, tally).await;
                }
            }
        }
        while let Some(keys) = queue.pop() {
            self.dispose(job, dataset, keys, tally).await;
        }
        self.dispose_of_skipped(job, dataset, tally).await;
        Ok(())
    }
}

/// Keeps the erasures' books in step with a transaction's writes, whatever made those due: a record that
/// has gone loses its mark, lest that pass to another with its key, and one that is archived is followed there.
pub(super) async fn note(view: &mut View<'_>, steps: &[Step], archives: &[Listed]) -> Result<()> {
    let compiled = &view.schema().compiled;
    let holds = Arc::clone(&view.holds);
    if holds.erasures.all.is_empty() {
        return Ok(());
    }
    let request = |at: &usize| holds.erasures.all[*at].request;
    let mut finished = BTreeMap::<(SubjectRequestId, usize), Vec<Key>>::new();
    let mut changed = BTreeMap::<(SubjectRequestId, usize), HashMap<Key, RecordPrint>>::new();
    let mut disowned = BTreeMap::<(SubjectRequestId, usize), u64>::new();
    for step in steps {
        let action = step.operation.action();
        let declared = compiled.policy.model.datasets.get(step.dataset);
        let is_last = action == compiled.erased_by(step.dataset) || declared.is_some_and(|own| own.disowns());
        // `None` once the erasure is done with the record.
        let print = match action {
            Some(Action::Delete) => None,
            Some(Action::Anonymize) if is_last => None,
            Some(Action::Anonymize) if compiled.turn(step.dataset, Action::Anonymize).is_some() => {
                Some(RecordPrint::Anonymized)
            }
            Some(Action::SoftDelete) => Some(RecordPrint::Hidden),
            Some(Action::Anonymize | Action::Transition) => Some(RecordPrint::Any),
            Some(Action::Shred) | None => continue,
        };
        for (record, cause) in &step.records {
            for place in record.covered_by().iter().map(|at| (request(at), step.dataset)) {
                if let Some(print) = print {
                    changed.entry(place).or_default().insert(record.key(compiled), print);
                } else {
                    finished.entry(place).or_default().push(record.key(compiled));
                    *disowned.entry(place).or_default() +=
                        u64::from(action == Some(Action::Anonymize) && cause.timing.request.is_none());
                }
            }
        }
    }
    let mut followed = BTreeSet::<(SubjectRequestId, ArchiveId)>::new();
    for (archive, records) in archives.iter().filter(|(archive, _)| !archive.aggregate) {
        let levels = records.iter().flat_map(|&(step, row)| steps[step].records[row].0.lineage());
        followed.extend(levels.flat_map(LoadedRecord::covered_by).map(|at| (request(at), archive.id)));
    }
    if let Some(marks) = Marks::open(&mut *view.tx).await? {
        for ((request, dataset), records) in changed {
            marks
                .put(&mut *view.tx, request, &compiled.datasets[dataset].table, Vec::from_iter(records))
                .await?;
        }
        for ((request, dataset), keys) in finished {
            marks.remove(&mut *view.tx, request, &compiled.datasets[dataset].table, &keys).await?;
        }
    }
    // A rule has done for the person what the erasure no longer can.
    disowned.retain(|_, count| *count > 0);
    for ((request, dataset), count) in disowned {
        let add = |work: &mut registers::erasures::Work| {
            work.erased.entry(compiled.datasets[dataset].name.clone()).or_default().anonymized += count
        };
        registers::erasures::update(&mut *view.tx, request, add).await?;
    }
    for (request, archive) in followed {
        registers::erasures::update(&mut *view.tx, request, |work| work.archives.extend([archive])).await?;
    }
    Ok(())
}
