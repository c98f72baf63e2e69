use chrono::{DateTime, Utc};
use retention_core::{
    Action, DatasetBuilder, Policy, Reason, Record, RuleBuilder, Status, TimeUnit, Unreadable, Value,
};

use crate::support::{at, toml, verdict};

fn due(top: &str, dataset: &str, rule: &str, value: impl Into<Value>) -> DateTime<Utc> {
    let policy = toml(top, dataset, &[&format!("from = 'at', {rule}")]);
    let verdict = verdict(&policy, &Record::new().with("at", value), "1990-01-01");
    verdict.decisions[0].due_at.unwrap_or_else(|| panic!("{verdict}"))
}

#[test]
fn years_and_months_are_calendar_units() {
    let cases = [
        ("2019-01-01 00:00:00", "7 years", "2026-01-01"),
        ("2019-01-01 00:00:00", "2555 days", "2025-12-30"),
        ("2024-02-29 09:00:00", "1 year", "2025-03-01"),
        ("2024-02-29 09:00:00", "4 years", "2028-02-29T09:00:00Z"),
        ("2025-01-31 23:00:00", "1 month", "2025-03-01"),
        ("2025-01-28 23:00:00", "1 month", "2025-02-28T23:00:00Z"),
        ("2025-03-31 12:00:00", "1 month 1 day 1 hour", "2025-05-02T01:00:00Z"),
        ("2025-01-10", "1 day", "2025-01-12"),
    ];
    for (start, period, end) in cases {
        assert_eq!(due("", "", &format!("after = '{period}'"), start), at(end), "{start} + {period}");
    }
}

#[test]
fn rounding_starts_the_clock_at_the_end_of_the_span() {
    let cases = [
        ("day", "2024-02-28 00:00:00", "2024-02-29"),
        ("month", "2024-02-01 00:00:00", "2024-03-01"),
        ("quarter", "2024-04-01 00:00:00", "2024-07-01"),
        ("quarter", "2024-12-31", "2025-01-01"),
        ("year", "2024-12-31", "2025-01-01"),
        ("year", "2025-01-01 00:00:00", "2026-01-01"),
        ("fiscal_year", "2024-09-30 23:59:59", "2024-10-01"),
        ("fiscal_year", "2024-09-30", "2024-10-01"),
        ("fiscal_year", "2024-10-01 00:00:00", "2025-10-01"),
    ];
    for (span, start, end) in cases {
        let rule = format!("round_to = '{span}', after = 'immediately'");
        assert_eq!(due("fiscal_year_end = '09-30'", "", &rule, start), at(end), "{span} of {start}");
    }
    let leap =
        due("fiscal_year_end = '02-29'", "", "round_to = 'fiscal_year', after = 'immediately'", "2024-06-01");
    assert_eq!(leap, at("2025-03-01"));
}

#[test]
fn the_policys_zone_is_the_calendar() {
    let tokyo = "time_zone = 'Asia/Tokyo'";
    let new_york = "time_zone = 'America/New_York'";
    assert_eq!(
        due(tokyo, "", "round_to = 'year', after = '1 year'", "2024-12-31 16:00:00"),
        at("2026-12-31T15:00:00Z")
    );
    assert_eq!(due(new_york, "", "after = 'immediately'", "2025-01-10"), at("2025-01-11T05:00:00Z"));
    // Clocks went forward on 9 March: that calendar day had 23 hours.
    assert_eq!(due(new_york, "", "after = '1 day'", "2025-03-08T12:00:00-05:00"), at("2025-03-09T16:00:00Z"));
    assert_eq!(
        due(new_york, "", "after = '24 hours'", "2025-03-08T12:00:00-05:00"),
        at("2025-03-09T17:00:00Z")
    );
}

#[test]
fn an_ambiguous_or_missing_local_time_takes_the_later_reading() {
    let local = |text| due("", "times.at.zone = 'America/New_York'", "after = 'immediately'", text);
    assert_eq!(local("2025-11-02 01:30:00"), at("2025-11-02T06:30:00Z"));
    assert_eq!(local("2025-03-09 02:30:00"), at("2025-03-09T07:30:00Z"));
    assert_eq!(local("2025-03-09 02:30:00Z"), at("2025-03-09T02:30:00Z"));
}

#[test]
fn every_encoding_gives_the_same_instant() {
    let cases: Vec<(&str, Value)> = vec![
        ("text", "2025-01-10 16:00".into()),
        ("text", " 2025-01-10T16:00:00.000Z ".into()),
        ("text", "2025-01-10T08:00:00-08:00".into()),
        ("text", "2025-01-10 21:30:00+0530".into()),
        ("text", "2025-01-10 17:00:00+01".into()),
        ("text", "2025-01-10 16:00:00 UTC".into()),
        ("text", "2025-01-10 11:00:00 -0500 EST".into()),
        ("text", "2025-01-10 15:59:60".into()),
        ("text", "2025-01-11 03:00:00 +1100 AEDT m=+12.500000001".into()),
        ("text", "2025-01-10 21:45:00 +0545 +0545".into()),
        ("text", "2025-01-11 02:00:00 +1000 ChST".into()),
        ("text", "2025-01-11T03:00+11:00[Australia/Sydney]".into()),
        ("text", "2025-01-10T16:00Z[UTC]".into()),
        ("text", "2025-01-11 03:00:00+11:00 AEDT Australia/Sydney".into()),
        ("text", "2025-01-11 3:00:00.0 +11:00:00".into()),
        ("text", "2025-01-10 21:53:28+05:53:28".into()),
        ("text", "2025-01-10 4:00:00 PM +0000".into()),
        ("text", "2025-01-10 17:00:00 GMT+1".into()),
        ("text", "2025/01/10 08:00:00 -0800".into()),
        ("text", "20250110T160000Z".into()),
        ("text", "Fri, 10 Jan 2025 16:00:00 GMT".into()),
        ("text", "10 Jan 2025 11:00:00 -0500 (EST)".into()),
        ("text", "Friday, 10-Jan-2025 16:00:00 UTC".into()),
        ("text", "Sat, 11 Jan 2025 03:00:00.000000000 AEDT +11:00".into()),
        ("text", "Sat Jan 11 2025 03:00:00 GMT+1100 (Australian Eastern Daylight Time)".into()),
        ("text", "Fri Jan 10 17:00:00 2025 +0100".into()),
        ("text", "Fri Jan 10 16:00:00 UTC 2025".into()),
        ("text", "Fri Jan 10 13:00:00 -0300 2025".into()),
        ("text", "10/Jan/2025:09:00:00 -0700".into()),
        ("text", at("2025-01-10T16:00:00Z").naive_utc().into()),
        ("unix_s", 1_736_524_800.into()),
        ("unix_s", 1_736_524_800.0.into()),
        ("unix_s", "1736524800".into()),
        ("unix_ms", 1_736_524_800_000i64.into()),
        ("unix_us", 1_736_524_800_000_000i64.into()),
        ("julian", 2_460_686.166_666_666_5.into()),
    ];
    for (unit, value) in cases {
        assert_eq!(
            due("", &format!("times.at = '{unit}'"), "after = 'immediately'", value.clone()),
            at("2025-01-10T16:00:00Z"),
            "{value}"
        );
    }
}

#[test]
fn a_doubtful_time_is_unreadable_and_not_ancient() {
    let cases: Vec<(&str, Value, Unreadable)> = vec![
        ("text", "junk".into(), Unreadable::NotATime),
        ("text", "".into(), Unreadable::NotATime),
        ("text", "2025-02-30".into(), Unreadable::NotATime),
        ("text", "2025-01-10 24:00:00".into(), Unreadable::NotATime),
        ("text", "2025-01-10 08:00:00 PST".into(), Unreadable::NotATime),
        ("text", "2025-01-10 08:00:00 PM".into(), Unreadable::NotATime),
        ("text", "Fri Jan 10 10:00:00 CST 2025".into(), Unreadable::NotATime),
        ("text", "Mon, 10 Jan 2025 16:00:00 GMT".into(), Unreadable::NotATime),
        ("text", "Fri, 10 Jan 25 16:00:00 GMT".into(), Unreadable::NotATime),
        ("text", "2025-01-10 08:00:00 +0100 +0200".into(), Unreadable::NotATime),
        ("text", "2025-01-10 08:00:00 UTC+".into(), Unreadable::NotATime),
        ("text", "2000-01-01 00:00:00+00 BCE".into(), Unreadable::NotATime),
        ("text", "03/04/2025 10:00:00 +01:00".into(), Unreadable::AmbiguousDate),
        ("text", "0001-01-01 00:00:00 +0000 UTC".into(), Unreadable::Placeholder),
        ("text", "1970-01-01T00:00:00+14:00".into(), Unreadable::Placeholder),
        ("text", "Thu, 01 Jan 1970 00:00:01 GMT".into(), Unreadable::Placeholder),
        ("text", 758_217_600.into(), Unreadable::NoUnit { likely: None }),
        ("unix_s", 315_532_800.into(), Unreadable::Placeholder),
        ("text", "-infinity".into(), Unreadable::NotATime),
        ("text", "2000-01-01 00:00:00+00 BC".into(), Unreadable::NotATime),
        ("text", Value::Blob(b"2020-01-01".to_vec()), Unreadable::NotATime),
        ("text", "03/04/2025".into(), Unreadable::AmbiguousDate),
        ("text", "3.4.25 10:00".into(), Unreadable::AmbiguousDate),
        ("text", "0000-00-00 00:00:00".into(), Unreadable::Placeholder),
        ("text", "0001-01-01T00:00:00Z".into(), Unreadable::Placeholder),
        ("text", "1970-01-01 00:00:00".into(), Unreadable::Placeholder),
        ("text", 1_736_524_800.into(), Unreadable::NoUnit { likely: Some(TimeUnit::UnixSeconds) }),
        ("unix_s", 0.into(), Unreadable::OutOfRange { likely: None }),
        ("unix_s", 20_250_110.into(), Unreadable::OutOfRange { likely: None }),
        ("unix_s", f64::INFINITY.into(), Unreadable::OutOfRange { likely: None }),
        (
            "unix_us",
            1_736_524_800_000i64.into(),
            Unreadable::OutOfRange { likely: Some(TimeUnit::UnixMillis) },
        ),
        ("unix_s", 2_460_686.5.into(), Unreadable::OutOfRange { likely: Some(TimeUnit::Julian) }),
    ];
    for (unit, value, cause) in cases {
        let policy = toml("", &format!("times.at = '{unit}'"), &["from = 'at', after = '1 day'"]);
        let decision = &verdict(&policy, &Record::new().with("at", value.clone()), "2030-01-01").decisions[0];
        let [Reason::Unreadable { column, cause: found, rule, .. }] = decision.reasons.as_slice() else {
            panic!("{value}: {decision:?}")
        };
        assert_eq!(
            (decision.status, column.as_str(), *found, rule.as_deref()),
            (Status::Unreadable, "at", cause, Some("r0")),
            "{value}"
        );
    }
}

#[test]
fn the_far_future_means_not_yet() {
    for text in ["9999-12-31", "9999-12-31 23:59:59.999999", "infinity", "2500-01-01"] {
        let policy = toml(
            "time_zone = 'Pacific/Kiritimati'",
            "",
            &["from = 'at', round_to = 'year', after = '1000 years'"],
        );
        assert_eq!(
            verdict(&policy, &Record::new().with("at", text), "2030-01-01").status(Action::Delete),
            Status::NotDue
        );
    }
}

#[test]
fn several_columns_start_the_clock_as_their_form_says() {
    let start = |form: &str, a: Option<&str>, b: Option<&str>| {
        let policy = toml("", "", &[&format!("from.{form} = ['a', 'b'], after = 'immediately'")]);
        verdict(&policy, &Record::new().with("a", a).with("b", b), "1990-01-01").decisions[0].due_at
    };
    let early = Some("2020-01-01T00:00:00Z");
    let late = Some("2021-01-01T00:00:00Z");
    assert_eq!([start("latest", early, late), start("latest", early, None)], [late.map(at), None]);
    assert_eq!(
        [start("earliest", late, early), start("earliest", None, late)],
        [early.map(at), late.map(at)]
    );
    assert_eq!(
        [start("first_set", late, early), start("first_set", None, early)],
        [late.map(at), early.map(at)]
    );
    assert_eq!(start("earliest", early, Some("junk")), None);
}

#[test]
fn real_dates_are_the_same_from_the_builder_and_name_only_dates() {
    let rule = RuleBuilder::new("r0").dataset("d").from("at").after("1 day");
    let dataset = DatasetBuilder::new().real_dates("at", ["1900-01-01"]).all_dates_real("born");
    let built = Policy::builder().dataset("d", dataset).rule(rule).build().unwrap();
    let text = built.to_toml().unwrap();
    let status = |time| verdict(&text, &Record::new().with("at", time), "2030-01-01").status(Action::Delete);
    assert_eq!(["1900-01-01 10:00", "1899-12-31"].map(status), [Status::Due, Status::Unreadable]);
    assert!(text.contains("born = true"), "{text}");
    for wrong in ["false", "[]", "'1900'", "['1900-01-01 10:00']"] {
        assert!(Policy::from_toml(&toml("", &format!("real_dates.at = {wrong}"), &[])).is_err(), "{wrong}");
    }
}
