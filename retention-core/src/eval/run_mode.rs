//! The erasures that are under way, and whether they or the rules make actions due.

use serde::{Deserialize, Serialize};

use super::{CompiledPolicy, Id, Ids, LoadedRecord};
use crate::base::{Instant, SubjectRequestId};

/// What makes actions due.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum RunMode {
    #[default]
    Rules,
    Erasures,
    Erasure(SubjectRequestId),
}

impl RunMode {
    pub(crate) fn includes(self, erasing: &Erasing) -> bool {
        erasing.enrolled && (self == RunMode::Erasures || self == RunMode::Erasure(erasing.request))
    }
}

/// An erasure that has begun and not ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Erasing {
    pub(crate) request: SubjectRequestId,
    pub(crate) subject: String,
    pub(crate) tenant: Option<String>,
    pub(crate) every_tenant: bool,
    pub(crate) begun_at: Instant,
    /// Whether every record that it covers has been marked. Until then it erases nothing.
    pub(crate) enrolled: bool,
}

/// The erasures under way, each known by its position.
#[derive(Debug, Default)]
pub(crate) struct ErasureIndex {
    pub(crate) all: Vec<Erasing>,
    pub(crate) subjects: Ids,
    tenants: Vec<Option<Ids>>,
}

impl ErasureIndex {
    pub(crate) fn new(all: Vec<Erasing>) -> ErasureIndex {
        let tenants = all.iter().map(|own| own.tenant.as_ref().map(|tenant| Ids::new([tenant]))).collect();
        ErasureIndex { subjects: Ids::new(all.iter().map(|own| &own.subject)), tenants, all }
    }

    /// By the record's `subject`, and its `erase_by` or that of the ancestor that it goes with, in any tenant.
    /// `None` if nobody can say whose it is.
    pub(crate) fn by_id(&self, compiled: &CompiledPolicy, record: &LoadedRecord) -> Option<Vec<usize>> {
        let mut found: Vec<usize> =
            erased_by(compiled, record).flat_map(|id| self.subjects.naming(id)).collect();
        found.sort_unstable();
        found.dedup();
        (compiled.subject_of(record).is_some() || !found.is_empty()).then_some(found)
    }

    pub(crate) fn naming(&self, compiled: &CompiledPolicy, record: &LoadedRecord) -> Naming {
        let found = self.by_id(compiled, record);
        let mut naming = Naming::default();
        let is_known = found.is_some();
        for at in found.unwrap_or_else(|| (0..self.all.len()).collect()) {
            match compiled.is_in_tenant(record, self.tenants[at].as_ref()) {
                Some(false) => {}
                Some(true) if is_known => naming.certain.push(at),
                Some(true) | None => naming.possible.push(at),
            }
        }
        for at in erased_by(compiled, record).flat_map(|id| self.subjects.resembling(id)) {
            let is_listed = naming.certain.contains(&at) || naming.possible.contains(&at);
            if !is_listed && compiled.is_in_tenant(record, self.tenants[at].as_ref()) != Some(false) {
                naming.possible.push(at);
                naming.near.push(at);
            }
        }
        naming
    }
}

/// The ids of the people whose erasure takes the record.
fn erased_by<'a>(compiled: &'a CompiledPolicy, record: &'a LoadedRecord) -> impl Iterator<Item = Id<'a>> {
    let declaring =
        record.lineage().find(|level| !compiled.is_erased_with_parent(level.dataset)).unwrap_or(record);
    let others =
        compiled.datasets[declaring.dataset].erase_by.iter().map(|column| declaring.id(column.index));
    compiled.subject_of(record).into_iter().chain(others)
}

/// The erasures that are about a record's person.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Naming {
    pub(crate) certain: Vec<usize>,
    /// Those that may be, since its subject or tenant is not known, or is spelled otherwise.
    pub(crate) possible: Vec<usize>,
    /// Those of the possible ones whose id it has in another spelling.
    pub(crate) near: Vec<usize>,
}
