//! A `soft_delete` column in which live rows have something other than NULL.

use super::{datetime, policy, run, said};
use crate::db::{Db, Kind};

const REMEDY: &str = "set it to NULL in live records";

/// Each type of column, with its `times`, what a live row has and what a hidden one has.
fn columns(kind: Kind) -> [(&'static str, &'static str, &'static str, &'static str); 3] {
    [
        ("bigint", "times.gone = 'unix_s'", "0", "1600000000"),
        ("varchar(40)", "", "''", "'2024-12-11 12:00:00'"),
        (datetime(kind), "", kind.pick("'0001-01-01'", "'0000-00-00 00:00:00'"), "'2024-12-11 12:00:00'"),
    ]
}

async fn with_stamps(kind: Kind, declared: &str, live: &str, hidden: &str) -> Db {
    let sql = format!(
        "CREATE TABLE t (id integer PRIMARY KEY, at {}, gone {declared});
         INSERT INTO t VALUES (1, $OLD, {live}), (2, $OLD, {hidden}), (3, $OLD, NULL)",
        datetime(kind)
    );
    Db::new(kind, &sql).await
}

on_servers!(a_live_row_is_reported_and_not_taken_for_hidden and sqlite);
async fn a_live_row_is_reported_and_not_taken_for_hidden(kind: Kind) {
    for (declared, times, live, hidden) in columns(kind) {
        let db = with_stamps(kind, declared, live, hidden).await;
        let dataset = format!("soft_delete = 'gone'\n{times}");
        let hiding = policy(&dataset, &["from = 'at', after = '30 days', action = 'soft_delete'"]);
        let (status, text) = said(&db, &hiding, "check");
        assert!(status == 0 && text.contains(REMEDY), "{declared}: {text}");
        let counts = run(&db, &hiding);
        assert_eq!((&counts["disposed"], &counts["unreadable"]), (&1.into(), &1.into()), "{declared}");
        assert_eq!(counts["left"][0]["key"][0], "1");
        assert!(counts["left"].to_string().contains("null_substitute"), "{counts}");

        let purging = policy(&dataset, &["when.gone.is_null = false, from = 'at', after = '30 days'"]);
        assert_eq!(run(&db, &purging)["unreadable"], 1, "{declared}");
        let other_zero = policy(&dataset, &["when.gone.not = '1900-01-01', from = 'at', after = '30 days'"]);
        assert_eq!(run(&db, &other_zero)["unreadable"], 1, "{declared}");
        let floor = "when.gone.is_null = true, keep_for = 'forever'";
        assert_eq!(run(&db, &policy(&dataset, &[floor, "from = 'at', after = '30 days'"]))["unreadable"], 1);
        assert_eq!(db.ids("t").await, "1", "{declared}");

        db.app.execute("UPDATE t SET gone = NULL").await;
        let (status, text) = said(&db, &hiding, "run");
        assert!(status == 0 && !text.contains("warning"), "{declared}: {text}");
    }
}

on_servers!(an_erasure_hides_a_live_row and sqlite);
async fn an_erasure_hides_a_live_row(kind: Kind) {
    for (declared, times, live, hidden) in columns(kind) {
        let db = with_stamps(kind, declared, live, hidden).await;
        let erasing = policy(
            &format!(
                "subject = 'id'\nsoft_delete = 'gone'\non_erasure = 'delete'\nerase_after = '30 days'\n{times}"
            ),
            &[],
        );
        for step in ["open --kind erasure --subject 1", "verify S1 --method call", "fulfil S1"] {
            let (status, text) = said(&db, &erasing, &format!("subject {step}"));
            assert_eq!(status, 0, "{declared}: {text}");
        }
        assert_eq!(db.app.list(&format!("SELECT id FROM t WHERE gone > {hidden}")).await, "1", "{declared}");
    }
}
