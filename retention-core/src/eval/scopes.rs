//! Finding the scopes that cover a record. These scopes keep records, so they are matched loosely.

use std::collections::BTreeSet;

use super::identifiers::Identifiers;
use super::matcher::{Matcher, Purpose, Truth};
use super::{CompiledPolicy, LoadedRecord};
use crate::base::time::Moment;
use crate::base::{Error, NEVER};
use crate::model::Scope;
use crate::policy::{ByDataset, DatasetId, Literal};

/// Gives the database's name for a column of a dataset.
pub(crate) trait Spell: Fn(DatasetId, &str) -> Result<String, Error> {}

impl<F: Fn(DatasetId, &str) -> Result<String, Error>> Spell for F {}

/// An index of scopes. The cost of checking a record does not grow with the number of scopes on subjects and keys.
///
/// `T` is the owner of a scope: a hold or an exception.
#[derive(Debug)]
pub(super) struct ScopeIndex<T> {
    scopes: Vec<Indexed<T>>,
    by_subject: Identifiers,
    /// For each dataset, the scopes that name keys, filed under the first part of each key.
    by_key: ByDataset<Identifiers>,
    by_tenant: Identifiers,
    /// The scopes that are in none of those indexes, and so are tested against every record.
    others: Vec<usize>,
    /// Every text that a scope compares a column with.
    pub(super) ids: BTreeSet<String>,
    /// For each dataset, the positions of the columns that some scope compares, as a key or in a `when`.
    pub(super) compared: ByDataset<BTreeSet<usize>>,
}

/// One scope and its owner, compiled for matching.
#[derive(Debug)]
struct Indexed<T> {
    owner: T,
    scope: Scope,
    tenant: Option<Identifiers>,
    dataset: Option<DatasetId>,
    /// For each key column, the values named for it, filed under the position of their key.
    keys: Vec<Identifiers>,
    when: Vec<Matcher>,
}

impl<T> ScopeIndex<T> {
    pub(super) fn new(compiled: &CompiledPolicy) -> Self {
        ScopeIndex {
            scopes: Vec::new(),
            by_subject: Identifiers::default(),
            by_key: compiled.datasets.iter().map(|_| Identifiers::default()).collect(),
            by_tenant: Identifiers::default(),
            others: Vec::new(),
            ids: BTreeSet::new(),
            compared: ByDataset::from(vec![BTreeSet::new(); compiled.datasets.len()]),
        }
    }

    /// Adds a scope. Any column that it tests is appended to its dataset's `columns`, so that it gets loaded.
    pub(super) fn add(
        &mut self,
        compiled: &CompiledPolicy,
        (owner, scope): (T, &Scope),
        columns: &mut ByDataset<Vec<String>>,
        spell: impl Spell,
    ) -> Result<(), Error> {
        let position = self.scopes.len();
        let dataset = scope.dataset.as_ref().map(|name| compiled.find(name)).transpose()?;
        let keys = Identifiers::of_keys(&scope.keys);
        let mut when = Vec::new();
        if let Some(dataset) = dataset {
            let spec = &compiled.datasets[dataset];
            scope.keys.iter().try_for_each(|key| spec.check_lasting_key(key.len()))?;
            self.compared[dataset].extend(0..keys.len());
            for (column, test) in &scope.when {
                let column_ref = spec.column_in(&mut columns[dataset], spell(dataset, column)?);
                self.compared[dataset].insert(column_ref.index);
                for literal in test.literals() {
                    if let Literal::Text(text) = literal {
                        self.ids.insert(text.clone());
                    }
                }
                when.push(Matcher::new(column_ref, test, compiled.calendar()));
            }
        }
        match (&scope.subjects, dataset, &scope.tenant) {
            (Some(subjects), ..) => {
                subjects.iter().for_each(|subject| self.by_subject.insert(subject, position))
            }
            (None, Some(dataset), _) if !scope.keys.is_empty() => {
                let firsts = scope.keys.iter().filter_map(|key| key.first());
                firsts.for_each(|first| self.by_key[dataset].insert(first, position));
            }
            (None, None, Some(tenant)) => self.by_tenant.insert(tenant, position),
            (None, ..) => self.others.push(position),
        }
        let named = scope.subjects.iter().chain(&scope.keys).flatten().chain(&scope.tenant);
        self.ids.extend(named.cloned());
        let tenant = scope.tenant.as_deref().map(Identifiers::of);
        self.scopes.push(Indexed { owner, scope: scope.clone(), tenant, dataset, keys, when });
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.scopes.is_empty()
    }

    pub(super) fn owners(&self) -> impl Iterator<Item = &T> {
        self.scopes.iter().map(|indexed| &indexed.owner)
    }

    pub(super) fn scopes(&self) -> impl Iterator<Item = (&T, &Scope)> {
        self.scopes.iter().map(|indexed| (&indexed.owner, &indexed.scope))
    }

    /// Visits the owner of each scope that covers the record or one of its ancestors.
    pub(super) fn covering(
        &self,
        compiled: &CompiledPolicy,
        record: &LoadedRecord,
        mut visit: impl FnMut(&T),
    ) {
        for level in record.lineage() {
            self.for_candidates(compiled, level, |candidate| {
                // A missing ancestor is assumed to be in the same tenant as its descendant.
                let tenant_source = if level.unknown.is_empty() { level } else { record };
                if candidate.covers(compiled, level) && candidate.has_tenant(compiled, tenant_source) {
                    visit(&candidate.owner);
                }
            });
        }
    }

    /// Returns whether a scope in force could cover a descendant through this record's subject, tenant or date.
    pub(super) fn may_reach_below(
        &self,
        compiled: &CompiledPolicy,
        record: &LoadedRecord,
        in_force: impl Fn(&T) -> bool,
    ) -> bool {
        let mut reaches = false;
        self.for_candidates(compiled, record, |candidate| {
            let below =
                |dataset| compiled.lineage(dataset).skip(1).any(|ancestor| ancestor == record.dataset);
            reaches |= in_force(&candidate.owner) && candidate.dataset.is_none_or(below);
        });
        reaches
    }

    /// Visits every scope that could cover this record itself. A scope on subjects is visited only if the record has or
    /// inherits one of those subjects, so the caller need not test that again.
    fn for_candidates(
        &self,
        compiled: &CompiledPolicy,
        record: &LoadedRecord,
        mut visit: impl FnMut(&Indexed<T>),
    ) {
        let mut visit = |position: usize| visit(&self.scopes[position]);
        self.others.iter().copied().for_each(&mut visit);
        if !self.by_key[record.dataset].is_empty() {
            self.by_key[record.dataset].find(record.id(0)).for_each(&mut visit);
        }
        for level in record.lineage() {
            let spec = &compiled.datasets[level.dataset];
            for subject in spec.subjects.iter().filter(|_| !self.by_subject.is_empty()) {
                self.by_subject.find(level.id(subject.index)).for_each(&mut visit);
            }
            if let Some(tenant) = spec.tenant.as_ref().filter(|_| !self.by_tenant.is_empty()) {
                self.by_tenant.find(level.id(tenant.index)).for_each(&mut visit);
            }
        }
    }
}

impl<T> Indexed<T> {
    /// Returns whether the record matches the scope's dataset, keys, conditions and dates. An unknown value matches.
    /// Subjects and the tenant are tested separately.
    fn covers(&self, compiled: &CompiledPolicy, record: &LoadedRecord) -> bool {
        self.dataset.is_none_or(|dataset| dataset == record.dataset)
            && self.has_key(record)
            && self.when.iter().all(|when| when.test(record, Purpose::Keep, compiled.calendar()) != Truth::No)
            && self.has_date(compiled, record)
    }

    fn has_key(&self, record: &LoadedRecord) -> bool {
        self.keys.is_empty() || Identifiers::find_keys(&self.keys, record).next().is_some()
    }

    /// Returns whether the record or an ancestor is in the scope's tenant. A record with no known tenant matches.
    fn has_tenant(&self, compiled: &CompiledPolicy, record: &LoadedRecord) -> bool {
        let Some(tenant) = &self.tenant else { return true };
        let tenants = record
            .lineage()
            .filter_map(|level| Some(level.id(compiled.datasets[level.dataset].tenant.as_ref()?.index)));
        let mut known = tenants.filter(|id| !id.value.is_null()).peekable();
        known.peek().is_none() || known.any(|id| tenant.contains(id))
    }

    /// Returns whether the record's date may be within the scope's range. A missing or unreadable date matches.
    fn has_date(&self, compiled: &CompiledPolicy, record: &LoadedRecord) -> bool {
        let scope = &self.scope;
        if !scope.is_dated() {
            return true;
        }
        let nearest = record
            .lineage()
            .find_map(|level| Some((level, compiled.datasets[level.dataset].dated_by.as_ref()?)));
        match nearest.map(|(level, column)| column.format.read(level.get(column), compiled.calendar())) {
            None | Some(Err(_) | Ok(None)) => true,
            Some(Ok(Some(date))) if date == Moment::At(NEVER) => true,
            Some(Ok(Some(date))) => {
                scope.since.is_none_or(|since| date.last() >= since)
                    && scope.until.is_none_or(|until| date.start() <= until)
            }
        }
    }
}
