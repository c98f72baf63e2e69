//! The erasures that are in progress, and the choice between carrying out those and carrying out the rules.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Aliases, CompiledPolicy, Ids, LoadedRecord, Person};
use crate::base::{Instant, SubjectRequestId};

/// What makes actions due.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum RunMode {
    /// The policy's rules.
    #[default]
    Rules,
    /// Every erasure that is in progress.
    Erasures,
    /// The erasure for one request.
    Erasure(SubjectRequestId),
}

impl RunMode {
    /// Returns whether this mode carries out the erasure.
    pub(crate) fn includes(self, erasing: &ActiveErasure) -> bool {
        erasing.enrolled && (self == RunMode::Erasures || self == RunMode::Erasure(erasing.request))
    }
}

/// An erasure that has begun and not ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ActiveErasure {
    pub(crate) request: SubjectRequestId,
    pub(crate) subject: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) subject_kind: Option<String>,
    /// What else the person was known by when the erasure began.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) aliases: Aliases,
    /// The value that each of the policy's identifiers had then, for outside services and for the search afterwards.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) values: BTreeMap<String, serde_json::Value>,
    /// The tenants in which the person had records, if an outside service is to be told.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) tenants_seen: BTreeSet<String>,
    pub(crate) tenant: Option<String>,
    pub(crate) every_tenant: bool,
    pub(crate) begun_at: Instant,
    /// Whether every record that it covers has been marked. Until then it erases nothing.
    pub(crate) enrolled: bool,
}

impl ActiveErasure {
    /// Describes an erasure of which nothing but the person's id is known yet.
    pub(crate) fn new(request: SubjectRequestId, subject: String, begun_at: Instant) -> ActiveErasure {
        ActiveErasure {
            request,
            subject,
            subject_kind: None,
            aliases: Aliases::new(),
            values: BTreeMap::new(),
            tenants_seen: BTreeSet::new(),
            tenant: None,
            every_tenant: false,
            begun_at,
            enrolled: false,
        }
    }

    pub(crate) fn person(&self) -> Person<'_> {
        Person { id: &self.subject, kind: self.subject_kind.as_deref(), aliases: &self.aliases }
    }
}

/// The erasures that are in progress. Other code refers to one by its position in `all`.
#[derive(Debug, Default)]
pub(crate) struct ErasureIndex {
    pub(crate) all: Vec<ActiveErasure>,
    pub(crate) subjects: Ids,
    tenants: Vec<Option<Ids>>,
}

impl ErasureIndex {
    pub(crate) fn new(all: Vec<ActiveErasure>) -> ErasureIndex {
        let tenants =
            all.iter().map(|erasing| erasing.tenant.as_ref().map(|tenant| Ids::new([tenant]))).collect();
        ErasureIndex { subjects: Ids::of_people(all.iter().map(ActiveErasure::person)), tenants, all }
    }

    /// Returns the positions of the erasures whose subject the record names, ignoring tenants.
    ///
    /// Returns `None` if nothing matches and the record's subject cannot be determined.
    pub(crate) fn by_id(&self, compiled: &CompiledPolicy, record: &LoadedRecord) -> Option<Vec<usize>> {
        let mut found: Vec<usize> =
            compiled.erased_people(record).flat_map(|id| self.subjects.naming(id)).collect();
        found.sort_unstable();
        found.dedup();
        (compiled.subjects_of(record).is_some() || !found.is_empty()).then_some(found)
    }

    /// Returns the erasures that certainly or possibly concern the record, going by both subject and tenant.
    pub(crate) fn naming(&self, compiled: &CompiledPolicy, record: &LoadedRecord) -> ErasureMatches {
        let found = self.by_id(compiled, record);
        let mut naming = ErasureMatches::default();
        let is_known = found.is_some();
        for position in found.unwrap_or_else(|| (0..self.all.len()).collect()) {
            match compiled.is_in_tenant(record, self.tenants[position].as_ref()) {
                Some(false) => {}
                Some(true) if is_known => naming.certain.push(position),
                Some(true) | None => naming.possible.push(position),
            }
        }
        for position in compiled.erased_people(record).flat_map(|id| self.subjects.resembling(id)) {
            let is_listed = naming.certain.contains(&position) || naming.possible.contains(&position);
            if !is_listed && compiled.is_in_tenant(record, self.tenants[position].as_ref()) != Some(false) {
                naming.possible.push(position);
                naming.near.push(position);
            }
        }
        naming
    }
}

/// The positions of the erasures that concern a record, by how sure the match is.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct ErasureMatches {
    pub(crate) certain: Vec<usize>,
    /// The erasures that may concern the record. Its subject or tenant is unknown, or is spelled differently.
    pub(crate) possible: Vec<usize>,
    /// The erasures in `possible` whose subject's id the record has in a different spelling.
    pub(crate) near: Vec<usize>,
}
