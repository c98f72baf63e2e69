//! Listing objects with all their versions and delete markers. A bucket that is not versioned answers the same way.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::Method;
use percent_encoding::percent_decode_str;
use retention_core::store::{ErrorKind, Listing, Object, Result, StoreError};
use serde::{Deserialize, Serialize};

use super::client::Client;

const AT_ONCE: usize = 16;

/// What [`Object::version`] is a list of, the current one first.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Version {
    pub(super) id: String,
    /// `None` for a delete marker.
    pub(super) tag: Option<String>,
    at: DateTime<Utc>,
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

/// By path.
type Entries = BTreeMap<String, Vec<Entry>>;

pub(super) fn of(object: &Object) -> Vec<Version> {
    serde_json::from_str(&object.version).unwrap_or_default()
}

/// An object's time is that of its newest content, not of a marker above it.
fn describe(path: String, mut entries: Vec<Entry>) -> Option<Object> {
    entries.sort_by(|left, right| {
        (right.is_latest, right.last_modified, &right.version_id).cmp(&(
            left.is_latest,
            left.last_modified,
            &left.version_id,
        ))
    });
    let version = |entry: &Entry| Version {
        id: entry.version_id.clone().unwrap_or_else(|| "null".to_owned()),
        tag: entry.e_tag.clone(),
        at: entry.last_modified,
    };
    let versions = serde_json::to_string(&entries.iter().map(version).collect::<Vec<_>>()).ok()?;
    let content = entries.iter().find(|entry| entry.e_tag.is_some());
    let newest = content.or(entries.first())?;
    let mut object = Object::new(path, newest.last_modified, newest.size, versions);
    object.class = content.map(|entry| entry.storage_class.clone().unwrap_or_else(|| "STANDARD".to_owned()));
    object.deleted = entries.first()?.e_tag.is_none();
    object.versions = entries.iter().filter(|entry| entry.e_tag.is_some()).count();
    Some(object)
}

impl Client {
    /// Adds one page of the paths that start with `start`, and returns where the next begins.
    async fn page(
        &self,
        start: &str,
        after: Option<&Marker>,
        entries: &mut Entries,
    ) -> Result<Option<Marker>> {
        let mut request = self
            .on_bucket(Method::GET)
            .query("versions", "")
            .query("encoding-type", "url")
            .query("prefix", &format!("{}{start}", self.root));
        if let Some((key, version)) = after {
            request = version.iter().fold(request.query("key-marker", key), |request, version| {
                request.query("version-id-marker", version)
            });
        }
        let page: Page = self.send(request).await?.parse()?;
        let decode = |key: &str| match page.encoding_type {
            Some(_) => percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into_owned(),
            None => key.to_owned(),
        };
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
                "its listing is cut short and does not say where to go on",
            )),
            next => Ok(next.filter(|_| page.is_truncated)),
        }
    }

    /// The last path of a page that is cut short may have more versions, so the next page starts with it.
    pub(super) async fn list(&self, folder: &str, from: Option<&str>) -> Result<Listing> {
        let (mut entries, mut after) =
            (Entries::new(), from.map(|from| (format!("{}{from}", self.root), None)));
        loop {
            after = self.page(folder, after.as_ref(), &mut entries).await?;
            entries.retain(|path, _| Some(path.as_str()) > from);
            if after.is_none() || !entries.is_empty() {
                break;
            }
        }
        let next = after.and_then(|_| entries.pop_last()).map(|(path, _)| path);
        let mut objects: Vec<Object> = self.find(from.as_slice()).await?.into_values().collect();
        objects.extend(entries.into_iter().filter_map(|(path, entries)| describe(path, entries)));
        // Consoles make these to show an empty folder.
        objects
            .retain(|object| !(object.size == 0 && (object.path.is_empty() || object.path.ends_with('/'))));
        Ok(Listing { objects, next })
    }

    /// Those of these paths that exist. Neighbours share a listing, so a dense batch costs few requests.
    pub(super) async fn find(&self, paths: &[&str]) -> Result<BTreeMap<String, Object>> {
        let (mut sorted, mut found) = (paths.to_vec(), BTreeMap::new());
        sorted.sort_unstable();
        let mut groups: Vec<&[&str]> = Some(&sorted[..]).filter(|all| !all.is_empty()).into_iter().collect();
        while !groups.is_empty() {
            let searches: Vec<_> = groups.drain(..).map(|group| self.search(group)).collect();
            for (objects, rest) in
                stream::iter(searches).buffer_unordered(AT_ONCE).try_collect::<Vec<_>>().await?
            {
                found.extend(objects.into_iter().map(|object| (object.path.clone(), object)));
                groups.extend(rest);
            }
        }
        Ok(found)
    }

    /// Lists what some sorted paths have in common for as long as that pays, and splits the rest into narrower groups.
    async fn search<'p>(&self, mut paths: &'p [&'p str]) -> Result<(Vec<Object>, Vec<&'p [&'p str]>)> {
        let (start, mut entries, mut after, mut objects) = (shared(paths), Entries::new(), None, Vec::new());
        loop {
            after = self.page(start, after.as_ref(), &mut entries).await?;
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
        let depth = shared(paths).len();
        Ok((
            objects,
            paths
                .chunk_by(|left, right| left[depth..].chars().next() == right[depth..].chars().next())
                .collect(),
        ))
    }
}

/// What all of some sorted paths start with.
fn shared<'p>(paths: &[&'p str]) -> &'p str {
    let (first, last) =
        (paths.first().copied().unwrap_or_default(), paths.last().copied().unwrap_or_default());
    &first[..first
        .chars()
        .zip(last.chars())
        .take_while(|(left, right)| left == right)
        .map(|(c, _)| c.len_utf8())
        .sum()]
}
