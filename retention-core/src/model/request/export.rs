//! Exports, and the scope of what may be produced for a legal request.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

/// A summary of an export. The export's `manifest.json` has the same information.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Export {
    /// The number of live records from each dataset that was searched.
    pub records: BTreeMap<String, u64>,
    /// The number of archived records from each dataset.
    pub archived: BTreeMap<String, u64>,
    /// The number of original files.
    pub files: u64,
    /// The outside services that added their part.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub services: Vec<String>,
    /// Notes for the reader. Unlike omissions, they do not make the export incomplete.
    pub caveats: Vec<String>,
    /// What should have been searched or included, but could not be.
    pub omissions: Vec<String>,
    /// The SHA-256 of the file `SHA256SUMS`, which lists the checksum of each content file.
    pub checksums: String,
    /// The SHA-256 of `manifest.json`.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub manifest: String,
}

impl Export {
    /// Returns whether the export is complete, and found nothing about the person.
    pub fn is_empty(&self) -> bool {
        let mut counts = self.records.values().chain(self.archived.values());
        counts.all(|count| *count == 0) && self.services.is_empty() && self.omissions.is_empty()
    }
}

/// The scope of a production: the most that may be handed over in answer to a legal request.
///
/// ```
/// use retention_core::Production;
///
/// let scope = Production::of(["42"]).dataset("users").columns("messages", ["id", "sent_at"]);
/// assert_eq!(scope.datasets.len(), 2);
/// ```
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
#[must_use]
pub struct Production {
    /// Only the records of these subjects, each of whom the request must name.
    pub subjects: Vec<String>,
    /// The kind of those subjects. It defaults to the request's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subject_kind: Option<String>,
    /// Only these datasets, each with its columns. `None` means every column that is not secret.
    pub datasets: BTreeMap<String, Option<Vec<String>>>,
    /// Only records of this tenant.
    pub tenant: Option<String>,
    /// Only records that are certainly dated at or after this.
    pub since: Option<DateTime<Utc>>,
    /// Only records that are certainly dated at or before this.
    pub until: Option<DateTime<Utc>>,
}

impl Production {
    /// Creates a production about these subjects, with no dataset yet.
    pub fn of(subjects: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let subjects = subjects.into_iter().map(Into::into).collect();
        Production {
            subjects,
            subject_kind: None,
            datasets: BTreeMap::new(),
            tenant: None,
            since: None,
            until: None,
        }
    }

    /// Adds a dataset, with every column that is not secret. Its child datasets are not added.
    pub fn dataset(mut self, name: impl Into<String>) -> Self {
        self.datasets.insert(name.into(), None);
        self
    }

    /// Adds some columns of a dataset.
    pub fn columns(
        mut self,
        dataset: impl Into<String>,
        columns: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        let named = self.datasets.entry(dataset.into()).or_default().get_or_insert_default();
        named.extend(columns.into_iter().map(Into::into));
        self
    }

    /// Narrows the production to one tenant.
    pub fn in_tenant(self, tenant: impl Into<String>) -> Self {
        Production { tenant: Some(tenant.into()), ..self }
    }

    /// Narrows the production to records that are dated at or after this time.
    pub fn since(self, at: DateTime<Utc>) -> Self {
        Production { since: Some(at), ..self }
    }

    /// Narrows the production to records that are dated at or before this time.
    pub fn until(self, at: DateTime<Utc>) -> Self {
        Production { until: Some(at), ..self }
    }

    pub(crate) fn is_dated(&self) -> bool {
        self.since.is_some() || self.until.is_some()
    }
}
