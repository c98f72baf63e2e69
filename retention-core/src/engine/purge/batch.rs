//! Makes one attempt to dispose of some records. The work for each pass is in `deletions`, `changes` and `shredding`.

use std::sync::Arc;

use foldhash::HashSet;
use tracing::Instrument;

use super::executor::{Execution, Executor, Extent};
use super::sizer::BatchSizer;
use super::tally::Tally;
use super::{Pass, Run};
use crate::base::{Error, ErrorCode, ErrorKind, Key, StoreError, Value};
use crate::engine::Result;
use crate::engine::load::{RootRecord, View};
use crate::engine::report::Failure;
use crate::engine::write::Step;
use crate::eval::LoadedRecord;
use crate::policy::DatasetId;

/// The maximum number of times that a batch is evaluated. A batch that needs an archive or an intent takes two
/// evaluations, if nothing changes meanwhile.
pub(super) const MOST_EVALUATIONS: usize = 4;
pub(super) const RECORD_KEPT_CHANGING: &str =
    "it kept changing between its archiving, or the intent to dispose of it, and its disposal";

/// The state of one attempt to dispose of some records of one dataset.
pub(super) struct Batch<'b, 'a> {
    pub(super) run: &'b mut Run<'a>,
    pub(super) executor: &'b mut dyn Executor,
    pub(super) sizer: &'b mut BatchSizer,
    pub(super) pass: Pass,
    pub(super) dataset: DatasetId,
    pub(super) external_failures: Tally,
}

/// How a batch's transaction ended.
pub(super) enum Attempt {
    /// Every record that nothing keeps was disposed of. The tally counts the others.
    Done(Tally),
    /// The families were too large for one transaction. Nothing was written.
    TooBig,
    /// An archive or an intent was committed, and the batch must be evaluated again.
    Again,
    /// Nothing was written. The tally counts every due record as failed.
    Failed(Tally, Error),
}

/// How a batch ended, inside the database and outside it.
pub(super) struct Outcome {
    pub(super) attempt: Attempt,
    pub(super) external_failures: Tally,
}

impl Attempt {
    pub(super) fn of(execution: Result<Execution>, tally: Tally) -> Attempt {
        match execution {
            Ok(Execution::Done) => Attempt::Done(tally),
            Ok(Execution::Again) => Attempt::Again,
            Ok(Execution::TooBig) => Attempt::TooBig,
            Err(error) => Attempt::Failed(tally, error),
        }
    }
}

pub(super) fn span(records: usize) -> tracing::Span {
    tracing::debug_span!("batch", records)
}

impl<'b, 'a> Batch<'b, 'a> {
    pub(super) fn new(
        run: &'b mut Run<'a>,
        executor: &'b mut dyn Executor,
        sizer: &'b mut BatchSizer,
        pass: Pass,
        dataset: DatasetId,
    ) -> Self {
        let external_failures = run.tally();
        Batch { run, executor, sizer, pass, dataset, external_failures }
    }

    /// Locks the records, evaluates them again, and disposes of those that are due and that nothing keeps.
    pub(super) async fn attempt(mut self, keys: &[Key]) -> Outcome {
        let attempt = match self.run.reader.schema.disposal_blocker(self.dataset) {
            Some(why) => {
                Ok(Attempt::Done(self.fail_all(keys, &Failure::new(ErrorCode::UnsafeDatabase, why))))
            }
            None => self.evaluate_until_settled(keys).instrument(span(keys.len())).await,
        };
        self.finish(keys, attempt).await
    }

    async fn evaluate_until_settled(&mut self, keys: &[Key]) -> Result<Attempt> {
        if !self.executor.await_batch(self.run).await? {
            return Ok(Attempt::Done(self.run.tally()));
        }
        let dataset = self.dataset;
        for _ in 0..MOST_EVALUATIONS {
            let attempt = match self.pass {
                Pass::Shred => self.try_shred(keys).await?,
                Pass::Delete => self.try_delete(keys).await?,
                Pass::Change => self.try_change(keys, None).await?,
            };
            let attempt = match (attempt, keys, self.pass) {
                (Attempt::TooBig, [key], Pass::Delete) => {
                    self.delete_in_chunks(RootRecord { dataset, key: key.clone() }).await?
                }
                (Attempt::TooBig, [key], Pass::Change) => {
                    self.change_with_large_family(RootRecord { dataset, key: key.clone() }).await?
                }
                (attempt, ..) => attempt,
            };
            if !matches!(attempt, Attempt::Again) {
                return Ok(attempt);
            }
        }
        Err(StoreError::new(ErrorKind::Rejected, RECORD_KEPT_CHANGING).into())
    }

    /// Ends the batch. An error means that it failed before its records had been evaluated.
    pub(super) async fn finish(mut self, keys: &[Key], attempt: Result<Attempt>) -> Outcome {
        let attempt =
            attempt.unwrap_or_else(|error| Attempt::Failed(self.fail_all(keys, &Failure::of(&error)), error));
        self.finish_transaction().await;
        if let Err(error) = self.run.gate.nominate(self.run.reader).await {
            self.external_failures.error =
                Some(Failure::because("records could not be put forward for approval", &error));
        }
        Outcome { attempt, external_failures: self.external_failures }
    }

    /// Finishes the work that the last transaction has left outside the database.
    pub(super) async fn finish_transaction(&mut self) {
        let mut failures = self.executor.finish_batch(self.run).await;
        self.external_failures.error = failures.error.take().or(self.external_failures.error.take());
        self.external_failures.merge(failures);
    }

    fn fail_all(&self, keys: &[Key], failure: &Failure) -> Tally {
        let mut tally = self.run.tally();
        tally.fail_unevaluated(&self.run.reader.schema.compiled, self.dataset, keys, failure);
        tally
    }

    pub(super) async fn execute(
        &mut self,
        view: View<'_>,
        steps: &[Step],
        extent: Extent,
    ) -> Result<Execution> {
        self.executor.execute(self.run, self.sizer, view, steps, extent).await
    }

    /// Starts the batch's transaction and locks its records.
    ///
    /// This is how workers share a backlog. Each takes the records that no other worker has locked, and adds the rest
    /// to the tally so that it can return to them later.
    pub(super) async fn claim(&self, keys: &[Key]) -> Result<(View<'a>, Vec<Arc<LoadedRecord>>, Tally)> {
        let reader = self.run.reader;
        let compiled = &reader.schema.compiled;
        let mut view = if self.pass == Pass::Shred || compiled.source(self.dataset).is_some() {
            self.executor.begin_external(reader).await?
        } else {
            self.executor.begin(reader).await?
        };
        let (records, skipped) =
            view.claim(self.dataset, keys, self.pass.extra_columns(reader, self.dataset)).await?;
        let mut tally = self.run.tally();
        let unreachable = &view.claimed.unreachable;
        for (key, why) in unreachable {
            tally.fail_unevaluated(
                compiled,
                self.dataset,
                std::slice::from_ref(key),
                &Failure::new(ErrorCode::StoreFailed, why),
            );
        }
        if records.len() + skipped.len() + unreachable.len() < keys.len() {
            let others = skipped.iter().chain(unreachable.iter().map(|(key, _)| key)).map(Key::parts);
            let found: HashSet<&[Value]> =
                records.iter().map(|record| record.key_parts(compiled)).chain(others).collect();
            let has_vanished = |key: &&Key| !Key::is_plain(key.parts()) && !found.contains(key.parts());
            tally.vanished = keys.iter().filter(has_vanished).cloned().collect();
        }
        tally.skipped = skipped;
        Ok((view, records, tally))
    }
}
