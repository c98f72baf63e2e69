//! Erasing a record that several people share. Each is taken out of it in turn, and it is erased with the last.

use super::{EvalContext, Id, LoadedRecord, Progress, ReasonCollector, Schedule, Timing};
use crate::base::{Reason, finite};
use crate::policy::Action;

impl EvalContext<'_> {
    /// Returns the people who have not been taken out of the record, each with the group of rewrites that would do so.
    fn sharers<'r>(&'r self, record: &'r LoadedRecord) -> impl Iterator<Item = (usize, Id<'r>)> {
        let spec = &self.compiled.datasets[record.dataset];
        spec.rewrites.groups.iter().enumerate().filter_map(move |(group, rewrites)| {
            let id = spec.people[rewrites.sharer?].id(record, self.compiled.calendar())?;
            let is_gone = id.is_known && (id.value.is_null() || record.progress(group) == Progress::Done);
            (!is_gone).then_some((group, id))
        })
    }

    /// Returns whether someone shares the record who is not the subject of one of these erasures.
    pub(crate) fn has_other_sharers(&self, record: &LoadedRecord, erasures: &[usize]) -> bool {
        let subjects = &self.holds.erasures.subjects;
        self.sharers(record).any(|(_, id)| !subjects.naming(id).any(|erasure| erasures.contains(&erasure)))
    }

    /// Returns whether the erasures that cover the record must leave it to someone else who shares it.
    pub(super) fn stays_for_others(&self, record: &LoadedRecord) -> bool {
        self.compiled.datasets[record.dataset].is_shared()
            && self.has_other_sharers(record, &self.covering(record).collect::<Vec<_>>())
    }

    /// Returns the action that ends the part that the covering erasures have in the record, if it is erased at all.
    pub(crate) fn erasure_action(&self, record: &LoadedRecord) -> Option<Action> {
        let action = self.compiled.erasure_action(record.dataset)?;
        Some(if self.stays_for_others(record) { Action::Anonymize } else { action })
    }

    /// Returns when an erasure applies the group of rewrites that takes one person out of the record.
    pub(super) fn take_out(
        &self,
        record: &LoadedRecord,
        group: usize,
        collector: &mut ReasonCollector,
    ) -> Schedule {
        let index = &self.holds.erasures;
        let sharer =
            self.sharers(record).find(|(own, _)| *own == group).filter(|_| self.stays_for_others(record));
        let theirs = sharer.into_iter().flat_map(|(_, id)| index.subjects.naming(id));
        let covering = theirs.filter(|erasure| self.covering(record).any(|covering| covering == *erasure));
        let Some(erasing) =
            covering.map(|erasure| &index.all[erasure]).min_by_key(|erasing| erasing.begun_at)
        else {
            return Schedule::NoRule;
        };
        let due = self.compiled.grace_end(erasing, record.dataset);
        collector.add(|| Reason::Erasure { request: erasing.request, due: finite(due) });
        Schedule::At(Timing { due, rule: None, trigger: None, request: Some(erasing.request) })
    }
}
