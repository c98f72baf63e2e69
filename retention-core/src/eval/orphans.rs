//! Evaluating a child whose parent the application has deleted.
//!
//! A hold on a user must still cover the user's comments after the user's row is gone. The child's `via` columns give
//! the parent's key. Everything else about the missing ancestors is unknown, and an unknown value matches any hold.

use std::sync::Arc;

use super::{CompiledPolicy, EqualId, HoldIndex, LoadedRecord};
use crate::base::Value;
use crate::policy::DatasetId;

impl HoldIndex {
    /// Returns a copy of the record with stand-ins for its missing ancestors, or `None` if no ancestor is missing.
    pub(super) fn with_missing_ancestors(
        &self,
        compiled: &CompiledPolicy,
        record: &LoadedRecord,
    ) -> Option<LoadedRecord> {
        let parent = match &record.parent {
            Some(parent) => self.with_missing_ancestors(compiled, parent)?,
            None => self.missing_parent(compiled, record)?,
        };
        Some(LoadedRecord {
            unknown: record.unknown.clone(),
            equal_ids: record.equal_ids.clone(),
            linked: record.linked.clone(),
            ..LoadedRecord::new(record.dataset, record.values.clone(), Some(Arc::new(parent)))
        })
    }

    /// Builds a stand-in for the parent that the child's `via` columns name.
    fn missing_parent(&self, compiled: &CompiledPolicy, child: &LoadedRecord) -> Option<LoadedRecord> {
        let dataset = compiled.parents_of(child).next()?;
        let via = self.via(child.dataset);
        // A child with NULL in a `via` column has no parent to stand in for.
        if via.is_empty() || via.iter().any(|&column| child.values[column].is_null()) {
            return None;
        }
        let key = via.iter().map(|&column| child.values[column].clone()).collect();
        let parent = self.stand_in(
            dataset,
            key,
            self.unknown_ancestors(compiled, compiled.datasets[dataset].parent_datasets()),
        );
        let in_parent = |equal: &EqualId| {
            let column = via.iter().position(|&via_column| via_column == equal.column)?;
            Some(EqualId { column, id: equal.id.clone() })
        };
        parent
            .equal_ids
            .get_or_init(|| child.equal_ids.get().into_iter().flatten().filter_map(in_parent).collect());
        Some(parent)
    }

    /// Builds a chain of unknown records, which stands for a parent in any of these datasets and for all its ancestors.
    pub(crate) fn unknown_ancestors(
        &self,
        compiled: &CompiledPolicy,
        parents: impl Iterator<Item = DatasetId>,
    ) -> Option<Arc<LoadedRecord>> {
        let levels: Vec<DatasetId> = parents.flat_map(|parent| compiled.lineage(parent)).collect();
        levels
            .into_iter()
            .rev()
            .fold(None, |above, level| Some(Arc::new(self.stand_in(level, Vec::new(), above))))
    }

    /// Builds a record in which every column but the key is unknown. If `key` is empty, the key is unknown too.
    fn stand_in(
        &self,
        dataset: DatasetId,
        mut key: Vec<Value>,
        parent: Option<Arc<LoadedRecord>>,
    ) -> LoadedRecord {
        let width = self.columns(dataset).len();
        let unknown = (key.len()..width).collect();

        key.resize(width, Value::Null);
        LoadedRecord { unknown, ..LoadedRecord::new(dataset, key, parent) }
    }
}
