//! What a hold, an exception or an event covers.

use std::fmt;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Deserializer, Serialize};

use crate::base::{Error, ErrorCode, Key, Printable, instant, require_text};
use crate::policy::{Literal, Policy, Test};

/// The records that a hold covers, with their descendants. A scope is a description, not a list, so it also covers
/// records that are written later. Each part that you add narrows it.
///
/// ```
/// use retention_core::{Scope, Test};
///
/// let scope = Scope::dataset("tickets").in_tenant("acme").when("status", Test::is("disputed"));
/// assert_eq!(scope.to_string(), "tenant acme, dataset tickets, status = disputed");
/// ```
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "Written")]
#[non_exhaustive]
#[must_use]
pub struct Scope {
    /// Only records about one of these subjects.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subjects: Option<Vec<String>>,
    /// The kind of those subjects. Without it, a hold covers their ids in every kind.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject_kind: Option<String>,
    /// Only records of this tenant.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant: Option<String>,
    /// Only records of this dataset.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dataset: Option<String>,
    /// If there are any, only the dataset's records with one of these keys.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub keys: Vec<Vec<String>>,
    /// Only the dataset's records whose columns pass all these tests.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub when: Vec<(String, Test)>,
    /// Only records dated at or after this, or whose date is unknown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub since: Option<DateTime<Utc>>,
    /// Only records dated at or before this, or whose date is unknown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<DateTime<Utc>>,
    /// Whether the scope was given a selection that turned out to be empty. Such a scope is refused, because treating
    /// it as having no selection would make it cover everything.
    #[serde(skip)]
    pub(crate) selects_nothing: bool,
}

/// A scope as it is written in JSON. A part that is `null` or empty is kept distinct from one that is left out.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    #[serde(default, deserialize_with = "given")]
    subjects: Option<Option<Vec<String>>>,
    subject_kind: Option<String>,
    #[serde(default, deserialize_with = "given")]
    tenant: Option<Option<String>>,
    #[serde(default, deserialize_with = "given")]
    dataset: Option<Option<String>>,
    #[serde(default, deserialize_with = "given")]
    keys: Option<Vec<Vec<String>>>,
    #[serde(default, deserialize_with = "given")]
    when: Option<Vec<(String, Test)>>,
    since: Option<DateTime<Utc>>,
    until: Option<DateTime<Utc>>,
}

/// Deserialises a field that is present as `Some`, even if its value is `null`.
fn given<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

impl From<Written> for Scope {
    fn from(written: Written) -> Scope {
        let has_empty_list = written.subjects == Some(None)
            || written.keys.as_ref().is_some_and(Vec::is_empty)
            || written.when.as_ref().is_some_and(Vec::is_empty);
        let has_null = written.tenant == Some(None) || written.dataset == Some(None);
        let scope = Scope {
            subjects: written.subjects.flatten(),
            subject_kind: written.subject_kind,
            tenant: written.tenant.flatten(),
            dataset: written.dataset.flatten(),
            keys: written.keys.unwrap_or_default(),
            when: written.when.unwrap_or_default(),
            since: written.since,
            until: written.until,
            selects_nothing: false,
        };
        // A null or empty part is harmless if another part selects subjects, keys or column values.
        let selects = scope.subjects.is_some() || !scope.keys.is_empty() || !scope.when.is_empty();
        Scope { selects_nothing: (has_empty_list || has_null) && !selects, ..scope }
    }
}

impl Scope {
    /// Creates a scope that covers every record.
    pub fn all() -> Self {
        Scope {
            subjects: None,
            subject_kind: None,
            tenant: None,
            dataset: None,
            keys: Vec::new(),
            when: Vec::new(),
            since: None,
            until: None,
            selects_nothing: false,
        }
    }

    /// Creates a scope of the records about any of these subjects, through `subject` or `also_about`.
    pub fn subjects(subjects: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Scope { subjects: Some(subjects.into_iter().map(Into::into).collect()), ..Scope::all() }
    }

    /// Creates a scope of the records of one tenant.
    pub fn tenant(tenant: impl Into<String>) -> Self {
        Scope::all().in_tenant(tenant)
    }

    /// Creates a scope of the records of one dataset.
    pub fn dataset(dataset: impl Into<String>) -> Self {
        Scope::all().in_dataset(dataset)
    }

    /// Says what kind of subject the scope's ids are, in a policy that has several kinds.
    pub fn of_kind(self, kind: impl Into<String>) -> Self {
        Scope { subject_kind: Some(kind.into()), ..self }
    }

    /// Narrows the scope to one tenant.
    pub fn in_tenant(self, tenant: impl Into<String>) -> Self {
        Scope { tenant: Some(tenant.into()), ..self }
    }

    /// Narrows the scope to one dataset.
    pub fn in_dataset(self, dataset: impl Into<String>) -> Self {
        Scope { dataset: Some(dataset.into()), ..self }
    }

    /// Narrows a dataset to the record with this key. Call it again for more records.
    pub fn key(mut self, key: impl Into<Key>) -> Self {
        self.keys.push(key.into().spelled());
        self
    }

    /// Narrows a dataset to the records with these keys. If `keys` is empty, the scope is refused. A loop over
    /// [`Scope::key`] would instead leave the scope covering the whole dataset.
    pub fn with_keys(self, keys: impl IntoIterator<Item = impl Into<Key>>) -> Self {
        let scope = keys.into_iter().fold(self, Scope::key);
        Scope { selects_nothing: scope.keys.is_empty(), ..scope }
    }

    /// Narrows a dataset to the records whose column passes a test.
    pub fn when(mut self, column: impl Into<String>, test: Test) -> Self {
        self.when.push((column.into(), test));
        self
    }

    /// Narrows the scope to records dated at or after an instant.
    pub fn since(self, since: DateTime<Utc>) -> Self {
        Scope { since: Some(since), ..self }
    }

    /// Narrows the scope to records dated at or before an instant.
    pub fn until(self, until: DateTime<Utc>) -> Self {
        Scope { until: Some(until), ..self }
    }

    /// Fails if the scope names subjects by ids that could each mean several people under the policy.
    pub(crate) fn require_kind(&self, policy: &Policy) -> Result<(), Error> {
        self.subjects.iter().try_for_each(|_| policy.require_subject_kind(self.subject_kind.as_deref()))
    }

    pub(crate) fn is_dated(&self) -> bool {
        self.since.is_some() || self.until.is_some()
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        let refuse = |message: &str| Err(Error::input(ErrorCode::InvalidScope, message));
        if self.selects_nothing {
            return refuse(
                "a part of the scope is null or empty; give it a value, or leave it out to cover everything",
            );
        }
        if self.subjects.as_ref().is_some_and(Vec::is_empty) {
            return refuse("the scope names no subject; give at least one");
        }
        if self.subject_kind.is_some() && self.subjects.is_none() {
            return refuse("a scope with a subject kind must also name its subjects");
        }
        self.subjects.iter().flatten().try_for_each(|subject| require_text("subject", subject))?;
        self.tenant.iter().try_for_each(|tenant| require_text("tenant", tenant))?;
        if self.dataset.is_none() && !(self.keys.is_empty() && self.when.is_empty()) {
            return refuse("a scope with keys or conditions must also name their dataset");
        }
        for (_, test) in &self.when {
            let not_finite = |value: &Literal| matches!(value, Literal::Real(number) if !number.is_finite());
            if (test.literals().is_empty() && !matches!(test, Test::IsNull(_)))
                || test.literals().iter().any(not_finite)
            {
                return refuse("a scope's test needs at least one value, and its numbers must be finite");
            }
        }
        if self.since.zip(self.until).is_some_and(|(since, until)| since > until) {
            return refuse("the date range ends before it starts; swap `since` and `until`");
        }
        Ok(())
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = Vec::new();
        let kind = self.subject_kind.as_deref().unwrap_or("subject");
        parts.extend(self.subjects.as_ref().map(|subjects| format!("{kind} {}", subjects.join(" or "))));
        parts.extend(self.tenant.as_ref().map(|tenant| format!("tenant {tenant}")));
        parts.extend(self.dataset.as_ref().map(|dataset| format!("dataset {dataset}")));
        if parts.is_empty() {
            parts.push("all records".to_owned());
        }
        if !self.keys.is_empty() {
            parts.push(format!(
                "key {}",
                self.keys.iter().map(|key| key.join(" ")).collect::<Vec<_>>().join(" or ")
            ));
        }
        parts.extend(self.when.iter().map(|(column, test)| format!("{column} {test}")));
        parts.extend(self.since.map(|since| format!("since {}", instant(since))));
        parts.extend(self.until.map(|until| format!("until {}", instant(until))));
        Printable(parts.join(", ")).fmt(f)
    }
}
