//! Judging a whole family without holding it in memory.

use std::sync::Arc;

use super::view::Records;
use super::{Detachment, Extra, Forest, Gathering, Piece, Reader, Top, View, Walk};
use crate::Action;
use crate::eligibility::{Facts, HoldIndex, Judge, Obstacles};
use crate::engine::Result;
use crate::store::Access;

/// What a family has against an action on its top record.
pub(in crate::engine) struct Survey {
    pub(in crate::engine) obstacles: Obstacles,
    /// Whether it is blocked by a record that a run may yet delete.
    pub(in crate::engine) waits: bool,
    /// The holds as they were when the survey began.
    holds: Arc<HoldIndex>,
}

impl Survey {
    /// Whether no hold has been placed or changed since the survey began.
    pub(in crate::engine) fn is_current(&self, view: &View<'_>) -> bool {
        Arc::ptr_eq(&self.holds, &view.holds)
    }

    /// Takes in `records` and, with a budget, all that is below them. Returns false if that is too much.
    async fn add(
        &mut self,
        view: &mut View<'_>,
        (dataset, records): (usize, Records),
        how: Gathering<'_>,
        visit: &mut (dyn FnMut(&Judge<'_>, &Facts) + Send),
    ) -> Result<bool> {
        let Some(forest) = Forest::gather(view, dataset, records, how).await? else { return Ok(false) };
        forest.members.iter().for_each(|member| visit(&view.judge(), &member.facts));
        for family in forest.families {
            self.obstacles.merge(family.obstacles);
            self.waits |= family.waits;
        }
        Ok(true)
    }
}

/// Reads the family in many short transactions, and calls `visit` once for each of its records.
pub(in crate::engine) async fn survey(
    reader: &Reader<'_>,
    top: &Top,
    (action, budget): (Action, usize),
    visit: &mut (dyn FnMut(&Judge<'_>, &Facts) + Send),
) -> Result<Survey> {
    let schema = reader.schema;
    let deep = Gathering { action, budget: Some(budget), within: Some(top) };
    let shallow = Gathering { budget: None, ..deep };
    let mut view = reader.open(Access::Read).await?;
    let mut survey = Survey { obstacles: Obstacles::default(), waits: false, holds: Arc::clone(&view.holds) };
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
                    .for_each(|facts| survey.obstacles.add_descendant(&view.judge(), facts, action));
                if !survey.add(&mut view, (dataset, records.clone()), deep, visit).await? {
                    walk.split(schema, dataset, &records);
                    if records.len() == 1 {
                        survey.add(&mut view, (dataset, records), shallow, visit).await?;
                    }
                }
            }
            Piece::Referrers { reference, target, records, complete } => {
                let judge = view.judge();
                let reference = &schema.references[reference];
                let held = records.iter().any(|facts| !Detachment::is_allowed(&judge, reference, facts));
                if held || !complete {
                    let descendant = Some(&*target).filter(|target| target.dataset != top.dataset);
                    survey.obstacles.block(&judge, descendant, reference.reason(schema, held));
                }
            }
        }
    }
    Ok(survey)
}

/// The obstacles to an action on one record, whatever the size of its family.
pub(in crate::engine) async fn assess(
    reader: &Reader<'_>,
    top: &Top,
    action: Action,
    budget: usize,
) -> Result<Obstacles> {
    let mut view = reader.open(Access::Read).await?;
    let records = view.fetch_one(top.dataset, &top.key, Extra::None).await?.into_iter().collect();
    let how = Gathering { action, budget: Some(budget), within: None };
    if let Some(mut forest) = Forest::gather(&mut view, top.dataset, records, how).await? {
        forest.settle(reader.schema, &view.judge());
        return Ok(forest.families.pop().map(|family| family.obstacles).unwrap_or_default());
    }
    drop(view);
    Ok(survey(reader, top, (action, budget), &mut |_, _| {}).await?.obstacles)
}
