//! The evidence for a disposal.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::base::value::parse_uuid;
use crate::base::{ApprovalId, ArchiveId, SecretKey, SubjectRequestId, Value};
use crate::store::Absence;

/// What was done to the records of a [`Disposal`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Method {
    /// They were deleted.
    #[strum(to_string = "deleted")]
    Delete,
    /// They were marked as deleted.
    #[strum(to_string = "soft-deleted")]
    SoftDelete,
    /// They were anonymised.
    #[strum(to_string = "anonymised")]
    Anonymize,
    /// A reference of theirs was set to NULL, so that the record it referred to could go.
    #[strum(to_string = "detached")]
    Detach,
    /// The key that they were encrypted with was destroyed.
    #[strum(to_string = "shredded")]
    Shred,
    /// They were moved to another store or storage class.
    #[strum(to_string = "moved")]
    Transition,
    /// The files that they had named were deleted. The count is of files.
    #[strum(to_string = "linked file deleted")]
    DeleteFile,
    /// Some versions of them, or of their files, were deleted, and others remain.
    #[strum(to_string = "some versions deleted")]
    DeleteVersions,
    /// An archive's copy of them was deleted.
    #[strum(to_string = "archived copy deleted")]
    DeleteCopy,
    /// The keys of an archive's copy of them were destroyed. Its encrypted files remain for now.
    #[strum(to_string = "archived copy shredded")]
    ShredCopy,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Disposal {
    /// An entry that has no records and no cause yet.
    pub(crate) fn new(dataset: &str, table: &str, method: Method, as_of: DateTime<Utc>) -> Disposal {
        Disposal {
            run: 0,
            dataset: dataset.to_owned(),
            table: table.to_owned(),
            partition: None,
            method,
            columns: Vec::new(),
            place: None,
            absence: None,
            archives: Vec::new(),
            with: None,
            rule: None,
            basis: None,
            reason: None,
            request: None,
            approvals: Vec::new(),
            approvers: Vec::new(),
            as_of,
            count: 0,
            late: 0,
            tenants: BTreeMap::new(),
            trigger_dates: None,
            retention_ended: None,
            keys: String::new(),
        }
    }

    /// How the evidence names a tenant, who may be a person.
    pub(crate) fn tenant_digest(secret: &SecretKey, tenant: &str) -> String {
        let tenant =
            parse_uuid(tenant).map_or_else(|| tenant.to_owned(), |uuid| Value::Uuid(uuid).to_string());
        secret.hex_digest("tenant", &tenant)[..16].to_owned()
    }

    /// The entry for some of its records, which are alike in tenant and lateness.
    pub(crate) fn of_some(mut self, count: u64) -> Disposal {
        self.count = count;
        self.late = if self.late > 0 { count } else { 0 };
        self.tenants.values_mut().for_each(|own| *own = (count, self.late));
        self
    }

    /// Whether content may remain although the entry says that it went.
    pub(crate) fn is_unverified(&self) -> bool {
        self.absence == Some(Absence::Unverified) || self.method == Method::DeleteVersions
    }
}

/// The evidence for some records of one dataset that were disposed of together, for one cause.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Disposal {
    /// The number of the first entry that the same run wrote.
    pub run: u64,
    /// The records' dataset.
    pub dataset: String,
    /// Their table.
    pub table: String,
    /// The partition that was dropped with the records in it, if they went that way.
    pub partition: Option<String>,
    /// What was done.
    pub method: Method,
    /// The columns that were changed, when the records stay.
    pub columns: Vec<String>,
    /// The store that objects were removed from, or the store or storage class that they were moved to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub place: Option<String>,
    /// For objects that were removed, how far that is known to have gone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub absence: Option<Absence>,
    /// The archives that got a copy first, or the one that was deleted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub archives: Vec<ArchiveId>,
    /// The dataset whose records were due, when these went with them or were detached from them.
    pub with: Option<String>,
    /// The rule that made them due. An erasure or a deletion on request has none.
    pub rule: Option<String>,
    /// The rule's legal basis.
    pub basis: Option<String>,
    /// The reason given for a deletion on request.
    pub reason: Option<String>,
    /// The request for erasure that made them due.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<SubjectRequestId>,
    /// The requests in which the disposal was approved.
    pub approvals: Vec<ApprovalId>,
    /// Who approved.
    pub approvers: Vec<String>,
    /// The instant at which the rules were applied.
    pub as_of: DateTime<Utc>,
    /// How many records.
    pub count: u64,
    /// How many of them went more than 30 days after their retention had ended.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub late: u64,
    /// By a keyed digest of each tenant, how many records were theirs, and how many of those were late.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub tenants: BTreeMap<String, (u64, u64)>,
    /// The earliest and the latest time from which their periods counted.
    pub trigger_dates: Option<(DateTime<Utc>, DateTime<Utc>)>,
    /// The earliest and the latest time at which the rule and the floors of the due records ended.
    pub retention_ended: Option<(DateTime<Utc>, DateTime<Utc>)>,
    /// The SHA-256 of the keys that are stored beside the entry.
    pub keys: String,
}
