//! The confirmation that a person receives of their erasure.

use std::collections::BTreeMap;
use std::fmt;

use chrono::{DateTime, Utc};
use serde::Serialize;

use crate::base::time::widen;
use crate::base::{Printable, SubjectRequestId, count_of};
use crate::model::{Erased, ErasureOutcome, Obstacle, SubjectRequest};
use crate::policy::{OnErasure, Policy, Service};
use crate::store::CopyKind;

/// The answer to a request for erasure, suitable for giving to the person. Its `Display` is a plain letter.
///
/// It does not reveal holds. Records that are kept by a hold of any kind are reported in the same way as those that are
/// kept by an exception, a missing approval or a fault.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Confirmation {
    /// The request.
    pub request: SubjectRequestId,
    /// When the request was received.
    pub received_at: DateTime<Utc>,
    /// Whether nothing remains to be erased.
    pub complete: bool,
    /// Whether the rest will be erased once it can be.
    pub continues: bool,
    /// What was erased from each dataset. A dataset is named by its title if it has one.
    pub erased: BTreeMap<String, Erased>,
    /// What stays, and why.
    pub retained: Vec<Retained>,
    /// The places in the database that may still have copies of the erased data.
    pub copies_remaining: BTreeMap<String, CopyKind>,
    /// When the backups that contain the erased data will have been replaced, if the policy says how long backups are
    /// kept.
    pub backups_rotated_by: Option<DateTime<Utc>>,
    /// The third parties who have copies, and are to be told of the erasure.
    pub third_parties: Vec<String>,
    /// The outside services that have confirmed the erasure. A service is named by its title if it has one.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub services: Vec<String>,
    /// Whether the person's identifiers were found in places that the erasure does not cover.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_mentioned_elsewhere: bool,
}

/// The records of one dataset that are kept for the same reason.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Retained {
    /// Their dataset.
    pub dataset: String,
    /// The number of records, or 0 if that is unknown.
    pub count: u64,
    /// Why they stay.
    pub ground: Ground,
    /// The legal basis of a minimum retention period.
    pub basis: Option<String>,
    /// The earliest and the latest time at which the ground ends, if it has a date.
    pub until: Option<(DateTime<Utc>, DateTime<Utc>)>,
}

/// Why records are kept, in as much detail as the person is told.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Ground {
    /// The grace period has not passed.
    Grace,
    /// They must be kept for a minimum time.
    Floor,
    /// They belong to a matter that is still open.
    Unfinished,
    /// Other records that stay depend on them.
    Blocked,
    /// They are in an archive that cannot be changed.
    WriteOnce,
    /// Anything else that keeps them for now.
    Other,
    /// The policy does not erase them.
    Schedule,
    /// They are newer than the erasure.
    Later,
    /// They belong to other people or records too.
    Shared,
}

impl Ground {
    fn of(obstacle: Obstacle) -> Ground {
        match obstacle {
            Obstacle::Grace => Ground::Grace,
            Obstacle::Floor => Ground::Floor,
            Obstacle::Unfinished => Ground::Unfinished,
            Obstacle::Blocked => Ground::Blocked,
            Obstacle::WriteOnce => Ground::WriteOnce,
            Obstacle::Hold
            | Obstacle::Exception
            | Obstacle::AwaitingApproval
            | Obstacle::Unreadable
            | Obstacle::Pending => Ground::Other,
        }
    }
}

impl Confirmation {
    pub(crate) fn new(request: &SubjectRequest, outcome: &ErasureOutcome, policy: &Policy) -> Confirmation {
        let mut groups = BTreeMap::<(Ground, &String, &Option<String>), (u64, Option<_>)>::new();
        let services = &policy.model.erasure_settings.services;
        let service_label = |name: &String| {
            services
                .iter()
                .find(|service| service.name.text == *name)
                .map_or(name.as_str(), Service::label)
                .to_owned()
        };
        let (waiting, remaining): (Vec<_>, Vec<_>) =
            outcome.remaining.iter().partition(|remainder| remainder.is_service);
        let waiting = waiting.into_iter().map(|remainder| Retained {
            dataset: service_label(&remainder.dataset),
            count: 0,
            ground: Ground::of(remainder.obstacle),
            basis: None,
            until: remainder.until,
        });
        for remainder in remaining {
            let (count, until) = groups
                .entry((Ground::of(remainder.obstacle), &remainder.dataset, &remainder.basis))
                .or_default();
            *count += remainder.count;
            remainder.until.into_iter().flat_map(<[_; 2]>::from).for_each(|end| widen(until, Some(end)));
        }
        for (ground, counts) in [
            (Ground::Schedule, &outcome.kept),
            (Ground::Later, &outcome.later),
            (Ground::Shared, &outcome.shared),
        ] {
            groups.extend(counts.iter().map(|(dataset, count)| ((ground, dataset, &None), (*count, None))));
        }
        let label = |name: &String| {
            let title = policy
                .model
                .datasets
                .iter()
                .find(|dataset| dataset.name == *name)
                .and_then(|dataset| dataset.title.as_ref());
            title
                .filter(|_| {
                    policy.model.datasets.iter().filter(|other| other.title.as_ref() == title).count() == 1
                })
                .unwrap_or(name)
                .clone()
        };
        let retained = groups.into_iter().map(|((ground, dataset, basis), (count, until))| Retained {
            dataset: label(dataset),
            count,
            ground,
            basis: basis.clone(),
            until,
        });
        // Once all of a dataset's records have been deleted, earlier soft deletions and anonymisations are of no
        // interest.
        let net = |counts: &Erased, name: &String| match policy
            .model
            .datasets
            .iter()
            .find(|dataset| dataset.name == *name)
        {
            _ if outcome.remaining.iter().any(|remainder| remainder.dataset == *name) => *counts,
            Some(dataset)
                if dataset.erasure.declared == Some(OnErasure::Delete)
                    && !dataset.anonymizing_hides_subject()
                    && !dataset.is_shared() =>
            {
                Erased { soft_deleted: 0, anonymized: 0, ..*counts }
            }
            Some(_) | None => Erased { soft_deleted: 0, ..*counts },
        };
        let erasure_settings = &policy.model.erasure_settings;
        Confirmation {
            request: request.id,
            received_at: request.received_at,
            complete: outcome.remaining.is_empty(),
            continues: request.is_open() && !request.needs_attention(),
            erased: outcome
                .erased
                .iter()
                .map(|(name, counts)| (label(name), net(counts, name)))
                .filter(|(_, counts)| *counts != Erased::default())
                .collect(),
            retained: retained.chain(waiting).collect(),
            services: outcome.services.keys().map(service_label).collect(),
            is_mentioned_elsewhere: !outcome.mentions.is_empty(),
            copies_remaining: outcome.copies_remaining.clone(),
            backups_rotated_by: outcome
                .erased_at
                .zip(erasure_settings.backups)
                .map(|(at, period)| policy.period_end(at, period)),
            third_parties: erasure_settings.third_parties.clone(),
        }
    }
}

impl fmt::Display for Retained {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = if self.count == 0 { "some records".to_owned() } else { count_of(self.count, "record") };
        let why = match self.ground {
            Ground::Grace => "in a waiting period",
            Ground::Floor => "which we are required to keep",
            Ground::Unfinished => "in a matter that is still open",
            Ground::Blocked => "on which other records that stay depend",
            Ground::WriteOnce => "in an archive that cannot be changed",
            Ground::Other => "kept for now, for a legal or operational reason",
            Ground::Schedule => "kept under our retention schedule, which does not erase these on request",
            Ground::Later => "added after the erasure began, and not covered by it",
            Ground::Shared => "which other people or records use too",
        };
        write!(f, "{}: {count}, {why}", Printable(&self.dataset))?;
        self.basis.iter().try_for_each(|basis| write!(f, " ({})", Printable(basis)))?;
        match self.until.map(|(first, last)| (first.date_naive(), last.date_naive())) {
            Some((first, last)) if first == last => write!(f, ", until {last}"),
            Some((first, last)) => write!(f, ", the first until {first} and the last until {last}"),
            None => Ok(()),
        }
    }
}

impl fmt::Display for Confirmation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let found_nothing =
            self.erased.is_empty() && self.retained.is_empty() && !self.is_mentioned_elsewhere;
        let how_far = if self.complete && found_nothing {
            "has been dealt with. We found no record of you in our own systems"
        } else if self.complete {
            "has been carried out"
        } else {
            "has been carried out as far as it can be for now"
        };
        write!(
            f,
            "Your request for erasure ({}, received on {}) {how_far}.",
            self.request,
            self.received_at.date_naive()
        )?;
        f.write_str(if self.continues {
            " We will erase the rest once the reasons below have ended; you need not ask again."
        } else {
            ""
        })?;
        let mut list = |title: &str, lines: Vec<String>| {
            if lines.is_empty() { Ok(()) } else { write!(f, "\n\n{title}\n  - {}", lines.join("\n  - ")) }
        };
        list(
            "What we have done:",
            self.erased.iter().map(|(name, counts)| format!("{}: {counts}", Printable(name))).collect(),
        )?;
        list(
            "These services have confirmed that they erased your data:",
            self.services.iter().map(|name| Printable(name).to_string()).collect(),
        )?;
        list("What stays:", self.retained.iter().map(Retained::to_string).collect())?;
        list(
            "Copies of what we erased may remain in these places, until we clear them separately:",
            self.copies_remaining
                .iter()
                .map(|(name, kind)| format!("{} ({kind})", Printable(name)))
                .collect(),
        )?;
        list(
            "These others have received data from us, and are to be told:",
            self.third_parties.iter().map(|name| Printable(name).to_string()).collect(),
        )?;
        if self.is_mentioned_elsewhere {
            f.write_str(
                "\n\nSome of your details also appear in other records, which this erasure has not changed.",
            )?;
        }
        self.backups_rotated_by.iter().try_for_each(|at| {
            write!(f, "\n\nBackups that have what we erased will have been replaced by {}.", at.date_naive())
        })
    }
}
