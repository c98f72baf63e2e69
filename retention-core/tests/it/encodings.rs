//! Times in ids and formats, `unset` and flags, in the pure evaluator and the builder.

use chrono::TimeDelta;
use proptest::prelude::*;
use retention_core::store::Filter;
use retention_core::{Action, DatasetBuilder, Policy, Reason, Record, Status, TimeUnit, Unreadable, Value};

use crate::support::{at, toml, verdict};

const DISCORD: &str = "{ snowflake = 2015-01-01T00:00:00Z, shift = 22 }";

/// Returns the instant that a value is read as, in RFC 3339.
fn read(times: &str, value: Value) -> Result<String, Unreadable> {
    let policy = toml("", &format!("times.at = {times}"), &["from = 'at', after = 'immediately'"]);
    let verdict = verdict(&policy, &Record::new().with("at", value), "1990-01-01");
    match verdict.decisions[0].reasons.as_slice() {
        [Reason::Unreadable { cause, .. }] => Err(*cause),
        _ => Ok(verdict.decisions[0].due_at.unwrap().to_rfc3339_opts(chrono::SecondsFormat::AutoSi, true)),
    }
}

/// The ids are the examples of Discord's reference, of the ULID specification and of RFC 9562.
#[test]
fn each_encoding_gives_its_published_instant() {
    let uuid = 0x017f22e2_79b0_7cc3_98c4_dc0c0c07398f_u128.to_be_bytes();
    let cases: Vec<(&str, Value, &str)> = vec![
        ("'unix_ns'", 1_736_524_800_000_000_001i64.into(), "2025-01-10T16:00:00.000000001Z"),
        ("'dotnet_ticks'", 630_822_816_000_000_000i64.into(), "2000-01-01T00:00:00Z"),
        ("'core_data'", 758_217_600.5.into(), "2025-01-10T16:00:00.500Z"),
        (DISCORD, 175_928_847_299_117_063i64.into(), "2016-04-30T11:18:25.796Z"),
        ("{ snowflake = '2015-01-01' }", "175928847299117063".into(), "2016-04-30T11:18:25.796Z"),
        (
            "{ snowflake = '1970-01-01', shift = 16 }",
            (1_736_524_800_000i64 << 16).into(),
            "2025-01-10T16:00:00Z",
        ),
        ("'ulid'", "01ARZ3NDEKTSV4RRFFQ69G5FAV".into(), "2016-07-30T23:54:10.259Z"),
        ("'ulid'", "01arz3ndektsv4rrffq69g5fav".into(), "2016-07-30T23:54:10.259Z"),
        ("'ulid'", uuid.to_vec().into(), "2022-02-22T19:22:22Z"),
        ("'uuid_v7'", "017F22E2-79B0-7CC3-98C4-DC0C0C07398F".into(), "2022-02-22T19:22:22Z"),
        ("'uuid_v7'", Value::Uuid(uuid), "2022-02-22T19:22:22Z"),
        ("{ format = '%d/%m/%Y' }", "3/04/2025".into(), "2025-04-04T00:00:00Z"),
        ("{ format = '%m/%d/%Y', zone = 'Asia/Tokyo' }", "03/04/2025".into(), "2025-03-04T15:00:00Z"),
        ("{ format = '%b %e, %Y %I:%M %p' }", "Mar 4, 2025 01:30 PM".into(), "2025-03-04T13:30:00Z"),
        (
            "{ format = '%d.%m.%Y %T.%f %z' }",
            "04.03.2025 10:00:00.25 +0100".into(),
            "2025-03-04T09:00:00.250Z",
        ),
        ("{ format = '%Y%m%d' }", 20_250_304.into(), "2025-03-05T00:00:00Z"),
    ];
    for (times, value, instant) in cases {
        assert_eq!(read(times, value.clone()).as_deref(), Ok(instant), "{times}: {value}");
    }
}

#[test]
fn a_value_that_only_resembles_its_encoding_is_unreadable() {
    let cases: Vec<(&str, Value, Unreadable)> = vec![
        ("'core_data'", 0.into(), Unreadable::NearEpoch),
        ("'core_data'", (-1).into(), Unreadable::NearEpoch),
        (DISCORD, 29_700_859_247i64.into(), Unreadable::NearEpoch),
        ("'unix_ns'", 1_736_524_800.into(), Unreadable::OutOfRange { likely: Some(TimeUnit::UnixSeconds) }),
        (
            "'unix_s'",
            638_720_000_000_000_000i64.into(),
            Unreadable::OutOfRange { likely: Some(TimeUnit::DotnetTicks) },
        ),
        ("'ulid'", "81ARZ3NDEKTSV4RRFFQ69G5FAV".into(), Unreadable::NotAsDeclared),
        ("'ulid'", "01ARZ3NDEKTSV4RRFFQ69G5FAU".into(), Unreadable::NotAsDeclared),
        ("'uuid_v7'", "017f22e2-79b0-4cc3-98c4-dc0c0c07398f".into(), Unreadable::NotAsDeclared),
        ("'uuid_v7'", "017f22e2-79b0-7cc3-c8c4-dc0c0c07398f".into(), Unreadable::NotAsDeclared),
        ("{ format = '%d/%m/%Y' }", "2020-01-02".into(), Unreadable::NotAsDeclared),
        ("{ format = '%d/%m/%Y' }", "03/04/25".into(), Unreadable::Placeholder),
        ("{ format = '%d/%m/%Y' }", "01/01/1970".into(), Unreadable::Placeholder),
        ("{ format = '%Y%m%d' }", 2_025_111.into(), Unreadable::NotAsDeclared),
    ];
    for (times, value, cause) in cases {
        assert_eq!(read(times, value.clone()), Err(cause), "{times}: {value}");
    }
}

#[test]
fn a_condition_names_an_id_as_an_id_and_a_time_in_iso_8601() {
    let status = |times: &str, test: &str, value: &str| {
        let policy =
            toml("", &format!("times.at = {times}"), &[&format!("when.at = {test}, after = 'immediately'")]);
        verdict(&policy, &Record::new().with("at", value), "2030-01-01").status(Action::Delete)
    };
    let id = "01ARZ3NDEKTSV4RRFFQ69G5FAV";
    assert_eq!(status("'ulid'", &format!("'{id}'"), id), Status::Due);
    assert_eq!(status("'ulid'", &format!("'{id}'"), "01ARZ3NDEK0000000000000000"), Status::NoRule);
    assert_eq!(status("'ulid'", "{ lt = '2017-01-01' }", id), Status::Due);
    assert_eq!(status("{ format = '%d/%m/%Y' }", "{ lt = '2025-02-01' }", "31/01/2025"), Status::Due);
    assert_eq!(status("{ format = '%d/%m/%Y' }", "{ lt = '2025-02-01' }", "01/03/2025"), Status::NoRule);
}

#[test]
fn unset_matches_a_value_in_the_type_that_it_is_stored_in() {
    let dataset = "times.at.format = '%d/%m/%Y'\nunset.at = [0, 'never', '1900-01-01', '0000-00-00']";
    let policy = toml("", dataset, &["from = 'at', after = '1 day'"]);
    let status = |value: Value| {
        verdict(&policy, &Record::new().with("at", value), "2030-01-01").status(Action::Delete)
    };
    let noon = at("1900-01-01T12:00:00Z");
    let listed: [Value; 7] = [
        0.into(),
        0.0.into(),
        "0".into(),
        "never".into(),
        "01/01/1900".into(),
        noon.into(),
        "0000-00-00 00:00:00".into(),
    ];
    assert_eq!(listed.map(status), [Status::NotStarted; 7]);
    assert_eq!([1.into(), "Never".into(), "02/01/1900".into()].map(status), [Status::Unreadable; 3]);
}

#[test]
fn a_setting_that_could_misread_or_miswrite_a_column_is_refused() {
    let flag = "soft_delete = { column = 'c', value = 1, live = 0 }";
    let cases = [
        ("times.c.format = '%d/%m/%y'", "two digits"),
        ("times.c.format = '%m/%Y'", "does not give a whole date"),
        ("times.c.format = '%F %I:%M'", "only part of a time of day"),
        ("times.c.format = '%F %H'", "only part of a time of day"),
        ("times.c.format = '%F %T %Z'", "several zones"),
        ("times.c.format = '%F %Q'", "unknown `%` field"),
        ("times.c.format = '%F %T %#z'", "the format `%F %T %#z`"),
        ("times.c.snowflake = 1420070400000", "the time from which the ids count"),
        ("times.c = { snowflake = '2015-01-01', shift = 64 }", "from 0 to 32"),
        ("times.c = { snowflake = '2015-01-01', zone = 'UTC' }", "has no zone"),
        ("times.c.shift = 22", "`snowflake` is missing"),
        ("unset.c = []", "the list is empty"),
        ("hold_flag = 'c'\nunset.c = 1", "the hold flag"),
        ("tenant = 'c'\nunset.c = 0", "an id that holds look for"),
        ("soft_delete.value = 1", "`column` is missing"),
        ("soft_delete = { column = 'c', value = 'now' }", "cannot be `now`"),
        ("soft_delete = { column = 'c', value = 1, live = true }", "also in its `live` or `unset`"),
        (&format!("{flag}\nunset.c = 1"), "also in its `live` or `unset`"),
        (&format!("{flag}\ndated_by = 'c'"), "cannot write a fixed value"),
        (&format!("{flag}\nsubject = 'c'"), "cannot be a flag"),
    ];
    for (dataset, words) in cases {
        let error = Policy::from_toml(&toml("", dataset, &[])).unwrap_err().to_string();
        assert!(error.contains(words), "{dataset}: {error}");
    }
    let with_floor_on = |value: u8| {
        let floor = format!("when.c = {value}, keep_for = 'forever', allow = 'soft_delete'");
        Policy::from_toml(&toml("", flag, &[&floor, "from = 'at', after = '1 day', action = 'soft_delete'"]))
    };
    assert!(with_floor_on(0).unwrap_err().to_string().contains("would end this floor"));
    assert!(with_floor_on(1).is_ok());
}

#[test]
fn the_builder_writes_the_same_policy() {
    let dataset = DatasetBuilder::new()
        .time_unit("a", TimeUnit::Snowflake { epoch: at("2010-11-04T01:42:54.657Z"), shift: 22 })
        .time_unit("b", TimeUnit::DotnetTicks)
        .time_in_ulid("c")
        .time_in_uuid_v7("d")
        .time_format("e", "%d/%m/%Y")
        .time_zone("e", "Europe/Paris")
        .unset("b", [0, -1])
        .soft_delete_flag("f", true, [false]);
    let written = "version = 1\n[datasets.d]\nunset.b = [0, -1]
        soft_delete = { column = 'f', value = true, live = [false] }
        [datasets.d.times]\na = { snowflake = '2010-11-04T01:42:54.657Z', shift = 22 }
        b = 'dotnet_ticks'\nc = 'ulid'\nd = 'uuid_v7'\ne = { format = '%d/%m/%Y', zone = 'Europe/Paris' }";
    let built = Policy::builder().dataset("d", dataset).build().unwrap();
    assert_eq!(built.hash(), Policy::from_toml(written).unwrap().hash());
}

proptest! {
    #[test]
    fn a_filter_hides_only_numbers_that_are_readable_and_not_due(
        (times, unit) in prop::sample::select(vec![
            ("'unix_ns'", TimeUnit::UnixNanos),
            ("'dotnet_ticks'", TimeUnit::DotnetTicks),
            ("'core_data'", TimeUnit::CoreData),
            (DISCORD, TimeUnit::Snowflake { epoch: at("2015-01-01"), shift: 22 }),
            ("{ snowflake = '1970-01-01', shift = 0 }", TimeUnit::Snowflake { epoch: at("1970-01-01"), shift: 0 }),
        ]),
        millis in 0..8_000_000_000_000i64,
        anywhere in any::<i64>(),
    ) {
        let cutoff = at("1986-01-01") + TimeDelta::milliseconds(millis);
        let filter = Filter::NotAfter { column: "at".to_owned(), unit: Some(unit), cutoff };
        let (low, high) = unit.numbers_after(cutoff);
        for value in [low.saturating_add(1), high - 1, anywhere].map(Value::Int) {
            if !filter.admits(&|_| &value) {
                prop_assert!(read(times, value.clone()).is_ok_and(|time| at(&time) > cutoff), "{value}");
            }
        }
    }
}
