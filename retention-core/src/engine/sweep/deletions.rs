//! Deleting a batch of records with their families.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::step::{Cause, Operation, Step};
use super::{Attempt, Job, Sweeper, Tally};
use crate::eligibility::{Facts, Judge, Notes, Obstacles, Route, Schedule, Timing};
use crate::engine::read::{Forest, Gathering, Order, View};
use crate::engine::{Leftover, Result};
use crate::policy::Needs;
use crate::{Action, Key, Status};

impl Sweeper<'_> {
    /// Keeps the records whose own rules and floors let them go, and counts the others.
    pub(super) fn ripe_for_deletion(
        &self,
        view: &View<'_>,
        records: Vec<Arc<Facts>>,
        tally: &mut Tally,
    ) -> Vec<(Arc<Facts>, Timing)> {
        let judge = view.judge();
        let mut ripe = Vec::with_capacity(records.len());
        for facts in records {
            match self.ripe(&judge, &facts) {
                Ok(timing) => ripe.push((facts, timing)),
                Err(status) => {
                    if let Some(kind) =
                        Leftover::of(status).filter(|_| !self.is_counted_elsewhere(&judge, &facts, status))
                    {
                        tally.leave(judge.book, &facts, kind, || {
                            self.route(&judge, &facts, Obstacles::default())
                        });
                    }
                }
            }
        }
        ripe
    }

    pub(super) async fn try_delete(&mut self, dataset: usize, keys: &[Key]) -> Result<Attempt> {
        let (view, records, mut tally) = self.claim(Job::Delete, dataset, keys).await?;
        let ripe = self.ripe_for_deletion(&view, records, &mut tally);
        self.delete_ripe(view, dataset, ripe, tally).await
    }

    /// Deletes those of the families that nothing keeps. The view must have locked their top records.
    pub(super) async fn delete_ripe(
        &mut self,
        mut view: View<'_>,
        dataset: usize,
        ripe: Vec<(Arc<Facts>, Timing)>,
        mut tally: Tally,
    ) -> Result<Attempt> {
        let (roots, timings): (Vec<_>, Vec<_>) = ripe.into_iter().unzip();
        let how = Gathering { action: Action::Delete, budget: Some(self.options.family_size), within: None };
        let Some(mut forest) = Forest::gather(&mut view, dataset, roots, how).await? else {
            return Ok(Attempt::TooBig);
        };

        let mut order = forest.settle(view.schema(), &view.judge());
        let mut needs = vec![Needs::default(); timings.len()];
        if self.withhold_unapproved(&mut view, &mut forest, &order, &timings, &mut needs).await? {
            order = forest.settle(view.schema(), &view.judge());
        }

        let holds = Arc::clone(&view.holds);
        let now = view.now;
        let began = view.now.holds;
        let steps =
            steps(&forest, &order, |family| Cause { dataset, timing: timings[family], needs: needs[family] });
        let outcome = self.carry_out(view, &steps, false).await;
        self.pace.observe(timings.len(), self.reader.engine.clock.now() - began);

        let judge = self.reader.judge(&holds, now);
        let error = outcome.as_ref().err().map(ToString::to_string);
        let error = error.as_deref();
        let mut kinds = Vec::new();
        for ((family, root), goes) in forest.families.iter().zip(&forest.members).zip(order.goes) {
            let kind = match family.obstacles.status(now) {
                _ if goes => error.map(|_| Leftover::Failed),
                None | Some(Status::Blocked) if judge.is_held(&root.facts) => Some(Leftover::Held),
                status => status.and_then(Leftover::of),
            };
            if let Some(kind) = kind {
                tally.list(judge.book, &root.facts, kind, error, || {
                    self.route(&judge, &root.facts, family.obstacles.clone())
                });
                tally.waits |= family.waits && kind == Leftover::Blocked;
            }
            kinds.push(kind);
        }
        for member in &forest.members {
            if let Some(kind) =
                kinds[member.family].filter(|_| self.belongs_to(&judge, &member.facts, dataset))
            {
                tally.count(member.facts.dataset, kind, 1);
            }
        }
        Ok(Attempt::of(outcome, tally))
    }

    /// Finds what the families that could go need, and says whether any now stays for want of it.
    async fn withhold_unapproved(
        &mut self,
        view: &mut View<'_>,
        forest: &mut Forest,
        order: &Order,
        timings: &[Timing],
        needs: &mut [Needs],
    ) -> Result<bool> {
        if view.schema().book.policy.model.procedures.is_empty() {
            return Ok(false);
        }
        let mut parties: Vec<_> = timings.iter().map(|timing| (Vec::new(), *timing)).collect();
        for member in forest.members.iter().filter(|member| order.goes[member.family]) {
            parties[member.family].0.push(Arc::clone(&member.facts));
        }
        let mut any = false;
        for (family, review) in self.review(view, Action::Delete, &parties).await?.into_iter().enumerate() {
            needs[family] = review.needs;
            any |= review.add_to(view.schema(), &mut forest.families[family].obstacles);
        }
        Ok(any)
    }

    /// Whether rules, or the request, and the record's own floors let it be deleted.
    pub(super) fn ripe(&self, judge: &Judge<'_>, facts: &Facts) -> std::result::Result<Timing, Status> {
        if self.on_request { judge.ripe_on_request(facts) } else { judge.ripe(facts, Action::Delete) }
    }

    pub(super) fn route(&self, judge: &Judge<'_>, facts: &Facts, obstacles: Obstacles) -> Route {
        if self.on_request {
            return Route::requested(judge, facts, obstacles);
        }
        Route::own(judge, facts, Action::Delete, obstacles)
    }

    /// Whether the sweep of the record's own dataset takes it up for deletion.
    pub(super) fn is_taken_up(&self, judge: &Judge<'_>, facts: &Facts) -> bool {
        self.selected[facts.dataset] && judge.ripe(facts, Action::Delete).is_ok()
    }

    /// A record that stays is counted once: by the sweep of the nearest of itself and its ancestors
    /// that is taken up. This says whether that is the sweep of `dataset`.
    pub(super) fn belongs_to(&self, judge: &Judge<'_>, facts: &Facts, dataset: usize) -> bool {
        !facts
            .lineage()
            .take_while(|level| level.dataset != dataset)
            .any(|level| self.is_taken_up(judge, level))
    }

    fn is_counted_elsewhere(&self, judge: &Judge<'_>, facts: &Facts, status: Status) -> bool {
        let has_started = |action| {
            matches!(
                judge.schedule(facts, action, &mut Notes::off()),
                Schedule::At(_) | Schedule::Unreadable(_)
            )
        };
        facts.lineage().skip(1).any(|ancestor| self.is_taken_up(judge, ancestor))
            || (status == Status::NotStarted && Action::IN_PLACE.into_iter().any(has_started))
    }
}

/// The writes that delete the families that go: references first, then the rows, round by round.
pub(super) fn steps(forest: &Forest, order: &Order, cause: impl Fn(usize) -> Cause) -> Vec<Step> {
    let mut grouped: BTreeMap<(usize, usize, Operation), Vec<_>> = BTreeMap::new();
    let mut add = |round: usize, operation: Operation, facts: &Arc<Facts>, family: usize| {
        grouped
            .entry((round, facts.dataset, operation))
            .or_default()
            .push((Arc::clone(facts), cause(family)));
    };
    for detachment in forest.detachments.iter().filter(|detachment| order.goes[detachment.family]) {
        let goes_too = detachment.own_family.is_some_and(|family| order.goes[family]);
        let operation = if goes_too {
            Operation::Unlink(detachment.reference)
        } else {
            Operation::Detach(detachment.reference)
        };
        add(0, operation, &detachment.facts, detachment.family);
    }
    for &(reference, member) in &order.cuts {
        add(0, Operation::Unlink(reference), &forest.members[member].facts, forest.members[member].family);
    }
    for (member, round) in forest.members.iter().zip(&order.rounds) {
        if let Some(round) = round {
            add(round + 1, Operation::Delete, &member.facts, member.family);
        }
    }
    grouped
        .into_iter()
        .map(|((_, dataset, operation), records)| Step { dataset, operation, records })
        .collect()
}
