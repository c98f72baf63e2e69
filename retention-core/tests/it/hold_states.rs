use retention_core::HoldState::{Active, Expired, Extended, Released};
use retention_core::{Actor, Hold, HoldEvent, HoldId, NewHold, Policy, Scope, Test};

use crate::support::{at, toml};

fn place(new: NewHold) -> Result<Hold, retention_core::Error> {
    Hold::new(
        HoldId(1),
        new,
        &Actor::new("counsel"),
        at("2025-01-01"),
        &Policy::from_toml(&toml("", "", &[])).unwrap(),
    )
}

fn release(grace_until: Option<&str>) -> HoldEvent {
    HoldEvent::Release {
        by: "counsel".to_owned(),
        reason: "done".to_owned(),
        grace_until: grace_until.map(at),
    }
}

#[test]
fn every_event_in_every_state() {
    let early = at("2025-01-05");
    let late = at("2025-06-01");
    let open_ended = place(NewHold::subject("1", "case", "why")).unwrap();
    let active = place(NewHold::subject("1", "case", "why").lasting("1 month".parse().unwrap())).unwrap();
    let extended = active.apply(HoldEvent::Extend(Some(at("2025-03-01"))), early).unwrap();
    let released = active.apply(release(Some("2025-12-01")), early).unwrap();
    let expired = active.apply(HoldEvent::Expire, late).unwrap();
    let events = [
        HoldEvent::Extend(Some(at("2026-01-01"))),
        HoldEvent::Extend(None),
        HoldEvent::Extend(Some(at("2025-02-01"))),
        release(None),
        HoldEvent::Expire,
    ];
    let table = [
        (&open_ended, late, [None, None, None, Some(Released), None]),
        (&active, early, [Some(Extended), Some(Extended), None, Some(Released), None]),
        (&extended, early, [Some(Extended), Some(Extended), None, Some(Released), None]),
        (&active, late, [None, None, None, None, Some(Expired)]),
        (&extended, late, [None, None, None, None, Some(Expired)]),
        (&released, early, [None; 5]),
        (&expired, late, [None; 5]),
    ];
    for (hold, now, outcomes) in table {
        for (event, outcome) in events.iter().zip(outcomes) {
            assert_eq!(
                hold.apply(event.clone(), now).ok().map(|hold| hold.state),
                outcome,
                "{event:?} on {hold:?} at {now}"
            );
        }
    }
    assert_eq!(
        [&open_ended, &active, &released].map(|hold| hold.state_at(late)),
        [Active, Expired, Released]
    );
    assert_eq!(
        [&open_ended, &active, &released, &expired].map(|hold| hold.protects_at(late)),
        [true, false, true, false]
    );
    assert!(!released.protects_at(at("2025-12-01")));
    let refusal = open_ended.apply(HoldEvent::Extend(None), late).unwrap_err();
    assert!(refusal.to_string().contains("no end to extend"), "{refusal}");
}

#[test]
fn an_incomplete_hold_is_refused() {
    let scopes = [
        Scope::subjects(Vec::<String>::new()),
        Scope::subjects([" "]),
        Scope::tenant(""),
        Scope::all().key(1),
        Scope::all().when("c", Test::is(1)),
        Scope::dataset("d").when("c", Test::Is(vec![])),
        Scope::dataset("d").when("c", Test::is(f64::NAN)),
        Scope::all().since(at("2025-01-02")).until(at("2025-01-01")),
    ];
    for scope in scopes {
        assert!(place(NewHold::new(scope.clone(), "case", "why")).is_err(), "{scope:?}");
    }
    assert!(
        place(NewHold::subject("1", "", "why")).is_err()
            && place(NewHold::subject("1", "case", " ")).is_err()
    );
}
