//! Collects the approvals and the archives that justify a transaction's writes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Step, StepRecord};
use crate::base::{ApprovalId, ArchiveId, ErrorKind, StoreError};
use crate::engine::Result;
use crate::engine::approval::ledger::{ApprovalKind, ApprovalLedger};
use crate::engine::load::View;
use crate::eval::LoadedRecord;
use crate::policy::Needs;

/// For each record of a batch, the archives that have it and the approvals that allow its disposal.
#[derive(Default)]
pub(super) struct Grounds {
    pub(super) archives: BTreeMap<StepRecord, Vec<ArchiveId>>,

    pub(super) approvals: BTreeMap<StepRecord, Vec<ApprovalId>>,
    pub(super) approvers: BTreeMap<ApprovalId, BTreeSet<String>>,
}

impl Grounds {
    /// Checks, just before a write, that every record has the approvals that it needs and that none was refused. With
    /// `spend`, it also uses those approvals up.
    pub(super) async fn obtain(view: &mut View<'_>, steps: &[Step], spend: bool) -> Result<Grounds> {
        let mut grounds = Grounds::default();
        if view.schema().compiled.policy.model.procedures.is_empty() {
            return Ok(grounds);
        }
        let mut ledger = ApprovalLedger::open(view).await?;
        let mut spent = Vec::new();
        for (position, step) in steps.iter().enumerate() {
            let Some(action) = step.operation.action() else { continue };
            let needs: Vec<Needs> = step
                .records
                .iter()
                .map(|(record, cause)| cause.needs.and(view.context().needs(record, action)))
                .collect();
            let step_records: Vec<Arc<LoadedRecord>> =
                step.records.iter().map(|(record, _)| Arc::clone(record)).collect();
            let vetoes: Needs =
                step_records.iter().map(|record| view.context().vetoes(record, action)).collect();
            for matter in vetoes.iter().map(|procedure| ApprovalKind { action, procedure }) {
                let standings = ledger.standings(view, matter, &step_records).await?;
                let mut with_standings = step_records.iter().zip(standings);
                if with_standings.any(|(record, standing)| {
                    standing.is_refused() && view.context().vetoes(record, action).has(matter.procedure)
                }) {
                    return Err(StoreError::new(
                        ErrorKind::Rejected,
                        "a reviewer refused the disposal of a record in its family",
                    )
                    .into());
                }
            }
            for procedure in needs.iter().copied().collect::<Needs>().iter() {
                let matter = ApprovalKind { action, procedure };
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
                    grounds.approvals.entry((position, row)).or_default().push(id);
                    grounds
                        .approvers
                        .entry(id)
                        .or_insert_with(|| ledger.approvers(id).map(str::to_owned).collect());
                }
                spent.extend(spend.then_some((matter, records)));
            }
        }
        // This comes last, because one approval covers all of a record's steps for the same action.
        for (matter, records) in spent {
            ledger.spend(view, matter, &records).await?;
        }
        Ok(grounds)
    }
}
