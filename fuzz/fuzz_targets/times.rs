//! The input is one byte that picks a zone, a unit and a rounding, and then the contents of a time column.
#![no_main]

use std::sync::LazyLock;

use chrono::{DateTime, Datelike, SecondsFormat, TimeDelta, Timelike};
use libfuzzer_sys::{fuzz_mutator, fuzz_target};
use retention_core::{Action, Evaluator, Policy, Record, Status, Value};
use retention_fuzz::{assert_printable, mutate, now};

static SETTINGS: LazyLock<Vec<(Policy, Evaluator)>> = LazyLock::new(|| {
    let mut settings = Vec::new();
    for zone in ["UTC", "America/Sao_Paulo", "Pacific/Apia", "Australia/Lord_Howe"] {
        for unit in [
            "",
            "'unix_s'",
            "'unix_ms'",
            "'unix_us'",
            "'julian'",
            "'unix_ns'",
            "'dotnet_ticks'",
            "'core_data'",
            "'ulid'",
            "'uuid_v7'",
            "{ snowflake = '2015-01-01' }",
            "{ format = '%d/%m/%Y %H:%M %z' }",
            "{ zone = 'Asia/Tehran' }",
        ] {
            for span in ["", "day", "month", "quarter", "year", "fiscal_year"] {
                let times = if unit.is_empty() { String::new() } else { format!("times.at = {unit}") };
                let rounding = if span.is_empty() { String::new() } else { format!("round_to = '{span}'") };
                let policy = Policy::from_toml(&format!(
                    "version = 1\ntime_zone = '{zone}'\nfiscal_year_end = '02-29'\n[datasets.d]\n{times}\n\
                     [[rules]]\nid = 'r'\ndataset = 'd'\nfrom = 'at'\nafter = '1 month 1 day'\n{rounding}"
                ))
                .unwrap();
                settings.push((policy.clone(), Evaluator::new(&policy)));
            }
        }
    }
    settings
});

fuzz_mutator!(|data: &mut [u8], size: usize, most: usize, seed: u32| {
    mutate(
        data,
        size,
        most,
        seed,
        &["infinity,+infinity,0000-00-00, UTC, GMT,2011-12-30,2018-11-04,1970-01-01 00:00"],
    )
});

fuzz_target!(|data: &[u8]| {
    let Some((&setting, bytes)) = data.split_first() else { return };
    let (policy, evaluator) = &SETTINGS[usize::from(setting) % SETTINGS.len()];
    let judge = |value: Value| {
        let verdict = evaluator.verdict("d", &Record::new().with("at", value), now()).unwrap();
        assert_printable(&verdict);
        serde_json::to_string(&verdict).unwrap();
        (verdict.status(Action::Delete), verdict.decisions[0].due_at)
    };
    let (status, due_at) = judge(Value::from_utf8(bytes.to_vec()));
    if let Some(&bits) = bytes.first_chunk() {
        judge(Value::Int(i64::from_le_bytes(bits)));
        judge(Value::Real(f64::from_le_bytes(bits)));
        judge(DateTime::from_timestamp(i64::from_le_bytes(bits) >> 20, 0).map_or(Value::Null, Value::Time));
    }
    let Ok(text) = str::from_utf8(bytes) else { return assert_eq!(status, Status::Unreadable) };
    judge(Value::Decimal(text.to_owned()));
    if let Ok(whole) = text.parse() {
        assert_eq!(judge(Value::Int(whole)), (status, due_at));
    }

    let reference = DateTime::parse_from_rfc3339(text).ok().filter(|_| text.is_ascii());
    let first = match policy.first_instant(text) {
        Ok(first) => first,
        Err(error) => {
            assert_eq!(reference, None, "RFC 3339 was refused");
            assert!(status != Status::Due || text.trim().parse::<f64>().is_ok(), "due, and not a time");
            return assert_printable(error);
        }
    };
    // A day that a zone skipped is empty.
    assert!(policy.last_instant(text).unwrap() >= first - TimeDelta::nanoseconds(1));
    assert!(due_at.is_none_or(|due_at| due_at > first + TimeDelta::days(26)), "due early");
    // chrono drops the digits after the ninth, and has its own form for a leap second.
    if let Some(reference) = reference.filter(|time| time.nanosecond() < 1_000_000_000) {
        assert!((TimeDelta::zero()..=TimeDelta::nanoseconds(1)).contains(&(first - reference.to_utc())));
    }
    if (0..=9999).contains(&first.year()) {
        assert_eq!(policy.first_instant(&first.to_rfc3339_opts(SecondsFormat::AutoSi, true)).unwrap(), first);
    }
});
