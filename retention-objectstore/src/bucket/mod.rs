//! Any store of the `object_store` crate, such as Google Cloud Storage or Azure Blob Storage.

mod errors;
mod upload;

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{Error, ObjectMeta, ObjectStoreExt};
use retention_core::BucketRules;
use retention_core::store::{
    Absence, ErrorKind, Listing, Object, ObjectStore, PARTIAL_SUFFIX, Removal, Result, StoreError, Upload,
    is_plain_path,
};

use crate::sorted::{Window, Windows};
use errors::failed;

const CONCURRENT_REQUESTS: usize = 16;
const REWRITTEN: &str = "it has been written again since it was judged";

/// A store that is reached through [`object_store`]. It is cheap to clone.
///
/// That crate sees neither versions nor soft-deleted objects, so the evidence records each removal as
/// [unverified](Absence::Unverified). The store may list in any order, because each folder is read in
/// full and then sorted.
#[derive(Debug, Clone)]
pub struct Bucket {
    store: Arc<dyn object_store::ObjectStore>,
    service: Option<Arc<dyn Service>>,
    url: String,
    /// The folder that is the store's root. It is empty or ends in `/`.
    root: String,
    windows: Arc<Windows>,
}

/// The requests that are sent to a cloud directly, because `object_store` does not handle them well enough.
#[async_trait]
pub(crate) trait Service: std::fmt::Debug + Send + Sync + 'static {
    /// Returns one page of the objects whose names start with `prefix`, in any order, and the token for the next page.
    async fn page(&self, prefix: &str, token: Option<&str>) -> Result<(Vec<Entry>, Option<String>)>;

    /// Deletes an object, unless it has been deleted or overwritten since it was found. Neither case is an error.
    async fn delete(&self, found: &ObjectMeta) -> Result<()>;
}

/// A listed object. Its name is the full name in the bucket, and need not be a plain path.
pub(crate) struct Entry {
    pub(crate) name: String,
    /// The time of the last modification, or `None` if it cannot be parsed.
    pub(crate) modified: Option<DateTime<Utc>>,
    pub(crate) size: u64,
    pub(crate) tag: Option<String>,
}

impl Entry {
    fn of(meta: &ObjectMeta) -> Entry {
        let name = meta.location.to_string();
        Entry { name, modified: Some(meta.last_modified), size: meta.size, tag: meta.e_tag.clone() }
    }
}

impl Bucket {
    /// Creates a bucket that covers a whole store. `url` identifies the store, as in `gs://bucket/`, and must not
    /// contain credentials.
    pub fn new(store: impl object_store::ObjectStore, url: impl Into<String>) -> Self {
        Bucket {
            store: Arc::new(store),
            service: None,
            url: format!("{}/", url.into().trim_end_matches('/')),
            root: String::new(),
            windows: Arc::default(),
        }
    }

    /// Restricts the bucket to one folder.
    #[must_use]
    pub fn within(mut self, folder: &str) -> Self {
        self.root.extend(
            folder.split('/').filter(|segment| !segment.is_empty()).map(|segment| format!("{segment}/")),
        );
        Bucket { windows: Arc::default(), ..self }
    }

    #[cfg(any(feature = "gcs", feature = "azure"))]
    pub(crate) fn served_by(self, service: impl Service) -> Self {
        Bucket { service: Some(Arc::new(service)), ..self }
    }

    fn path(&self, path: &str) -> Result<Path> {
        let parsed = Path::parse(format!("{}{path}", self.root))
            .ok()
            .filter(|_| path.is_empty() || is_plain_path(path));
        parsed.ok_or_else(|| {
            StoreError::new(
                ErrorKind::Other,
                "its path is not plain: it has an empty, `.` or `..` segment, or a forbidden character",
            )
        })
    }

    fn describe(&self, entry: &Entry) -> Object {
        let path = entry.name.strip_prefix(&self.root).unwrap_or(&entry.name);
        if path.is_empty() || self.path(path).is_err() {
            let why = "its name ends in `/`, or has `//`, a `.` or `..` segment, a backslash or a control character; \
                       rename it, or delete it by hand";
            return Object::unreachable(path, why);
        }
        let Some(modified) = entry.modified else {
            return Object::unreachable(path, "its modification time cannot be read");
        };
        // A listing and a HEAD request can differ in the precision of the time, and in whether the ETag is quoted.
        let tag = entry.tag.as_deref().unwrap_or_default().trim_matches('"');
        Object::new(path, modified, entry.size, format!("{tag}:{}:{}", entry.size, modified.timestamp()))
    }

    async fn read_folder(&self, folder: &str, mut window: Window) -> Result<Window> {
        let Some(service) = &self.service else {
            let mut listed = self.store.list(Some(&self.path(folder.trim_end_matches('/'))?));
            while let Some(meta) = listed.try_next().await.map_err(failed)? {
                window.add(self.describe(&Entry::of(&meta)));
            }
            return Ok(window);
        };
        let prefix = format!("{}{folder}", self.root);
        let mut token = None;
        loop {
            let (entries, next) = service.page(&prefix, token.as_deref()).await?;
            // An empty object with the folder's own name is a placeholder, not part of the folder's contents.
            for entry in entries.iter().filter(|entry| entry.name != prefix || entry.size > 0) {
                window.add(self.describe(entry));
            }
            match next.filter(|next| !next.is_empty()) {
                None => return Ok(window),
                next if next == token => {
                    return Err(StoreError::new(
                        ErrorKind::Other,
                        "its listing returned the same page token twice; check the endpoint",
                    ));
                }
                next => token = next,
            }
        }
    }

    async fn head(&self, path: &str) -> Result<Option<ObjectMeta>> {
        match self.store.head(&self.path(path)?).await {
            Err(Error::NotFound { .. }) => Ok(None),
            found => found.map(Some).map_err(failed),
        }
    }

    async fn find_one(&self, path: &str) -> Result<Option<Object>> {
        Ok(self.head(path).await?.map(|meta| self.describe(&Entry::of(&meta))))
    }

    async fn remove_one(&self, object: &Object) -> Result<Removal> {
        let Some(found) = self.head(&object.path).await? else {
            return Ok(Removal::Gone(Absence::Unverified));
        };
        if self.describe(&Entry::of(&found)).version != object.version {
            return Ok(Removal::refused(REWRITTEN));
        }
        match &self.service {
            Some(service) => service.delete(&found).await?,
            None => match self.store.delete(&found.location).await {
                // An earlier attempt, whose response was lost, may have deleted it.
                Ok(()) | Err(Error::NotFound { .. }) => {}
                Err(error) => return Err(failed(error)),
            },
        }
        Ok(match self.find_one(&object.path).await? {
            None => Removal::Gone(Absence::Unverified),
            Some(left) if left.version == object.version => {
                Removal::refused("it is still there after its removal")
            }
            Some(_) => Removal::refused(REWRITTEN),
        })
    }

    /// Runs a request about one object. The inner error concerns only that object. The outer error means that the whole
    /// store is unreachable.
    async fn isolate<T>(&self, work: impl Future<Output = Result<T>>) -> Result<Result<T>> {
        let outcome = work.await;
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable) {
            self.probe().await?;
        }
        Ok(outcome)
    }
}

#[async_trait]
impl ObjectStore for Bucket {
    fn location(&self) -> String {
        format!("{}{}", self.url, self.root)
    }

    async fn probe(&self) -> Result<()> {
        match &self.service {
            // No object has this prefix, so the response is short.
            Some(service) => service.page(&format!("{}{PARTIAL_SUFFIX}", self.root), None).await.map(drop),
            None => self.store.list(Some(&self.path("")?)).next().await.transpose().map(drop).map_err(failed),
        }
    }

    async fn list(&self, folder: &str, from: Option<&str>) -> Result<Listing> {
        self.windows.page(folder, from, |window| self.read_folder(folder, window)).await
    }

    async fn find(&self, paths: &[String]) -> Result<Vec<Result<Option<Object>>>> {
        let lookups: Vec<_> = paths.iter().map(|path| self.isolate(self.find_one(path))).collect();
        stream::iter(lookups).buffered(CONCURRENT_REQUESTS).try_collect().await
    }

    async fn remove(&self, objects: &[Object]) -> Result<Vec<Removal>> {
        let removals: Vec<_> = objects.iter().map(|object| self.isolate(self.remove_one(object))).collect();
        let removals = stream::iter(removals).buffered(CONCURRENT_REQUESTS);
        removals.map_ok(|removal| removal.unwrap_or_else(Removal::refused)).try_collect().await
    }

    async fn rules(&self) -> Result<BucketRules> {
        let mut rules = BucketRules::default();
        rules.hides_versions = true;
        Ok(rules)
    }

    async fn read(&self, path: &str, range: Range<u64>) -> Result<Vec<u8>> {
        Ok(self.store.get_range(&self.path(path)?, range).await.map_err(failed)?.into())
    }

    async fn create(&self, path: &str) -> Result<Box<dyn Upload>> {
        let partial = self.path(&format!("{path}{PARTIAL_SUFFIX}"))?;
        let store = Arc::clone(&self.store);
        Ok(Box::new(upload::NewObject::new(store, self.path(path)?, partial, self.service.is_some())?))
    }
}
