//! Listing objects with all their versions and delete markers. The same requests work on an unversioned bucket.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use chrono::{DateTime, Utc};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::Method;
use percent_encoding::percent_decode_str;
use retention_core::store::{ErrorKind, Listing, Object, Result, StoreError};
use serde::{Deserialize, Serialize};

use super::client::{Client, Request};
use crate::sorted::Window;

pub(super) const CONCURRENT_REQUESTS: usize = 16;
/// The id of a version that was written without versioning.
pub(super) const NO_ID: &str = "null";

/// The object at each path that has one, or the error if the path could not be looked up.
pub(super) type Found = BTreeMap<String, Result<Object>>;

/// One version or delete marker. [`Object::version`] holds a JSON list of these, with the current one first.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Version {
    pub(super) id: String,
    /// The ETag, or `None` for a delete marker.
    pub(super) tag: Option<String>,
    pub(super) at: DateTime<Utc>,
    /// Whether listings omit the object, so that this is its only known version.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) unlisted: bool,
}

impl Version {
    pub(super) fn has_id(&self) -> bool {
        self.id != NO_ID
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Entry {
    key: String,
    version_id: Option<String>,
    #[serde(default)]
    is_latest: bool,
    last_modified: DateTime<Utc>,
    e_tag: Option<String>,
    #[serde(default)]
    size: u64,
    storage_class: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Page {
    is_truncated: bool,
    encoding_type: Option<String>,
    next_key_marker: Option<String>,
    next_version_id_marker: Option<String>,
    #[serde(default)]
    version: Vec<Entry>,
    #[serde(default)]
    delete_marker: Vec<Entry>,
}

/// The key, and perhaps the version, after which a page starts.
type Marker = (String, Option<String>);

/// The listed versions and delete markers, by path.
type Entries = BTreeMap<String, Vec<Entry>>;

pub(super) fn of(object: &Object) -> Vec<Version> {
    read(&object.version)
}

pub(super) fn read(json: &str) -> Vec<Version> {
    serde_json::from_str(json).unwrap_or_default()
}

pub(super) fn to_json(versions: &[Version]) -> String {
    serde_json::to_string(versions).unwrap_or_default()
}

/// Returns whether this is an empty object of the kind that web consoles create to show a folder.
fn is_placeholder(object: &Object) -> bool {
    object.size == 0 && (object.path.is_empty() || object.path.ends_with('/'))
}

/// Combines the entries of one path into an object. Its time is that of its newest content, not of a
/// later delete marker.
fn describe(path: String, mut entries: Vec<Entry>) -> Option<Object> {
    entries.sort_by(|left, right| {
        (right.is_latest, right.last_modified, &right.version_id).cmp(&(
            left.is_latest,
            left.last_modified,
            &left.version_id,
        ))
    });
    let version = |entry: &Entry| Version {
        id: entry.version_id.clone().unwrap_or_else(|| NO_ID.to_owned()),
        tag: entry.e_tag.clone(),
        at: entry.last_modified,
        unlisted: false,
    };
    let versions = to_json(&entries.iter().map(version).collect::<Vec<_>>());
    let content = entries.iter().find(|entry| entry.e_tag.is_some());
    let newest = content.or(entries.first())?;
    let mut object = Object::new(path, newest.last_modified, newest.size, versions);
    object.class = content.map(|entry| entry.storage_class.clone().unwrap_or_else(|| "STANDARD".to_owned()));
    object.deleted = entries.first()?.e_tag.is_none();
    object.versions = entries.iter().filter(|entry| entry.e_tag.is_some()).count();
    Some(object)
}

impl Client {
    pub(super) async fn probe(&self) -> Result<()> {
        let page = self.read_page(self.listing_of("").query("max-keys", "1")).await?;
        if page.version.is_empty() && page.delete_marker.is_empty() {
            self.require_visible("").await
        } else {
            Ok(())
        }
    }

    fn listing_of(&self, start: &str) -> Request {
        let request = self.on_bucket(Method::GET).query("versions", "").query("encoding-type", "url");
        request.query("prefix", &format!("{}{start}", self.root))
    }

    async fn read_page(&self, request: Request) -> Result<Page> {
        let answer = self.send(request).await?;
        self.learned.is_amazon.store(answer.header("server") == Some("AmazonS3"), Relaxed);
        self.learned
            .is_minio
            .fetch_or(answer.header("server").is_some_and(|name| name.starts_with("MinIO")), Relaxed);
        answer.parse()
    }

    /// Adds one page of the paths that start with `start` to `entries`, and returns the marker for the next page.
    async fn page(
        &self,
        start: &str,
        after: Option<&Marker>,
        entries: &mut Entries,
    ) -> Result<Option<Marker>> {
        let mut request = self.listing_of(start);
        if let Some((key, version)) = after {
            request = version.iter().fold(request.query("key-marker", key), |request, version| {
                request.query("version-id-marker", version)
            });
        }
        let page = self.read_page(request).await?;
        let decode = |key: &str| match page.encoding_type {
            Some(_) => percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into_owned(),
            None => key.to_owned(),
        };
        if page.is_truncated && !page.version.is_sorted_by_key(|entry| decode(&entry.key)) {
            self.learned.is_unordered.store(true, Relaxed);
        }
        let content = page
            .version
            .into_iter()
            .map(|entry| Entry { e_tag: entry.e_tag.clone().or(Some(String::new())), ..entry });
        for entry in content.chain(page.delete_marker.into_iter().map(|entry| Entry { e_tag: None, ..entry }))
        {
            if let Some(path) = decode(&entry.key).strip_prefix(&self.root) {
                entries.entry(path.to_owned()).or_default().push(entry);
            }
        }
        let next = page
            .next_key_marker
            .as_deref()
            .map(|key| (decode(key), page.next_version_id_marker.filter(|id| !id.is_empty())));
        match next.filter(|next| Some(next) != after) {
            None if page.is_truncated => Err(StoreError::new(
                ErrorKind::Other,
                "its listing is truncated but has no new marker to continue from; check the endpoint",
            )),
            next => Ok(next.filter(|_| page.is_truncated)),
        }
    }

    pub(super) async fn list(&self, folder: &str, from: Option<&str>) -> Result<Listing> {
        let windows = &self.learned.windows;
        if from.is_none() {
            windows.forget(folder);
        }
        let mut listing = match self.list_in_order(folder, from).await? {
            Some(listing) => listing,
            None => windows.page(folder, from, |window| self.read_folder(folder, window)).await?,
        };
        if from.is_none() && listing.objects.is_empty() && listing.next.is_none() {
            self.require_visible(folder).await?;
        }
        listing.objects.retain(|object| !is_placeholder(object));
        Ok(listing)
    }

    /// Returns a page in the service's own order, or `None` if the service cannot be trusted to resume at `from`. The
    /// last path of a truncated page may have more versions, so it is left for the next page.
    async fn list_in_order(&self, folder: &str, from: Option<&str>) -> Result<Option<Listing>> {
        let learned = &self.learned;
        if learned.is_unordered.load(Relaxed) {
            return Ok(None);
        }
        let first = self.listed(from.as_slice()).await?;
        // When asked to resume after a key that does not exist, some services skip the next key.
        let is_known = learned.is_amazon.load(Relaxed) || learned.is_minio.load(Relaxed);
        if from.is_some() && first.is_empty() && !is_known {
            return Ok(None);
        }
        let mut entries = Entries::new();
        let mut after = from.map(|from| (format!("{}{from}", self.root), None));
        loop {
            after = self.page(folder, after.as_ref(), &mut entries).await?;
            entries.retain(|path, _| Some(path.as_str()) > from);
            if after.is_none() || !entries.is_empty() {
                break;
            }
        }
        let next = after.and_then(|_| entries.pop_last()).map(|(path, _)| path);
        let mut objects: Vec<Object> = first
            .into_iter()
            .map(|(path, found)| found.unwrap_or_else(|why| Object::unreachable(path, why.to_string())))
            .collect();
        objects.extend(entries.into_iter().filter_map(|(path, entries)| describe(path, entries)));
        Ok(Some(Listing { objects, next }).filter(|_| !learned.is_unordered.load(Relaxed)))
    }

    /// Calls `visit` for every object whose path starts with `start`, in whatever order the service lists them.
    async fn each_object(&self, start: &str, mut visit: impl FnMut(Object)) -> Result<()> {
        let mut entries = Entries::new();
        let mut after = None;
        loop {
            after = self.page(start, after.as_ref(), &mut entries).await?;
            // The last path of a truncated page may have more versions. Some services append to that path in their
            // marker, so it is matched as a prefix.
            let cut_at = after.as_ref().map(|(key, _)| key.strip_prefix(&self.root).unwrap_or(key));
            let is_whole =
                |path: &String, _: &mut Vec<Entry>| cut_at.is_none_or(|cut_at| !cut_at.starts_with(path));
            entries
                .extract_if(.., is_whole)
                .filter_map(|(path, own)| describe(path, own))
                .for_each(&mut visit);
            if after.is_none() {
                return Ok(());
            }
        }
    }

    async fn read_folder(&self, folder: &str, mut window: Window) -> Result<Window> {
        self.each_object(folder, |object| window.add(object)).await?;
        Ok(window)
    }

    /// Returns the objects that a listing shows at these paths. Adjacent paths share a listing, so a
    /// dense batch costs few requests.
    pub(super) async fn listed(&self, paths: &[&str]) -> Result<Found> {
        let mut sorted = paths.to_vec();
        sorted.sort_unstable();
        let mut found = Found::new();
        let mut groups: Vec<&[&str]> = Some(&sorted[..]).filter(|all| !all.is_empty()).into_iter().collect();
        while !groups.is_empty() {
            let searches: Vec<_> = groups.drain(..).map(|group| self.search_or_split(group)).collect();
            for (some, rest) in
                stream::iter(searches).buffer_unordered(CONCURRENT_REQUESTS).try_collect::<Vec<_>>().await?
            {
                found.extend(some);
                groups.extend(rest);
            }
        }
        Ok(found)
    }

    /// Works like `search`, but isolates failures. If S3 rejects a path as a prefix, for example because it is too
    /// long, only that path fails.
    async fn search_or_split<'p>(&self, paths: &'p [&'p str]) -> Result<(Found, Vec<&'p [&'p str]>)> {
        match (self.search(paths).await, paths) {
            (Ok((objects, rest)), _) => {
                Ok((objects.into_iter().map(|own| (own.path.clone(), Ok(own))).collect(), rest))
            }
            (Err(error), _) if error.kind() != ErrorKind::Other => Err(error),
            (Err(error), [path]) => {
                self.send(self.listing_of("").query("max-keys", "1")).await?;
                Ok((Found::from([((*path).to_owned(), Err(error))]), Vec::new()))
            }
            (Err(_), _) => Ok((Found::new(), paths.chunks(1).collect())),
        }
    }

    /// Lists the common prefix of some sorted paths, for as long as each page settles enough of them. Returns the
    /// objects found, and the remaining paths split into groups with longer prefixes.
    async fn search<'p>(&self, mut paths: &'p [&'p str]) -> Result<(Vec<Object>, Vec<&'p [&'p str]>)> {
        let start = common_prefix(paths);
        let mut entries = Entries::new();
        let mut after = None;
        let mut objects = Vec::new();
        loop {
            after = self.page(start, after.as_ref(), &mut entries).await?;
            if after.is_some() && self.learned.is_unordered.load(Relaxed) {
                let keep = |object: Object| {
                    objects.extend(
                        paths.binary_search_by(|path| str::cmp(path, &object.path)).is_ok().then_some(object),
                    );
                };
                self.each_object(start, keep).await?;
                return Ok((objects, Vec::new()));
            }
            let unfinished =
                after.as_ref().and_then(|_| entries.last_key_value()).map(|(path, _)| path.clone());
            let settled = if after.is_none() {
                paths.len()
            } else {
                paths.partition_point(|path| Some(*path) < unfinished.as_deref())
            };
            objects.extend(
                paths[..settled]
                    .iter()
                    .filter_map(|path| describe((*path).to_owned(), entries.remove(*path)?)),
            );
            paths = &paths[settled..];
            entries.retain(|path, _| Some(path) == unfinished.as_ref());
            let is_within = unfinished.is_none() || paths.first().copied() == unfinished.as_deref();
            if paths.is_empty() || (settled < 2 && !is_within) {
                break;
            }
        }
        let depth = common_prefix(paths).len();
        Ok((
            objects,
            paths
                .chunk_by(|left, right| left[depth..].chars().next() == right[depth..].chars().next())
                .collect(),
        ))
    }
}

/// Returns the longest common prefix of some sorted paths.
fn common_prefix<'p>(paths: &[&'p str]) -> &'p str {
    let first = paths.first().copied().unwrap_or_default();
    let last = paths.last().copied().unwrap_or_default();
    &first[..first
        .chars()
        .zip(last.chars())
        .take_while(|(left, right)| left == right)
        .map(|(c, _)| c.len_utf8())
        .sum()]
}
