//! Finding the subjects and keys in a scope that match no record.

use std::collections::BTreeSet;

use super::identifiers::Identifiers;
use super::{CompiledPolicy, HoldIndex, LoadedRecord};
use crate::base::quoted;
use crate::model::Scope;

/// A scope's subjects and keys, from which those of each covered record are crossed off.
pub(crate) struct Unmatched<'a> {
    scope: &'a Scope,
    subjects: Identifiers,
    /// For each key column, the values named for it, filed under the position of their key.
    keys: Vec<Identifiers>,
    found_subjects: BTreeSet<usize>,
    found_keys: BTreeSet<usize>,
}

impl<'a> Unmatched<'a> {
    pub(crate) fn new(scope: &'a Scope) -> Self {
        let mut subjects = Identifiers::default();
        for (position, subject) in scope.subjects.iter().flatten().enumerate() {
            subjects.insert(subject, position);
        }
        let keys = Identifiers::of_keys(&scope.keys);
        Unmatched { scope, subjects, keys, found_subjects: BTreeSet::new(), found_keys: BTreeSet::new() }
    }

    /// Crosses off the subjects and keys that a covered record is known to have. Returns whether it has any.
    pub(crate) fn cross_off(
        &mut self,
        compiled: &CompiledPolicy,
        holds: &HoldIndex,
        record: &LoadedRecord,
    ) -> bool {
        let completed = holds.with_missing_ancestors(compiled, record);
        let mut subjects = Vec::new();
        let mut keys = Vec::new();
        for level in completed.as_ref().unwrap_or(record).lineage() {
            let spec = &compiled.datasets[level.dataset];
            let people = spec
                .named_people()
                .filter(|person| person.namespace.has_kind(self.scope.subject_kind.as_deref()));
            for id in
                people.filter_map(|person| person.id(level, compiled.calendar())).filter(|id| id.is_known)
            {
                subjects.extend(self.subjects.find(id));
            }
            if self.scope.dataset.as_ref() == Some(&spec.name) && level.id(0).is_known {
                keys.extend(Identifiers::find_keys(&self.keys, level));
            }
        }
        let is_named = !subjects.is_empty() || !keys.is_empty();
        for owner in record.kept_owners() {
            self.cross_off(compiled, holds, owner);
        }
        self.found_subjects.extend(subjects);
        self.found_keys.extend(keys);
        is_named
    }

    /// Returns a description of each subject and key that no record has matched.
    pub(crate) fn remaining(&self) -> Vec<String> {
        let subjects = self.scope.subjects.iter().flatten().enumerate();
        let subjects = subjects.filter(|(position, _)| !self.found_subjects.contains(position));
        let keys =
            self.scope.keys.iter().enumerate().filter(|(position, _)| !self.found_keys.contains(position));
        subjects
            .map(|(_, subject)| format!("the subject {}", quoted(subject)))
            .chain(keys.map(|(_, key)| format!("the key {}", quoted(&key.join(" ")))))
            .collect()
    }
}
