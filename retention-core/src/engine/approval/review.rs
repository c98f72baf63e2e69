//! Collects the approval state of one family, of any size.

use std::sync::Arc;

use super::ledger::{ApprovalKind, ApprovalLedger, Standing};
use crate::base::{ApprovalId, Reason};
use crate::engine::Result;
use crate::engine::load::members::Members;
use crate::engine::load::{Reader, RootRecord};
use crate::engine::schema::Schema;
use crate::eval::{EvalContext, LoadedRecord, Obstacles};
use crate::policy::{Action, Needs};
use crate::store::Access;

/// The approvals that a family needs, and its standing with each.
#[derive(Default)]
pub(crate) struct Review {
    pub(crate) needs: Needs,
    /// The procedures in which a refusal keeps the family, even if it does not need their approval.
    vetoes: Needs,
    /// The family's standing with each procedure that it needs.
    pub(crate) standings: Vec<(ApprovalKind, Standing)>,
    /// The approved requests that include any of the family's records.
    pub(crate) approvals: Vec<ApprovalId>,
}

impl Review {
    /// Reviews the family of `top`, reading its members a page at a time.
    pub(crate) async fn of(
        reader: &Reader<'_>,
        top: &RootRecord,
        action: Action,
        on_request: bool,
    ) -> Result<Review> {
        let mut review = Review::default();
        if reader.schema.compiled.policy.model.procedures.is_empty() {
            return Ok(review);
        }
        let mut view = reader.open(Access::Read).await?;
        let mut members = Members::new(reader.schema, top, action);
        while let Some(records) = members.next(&mut view).await? {
            review.add_needs(&view.context(), &records, action, on_request);
        }
        let mut ledger = ApprovalLedger::open(&mut view).await?;
        for matter in review.concerns().iter().map(|procedure| ApprovalKind { action, procedure }) {
            let mut members = Members::new(reader.schema, top, action);
            while let Some(records) = members.next(&mut view).await? {
                review.add(matter, &ledger.standings(&mut view, matter, &records).await?);
            }
        }
        Ok(review)
    }

    /// Adds the approvals that these members of the family need.
    pub(crate) fn add_needs(
        &mut self,
        context: &EvalContext<'_>,
        members: &[Arc<LoadedRecord>],
        action: Action,
        on_request: bool,
    ) {
        for record in members {
            let needs =
                if on_request { context.needs_on_request(record) } else { context.needs(record, action) };
            self.needs = self.needs.and(needs);
            self.vetoes = self.vetoes.and(context.vetoes(record, action));
        }
    }

    /// Returns the procedures that the family needs, or in which a refusal would keep it.
    pub(crate) fn concerns(&self) -> Needs {
        self.needs.and(self.vetoes)
    }

    /// Adds the standings of some members of the family.
    pub(crate) fn add(&mut self, matter: ApprovalKind, standings: &[Standing]) {
        let is_needed = self.needs.has(matter.procedure);
        for &standing in standings.iter().filter(|standing| is_needed || standing.is_refused()) {
            match self.standings.iter_mut().find(|(known, _)| *known == matter) {
                Some((_, worst)) => *worst = standing.max(*worst),
                None => self.standings.push((matter, standing)),
            }
            self.approvals.extend(standing.approval().filter(|id| !self.approvals.contains(id)));
        }
    }

    /// Returns the reasons that keep the family. The list is empty once the family is approved.
    pub(crate) fn reasons(&self, schema: &Schema) -> Vec<Reason> {
        self.standings
            .iter()
            .filter_map(|(matter, standing)| standing.reason(&schema.compiled, *matter))
            .collect()
    }

    /// Adds the reasons that keep the family to its obstacles, and returns whether there are any.
    pub(crate) fn add_to(&self, schema: &Schema, obstacles: &mut Obstacles) -> bool {
        let reasons = self.reasons(schema);
        reasons.iter().for_each(|reason| obstacles.await_approval(reason.clone()));
        !reasons.is_empty()
    }

    pub(crate) fn is_refused(&self) -> bool {
        self.standings.iter().any(|(_, standing)| standing.is_refused())
    }

    /// Returns the approvals that have yet to be requested. After a refusal it returns none, because asking anyone else
    /// would be pointless.
    pub(crate) fn unasked(&self) -> Vec<ApprovalKind> {
        let unasked = self
            .standings
            .iter()
            .filter(|(_, standing)| *standing == Standing::Unasked && !self.is_refused());
        unasked.map(|(matter, _)| *matter).collect()
    }
}
