//! Reading what a bucket does automatically: its default retention, lifecycle rules and replication.

use std::sync::PoisonError;

use http::Method;
use retention_core::store::{ErrorKind, Result};
use retention_core::{BucketRules, LockMode};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use super::client::Client;
use super::versions::{self, Version};

/// What is known of a bucket's replication.
#[derive(Debug, Clone)]
pub(super) enum Replication {
    /// The prefixes of the replicated paths. The list is empty if the bucket has no replication.
    Of(Vec<String>),
    /// The replication configuration could not be read.
    Unknown,
}

/// The result of reading one of a bucket's configurations.
pub(super) enum Configuration<T> {
    Set(T),
    /// The bucket has no such configuration, or the service does not support it.
    Absent,
    Denied,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct ObjectLock {
    pub(super) object_lock_enabled: Option<String>,
    rule: Option<LockRule>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct LockRule {
    default_retention: Option<DefaultRetention>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct DefaultRetention {
    mode: Option<String>,
    days: Option<u32>,
    years: Option<u32>,
}

/// A lifecycle or replication configuration. The rules of both select their objects in the same way.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Rules {
    #[serde(default)]
    rule: Vec<Rule>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Rule {
    status: String,
    prefix: Option<String>,
    filter: Option<Filter>,
    expiration: Option<Expiration>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Filter {
    prefix: Option<String>,
    #[serde(default)]
    tag: Vec<IgnoredAny>,
    and: Option<Box<Filter>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Expiration {
    days: Option<u32>,
}

impl Replication {
    /// Returns whether a replica may have a copy of the object. S3 replicates only objects that have version ids.
    pub(super) fn may_replicate(&self, path: &str, versions: &[Version]) -> bool {
        match self {
            Replication::Of(prefixes) => prefixes.iter().any(|prefix| path.starts_with(prefix)),
            Replication::Unknown => versions.iter().any(Version::has_id),
        }
    }
}

impl ObjectLock {
    fn default_lock(self) -> Option<(LockMode, u32)> {
        let retention = self.rule?.default_retention?;
        let days = retention.days.unwrap_or(0).max(retention.years.unwrap_or(0).saturating_mul(365));
        let mode = match retention.mode.as_deref() {
            Some("GOVERNANCE") => LockMode::Governance,
            _ => LockMode::Compliance,
        };
        (days > 0).then_some((mode, days))
    }
}

impl Rule {
    fn filters(&self) -> impl Iterator<Item = &Filter> {
        std::iter::successors(self.filter.as_ref(), |filter| filter.and.as_deref())
    }

    /// Returns the prefix that the rule applies to, relative to the store's root. Returns `None` if the rule is
    /// disabled or applies to nothing in the store.
    fn prefix_within(&self, root: &str) -> Option<String> {
        let prefixes =
            self.filters().filter_map(|filter| filter.prefix.as_deref()).chain(self.prefix.as_deref());
        let prefix = prefixes.max_by_key(|prefix| prefix.len()).unwrap_or_default();
        let within = prefix.strip_prefix(root).or(root.starts_with(prefix).then_some(""));
        within.filter(|_| self.status == "Enabled").map(str::to_owned)
    }

    /// Returns the prefix and the number of days of an expiration rule. A rule for tagged objects is left out, because
    /// whoever tags an object has chosen to let it expire.
    fn expiry(&self, root: &str) -> Option<(String, u32)> {
        let days = self.expiration.as_ref()?.days.filter(|days| *days > 0)?;
        self.filters().all(|filter| filter.tag.is_empty()).then_some((self.prefix_within(root)?, days))
    }
}

impl Client {
    pub(super) async fn configuration<T: DeserializeOwned>(&self, name: &str) -> Result<Configuration<T>> {
        match self.send(self.on_bucket(Method::GET).query(name, "")).await {
            Ok(answer) if answer.body.trim_ascii().is_empty() => Ok(Configuration::Absent),
            Ok(answer) => answer.parse().map(Configuration::Set),
            Err(error) if error.kind() == ErrorKind::Denied => Ok(Configuration::Denied),
            Err(error) if error.kind() == ErrorKind::Other => Ok(Configuration::Absent),
            Err(error) => Err(error),
        }
    }

    /// Returns the cached replication configuration, and reads it if there is none. Each run refreshes the cache.
    pub(super) async fn replication(&self) -> Replication {
        let known = self.learned.replication.lock().unwrap_or_else(PoisonError::into_inner).clone();
        match known {
            Some(replication) => replication,
            None => self.read_replication().await,
        }
    }

    async fn read_replication(&self) -> Replication {
        let replication = match self.configuration::<Rules>("replication").await {
            Ok(Configuration::Set(rules)) => {
                Replication::Of(rules.rule.iter().filter_map(|rule| rule.prefix_within(&self.root)).collect())
            }
            Ok(Configuration::Absent) => Replication::Of(Vec::new()),
            Ok(Configuration::Denied) | Err(_) => Replication::Unknown,
        };
        *self.learned.replication.lock().unwrap_or_else(PoisonError::into_inner) = Some(replication.clone());
        replication
    }

    pub(super) async fn rules(&self) -> Result<BucketRules> {
        let (replication, lock, lifecycle) = futures_util::future::join3(
            self.read_replication(),
            self.configuration::<ObjectLock>("object-lock"),
            self.configuration::<Rules>("lifecycle"),
        )
        .await;
        let lock = lock?;
        // Only a versioned bucket can have Object Lock or replicas, so other buckets need no further permissions.
        let is_denied = matches!(replication, Replication::Unknown) || matches!(lock, Configuration::Denied);
        let is_versioned = is_denied && self.shows_versions().await?;
        let needs = |permission: &str| is_versioned.then(|| permission.to_owned());
        let mut rules = BucketRules::default();
        match replication {
            Replication::Of(prefixes) => rules.replicated = prefixes,
            Replication::Unknown => rules.replicated_needs = needs("s3:GetReplicationConfiguration"),
        }
        match lock {
            Configuration::Set(lock) => rules.default_lock = lock.default_lock(),
            Configuration::Absent => {}
            Configuration::Denied => rules.default_lock_needs = needs("s3:GetBucketObjectLockConfiguration"),
        }
        if let Ok(Configuration::Set(lifecycle)) = lifecycle {
            rules.expiries = lifecycle.rule.iter().filter_map(|rule| rule.expiry(&self.root)).collect();
        }
        Ok(rules)
    }

    /// Returns whether any object on the first page has a version id. Unlike reading the bucket's versioning
    /// configuration, this needs no further permission.
    async fn shows_versions(&self) -> Result<bool> {
        Ok(self.list("", None).await?.objects.iter().flat_map(versions::of).any(|version| version.has_id()))
    }
}
