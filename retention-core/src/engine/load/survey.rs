//! Evaluating a whole family without holding it in memory.

use std::sync::Arc;

use super::view::Records;
use super::{CascadeGraph, Detachment, Extra, LoadOptions, Piece, Reader, RootRecord, View, Walk};
use crate::engine::Result;
use crate::eval::{EvalContext, HoldIndex, LoadedRecord, Obstacles};
use crate::policy::{Action, DatasetId};
use crate::store::Access;

/// Whatever prevents an action on the root of a family, as found by reading the whole family.
pub(crate) struct FamilySurvey {
    pub(crate) obstacles: Obstacles,
    /// Whether the family is blocked by a record that a run may yet delete.
    pub(crate) waits: bool,
    /// The holds as they were when the survey began.
    holds: Arc<HoldIndex>,
}

impl FamilySurvey {
    /// Returns whether the holds are unchanged since the survey began.
    pub(crate) fn is_current(&self, view: &View<'_>) -> bool {
        Arc::ptr_eq(&self.holds, &view.holds)
    }

    /// Adds `records` to the survey, and their descendants too if `options` has a budget. Returns false if they exceed
    /// it.
    async fn add(
        &mut self,
        view: &mut View<'_>,
        (dataset, records): (DatasetId, Records),
        options: LoadOptions<'_>,
        visit: &mut (dyn FnMut(&EvalContext<'_>, &LoadedRecord) + Send),
    ) -> Result<bool> {
        let Some(graph) = CascadeGraph::gather(view, dataset, records, options).await? else {
            return Ok(false);
        };
        graph.members.iter().for_each(|member| visit(&view.context(), &member.record));
        for family in graph.families {
            self.obstacles.merge(family.obstacles);
            self.waits |= family.waits;
        }
        Ok(true)
    }
}

/// Reads the family in many short transactions, and calls `visit` once for each of its records.
pub(crate) async fn survey(
    reader: &Reader<'_>,
    top: &RootRecord,
    (action, budget): (Action, usize),
    visit: &mut (dyn FnMut(&EvalContext<'_>, &LoadedRecord) + Send),
) -> Result<FamilySurvey> {
    let schema = reader.schema;
    let deep = LoadOptions { action, budget: Some(budget), within: Some(top) };
    let shallow = LoadOptions { budget: None, ..deep };
    let mut view = reader.open(Access::Read).await?;
    let mut survey =
        FamilySurvey { obstacles: Obstacles::default(), waits: false, holds: Arc::clone(&view.holds) };
    let records = view.fetch_one(top.dataset, &top.key, Extra::None).await?.into_iter().collect();
    survey.add(&mut view, (top.dataset, records), shallow, visit).await?;
    drop(view);

    let mut walk = Walk::new(schema, top, action, budget);
    while !walk.is_finished() {
        let mut view = reader.open(Access::Read).await?;
        match walk.step(&mut view).await? {
            Piece::Nothing => {}
            Piece::Descendants { dataset, records } => {
                records
                    .iter()
                    .for_each(|record| survey.obstacles.add_descendant(&view.context(), record, action));
                if !survey.add(&mut view, (dataset, records.clone()), deep, visit).await? {
                    walk.split(schema, dataset, &records);
                    if records.len() == 1 {
                        survey.add(&mut view, (dataset, records), shallow, visit).await?;
                    }
                }
            }
            Piece::Referrers { reference, target, records, complete } => {
                let context = view.context();
                let reference = &schema.references[reference];
                let held = records.iter().any(|record| !Detachment::is_allowed(&context, reference, record));
                if held || !complete {
                    let descendant = Some(&*target).filter(|target| !top.is(context.compiled, target));
                    survey.obstacles.block(&context, descendant, reference.reason(schema, held));
                }
            }
        }
    }
    Ok(survey)
}

/// Returns the obstacles to an action on one record. It loads the family at once if that fits the budget, and surveys
/// it in pieces otherwise.
pub(crate) async fn assess(
    reader: &Reader<'_>,
    top: &RootRecord,
    action: Action,
    budget: usize,
) -> Result<Obstacles> {
    let mut view = reader.open(Access::Read).await?;
    let records = view.fetch_one(top.dataset, &top.key, Extra::None).await?.into_iter().collect();
    let options = LoadOptions { action, budget: Some(budget), within: None };
    if let Some(mut graph) = CascadeGraph::gather(&mut view, top.dataset, records, options).await? {
        graph.settle(reader.schema, &view.context());
        return Ok(graph.families.pop().map(|family| family.obstacles).unwrap_or_default());
    }
    drop(view);
    Ok(survey(reader, top, (action, budget), &mut |_, _| {}).await?.obstacles)
}
