//! Whose a record is. A hold's scope keeps records and is read generously; this gives them out, and is read strictly.

use super::identifiers::Identifiers;
use super::{Facts, Rulebook, Slot};
use crate::store::Filter;
use crate::time::{Moment, NEVER, Unreadable};
use crate::value::{parse_uuid, parse_whole};
use crate::{Production, Value};

/// Picks out the records within a scope.
pub(crate) struct Owners<'a> {
    book: &'a Rulebook,
    scope: &'a Production,
    subjects: Identifiers,
    tenant: Option<Identifiers>,
}

/// How a record stands to a scope.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Belonging {
    /// It is within the scope, and is the subject's at this position.
    To(usize),
    Outside,
    /// It is a subject's, but its tenant or date is not known to fit.
    Unplaced,
    /// Nobody can say whose it is.
    Unknown,
}

impl Rulebook {
    /// The nearest dataset in a lineage that has a `subject`, with that column. It alone says whose a record is,
    /// so a reply is its author's, and not also theirs who wrote the post above it.
    pub(crate) fn owner(&self, dataset: usize) -> Option<(usize, &Slot)> {
        let own = self.lineage(dataset).find(|&level| self.policy.model.datasets[level].subject.is_some())?;
        Some((own, self.shapes[own].subjects.first()?))
    }
}

/// Of a value that a hold would take the id for. Text that differs only in the space around it may be another person's.
fn is_exactly(id: &str, value: &Value) -> bool {
    match value {
        Value::Text(text) => text == id || parse_uuid(id).is_some_and(|uuid| parse_uuid(text) == Some(uuid)),
        Value::Int(number) => number.to_string() == id,
        Value::Blob(bytes) => {
            bytes == id.as_bytes() || id.starts_with(['x', 'X']) || parse_uuid(id).is_some()
        }
        _ => true,
    }
}

impl<'a> Owners<'a> {
    pub(crate) fn new(book: &'a Rulebook, scope: &'a Production) -> Self {
        let mut subjects = Identifiers::default();
        scope.subjects.iter().enumerate().for_each(|(position, id)| subjects.insert(id, position));
        Owners { book, scope, subjects, tenant: scope.tenant.as_deref().map(Identifiers::of) }
    }

    /// Narrows a scan of a dataset that has a `subject` of its own.
    pub(crate) fn filter(&self, subject: &Slot) -> Filter {
        let (ids, column) = (&self.scope.subjects, || subject.name.clone());

        let numbers = ids
            .iter()
            .map(|id| parse_whole(id))
            .collect::<Option<_>>()
            .map(|numbers| Filter::IntIn(column(), numbers));
        let is_plain = ids.iter().all(|id| parse_uuid(id).is_none());
        Filter::And(
            numbers.into_iter().chain(is_plain.then(|| Filter::TextIn(column(), ids.clone()))).collect(),
        )
        .bounded()
    }

    /// By its subject alone.
    pub(crate) fn subject(&self, facts: &Facts) -> Belonging {
        let Some((owner, slot)) = self.book.owner(facts.dataset) else { return Belonging::Outside };
        for level in facts.lineage() {
            if level.dataset != owner && level.flaw.is_none() {
                continue;
            }
            if level.dataset != owner || !level.knows(slot) || level.flaw == Some(Unreadable::Unmatched) {
                return Belonging::Unknown;
            }
            let value = level.get(slot);
            let found =
                self.subjects.find(value).find(|&position| is_exactly(&self.scope.subjects[position], value));
            return found.map_or(Belonging::Outside, Belonging::To);
        }
        Belonging::Outside
    }

    pub(crate) fn belonging(&self, facts: &Facts) -> Belonging {
        match (self.subject(facts), self.has_tenant(facts), self.has_date(facts)) {
            (Belonging::To(_), Some(false), _) | (Belonging::To(_), _, Some(false)) => Belonging::Outside,
            (Belonging::To(_), None, _) | (Belonging::To(_), _, None) => Belonging::Unplaced,
            (own, ..) => own,
        }
    }

    /// A dataset with no `tenant` is common to all tenants.
    fn has_tenant(&self, facts: &Facts) -> Option<bool> {
        let wanted = self.tenant.as_ref().zip(self.scope.tenant.as_ref());
        let Some((tenant, id)) = wanted.filter(|_| self.book.has_tenant(facts.dataset)) else {
            return Some(true);
        };
        let value = facts
            .lineage()
            .find_map(|level| Some(level.get(self.book.shapes[level.dataset].tenant.as_ref()?)))?;
        (!value.is_null()).then(|| tenant.contains(value) && is_exactly(id, value))
    }

    fn has_date(&self, facts: &Facts) -> Option<bool> {
        if !self.scope.is_dated() {
            return Some(true);
        }
        let (level, slot) = facts
            .lineage()
            .find_map(|level| Some((level, self.book.shapes[level.dataset].dated_by.as_ref()?)))?;
        let date = slot
            .format
            .read(level.get(slot), self.book.calendar())
            .ok()?
            .filter(|date| *date != Moment::At(NEVER))?;
        let is_within = |first, last| {
            self.scope.since.is_none_or(|since| first >= since)
                && self.scope.until.is_none_or(|until| last <= until)
        };
        // A day that lies across one end of the range is neither in it nor out of it.
        let (wholly, partly) = (is_within(date.start(), date.last()), is_within(date.last(), date.start()));
        (wholly == partly).then_some(wholly)
    }
}
