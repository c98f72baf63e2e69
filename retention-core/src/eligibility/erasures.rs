//! Erasures as the pure engine sees them. One stands in for the rules with `after`, and for nothing else.

use super::mandate::{Erasing, Mandate};
use super::{Clause, Facts, Judge, Notes, Rulebook, Schedule, Slot, Timing};
use crate::policy::{Action, OnErasure, Turn};
use crate::reason::Reason;
use crate::time::{Instant, finite};

impl Rulebook {
    pub(crate) fn on_erasure(&self, dataset: usize) -> Option<OnErasure> {
        self.policy.model.datasets.get(dataset)?.erasure.declared
    }

    /// The action that ends the erasure of a dataset's records, if it declares one.
    pub(crate) fn erased_by(&self, dataset: usize) -> Option<Action> {
        self.policy.model.datasets.get(dataset)?.erasure.action()
    }

    pub(crate) fn turn(&self, dataset: usize, action: Action) -> Option<Turn> {
        self.policy.model.datasets.get(dataset)?.turn(action)
    }

    /// Whether an erasure deletes the dataset's records along with an ancestor, and only so.
    pub(crate) fn is_erased_with_parent(&self, dataset: usize) -> bool {
        self.on_erasure(dataset).is_none()
            && self.lineage(dataset).find_map(|level| self.on_erasure(level)) == Some(OnErasure::Delete)
    }

    /// Whether a rule in the dataset's family, above or below it, names an approval.
    pub(crate) fn erasure_may_need_approval(&self, dataset: usize) -> bool {
        self.lineage(dataset).any(|level| self.may_need_approval(level))
    }

    pub(crate) fn grace_end(&self, erasing: &Erasing, dataset: usize) -> Instant {
        let grace = self.policy.model.datasets.get(dataset).and_then(|own| own.erasure.grace);
        grace.map_or(erasing.begun_at, |grace| self.calendar().add(erasing.begun_at, grace))
    }
}

impl Judge<'_> {
    pub(crate) fn is_erasing(&self) -> bool {
        self.mandate != Mandate::Rules
    }

    /// The positions of the erasures that cover the record and that are being carried out.
    fn covering<'f>(&'f self, facts: &'f Facts) -> impl Iterator<Item = usize> {
        facts.covered_by().iter().copied().filter(|&at| self.mandate.includes(&self.holds.erasures.all[at]))
    }

    pub(super) fn erasure(&self, facts: &Facts, action: Action, notes: &mut Notes) -> Schedule {
        let first =
            self.covering(facts).map(|at| &self.holds.erasures.all[at]).min_by_key(|own| own.begun_at);
        let (Some(erasing), Some(turn)) = (first, self.book.turn(facts.dataset, action)) else {
            return Schedule::NoRule;
        };
        if action == Action::Anonymize && facts.cover.get().is_some_and(|cover| cover.anonymized) {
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
        if action == Action::Shred && !self.book.subject_of(facts).is_some_and(is_theirs) {
            return Schedule::NoRule;
        }
        // While its deletion can be put to reviewers, the record stays as they are shown it.
        if turn == Turn::Instead
            && self.book.erasure_may_need_approval(facts.dataset)
            && self.ripe(facts, Action::Delete).is_ok()
        {
            return Schedule::NoRule;
        }
        let due =
            if turn == Turn::AtOnce { erasing.begun_at } else { self.book.grace_end(erasing, facts.dataset) };
        notes.add(|| Reason::Erasure { request: erasing.request, due: finite(due) });
        Schedule::At(Timing { due, rule: None, trigger: None, request: Some(erasing.request) })
    }

    /// Whether a column is a soft delete's, and an erasure may have been what set it.
    pub(super) fn is_hidden_stamp(&self, facts: &Facts, slot: &Slot) -> bool {
        facts.lineage().nth(slot.up).is_some_and(|level| {
            self.book.turn(level.dataset, Action::SoftDelete).is_some()
                && self.book.shapes[level.dataset]
                    .soft_delete
                    .as_ref()
                    .is_some_and(|stamp| stamp.name == slot.name)
                && !facts.get(slot).is_null()
        })
    }

    /// Rules that go by a soft delete would take a record that an erasure has hidden past all that stops the erasure.
    pub(super) fn is_left_to_erasure(&self, facts: &Facts, action: Action) -> bool {
        let clauses = self.book.shapes[facts.dataset]
            .clauses
            .iter()
            .filter(|clause| self.book.rule(clause.rule).schedules(action));
        clauses.flat_map(Clause::slots).any(|slot| {
            facts.lineage().nth(slot.up).is_some_and(|level| self.awaits_erasure(level))
                && self.is_hidden_stamp(facts, slot)
        })
    }

    /// Whether some erasure has yet to delete or anonymise the record.
    pub(crate) fn awaits_erasure(&self, facts: &Facts) -> bool {
        let Some(cover) = facts.cover.get().filter(|cover| !cover.by.is_empty()) else { return false };
        !(cover.anonymized && self.book.erased_by(facts.dataset) == Some(Action::Anonymize))
    }

    /// Whether anonymising a record of `top` would hide this one, itself or a descendant, from an erasure that has yet to reach it.
    /// The record itself is spared only for its grace period, or it could stay identified for longer than the rules allow.
    pub(crate) fn would_be_disowned(&self, facts: &Facts, top: usize) -> bool {
        let Some(above) = self.book.policy.model.datasets.get(top).filter(|_| self.awaits_erasure(facts))
        else {
            return false;
        };
        if facts.dataset == top {
            return above.disowns()
                && facts
                    .covered_by()
                    .iter()
                    .any(|&at| self.now.rules < self.book.grace_end(&self.holds.erasures.all[at], top));
        }
        let is_owner = self.book.owner(facts.dataset).is_some_and(|(owner, _)| owner == top);
        (is_owner && above.anonymizes(above.subject.as_ref())) || above.anonymizes(above.tenant.as_ref())
    }

    /// Why a record cannot go along with an ancestor that is being erased, holds and floors aside.
    pub(super) fn spared(&self, facts: &Facts) -> Option<Reason> {
        let above: Vec<usize> = facts.lineage().skip(1).flat_map(|level| self.covering(level)).collect();
        self.spared_from(facts, &above)
    }

    /// As [`Judge::spared`], given the erasures that are about its ancestors.
    pub(crate) fn spared_from(&self, facts: &Facts, erasures: &[usize]) -> Option<Reason> {
        let book = self.book;
        let index = &self.holds.erasures;
        let grace_end = erasures.iter().map(|&at| book.grace_end(&index.all[at], facts.dataset)).min()?;
        let has_own_subject = book.owner(facts.dataset).is_some_and(|(owner, _)| owner == facts.dataset)
            && book.subject_of(facts).is_none_or(|subject| !subject.value.is_null());
        if has_own_subject && !index.naming(book, facts).certain.iter().any(|at| erasures.contains(at)) {
            Some(Reason::AnotherSubject)
        } else if book.on_erasure(facts.dataset).is_some_and(|declared| declared != OnErasure::Delete) {
            Some(Reason::NotErased)
        } else {
            (self.now.rules < grace_end).then_some(Reason::ErasurePending)
        }
    }
}
