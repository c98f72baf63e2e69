//! Numbers that count from another year than 1970.

use super::{hours_ago, policy, said};
use crate::db::{Db, Kind};

const RULE: &str = "from = 'at', after = '30 days'";

on_servers!(seconds_since_2001_are_not_taken_for_unix_times_in_silence and sqlite);
async fn seconds_since_2001_are_not_taken_for_unix_times_in_silence(kind: Kind) {
    let yesterday = hours_ago(24);
    let seconds = yesterday.timestamp() - 978_307_200;
    let as_unix = chrono::DateTime::from_timestamp(seconds, 0).unwrap().date_naive();
    for declared in ["bigint", "varchar(20)"] {
        let sql = format!(
            "CREATE TABLE t (id integer PRIMARY KEY, at {declared}); INSERT INTO t VALUES (1, '{seconds}')"
        );
        let db = Db::new(kind, &sql).await;
        let (_, text) = said(&db, &policy("", &[RULE]), "plan");
        assert!(text.contains(&format!("{as_unix} as `unix_s`")) && !text.contains("probably"), "{text}");
        assert!(text.contains(&format!("{} as `core_data`", yesterday.date_naive())), "{text}");

        let in_seconds = policy("times.at = 'unix_s'", &[RULE]);
        let (status, text) = said(&db, &in_seconds, "check");
        assert!(status == 0 && text.contains(&format!("decades old ({as_unix})")), "{text}");

        // One recent row shows that the unit is right, wherever it is among old ones.
        let recent = yesterday.timestamp();
        let rows =
            format!("SELECT i + 1, CASE i WHEN 30 THEN {recent} ELSE {seconds} END FROM {}", db.numbers(60));
        db.app.execute(&format!("INSERT INTO t {rows}")).await;
        let (_, text) = said(&db, &in_seconds, "check");
        assert!(!text.contains("decades"), "{text}");
    }
}
