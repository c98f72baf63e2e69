//! Soft-deletes, anonymises and moves a batch of records.

use crate::eval::{EvalContext, Timing};
use std::collections::BTreeMap;
use std::sync::Arc;

use super::batch::{Attempt, Batch};
use super::executor::Extent;
use super::large_families::{FAMILY_KEPT_CHANGING, RESTARTS};
use super::selection::{CHANGES, Eligible};
use super::tally::Tally;
use crate::base::{ErrorKind, Key, StoreError};
use crate::engine::load::{CascadeGraph, FamilySurvey, LoadOptions, RootRecord, View};
use crate::engine::report::{Failure, Leftover};
use crate::engine::write::{Cause, Operation, Step};
use crate::engine::{Result, load};
use crate::eval::{Obstacles, Route, Status};
use crate::policy::{Action, DatasetId, Needs};

/// How many other pseudonyms to try when a record's pseudonym is already in use.
const PSEUDONYM_ATTEMPTS: u32 = 100;

impl Batch<'_, '_> {
    /// Applies the changes that are due for these records, in one transaction. For a single record with too many
    /// descendants to load, `survey` gives the result of checking them.
    pub(super) async fn try_change(
        &mut self,
        keys: &[Key],
        survey: Option<&FamilySurvey>,
    ) -> Result<Attempt> {
        let dataset = self.dataset;
        let mut attempt = 0;
        loop {
            let (mut view, records, mut tally) = self.claim(keys).await?;
            let eligible =
                self.run.selection.eligible_for_change(&mut view, dataset, records, &mut tally).await?;
            let Some(obstacles) = self.held_below(&mut view, dataset, &eligible, survey).await? else {
                return Ok(Attempt::TooBig);
            };

            let holds = Arc::clone(&view.holds);
            let now = view.now;
            let context = self.run.reader.context(&holds, now);
            let mut free = Vec::new();
            for ((record, mut actions), mut obstacles) in eligible.into_iter().zip(obstacles) {
                // Only a descendant's erasure can block a change to a row, and a soft delete does not hinder that.
                if obstacles.status(now) == Some(Status::Blocked) && actions[0].0 == Action::SoftDelete {
                    actions.truncate(1);
                    obstacles = Obstacles::default();
                }
                if context.is_held(&record) || obstacles.status(now).is_some() {
                    let status =
                        obstacles.status(now).filter(|_| !context.is_held(&record)).unwrap_or(Status::Held);
                    self.run.selection.leave(
                        &context,
                        &record,
                        (actions[0].0, status),
                        obstacles,
                        &mut tally,
                    );
                } else {
                    for action in CHANGES
                        .into_iter()
                        .filter(|&action| context.eligible(&record, action) == Err(Status::Unreadable))
                    {
                        self.run.selection.leave(
                            &context,
                            &record,
                            (action, Status::Unreadable),
                            Obstacles::default(),
                            &mut tally,
                        );
                    }
                    free.push((record, actions));
                }
            }
            self.withhold_changes(&mut view, &mut free, &mut tally).await?;
            let outcome =
                self.execute(view, &steps(&context, dataset, &free, attempt), Extent::WholeFamilies).await;
            self.sizer.observe(keys.len(), self.run.reader.engine.clock.now() - now.holds);
            let clashed =
                outcome.as_ref().is_err_and(|error| error.store_kind() == Some(ErrorKind::Duplicate));
            if clashed && keys.len() == 1 && attempt < PSEUDONYM_ATTEMPTS {
                attempt += 1;
                continue;
            }
            let error = outcome.as_ref().err().map(Failure::of);
            for (record, actions) in free.iter().filter(|_| error.is_some()) {
                tally.count(dataset, Leftover::Failed, 1);
                let route = || Route::own(&context, record, actions[0].0, Obstacles::default());
                tally.list(context.compiled, record, Leftover::Failed, error.as_ref(), route);
            }
            return Ok(Attempt::of(outcome, tally));
        }
    }

    /// Removes from `free` the changes that lack an approval, and counts the records that have no change left.
    async fn withhold_changes(
        &mut self,
        view: &mut View<'_>,
        free: &mut Vec<Eligible>,
        tally: &mut Tally,
    ) -> Result<()> {
        for action in
            CHANGES.into_iter().filter(|_| !self.run.reader.engine.policy.model.procedures.is_empty())
        {
            let party = |(record, actions): &Eligible| {
                let members =
                    actions.iter().filter(|(scheduled, _)| *scheduled == action).map(|_| Arc::clone(record));
                let timing =
                    actions.iter().find(|(scheduled, _)| *scheduled == action).unwrap_or(&actions[0]).1;
                (members.collect(), timing)
            };
            let parties: Vec<_> = free.iter().map(party).collect();
            for ((record, actions), review) in
                free.iter_mut().zip(self.run.gate.review(view, action, &parties).await?)
            {
                let mut obstacles = Obstacles::default();
                if review.add_to(view.schema(), &mut obstacles) {
                    actions.retain(|(scheduled, _)| *scheduled != action);
                    if actions.is_empty() {
                        self.run.selection.leave(
                            &view.context(),
                            record,
                            (action, Status::AwaitingApproval),
                            obstacles,
                            tally,
                        );
                    }
                }
            }
            free.retain(|(_, actions)| !actions.is_empty());
        }
        Ok(())
    }

    /// Changes a record that has too many descendants to check in the same transaction.
    pub(super) async fn change_with_large_family(&mut self, top: RootRecord) -> Result<Attempt> {
        for _ in 0..RESTARTS {
            let survey = load::survey(
                self.run.reader,
                &top,
                (Action::Anonymize, self.run.options.family_size),
                &mut |_, _| {},
            )
            .await?;
            match self.try_change(std::slice::from_ref(&top.key), Some(&survey)).await? {
                Attempt::TooBig => {}
                finished => return Ok(finished),
            }
        }
        Err(StoreError::new(
            ErrorKind::Contended,
            format!("a record was left because {FAMILY_KEPT_CHANGING}"),
        )
        .into())
    }

    /// Returns, for each record, the obstacles among its descendants, such as holds. It returns `None` if the
    /// descendants cannot be checked in this transaction.
    async fn held_below(
        &self,
        view: &mut View<'_>,
        dataset: DatasetId,
        eligible: &[Eligible],
        survey: Option<&FamilySurvey>,
    ) -> Result<Option<Vec<Obstacles>>> {
        let compiled = &view.schema().compiled;
        if let Some(survey) = survey {
            return Ok(survey.is_current(view).then(|| vec![survey.obstacles.clone(); eligible.len()]));
        }
        let is_objects = compiled.source(dataset).is_some();
        if !is_objects
            && view.holds.is_empty()
            && view.holds.erasures.all.is_empty()
            && compiled.family(dataset)[1..].iter().all(|&below| compiled.datasets[below].hold_flag.is_none())
        {
            return Ok(Some(vec![Obstacles::default(); eligible.len()]));
        }
        let roots = eligible.iter().map(|(record, _)| Arc::clone(record)).collect();
        let action = if is_objects { Action::Transition } else { Action::Anonymize };
        let how = LoadOptions { action, budget: Some(self.run.options.family_size), within: None };
        let graph = CascadeGraph::gather(view, dataset, roots, how).await?;
        Ok(graph.map(|graph| graph.families.into_iter().map(|family| family.obstacles).collect()))
    }
}

fn steps(context: &EvalContext<'_>, dataset: DatasetId, free: &[Eligible], attempt: u32) -> Vec<Step> {
    let mut grouped = BTreeMap::<Operation, Vec<_>>::new();
    for (record, actions) in free {
        let mut add = |operation: Operation, timing: Timing| {
            grouped
                .entry(operation)
                .or_default()
                .push((Arc::clone(record), Cause { dataset, timing, needs: Needs::default() }));
        };
        for &(action, timing) in actions {
            match action {
                Action::SoftDelete => add(Operation::SoftDelete, timing),
                Action::Transition => add(Operation::Transition, timing),
                Action::Anonymize => {
                    for (group, own) in context.due_rewrites(record) {
                        add(
                            Operation::Anonymize { group, attempt },
                            Timing { due: own.due.max(timing.due), ..own },
                        );
                    }
                }
                Action::Delete | Action::Shred => {}
            }
        }
    }
    grouped.into_iter().map(|(operation, records)| Step { dataset, operation, records }).collect()
}
