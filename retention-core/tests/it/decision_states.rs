use retention_core::{
    Actor, Approval, ApprovalEvent, ApprovalState, Exception, ExceptionEvent, ExceptionId, ExceptionState,
    NewException, Policy, Scope, Term,
};
use serde_json::json;

use crate::support::{at, toml};

#[test]
fn every_event_in_every_state_of_an_approval() {
    use ApprovalState::{Approved, Cancelled, Executed, Expired, Pending, Rejected};
    let (early, late) = (at("2025-01-05"), at("2025-06-01"));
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
    let only = |event: usize, state| std::array::from_fn(|own| (own == event).then_some(state));
    let table = [
        (
            pending.clone(),
            early,
            [Some(Pending), Some(Rejected), Some(Cancelled), Some(Pending), None, None, None],
        ),
        (half, early, [Some(Approved), Some(Rejected), Some(Cancelled), Some(Pending), None, None, None]),
        (approved.clone(), early, [None, None, Some(Cancelled), Some(Approved), None, Some(Executed), None]),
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

#[test]
fn every_event_in_every_state_of_an_exception() {
    use ExceptionState::{Denied, Expired, Granted, Revoked};
    let (early, late, policy) =
        (at("2025-01-05"), at("2025-06-01"), Policy::from_toml(&toml("", "", &[])).unwrap());
    let request = |term| {
        Exception::new(
            ExceptionId(1),
            NewException::new(Scope::all(), term, "why"),
            &Actor::new("asker"),
            early,
            &policy,
        )
        .unwrap()
    };
    let events = [
        ExceptionEvent::Grant { by: "officer".into(), review_at: at("2026-01-01") },
        ExceptionEvent::Deny { by: "officer".into(), reason: "no".into() },
        ExceptionEvent::Review(at("2027-01-01")),
        ExceptionEvent::Revoke { by: "officer".into(), reason: "no".into() },
        ExceptionEvent::Expire,
    ];
    let after = |from: &Exception, event: usize| from.apply(events[event].clone(), early).unwrap();
    let (requested, permanent) =
        (request(Term::Until(at("2025-02-01"))), request(Term::Permanent("a contract".into())));
    let granted = after(&requested, 0);
    let table = [
        (requested.clone(), early, [Some(Granted), Some(Denied), None, None, None]),
        (granted.clone(), early, [None, None, Some(Granted), Some(Revoked), None]),
        (after(&permanent, 0), late, [None, None, Some(Granted), Some(Revoked), None]),
        (requested.clone(), late, [None, None, None, None, Some(Expired)]),
        (granted.clone(), late, [None, None, None, None, Some(Expired)]),
        (after(&requested, 1), late, [None; 5]),
        (after(&granted, 3), late, [None; 5]),
        (granted.apply(ExceptionEvent::Expire, late).unwrap(), early, [None; 5]),
    ];
    for (row, (exception, now, expected)) in table.into_iter().enumerate() {
        assert_eq!(
            events.clone().map(|event| exception.apply(event, now).ok().map(|next| next.state)),
            expected,
            "row {row}"
        );
    }
}
