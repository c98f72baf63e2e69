//! Which records a scope covers.

use retention_core::{
    Action, Error, Evaluator, Hold, Key, NewHold, Policy, Record, Scope, Status, Test, Value,
};

use crate::app::{NOW, NULL, OLD, actor};
use crate::support::{at, toml};

const UUID: &str = "0f8fad5b-d9cb-469f-a165-70867728950e";

fn policy(dataset: &str) -> Policy {
    Policy::from_toml(&toml("", dataset, &["from = 'at', after = '1 day'"])).unwrap()
}

fn hold(new: NewHold) -> Result<Hold, Error> {
    Hold::new("H1".parse().unwrap(), new, &actor(), at(NOW), &policy(""))
}

/// Whether the scope keeps a record that is otherwise due.
fn covers(dataset: &str, scope: Scope, columns: &[(&str, Value)]) -> bool {
    let hold = hold(NewHold::new(scope, "case", "reason")).unwrap();
    let record = Record::new().with("at", OLD);
    let record = columns.iter().fold(record, |record, (name, value)| record.with(*name, value.clone()));
    let evaluator = Evaluator::new(&policy(dataset)).with_holds([&hold]).unwrap();
    let status = evaluator.verdict("d", &record, at(NOW)).unwrap().status(Action::Delete);
    assert!(matches!(status, Status::Held | Status::Due), "{status}");
    status == Status::Held
}

#[test]
fn an_id_is_read_in_the_type_of_the_stored_value() {
    let bytes = 0x0f8fad5b_d9cb_469f_a165_70867728950e_u128.to_be_bytes();
    let upper = UUID.to_uppercase();
    let cases: Vec<(&str, Value, bool)> = vec![
        ("042", 42.into(), true),
        (" 42", 42.into(), true),
        ("42", 43.into(), false),
        ("042", "42".into(), true),
        ("042", "420".into(), false),
        ("1.50", 1.5.into(), true),
        ("inf", f64::INFINITY.into(), true),
        ("true", true.into(), true),
        ("false", false.into(), true),
        ("yes", 1.into(), false),
        ("no", 0.into(), false),
        ("ann", " ann ".into(), true),
        ("ann", "Ann".into(), true),
        ("ann", "Anna".into(), false),
        (" ann", b"ann".to_vec().into(), true),
        (" ann", b" ann".to_vec().into(), true),
        (&upper, UUID.into(), true),
        (&upper, Value::Uuid(bytes), true),
        (&upper, bytes.to_vec().into(), true),
        ("42", NULL, false),
    ];
    for (id, value, expected) in cases {
        let found = covers("subject = 's'", Scope::subjects([id]), &[("s", value.clone())]);
        assert_eq!(found, expected, "{id:?} against {value:?}");
    }
}

#[test]
fn a_tenant_narrows_a_hold_unless_it_is_unknown() {
    let narrowed = |subject: i64, tenant: Value| {
        let scope = Scope::subjects(["42"]).in_tenant("acme");
        covers("subject = 's'\ntenant = 't'", scope, &[("s", subject.into()), ("t", tenant)])
    };
    assert!(narrowed(42, "acme".into()));
    assert!(narrowed(42, NULL));
    assert!(!narrowed(42, "zeta".into()));
    assert!(!narrowed(43, "acme".into()));

    let alone = |tenant: Value| covers("tenant = 't'", Scope::tenant("acme"), &[("t", tenant)]);
    assert_eq!([alone("acme".into()), alone("zeta".into()), alone(NULL)], [true, false, false]);
}

#[test]
fn a_date_range_includes_both_ends_and_unknown_dates() {
    let since = at("2024-03-01T12:00:00Z");
    let until = at("2024-03-31T12:00:00Z");
    // Whether it fits `since`, and whether it fits `until`.
    let cases: [(Value, bool, bool); 11] = [
        ("2024-03-01 11:59:59".into(), false, true),
        ("2024-03-01 12:00:00".into(), true, true),
        ("2024-03-31 12:00:00".into(), true, true),
        ("2024-03-31 12:00:01".into(), true, false),
        ("2024-02-29".into(), false, true),
        ("2024-03-01".into(), true, true),
        ("2024-03-31".into(), true, true),
        ("2024-04-01".into(), true, false),
        (NULL, true, true),
        ("junk".into(), true, true),
        ("infinity".into(), true, true),
    ];
    for (date, after, before) in cases {
        let found =
            [Scope::all().since(since), Scope::all().until(until), Scope::all().since(since).until(until)]
                .map(|scope| covers("dated_by = 'on'", scope, &[("on", date.clone())]));
        assert_eq!(found, [after, before, after && before], "{date:?}");
    }
    assert!(covers("", Scope::all().until(at("2000-01-01")), &[]));
}

#[test]
fn a_composite_key_must_match_in_every_column() {
    let scope = Scope::dataset("d").key(Key::new([7, 2])).key(Key::new([8, 3]));
    for (a, b, expected) in [(7, 2, true), (8, 3, true), (7, 3, false), (9, 2, false)] {
        let found = covers("key = ['a', 'b']", scope.clone(), &[("a", a.into()), ("b", b.into())]);
        assert_eq!(found, expected, "{a} {b}");
    }
}

#[test]
fn a_holds_test_covers_what_matches_or_cannot_be_compared() {
    let cases: [(Test, Value, bool); 7] = [
        (Test::is("open"), "open".into(), true),
        (Test::is("open"), "shut".into(), false),
        (Test::is("open"), 2.into(), true),
        (Test::is_not("open"), NULL, true),
        (Test::is_not("open"), "open".into(), false),
        (Test::IsNull(true), NULL, true),
        (Test::IsNull(true), "open".into(), false),
    ];
    for (test, value, expected) in cases {
        let found = covers("", Scope::dataset("d").when("c", test.clone()), &[("c", value.clone())]);
        assert_eq!(found, expected, "{value:?} {test}");
    }
}

#[test]
fn a_scope_that_could_cover_nothing_is_refused() {
    let is_refused = |scope| matches!(hold(NewHold::new(scope, "case", "reason")), Err(Error::Input(_)));
    for scope in [
        Scope::subjects(Vec::<String>::new()),
        Scope::subjects([" "]),
        Scope::tenant(""),
        Scope::all().key(1),
        Scope::all().when("c", Test::is("open")),
        Scope::dataset("d").when("c", Test::Is(Vec::new())),
        Scope::dataset("d").when("c", Test::is(f64::NAN)),
        Scope::all().since(at("2024-01-02")).until(at("2024-01-01")),
    ] {
        assert!(is_refused(scope.clone()), "{scope:?}");
    }
    assert!(!is_refused(Scope::all().since(at("2024-01-01")).until(at("2024-01-01"))));
}

#[test]
fn a_reason_is_neither_blank_nor_over_ten_thousand_bytes() {
    let accepts = |length| hold(NewHold::subject("42", "case", "x".repeat(length))).is_ok();
    assert_eq!([0, 1, 10_000, 10_001].map(accepts), [false, true, true, false]);
}

#[test]
fn a_scope_reads_as_its_parts() {
    assert_eq!(Scope::all().to_string(), "all records");
    assert_eq!(Scope::dataset("d").key(1).key(2).to_string(), "dataset d, key 1 or 2");
}
