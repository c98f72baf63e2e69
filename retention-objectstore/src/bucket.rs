//! Any store of the `object_store` crate, such as Google Cloud Storage or Azure Blob Storage.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{Error, MultipartUpload, ObjectMeta, ObjectStoreExt, PutMode};
use retention_core::store::{
    Absence, ErrorKind, Listing, Object, ObjectStore, PARTIAL_SUFFIX, Removal, Result, StoreError, Upload,
    is_plain_path,
};

const PAGE: usize = 1_000;
const AT_ONCE: usize = 16;
const PART: usize = 16 << 20;

/// A store that is reached through [`object_store`]. It is cheap to clone.
///
/// That crate deletes by path alone, and sees neither versions nor soft-deleted objects. So the evidence calls
/// each removal [unverified](Absence::Unverified). The store must list in the order of paths, as the clouds do.
#[derive(Debug, Clone)]
pub struct Bucket {
    store: Arc<dyn object_store::ObjectStore>,
    url: String,
    /// Empty, or ends in `/`.
    root: String,
}

/// The crate's own messages name the object.
fn failed(error: Error) -> StoreError {
    let (kind, message) = match error {
        Error::NotFound { .. } => (ErrorKind::Other, "the object or the bucket does not exist"),
        Error::AlreadyExists { .. } | Error::Precondition { .. } => {
            (ErrorKind::Duplicate, "the path is taken")
        }
        Error::PermissionDenied { .. } | Error::Unauthenticated { .. } => (
            ErrorKind::Denied,
            "access was denied; check the credentials, their permissions and any retention lock",
        ),
        Error::InvalidPath { .. } => (ErrorKind::Other, "an object has a path that cannot be addressed"),
        Error::NotSupported { .. } | Error::NotImplemented { .. } => {
            (ErrorKind::Other, "the store lacks an operation that is needed")
        }
        _ => (ErrorKind::Unavailable, "the request failed, or the store cannot be reached"),
    };
    StoreError::new(kind, message)
}

impl Bucket {
    /// All of a store. `url` says which it is, as in `gs://bucket/`, and has no credentials.
    pub fn new(store: impl object_store::ObjectStore, url: impl Into<String>) -> Self {
        Bucket {
            store: Arc::new(store),
            url: format!("{}/", url.into().trim_end_matches('/')),
            root: String::new(),
        }
    }

    /// Narrows it to a folder.
    #[must_use]
    pub fn within(mut self, folder: &str) -> Self {
        self.root.extend(
            folder.split('/').filter(|segment| !segment.is_empty()).map(|segment| format!("{segment}/")),
        );
        self
    }

    fn path(&self, path: &str) -> Result<Path> {
        let parsed = Path::parse(format!("{}{path}", self.root))
            .ok()
            .filter(|_| path.is_empty() || is_plain_path(path));
        parsed.ok_or_else(|| StoreError::new(ErrorKind::Other, "its path is not plain"))
    }

    fn describe(&self, meta: &ObjectMeta) -> Object {
        let path = meta.location.as_ref();
        // A listing and a single look can give the time to different precisions, and the tag with and without quotes.
        let version = format!(
            "{}:{}:{}",
            meta.e_tag.as_deref().unwrap_or_default().trim_matches('"'),
            meta.size,
            meta.last_modified.timestamp()
        );
        Object::new(path.strip_prefix(&self.root).unwrap_or(path), meta.last_modified, meta.size, version)
    }

    async fn look(&self, path: &str) -> Result<Option<Object>> {
        match self.store.head(&self.path(path)?).await {
            Err(Error::NotFound { .. }) => Ok(None),
            found => Ok(Some(self.describe(&found.map_err(failed)?))),
        }
    }

    async fn remove_one(&self, object: &Object) -> Result<Removal> {
        match self.look(&object.path).await? {
            None => return Ok(Removal::Gone(Absence::Unverified)),
            Some(found) if found.version != object.version => {
                return Ok(Removal::refused("it has been written again since it was judged"));
            }
            Some(_) => self.store.delete(&self.path(&object.path)?).await.map_err(failed)?,
        }
        Ok(match self.look(&object.path).await? {
            Some(found) if found.version == object.version => {
                Removal::refused("it is still there after its removal")
            }
            Some(_) | None => Removal::Gone(Absence::Unverified),
        })
    }
}

/// A store that is out of reach fails the whole call, and anything else only its own object.
fn each<T>(outcome: Result<T>) -> Result<Result<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::Unavailable => Err(error),
        outcome => Ok(outcome),
    }
}

#[async_trait]
impl ObjectStore for Bucket {
    fn location(&self) -> String {
        format!("{}{}", self.url, self.root)
    }

    async fn probe(&self) -> Result<()> {
        self.store.list(Some(&self.path("")?)).next().await.transpose().map(drop).map_err(failed)
    }

    async fn list(&self, folder: &str, from: Option<&str>) -> Result<Listing> {
        let (folder, mut objects) = (self.path(folder.trim_end_matches('/'))?, Vec::new());
        let stream = match from {
            Some(from) => {
                objects.extend(self.look(from).await?);
                self.store.list_with_offset(Some(&folder), &self.path(from)?)
            }
            None => self.store.list(Some(&folder)),
        };
        let found: Vec<ObjectMeta> = stream.take(PAGE).try_collect().await.map_err(failed)?;
        objects.extend(found.iter().map(|meta| self.describe(meta)));
        if !objects.is_sorted_by(|left, right| left.path < right.path) {
            return Err(StoreError::new(
                ErrorKind::Other,
                "it does not list objects in the order of their paths, so some could be missed",
            ));
        }
        let next = if found.len() == PAGE { objects.pop().map(|last| last.path) } else { None };
        Ok(Listing { objects, next })
    }

    async fn find(&self, paths: &[String]) -> Result<Vec<Result<Option<Object>>>> {
        let looks: Vec<_> = paths.iter().map(|path| self.look(path)).collect();
        stream::iter(looks).buffered(AT_ONCE).map(each).try_collect().await
    }

    async fn remove(&self, objects: &[Object]) -> Result<Vec<Removal>> {
        let removals: Vec<_> = objects.iter().map(|object| self.remove_one(object)).collect();
        stream::iter(removals)
            .buffered(AT_ONCE)
            .map(each)
            .map_ok(|removal| removal.unwrap_or_else(Removal::refused))
            .try_collect()
            .await
    }

    async fn read(&self, path: &str, range: Range<u64>) -> Result<Vec<u8>> {
        Ok(self.store.get_range(&self.path(path)?, range).await.map_err(failed)?.into())
    }

    async fn create(&self, path: &str) -> Result<Box<dyn Upload>> {
        let (partial, path) = (self.path(&format!("{path}{PARTIAL_SUFFIX}"))?, self.path(path)?);
        Ok(Box::new(NewObject {
            store: Arc::clone(&self.store),
            path,
            partial,
            waiting: Vec::new(),
            parts: None,
        }))
    }
}

/// An upload in parts cannot be conditional, so a large object is written under another path and then moved.
struct NewObject {
    store: Arc<dyn object_store::ObjectStore>,
    path: Path,
    partial: Path,
    waiting: Vec<u8>,
    parts: Option<Box<dyn MultipartUpload>>,
}

#[async_trait]
impl Upload for NewObject {
    async fn write(&mut self, bytes: Vec<u8>) -> Result<()> {
        self.waiting.extend(bytes);
        if self.waiting.len() < PART {
            return Ok(());
        }
        let parts = match &mut self.parts {
            Some(parts) => parts,
            none => none.insert(self.store.put_multipart(&self.partial).await.map_err(failed)?),
        };
        parts.put_part(std::mem::take(&mut self.waiting).into()).await.map_err(failed)
    }

    async fn finish(self: Box<Self>) -> Result<()> {
        let NewObject { store, path, partial, waiting, parts } = *self;
        let Some(mut parts) = parts else {
            return store
                .put_opts(&path, waiting.into(), PutMode::Create.into())
                .await
                .map(drop)
                .map_err(failed);
        };
        if !waiting.is_empty() {
            parts.put_part(waiting.into()).await.map_err(failed)?;
        }
        parts.complete().await.map_err(failed)?;
        let copied = store.copy_if_not_exists(&partial, &path).await;
        copied.and(store.delete(&partial).await).map_err(failed)
    }
}
