//! Finding the scopes that cover a record. A scope keeps records, so it is read generously.

use super::identifiers::Identifiers;
use super::matcher::{Matcher, Purpose, Truth};
use super::{Facts, Rulebook, Slot};
use crate::time::{Moment, NEVER};
use crate::{Error, Scope, Value};

/// Gives the database's name for a column of a dataset.
pub(crate) trait Spell: Fn(usize, &str) -> Result<String, Error> {}

impl<F: Fn(usize, &str) -> Result<String, Error>> Spell for F {}

/// Scopes, arranged so that the cost of checking a record does not grow with the number on subjects and keys.
#[derive(Debug)]
pub(super) struct ScopeIndex<T> {
    scopes: Vec<Indexed<T>>,
    by_subject: Identifiers,
    /// For each dataset, its scopes of keys by the key's first column.
    by_key: Vec<Identifiers>,
    by_tenant: Identifiers,
    others: Vec<usize>,
}

#[derive(Debug)]
struct Indexed<T> {
    owner: T,
    scope: Scope,
    tenant: Option<Identifiers>,
    dataset: Option<usize>,
    /// For each key column, the values named for it, filed under the position of their key.
    keys: Vec<Identifiers>,
    when: Vec<Matcher>,
}

impl<T> ScopeIndex<T> {
    pub(super) fn new(book: &Rulebook) -> Self {
        ScopeIndex {
            scopes: Vec::new(),
            by_subject: Identifiers::default(),
            by_key: book.shapes.iter().map(|_| Identifiers::default()).collect(),
            by_tenant: Identifiers::default(),
            others: Vec::new(),
        }
    }

    /// Adds a scope, and to each dataset's `columns` those that it tests.
    pub(super) fn add(
        &mut self,
        book: &Rulebook,
        (owner, scope): (T, &Scope),
        columns: &mut [Vec<String>],
        spell: impl Spell,
    ) -> Result<(), Error> {
        let position = self.scopes.len();
        let dataset = scope.dataset.as_ref().map(|name| book.find(name)).transpose()?;
        let (mut keys, mut when) = (Vec::new(), Vec::new());
        if let Some(dataset) = dataset {
            let shape = &book.shapes[dataset];
            for (number, key) in scope.keys.iter().enumerate() {
                shape.check_key_length(key.len())?;
                keys.resize_with(key.len(), Identifiers::default);
                keys.iter_mut().zip(key).for_each(|(values, part)| values.insert(part, number));
            }
            for (column, test) in &scope.when {
                let slot = shape.slot_in(&mut columns[dataset], spell(dataset, column)?);
                when.push(Matcher::new(slot, test, book.calendar()));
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

    /// Visits the owner of each scope that covers the record or one of its ancestors.
    pub(super) fn covering(&self, book: &Rulebook, facts: &Facts, mut visit: impl FnMut(&T)) {
        if !self.is_empty() && !facts.is_identified(book) {
            let reaches = |scope: &&Indexed<T>| {
                scope.dataset.is_none_or(|named| book.lineage(facts.dataset).any(|level| level == named))
            };
            return self.scopes.iter().filter(reaches).for_each(|scope| visit(&scope.owner));
        }
        for level in facts.lineage().filter(|_| !self.is_empty()) {
            self.for_candidates(book, level, |candidate| {
                if candidate.covers(book, level) {
                    visit(&candidate.owner);
                }
            });
        }
    }

    /// Whether a scope in force could reach a descendant of this record through the record's subject, tenant or date.
    pub(super) fn may_reach_below(
        &self,
        book: &Rulebook,
        facts: &Facts,
        in_force: impl Fn(&T) -> bool,
    ) -> bool {
        let mut reaches = false;
        self.for_candidates(book, facts, |candidate| {
            let below = |dataset| book.lineage(dataset).skip(1).any(|ancestor| ancestor == facts.dataset);
            reaches |= in_force(&candidate.owner) && candidate.dataset.is_none_or(below);
        });
        reaches
    }

    /// Visits every scope that could cover this record itself. One on subjects is visited only if the
    /// record has, or inherits, one of them.
    fn for_candidates(&self, book: &Rulebook, facts: &Facts, mut visit: impl FnMut(&Indexed<T>)) {
        let mut visit = |position: usize| visit(&self.scopes[position]);
        self.others.iter().copied().for_each(&mut visit);
        if let Some(first) = facts.values.first().filter(|_| !self.by_key[facts.dataset].is_empty()) {
            self.by_key[facts.dataset].find(first).for_each(&mut visit);
        }
        for level in facts.lineage() {
            let shape = &book.shapes[level.dataset];
            for subject in &shape.subjects {
                self.by_subject.find(level.get(subject)).for_each(&mut visit);
                as_number(book, level, subject)
                    .iter()
                    .flat_map(|number| self.by_subject.find(number))
                    .for_each(&mut visit);
            }
            if let Some(tenant) = &shape.tenant {
                self.by_tenant.find(level.get(tenant)).for_each(&mut visit);
                as_number(book, level, tenant)
                    .iter()
                    .flat_map(|number| self.by_tenant.find(number))
                    .for_each(&mut visit);
            }
        }
    }
}

/// An id in a path is text, but may well be a table's integer with or without leading zeros.
fn as_number(book: &Rulebook, facts: &Facts, slot: &Slot) -> Option<Value> {
    match facts.get(slot) {
        Value::Text(digits) if book.shapes[facts.dataset].object.is_some() => {
            digits.parse().ok().map(Value::Int)
        }
        _ => None,
    }
}

impl<T> Indexed<T> {
    /// Whether everything in the scope but its subjects fits the record. What is unknown fits.
    fn covers(&self, book: &Rulebook, facts: &Facts) -> bool {
        self.dataset.is_none_or(|dataset| dataset == facts.dataset)
            && self.has_key(facts)
            && self.has_tenant(book, facts)
            && self.when.iter().all(|when| when.test(facts, Purpose::Keep, book.calendar()) != Truth::No)
            && self.has_date(book, facts)
    }

    fn has_key(&self, facts: &Facts) -> bool {
        let mut parts = self.keys.iter().zip(&facts.values);
        let Some((firsts, first)) = parts.next() else { return true };
        firsts
            .find(first)
            .any(|key| parts.clone().all(|(named, part)| named.find(part).any(|other| other == key)))
    }

    fn has_tenant(&self, book: &Rulebook, facts: &Facts) -> bool {
        let Some(tenant) = &self.tenant else { return true };
        let own =
            facts.lineage().filter_map(|level| Some(level.get(book.shapes[level.dataset].tenant.as_ref()?)));
        let mut known = own.filter(|value| !value.is_null()).peekable();
        let number = book.shapes[facts.dataset].tenant.as_ref().and_then(|slot| as_number(book, facts, slot));
        known.peek().is_none() || known.chain(&number).any(|value| tenant.contains(value))
    }

    fn has_date(&self, book: &Rulebook, facts: &Facts) -> bool {
        let scope = &self.scope;
        if !scope.is_dated() {
            return true;
        }
        let nearest =
            facts.lineage().find_map(|level| Some((level, book.shapes[level.dataset].dated_by.as_ref()?)));
        match nearest.map(|(level, slot)| slot.format.read(level.get(slot), book.calendar())) {
            None | Some(Err(_) | Ok(None)) => true,
            Some(Ok(Some(date))) if date == Moment::At(NEVER) => true,
            Some(Ok(Some(date))) => {
                scope.since.is_none_or(|since| date.last() >= since)
                    && scope.until.is_none_or(|until| date.start() <= until)
            }
        }
    }
}
