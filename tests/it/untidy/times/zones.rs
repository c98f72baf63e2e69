//! Times with an offset in many forms, and times with none.

use super::{datetime, hours_ago, policy, run, said};
use crate::db::{Db, Kind};

on_servers!(times_with_no_offset_under_a_time_zone_are_warned_of and sqlite);
async fn times_with_no_offset_under_a_time_zone_are_warned_of(kind: Kind) {
    let sql = format!(
        "CREATE TABLE t (id integer PRIMARY KEY, at {}, zoned varchar(40)); INSERT INTO t VALUES (1, $OLD, '2024-12-11T12:00:00Z')",
        datetime(kind)
    );
    let db = Db::new(kind, &sql).await;
    let cases = [
        ("America/Los_Angeles", "", "at", "6 hours", true),
        ("America/Los_Angeles", "", "at", "7 years", true),
        ("Asia/Tokyo", "", "at", "6 hours", true),
        ("Asia/Tokyo", "", "at", "7 years", false),
        ("UTC", "", "at", "6 hours", false),
        ("America/Los_Angeles", "", "zoned", "6 hours", false),
        ("America/Los_Angeles", "times.at.zone = 'America/Los_Angeles'", "at", "6 hours", false),
        ("America/Los_Angeles", "times.at = 'text'", "at", "6 hours", false),
    ];
    for (zone, times, column, period, is_warned) in cases {
        let rules =
            policy(times, &[&format!("from = '{column}', keep_for = '{period}', after = '{period}'")]);
        let (status, text) = said(&db, &format!("time_zone = '{zone}'\n{rules}"), "check");
        assert_eq!((status, text.contains("read as UTC")), (0, is_warned), "{zone} {times} {period}: {text}");
    }
}

on_servers!(the_form_that_go_prints_is_read_with_its_offset and sqlite);
async fn the_form_that_go_prints_is_read_with_its_offset(kind: Kind) {
    // Read as UTC, the first would be in the future and the second old.
    let old = hours_ago(8 - 11).format("%F %T.25 +1100 AEDT m=+12.5");
    let new = hours_ago(2 + 10).format("%F %T -1000 -10 m=+0.000042");
    let sql = format!(
        "CREATE TABLE t (id integer PRIMARY KEY, at varchar(60)); INSERT INTO t VALUES (1, '{old}'), (2, '{new}')"
    );
    let db = Db::new(kind, &sql).await;
    assert_eq!(run(&db, &policy("", &["from = 'at', after = '6 hours'"]))["unreadable"], 0);
    assert_eq!(db.ids("t").await, "2");
}
