//! Keeping back what lacks an approval, and putting it forward.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Sweeper;
use super::step::Step;
use crate::base::{ApprovalId, ArchiveId, ErrorKind, StoreError};
use crate::engine::Result;
use crate::engine::approval::ledger::{ApprovalLedger, Matter, Nomination, nomination};
use crate::engine::approval::review::Review;
use crate::engine::load::members::Members;
use crate::engine::load::{RootRecord, View};
use crate::eval::{LoadedRecord, Timing};
use crate::policy::{Action, Needs};
use crate::store::Access;

/// The records that one action reaches together, top first, and why it is due.
pub(super) type Party = (Vec<Arc<LoadedRecord>>, Timing);

/// The approvals and archives under which one transaction writes.
#[derive(Default)]
pub(super) struct Clearance {
    pub(super) archives: BTreeMap<(usize, usize), Vec<ArchiveId>>,
    /// By the position of the step, and of the record in it.
    pub(super) approvals: BTreeMap<(usize, usize), Vec<ApprovalId>>,
    pub(super) approvers: BTreeMap<ApprovalId, BTreeSet<String>>,
}

impl Sweeper<'_> {
    /// Reviews families that nothing else keeps, and notes those that have yet to be put forward.
    pub(super) async fn review(
        &mut self,
        view: &mut View<'_>,
        action: Action,
        parties: &[Party],
    ) -> Result<Vec<Review>> {
        let context = view.context();
        let mut reviews: Vec<Review> = parties.iter().map(|_| Review::default()).collect();
        for ((members, _), review) in parties.iter().zip(&mut reviews) {
            review.take_in(&context, members, action, self.on_request);
        }
        let all: Needs = reviews.iter().map(Review::concerns).collect();
        if all.is_empty() {
            return Ok(reviews);
        }
        let mut ledger = ApprovalLedger::open(view).await?;
        for matter in all.iter().map(|procedure| Matter { action, procedure }) {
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
        let nominates = self.nominates();
        for matter in all.iter().map(|procedure| Matter { action, procedure }).filter(|_| nominates) {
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
        reviews.chunks(1).for_each(|review| self.note_unfinished(review));
        Ok(reviews)
    }

    /// As [`Sweeper::review`], for the deletion of a family that is too large to load.
    pub(super) async fn review_large(&mut self, top: &RootRecord, timing: Timing) -> Result<Review> {
        let review = Review::of(self.reader, top, Action::Delete, self.on_request).await?;
        self.note_unfinished(std::slice::from_ref(&review));
        for matter in review.unasked().into_iter().filter(|_| self.nominates()).collect::<Vec<_>>() {
            let mut members = Members::new(self.reader.schema, top, Action::Delete);
            loop {
                let mut view = self.reader.open(Access::Read).await?;
                let Some(records) = members.next(&mut view).await? else { break };
                self.nominations
                    .extend((!records.is_empty()).then(|| nomination(&view, matter, top, records, timing)));
                drop(view);
                self.nominate().await?;
            }
        }
        Ok(review)
    }

    /// Puts forward what the last batch found unasked, in a transaction of its own.
    pub(super) async fn nominate(&mut self) -> Result<()> {
        let nominations = std::mem::take(&mut self.nominations);
        let Some(writer) = self.writer.as_ref().filter(|_| !nominations.is_empty()) else { return Ok(()) };
        let mut view = self.reader.open(Access::Dispose).await?;
        for nomination in &nominations {
            ApprovalLedger::enrol(&mut view, nomination, writer.actor, None).await?;
        }
        Ok(view.tx.commit().await?)
    }

    fn nominates(&self) -> bool {
        self.writer.is_some() && !self.on_request
    }

    /// An approval is not used up while its records, or others that must go with them, wait only for another one.
    pub(super) fn note_unfinished(&mut self, together: &[Review]) {
        let waits = |review: &Review| !review.reasons(self.reader.schema).is_empty();
        if !together.iter().any(Review::is_refused) && together.iter().any(waits) {
            let standings = together.iter().flat_map(|review| &review.standings);
            self.unfinished.extend(standings.filter_map(|(_, standing)| standing.approval()));
        }
    }
}

impl Clearance {
    /// The last check before a write: every record that needs an approval has it. With `spend`, it uses those approvals up.
    pub(super) async fn obtain(view: &mut View<'_>, steps: &[Step], spend: bool) -> Result<Clearance> {
        let mut clearance = Clearance::default();
        if view.schema().compiled.policy.model.procedures.is_empty() {
            return Ok(clearance);
        }
        let mut ledger = ApprovalLedger::open(view).await?;
        for (position, step) in steps.iter().enumerate() {
            let Some(action) = step.operation.action() else { continue };
            let needs: Vec<Needs> = step
                .records
                .iter()
                .map(|(record, cause)| cause.needs.and(view.context().needs(record, action)))
                .collect();
            let all: Vec<Arc<LoadedRecord>> =
                step.records.iter().map(|(record, _)| Arc::clone(record)).collect();
            let vetoes: Needs = all.iter().map(|record| view.context().vetoes(record, action)).collect();
            for matter in vetoes.iter().map(|procedure| Matter { action, procedure }) {
                let standings = ledger.standings(view, matter, &all).await?;
                let mut each = all.iter().zip(standings);
                if each.any(|(record, own)| {
                    own.is_refused() && view.context().vetoes(record, action).has(matter.procedure)
                }) {
                    return Err(StoreError::new(
                        ErrorKind::Rejected,
                        "a reviewer kept back one of its family",
                    )
                    .into());
                }
            }
            for procedure in needs.iter().copied().collect::<Needs>().iter() {
                let matter = Matter { action, procedure };
                let rows = (0..needs.len()).filter(|&row| needs[row].has(procedure)).collect::<Vec<_>>();
                let records: Vec<Arc<LoadedRecord>> =
                    rows.iter().map(|&row| Arc::clone(&step.records[row].0)).collect();
                for (row, standing) in rows.into_iter().zip(ledger.standings(view, matter, &records).await?) {
                    let lacking = || {
                        StoreError::new(
                            ErrorKind::Rejected,
                            "its family gained a record, or lost its approval, while it was being deleted",
                        )
                    };
                    let id = standing.approval().ok_or_else(lacking)?;
                    clearance.approvals.entry((position, row)).or_default().push(id);
                    clearance
                        .approvers
                        .entry(id)
                        .or_insert_with(|| ledger.approvers(id).map(str::to_owned).collect());
                }
                if spend {
                    ledger.spend(view, matter, &records).await?;
                }
            }
        }
        Ok(clearance)
    }
}
