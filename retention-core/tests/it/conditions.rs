use retention_core::{Action, Record, Status, Value};

use crate::app::{App, OLD, actor, rows, rule};
use crate::support::{toml, verdict};

/// The status under a rule that deletes what matches, and under a floor that keeps what matches.
fn statuses(test: &str, value: Value) -> (Status, Status) {
    let record = Record::new().with("c", value).with("at", "2020-01-01");
    let status = |rules: &[&str]| verdict(&toml("", "", rules), &record, "2030-01-01").status(Action::Delete);
    let floor = format!("when.c = {test}, keep_for = 'forever'");
    (
        status(&[&format!("when.c = {test}, after = 'immediately'")]),
        status(&[&floor, "from = 'at', after = '1 day'"]),
    )
}

const MATCHES: (Status, Status) = (Status::Due, Status::Floored);
const DOES_NOT: (Status, Status) = (Status::NoRule, Status::Due);
const IN_DOUBT: (Status, Status) = (Status::Unreadable, Status::Unreadable);

#[test]
fn values_are_tested_in_the_type_of_the_column() {
    let cases: Vec<(&str, Value, _)> = vec![
        ("'closed'", "closed".into(), MATCHES),
        ("'closed'", "Closed".into(), (Status::NoRule, Status::Floored)),
        ("'closed'", "closed ".into(), (Status::NoRule, Status::Floored)),
        ("'closed'", "close".into(), DOES_NOT),
        ("{ not = 'open' }", "Open".into(), (Status::Unreadable, Status::Floored)),
        ("'closed'", b"closed".to_vec().into(), MATCHES),
        ("'closed'", b"open".to_vec().into(), DOES_NOT),
        ("'0f8fad5b-d9cb-469f-a165-70867728950e'", Value::Uuid([0; 16]), DOES_NOT),
        ("'00000000-0000-0000-0000-000000000000'", Value::Uuid([0; 16]), MATCHES),
        ("['a', 'b']", "b".into(), MATCHES),
        ("{ not = ['a', 'b'] }", "b".into(), DOES_NOT),
        ("{ not = 'a' }", "b".into(), MATCHES),
        ("'42'", 42.into(), MATCHES),
        ("42", "42".into(), MATCHES),
        ("42", 42.0.into(), MATCHES),
        ("9007199254740993", 9_007_199_254_740_992i64.into(), DOES_NOT),
        ("true", 1.into(), MATCHES),
        ("true", "t".into(), MATCHES),
        ("false", 0.into(), MATCHES),
        ("true", "perhaps".into(), IN_DOUBT),
        ("{ gt = 0 }", 0.into(), DOES_NOT),
        ("{ ge = 0 }", 0.into(), MATCHES),
        ("{ gt = 9 }", "10".into(), MATCHES),
        ("{ gt = 0, le = 1.5 }", Value::Decimal("1.50".to_owned()), MATCHES),
        ("{ gt = 0, lt = 1.5 }", 1.5.into(), DOES_NOT),
        ("{ gt = 0 }", "many".into(), IN_DOUBT),
        ("'disputed'", 2.into(), IN_DOUBT),
        ("{ not = 'disputed' }", 2.into(), IN_DOUBT),
        ("{ lt = 2020-01-01T12:00:00Z }", "2020-01-01T08:00:00-08:00".into(), DOES_NOT),
        ("{ lt = '2020-01-02' }", "2020-01-01 23:59:59".into(), MATCHES),
        ("{ lt = 2020-01-01 }", "junk".into(), IN_DOUBT),
        ("{ lt = 'now' }", "2099-01-01".into(), DOES_NOT),
        ("{ lt = 'now' }", "2029-12-30".into(), MATCHES),
        ("{ lt = { ago = '30 days' } }", "2029-12-30".into(), DOES_NOT),
        ("{ lt = { ago = '30 days' } }", "2029-11-30".into(), MATCHES),
        ("{ lt = 'today' }", "2099-01-01".into(), IN_DOUBT),
        ("{ lt = 'now' }", "20990101".into(), IN_DOUBT),
        ("{ gt = 'later' }", "12/31/2099".into(), IN_DOUBT),
        ("{ lt = '2.0.0' }", "1.2.3".into(), MATCHES),
        ("{ lt = 2020-01-01 }", "1900-01-01".into(), IN_DOUBT),
        ("{ gt = '0000-00-00' }", "2020-01-01".into(), MATCHES),
        ("{ gt = '0000-00-00' }", "0000-00-00 00:00:00".into(), DOES_NOT),
        ("{ gt = 9999-12-30 }", "9999-12-31".into(), MATCHES),
        ("'infinity'", "9999-12-31".into(), MATCHES),
        ("9999-12-31", "9999-12-31 23:59:59".into(), MATCHES),
        ("{ not = 1900-01-01 }", "1970-01-01".into(), IN_DOUBT),
        ("{ is_null = true }", "0001-01-01 00:00:00".into(), IN_DOUBT),
        ("{ le = 2020-01-05 }", "2020-01-05 10:00:00".into(), (Status::NoRule, Status::Floored)),
        ("2020-01-01", "junk".into(), DOES_NOT),
        ("{ is_null = false }", "".into(), MATCHES),
        ("2020-01-05", "2020-01-05 10:00:00".into(), (Status::NoRule, Status::Floored)),
        (
            "'0F8FAD5B-D9CB-469F-A165-70867728950E'",
            "0f8fad5b-d9cb-469f-a165-70867728950e".into(),
            (Status::NoRule, Status::Floored),
        ),
    ];
    for (test, value, expected) in cases {
        assert_eq!(statuses(test, value.clone()), expected, "{value:?} against {test}");
    }
}

#[test]
fn null_passes_only_is_null_and_a_floors_not() {
    for test in ["'x'", "0", "false", "{ gt = 0 }", "{ le = 0 }", "{ is_null = false }"] {
        assert_eq!(statuses(test, Value::Null), DOES_NOT, "{test}");
    }
    assert_eq!(statuses("{ is_null = true }", Value::Null), MATCHES);
    assert_eq!(statuses("{ not = 'x' }", Value::Null), (Status::NoRule, Status::Floored));
}

#[test]
fn a_hold_flag_is_raised_unless_it_plainly_is_not() {
    let status = |flag: Value| {
        let policy = toml("", "hold_flag = 'f'", &["from = 'at', after = '1 day'"]);
        verdict(&policy, &Record::new().with("f", flag).with("at", "2020-01-01"), "2030-01-01")
            .status(Action::Delete)
    };
    for lowered in
        [Value::Null, 0.into(), false.into(), 0.0.into(), "0".into(), "False".into(), "N".into(), "".into()]
    {
        assert_eq!(status(lowered.clone()), Status::Due, "{lowered:?}");
    }
    for raised in [
        1.into(),
        (-1).into(),
        true.into(),
        "yes".into(),
        "case 17".into(),
        Value::Blob(vec![1]),
        f64::NAN.into(),
    ] {
        assert_eq!(status(raised.clone()), Status::Held, "{raised:?}");
    }
}

#[tokio::test]
async fn a_run_finds_a_time_however_it_is_spelled() {
    let app = App::new(&["d c at"]);
    app.insert("d", rows![[1, "2020-01-05T01:00:00+01:00", OLD], [2, "2020-01-06", OLD]]).await;
    let retention = app.under(&format!("[datasets.d]{}when.c = '2020-01-05 00:00:00'", rule("d"))).await;
    retention.run(&actor()).await.unwrap();
    assert_eq!(app.ids("d").await, [2]);
}

#[tokio::test]
async fn a_floor_that_matches_nothing_and_a_not_that_excludes_nothing_are_warned_of() {
    let app = App::new(&["d c at"]);
    app.insert("d", rows![[1, "open", OLD], [2, "shut", OLD]]).await;
    for (keys, warnings) in [
        ("when.c = { not = 'open' }", 0),
        ("when.c = { not = 'Open' }", 1),
        ("when.c = { gt = 'a' }\nkeep_for = '1 day'", 0),
        ("when.c = { gt = 'z' }\nkeep_for = '1 day'", 1),
    ] {
        let plan = app.under(&format!("[datasets.d]{}{keys}", rule("d"))).await.plan().await.unwrap();
        assert_eq!(plan.warnings.len(), warnings, "{keys}: {:?}", plan.warnings);
    }
}

#[tokio::test]
async fn a_null_that_slips_past_a_longer_rule_is_warned_of() {
    let app = App::new(&["d c at"]);
    app.insert("d", rows![[1, "open", OLD], [2, "shut", OLD], [3, Value::Null, OLD]]).await;
    for (keys, warnings) in [
        ("when.c.not = 'shut'\nafter = '7 years'", 1),
        ("when.c.not = 'shut'\nafter = '7 years'\nkeep_for = '7 years'", 0),
        ("when.c = { not = 'shut', is_null = false }\nafter = '7 years'", 0),
        ("when = { c.not = 'shut', id = 1 }\nafter = '7 years'", 0),
        ("when.c.not = 'shut'\nafter = '1 hour'", 0),
    ] {
        let policy =
            format!("[datasets.d]{}[[rules]]\nid = 'long'\ndataset = 'd'\nfrom = 'at'\n{keys}", rule("d"));
        let plan = app.under(&policy).await.plan().await.unwrap();
        assert_eq!(plan.warnings.len(), warnings, "{keys}: {:?}", plan.warnings);
    }
}
