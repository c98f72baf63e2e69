//! The hold check. Every verdict and every write asks [`HoldIndex::held_until`], and nothing else.

use super::identifiers::Identifiers;
use super::matcher::{Matcher, Purpose, Truth};
use super::{Facts, Notes, Reason, Rulebook};
use crate::Error;
use crate::hold::Hold;
use crate::text::quoted;
use crate::time::{Instant, Moment, NEVER, PAST, finite};
use crate::value::{Number, Value, parse_bool};

/// Holds, arranged so that the cost of checking a record does not grow with the number on subjects and keys.
#[derive(Debug)]
pub(crate) struct HoldIndex {
    holds: Vec<Indexed>,
    by_subject: Identifiers,
    /// For each dataset, its holds on keys by the key's first column.
    by_key: Vec<Identifiers>,
    by_tenant: Identifiers,
    others: Vec<usize>,
    /// For each dataset, the rulebook's columns and then those that only holds test.
    columns: Vec<Vec<String>>,
}

#[derive(Debug)]
struct Indexed {
    hold: Hold,
    tenant: Option<Identifiers>,
    dataset: Option<usize>,
    /// For each key column, the values named for it, filed under the position of their key.
    keys: Vec<Identifiers>,
    when: Vec<Matcher>,
}

impl HoldIndex {
    pub(crate) fn new(book: &Rulebook) -> HoldIndex {
        HoldIndex {
            holds: Vec::new(),
            by_subject: Identifiers::default(),
            by_key: book.shapes.iter().map(|_| Identifiers::default()).collect(),
            by_tenant: Identifiers::default(),
            others: Vec::new(),
            columns: book.shapes.iter().map(|shape| shape.columns.clone()).collect(),
        }
    }

    /// Adds a hold. `spell` gives the database's name for a column of a dataset.
    pub(crate) fn add(
        &mut self,
        book: &Rulebook,
        hold: &Hold,
        spell: impl Fn(usize, &str) -> Result<String, Error>,
    ) -> Result<(), Error> {
        let (scope, position) = (&hold.scope, self.holds.len());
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
                let slot = shape.slot_in(&mut self.columns[dataset], spell(dataset, column)?);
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
        self.holds.push(Indexed { hold: hold.clone(), tenant, dataset, keys, when });
        Ok(())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.holds.is_empty()
    }

    /// The columns that a record of this dataset must be read with.
    pub(crate) fn columns(&self, dataset: usize) -> &[String] {
        &self.columns[dataset]
    }

    /// When the last hold on the record or on one of its ancestors ends.
    pub(crate) fn held_until(
        &self,
        book: &Rulebook,
        facts: &Facts,
        now: Instant,
        notes: &mut Notes,
    ) -> Instant {
        let mut until = self.registered_until(book, facts, now, notes);
        for level in facts.lineage() {
            let shape = &book.shapes[level.dataset];
            if let Some(flag) = shape.hold_flag.as_ref().filter(|flag| is_raised(level.get(flag))) {
                notes.add(|| Reason::HoldFlag { dataset: shape.name.clone(), column: flag.name.clone() });
                until = NEVER;
            }
        }
        until
    }

    /// The part of [`HoldIndex::held_until`] that is due to placed holds rather than to flags.
    pub(crate) fn registered_until(
        &self,
        book: &Rulebook,
        facts: &Facts,
        now: Instant,
        notes: &mut Notes,
    ) -> Instant {
        let mut until = PAST;
        if self.holds.is_empty() {
            return until;
        }
        for level in facts.lineage() {
            self.for_candidates(book, level, |candidate| {
                let hold = &candidate.hold;
                if hold.protects_at(now) && candidate.covers(book, level) {
                    notes.add(|| Reason::Held {
                        hold: hold.id,
                        case: hold.case.clone(),
                        until: finite(hold.ends()),
                    });
                    until = until.max(hold.ends());
                }
            });
        }
        until
    }

    /// Whether a hold could reach a descendant of this record through the record's subject, tenant or date.
    pub(crate) fn may_reach_below(&self, book: &Rulebook, facts: &Facts, now: Instant) -> bool {
        let mut reaches = false;
        self.for_candidates(book, facts, |candidate| {
            let below = |dataset| book.lineage(dataset).skip(1).any(|ancestor| ancestor == facts.dataset);
            reaches |= candidate.hold.protects_at(now) && candidate.dataset.is_none_or(below);
        });
        reaches
    }

    /// Visits every hold that could cover this record itself. One on subjects is visited only if the
    /// record has, or inherits, one of them.
    fn for_candidates(&self, book: &Rulebook, facts: &Facts, mut visit: impl FnMut(&Indexed)) {
        let mut visit = |position: usize| visit(&self.holds[position]);
        self.others.iter().copied().for_each(&mut visit);
        if let Some(first) = facts.values.first().filter(|_| !self.by_key[facts.dataset].is_empty()) {
            self.by_key[facts.dataset].find(first).for_each(&mut visit);
        }
        for level in facts.lineage() {
            let shape = &book.shapes[level.dataset];
            for subject in &shape.subjects {
                self.by_subject.find(level.get(subject)).for_each(&mut visit);
            }
            if let Some(tenant) = &shape.tenant {
                self.by_tenant.find(level.get(tenant)).for_each(&mut visit);
            }
        }
    }
}

impl Indexed {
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
        known.peek().is_none() || known.any(|value| tenant.contains(value))
    }

    fn has_date(&self, book: &Rulebook, facts: &Facts) -> bool {
        let scope = &self.hold.scope;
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

/// A flag is raised unless it plainly says that it is not.
pub(crate) fn is_raised(flag: &Value) -> bool {
    match flag {
        Value::Null => false,
        Value::Text(text) => !text.trim().is_empty() && parse_bool(text) != Some(false),
        Value::Blob(bytes) => bytes != &[0],
        other => Number::of(other).is_none_or(|number| number.as_f64() != 0.0),
    }
}

impl super::Shape {
    pub(crate) fn check_key_length(&self, given: usize) -> Result<(), Error> {
        let name = quoted(&self.name);
        match self.key() {
            [] => Err(Error::Input(format!(
                "without a database, {name} must declare its `key` to be held by key"
            ))),
            key if key.len() == given => Ok(()),
            key => Err(Error::Input(format!(
                "a key of {name} needs one value for each of {}, but {given} given",
                crate::text::quoted_list(key)
            ))),
        }
    }
}
