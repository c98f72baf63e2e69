//! The open requests for an export. A run uses them to warn when it disposes of records that a request asks for.

use serde::{Deserialize, Serialize};

use super::{Aliases, CompiledPolicy, Ids, LoadedRecord, Person};

/// A subject's or an authority's request that has yet to be answered.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct AwaitedExport {
    /// The request's id, such as `S1` or `L1`.
    pub(crate) request: String,
    pub(crate) subjects: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) subject_kind: Option<String>,
    pub(crate) tenant: Option<String>,
    /// Whether it has been verified and has no export yet.
    pub(crate) is_pressing: bool,
}

/// The open requests, indexed by subject.
#[derive(Debug, Default)]
pub(crate) struct AwaitedIndex {
    pub(crate) all: Vec<AwaitedExport>,
    subjects: Ids,
    /// For each of the subjects, the position of its request, and that request's tenant.
    requests: Vec<(usize, Option<Ids>)>,
}

impl AwaitedIndex {
    pub(crate) fn new(all: Vec<AwaitedExport>) -> AwaitedIndex {
        let mut requests = Vec::new();
        for (position, request) in all.iter().enumerate() {
            let tenant = || request.tenant.as_ref().map(|tenant| Ids::new([tenant]));
            requests.extend(request.subjects.iter().map(|_| (position, tenant())));
        }
        let aliases = &Aliases::new();
        let people = all.iter().flat_map(|request| {
            request.subjects.iter().map(|id| Person { id, kind: request.subject_kind.as_deref(), aliases })
        });
        AwaitedIndex { subjects: Ids::of_people(people), requests, all }
    }

    /// Returns the requests whose export would include the record, each once.
    pub(crate) fn asking_for(&self, compiled: &CompiledPolicy, record: &LoadedRecord) -> Vec<&AwaitedExport> {
        let named = compiled
            .subjects_of(record)
            .into_iter()
            .flatten()
            .flat_map(|id| self.subjects.naming(id))
            .map(|subject| &self.requests[subject]);
        let in_tenant =
            named.filter(|(_, tenant)| compiled.is_in_tenant(record, tenant.as_ref()) == Some(true));
        let mut positions: Vec<usize> = in_tenant.map(|(position, _)| *position).collect();
        positions.sort_unstable();
        positions.dedup();
        positions.into_iter().map(|position| &self.all[position]).collect()
    }
}
