//! Predicting when each action will reach a record, for reports and for comparing two policies.

use super::{EvalContext, LoadedRecord, ReasonCollector, Schedule};
use crate::base::time::PAST;
use crate::base::{Instant, NEVER};
use crate::policy::{Action, Needs};

/// When one action is expected to reach a record, if holds are ignored.
#[derive(Debug, Default)]
pub(crate) struct Outlook {
    /// The date of the action. `None` means never, unless the record changes.
    pub(crate) due: Option<Instant>,
    /// The names of the approvals that the action needs.
    pub(crate) approvals: Vec<String>,
}

impl EvalContext<'_> {
    /// Returns the record's outlook for each of [`Action::ALL`], in that order. `carriers` has the records that it would be
    /// deleted with, if a `cascade` can reach it.
    pub(crate) fn outlooks(
        &self,
        record: &LoadedRecord,
        carriers: &[&LoadedRecord],
    ) -> [Outlook; Action::ALL.len()] {
        Action::ALL.map(|action| {
            let mut floor = PAST;
            let mut needs = Needs::default();
            let mut soonest = (NEVER, Needs::default());
            // Only deletion reaches a record through its ancestors.
            for level in record.lineage().chain(carriers.iter().copied()).take(if action == Action::Delete {
                usize::MAX
            } else {
                1
            }) {
                let floors = self.floors(level, action, &mut ReasonCollector::off());
                floor = floor.max(floors.floored).max(floors.unreadable);
                needs = needs.and(self.needs(level, action));
                if let Schedule::At(timing) = self.schedule(level, action, &mut ReasonCollector::off())
                    && timing.due.max(floor) < soonest.0
                {
                    soonest = (timing.due.max(floor), needs);
                }
            }
            let approvals = soonest
                .1
                .iter()
                .map(|procedure| self.compiled.policy.model.procedures[procedure].name.clone());
            Outlook { due: Some(soonest.0).filter(|due| *due != NEVER), approvals: approvals.collect() }
        })
    }
}
