//! Deleting every version and marker of some objects. A lock is never bypassed.

use std::collections::HashMap;

use http::Method;
use retention_core::store::{Absence, Object, Removal, Result};
use serde::Deserialize;

use super::client::{Client, code};
use super::versions::{self, Version};

const MOST_KEYS: usize = 1_000;
/// How many refused versions of one call are looked at for a lock, at a request each.
const MOST_EXPLAINED: usize = 25;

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

/// XML cannot carry most control characters, and one of them would fail the whole request.
fn fits_xml(path: &str) -> bool {
    path.chars()
        .all(|c| (c >= ' ' && !matches!(c, '\u{fffe}' | '\u{ffff}')) || matches!(c, '\t' | '\n' | '\r'))
}

fn escape(text: &str) -> String {
    text.chars()
        .map(
            |c| if c <= ' ' || "<>&'\"".contains(c) { format!("&#{};", u32::from(c)) } else { c.to_string() },
        )
        .collect()
}

impl Client {
    /// Deletes versions, or with none, puts a marker on top. Returns the code of each path that was refused.
    pub(super) async fn delete(&self, targets: &[(&str, Option<&str>)]) -> Result<HashMap<String, String>> {
        let mut refused = HashMap::new();
        for some in targets.chunks(MOST_KEYS) {
            let object = |(path, version): &(&str, Option<&str>)| {
                let version =
                    version.map(|id| format!("<VersionId>{}</VersionId>", escape(id))).unwrap_or_default();
                format!("<Object><Key>{}{}</Key>{version}</Object>", escape(&self.root), escape(path))
            };
            let body = format!(
                "<Delete xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\"><Quiet>true</Quiet>{}</Delete>",
                some.iter().map(object).collect::<String>()
            );
            let request = self
                .on_bucket(Method::POST)
                .query("delete", "")
                .header("content-type", "application/xml")
                .body(body);
            let outcome: Outcome = self.send(request).await?.parse()?;
            refused.extend(outcome.error.iter().filter_map(|error| {
                Some((error.key.strip_prefix(&self.root)?.to_owned(), code(&error.code)))
            }));
        }
        Ok(refused)
    }

    /// Content goes before markers, which stay while any of it does: otherwise a deleted object would reappear.
    pub(super) async fn remove(&self, objects: &[Object]) -> Result<Vec<Removal>> {
        let known: Vec<(&str, Vec<Version>)> =
            objects.iter().map(|object| (object.path.as_str(), versions::of(object))).collect();
        let chosen = |wanted: &dyn Fn(&str, &Version) -> bool| -> Vec<(&str, Option<&str>)> {
            let all = known
                .iter()
                .filter(|(path, _)| fits_xml(path))
                .flat_map(|(path, versions)| versions.iter().map(move |version| (*path, version)));
            all.filter(|(path, version)| wanted(path, version))
                .map(|(path, version)| (path, Some(version.id.as_str())))
                .collect()
        };
        let content = chosen(&|_, version| version.tag.is_some());
        let mut refused = self.delete(&content).await?;
        let markers = chosen(&|path, version| version.tag.is_none() && !refused.contains_key(path));
        refused.extend(self.delete(&markers).await?);

        let left = self.find(&known.iter().map(|(path, _)| *path).collect::<Vec<_>>()).await?;
        let (mut removals, mut resurfaced, mut explained) = (Vec::new(), Vec::new(), 0);
        for (path, before) in &known {
            let Some(after) = left.get(*path).map(versions::of) else {
                removals.push(Removal::Gone(Absence::Verified));
                continue;
            };
            let remaining: Vec<&Version> =
                after.iter().filter(|version| version.tag.is_some() && before.contains(version)).collect();
            let partly = remaining.len() < before.iter().filter(|version| version.tag.is_some()).count();
            resurfaced.extend(
                (after.first() != before.first() && after.first() == remaining.first().copied())
                    .then_some((*path, None)),
            );
            let why = match (remaining.first(), refused.get(*path)) {
                _ if !fits_xml(path) => {
                    "its path has a control character, which a bulk delete cannot carry".to_owned()
                }
                (Some(first), Some(code)) => {
                    explained += 1;
                    let lock = if explained <= MOST_EXPLAINED {
                        self.lock(path, Some(&first.id)).await.ok().flatten()
                    } else {
                        None
                    };
                    format!(
                        "{} of its versions remain: {}",
                        remaining.len(),
                        lock.unwrap_or_else(|| format!("S3 answered {code}"))
                    )
                }
                (None, Some(code)) => format!("a delete marker remains: S3 answered {code}"),
                _ if after.iter().any(|version| !before.contains(version)) => {
                    "it has been written again since it was judged".to_owned()
                }
                _ => "it is still there after its removal".to_owned(),
            };
            removals.push(Removal::Remains { why, partly });
        }
        // An old version that could not go must not become the current one.
        self.delete(&resurfaced).await?;
        Ok(removals)
    }

    /// What locks a version, or the current one, if anything does.
    pub(super) async fn lock(&self, path: &str, version: Option<&str>) -> Result<Option<String>> {
        let request = version
            .into_iter()
            .fold(self.on_object(Method::HEAD, path)?, |request, id| request.query("versionId", id));
        let response = self.send(request).await?;
        if response.header("x-amz-object-lock-legal-hold") == Some("ON") {
            return Ok(Some("Object Lock has a legal hold on it".to_owned()));
        }
        // By the service's own clock, which is the one that counts.
        let now = response.header("date").and_then(|date| chrono::DateTime::parse_from_rfc2822(date).ok());
        let until = response
            .header("x-amz-object-lock-retain-until-date")
            .and_then(|date| chrono::DateTime::parse_from_rfc3339(date).ok());
        Ok(until.filter(|until| Some(*until) > now).map(|until| {
            format!("Object Lock retains it until {}", until.to_utc().format("%Y-%m-%dT%H:%M:%SZ"))
        }))
    }
}
