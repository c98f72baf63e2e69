//! Deciding which person and tenant a record belongs to.
//!
//! Exports and erasures rely on this, so it matches ids strictly. The scope of a hold only keeps records, and is
//! matched loosely instead.

use super::identifiers::Identifiers;
use super::{ColumnRef, CompiledPolicy, Id, LoadedRecord};
use crate::base::time::Moment;
use crate::base::value::{parse_bytes, parse_uuid, parse_whole};
use crate::base::{NEVER, Unreadable, Value};
use crate::model::Production;
use crate::policy::DatasetId;
use crate::store::Filter;

/// A list of ids of people or tenants. Searches return positions in this list.
#[derive(Debug, Default)]
pub(crate) struct Ids {
    written: Vec<String>,
    readings: Identifiers,
}

/// How closely a record's id must match in a search.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Reach {
    /// The record has one of the ids. The database can use an index for this.
    Equal,
    /// The record has one of the ids in any spelling. Every row with a text id must be read.
    Near,
}

/// Decides which records fall within the scope of an export or a correction.
pub(crate) struct Owners<'a> {
    compiled: &'a CompiledPolicy,
    scope: &'a Production,
    subjects: Ids,
    tenant: Option<Ids>,
}

/// Whether a record falls within a scope.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Belonging {
    /// The record is within the scope, and belongs to the subject at this position.
    To(usize),
    /// The record is outside the scope.
    Outside,
    /// The record belongs to one of the subjects, but its tenant or date is not known to be within the scope.
    Unplaced,
    /// The record has a subject's id in a different spelling, which the database does not consider equal.
    Near,
    /// The record's subject cannot be determined.
    Unknown,
}

impl CompiledPolicy {
    /// Returns the datasets whose `subject` says whom this dataset's records belong to, each with that column.
    ///
    /// Only the nearest `subject` counts. A reply belongs to its author, and not also to the author of the post above
    /// it. So there are several only above a polymorphic parent.
    pub(crate) fn owners(&self, dataset: DatasetId) -> impl Iterator<Item = (DatasetId, &ColumnRef)> {
        let heirs = self.heirs(dataset);
        let is_reached = move |level: &DatasetId| {
            *level == dataset || heirs.iter().any(|&heir| self.datasets[heir].is_child_of(*level))
        };
        self.lineage(dataset)
            .filter(is_reached)
            .filter_map(|level| Some((level, self.subject_column(level)?)))
    }

    /// Returns the datasets through which this one inherits its subject, itself included. None of them has a `subject`.
    pub(crate) fn heirs(&self, dataset: DatasetId) -> Vec<DatasetId> {
        let inherits = |level: &DatasetId| !self.datasets[*level].has_own_subject && self.has_owner(*level);
        let mut heirs = Vec::from_iter(Some(dataset).filter(inherits));
        let mut next = 0;
        while let Some(&heir) = heirs.get(next) {
            for parent in self.datasets[heir].parent_datasets().filter(inherits) {
                heirs.extend((!heirs.contains(&parent)).then_some(parent));
            }
            next += 1;
        }
        heirs
    }

    /// Returns whether the dataset's records can belong to a person.
    pub(crate) fn has_owner(&self, dataset: DatasetId) -> bool {
        self.lineage(dataset).any(|level| self.datasets[level].has_own_subject)
    }

    fn subject_column(&self, dataset: DatasetId) -> Option<&ColumnRef> {
        let spec = &self.datasets[dataset];
        spec.subjects.first().filter(|_| spec.has_own_subject)
    }

    /// Returns the record or the ancestor whose `subject` says whom the record belongs to.
    pub(crate) fn owning_record<'r>(&self, record: &'r LoadedRecord) -> Option<&'r LoadedRecord> {
        record.lineage().find(|level| self.datasets[level.dataset].has_own_subject)
    }

    /// Returns the id of the person whom the record belongs to. The id is NULL if it belongs to nobody. Returns `None`
    /// if the subject cannot be determined.
    pub(crate) fn subject_of<'f>(&self, record: &'f LoadedRecord) -> Option<Id<'f>> {
        let decides =
            |level: &&LoadedRecord| self.datasets[level.dataset].has_own_subject || level.flaw.is_some();
        let Some(level) = record.lineage().find(decides).filter(|level| self.has_owner(level.dataset)) else {
            return Some(Id::NOBODY);
        };
        let id = level.id(self.subject_column(level.dataset)?.index);
        (id.is_known && level.flaw != Some(Unreadable::Unmatched)).then_some(id)
    }

    /// Returns the record's tenant, if it has one and it is known.
    pub(crate) fn tenant_of<'f>(&self, record: &'f LoadedRecord) -> Option<&'f Value> {
        self.tenant_id(record).map(|id| id.value)
    }

    fn tenant_id<'f>(&self, record: &'f LoadedRecord) -> Option<Id<'f>> {
        record
            .lineage()
            .find_map(|level| Some(level.id(self.datasets[level.dataset].tenant.as_ref()?.index)))
            .filter(|id| !id.value.is_null())
    }

    pub(crate) fn is_of_tenant(&self, record: &LoadedRecord, tenant: &Ids) -> bool {
        self.tenant_id(record).is_some_and(|id| tenant.finds(id, Reach::Equal))
    }

    /// Returns whether the record is in the tenant, or `None` if that is unknown, as when the tenant is spelled
    /// differently. A dataset with no `tenant` is shared by all tenants.
    pub(crate) fn is_in_tenant(&self, record: &LoadedRecord, tenant: Option<&Ids>) -> Option<bool> {
        let Some(tenant) = tenant.filter(|_| self.has_tenant(record.dataset)) else { return Some(true) };
        let id = self.tenant_id(record)?;
        let is_equal = tenant.finds(id, Reach::Equal);
        (is_equal || !tenant.finds(id, Reach::Near)).then_some(is_equal)
    }
}

/// Returns whether a value that loosely matches the id is exactly that id.
///
/// Holds match loosely, because keeping too much is safe. Exports and erasures must not: "Ann" may be a different
/// person from "ann".
fn is_exactly(id: &str, value: &Value) -> bool {
    match value {
        Value::Text(text) => text == id || parse_uuid(id).is_some_and(|uuid| parse_uuid(text) == Some(uuid)),
        Value::Int(number) => number.to_string() == id,
        Value::Blob(bytes) | Value::InvalidText(bytes) => {
            let is_encoded = id.starts_with(['x', 'X']) || parse_uuid(id).is_some();
            bytes == id.as_bytes() || (is_encoded && parse_bytes(id).as_ref() == Some(bytes))
        }
        _ => true,
    }
}

impl Ids {
    pub(crate) fn new<'a>(ids: impl IntoIterator<Item = &'a String>) -> Ids {
        let mut all = Ids::default();
        for id in ids {
            all.readings.insert(id, all.written.len());
            all.written.push(id.clone());
        }
        all
    }

    /// Returns the positions of the ids that equal the column's value, exactly or by the database's own comparison. A
    /// position may be repeated.
    pub(crate) fn naming<'a>(&'a self, id: Id<'a>) -> impl Iterator<Item = usize> {
        id.spellings().flat_map(move |value| {
            self.readings.meaning(value).filter(move |&position| is_exactly(&self.written[position], value))
        })
    }

    /// Returns the positions of the ids that match the column's value in any spelling.
    pub(crate) fn resembling<'a>(&'a self, id: Id<'a>) -> impl Iterator<Item = usize> {
        id.spellings().flat_map(|value| self.readings.meaning(value))
    }

    pub(crate) fn finds(&self, id: Id<'_>, reach: Reach) -> bool {
        match reach {
            Reach::Equal => self.naming(id).next().is_some(),
            Reach::Near => self.resembling(id).next().is_some(),
        }
    }

    /// Returns a filter that admits the rows that may have one of the ids in a column.
    pub(crate) fn filter(&self, column_ref: &ColumnRef, reach: Reach) -> Filter {
        let ids = &self.written;
        let column = || column_ref.name.clone();
        let numbers = ids
            .iter()
            .map(|id| parse_whole(id))
            .collect::<Option<_>>()
            .map(|numbers| Filter::IntIn(column(), numbers));
        let is_plain = ids.iter().all(|id| parse_uuid(id).is_none());
        let texts = match reach {
            Reach::Equal => Filter::TextIn(column(), ids.clone()),
            Reach::Near => Filter::text_like(column(), ids),
        };
        Filter::And(numbers.into_iter().chain(is_plain.then_some(texts)).collect()).bounded()
    }
}

impl<'a> Owners<'a> {
    pub(crate) fn new(compiled: &'a CompiledPolicy, scope: &'a Production) -> Self {
        Owners {
            compiled,
            scope,
            subjects: Ids::new(&scope.subjects),
            tenant: scope.tenant.as_ref().map(|tenant| Ids::new([tenant])),
        }
    }

    /// Classifies the record by its subject alone, ignoring its tenant and date.
    pub(crate) fn subject(&self, record: &LoadedRecord) -> Belonging {
        let Some(id) = self.compiled.subject_of(record) else { return Belonging::Unknown };
        match self.subjects.naming(id).next() {
            Some(subject) => Belonging::To(subject),
            None if self.subjects.finds(id, Reach::Near) => Belonging::Near,
            None => Belonging::Outside,
        }
    }

    /// Classifies the record by its subject, tenant and date.
    pub(crate) fn belonging(&self, record: &LoadedRecord) -> Belonging {
        match (
            self.subject(record),
            self.compiled.is_in_tenant(record, self.tenant.as_ref()),
            self.has_date(record),
        ) {
            (Belonging::To(_) | Belonging::Near, Some(false), _)
            | (Belonging::To(_) | Belonging::Near, _, Some(false)) => Belonging::Outside,
            (Belonging::To(_), None, _) | (Belonging::To(_), _, None) => Belonging::Unplaced,
            (by_subject, ..) => by_subject,
        }
    }

    /// Returns whether the record's date is within the scope's range, or `None` if that cannot be determined.
    fn has_date(&self, record: &LoadedRecord) -> Option<bool> {
        if !self.scope.is_dated() {
            return Some(true);
        }
        let (level, column) = record
            .lineage()
            .find_map(|level| Some((level, self.compiled.datasets[level.dataset].dated_by.as_ref()?)))?;
        let date = column
            .format
            .read(level.get(column), self.compiled.calendar())
            .ok()?
            .filter(|date| *date != Moment::At(NEVER))?;
        let is_within = |first, last| {
            self.scope.since.is_none_or(|since| first >= since)
                && self.scope.until.is_none_or(|until| last <= until)
        };
        // A day that straddles one end of the range is neither inside it nor outside it.
        let wholly = is_within(date.start(), date.last());
        let partly = is_within(date.last(), date.start());
        (wholly == partly).then_some(wholly)
    }
}
