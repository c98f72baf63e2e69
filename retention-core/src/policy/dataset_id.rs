//! A dataset's position in the policy, as a type that cannot be confused with the position of a rule or a column.

use typed_index_collections::TiVec;

/// Identifies a dataset within one policy. It is never stored, since another policy numbers its datasets differently.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct DatasetId(usize);

/// One item for each dataset. Only a [`DatasetId`] can index it.
pub(crate) type ByDataset<T> = TiVec<DatasetId, T>;

impl From<usize> for DatasetId {
    fn from(position: usize) -> DatasetId {
        DatasetId(position)
    }
}

impl From<DatasetId> for usize {
    fn from(id: DatasetId) -> usize {
        id.0
    }
}
