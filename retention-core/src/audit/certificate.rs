//! What a disposal certificate says.

use std::collections::BTreeSet;
use std::fmt;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::signed::statement;
use super::{Disposal, Entry};
use crate::base::{CertificateId, Printable, count_of, instant};
use crate::store::Head;

/// An earliest and a latest time.
type Span = (DateTime<Utc>, DateTime<Utc>);

/// A statement that some data was disposed of. It holds no content of a record.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Certificate {
    /// Its id in the register.
    pub id: CertificateId,
    /// When it was issued.
    pub issued_at: DateTime<Utc>,
    /// Who issued it.
    pub issued_by: String,
    /// The run, record or media that the certificate is for.
    pub covers: Covers,
    /// What was disposed of, by kind of data, method and cause.
    pub items: Vec<Item>,
    /// How the disposal was verified.
    pub verification: Assurance,
    /// When it was verified, if it was.
    pub verified_at: Option<DateTime<Utc>>,
    /// The last audit entry that the certificate is based on. A certificate for media has none.
    pub evidence: Option<Head>,
}

statement!(Certificate, "retention-certificate-1");

/// The data that a [`Certificate`] is for.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Covers {
    /// Everything that one run, or one deletion on request, disposed of.
    #[non_exhaustive]
    Run {
        /// The number of the run's first audit entry.
        run: u64,
    },
    /// One record.
    #[non_exhaustive]
    Record {
        /// Its dataset.
        dataset: String,
        /// The record's key. If the key is personal data, this is the digest that the audit trail has instead.
        key: Vec<String>,
        /// Whether `key` is a digest.
        digested: bool,
    },
    /// Physical media, such as a disk, a tape or paper. Only the issuer's statement supports the certificate.
    #[non_exhaustive]
    Media {
        /// Its serial number or label.
        label: String,
    },
}

/// One line of a [`Certificate`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Item {
    /// The dataset, or the kind of media.
    pub data_type: String,
    /// The number of records, or of media.
    pub count: u64,
    /// What was done.
    pub method: String,
    /// When the first and the last were disposed of.
    pub disposed: Span,
    /// The earliest and the latest end of retention, among all the records of the entries cited.
    pub retention_ended: Option<Span>,
    /// The rule that made the records due.
    pub rule: Option<String>,
    /// The rule's legal basis, or the reason for a deletion on request.
    pub basis: Option<String>,
    /// The [hash](crate::Policy::hash) of the policy in force.
    pub policy: Option<String>,
    /// Who approved.
    pub approvers: BTreeSet<String>,
    /// Who carried it out.
    pub executor: String,
}

/// How a disposal was verified.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "status", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Assurance {
    /// The store confirmed each deletion, and each change was read back, before it was committed.
    Confirmed,
    /// As [`Assurance::Confirmed`], and the record was looked for again and not found.
    Absent,
    /// The record was deleted, but one with its key exists: the key was reused, or a backup restored.
    Present,
    /// A person says that they checked it.
    #[non_exhaustive]
    Attested {
        /// The person's name.
        by: String,
    },
    /// Nobody checked the disposal, or a store may have kept some of the data.
    Unverified,
}

impl Item {
    /// Adds `count` of an entry's records to the item that differs only in its count and dates, or to a new item if
    /// there is none.
    pub(crate) fn add(items: &mut Vec<Item>, entry: &Entry, disposal: &Disposal, count: u64) {
        let new = Item {
            data_type: disposal.dataset.clone(),
            count,
            method: match (disposal.absence, disposal.archives.is_empty()) {
                (Some(absence), _) => format!("{} ({absence})", disposal.method),
                (None, false) => format!("archived, then {}", disposal.method),
                (None, true) => disposal.method.to_string(),
            },
            disposed: (entry.at, entry.at),
            retention_ended: disposal.retention_ended,
            rule: disposal.rule.clone(),
            basis: disposal.basis.clone().or_else(|| disposal.reason.clone()),
            policy: Some(entry.policy.clone()),
            approvers: disposal.approvers.iter().cloned().collect(),
            executor: entry.actor.clone(),
        };
        let span = |left: Span, right: Span| (left.0.min(right.0), left.1.max(right.1));
        let is_alike = |item: &&mut Item| {
            let Item { count, disposed, retention_ended, .. } = **item;
            **item == Item { count, disposed, retention_ended, ..new.clone() }
        };
        match items.iter_mut().find(is_alike) {
            None => items.push(new),
            Some(item) => {
                item.count = item.count.saturating_add(count);
                item.disposed = span(item.disposed, new.disposed);
                item.retention_ended =
                    item.retention_ended.into_iter().chain(new.retention_ended).reduce(span);
            }
        }
    }
}

impl fmt::Display for Covers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Printable(match self {
            Covers::Run { run } => format!("run {run}"),
            Covers::Record { dataset, key, digested: false } => format!("{dataset} {}", key.join(" ")),
            Covers::Record { dataset, key, .. } => format!("{dataset}, key digest {}", key.join(" ")),
            Covers::Media { label } => format!("media {label}"),
        })
        .fmt(f)
    }
}

impl fmt::Display for Assurance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Assurance::Confirmed => f.write_str("confirmed by the database"),
            Assurance::Absent => f.write_str("looked for again, and absent"),
            Assurance::Present => f.write_str("NOT absent: a record with this key exists again"),
            Assurance::Attested { by } => write!(f, "attested by {}", Printable(by)),
            Assurance::Unverified => f.write_str("not verified"),
        }
    }
}

impl fmt::Display for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let span = |(first, last): Span| match (instant(first), instant(last)) {
            (first, last) if first == last => first,
            (first, last) => format!("{first} to {last}"),
        };
        writeln!(f, "Certificate of disposal {}, for {}", self.id, self.covers)?;
        write!(f, "Issued at {} by {}", instant(self.issued_at), Printable(&self.issued_by))?;
        for item in &self.items {
            let amount = count_of(item.count, if self.evidence.is_some() { "record" } else { "item" });
            write!(f, "\n\n  {}: {amount}, {}", Printable(&item.data_type), Printable(&item.method))?;
            let approvers: Vec<&str> = item.approvers.iter().map(String::as_str).collect();
            let lines = [
                ("Date", Some(span(item.disposed))),
                ("Retention ended", item.retention_ended.map(span)),
                ("Rule", item.rule.clone()),
                ("Basis", item.basis.clone()),
                ("Approved by", (!approvers.is_empty()).then(|| approvers.join(", "))),
                ("Carried out by", Some(item.executor.clone())),
            ];
            for (label, value) in lines {
                value.iter().try_for_each(|value| write!(f, "\n    {label:16} {}", Printable(value)))?;
            }
        }
        write!(f, "\n\nVerification: {}", self.verification)?;
        self.verified_at.iter().try_for_each(|at| write!(f, ", at {}", instant(*at)))?;
        self.evidence.iter().try_for_each(|head| {
            write!(f, "\nEvidence: up to audit entry {}, {}", head.seq, Printable(&head.hash))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_text_of_a_certificate_reaches_the_terminal_raw() {
        let text = "\u{1b}[2J";
        let at = DateTime::UNIX_EPOCH;
        let certificate = serde_json::json!({
            "id": "C1", "issued_at": at, "issued_by": text,
            "covers": { "kind": "media", "label": text },
            "items": [{
                "data_type": text, "count": 1, "method": text, "disposed": [at, at],
                "rule": text, "basis": text, "approvers": [text], "executor": text,
            }],
            "verification": { "status": "attested", "by": text },
            "evidence": { "seq": 1, "hash": text },
        });
        let shown = serde_json::from_value::<Certificate>(certificate).unwrap().to_string();
        assert!(!shown.contains('\u{1b}'), "{shown:?}");
    }
}
