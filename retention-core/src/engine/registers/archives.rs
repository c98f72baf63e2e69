//! Archives as the store keeps them.

use super::documents;
use crate::base::ArchiveId;
use crate::engine::Result;
use crate::engine::write::handles::Tx;
use crate::model::{Archive, ArchiveState};
use crate::store::State;

pub(crate) const KIND: &str = "archive";

pub(crate) async fn next_id(tx: &mut Tx) -> Result<ArchiveId> {
    documents::next_number(tx, KIND).await.map(ArchiveId)
}

pub(crate) async fn find(tx: &mut Tx, id: ArchiveId) -> Result<Option<Archive>> {
    documents::get(tx, KIND, &documents::padded(id.0)).await
}

/// All of them, or only those that a run may have work with.
pub(crate) async fn all(tx: &mut Tx, only_open: bool) -> Result<Vec<Archive>> {
    documents::all(tx, KIND, only_open).await
}

/// The caller has the trail's head, which is what orders changes of an archive's state.
pub(crate) async fn put(tx: &mut Tx, archive: &Archive) -> Result<()> {
    let open = match archive.state {
        ArchiveState::Writing
        | ArchiveState::Abandoned
        | ArchiveState::Expiring
        | ArchiveState::Superseded
        | ArchiveState::Shredded => true,
        ArchiveState::Kept => !archive.sealed || archive.expires_at.is_some(),
        ArchiveState::Expired | ArchiveState::Erased => false,
    };
    documents::put(tx, KIND, &documents::padded(archive.id.0), open, archive).await
}

pub(crate) async fn remove(tx: &mut Tx, id: ArchiveId) -> Result<()> {
    Ok(tx.remove_document(KIND, &documents::padded(id.0)).await?)
}
