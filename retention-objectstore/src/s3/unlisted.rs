//! Objects that a listing leaves out. MinIO does not list `u/1/thumb.png` while there is an object `u/1`,
//! though it can be read and deleted.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use chrono::DateTime;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{Method, StatusCode};
use retention_core::store::{Absence, ErrorKind, Object, Removal, Result, StoreError};

use super::client::Client;
use super::removal::{REWRITTEN, Target};
use super::versions::{self, CONCURRENT_REQUESTS, Found, Version};

/// The largest number of missing paths that each get a HEAD request. If more are missing, only those that lie below
/// another object get one.
const MOST_HEAD_REQUESTS: usize = 64;
/// How many versions of one object a call removes, at two requests each.
const MOST_VERSIONS: usize = 100;
const HIDDEN: &str = "an object that has the name of its folder hides its versions from every listing";

/// Returns the path of each ancestor folder, without the final `/`. An object with such a name can hide `path`.
fn folders(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(slash, _)| &path[..slash])
}

impl Client {
    /// Returns the objects that exist at these paths, whether or not a listing shows them.
    pub(super) async fn find(&self, paths: &[&str]) -> Result<Found> {
        let mut found = self.listed(paths).await?;
        let missing: Vec<&str> = paths.iter().copied().filter(|path| !found.contains_key(*path)).collect();
        // Amazon lists every object.
        if missing.is_empty() || self.learned.is_amazon.load(Relaxed) {
            return Ok(found);
        }
        let suspects =
            if missing.len() <= MOST_HEAD_REQUESTS { missing } else { self.below_objects(&missing).await? };
        let lookups: Vec<_> = suspects.iter().map(|path| self.head_if_reachable(path)).collect();
        let answers: Vec<_> = stream::iter(lookups).buffered(CONCURRENT_REQUESTS).try_collect().await?;
        let is_denied =
            |answer: &Result<_>| answer.as_ref().is_err_and(|error| error.kind() == ErrorKind::Denied);
        // Credentials that may only list and delete are enough. A denied HEAD is an error only if the
        // path could be hidden.
        let hidden = match answers.iter().any(is_denied) {
            true => self.below_objects(&suspects).await?,
            false => Vec::new(),
        };
        for (path, answer) in suspects.into_iter().zip(answers) {
            if !is_denied(&answer) || hidden.contains(&path) {
                found.extend(answer.transpose().map(|answer| (path.to_owned(), answer)));
            }
        }
        Ok(found)
    }

    /// Returns the paths that lie below an object, meaning that an object has the name of one of their folders.
    async fn below_objects<'p>(&self, paths: &[&'p str]) -> Result<Vec<&'p str>> {
        let names: BTreeSet<&str> = paths.iter().copied().flat_map(folders).collect();
        let objects = self.listed(&Vec::from_iter(names)).await?;
        Ok(paths
            .iter()
            .copied()
            .filter(|path| folders(path).any(|name| objects.contains_key(name)))
            .collect())
    }

    /// Works like `head`. The inner error concerns only this object, and the outer error means that the
    /// service is unreachable.
    async fn head_if_reachable(&self, path: &str) -> Result<Result<Option<Object>>> {
        match self.head(path).await {
            Err(error) if error.kind() == ErrorKind::Unavailable => Err(error),
            // No URL can address such a path, and no service that hides objects can store one.
            Err(error) if error.kind() == ErrorKind::Rejected => Ok(Ok(None)),
            answer => Ok(answer),
        }
    }

    /// Finds an object with a HEAD request, which shows only its newest version.
    async fn head(&self, path: &str) -> Result<Option<Object>> {
        let answer = self.send_unchecked(self.on_object(Method::HEAD, path)?).await?;
        if answer.header("x-amz-delete-marker") == Some("true") {
            return Err(StoreError::new(ErrorKind::Other, format!("it has a delete marker, and {HIDDEN}")));
        }
        // 400 is the response for a name that no object could have, such as one that is too long.
        if matches!(answer.status, StatusCode::NOT_FOUND | StatusCode::BAD_REQUEST) {
            return Ok(None);
        }
        let answer = answer.successful()?;
        let modified =
            answer.header("last-modified").and_then(|date| DateTime::parse_from_rfc2822(date).ok());
        let size = answer.header("content-length").and_then(|size| size.parse().ok());
        let (Some(modified), Some(size)) = (modified, size) else {
            return Err(StoreError::new(
                ErrorKind::Other,
                "S3 did not report its modification time or its size",
            ));
        };
        let version = Version {
            id: answer.header("x-amz-version-id").unwrap_or(versions::NO_ID).to_owned(),
            tag: Some(answer.header("etag").unwrap_or_default().to_owned()),
            at: modified.to_utc(),
            unlisted: true,
        };
        let mut object =
            Object::new(path, version.at, size, versions::to_json(std::slice::from_ref(&version)));
        object.class = Some(answer.header("x-amz-storage-class").unwrap_or("STANDARD").to_owned());
        // Its versions cannot be counted, so nothing may rely on this being the only one.
        object.versions = if version.has_id() { 2 } else { 1 };
        Ok(Some(object))
    }

    /// Deletes the version that was found, and then each earlier version as it becomes the current one.
    pub(super) async fn remove_unlisted(&self, path: &str, judged: &Version) -> Result<Removal> {
        let mut last = None;
        for _ in 0..MOST_VERSIONS {
            let remains = |why: &str| Ok(Removal::Remains { why: why.to_owned(), partly: last.is_some() });
            let current = match self.head_if_reachable(path).await? {
                Ok(None) => return Ok(Removal::Gone(Absence::Verified)),
                Ok(Some(object)) => versions::of(&object).into_iter().next(),
                Err(error) => return remains(&error.to_string()),
            };
            let is_judged =
                |current: &Version| current == judged || (last.is_some() && current.at <= judged.at);
            let Some(current) = current.filter(is_judged) else { return remains(REWRITTEN) };
            if last.as_ref() == Some(&current) {
                return Ok(Removal::refused("it is still there after its removal"));
            }
            if let Some(code) = self.delete(&[Target::version(path, &current)]).await?.remove(path) {
                return remains(&self.explain(path, &current, &code).await);
            }
            last = Some(current);
        }
        Ok(Removal::Remains {
            why: format!("{HIDDEN}, so a run removes at most {MOST_VERSIONS} versions; run again"),
            partly: true,
        })
    }

    /// Fails if a folder that listed as empty may in fact be hidden by an object with the same name as
    /// it or an ancestor.
    pub(super) async fn require_visible(&self, folder: &str) -> Result<()> {
        if !self.learned.is_minio.load(Relaxed) {
            return Ok(());
        }
        let key = format!("{}{folder}", self.root);
        for name in folders(&key) {
            let Ok(request) = self.on_key(Method::HEAD, name) else { continue };
            let answer = self.send_unchecked(request).await?;
            if answer.status.is_success() || answer.header("x-amz-delete-marker") == Some("true") {
                let message = "an object has the name of its folder, or of one above that, so MinIO lists nothing in it; \
                               rename that object";
                return Err(StoreError::new(ErrorKind::Other, message));
            }
        }
        Ok(())
    }
}
