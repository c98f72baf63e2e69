//! Deletes a batch of records with their families.

use crate::engine::load::cascade::Member;
use crate::eval::CompiledPolicy;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::batch::{Attempt, Batch};
use super::executor::Extent;
use super::tally::Tally;
use crate::base::Key;
use crate::engine::Result;
use crate::engine::load::{CascadeGraph, LoadOptions, Order, View};
use crate::engine::report::{Failure, Leftover};
use crate::engine::write::{Cause, Operation, Step};
use crate::eval::{LoadedRecord, Status, Timing};
use crate::policy::{Action, DatasetId, Needs};

impl Batch<'_, '_> {
    pub(super) async fn try_delete(&mut self, keys: &[Key]) -> Result<Attempt> {
        let (view, records, mut tally) = self.claim(keys).await?;
        let eligible = self.run.selection.eligible_for_deletion(&view, records, &mut tally);
        self.delete_eligible(view, eligible, tally).await
    }

    /// Deletes the families that nothing keeps. The view must have locked their root records.
    pub(super) async fn delete_eligible(
        &mut self,
        mut view: View<'_>,
        eligible: Vec<(Arc<LoadedRecord>, Timing)>,
        mut tally: Tally,
    ) -> Result<Attempt> {
        let dataset = self.dataset;
        let (roots, timings): (Vec<_>, Vec<_>) = eligible.into_iter().unzip();
        let how =
            LoadOptions { action: Action::Delete, budget: Some(self.run.options.family_size), within: None };
        let Some(mut graph) = CascadeGraph::gather(&mut view, dataset, roots, how).await? else {
            return Ok(Attempt::TooBig);
        };

        let mut order = graph.settle(view.schema(), &view.context());
        let mut needs = vec![Needs::default(); timings.len()];
        if self.withhold_unapproved(&mut view, &mut graph, &order, &timings, &mut needs).await? {
            order = graph.settle(view.schema(), &view.context());
        }

        let holds = Arc::clone(&view.holds);
        let now = view.now;
        let began = view.now.holds;
        let steps = steps(&view.schema().compiled, &graph, &order, |family| Cause {
            dataset,
            timing: timings[family],
            needs: needs[family],
        });
        let outcome = self.execute(view, &steps, Extent::WholeFamilies).await;
        self.sizer.observe(timings.len(), self.run.reader.engine.clock.now() - began);

        let context = self.run.reader.context(&holds, now);
        let error = outcome.as_ref().err().map(Failure::of);
        let error = error.as_ref();
        let mut kinds = Vec::new();
        for ((family, root), goes) in graph.families.iter().zip(&graph.members).zip(order.goes) {
            let kind = match family.obstacles.status(now) {
                _ if goes => error.map(|_| Leftover::Failed),
                None | Some(Status::Blocked) if context.is_held(&root.record) => Some(Leftover::Held),
                status => status.and_then(Leftover::of),
            };
            if let Some(kind) = kind {
                tally.list(context.compiled, &root.record, kind, error, || {
                    self.run.selection.route(&context, &root.record, family.obstacles.clone())
                });
                tally.waits |= family.waits && kind == Leftover::Blocked;
            }
            kinds.push(kind);
        }
        for (position, member) in graph.members.iter().enumerate() {
            // A record that is in several families is counted with the first, unless another has deleted it.
            let mut copies = graph.copies(position);
            if copies.any(|copy| copy < position || kinds[graph.members[copy].family].is_none()) {
                continue;
            }
            if let Some(kind) = kinds[member.family]
                .filter(|_| self.run.selection.belongs_to(&context, &member.record, dataset))
            {
                tally.count(member.record.dataset, kind, 1);
            }
        }
        Ok(Attempt::of(outcome, tally))
    }

    /// Checks the approvals of the families that could be deleted, and fills in `needs`. Returns whether any family
    /// must now be kept because it lacks an approval.
    async fn withhold_unapproved(
        &mut self,
        view: &mut View<'_>,
        graph: &mut CascadeGraph,
        order: &Order,
        timings: &[Timing],
        needs: &mut [Needs],
    ) -> Result<bool> {
        if view.schema().compiled.policy.model.procedures.is_empty() {
            return Ok(false);
        }
        let mut parties: Vec<_> = timings.iter().map(|timing| (Vec::new(), *timing)).collect();
        for member in graph.members.iter().filter(|member| order.goes[member.family]) {
            parties[member.family].0.push(Arc::clone(&member.record));
        }
        let mut any_withheld = false;
        for (family, review) in
            self.run.gate.review(view, Action::Delete, &parties).await?.into_iter().enumerate()
        {
            needs[family] = review.needs;
            any_withheld |= review.add_to(view.schema(), &mut graph.families[family].obstacles);
        }
        Ok(any_withheld)
    }
}

/// Returns the steps that delete the families which nothing keeps. References are cleared first, and the rows are then
/// deleted round by round.
pub(super) fn steps(
    compiled: &CompiledPolicy,
    graph: &CascadeGraph,
    order: &Order,
    cause: impl Fn(usize) -> Cause,
) -> Vec<Step> {
    let mut grouped: BTreeMap<(usize, DatasetId, Operation), Vec<_>> = BTreeMap::new();
    let mut add = |round: usize, operation: Operation, record: &Arc<LoadedRecord>, family: usize| {
        grouped
            .entry((round, record.dataset, operation))
            .or_default()
            .push((Arc::clone(record), cause(family)));
    };
    let mut cleared = foldhash::HashSet::default();
    for detachment in graph.detachments.iter().filter(|detachment| order.goes[detachment.family]) {
        let goes_too = detachment
            .member
            .is_some_and(|member| graph.copies(member).any(|copy| order.rounds[copy].is_some()));
        let operation = if goes_too {
            Operation::Unlink(detachment.reference)
        } else {
            Operation::Detach(detachment.reference)
        };
        if !graph.has_copies || cleared.insert((detachment.reference, detachment.record.key(compiled))) {
            add(0, operation, &detachment.record, detachment.family);
        }
    }
    for &(reference, member) in &order.cuts {
        let Member { record, family, .. } = &graph.members[member];
        if !graph.has_copies || cleared.insert((reference, record.key(compiled))) {
            add(0, Operation::Unlink(reference), record, *family);
        }
    }
    for (position, (member, round)) in graph.members.iter().zip(&order.rounds).enumerate() {
        // A record that is in several families is deleted once, with the one that needs it gone first.
        let is_first = |round: &usize| {
            graph
                .copies(position)
                .all(|copy| order.rounds[copy].is_none_or(|other| (*round, position) <= (other, copy)))
        };
        if let Some(round) = round.filter(is_first) {
            add(round + 1, Operation::Delete, &member.record, member.family);
        }
    }
    grouped
        .into_iter()
        .map(|((_, dataset, operation), records)| Step { dataset, operation, records })
        .collect()
}
