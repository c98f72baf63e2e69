//! Finding the scopes that cover a record. These scopes keep records, so they are matched loosely.

use std::collections::BTreeSet;

use super::identifiers::Identifiers;
use super::matcher::{Matcher, Purpose, Truth};
use super::{CompiledPolicy, Id, KnownIdentifiers, LoadedRecord, may_be_identifier};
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
    /// The scopes on subjects, filed under the other values that those people are or were known by.
    by_identifier: Identifiers,
    /// Whether those values have been given. Until they have, any of them could be any subject's.
    knows_identifiers: bool,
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
            by_identifier: Identifiers::default(),
            knows_identifiers: false,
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
        compiled.policy.check_subject_kind(scope.subject_kind.as_deref())?;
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

    /// Files each scope on subjects under the values that those people are known by. Call it after the last scope.
    pub(super) fn add_identifiers(&mut self, known: &KnownIdentifiers) {
        self.knows_identifiers = true;
        for (position, indexed) in self.scopes.iter().enumerate() {
            for subject in indexed.scope.subjects.iter().flatten() {
                let typed = Some(subject).filter(|subject| may_be_identifier(subject));
                for value in known.get(subject).into_iter().flatten().chain(typed) {
                    self.by_identifier.insert(value, position);
                    self.ids.insert(value.clone());
                }
            }
        }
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

    /// Returns the owner of each scope that names one of the record's people, whether or not it covers the record.
    pub(super) fn naming(&self, compiled: &CompiledPolicy, record: &LoadedRecord) -> Vec<&T> {
        self.on_people(compiled, record).into_iter().map(|indexed| &indexed.owner).collect()
    }

    /// Returns the owner of each scope on a person who is or was known by this value.
    pub(super) fn on_identifier<'s>(&'s self, value: Id<'s>) -> impl Iterator<Item = &'s T> {
        self.by_identifier.find(value).map(|position| &self.scopes[position].owner)
    }

    fn on_people(&self, compiled: &CompiledPolicy, record: &LoadedRecord) -> Vec<&Indexed<T>> {
        let mut found = Vec::new();
        self.for_candidates(compiled, record, |candidate| found.push(candidate));
        found.retain(|candidate| candidate.scope.subjects.is_some());
        found
    }

    /// Returns the scopes on the people to whom the record belongs through `owned_by`.
    fn on_people_of_owners(&self, compiled: &CompiledPolicy, record: &LoadedRecord) -> Vec<&Indexed<T>> {
        let mut found: Vec<_> =
            record.kept_owners().flat_map(|owner| self.on_people(compiled, owner)).collect();
        let ownerships = record.lineage().filter_map(|level| level.ownership.get());
        for (id, kind) in ownerships.flat_map(|ownership| &ownership.erased_people) {
            let named = self.by_subject.find(Id::of(id)).map(|position| &self.scopes[position]);
            found.extend(named.filter(|named| {
                named.scope.subject_kind.as_ref().zip(kind.as_ref()).is_none_or(|(held, own)| held == own)
            }));
        }
        found
    }

    /// Visits every scope that could cover this record itself. A scope on subjects is visited only if the record has or
    /// inherits one of those subjects, so the caller need not test that again.
    fn for_candidates<'s>(
        &'s self,
        compiled: &CompiledPolicy,
        record: &LoadedRecord,
        mut visit: impl FnMut(&'s Indexed<T>),
    ) {
        if !self.by_subject.is_empty() && record.lineage().any(|level| level.ownership.get().is_some()) {
            self.on_people_of_owners(compiled, record).into_iter().for_each(&mut visit);
        }
        let mut visit = |position: usize| visit(&self.scopes[position]);
        self.others.iter().copied().for_each(&mut visit);
        if !self.by_key[record.dataset].is_empty() {
            self.by_key[record.dataset].find(record.id(0)).for_each(&mut visit);
        }
        for level in record.lineage() {
            let spec = &compiled.datasets[level.dataset];
            for person in spec.named_people().filter(|_| !self.by_subject.is_empty()) {
                let Some(mut id) = person.id(level, compiled.calendar()) else { continue };
                let is_identifier = person.identifier().is_some();
                id.is_known &= !is_identifier || self.knows_identifiers || id.value.is_null();
                let index = if is_identifier && id.is_known { &self.by_identifier } else { &self.by_subject };
                let is_of_kind = |&scope: &usize| {
                    person.namespace.has_kind(self.scopes[scope].scope.subject_kind.as_deref())
                };
                index.find(id).filter(is_of_kind).for_each(&mut visit);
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
