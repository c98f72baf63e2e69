//! Looking for an erased person's identifiers where the policy does not reach.

use retention_core::{Clock, Policy, Retention, SystemClock};
use serde_json::json;

use super::erase;
use crate::db::{Kind, actor};
use crate::real::sql;
use crate::untidy::app::App;

async fn app(kind: Kind, settings: &str) -> App {
    let document = kind.pick("JSONB", "JSON");
    let schema = format!(
        "CREATE TABLE users (id ID, email VARCHAR(99), bio VARCHAR(99)); CREATE TABLE notes (id ID, body TEXT);
        CREATE TABLE jobs (payload {document});
        INSERT INTO users VALUES (1, 'ann@example.org', NULL), (2, 'kim@example.org', 'ask ann@example.org');
        INSERT INTO notes VALUES (1, 'Wrote to ANN@example.org.'), (2, '<ann@example.org>'), (3, 'joann@example.org'),
            (4, 'jo.ann@example.org'), (5, 'ann@example.org.uk'), (6, 'user 1');
        INSERT INTO jobs VALUES ('{{\"to\": \"ann@example.org\"}}')"
    );
    let policy = format!(
        "[datasets.users]\nsubject = 'id'\non_erasure = 'delete'\n[erasure]\nsearch_for = 'users.email'\n{settings}"
    );
    App::new(kind, &sql(kind, &schema), &policy).await
}

on_servers!(the_places_are_reported_and_the_value_is_not and sqlite);
async fn the_places_are_reported_and_the_value_is_not(kind: Kind) {
    let app = app(kind, "").await;
    let request = erase(&app, "1", 0);
    let mention = |table, column, rows| json!({ "table": table, "column": column, "identifier": "users.email", "rows": rows });
    assert_eq!(
        request["erasure"]["mentions"],
        json!([mention("jobs", "payload", 1), mention("notes", "body", 2), mention("users", "bio", 1)])
    );
    assert_eq!(request["state"], "fulfilled");
    assert!(!request.to_string().to_lowercase().contains("ann@") && !super::remembers(&app, "ann@").await);
    app.ok("subject show S1").says("still in `notes.body`, in 2 rows");
    app.ok("subject confirmation S1").says("also appear in other records");
}

/// A clock that gains a second each time that it is read.
struct Hasty(std::sync::atomic::AtomicI64);

impl Clock for Hasty {
    fn now(&self) -> chrono::DateTime<chrono::Utc> {
        SystemClock.now()
            + chrono::TimeDelta::seconds(self.0.fetch_add(1, std::sync::atomic::Ordering::Relaxed))
    }
}

#[tokio::test]
async fn a_search_that_runs_out_of_time_says_which_tables_it_did_not_finish() {
    let app = app(Kind::Rusqlite, "search_budget = '6 seconds'").await;
    app.execute("WITH RECURSIVE n(i) AS (SELECT 7 UNION ALL SELECT i + 1 FROM n WHERE i < 50000) INSERT INTO notes SELECT i, 'x' FROM n").await;
    let id = app.request("erasure", "1").parse().unwrap();
    let policy = Policy::from_toml(&format!("version = 1\n{}", app.policy)).unwrap();
    let retention =
        Retention::builder(policy, app.db.open_store().await).clock(Hasty(0.into())).build().await.unwrap();
    let outcome = retention.subject_requests().erase(&actor(), id).await.unwrap().0.erasure.unwrap();
    assert_eq!(outcome.unsearched, ["notes"]);
    assert_eq!(outcome.mentions.len(), 3, "the large table does not keep the others from being searched");
}

#[tokio::test]
async fn an_escaped_value_is_found_and_so_is_a_column_that_lacks_matches() {
    let mut app = app(Kind::Rusqlite, "").await;
    app.policy += "[datasets.notes]\nsubject = 'body'\non_erasure = 'delete'";
    app.execute(r"DELETE FROM notes; INSERT INTO notes VALUES (1, 'ann@example.org'), (2, '\u003cann@example.org\u003e'),
        (3, '/?to=ann%40example.org'), (4, 'Dear\nann@example.org'), (5, CAST('ann@example.org' AS BLOB)), (6, '\u00')").await;
    assert_eq!(erase(&app, "1", 0)["erasure"]["mentions"][1]["rows"], 5);
}
