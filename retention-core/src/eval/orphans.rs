//! What a child still says about a parent that the application has deleted.
//!
//! A hold on a user must go on covering the user's comments after the user's row has gone. The child's `via` columns
//! have the parent's key. All else about the missing ancestors is unknown, and what is unknown fits any hold.

use std::sync::Arc;

use super::{CompiledPolicy, EqualId, HoldIndex, LoadedRecord};
use crate::base::Value;
use crate::policy::DatasetId;

impl HoldIndex {
    /// A copy of the record in which stand-ins take the place of its missing ancestors. `None` if none is missing.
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
            ..LoadedRecord::new(record.dataset, record.values.clone(), Some(Arc::new(parent)))
        })
    }

    fn missing_parent(&self, compiled: &CompiledPolicy, child: &LoadedRecord) -> Option<LoadedRecord> {
        let dataset = compiled.datasets[child.dataset].parent?;
        let via = self.via(child.dataset);
        // A child with NULL there names no parent.
        if via.is_empty() || via.iter().any(|&column| child.values[column].is_null()) {
            return None;
        }
        let parent = self.stand_in(
            compiled,
            dataset,
            via.iter().map(|&column| child.values[column].clone()).collect(),
        );
        let in_parent = |equal: &EqualId| {
            let column = via.iter().position(|&own| own == equal.column)?;
            Some(EqualId { column, id: equal.id.clone() })
        };
        parent
            .equal_ids
            .get_or_init(|| child.equal_ids.get().into_iter().flatten().filter_map(in_parent).collect());
        Some(parent)
    }

    /// A record of which nothing is known but its key, if that is given.
    fn stand_in(&self, compiled: &CompiledPolicy, dataset: DatasetId, mut key: Vec<Value>) -> LoadedRecord {
        let width = self.columns(dataset).len();
        let unknown = (key.len()..width).collect();
        let parent = compiled.datasets[dataset]
            .parent
            .map(|above| Arc::new(self.stand_in(compiled, above, Vec::new())));
        key.resize(width, Value::Null);
        LoadedRecord { unknown, ..LoadedRecord::new(dataset, key, parent) }
    }
}
