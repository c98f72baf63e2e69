//! Writing an object only if its path is free.

use std::sync::Arc;

use async_trait::async_trait;
use object_store::path::Path;
use object_store::{
    Attribute, Attributes, GetOptions, MultipartUpload, ObjectStore, ObjectStoreExt, PutMode, PutOptions,
};
use retention_core::store::{Result, Upload};

use super::errors::{failed, not_created};
use crate::upload_id;

const PART: usize = 16 << 20;

/// An upload in progress. A multipart upload cannot be conditional, so a large object is written to a
/// temporary path and then moved.
pub(super) struct NewObject {
    store: Arc<dyn ObjectStore>,
    path: Path,
    partial: Path,
    /// The upload's id, if the store keeps metadata.
    metadata: Attributes,
    buffer: Vec<u8>,
    parts: Option<Box<dyn MultipartUpload>>,
}

impl NewObject {
    pub(super) fn new(
        store: Arc<dyn ObjectStore>,
        path: Path,
        partial: Path,
        keeps_metadata: bool,
    ) -> Result<Self> {
        let mut metadata = Attributes::new();
        if keeps_metadata {
            metadata.insert(Attribute::Metadata(upload_id::NAME.into()), upload_id::new()?.into());
        }
        Ok(NewObject { store, path, partial, metadata, buffer: Vec::new(), parts: None })
    }

    async fn commit(&mut self) -> Result<()> {
        let buffer = std::mem::take(&mut self.buffer);
        let Some(mut parts) = self.parts.take() else {
            let options = PutOptions { attributes: self.metadata.clone(), ..PutMode::Create.into() };
            return self
                .store
                .put_opts(&self.path, buffer.into(), options)
                .await
                .map(drop)
                .map_err(not_created);
        };
        if !buffer.is_empty() {
            parts.put_part(buffer.into()).await.map_err(failed)?;
        }
        parts.complete().await.map_err(failed)?;
        self.store.copy_if_not_exists(&self.partial, &self.path).await.map_err(not_created)
    }
}

/// Returns whether the object at a path was written by the upload that has this metadata.
async fn is_own(store: &dyn ObjectStore, path: &Path, metadata: &Attributes) -> bool {
    let Some((name, id)) = metadata.iter().next() else { return false };
    let found = store.get_opts(path, GetOptions { head: true, ..GetOptions::default() }).await;
    found.is_ok_and(|found| found.attributes.get(name) == Some(id))
}

#[async_trait]
impl Upload for NewObject {
    async fn write(&mut self, bytes: Vec<u8>) -> Result<()> {
        self.buffer.extend(bytes);
        if self.buffer.len() < PART {
            return Ok(());
        }
        let parts = match &mut self.parts {
            Some(parts) => parts,
            none => {
                let begun = self.store.put_multipart_opts(&self.partial, self.metadata.clone().into()).await;
                none.insert(begun.map_err(failed)?)
            }
        };
        parts.put_part(std::mem::take(&mut self.buffer).into()).await.map_err(failed)
    }

    async fn finish(mut self: Box<Self>) -> Result<()> {
        let has_parts = self.parts.is_some();
        let mut outcome = self.commit().await;
        if outcome.is_err() && is_own(&*self.store, &self.path, &self.metadata).await {
            outcome = Ok(());
        }
        if has_parts {
            outcome = outcome.and(self.store.delete(&self.partial).await.map_err(failed));
        }
        outcome
    }
}
