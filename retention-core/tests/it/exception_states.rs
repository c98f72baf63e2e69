use retention_core::{
    Actor, Exception, ExceptionEvent, ExceptionId, ExceptionState, NewException, Policy, Scope, Term,
};

use crate::support::{at, toml};

#[test]
fn every_event_in_every_state_of_an_exception() {
    use ExceptionState::{Denied, Expired, Granted, Revoked};
    let early = at("2025-01-05");
    let late = at("2025-06-01");
    let policy = Policy::from_toml(&toml("", "", &[])).unwrap();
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
    let requested = request(Term::Until(at("2025-02-01")));
    let permanent = request(Term::Permanent("a contract".into()));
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
