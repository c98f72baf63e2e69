//! The rules that a bucket itself applies to its objects.

/// The settings of a bucket that act on objects regardless of the policy. The default has none.
///
/// [`ObjectStore::rules`](crate::store::ObjectStore::rules) returns them, and
/// [`Retention::check`](crate::Retention::check) compares them with the policy.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BucketRules {
    /// The lock that every new object gets, and for how many days.
    pub default_lock: Option<(LockMode, u32)>,
    /// The lifecycle rules that delete objects, each as a path prefix and an age in days.
    pub expiries: Vec<(String, u32)>,
    /// The path prefixes that are replicated to another bucket. Removing an object does not remove its replica.
    pub replicated: Vec<String>,
    /// The permission that is missing to read [`default_lock`](Self::default_lock), if the bucket could have one.
    pub default_lock_needs: Option<String>,
    /// The permission that is missing to read [`replicated`](Self::replicated), if the bucket could be replicated.
    pub replicated_needs: Option<String>,
    /// Whether an object that is not found may still have versions or soft-deleted copies.
    pub hides_versions: bool,
}

impl BucketRules {
    /// Returns whether the content of an object that is not found could still exist, as a version or a replica.
    pub(crate) fn may_keep(&self, path: &str) -> bool {
        self.hides_versions
            || self.replicated_needs.is_some()
            || self.replicated.iter().any(|prefix| path.starts_with(prefix))
    }
}

/// A mode of S3 Object Lock.
#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum LockMode {
    /// Someone with a special permission can lift the lock.
    Governance,
    /// Nobody can lift the lock.
    Compliance,
}

impl LockMode {
    /// Returns the name of this mode in a policy.
    pub fn name(self) -> &'static str {
        self.into()
    }
}
