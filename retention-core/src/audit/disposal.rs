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
    /// The records were deleted.
    #[strum(to_string = "deleted")]
    Delete,
    /// The records were marked as deleted.
    #[strum(to_string = "soft-deleted")]
    SoftDelete,
    /// The records were anonymised.
    #[strum(to_string = "anonymised")]
    Anonymize,
    /// A reference in each record was set to NULL, so that the record it referred to could be deleted.
    #[strum(to_string = "detached")]
    Detach,
    /// The records' encryption key was destroyed.
    #[strum(to_string = "shredded")]
    Shred,
    /// The objects were moved to another store or storage class.
    #[strum(to_string = "moved")]
    Transition,
    /// The records' linked files were deleted. The count is the number of files.
    #[strum(to_string = "linked file deleted")]
    DeleteFile,
    /// Some versions of the objects or linked files were deleted, and other versions remain.
    #[strum(to_string = "some versions deleted")]
    DeleteVersions,
    /// An archived copy of the records was deleted.
    #[strum(to_string = "archived copy deleted")]
    DeleteCopy,
    /// The encryption keys of an archived copy were destroyed. Its encrypted files remain for now.
    #[strum(to_string = "archived copy shredded")]
    ShredCopy,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Disposal {
    /// Returns evidence that has no records and no cause yet.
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

    /// Returns the keyed digest that stands for a tenant in the evidence. A tenant may be a person, so its id is not
    /// stored.
    pub(crate) fn tenant_digest(secret: &SecretKey, tenant: &str) -> String {
        let tenant =
            parse_uuid(tenant).map_or_else(|| tenant.to_owned(), |uuid| Value::Uuid(uuid).to_string());
        secret.hex_digest("tenant", &tenant)[..16].to_owned()
    }

    /// Returns the same evidence for only `count` of its records. The records must all have the same tenant, and be
    /// either all late or all in time.
    pub(crate) fn with_count(mut self, count: u64) -> Disposal {
        self.count = count;
        self.late = if self.late > 0 { count } else { 0 };
        self.tenants.values_mut().for_each(|counts| *counts = (count, self.late));
        self
    }

    /// Returns whether some content may remain, although the entry records its removal.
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
    /// The partition that was dropped, if the records were deleted by dropping one.
    pub partition: Option<String>,
    /// What was done.
    pub method: Method,
    /// The columns that were changed, when the records stay.
    pub columns: Vec<String>,
    /// The store that objects were removed from, or the store or storage class that they were moved to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub place: Option<String>,
    /// For objects that were removed, how certain it is that nothing of them remains.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub absence: Option<Absence>,
    /// The archives that the records were copied to first, or the archive that was deleted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub archives: Vec<ArchiveId>,
    /// The dataset of the records that were due, if these records were deleted with them or detached from them.
    pub with: Option<String>,
    /// The rule that made the records due. An erasure or a deletion on request has none.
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
    /// The number of records.
    pub count: u64,
    /// How many of them were disposed of more than 30 days after their retention had ended.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub late: u64,
    /// For each tenant, the number of its records and how many of those were late. The map's keys are keyed digests of
    /// the tenants' ids.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub tenants: BTreeMap<String, (u64, u64)>,
    /// The earliest and the latest time from which their periods counted.
    pub trigger_dates: Option<(DateTime<Utc>, DateTime<Utc>)>,
    /// The earliest and the latest time at which a due record's retention ended, counting both the rule's date and any
    /// minimum retention periods.
    pub retention_ended: Option<(DateTime<Utc>, DateTime<Utc>)>,
    /// The SHA-256 of the keys that are stored beside the entry.
    pub keys: String,
}
