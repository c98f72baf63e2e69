//! Evaluating records for an erasure.
//!
//! An erasure replaces the dates that the rules' `after` would give. Holds, floors and approvals still apply.

use super::{
    ActiveErasure, Clause, ColumnRef, CompiledPolicy, EvalContext, LoadedRecord, ReasonCollector, RunMode,
    Schedule, Timing,
};
use crate::base::{Instant, Reason, finite};
use crate::policy::{Action, DatasetId, ErasureTiming, OnErasure};

impl CompiledPolicy {
    pub(crate) fn on_erasure(&self, dataset: DatasetId) -> Option<OnErasure> {
        self.policy.model.datasets.get(dataset)?.erasure.declared
    }

    /// Returns the action that completes the erasure of a dataset's records, if the dataset declares one.
    pub(crate) fn erasure_action(&self, dataset: DatasetId) -> Option<Action> {
        self.policy.model.datasets.get(dataset)?.erasure.action()
    }

    /// Returns the stage of an erasure at which it takes the action on the dataset's records, if it ever does.
    pub(crate) fn erasure_timing(&self, dataset: DatasetId, action: Action) -> Option<ErasureTiming> {
        self.policy.model.datasets.get(dataset)?.erasure_timing(action)
    }

    /// Returns whether an erasure can delete the dataset's records, but only along with an ancestor.
    pub(crate) fn is_erased_with_parent(&self, dataset: DatasetId) -> bool {
        let follows = |below: DatasetId| self.on_erasure(below).is_none();
        let mut followers = Vec::from_iter(Some(dataset).filter(|&own| follows(own)));
        let mut next = 0;
        while let Some(&follower) = followers.get(next) {
            for parent in self.datasets[follower].parent_datasets() {
                if self.on_erasure(parent) == Some(OnErasure::Delete) {
                    return true;
                }
                followers.extend((follows(parent) && !followers.contains(&parent)).then_some(parent));
            }
            next += 1;
        }
        false
    }

    /// Returns the dataset whose `on_erasure` decides for the record. That is its own, or its nearest ancestor's.
    pub(crate) fn erasure_decider(&self, record: &LoadedRecord) -> Option<DatasetId> {
        record.lineage().map(|level| level.dataset).find(|&level| self.on_erasure(level).is_some())
    }

    /// Returns whether an erasure deletes this record, but only along with an ancestor.
    pub(crate) fn follows_in_erasure(&self, record: &LoadedRecord) -> bool {
        self.erasure_decider(record)
            .is_some_and(|level| level != record.dataset && self.on_erasure(level) == Some(OnErasure::Delete))
    }

    /// Returns whether a rule in the dataset's family, above or below it, requires an approval.
    pub(crate) fn erasure_may_need_approval(&self, dataset: DatasetId) -> bool {
        self.lineage(dataset).any(|level| self.may_need_approval(level))
    }

    /// Returns when the erasure's grace period ends for a dataset. Without a grace period, that is when the erasure
    /// began.
    pub(crate) fn grace_end(&self, erasing: &ActiveErasure, dataset: DatasetId) -> Instant {
        let grace = self.policy.model.datasets.get(dataset).and_then(|declared| declared.erasure.grace);
        grace.map_or(erasing.begun_at, |grace| self.calendar().add(erasing.begun_at, grace))
    }
}

impl EvalContext<'_> {
    pub(crate) fn is_erasing(&self) -> bool {
        self.mode != RunMode::Rules
    }

    /// Returns the positions of the erasures that cover the record and that this run carries out.
    pub(super) fn covering<'f>(&'f self, record: &'f LoadedRecord) -> impl Iterator<Item = usize> {
        record
            .covered_by()
            .iter()
            .copied()
            .filter(|&position| self.mode.includes(&self.holds.erasures.all[position]))
    }

    /// Returns when the earliest erasure that covers the record makes the action due.
    pub(super) fn erasure(
        &self,
        record: &LoadedRecord,
        action: Action,
        collector: &mut ReasonCollector,
    ) -> Schedule {
        let covering = self.covering(record).map(|position| &self.holds.erasures.all[position]);
        let is_shared = self.compiled.datasets[record.dataset].is_shared();
        // A shared record waits for the grace period of the last of its people.
        let first = if is_shared {
            covering.max_by_key(|candidate| candidate.begun_at)
        } else {
            covering.min_by_key(|candidate| candidate.begun_at)
        };
        let (Some(erasing), Some(turn)) = (first, self.compiled.erasure_timing(record.dataset, action))
        else {
            return Schedule::NoRule;
        };
        let is_final = self.compiled.erasure_action(record.dataset) == Some(action);
        if self.stays_for_others(record) || (is_shared && action == Action::Anonymize && !is_final) {
            return Schedule::NoRule;
        }
        if action == Action::Anonymize && record.cover.get().is_some_and(|cover| cover.anonymized) {
            return Schedule::Done;
        }
        // A record that names the person only in `erase_by` is encrypted with someone else's key, which must not be
        // shredded.
        let is_theirs = |id| {
            self.holds
                .erasures
                .subjects
                .naming(id)
                .any(|position| self.holds.erasures.all[position].request == erasing.request)
        };
        if action == Action::Shred && !self.compiled.subjects_of(record).into_iter().flatten().any(is_theirs)
        {
            return Schedule::NoRule;
        }
        // Reviewers may yet be asked to approve the deletion. The record must stay as they see it, so the fallback
        // action waits.
        if turn == ErasureTiming::Instead
            && self.compiled.erasure_may_need_approval(record.dataset)
            && self.eligible(record, Action::Delete).is_ok()
        {
            return Schedule::NoRule;
        }
        let due = if turn == ErasureTiming::AtOnce {
            erasing.begun_at
        } else {
            self.compiled.grace_end(erasing, record.dataset)
        };
        collector.add(|| Reason::Erasure { request: erasing.request, due: finite(due) });
        Schedule::At(Timing { due, rule: None, trigger: None, request: Some(erasing.request) })
    }

    /// Returns whether the column is a soft-delete stamp that is set, and that an erasure may have set.
    pub(super) fn is_erasure_stamp(&self, record: &LoadedRecord, column: &ColumnRef) -> bool {
        record.lineage().nth(column.up).filter(|_| !column.is_linked).is_some_and(|level| {
            self.compiled.erasure_timing(level.dataset, Action::SoftDelete).is_some()
                && self.compiled.datasets[level.dataset]
                    .soft_delete
                    .as_ref()
                    .is_some_and(|stamp| stamp.column.name == column.name && stamp.may_have_set(level))
        })
    }

    /// Returns whether the rules must leave this action on the record to an erasure.
    ///
    /// That is so if a rule reads a soft-delete stamp that an unfinished erasure may have set. The rule would otherwise
    /// dispose of the record, and bypass whatever is stopping the erasure.
    pub(super) fn is_left_to_erasure(&self, record: &LoadedRecord, action: Action) -> bool {
        let clauses = self.compiled.datasets[record.dataset]
            .clauses
            .iter()
            .filter(|clause| self.compiled.rule(clause.rule).schedules(action));
        clauses.flat_map(Clause::columns).any(|column| {
            record.lineage().nth(column.up).is_some_and(|level| self.awaits_erasure(level))
                && self.is_erasure_stamp(record, column)
        })
    }

    /// Returns whether some erasure has yet to delete or anonymise the record.
    pub(crate) fn awaits_erasure(&self, record: &LoadedRecord) -> bool {
        let Some(cover) = record.cover.get().filter(|cover| !cover.by.is_empty()) else { return false };
        !(cover.anonymized && self.compiled.erasure_action(record.dataset) == Some(Action::Anonymize))
    }

    /// Returns whether anonymising a record of `top` would hide `record` from an erasure that has yet to reach it.
    /// `record` is either that record or one of its descendants.
    ///
    /// For the anonymised record itself, this is true only during the grace period. Otherwise it could stay
    /// identifiable for longer than the rules allow.
    pub(crate) fn would_hide_from_erasure(&self, record: &LoadedRecord, top: DatasetId) -> bool {
        let Some(root_dataset) =
            self.compiled.policy.model.datasets.get(top).filter(|_| self.awaits_erasure(record))
        else {
            return false;
        };
        if record.dataset == top {
            return root_dataset.anonymizing_hides_subject()
                && record.covered_by().iter().any(|&position| {
                    self.now.rules < self.compiled.grace_end(&self.holds.erasures.all[position], top)
                });
        }
        let is_owner = self.compiled.owning_record(record).is_some_and(|owner| owner.dataset == top);
        let subjects = root_dataset.subject_columns().filter(|_| is_owner);
        subjects.chain(&root_dataset.tenant).any(|column| root_dataset.may_anonymize(column))
    }

    /// Returns why the record cannot be erased along with an ancestor, if there is a reason other than holds and
    /// floors.
    pub(super) fn erasure_blocker(&self, record: &LoadedRecord) -> Option<Reason> {
        // A `cascade` takes a record whoever it belongs to, unless its dataset is to survive every erasure.
        if record.origin().is_some() {
            // But someone who leaves a shared record must not take it from the others.
            let leaving = self.holds.erasures.naming(self.compiled, record).certain;
            if !leaving.is_empty() && self.has_other_sharers(record, &leaving) {
                return Some(Reason::AnotherSubject);
            }
            return (self.compiled.on_erasure(record.dataset) == Some(OnErasure::Keep))
                .then_some(Reason::NotErased);
        }
        let above: Vec<usize> = record.lineage().skip(1).flat_map(|level| self.covering(level)).collect();
        self.erasure_blocker_for(record, &above)
    }

    /// Does the same as [`EvalContext::erasure_blocker`], given the positions of the erasures that cover the record's ancestors.
    pub(crate) fn erasure_blocker_for(&self, record: &LoadedRecord, erasures: &[usize]) -> Option<Reason> {
        let compiled = self.compiled;
        let index = &self.holds.erasures;
        let grace_end = erasures
            .iter()
            .map(|&position| compiled.grace_end(&index.all[position], record.dataset))
            .min()?;
        let has_own_subject = compiled.datasets[record.dataset].has_own_subject
            && compiled.subjects_of(record).is_none_or(|subjects| !subjects.is_empty());
        let is_theirs =
            || index.naming(compiled, record).certain.iter().any(|position| erasures.contains(position));
        if has_own_subject && (!is_theirs() || self.has_other_sharers(record, erasures)) {
            Some(Reason::AnotherSubject)
        } else if compiled.on_erasure(record.dataset).is_some_and(|declared| declared != OnErasure::Delete) {
            Some(Reason::NotErased)
        } else {
            (self.now.rules < grace_end).then_some(Reason::ErasurePending)
        }
    }
}
