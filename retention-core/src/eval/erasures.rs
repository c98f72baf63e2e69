//! Erasures as the pure engine sees them. One stands in for the rules with `after`, and for nothing else.

use super::{
    Clause, ColumnRef, CompiledPolicy, Erasing, EvalContext, LoadedRecord, ReasonCollector, RunMode,
    Schedule, Timing,
};
use crate::base::{Instant, Reason, finite};
use crate::policy::{Action, DatasetId, OnErasure, Turn};

impl CompiledPolicy {
    pub(crate) fn on_erasure(&self, dataset: DatasetId) -> Option<OnErasure> {
        self.policy.model.datasets.get(dataset)?.erasure.declared
    }

    /// The action that ends the erasure of a dataset's records, if it declares one.
    pub(crate) fn erased_by(&self, dataset: DatasetId) -> Option<Action> {
        self.policy.model.datasets.get(dataset)?.erasure.action()
    }

    pub(crate) fn turn(&self, dataset: DatasetId, action: Action) -> Option<Turn> {
        self.policy.model.datasets.get(dataset)?.turn(action)
    }

    /// Whether an erasure deletes the dataset's records along with an ancestor, and only so.
    pub(crate) fn is_erased_with_parent(&self, dataset: DatasetId) -> bool {
        self.on_erasure(dataset).is_none()
            && self.lineage(dataset).find_map(|level| self.on_erasure(level)) == Some(OnErasure::Delete)
    }

    /// Whether a rule in the dataset's family, above or below it, names an approval.
    pub(crate) fn erasure_may_need_approval(&self, dataset: DatasetId) -> bool {
        self.lineage(dataset).any(|level| self.may_need_approval(level))
    }

    pub(crate) fn grace_end(&self, erasing: &Erasing, dataset: DatasetId) -> Instant {
        let grace = self.policy.model.datasets.get(dataset).and_then(|own| own.erasure.grace);
        grace.map_or(erasing.begun_at, |grace| self.calendar().add(erasing.begun_at, grace))
    }
}

impl EvalContext<'_> {
    pub(crate) fn is_erasing(&self) -> bool {
        self.mode != RunMode::Rules
    }

    /// The positions of the erasures that cover the record and that are being carried out.
    fn covering<'f>(&'f self, record: &'f LoadedRecord) -> impl Iterator<Item = usize> {
        record.covered_by().iter().copied().filter(|&at| self.mode.includes(&self.holds.erasures.all[at]))
    }

    pub(super) fn erasure(
        &self,
        record: &LoadedRecord,
        action: Action,
        collector: &mut ReasonCollector,
    ) -> Schedule {
        let first =
            self.covering(record).map(|at| &self.holds.erasures.all[at]).min_by_key(|own| own.begun_at);
        let (Some(erasing), Some(turn)) = (first, self.compiled.turn(record.dataset, action)) else {
            return Schedule::NoRule;
        };
        if action == Action::Anonymize && record.cover.get().is_some_and(|cover| cover.anonymized) {
            return Schedule::Done;
        }
        // A record that only `erase_by` names is encrypted with someone else's key.
        let is_theirs = |id| {
            self.holds
                .erasures
                .subjects
                .naming(id)
                .any(|at| self.holds.erasures.all[at].request == erasing.request)
        };
        if action == Action::Shred && !self.compiled.subject_of(record).is_some_and(is_theirs) {
            return Schedule::NoRule;
        }
        // While its deletion can be put to reviewers, the record stays as they are shown it.
        if turn == Turn::Instead
            && self.compiled.erasure_may_need_approval(record.dataset)
            && self.eligible(record, Action::Delete).is_ok()
        {
            return Schedule::NoRule;
        }
        let due = if turn == Turn::AtOnce {
            erasing.begun_at
        } else {
            self.compiled.grace_end(erasing, record.dataset)
        };
        collector.add(|| Reason::Erasure { request: erasing.request, due: finite(due) });
        Schedule::At(Timing { due, rule: None, trigger: None, request: Some(erasing.request) })
    }

    /// Whether a column is a soft delete's, and an erasure may have been what set it.
    pub(super) fn is_hidden_stamp(&self, record: &LoadedRecord, column: &ColumnRef) -> bool {
        record.lineage().nth(column.up).is_some_and(|level| {
            self.compiled.turn(level.dataset, Action::SoftDelete).is_some()
                && self.compiled.datasets[level.dataset]
                    .soft_delete
                    .as_ref()
                    .is_some_and(|stamp| stamp.name == column.name)
                && !record.get(column).is_null()
        })
    }

    /// Rules that go by a soft delete would take a record that an erasure has hidden past all that stops the erasure.
    pub(super) fn is_left_to_erasure(&self, record: &LoadedRecord, action: Action) -> bool {
        let clauses = self.compiled.datasets[record.dataset]
            .clauses
            .iter()
            .filter(|clause| self.compiled.rule(clause.rule).schedules(action));
        clauses.flat_map(Clause::columns).any(|column| {
            record.lineage().nth(column.up).is_some_and(|level| self.awaits_erasure(level))
                && self.is_hidden_stamp(record, column)
        })
    }

    /// Whether some erasure has yet to delete or anonymise the record.
    pub(crate) fn awaits_erasure(&self, record: &LoadedRecord) -> bool {
        let Some(cover) = record.cover.get().filter(|cover| !cover.by.is_empty()) else { return false };
        !(cover.anonymized && self.compiled.erased_by(record.dataset) == Some(Action::Anonymize))
    }

    /// Whether anonymising a record of `top` would hide this one, itself or a descendant, from an erasure that has yet to reach it.
    /// The record itself is spared only for its grace period, or it could stay identified for longer than the rules allow.
    pub(crate) fn would_be_disowned(&self, record: &LoadedRecord, top: DatasetId) -> bool {
        let Some(above) =
            self.compiled.policy.model.datasets.get(top).filter(|_| self.awaits_erasure(record))
        else {
            return false;
        };
        if record.dataset == top {
            return above.disowns()
                && record
                    .covered_by()
                    .iter()
                    .any(|&at| self.now.rules < self.compiled.grace_end(&self.holds.erasures.all[at], top));
        }
        let is_owner = self.compiled.owner(record.dataset).is_some_and(|(owner, _)| owner == top);
        (is_owner && above.anonymizes(above.subject.as_ref())) || above.anonymizes(above.tenant.as_ref())
    }

    /// Why a record cannot go along with an ancestor that is being erased, holds and floors aside.
    pub(super) fn spared(&self, record: &LoadedRecord) -> Option<Reason> {
        let above: Vec<usize> = record.lineage().skip(1).flat_map(|level| self.covering(level)).collect();
        self.spared_from(record, &above)
    }

    /// As [`EvalContext::spared`], given the erasures that are about its ancestors.
    pub(crate) fn spared_from(&self, record: &LoadedRecord, erasures: &[usize]) -> Option<Reason> {
        let compiled = self.compiled;
        let index = &self.holds.erasures;
        let grace_end =
            erasures.iter().map(|&at| compiled.grace_end(&index.all[at], record.dataset)).min()?;
        let has_own_subject =
            compiled.owner(record.dataset).is_some_and(|(owner, _)| owner == record.dataset)
                && compiled.subject_of(record).is_none_or(|subject| !subject.value.is_null());
        if has_own_subject && !index.naming(compiled, record).certain.iter().any(|at| erasures.contains(at)) {
            Some(Reason::AnotherSubject)
        } else if compiled.on_erasure(record.dataset).is_some_and(|declared| declared != OnErasure::Delete) {
            Some(Reason::NotErased)
        } else {
            (self.now.rules < grace_end).then_some(Reason::ErasurePending)
        }
    }
}
