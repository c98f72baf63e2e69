//! Seeing a batch through: splitting it, trying it again, and coming back for rows that were locked.

use std::sync::Arc;

use foldhash::HashSet;
use tracing::Instrument;

use super::step::Carried;
use super::tally::Tally;
use super::{Job, Sweeper};
use crate::base::{Error, ErrorKind, Key, StoreError, Value};
use crate::engine::Result;
use crate::engine::external::journal;
use crate::engine::load::{Extra, Reader, RootRecord, View};
use crate::eval::LoadedRecord;
use crate::store::{Access, Filter, Paging};

/// How many records in a row may fail on a lock before the whole table is taken to be locked.
const STRIKES: u32 = 3;

/// How often a batch is judged, at most, for the sake of archives and intents. Twice is the least.
pub(super) const PASSES: usize = 4;
pub(super) const UNSETTLED: &str =
    "it kept changing between its archiving, or the intent to dispose of it, and its disposal";

pub(super) fn span(records: usize) -> tracing::Span {
    tracing::debug_span!("batch", records)
}

/// How one transaction ended.
pub(super) enum Attempt {
    Done(Tally),
    /// The families were more than one transaction may take. Nothing was written.
    TooBig,
    /// An archive or an intent was committed, and the batch must be judged again.
    Again,
    /// Nothing was written. The tally counts every due record as failed.
    Failed(Tally, Error),
}

impl Attempt {
    pub(super) fn of(outcome: Result<Carried>, tally: Tally) -> Attempt {
        match outcome {
            Ok(Carried::Done) => Attempt::Done(tally),
            Ok(Carried::Again) => Attempt::Again,
            Ok(Carried::TooBig) => Attempt::TooBig,
            Err(error) => Attempt::Failed(tally, error),
        }
    }
}

impl<'a> Sweeper<'a> {
    /// Disposes of what is due among these records, in one transaction if it can. If the store
    /// rejects the batch, it is split until the records at fault stand alone.
    pub(super) async fn dispose(&mut self, job: Job, dataset: usize, keys: Vec<Key>, tally: &mut Tally) {
        self.run_with_retry(job, dataset, keys, None, tally).await;
    }

    /// As [`Sweeper::dispose`], where the first attempt may have been made already.
    pub(super) async fn run_with_retry(
        &mut self,
        job: Job,
        dataset: usize,
        keys: Vec<Key>,
        mut made: Option<Attempt>,
        tally: &mut Tally,
    ) {
        let mut batches = vec![(keys, 0)];
        let mut strikes = 0;
        while let Some((keys, tries)) =
            batches.pop().filter(|(keys, _)| !keys.is_empty() && tally.error.is_none())
        {
            let attempt = match made.take() {
                Some(attempt) => attempt,
                None => self.attempt(job, dataset, &keys).instrument(span(keys.len())).await,
            };
            self.finish_batch().await;
            let trouble = std::mem::replace(&mut self.trouble, Tally::new(self.options.listed));
            tally.error = trouble.error.clone();
            tally.merge(trouble);
            if let Err(error) = self.nominate().await {
                tally.error = Some(format!("records could not be put forward for approval: {error}"));
            }
            let parts = match attempt {
                Attempt::Done(left) => {
                    strikes = 0;
                    self.retries = self.options.retries;
                    tally.merge(left);
                    continue;
                }
                Attempt::TooBig | Attempt::Again => {
                    self.sizer.stay_below(keys.len());
                    keys.len().div_ceil(self.sizer.size()).max(2)
                }
                Attempt::Failed(left, error) => match error.store_kind() {
                    Some(ErrorKind::Rejected | ErrorKind::Duplicate) if keys.len() > 1 => 16,
                    // One more try gets past a deadlock. After that, some row is locked for long.
                    Some(ErrorKind::Contended) if keys.len() > 1 && tries >= self.retries.min(1) => 16,
                    Some(ErrorKind::Contended) if tries >= self.retries.min(3) => {
                        strikes += 1;
                        tally.merge(left);
                        tally.error = tally.error.take().or((strikes >= STRIKES).then(|| error.to_string()));
                        continue;
                    }
                    _ if self.try_again(&error, tries).await => {
                        batches.push((keys, tries + 1));
                        continue;
                    }
                    kind => {
                        tally.merge(left);
                        // Other records would not escape anything but a rejection.
                        tally.error = tally.error.take().or((!matches!(
                            kind,
                            Some(ErrorKind::Rejected | ErrorKind::Duplicate)
                        ))
                        .then(|| error.to_string()));
                        continue;
                    }
                },
            };
            batches.extend(keys.chunks(keys.len().div_ceil(parts)).rev().map(|keys| (keys.to_vec(), tries)));
        }
    }

    /// Waits and returns true if the error may pass and there are tries left.
    pub(super) async fn try_again(&mut self, error: &Error, tries: u32) -> bool {
        if !matches!(
            error.store_kind(),
            Some(ErrorKind::Busy | ErrorKind::Contended | ErrorKind::Unavailable)
        ) {
            return false;
        }
        if tries >= self.retries {
            // A server that stays away is not waited for again by every dataset that follows.
            self.retries = 0;
            return false;
        }
        tracing::debug!(kind = ?error.store_kind(), "trying again");
        self.throttle.back_off(tries).await;
        self.throttle.may_go_on()
    }

    /// Comes back for the records that others had locked. A worker that had them has disposed of them
    /// by now, or has died and let go of them.
    pub(super) async fn dispose_of_skipped(&mut self, job: Job, dataset: usize, tally: &mut Tally) {
        for tries in 0..=self.options.retries {
            if tries > 0 && !tally.skipped.is_empty() {
                self.throttle.back_off(tries - 1).await;
            }
            for keys in std::mem::take(&mut tally.skipped).chunks(self.sizer.size()) {
                self.dispose(job, dataset, keys.to_vec(), tally).await;
            }
        }
        let locked = std::mem::take(&mut tally.skipped);
        tally.fail_unjudged(
            &self.reader.schema.compiled,
            dataset,
            &locked,
            "another transaction kept it locked",
        );
    }

    async fn attempt(&mut self, job: Job, dataset: usize, keys: &[Key]) -> Attempt {
        if let Some(why) = self.reader.schema.barred(dataset) {
            let mut tally = self.tally();
            tally.fail_unjudged(&self.reader.schema.compiled, dataset, keys, &why);
            return Attempt::Done(tally);
        }
        self.try_batch(job, dataset, keys).await.unwrap_or_else(|error| self.unjudged(dataset, keys, error))
    }

    /// The attempt that failed before its records had been judged.
    pub(super) fn unjudged(&self, dataset: usize, keys: &[Key], error: Error) -> Attempt {
        let mut tally = self.tally();
        tally.fail_unjudged(&self.reader.schema.compiled, dataset, keys, &error.to_string());
        Attempt::Failed(tally, error)
    }

    async fn try_batch(&mut self, job: Job, dataset: usize, keys: &[Key]) -> Result<Attempt> {
        if !self.await_batch().await? {
            return Ok(Attempt::Done(self.tally()));
        }
        for _ in 0..PASSES {
            let attempt = match job {
                Job::Shred => self.try_shred(dataset, keys).await?,
                Job::Delete => self.try_delete(dataset, keys).await?,
                Job::Change => self.try_change(dataset, keys, None).await?,
            };
            let attempt = match (attempt, keys, job) {
                (Attempt::TooBig, [key], Job::Delete) => {
                    self.delete_in_chunks(RootRecord { dataset, key: key.clone() }).await?
                }
                (Attempt::TooBig, [key], Job::Change) => {
                    self.change_above_many(RootRecord { dataset, key: key.clone() }).await?
                }
                (attempt, ..) => attempt,
            };
            if !matches!(attempt, Attempt::Again) {
                return Ok(attempt);
            }
        }
        Err(StoreError::new(ErrorKind::Rejected, UNSETTLED).into())
    }

    /// Ends what a batch began outside the database, however the batch itself ended.
    pub(super) async fn finish_batch(&mut self) {
        self.follow_up().await;
        self.abandon_rest().await;
        if let Some(declared) = self.declared.take()
            && let Err(error) = self.settle(&declared.id, declared.acted).await
        {
            tracing::warn!(kind = ?error.store_kind(), "an intent is left for the next run to settle");
        }
    }

    /// Waits until it is fair to write, and says whether the run is to go on.
    pub(super) async fn await_batch(&mut self) -> Result<bool> {
        if self.writer.is_none() {
            return Ok(self.throttle.may_go_on());
        }
        let written = self.changes_made();
        self.throttle.await_batch(&*self.reader.engine.store, written).await
    }

    pub(super) fn changes_made(&self) -> u64 {
        self.done.values().map(|counts| counts.due + counts.detached).sum()
    }

    pub(super) async fn begin(&self) -> Result<View<'a>> {
        self.reader.open(if self.writer.is_some() { Access::Dispose } else { Access::Read }).await
    }

    /// Opens a batch's transaction and locks its records. This is how workers share a backlog: each
    /// takes the records that no other has, and notes the rest in the tally to come back to.
    pub(super) async fn claim(
        &self,
        job: Job,
        dataset: usize,
        keys: &[Key],
    ) -> Result<(View<'a>, Vec<Arc<LoadedRecord>>, Tally)> {
        let mut view = self.begin().await?;
        let mut tally = self.tally();
        // Objects and keys have no locks of their own.
        if self.writer.is_some()
            && (job == Job::Shred || self.reader.schema.compiled.source(dataset).is_some())
        {
            journal::lock(&mut *view.tx).await?;
        }
        let records;
        (records, tally.skipped) = view.claim(dataset, keys, self.extra(job, dataset)).await?;
        let unreachable = &view.claimed.unreachable;
        unreachable.iter().for_each(|(key, why)| {
            tally.fail_unjudged(&self.reader.schema.compiled, dataset, std::slice::from_ref(key), why)
        });
        if records.len() + tally.skipped.len() + unreachable.len() < keys.len() {
            let compiled = &self.reader.schema.compiled;
            let found: HashSet<&[Value]> = records
                .iter()
                .map(|record| record.key_parts(compiled))
                .chain(tally.skipped.iter().chain(unreachable.iter().map(|(key, _)| key)).map(Key::parts))
                .collect();
            let is_lost = |key: &&Key| !Key::is_plain(key.parts()) && !found.contains(key.parts());
            tally.vanished = keys.iter().filter(is_lost).cloned().collect();
        }
        Ok((view, records, tally))
    }

    /// A record that its key no longer finds has nearly always been deleted by someone else. But some
    /// keys do not survive the trip back to the database, and a second scan still meets those.
    pub(super) async fn look_for_vanished(
        &self,
        dataset: usize,
        filter: &Filter,
        tally: &mut Tally,
    ) -> Result<()> {
        let mut vanished: HashSet<Key> = tally.vanished.drain(..).collect();
        let mut after = None;
        while !vanished.is_empty() {
            let paging = Paging { after: after.as_ref(), limit: Reader::PAGE, reverse: false };
            let (records, next) =
                self.reader.open(Access::Read).await?.scan(dataset, filter, paging, Extra::None).await?;
            let keys: Vec<Key> = records
                .iter()
                .filter_map(|record| vanished.take(&record.key(&self.reader.schema.compiled)))
                .collect();
            tally.fail_unjudged(
                &self.reader.schema.compiled,
                dataset,
                &keys,
                "the database does not find the record by the key that it gave for it",
            );
            if next.is_none() || next == after {
                break;
            }
            after = next;
        }
        Ok(())
    }
}
