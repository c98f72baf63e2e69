use chrono::{DateTime, TimeDelta, Utc};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use retention_core::{Action, Evaluator, Record, RunOptions, Status, Value};
use rusqlite::types::Value as Sql;

use crate::support::{Db, NOW, POLICY};

#[tokio::test]
async fn text_times_are_compared_as_times_and_junk_is_reported() {
    for index in ["", "CREATE INDEX i ON t (at);"] {
        // The cutoff is noon UTC on 10 January.
        let db = Db::new(&format!(
            "CREATE TABLE t (id INTEGER PRIMARY KEY, at TEXT); {index}
             INSERT INTO t VALUES (1, '2025-01-10 08:00:00'), (2, '2025-01-10 18:00:00.123456'),
               (3, '2025-01-10T08:00:00-08:00'), (4, 'junk'), (5, '03/04/2025'), (6, '2099-13-01'),
               (7, '2025-01-11T01:00:00+14:00'), (8, NULL), (9, x'00'), (10, '2025-01-10')"
        ));
        let report = db.run(POLICY).await;
        assert_eq!(db.list("SELECT id FROM t ORDER BY id"), "2 3 4 5 6 8 9 10");
        assert_eq!((report.datasets["t"].unreadable, report.datasets["t"].not_started), (4, 1));
        assert!(
            report.to_string().contains("t 5: `at` is unreadable: its day and month are ambiguous"),
            "{report}"
        );
    }
}

#[tokio::test]
async fn a_soft_delete_is_written_in_the_columns_own_encoding() {
    let cases = [
        ("DATETIME", "'text'", "2025-02-09 12:00:00"),
        ("TEXT", "{ zone = 'Asia/Tokyo' }", "2025-02-09 21:00:00"),
        ("INTEGER", "'unix_s'", "1739102400"),
        ("INTEGER", "'unix_us'", "1739102400000000"),
        ("REAL", "'julian'", "2460716.0"),
    ];
    for (kind, encoding, stored) in cases {
        let db = Db::new(&format!(
            "CREATE TABLE t (id INTEGER PRIMARY KEY, at, gone {kind}); INSERT INTO t VALUES (1, $OLD, NULL)"
        ));
        db.run(
            &(POLICY.replace("days'", "days', action = 'soft_delete'")
                + &format!("soft_delete = 'gone'\ntimes.gone = {encoding}")),
        )
        .await;
        assert_eq!(db.list("SELECT gone FROM t"), stored);
    }
}

/// The instant in one of the forms that a column in this unit might hold, right or wrong.
fn encode(time: DateTime<Utc>, unit: &str, form: u8) -> Sql {
    let number = match unit {
        "unix_s" => Sql::Integer(time.timestamp()),
        "unix_ms" => Sql::Integer(time.timestamp_millis()),
        _ => Sql::Real(time.timestamp() as f64 / 86_400.0 + 2_440_587.5),
    };
    match form {
        0 => Sql::Null,
        1 => Sql::Text(time.to_rfc3339()),
        2 => Sql::Integer(time.timestamp_micros()),
        3 => Sql::Real(time.timestamp() as f64 + 0.5),
        4 => Sql::Text("junk".to_owned()),
        _ => number,
    }
}

fn from_sql(value: Sql) -> Value {
    match value {
        Sql::Null => Value::Null,
        Sql::Integer(number) => number.into(),
        Sql::Real(number) => number.into(),
        Sql::Text(text) => text.into(),
        Sql::Blob(bytes) => bytes.into(),
    }
}

proptest! {
    #![proptest_config(Config { cases: 150, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() })]

    /// The pure engine sees every row, and the plan only those that SQL lets through.
    #[test]
    fn narrowing_never_misses_a_due_or_unreadable_row(
        (unit, declared, indexed) in (prop::sample::select(vec!["unix_s", "unix_ms", "julian"]), prop::sample::select(vec!["INTEGER", "TEXT", "REAL", ""]), any::<bool>()),
        (period, hours) in prop::sample::select(vec![("1 month", 720), ("1 year", 8_760), ("2 days", 48), ("3 hours", 3), ("immediately", 0)]),
        zone in prop::sample::select(vec!["UTC", "Pacific/Kiritimati", "America/New_York"]),
        when in prop::sample::select(vec!["'a'", "1", "['1', 'a']", "true", "{ not = 'a' }", "{ gt = 0 }"]),
        days in 18..52i64,
        rows in prop::collection::vec((-150..150i64, 0..14u8, prop::sample::select(vec!["'a'", "'A'", "1", "'1'", "1.0", "x'61'", "NULL"])), 40),
    ) {
        let as_of = NOW.parse::<DateTime<Utc>>().unwrap() + TimeDelta::days(days);
        let index = if indexed { "CREATE INDEX i ON t (at)" } else { "" };
        let db = Db::new(&format!("CREATE TABLE t (id INTEGER PRIMARY KEY, at {declared}, kind COLLATE NOCASE); {index}"));
        let connection = db.connect();
        for (offset, form, kind) in rows {
            // Half of the rows lie within seconds of the cutoff, the rest within days.
            let offset = if offset % 2 == 0 { TimeDelta::seconds(offset / 50) } else { TimeDelta::hours(offset) };
            let time = encode(as_of - TimeDelta::hours(hours) + offset, unit, form);
            connection.execute(&format!("INSERT INTO t VALUES (NULL, ?, {kind})"), [time]).unwrap();
        }
        let policy = format!(
            "time_zone = '{zone}'\nrules = [{{ id = 'r', dataset = 't', from = 'at', after = '{period}', when.kind = {when} }}]
             datasets.t.times.at = '{unit}'"
        );
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let retention = runtime.block_on(db.bind(&policy));
        let plan = runtime.block_on(retention.plan_with(&RunOptions::new().as_of(as_of))).unwrap();

        let evaluator = Evaluator::new(retention.policy());
        let mut query = connection.prepare("SELECT at, kind FROM t").unwrap();
        let records = query.query_map([], |row| Ok(Record::new().with("at", from_sql(row.get(0)?)).with("kind", from_sql(row.get(1)?)))).unwrap();
        let statuses: Vec<Status> = records.map(|record| evaluator.verdict("t", &record.unwrap(), as_of).unwrap().status(Action::Delete)).collect();
        let expected = [Status::Due, Status::Unreadable, Status::NotStarted].map(|wanted| statuses.iter().filter(|status| **status == wanted).count() as u64);
        let counts = &plan.datasets["t"];
        prop_assert_eq!([counts.due, counts.unreadable, counts.not_started], expected);
    }
}

#[tokio::test]
async fn an_unreadable_clock_is_reported_while_another_action_goes_ahead() {
    let db = Db::new(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, at, closed, gone, name); INSERT INTO t VALUES (1, $OLD, 'junk', NULL, 'n')",
    );
    let rules = "days', action = 'soft_delete' }, { id = 'a', dataset = 't', from = 'closed', after = '1 day', action = 'anonymize'";
    let report =
        db.run(&(POLICY.replace("days'", rules) + "soft_delete = 'gone'\nanonymize.name = 'null'")).await;
    assert_eq!((report.datasets["t"].disposed, report.datasets["t"].unreadable), (1, 1));
}
