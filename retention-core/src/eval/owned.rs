//! `owned_by`, compiled, and the reduction of the records that own a record to what its verdict needs.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{
    ColumnRef, CompiledDataset, CompiledPolicy, EvalContext, HoldOrException, LoadedRecord, Names,
    ReasonCollector,
};
use crate::base::Value;
use crate::policy::{Action, ByDataset, DatasetId, Model};

/// One column through which another dataset's records own a dataset's records.
#[derive(Debug)]
pub(crate) struct CompiledOwner {
    pub(crate) dataset: DatasetId,
    /// The owning dataset's column that has the key.
    pub(crate) via: ColumnRef,
}

pub(super) fn connect(datasets: &mut ByDataset<CompiledDataset>, model: &Model, names: &dyn Names) {
    for (owned, declared) in model.datasets.iter_enumerated() {
        for (dataset, via) in declared.owned_by.iter().filter_map(|owner| Some((owner.index?, &owner.via))) {
            let via = datasets[dataset].column(names.column(dataset, &via.text));
            datasets[owned].owned_by.push(CompiledOwner { dataset, via });
        }
    }
}

impl CompiledPolicy {
    pub(crate) fn is_owned(&self, dataset: DatasetId) -> bool {
        !self.datasets[dataset].owned_by.is_empty()
    }

    /// Returns whether the dataset's records can own others.
    pub(crate) fn owns(&self, dataset: DatasetId) -> bool {
        self.datasets.iter().flat_map(|spec| &spec.owned_by).any(|owner| owner.dataset == dataset)
    }

    /// Returns the dataset, and each dataset through which a hold can reach its records: ancestors and owners.
    pub(crate) fn with_all_above(&self, dataset: DatasetId) -> impl Iterator<Item = DatasetId> {
        let above = self.is_declared(dataset).then(|| self.policy.model.above(dataset));
        std::iter::once(dataset).chain(above.into_iter().flatten())
    }
}

/// What has been seen of the records that own one record. Its size does not grow with their number.
#[derive(Debug, Clone, Default)]
pub(crate) struct Ownership {
    /// One owner for each way in which any of them is kept.
    kept: Vec<(Arc<LoadedRecord>, Keeping)>,
    has_owner: bool,
    /// Whether an owner has let go of the record in a disposal.
    pub(crate) is_released: bool,
    /// The erasures that name the record, and that must leave it to an owner whom they do not erase.
    shared_beyond: BTreeSet<usize>,
    /// The id and the kind of each person whose erasure names the record. It may have deleted their owners already.
    pub(crate) erased_people: Vec<(Value, Option<String>)>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OwnerState {
    Live,
    /// It no longer says whose it is.
    Anonymized,
    Archived,
}

/// What keeps an owner.
#[derive(Debug, Clone, Default, PartialEq)]
struct Keeping {
    /// The holds and exceptions that cover it.
    covering: BTreeSet<HoldOrException>,
    /// Those that name one of its people, whatever else their scopes say.
    naming: BTreeSet<HoldOrException>,
    is_held: bool,
    /// The actions that its floors forbid.
    floored: Vec<Action>,
}

impl Ownership {
    /// Takes in one owner. `erasures` are those that name the owned record.
    pub(crate) fn add(
        &mut self,
        context: &EvalContext<'_>,
        owner: &Arc<LoadedRecord>,
        state: OwnerState,
        erasures: &[usize],
    ) {
        self.has_owner = true;
        self.shared_beyond
            .extend(erasures.iter().filter(|&&erasure| !context.erases_owner(owner, state, erasure)));
        self.add_keeper(context, owner, erasures);
    }

    /// Takes in a record whose holds and floors extend to the owned one.
    pub(crate) fn add_keeper(
        &mut self,
        context: &EvalContext<'_>,
        owner: &Arc<LoadedRecord>,
        erasures: &[usize],
    ) {
        let is_floored = |&action: &Action| {
            let collector = &mut ReasonCollector::off();
            let floors =
                context.floors(owner, action, collector).and(context.floors_above(owner, action, collector));
            floors.status(context.now).is_some()
        };
        let floored = Action::ALL.into_iter().filter(|_| !erasures.is_empty()).filter(is_floored).collect();
        let keeping = Keeping {
            covering: context.holds.keepers(context.compiled, owner),
            naming: context.holds.naming(context.compiled, owner),
            is_held: context.is_held(owner),
            floored,
        };
        if keeping != Keeping::default() && self.kept.iter().all(|(_, known)| *known != keeping) {
            self.kept.push((Arc::clone(owner), keeping));
        }
    }

    /// Takes in an owner that could not be read, and so may be anyone's.
    pub(crate) fn add_unknown(&mut self, erasures: &[usize]) {
        self.has_owner = true;
        self.shared_beyond.extend(erasures);
    }
}

impl LoadedRecord {
    /// Returns the owners of the record and of its ancestors that a hold, an exception or a floor keeps.
    pub(super) fn kept_owners(&self) -> impl Iterator<Item = &LoadedRecord> {
        let ownerships = self.lineage().filter_map(|level| level.ownership.get());
        ownerships.flat_map(|ownership| &ownership.kept).map(|(owner, _)| &**owner)
    }

    /// Returns whether the last record that owned this one has been disposed of.
    pub(super) fn has_lost_last_owner(&self) -> bool {
        self.ownership.get().is_some_and(|ownership| ownership.is_released && !ownership.has_owner)
    }

    /// Returns whether the record, or an ancestor, has an owner that this erasure does not erase.
    pub(crate) fn is_shared_beyond(&self, erasure: usize) -> bool {
        let mut ownerships = self.lineage().filter_map(|level| level.ownership.get());
        ownerships.any(|ownership| ownership.shared_beyond.contains(&erasure))
    }
}

impl EvalContext<'_> {
    /// Returns whether an owner is the erased person's alone, and is itself to be erased.
    fn erases_owner(&self, owner: &LoadedRecord, state: OwnerState, erasure: usize) -> bool {
        // An owner that is newer than the erasure may be someone else's, who has been given the same id.
        let is_covered = match state {
            OwnerState::Anonymized => return true,
            OwnerState::Archived => true,
            OwnerState::Live => owner.lineage().any(|level| level.covered_by().contains(&erasure)),
        };
        let compiled = self.compiled;
        let is_erased =
            compiled.erasure_action(owner.dataset).is_some() || compiled.follows_in_erasure(owner);
        is_erased
            && is_covered
            && self.holds.erasures.naming(compiled, owner).certain.contains(&erasure)
            && !owner.is_shared_beyond(erasure)
            && !owner.lineage().any(|level| self.has_other_sharers(level, &[erasure]))
    }
}
