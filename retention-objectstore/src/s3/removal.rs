//! Deleting every version and delete marker of some objects. Object Lock is never bypassed.

use std::collections::HashMap;

use chrono::{DateTime, Utc};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{Method, StatusCode};
use retention_core::store::{Absence, ErrorKind, Object, Removal, Result};
use serde::Deserialize;

use super::client::Client;
use super::versions::{self, CONCURRENT_REQUESTS, Version};
use crate::cloud::http::{Response, code};

pub(super) const REWRITTEN: &str = "it has been written again since it was judged";
const MOST_KEYS: usize = 1_000;
/// How many refused versions one call checks for a lock. Each check costs a request.
const MOST_EXPLAINED: usize = 25;
const CHANGED: &str = "PreconditionFailed";

/// The error code for each path that S3 refused to delete.
type Refusals = HashMap<String, String>;

/// One object version to delete.
#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    path: &'a str,
    /// The version id. Without one, S3 deletes nothing and adds a delete marker.
    id: Option<&'a str>,
    /// The ETag that the content must still have.
    tag: Option<&'a str>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Outcome {
    #[serde(default)]
    error: Vec<Refused>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Refused {
    key: String,
    code: String,
}

impl<'a> Target<'a> {
    /// Targets one version. Without versioning, content that is written later has the same id, `null`, so the delete is
    /// made conditional on the ETag.
    pub(super) fn version(path: &'a str, version: &'a Version) -> Self {
        let tag = version.tag.as_deref().filter(|tag| !version.has_id() && !tag.is_empty());
        Target { path, id: Some(&version.id), tag }
    }

    /// Returns whether the path can go in a bulk delete. XML cannot represent most control characters, and a single one
    /// would fail the whole request.
    fn fits_xml(&self) -> bool {
        self.path
            .chars()
            .all(|c| (c >= ' ' && !matches!(c, '\u{fffe}' | '\u{ffff}')) || matches!(c, '\t' | '\n' | '\r'))
    }

    fn xml(&self, root: &str) -> String {
        let element = |name: &str, text: Option<&str>| {
            text.map(|text| format!("<{name}>{}</{name}>", escape(text))).unwrap_or_default()
        };
        let key = element("Key", Some(&format!("{root}{}", self.path)));
        format!("<Object>{key}{}{}</Object>", element("VersionId", self.id), element("ETag", self.tag))
    }
}

fn escape(text: &str) -> String {
    text.chars()
        .map(
            |c| if c <= ' ' || "<>&'\"".contains(c) { format!("&#{};", u32::from(c)) } else { c.to_string() },
        )
        .collect()
}

/// Returns the Object Lock retention date of the object that a response describes.
pub(super) fn retained_until(answer: &Response) -> Option<DateTime<Utc>> {
    Some(DateTime::parse_from_rfc3339(answer.header("x-amz-object-lock-retain-until-date")?).ok()?.to_utc())
}

impl Client {
    /// Deletes versions, and returns the paths that S3 refused.
    ///
    /// Not every service supports an ETag condition, and Amazon accepts one only from a caller who may read the object.
    /// So a conditional delete is retried without the condition, unless it was refused because the object had changed.
    pub(super) async fn delete(&self, targets: &[Target<'_>]) -> Result<Refusals> {
        let mut refused = match self.delete_as_given(targets).await {
            Err(error)
                if error.kind() != ErrorKind::Unavailable && targets.iter().any(|own| own.tag.is_some()) =>
            {
                let plain: Vec<_> = targets.iter().map(|own| Target { tag: None, ..*own }).collect();
                return self.delete_as_given(&plain).await;
            }
            refused => refused?,
        };
        let is_in_doubt = |own: &&Target<'_>| {
            refused.get(own.path).is_some_and(|code| code != CHANGED)
                && targets.iter().any(|other| other.path == own.path && other.tag.is_some())
        };
        let again: Vec<_> =
            targets.iter().filter(is_in_doubt).map(|own| Target { tag: None, ..*own }).collect();
        again.iter().for_each(|own| drop(refused.remove(own.path)));
        refused.extend(self.delete_as_given(&again).await?);
        Ok(refused)
    }

    async fn delete_as_given(&self, targets: &[Target<'_>]) -> Result<Refusals> {
        let (bulk, single): (Vec<Target<'_>>, Vec<_>) =
            targets.iter().partition(|target| self.options.deletes_in_bulk && target.fits_xml());
        let deletes: Vec<_> = single.into_iter().map(|target| self.delete_one(target)).collect();
        let codes: Vec<_> = stream::iter(deletes).buffer_unordered(CONCURRENT_REQUESTS).try_collect().await?;
        let mut refused: Refusals = codes.into_iter().flatten().collect();
        for some in bulk.chunks(MOST_KEYS) {
            let body = format!(
                "<Delete xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\"><Quiet>true</Quiet>{}</Delete>",
                some.iter().map(|target| target.xml(&self.root)).collect::<String>()
            );
            let request =
                self.on_bucket(Method::POST).query("delete", "").header("content-type", "application/xml");
            let outcome: Outcome = self.send(request.body(body)).await?.parse()?;
            let own =
                |error: &Refused| Some((error.key.strip_prefix(&self.root)?.to_owned(), code(&error.code)));
            refused.extend(outcome.error.iter().filter_map(own));
        }
        Ok(refused)
    }

    /// Deletes one version. Returns the path and the error code if S3 refused.
    async fn delete_one(&self, target: Target<'_>) -> Result<Option<(String, String)>> {
        let Ok(request) = self.on_object(Method::DELETE, target.path) else {
            return Ok(Some((target.path.to_owned(), "nothing, since no URL can carry its path".to_owned())));
        };
        let request = target.tag.into_iter().fold(request, |request, tag| request.header("if-match", tag));
        let answer = self.send_unchecked(request.version(target.id)).await?;
        let status = answer.status;
        let code = answer.code().unwrap_or_else(|| status.as_u16().to_string());
        match answer.successful() {
            Err(error) if error.kind() == ErrorKind::Unavailable => Err(error),
            Err(_) if status != StatusCode::NOT_FOUND => Ok(Some((target.path.to_owned(), code))),
            Ok(_) | Err(_) => Ok(None),
        }
    }

    pub(super) async fn remove(&self, objects: &[Object]) -> Result<Vec<Removal>> {
        let replication = self.replication().await;
        let known: Vec<(&str, Vec<Version>)> =
            objects.iter().map(|object| (object.path.as_str(), versions::of(object))).collect();
        let mut removals = self.find_rewritten(&known).await?;
        for (path, versions) in &known {
            if let Some(judged) = versions.first().filter(|version| version.unlisted) {
                removals.insert(path, self.remove_unlisted(path, judged).await?);
            }
        }
        let listed: Vec<_> = known.iter().filter(|(path, _)| !removals.contains_key(path)).cloned().collect();
        removals.extend(self.remove_listed(&listed).await?);
        let removal = |(path, versions): &(&str, Vec<Version>)| match removals.remove(*path) {
            Some(Removal::Gone(_)) if replication.may_replicate(path, versions) => {
                Removal::Gone(Absence::Unverified)
            }
            removal => removal.unwrap_or_else(|| Removal::refused("it was listed twice in one removal")),
        };
        Ok(known.iter().map(removal).collect())
    }

    /// Returns a refusal for each object that has a version without an id and has been overwritten since it was found.
    /// It lists those objects again, because a service may ignore the ETag condition.
    async fn find_rewritten<'p>(
        &self,
        known: &[(&'p str, Vec<Version>)],
    ) -> Result<HashMap<&'p str, Removal>> {
        let has_no_id = |version: &Version| !version.has_id() && !version.unlisted;
        let at_risk: Vec<_> = known.iter().filter(|(_, versions)| versions.iter().any(has_no_id)).collect();
        let present = self.listed(&at_risk.iter().map(|(path, _)| *path).collect::<Vec<_>>()).await?;
        let refusal = |(path, before): &(&'p str, Vec<Version>)| match present.get(*path)? {
            Ok(object) => {
                let is_new = |version: &Version| has_no_id(version) && !before.contains(version);
                versions::of(object).iter().any(is_new).then(|| (*path, Removal::refused(REWRITTEN)))
            }
            Err(error) => Some((*path, Removal::refused(error))),
        };
        Ok(at_risk.into_iter().filter_map(refusal).collect())
    }

    /// Deletes the versions of listed objects, and checks that they are gone. Content is deleted before delete markers,
    /// and the markers stay while any content does. Otherwise a deleted object would reappear.
    async fn remove_listed<'p>(&self, known: &[(&'p str, Vec<Version>)]) -> Result<Vec<(&'p str, Removal)>> {
        let all =
            || known.iter().flat_map(|(path, versions)| versions.iter().map(move |version| (*path, version)));
        let content = all().filter(|(_, version)| version.tag.is_some());
        let content: Vec<_> = content.map(|(path, version)| Target::version(path, version)).collect();
        let mut refused = self.delete(&content).await?;
        let markers = all().filter(|(path, version)| version.tag.is_none() && !refused.contains_key(*path));
        let markers: Vec<_> = markers.map(|(path, version)| Target::version(path, version)).collect();
        refused.extend(self.delete(&markers).await?);

        // These objects were in a listing a moment ago, so only a refused one is worth a separate request.
        let (doubtful, deleted): (Vec<&str>, Vec<&str>) =
            known.iter().map(|(path, _)| *path).partition(|path| refused.contains_key(*path));
        let mut left = self.listed(&deleted).await?;
        left.extend(self.find(&doubtful).await?);
        let mut removals = Vec::new();
        let mut resurfaced = Vec::new();
        let mut explained = 0;
        for &(path, ref before) in known {
            let after = match left.get(path) {
                Some(Ok(object)) => versions::of(object),
                Some(Err(error)) => {
                    removals.push((
                        path,
                        Removal::refused(format!("its removal could not be verified: {error}")),
                    ));
                    continue;
                }
                None => {
                    removals.push((path, Removal::Gone(Absence::Verified)));
                    continue;
                }
            };
            let remaining: Vec<&Version> =
                after.iter().filter(|version| version.tag.is_some() && before.contains(version)).collect();
            let code = refused.get(path).map(String::as_str);
            let partly = code != Some(CHANGED)
                && remaining.len() < before.iter().filter(|version| version.tag.is_some()).count();
            if after.first() != before.first() && after.first() == remaining.first().copied() {
                resurfaced.push(Target { path, id: None, tag: None });
            }
            let why = match (remaining.first(), code) {
                (_, Some(CHANGED)) => REWRITTEN.to_owned(),
                (Some(first), Some(code)) => {
                    explained += 1;
                    let cause = match explained <= MOST_EXPLAINED {
                        true => self.explain(path, first, code).await,
                        false => format!("S3 answered {code}"),
                    };
                    format!("{} of its versions remain: {cause}", remaining.len())
                }
                (None, Some(code)) => format!("a delete marker remains: S3 answered {code}"),
                _ if after.iter().any(|version| !before.contains(version)) => REWRITTEN.to_owned(),
                _ => "it is still there after its removal".to_owned(),
            };
            removals.push((path, Removal::Remains { why, partly }));
        }
        // An old version that could not be deleted must not become the current one, so it gets a delete marker.
        self.delete(&resurfaced).await?;
        Ok(removals)
    }

    /// Describes why S3 refused to delete a version: its lock if it has one, or else the error code.
    pub(super) async fn explain(&self, path: &str, version: &Version, code: &str) -> String {
        let lock = self.lock(path, Some(&version.id)).await.ok().flatten();
        lock.unwrap_or_else(|| format!("S3 answered {code}"))
    }

    /// Describes the Object Lock on a version, or on the current version if none is given. Returns
    /// `None` if there is none.
    pub(super) async fn lock(&self, path: &str, version: Option<&str>) -> Result<Option<String>> {
        let response = self.send(self.on_object(Method::HEAD, path)?.version(version)).await?;
        if response.header("x-amz-object-lock-legal-hold") == Some("ON") {
            return Ok(Some("Object Lock has a legal hold on it".to_owned()));
        }
        // The service enforces the lock by its own clock, so that is the one to compare with.
        let now = response.header("date").and_then(|date| DateTime::parse_from_rfc2822(date).ok());
        let until = retained_until(&response).filter(|until| Some(*until) > now.map(|now| now.to_utc()));
        Ok(until.map(|until| format!("Object Lock retains it until {}", until.format("%Y-%m-%dT%H:%M:%SZ"))))
    }
}
