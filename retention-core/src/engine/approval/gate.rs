//! Keeps the records that lack an approval from being disposed of, and submits them for approval.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::ledger::{ApprovalKind, ApprovalLedger, Nomination, nomination};
use super::review::Review;
use crate::base::{Actor, ApprovalId};
use crate::engine::Result;
use crate::engine::load::members::Members;
use crate::engine::load::{Reader, RootRecord, View};
use crate::engine::schema::Schema;
use crate::eval::{LoadedRecord, Timing};
use crate::policy::{Action, Needs};
use crate::store::Access;

/// The records that one action affects together, root first, and the timing that makes the action due.
pub(crate) type DueFamily = (Vec<Arc<LoadedRecord>>, Timing);

/// The approval state of one run or plan.
pub(crate) struct ApprovalGate<'a> {
    /// The actor who submits records for approval. It is `None` in a plan and in a deletion on request, which submit
    /// none.
    nominator: Option<&'a Actor>,
    on_request: bool,
    /// The records that the current batch has found, and that have yet to be submitted.
    nominations: Vec<Nomination>,
    /// The approved requests whose records still wait for another approval.
    pub(crate) unfinished: BTreeSet<ApprovalId>,
}

impl<'a> ApprovalGate<'a> {
    /// Creates the gate. `actor` is `None` for a plan.
    pub(crate) fn new(actor: Option<&'a Actor>, on_request: bool) -> Self {
        let nominator = actor.filter(|_| !on_request);
        ApprovalGate { nominator, on_request, nominations: Vec::new(), unfinished: BTreeSet::new() }
    }

    /// Checks the approvals of families that nothing else keeps, and remembers those that have yet to be submitted.
    pub(crate) async fn review(
        &mut self,
        view: &mut View<'_>,
        action: Action,
        parties: &[DueFamily],
    ) -> Result<Vec<Review>> {
        let context = view.context();
        let mut reviews: Vec<Review> = parties.iter().map(|_| Review::default()).collect();
        for ((members, _), review) in parties.iter().zip(&mut reviews) {
            review.add_needs(&context, members, action, self.on_request);
        }
        let procedures: Needs = reviews.iter().map(Review::concerns).collect();
        if procedures.is_empty() {
            return Ok(reviews);
        }
        let mut ledger = ApprovalLedger::open(view).await?;
        for matter in procedures.iter().map(|procedure| ApprovalKind { action, procedure }) {
            let mut concerned: Vec<_> = parties
                .iter()
                .zip(&mut reviews)
                .filter(|(_, review)| review.concerns().has(matter.procedure))
                .collect();
            let records: Vec<Arc<LoadedRecord>> =
                concerned.iter().flat_map(|((members, _), _)| members).cloned().collect();
            let mut standings = ledger.standings(view, matter, &records).await?.into_iter();
            for ((members, _), review) in &mut concerned {
                review.add(matter, &standings.by_ref().take(members.len()).collect::<Vec<_>>());
            }
        }
        let nominates = self.nominator.is_some();
        for matter in
            procedures.iter().map(|procedure| ApprovalKind { action, procedure }).filter(|_| nominates)
        {
            let unasked =
                parties.iter().zip(&reviews).filter(|(_, review)| review.unasked().contains(&matter));
            let records: Vec<_> = unasked
                .flat_map(|((members, timing), _)| members.iter().map(|record| (Arc::clone(record), *timing)))
                .collect();
            if let Some(dataset) = records.first().map(|(top, _)| top.dataset) {
                self.nominations.push(Nomination {
                    matter,
                    dataset,
                    records,
                    holds_checked: view.holds.ids().collect(),
                });
            }
        }
        reviews.chunks(1).for_each(|review| self.note_unfinished(view.schema(), review));
        Ok(reviews)
    }

    /// Does the same as [`ApprovalGate::review`], for the deletion of a family that is too large to load at once.
    pub(crate) async fn review_large(
        &mut self,
        reader: &Reader<'_>,
        top: &RootRecord,
        timing: Timing,
    ) -> Result<Review> {
        let review = Review::of(reader, top, Action::Delete, self.on_request).await?;
        self.note_unfinished(reader.schema, std::slice::from_ref(&review));
        for matter in review.unasked().into_iter().filter(|_| self.nominator.is_some()).collect::<Vec<_>>() {
            let mut members = Members::new(reader.schema, top, Action::Delete);
            loop {
                let mut view = reader.open(Access::Read).await?;
                let Some(records) = members.next(&mut view).await? else { break };
                self.nominations
                    .extend((!records.is_empty()).then(|| nomination(&view, matter, top, records, timing)));
                drop(view);
                self.nominate(reader).await?;
            }
        }
        Ok(review)
    }

    /// Submits the records that the last batch found to need approval, in a separate transaction.
    pub(crate) async fn nominate(&mut self, reader: &Reader<'_>) -> Result<()> {
        let nominations = std::mem::take(&mut self.nominations);
        let Some(actor) = self.nominator.filter(|_| !nominations.is_empty()) else { return Ok(()) };
        let mut view = reader.open(Access::Dispose).await?;
        for nomination in &nominations {
            ApprovalLedger::enrol(&mut view, nomination, actor, None).await?;
        }
        Ok(view.tx.commit().await?)
    }

    /// Remembers the approved requests among these reviews if any of the families still waits for another approval, and
    /// none was refused. Those requests must not count as used up yet.
    pub(crate) fn note_unfinished(&mut self, schema: &Schema, together: &[Review]) {
        let waits = |review: &Review| !review.reasons(schema).is_empty();
        if !together.iter().any(Review::is_refused) && together.iter().any(waits) {
            let standings = together.iter().flat_map(|review| &review.standings);
            self.unfinished.extend(standings.filter_map(|(_, standing)| standing.approval()));
        }
    }
}
