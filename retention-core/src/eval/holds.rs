//! Deciding whether a record is held. Every verdict and every write relies on [`HoldIndex::held_until`] for that.

use std::collections::{BTreeMap, BTreeSet};

use super::events::EventIndex;
use super::scopes::{ScopeIndex, Spell};
use super::{
    ActiveErasure, AwaitedIndex, Clause, ColumnRef, CompiledDataset, CompiledPolicy, ErasureIndex, Id, Ids,
    LoadedRecord, Reach, ReasonCollector,
};
use crate::base::time::PAST;
use crate::base::value::{Number, parse_bool};
use crate::base::{
    Error, ErrorCode, ExceptionId, HoldId, Instant, NEVER, Reason, Value, finite, quoted, quoted_list,
};
use crate::model::{Exception, Hold, RecordedEvent, Scope};
use crate::policy::{ByDataset, DatasetId};

/// For each subject that a hold or an exception names, the other values that the person is or was known by.
pub(crate) type KnownIdentifiers = BTreeMap<String, BTreeSet<String>>;

/// A hold or an exception.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum HoldOrException {
    Hold(HoldId),
    Exception(ExceptionId),
}

impl std::fmt::Display for HoldOrException {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            HoldOrException::Hold(id) => write!(f, "hold {id}"),
            HoldOrException::Exception(id) => write!(f, "exception {id}"),
        }
    }
}

/// The holds as they stood at one moment, together with the exceptions, recorded events, erasures and open requests.
#[derive(Debug)]
pub(crate) struct HoldIndex {
    holds: ScopeIndex<Hold>,
    exceptions: ScopeIndex<(ExceptionId, Instant)>,
    pub(super) events: EventIndex,
    pub(crate) erasures: ErasureIndex,
    pub(crate) awaited: AwaitedIndex,
    /// For each dataset, the columns to load: those that the policy reads, and then those that only scopes test.
    columns: ByDataset<Vec<String>>,
    /// For each dataset, the positions of its `via` among those columns, if they are read.
    via: ByDataset<Vec<usize>>,
    /// Further ids to compare records with, besides those in scopes, erasures and requests.
    pub(crate) also_sought: Vec<String>,
}

impl HoldIndex {
    pub(crate) fn new(compiled: &CompiledPolicy) -> HoldIndex {
        HoldIndex {
            holds: ScopeIndex::new(compiled),
            exceptions: ScopeIndex::new(compiled),
            events: EventIndex::default(),
            erasures: ErasureIndex::default(),
            awaited: AwaitedIndex::default(),
            columns: compiled.datasets.iter().map(|spec| spec.columns.clone()).collect(),
            via: ByDataset::from(vec![Vec::new(); compiled.datasets.len()]),
            also_sought: Vec::new(),
        }
    }

    pub(crate) fn add(
        &mut self,
        compiled: &CompiledPolicy,
        hold: &Hold,
        spell: impl Spell,
    ) -> Result<(), Error> {
        self.holds.add(compiled, (hold.clone(), &hold.scope), &mut self.columns, spell)
    }

    pub(crate) fn add_exception(
        &mut self,
        compiled: &CompiledPolicy,
        exception: &Exception,
        spell: impl Spell,
    ) -> Result<(), Error> {
        self.exceptions.add(
            compiled,
            ((exception.id, exception.ends()), &exception.scope),
            &mut self.columns,
            spell,
        )
    }

    /// Lets the holds and exceptions on subjects reach the columns with `matches`. Call it after the last of them.
    pub(crate) fn add_identifiers(&mut self, known: &KnownIdentifiers) {
        self.holds.add_identifiers(known);
        self.exceptions.add_identifiers(known);
    }

    pub(crate) fn add_event(
        &mut self,
        compiled: &CompiledPolicy,
        event: &RecordedEvent,
    ) -> Result<(), Error> {
        if event.withdrawn.is_some() { Ok(()) } else { self.events.add(compiled, event) }
    }

    pub(crate) fn has_event(&self, compiled: &CompiledPolicy, record: &LoadedRecord, name: &str) -> bool {
        self.events.latest(compiled, record, name).is_some()
    }

    /// Returns whether there are no holds and no exceptions.
    pub(crate) fn is_empty(&self) -> bool {
        self.holds.is_empty() && self.exceptions.is_empty()
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = HoldId> {
        self.holds.owners().map(|hold| hold.id)
    }

    /// Returns whether the hold names particular subjects or keys.
    pub(crate) fn names_records(&self, id: HoldId) -> bool {
        self.holds
            .owners()
            .any(|hold| hold.id == id && (hold.scope.subjects.is_some() || !hold.scope.keys.is_empty()))
    }

    /// Returns whether a hold in force covers the person as such, whether or not any of their records is left. That is a
    /// hold on them, on someone who has had their address, on one of their tenants or on everything.
    pub(crate) fn covers_person(&self, erasing: &ActiveErasure, now: Instant) -> bool {
        let names = Ids::new(erasing.person().names());
        let tenants = Ids::new(erasing.tenant.iter().chain(&erasing.tenants_seen));
        let is_among = |typed: &String, ids: &Ids| ids.finds(Id::of(&typed.as_str().into()), Reach::Near);
        let is_held_address = |value: &String| {
            self.holds.on_identifier(Id::of(&value.as_str().into())).any(|hold| hold.protects_at(now))
        };
        // The first name is the id, which the scopes below test together with its kind and tenant.
        if erasing.person().names().skip(1).any(is_held_address) {
            return true;
        }
        let scopes = self.holds.scopes().filter(|(hold, _)| hold.protects_at(now));
        scopes.map(|(_, scope)| scope).any(|scope| match (&scope.subjects, &scope.tenant) {
            (Some(subjects), tenant) => {
                subjects.iter().any(|subject| is_among(subject, &names))
                    && scope
                        .subject_kind
                        .as_ref()
                        .zip(erasing.subject_kind.as_ref())
                        .is_none_or(|(held, erased)| held == erased)
                    && (erasing.tenant.is_none()
                        || tenant.as_ref().is_none_or(|tenant| is_among(tenant, &tenants)))
            }
            (None, tenant) => {
                scope.dataset.is_none() && tenant.as_ref().is_none_or(|tenant| is_among(tenant, &tenants))
            }
        })
    }

    /// Returns whether the record is held for its own sake: by a hold flag, or by a hold that names no subject.
    pub(crate) fn is_held_as_record(
        &self,
        compiled: &CompiledPolicy,
        record: &LoadedRecord,
        now: Instant,
    ) -> bool {
        let mut is_held = flagged(compiled, record, &mut ReasonCollector::off());
        self.covering(&self.holds, compiled, record, |hold| {
            is_held |= hold.scope.subjects.is_none() && hold.protects_at(now)
        });
        is_held
    }

    /// Adds a column to those that are loaded for a dataset, and returns a reference to it.
    pub(crate) fn also_read(
        &mut self,
        compiled: &CompiledPolicy,
        dataset: DatasetId,
        column: &str,
    ) -> ColumnRef {
        compiled.datasets[dataset].column_in(&mut self.columns[dataset], column.to_owned())
    }

    /// Adds each child dataset's `via` to the columns that are loaded, if anything needs them. Scopes and floors can
    /// then still cover a child whose parent has been deleted.
    pub(crate) fn follow_orphans(&mut self, compiled: &CompiledPolicy) {
        let mut clauses = compiled.datasets.iter().flat_map(|spec| &spec.clauses);
        if self.is_empty() && self.also_sought.is_empty() && !clauses.any(Clause::tests_ancestors) {
            return;
        }
        for (dataset, spec) in compiled.datasets.iter_enumerated() {
            self.via[dataset] =
                spec.via.iter().map(|column| self.also_read(compiled, dataset, column).index).collect();
        }
    }

    pub(super) fn via(&self, dataset: DatasetId) -> &[usize] {
        &self.via[dataset]
    }

    /// Returns every id that a record's columns are compared with.
    pub(crate) fn sought_ids(&self) -> impl Iterator<Item = &String> {
        let erased =
            self.erasures.all.iter().flat_map(|erasing| erasing.person().names().chain(&erasing.tenant));
        let awaited =
            self.awaited.all.iter().flat_map(|request| request.subjects.iter().chain(&request.tenant));
        self.holds
            .ids
            .iter()
            .chain(&self.exceptions.ids)
            .chain(erased)
            .chain(awaited)
            .chain(&self.also_sought)
    }

    /// Returns the positions of the columns that are compared with [`HoldIndex::sought_ids`].
    pub(crate) fn id_columns(&self, compiled: &CompiledPolicy, dataset: DatasetId) -> BTreeSet<usize> {
        let spec = &compiled.datasets[dataset];
        let owners =
            spec.named_people().map(|person| &person.column).chain(&spec.tenant).map(|column| column.index);
        let tested = self.holds.compared[dataset].iter().chain(&self.exceptions.compared[dataset]);
        owners.chain(tested.chain(&self.via[dataset]).copied()).collect()
    }

    /// Returns the holds and exceptions whose scopes cover the record, whether or not they are still in force.
    pub(crate) fn keepers(
        &self,
        compiled: &CompiledPolicy,
        record: &LoadedRecord,
    ) -> BTreeSet<HoldOrException> {
        let mut keepers = BTreeSet::new();
        self.covering(&self.holds, compiled, record, |hold| keepers.extend([HoldOrException::Hold(hold.id)]));
        self.covering(&self.exceptions, compiled, record, |(id, _)| {
            keepers.extend([HoldOrException::Exception(*id)])
        });
        keepers
    }

    /// Returns the holds and exceptions that name one of the record's people, whether or not they cover the record.
    pub(super) fn naming(
        &self,
        compiled: &CompiledPolicy,
        record: &LoadedRecord,
    ) -> BTreeSet<HoldOrException> {
        let holds =
            self.holds.naming(compiled, record).into_iter().map(|hold| HoldOrException::Hold(hold.id));
        let exceptions = self.exceptions.naming(compiled, record).into_iter();
        holds.chain(exceptions.map(|(id, _)| HoldOrException::Exception(*id))).collect()
    }

    /// Returns each hold and exception, with its scope.
    pub(crate) fn scopes(&self) -> impl Iterator<Item = (HoldOrException, &Scope)> {
        let holds = self.holds.scopes().map(|(hold, scope)| (HoldOrException::Hold(hold.id), scope));
        holds.chain(self.exceptions.scopes().map(|((id, _), scope)| (HoldOrException::Exception(*id), scope)))
    }

    fn covering<T>(
        &self,
        scopes: &ScopeIndex<T>,
        compiled: &CompiledPolicy,
        record: &LoadedRecord,
        mut visit: impl FnMut(&T),
    ) {
        if !scopes.is_empty() {
            self.covering_with_owners(scopes, compiled, record, &mut visit);
        }
    }

    fn covering_with_owners<T>(
        &self,
        scopes: &ScopeIndex<T>,
        compiled: &CompiledPolicy,
        record: &LoadedRecord,
        visit: &mut impl FnMut(&T),
    ) {
        let completed = self.with_missing_ancestors(compiled, record);
        scopes.covering(compiled, completed.as_ref().unwrap_or(record), &mut *visit);
        for owner in record.kept_owners() {
            self.covering_with_owners(scopes, compiled, owner, visit);
        }
    }

    /// Returns the columns that a record of this dataset must be loaded with.
    pub(crate) fn columns(&self, dataset: DatasetId) -> &[String] {
        &self.columns[dataset]
    }

    /// Returns when the last hold on the record, an ancestor or an owner ends. A raised hold flag counts as a hold with no
    /// end.
    pub(crate) fn held_until(
        &self,
        compiled: &CompiledPolicy,
        record: &LoadedRecord,
        now: Instant,
        collector: &mut ReasonCollector,
    ) -> Instant {
        let until = self.registered_until(compiled, record, now, collector);
        if flagged(compiled, record, collector) { NEVER } else { until }
    }

    /// Does the same as [`HoldIndex::held_until`], but counts only the holds in the register and ignores hold flags.
    pub(crate) fn registered_until(
        &self,
        compiled: &CompiledPolicy,
        record: &LoadedRecord,
        now: Instant,
        collector: &mut ReasonCollector,
    ) -> Instant {
        let mut until = PAST;
        self.covering(&self.holds, compiled, record, |hold| {
            if hold.protects_at(now) {
                collector.add(|| Reason::Held {
                    hold: hold.id,
                    case: hold.case.clone(),
                    until: finite(hold.ends()),
                });
                until = until.max(hold.ends());
            }
        });
        until
    }

    /// Returns when the last exception for the record or for an ancestor ends.
    pub(super) fn excepted_until(
        &self,
        compiled: &CompiledPolicy,
        record: &LoadedRecord,
        now: Instant,
        collector: &mut ReasonCollector,
    ) -> Instant {
        let mut until = PAST;
        self.covering(&self.exceptions, compiled, record, |&(exception, end)| {
            if now < end {
                collector.add(|| Reason::Excepted { exception, until: finite(end) });
            }
            until = until.max(end);
        });
        until
    }

    /// Returns whether a hold or an exception could cover a descendant through this record's subject, tenant or date.
    pub(crate) fn may_reach_below(
        &self,
        compiled: &CompiledPolicy,
        record: &LoadedRecord,
        now: Instant,
    ) -> bool {
        let completed = self.with_missing_ancestors(compiled, record);
        let record = completed.as_ref().unwrap_or(record);
        self.holds.may_reach_below(compiled, record, |hold| hold.protects_at(now))
            || self.exceptions.may_reach_below(compiled, record, |(_, end)| now < *end)
    }
}

/// Returns whether a hold flag is raised on the record, an ancestor or an owner.
fn flagged(compiled: &CompiledPolicy, record: &LoadedRecord, collector: &mut ReasonCollector) -> bool {
    let mut is_flagged = false;
    for level in record.lineage() {
        let spec = &compiled.datasets[level.dataset];
        if let Some(flag) = spec.hold_flag.as_ref().filter(|flag| is_raised(level.get(flag))) {
            collector.add(|| Reason::HoldFlag { dataset: spec.name.clone(), column: flag.name.clone() });
            is_flagged = true;
        }
    }
    record
        .kept_owners()
        .fold(is_flagged, |is_flagged, owner| flagged(compiled, owner, collector) || is_flagged)
}

/// Returns whether a hold flag is raised. Any value raises it, except one that clearly means "no", such as NULL, zero,
/// false or empty text.
pub(crate) fn is_raised(flag: &Value) -> bool {
    match flag {
        Value::Null => false,
        Value::Text(text) => !text.trim().is_empty() && parse_bool(text) != Some(false),
        Value::Blob(bytes) => bytes != &[0],
        other => Number::of(other).is_none_or(|number| number.as_f64() != 0.0),
    }
}

impl CompiledDataset {
    pub(crate) fn check_key_length(&self, given: usize) -> Result<(), Error> {
        let name = quoted(&self.name);
        match self.key() {
            [] => Err(Error::input(
                ErrorCode::MissingSetting,
                format!("without a database, the key columns of {name} are unknown; declare its `key`"),
            )),
            key if key.len() == given => Ok(()),
            key => Err(Error::input(
                ErrorCode::InvalidKey,
                format!(
                    "a key of {name} needs one value for each of {}, but this one has {given}",
                    quoted_list(key)
                ),
            )),
        }
    }
}
