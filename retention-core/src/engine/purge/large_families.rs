//! Deleting a family that is too large for one transaction.
//!
//! All of it is surveyed first, so that nothing goes if any of it must stay. It is then deleted from
//! the leaves up. Each transaction checks that the top record is still due and that the holds are
//! those of the survey, and judges its own rows like any other.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Sweeper;
use super::batches::{Attempt, PASSES, UNSETTLED};
use super::deletions::steps;
use super::step::{Carried, Cause, Operation, Step};
use crate::base::{ErrorKind, Reason};
use crate::engine::load::{
    CascadeGraph, Detachment, Extra, FamilySurvey, LoadOptions, Piece, RootRecord, Walk,
};
use crate::engine::report::Leftover;
use crate::engine::{Result, load};
use crate::eval::{Obstacles, Status};
use crate::policy::{Action, Needs};
use crate::store::Access;

/// How often to start again because holds changed, before leaving the family to the next run.
pub(super) const RESTARTS: usize = 8;
pub(super) const RESTLESS: &str = "holds or records kept changing while its large family was checked";

/// Why a walk ended.
enum Stop {
    /// It reached the end.
    Finished,
    /// Something changed that calls for a new survey.
    Overtaken,
    Failed(String),
    /// The run is to stop.
    Halted,
}

impl Sweeper<'_> {
    pub(super) async fn delete_in_chunks(&mut self, top: RootRecord) -> Result<Attempt> {
        let mut failure = None;
        let mut stuck = false;
        let mut restarts = 0;
        let mut ceiling = None;
        loop {
            let mut members = BTreeMap::<usize, u64>::new();
            let mut size = 0;
            let mut survey = load::survey(
                self.reader,
                &top,
                (Action::Delete, self.options.family_size),
                &mut |context, record| {
                    size += 1;
                    *members.entry(record.dataset).or_default() +=
                        u64::from(self.belongs_to(context, record, top.dataset));
                },
            )
            .await?;

            let mut view = self.reader.open(Access::Read).await?;
            let mut tally = self.tally();
            let records = view.fetch_one(top.dataset, &top.key, Extra::None).await?.into_iter().collect();
            let Some((record, timing)) = self.eligible_for_deletion(&view, records, &mut tally).pop() else {
                return Ok(Attempt::Done(tally));
            };
            if stuck {
                survey.obstacles.block(&view.context(), None, Reason::Circular);
            }
            let holds = Arc::clone(&view.holds);
            let now = view.now;
            let mut needs = Needs::default();
            drop(view);
            let context = self.reader.context(&holds, now);
            if self.route(&context, &record, survey.obstacles.clone()).status(now) == Status::Due {
                let review = self.review_large(&top, timing).await?;
                review.add_to(self.reader.schema, &mut survey.obstacles);
                needs = review.needs;
            }
            let route = self.route(&context, &record, survey.obstacles.clone());
            if let Some(kind) = Leftover::of(route.status(now)).or(failure.as_ref().map(|_| Leftover::Failed))
            {
                members.into_iter().for_each(|(dataset, records)| tally.count(dataset, kind, records));
                tally.list(context.compiled, &record, kind, failure.as_deref(), || route);
                tally.waits = survey.waits && kind == Leftover::Blocked;
                return Ok(Attempt::Done(tally));
            }

            let before = self.changes_made();
            // A trigger that adds a child for each one deleted would keep this going for ever.
            let stop =
                self.walk(&top, &survey, needs, *ceiling.get_or_insert(self.deleted + 2 * size)).await?;
            let progressed = self.changes_made() > before;
            restarts = if progressed { 0 } else { restarts + 1 };
            match stop {
                Stop::Halted => return Ok(Attempt::Done(self.tally())),
                Stop::Failed(error) => failure = Some(error),
                Stop::Overtaken => failure = (restarts > RESTARTS).then(|| RESTLESS.to_owned()),
                Stop::Finished => match self.try_delete(top.dataset, std::slice::from_ref(&top.key)).await? {
                    Attempt::TooBig => stuck = !progressed,
                    finished => return Ok(finished),
                },
            }
        }
    }

    async fn walk(
        &mut self,
        top: &RootRecord,
        survey: &FamilySurvey,
        needs: Needs,
        ceiling: u64,
    ) -> Result<Stop> {
        let schema = self.reader.schema;
        let budget = self.options.family_size;
        let mut walk = Walk::new(schema, top, Action::Delete, budget);
        let mut passes = 0;
        while !walk.is_finished() {
            if self.deleted > ceiling {
                return Ok(Stop::Failed("its family keeps gaining records as they are deleted".to_owned()));
            }
            if !self.await_batch().await? {
                return Ok(Stop::Halted);
            }
            let mut view = self.begin().await?;
            let record = view
                .fetch_one(top.dataset, &top.key, Extra::None)
                .await?
                .filter(|record| !view.context().is_held(record));
            let Some(timing) = record
                .and_then(|record| self.eligible(&view.context(), &record).ok())
                .filter(|_| survey.is_current(&view))
            else {
                return Ok(Stop::Overtaken);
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
                        return Ok(Stop::Overtaken);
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
                        return Ok(Stop::Overtaken);
                    }
                    let order = graph.settle(schema, &view.context());
                    (steps(&graph, &order, |_| cause), Some((dataset, records)))
                }
                Piece::Referrers { reference, records, .. } => {
                    if !records.iter().all(|record| {
                        Detachment::is_allowed(&view.context(), &schema.references[reference], record)
                    }) {
                        return Ok(Stop::Overtaken);
                    }
                    let Some(dataset) = records.first().map(|record| record.dataset) else { continue };
                    let records = records.iter().map(|record| (Arc::clone(record), cause)).collect();
                    (vec![Step { dataset, operation: Operation::Detach(reference), records }], None)
                }
            };
            let carried = match self.execute(view, &steps, true).await {
                Err(error) if error.store_kind() == Some(ErrorKind::Rejected) => {
                    return Ok(Stop::Failed(error.to_string()));
                }
                outcome => outcome?,
            };
            passes = if carried == Carried::Again { passes + 1 } else { 0 };
            match (carried, piece) {
                (Carried::Again, _) if passes >= PASSES => return Ok(Stop::Failed(UNSETTLED.to_owned())),
                (Carried::Again, Some((dataset, records))) => walk.repeat(schema, dataset, &records),
                (Carried::TooBig, Some((dataset, records))) => walk.split(schema, dataset, &records),
                _ => self.finish_batch().await,
            }
            if let Some(error) = &self.trouble.error {
                return Ok(Stop::Failed(error.clone()));
            }
        }
        Ok(Stop::Finished)
    }
}
