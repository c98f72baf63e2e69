//! Requests for approval, and their state machine. This module does no I/O.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::base::actor::is_same_person;
use crate::base::{ApprovalId, ApprovalState, Ending, HoldId, Refusal, SubjectRequestId};
use crate::policy::{Action, Approver, Stage};

/// A summary of the records that a request covers. It contains no keys and no record content.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Candidates {
    /// The number of records in each dataset, including descendants.
    pub records: BTreeMap<String, u64>,
    /// The rules that made them due, each with its legal basis.
    pub rules: BTreeMap<String, Option<String>>,
    /// The requests for erasure that made them due.
    #[serde(default)]
    pub erasures: BTreeSet<SubjectRequestId>,
    /// The earliest and the latest time from which their periods counted.
    pub trigger_dates: Option<(DateTime<Utc>, DateTime<Utc>)>,
    /// The earliest and the latest end of their retention periods.
    pub retention_ended: Option<(DateTime<Utc>, DateTime<Utc>)>,
    /// The holds that the records were checked against. None of these holds covered any of the records.
    pub holds_checked: BTreeSet<HoldId>,
    /// How many of them reviewers have excluded.
    pub excluded: u64,
}

/// A request to approve one action on an exact set of records.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Approval {
    /// Its id.
    pub id: ApprovalId,
    /// Its state when it was read.
    pub state: ApprovalState,
    /// The name of the policy's `[approvals.NAME]` that it follows.
    pub procedure: String,
    /// The dataset whose records are due.
    pub dataset: String,
    /// What is to be done to them.
    pub action: Action,
    /// The reason given for a deletion on request. It is `None` if a run opened the request.
    pub reason: Option<String>,
    /// Who asked for the disposal. These people cannot approve it.
    pub requested_by: BTreeSet<String>,
    /// When it was opened.
    pub requested_at: DateTime<Utc>,
    /// The instant at which the rules were applied.
    pub as_of: DateTime<Utc>,
    /// When it expires unless it is first decided or carried out, if there is such a deadline.
    pub expires_at: Option<DateTime<Utc>>,
    /// The stages, in order.
    pub stages: Vec<Stage>,
    /// A summary of the records that it covers.
    pub candidates: Candidates,
    /// Who rejected or cancelled it, and why.
    pub closed: Option<Ending>,
    /// Whether the records that were rejected or excluded may be put up for approval again.
    pub reopened: bool,
}

/// Something that happens to a request. The caller has checked the roles.
#[derive(Debug, Clone, PartialEq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum ApprovalEvent {
    /// One person approves at the current stage.
    Approve {
        /// The approver.
        by: String,
        /// When the approval expires, if this decision completes the last stage.
        expires_at: Option<DateTime<Utc>>,
    },
    /// A reviewer rejects the request.
    Reject {
        /// The reviewer.
        by: String,
        /// The reason that they gave.
        reason: String,
    },
    /// The request is withdrawn.
    Cancel {
        /// Who withdraws it.
        by: String,
        /// The reason that they gave.
        reason: String,
    },
    /// A reviewer excludes this many records.
    Exclude(u64),
    /// The records that were rejected or excluded may be put up for approval again.
    Reopen,
    /// The disposal has been carried out.
    Execute,
    /// Records that the request has expired.
    Expire,
}

impl Approval {
    /// Returns the state at `now`. A request expires on its date, whether or not that has been recorded.
    pub fn state_at(&self, now: DateTime<Utc>) -> ApprovalState {
        if self.is_open() && self.expires_at.is_some_and(|end| end <= now) {
            ApprovalState::Expired
        } else {
            self.state
        }
    }

    /// Returns the first stage that is not complete.
    pub fn next_stage(&self) -> Option<&Stage> {
        self.stages.iter().find(|stage| stage.needs_more_approvals())
    }

    /// Returns the names of everyone who has approved, in order.
    pub fn approvers(&self) -> impl Iterator<Item = &str> {
        self.stages.iter().flat_map(|stage| &stage.approved_by).map(|approver| approver.name.as_str())
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self.state, ApprovalState::Pending | ApprovalState::Approved)
    }

    /// Returns the request as it is after an event.
    ///
    /// # Errors
    /// [`Refusal::ApprovalState`] if the event is not allowed in the request's state at `now`, or
    /// [`Refusal::SamePerson`] if the approver made the request or has already approved it.
    pub(crate) fn apply(&self, event: ApprovalEvent, now: DateTime<Utc>) -> Result<Approval, Refusal> {
        use ApprovalEvent::{Approve, Cancel, Exclude, Execute, Expire, Reject, Reopen};
        use ApprovalState::{Approved, Cancelled, Executed, Expired, Pending, Rejected};
        let state = self.state_at(now);
        let mut next = self.clone();
        let refuse = |why| Err(Refusal::ApprovalState { approval: self.id, state, why });
        match (state, event) {
            (Pending, Approve { by, expires_at }) => next.approve(by, now, expires_at)?,
            (Pending, Reject { by, reason }) => {
                (next.state, next.closed) = (Rejected, Some(Ending { by, reason }))
            }
            (Pending | Approved, Cancel { by, reason }) => {
                (next.state, next.closed) = (Cancelled, Some(Ending { by, reason }))
            }
            (Pending | Approved, Exclude(count)) => {
                next.candidates.excluded = next.candidates.excluded.saturating_add(count)
            }
            (Approved, Execute) => next.state = Executed,
            (Expired, Expire) if self.is_open() => next.state = Expired,
            (Rejected | Expired | Cancelled | Executed, Reopen) => {
                if self.reopened || (state != Rejected && self.candidates.excluded == 0) {
                    return refuse("it has no rejected or excluded records left to reopen");
                }
                next.state = state;
                next.reopened = true;
            }
            (Approved, Approve { .. }) => return refuse("it needs no more decisions"),
            (Approved, Reject { .. }) => return refuse("it can no longer be rejected; cancel it instead"),
            (Pending, Execute) => return refuse("it has not been approved"),
            (Pending | Approved, Expire) => return refuse("it has not reached its expiry date"),
            (Pending | Approved, Reopen) => return refuse("it is still open"),
            (
                Rejected | Expired | Cancelled | Executed,
                Approve { .. } | Reject { .. } | Cancel { .. } | Exclude(_) | Execute | Expire,
            ) => {
                return refuse("it is closed");
            }
        }
        Ok(next)
    }

    fn approve(
        &mut self,
        by: String,
        now: DateTime<Utc>,
        expires_at: Option<DateTime<Utc>>,
    ) -> Result<(), Refusal> {
        if self.requested_by.iter().any(|requester| is_same_person(requester, &by)) {
            return Err(Refusal::SamePerson { actor: by, why: "asked for this" });
        }
        if self.approvers().any(|approver| is_same_person(approver, &by)) {
            return Err(Refusal::SamePerson { actor: by, why: "has approved this already" });
        }
        if let Some(stage) = self.stages.iter_mut().find(|stage| stage.needs_more_approvals()) {
            stage.approved_by.push(Approver { name: by, at: now });
        }
        if self.next_stage().is_none() {
            self.state = ApprovalState::Approved;
            self.expires_at = expires_at;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn at(day: &str) -> DateTime<Utc> {
        format!("{day}T00:00:00Z").parse().unwrap()
    }

    #[test]
    fn every_event_in_every_state_of_an_approval() {
        use ApprovalState::{Approved, Cancelled, Executed, Expired, Pending, Rejected};
        let early = at("2025-01-05");
        let late = at("2025-06-01");
        let pending: Approval = serde_json::from_value(json!({
        "id": "A1", "state": "pending", "procedure": "p", "dataset": "d", "action": "delete", "requested_by": ["job"],
        "requested_at": early, "as_of": early, "expires_at": at("2025-02-01"), "reopened": false,
        "stages": [{ "role": "admin", "count": 2, "approved_by": [] }],
        "candidates": { "records": {}, "rules": {}, "holds_checked": [], "excluded": 0 },
    }))
    .unwrap();
        let approve = |by: &str| ApprovalEvent::Approve { by: by.into(), expires_at: Some(at("2025-03-01")) };
        let events = [
            approve("second"),
            ApprovalEvent::Reject { by: "x".into(), reason: "no".into() },
            ApprovalEvent::Cancel { by: "x".into(), reason: "no".into() },
            ApprovalEvent::Exclude(1),
            ApprovalEvent::Reopen,
            ApprovalEvent::Execute,
            ApprovalEvent::Expire,
        ];
        let after = |from: &Approval, event: usize| from.apply(events[event].clone(), early).unwrap();
        let half = pending.apply(approve("first"), early).unwrap();
        let approved = after(&half, 0);
        let only = |event: usize, state| std::array::from_fn(|index| (index == event).then_some(state));
        let table = [
            (
                pending.clone(),
                early,
                [Some(Pending), Some(Rejected), Some(Cancelled), Some(Pending), None, None, None],
            ),
            (half, early, [Some(Approved), Some(Rejected), Some(Cancelled), Some(Pending), None, None, None]),
            (
                approved.clone(),
                early,
                [None, None, Some(Cancelled), Some(Approved), None, Some(Executed), None],
            ),
            (pending.clone(), late, only(6, Expired)),
            (approved.clone(), late, only(6, Expired)),
            (pending.apply(ApprovalEvent::Expire, late).unwrap(), early, [None; 7]),
            (after(&pending, 1), late, only(4, Rejected)),
            (after(&after(&pending, 1), 4), early, [None; 7]),
            (after(&pending, 2), early, [None; 7]),
            (after(&approved, 5), late, [None; 7]),
            (after(&after(&approved, 3), 5), early, only(4, Executed)),
        ];
        for (row, (approval, now, expected)) in table.into_iter().enumerate() {
            assert_eq!(
                events.clone().map(|event| approval.apply(event, now).ok().map(|next| next.state)),
                expected,
                "row {row}"
            );
        }
    }
}
