//! Dates that programs store for "unset".

use std::time::{Duration, UNIX_EPOCH};

use super::{datetime, policy, run, said};
use crate::db::{Db, Kind};

const SEVEN_YEARS: &str = "from = 'at', keep_for = '7 years', after = '7 years'";

/// A table `t` whose rows have these times, with ids from 1.
async fn with_times(kind: Kind, times: &[&str]) -> Db {
    let rows: Vec<String> =
        times.iter().zip(1..).map(|(time, id)| format!("({id}, '{time}', $OLD)")).collect();
    let sql = format!(
        "CREATE TABLE t (id integer PRIMARY KEY, at {0}, made {0}); CREATE INDEX t_at ON t (at); INSERT INTO t VALUES {1}",
        datetime(kind),
        rows.join(", ")
    );
    Db::new(kind, &sql).await
}

on_servers!(a_placeholder_is_kept_and_reported_and_a_real_old_date_goes and sqlite);
async fn a_placeholder_is_kept_and_reported_and_a_real_old_date_goes(kind: Kind) {
    let placeholders = [
        "1000-01-01 00:00:00",
        "1601-01-01 00:00:00",
        "1753-01-01 00:00:00",
        "1899-12-30 00:00:00",
        "1900-01-01",
        "1901-12-13 20:45:52",
        "1904-01-01 00:00:00",
        "1969-12-31 19:00:00",
        "1970-01-01 00:00:01",
        "1970-01-01 09:00:00",
        "1970-01-21 03:00:00",
        "1980-01-01 00:00:00",
        kind.pick("-infinity", "0000-00-00 00:00:00"),
    ];
    let db = with_times(kind, &[&placeholders[..], &["1912-04-15 02:20:00", "1969-07-20 20:17:00"]].concat())
        .await;
    // A period that reaches back before some of them does not hide those from the report.
    let counts = run(&db, &policy("", &["from = 'at', after = '200 years'"]));
    assert_eq!((&counts["unreadable"], &counts["disposed"]), (&13.into(), &0.into()));
    let counts = run(&db, &policy("", &[SEVEN_YEARS]));
    assert_eq!((&counts["unreadable"], &counts["disposed"]), (&13.into(), &2.into()));
    assert_eq!(db.ids("t").await, "1 2 3 4 5 6 7 8 9 10 11 12 13");
}

on_servers!(a_policy_can_say_that_such_a_date_is_real and sqlite);
async fn a_policy_can_say_that_such_a_date_is_real(kind: Kind) {
    let db = with_times(kind, &["1900-01-01", "1980-01-01 10:00:00"]).await;
    let (status, text) = said(&db, &policy("", &[SEVEN_YEARS]), "plan");
    assert!(status == 1 && text.contains("list it in `real_dates`"), "{text}");
    let (status, text) = said(&db, &policy("real_dates.att = true", &[SEVEN_YEARS]), "check");
    assert!(status == 2 && text.contains("no column `att`"), "{text}");
    run(&db, &policy("real_dates.at = [1980-01-01]", &[SEVEN_YEARS]));
    assert_eq!(db.ids("t").await, "1");
    run(&db, &policy("real_dates.at = true", &[SEVEN_YEARS]));
    assert_eq!(db.ids("t").await, "");
}

on_servers!(a_placeholder_decides_no_floor_no_condition_and_no_count and sqlite);
async fn a_placeholder_decides_no_floor_no_condition_and_no_count(kind: Kind) {
    let db = with_times(kind, &["1900-01-01", "2020-01-01", "2021-01-01", "2022-01-01", "2023-01-01"]).await;
    let by_age = "from = 'made', after = '30 days'";
    let cases: [(&[&str], &str); 4] = [
        (&["when.at.lt = 2020-06-01, after = 'immediately'"], "1 3 4 5"),
        (&["from = 'at', keep = { last = 2 }", by_age], "1 4 5"),
        (&["when.at.gt = 2022-06-01, keep_for = 'forever'", by_age], "1 5"),
        (&["when.at.is_null = false, from = 'made', after = '30 days'"], "1"),
    ];
    for (rules, left) in cases {
        run(&db, &policy("", rules));
        assert_eq!(db.ids("t").await, left, "{rules:?}");
    }
}

on_servers!(a_dated_hold_covers_a_placeholder_until_it_is_rebound and sqlite);
async fn a_dated_hold_covers_a_placeholder_until_it_is_rebound(kind: Kind) {
    let db = with_times(kind, &["1900-01-01", "2020-01-01", "2024-06-01"]).await;
    let dated = policy("dated_by = 'at'", &["from = 'made', after = '30 days'"]);
    assert_eq!(said(&db, &dated, "hold place --dataset t --since 2024-01-01 --case c --reason r").0, 0);
    assert_eq!(run(&db, &dated)["held"], 2);
    let (status, text) = said(&db, &format!("{dated}real_dates.at = true"), "run");
    assert!(status == 2 && text.contains("reads it differently"), "{text}");
    assert_eq!(db.ids("t").await, "1 3");
}

#[tokio::test]
async fn a_file_with_a_placeholder_for_its_time_stays() {
    let db = Db::new(Kind::Rusqlite, "").await;
    let store = tempfile::tempdir().unwrap();
    let folder = store.path().join("logs");
    std::fs::create_dir(&folder).unwrap();
    let times = [
        ("one", 1),
        ("uptime", 9_000_000),
        ("zip", 315_532_800),
        ("npm", 499_162_500),
        ("real", 900_000_000),
    ];
    for (name, second) in times {
        let file = std::fs::File::create(folder.join(name)).unwrap();
        file.set_modified(UNIX_EPOCH + Duration::from_secs(second)).unwrap();
    }
    let dataset = format!("store = 's'\nprefix = 'logs'\n[stores.s]\nurl = '{}'", store.path().display());
    let counts = run(&db, &policy(&dataset, &["from = 'modified', keep_for = '7 years', after = '7 years'"]));
    assert_eq!((&counts["unreadable"], &counts["disposed"]), (&4.into(), &1.into()));
    assert_eq!(times.map(|(name, _)| folder.join(name).exists()), [true, true, true, true, false]);
}

#[tokio::test]
#[cfg_attr(not(postgres), ignore = "needs PostgreSQL")]
async fn a_partition_with_a_placeholder_is_not_dropped() {
    let db = Db::new(
        Kind::Postgres,
        "CREATE TABLE t (id integer, at timestamptz, PRIMARY KEY (id, at)) PARTITION BY RANGE (at);
         CREATE TABLE old PARTITION OF t FOR VALUES FROM (MINVALUE) TO ('2011-01-01');
         INSERT INTO t VALUES (1, '1900-01-01'), (2, '2010-01-01')",
    )
    .await;
    assert_eq!(run(&db, &policy("", &[SEVEN_YEARS]))["unreadable"], 1);
    assert_eq!(db.ids("old").await, "1");
}

#[tokio::test]
async fn an_event_cannot_have_a_placeholder_for_its_date() {
    let db = with_times(Kind::Rusqlite, &["2020-01-01"]).await;
    let by_event = policy("", &["from.event = 'closed', after = '7 years'"]);
    let (status, text) = said(&db, &by_event, "event record closed --dataset t --at 1970-01-01");
    assert!(status == 2 && text.contains("give the day on which the event happened"), "{text}");
    assert_eq!(run(&db, &by_event)["not_started"], 1);
}
