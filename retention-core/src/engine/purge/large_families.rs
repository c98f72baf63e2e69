//! Deletes a family that is too large for one transaction.
//!
//! The whole family is surveyed first, so that nothing is deleted if any member must be kept. It is then deleted from
//! the leaves up. Each transaction checks that the root record is still due and that the holds have not changed since
//! the survey. It also evaluates its own rows, as any other batch does.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::batch::{Attempt, Batch, MOST_EVALUATIONS, RECORD_KEPT_CHANGING};
use super::deletions::steps;
use super::executor::{Execution, Extent};
use crate::base::{ErrorCode, ErrorKind, Reason};
use crate::engine::load::{
    CascadeGraph, Detachment, Extra, FamilySurvey, LoadOptions, Piece, RootRecord, Walk,
};
use crate::engine::report::{Failure, Leftover};
use crate::engine::write::{Cause, Operation, Step};
use crate::engine::{Result, load};
use crate::eval::{Obstacles, Status};
use crate::policy::{Action, DatasetId, Needs};
use crate::store::Access;

/// How often to start again because holds changed, before leaving the family to the next run.
pub(super) const RESTARTS: usize = 8;
pub(super) const FAMILY_KEPT_CHANGING: &str =
    "holds or records kept changing while its large family was checked";

/// Why a walk ended.
enum WalkEnd {
    /// It reached the end.
    Finished,
    /// Something has changed, so the family must be surveyed again.
    Overtaken,
    Failed(Failure),
    /// The run is to stop.
    Halted,
}

impl Batch<'_, '_> {
    pub(super) async fn delete_in_chunks(&mut self, top: RootRecord) -> Result<Attempt> {
        let mut failure = None;
        let mut stuck = false;
        let mut restarts = 0;
        let mut ceiling = None;
        loop {
            let mut members = BTreeMap::<DatasetId, u64>::new();
            let mut size = 0;
            let mut survey = load::survey(
                self.run.reader,
                &top,
                (Action::Delete, self.run.options.family_size),
                &mut |context, record| {
                    size += 1;
                    *members.entry(record.dataset).or_default() +=
                        u64::from(self.run.selection.belongs_to(context, record, top.dataset));
                },
            )
            .await?;

            let mut view = self.run.reader.open(Access::Read).await?;
            let mut tally = self.run.tally();
            let records = view.fetch_one(top.dataset, &top.key, Extra::None).await?.into_iter().collect();
            let Some((record, timing)) =
                self.run.selection.eligible_for_deletion(&view, records, &mut tally).pop()
            else {
                return Ok(Attempt::Done(tally));
            };
            if stuck {
                survey.obstacles.block(&view.context(), None, Reason::Circular);
            }
            let holds = Arc::clone(&view.holds);
            let now = view.now;
            let mut needs = Needs::default();
            drop(view);
            let context = self.run.reader.context(&holds, now);
            if self.run.selection.route(&context, &record, survey.obstacles.clone()).status(now)
                == Status::Due
            {
                let review = self.run.gate.review_large(self.run.reader, &top, timing).await?;
                review.add_to(self.run.reader.schema, &mut survey.obstacles);
                needs = review.needs;
            }
            let route = self.run.selection.route(&context, &record, survey.obstacles.clone());
            if let Some(kind) = Leftover::of(route.status(now)).or(failure.as_ref().map(|_| Leftover::Failed))
            {
                members.into_iter().for_each(|(dataset, records)| tally.count(dataset, kind, records));
                tally.list(context.compiled, &record, kind, failure.as_ref(), || route);
                tally.waits = survey.waits && kind == Leftover::Blocked;
                return Ok(Attempt::Done(tally));
            }

            let before = self.run.totals.changes();
            // Without a ceiling, a trigger that adds a child for each deleted one would keep this loop going for ever.
            let stop = self
                .walk(&top, &survey, needs, *ceiling.get_or_insert(self.run.totals.deleted + 2 * size))
                .await?;
            let progressed = self.run.totals.changes() > before;
            restarts = if progressed { 0 } else { restarts + 1 };
            match stop {
                WalkEnd::Halted => return Ok(Attempt::Done(self.run.tally())),
                WalkEnd::Failed(error) => failure = Some(error),
                WalkEnd::Overtaken => {
                    failure = (restarts > RESTARTS)
                        .then(|| Failure::new(ErrorCode::Contended, FAMILY_KEPT_CHANGING))
                }
                WalkEnd::Finished => match self.try_delete(std::slice::from_ref(&top.key)).await? {
                    Attempt::TooBig => stuck = !progressed,
                    finished => return Ok(finished),
                },
            }
        }
    }

    /// Deletes the descendants of `top` and detaches the rows that refer to the family, one piece in each transaction.
    /// It fails once the run's total of deleted records exceeds `ceiling`.
    async fn walk(
        &mut self,
        top: &RootRecord,
        survey: &FamilySurvey,
        needs: Needs,
        ceiling: u64,
    ) -> Result<WalkEnd> {
        let schema = self.run.reader.schema;
        let budget = self.run.options.family_size;
        let mut walk = Walk::new(schema, top, Action::Delete, budget);
        let mut passes = 0;
        while !walk.is_finished() {
            if self.run.totals.deleted > ceiling {
                return Ok(WalkEnd::Failed(Failure::new(
                    ErrorCode::Rejected,
                    "its family keeps gaining records as they are deleted",
                )));
            }
            if !self.executor.await_batch(self.run).await? {
                return Ok(WalkEnd::Halted);
            }
            let mut view = self.executor.begin(self.run.reader).await?;
            let record = view
                .fetch_one(top.dataset, &top.key, Extra::None)
                .await?
                .filter(|record| !view.context().is_held(record));
            let Some(timing) = record
                .and_then(|record| self.run.selection.eligible(&view.context(), &record).ok())
                .filter(|_| survey.is_current(&view))
            else {
                return Ok(WalkEnd::Overtaken);
            };
            let cause = Cause { dataset: top.dataset, timing, needs };
            let (steps, piece) = match walk.step(&mut view).await? {
                Piece::Nothing => continue,
                Piece::Descendants { dataset, records } => {
                    let mut found = Obstacles::default();
                    records
                        .iter()
                        .for_each(|record| found.add_descendant(&view.context(), record, Action::Delete));
                    if found.status(view.now).is_some() {
                        return Ok(WalkEnd::Overtaken);
                    }
                    let how = LoadOptions { action: Action::Delete, budget: Some(budget), within: None };
                    let Some(mut graph) =
                        CascadeGraph::gather(&mut view, dataset, records.clone(), how).await?
                    else {
                        walk.split(schema, dataset, &records);
                        continue;
                    };
                    // A reference from elsewhere in the family only postpones a piece to the next walk.
                    let must_stay = |status: Status| status != Status::Blocked;
                    if graph
                        .families
                        .iter()
                        .any(|family| family.obstacles.status(view.now).is_some_and(must_stay))
                    {
                        return Ok(WalkEnd::Overtaken);
                    }
                    let order = graph.settle(schema, &view.context());
                    (steps(&schema.compiled, &graph, &order, |_| cause), Some((dataset, records)))
                }
                Piece::Referrers { reference, records, .. } => {
                    if !records.iter().all(|record| {
                        Detachment::is_allowed(&view.context(), &schema.references[reference], record)
                    }) {
                        return Ok(WalkEnd::Overtaken);
                    }
                    let Some(dataset) = records.first().map(|record| record.dataset) else { continue };
                    let records = records.iter().map(|record| (Arc::clone(record), cause)).collect();
                    (vec![Step { dataset, operation: Operation::Detach(reference), records }], None)
                }
            };
            let execution = match self.execute(view, &steps, Extent::Part).await {
                Err(error) if error.store_kind() == Some(ErrorKind::Rejected) => {
                    return Ok(WalkEnd::Failed(Failure::of(&error)));
                }
                outcome => outcome?,
            };
            passes = if execution == Execution::Again { passes + 1 } else { 0 };
            match (execution, piece) {
                (Execution::Again, _) if passes >= MOST_EVALUATIONS => {
                    return Ok(WalkEnd::Failed(Failure::new(ErrorCode::Rejected, RECORD_KEPT_CHANGING)));
                }
                (Execution::Again, Some((dataset, records))) => walk.repeat(schema, dataset, &records),
                (Execution::TooBig, Some((dataset, records))) => walk.split(schema, dataset, &records),
                _ => self.finish_transaction().await,
            }
            if let Some(error) = &self.external_failures.error {
                return Ok(WalkEnd::Failed(error.clone()));
            }
        }
        Ok(WalkEnd::Finished)
    }
}
