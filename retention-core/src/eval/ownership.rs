//! Deciding which people and which tenant a record belongs to.

use super::{CompiledPolicy, Id, Ids, LoadedRecord, Person, PersonRef, Reach};
use crate::base::time::Moment;
use crate::base::{NEVER, Unreadable, Value};
use crate::model::Production;
use crate::policy::{DatasetId, Relation};

/// Decides which records fall within the scope of an export or a correction.
pub(crate) struct Owners<'a> {
    compiled: &'a CompiledPolicy,
    scope: &'a Production,
    pub(crate) subjects: Ids,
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
    pub(crate) fn owners(&self, dataset: DatasetId) -> impl Iterator<Item = (DatasetId, &PersonRef)> {
        let heirs = self.heirs(dataset);
        let is_reached = move |level: &DatasetId| {
            *level == dataset || heirs.iter().any(|&heir| self.datasets[heir].is_child_of(*level))
        };
        self.lineage(dataset)
            .filter(is_reached)
            .flat_map(|level| self.datasets[level].subjects().map(move |subject| (level, subject)))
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

    /// Returns the record or the ancestor whose `subject` says whom the record belongs to.
    pub(crate) fn owning_record<'r>(&self, record: &'r LoadedRecord) -> Option<&'r LoadedRecord> {
        record.lineage().find(|level| self.datasets[level.dataset].has_own_subject)
    }

    /// Returns the ids of the people whom the record belongs to. There are several only if it is shared. Returns `None` if
    /// they cannot be determined.
    pub(crate) fn subjects_of<'f>(&'f self, record: &'f LoadedRecord) -> Option<Vec<Id<'f>>> {
        let decides =
            |level: &&LoadedRecord| self.datasets[level.dataset].has_own_subject || level.flaw.is_some();
        let Some(level) = record.lineage().find(decides).filter(|level| self.has_owner(level.dataset)) else {
            return Some(Vec::new());
        };
        let spec = &self.datasets[level.dataset];
        let ids = spec.subjects().filter_map(|subject| subject.id(level, self.calendar()));
        let named = ids.filter(|id| !id.is_known || !id.value.is_null());
        let ids: Vec<Id<'f>> = named.take(if spec.is_shared() { usize::MAX } else { 1 }).collect();
        let is_known = spec.has_own_subject && ids.iter().all(|id| id.is_known);
        (is_known && level.flaw != Some(Unreadable::Unmatched)).then_some(ids)
    }

    /// Returns the ids of the people whose erasure includes the record: its subjects, and those in its `erase_by` columns.
    /// If it is erased along with an ancestor, that ancestor's `erase_by` columns are used.
    pub(crate) fn erased_people<'f>(&'f self, record: &'f LoadedRecord) -> impl Iterator<Item = Id<'f>> {
        let declaring =
            record.lineage().find(|level| !self.is_erased_with_parent(level.dataset)).unwrap_or(record);
        let others = self.datasets[declaring.dataset].people_as(Relation::ErasedBy);
        let others = others.filter_map(|person| person.id(declaring, self.calendar()));
        self.subjects_of(record).into_iter().flatten().chain(others)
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

impl<'a> Owners<'a> {
    pub(crate) fn new(
        compiled: &'a CompiledPolicy,
        scope: &'a Production,
        people: impl IntoIterator<Item = Person<'a>>,
    ) -> Self {
        Owners {
            compiled,
            scope,
            subjects: Ids::of_people(people),
            tenant: scope.tenant.as_ref().map(|tenant| Ids::new([tenant])),
        }
    }

    /// Classifies the record by its subject alone, ignoring its tenant and date.
    pub(crate) fn subject(&self, record: &LoadedRecord) -> Belonging {
        let Some(ids) = self.compiled.subjects_of(record) else { return Belonging::Unknown };
        match ids.iter().find_map(|id| self.subjects.naming(*id).next()) {
            Some(subject) => Belonging::To(subject),
            None if ids.iter().any(|id| self.subjects.finds(*id, Reach::Near)) => Belonging::Near,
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
