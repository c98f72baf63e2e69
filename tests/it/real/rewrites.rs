//! Rules that anonymise their own columns, and the methods that they use.

use serde_json::{Value as Json, json};

use super::{cook, run, sql};
use crate::db::Kind;

const USERS: &str = "CREATE TABLE users (id ID, email VARCHAR(80) UNIQUE, sign_up_ip VARCHAR(45), disabled INT, born_on DATE, created_at TIME);
    INSERT INTO users VALUES (1, 'a@x', '192.0.2.77', 0, '1990-06-15', ago(400)), (2, 'b@x', '192.0.2.77', 0, '1990-06-15', ago(40)),
        (3, 'c@x', '2001:db8:1:2::7', 0, '1990-06-15', ago(40)), (4, 'd@x', '192.0.2.77', 0, '1990-06-15', ago(2))";
const AGES: &str = "Different columns at different ages";

on_servers!(a_rule_changes_only_its_own_columns_and_an_erasure_those_of_the_dataset and sqlite);
async fn a_rule_changes_only_its_own_columns_and_an_erasure_those_of_the_dataset(kind: Kind) {
    let app = cook(kind, AGES, USERS).await;
    let column = async |name: &str| app.db.app.list(&format!("SELECT {name} FROM users ORDER BY id")).await;
    run(&app, 0);
    assert_eq!(column("sign_up_ip").await, "NULL 192.0.2.0 2001:db8:1:: 192.0.2.77");
    assert_eq!(column("email, disabled").await, "a@x 0 b@x 0 c@x 0 d@x 0");

    app.execute(&sql(kind, "UPDATE users SET created_at = ago(400) WHERE id = 2")).await;
    run(&app, 0);
    assert_eq!(column("sign_up_ip").await, "NULL NULL 2001:db8:1:: 192.0.2.77");

    let erasure = app.request("erasure", "4");
    assert_eq!(app.ok(&format!("subject fulfil {erasure} --json")).json["state"], "fulfilled");
    assert_eq!(column("disabled").await, "0 0 0 1");
    let erased =
        app.db.app.list("SELECT email FROM users WHERE born_on = '1990-01-01' AND sign_up_ip IS NULL").await;
    assert!(
        erased.starts_with("gone-") && erased.ends_with("@example.invalid") && erased.len() == 45,
        "{erased}"
    );
    run(&app, 0);
}

#[tokio::test]
async fn a_value_that_is_no_address_is_reported_and_not_masked() {
    let app = cook(Kind::Rusqlite, AGES, USERS).await;
    app.execute("UPDATE users SET sign_up_ip = 'host.example' WHERE id = 2").await;
    run(&app, 1);
    assert_eq!(app.db.app.list("SELECT sign_up_ip FROM users WHERE id = 2").await, "host.example");
}

on_servers!(blanking_a_text_sets_the_time_of_the_change_once and sqlite);
async fn blanking_a_text_sets_the_time_of_the_change_once(kind: Kind) {
    let schema = "CREATE TABLE requests (id ID, body TEXT, purge_at TIME, updated_at TIME);
        INSERT INTO requests VALUES (1, 'a', ago(1), ago(9)), (2, 'b', ago(-1), ago(9)), (3, NULL, ago(1), ago(9))";
    let app = cook(kind, "Blank a text and set `updated_at`", schema).await;
    run(&app, 0);
    assert_eq!(app.db.app.list("SELECT body FROM requests ORDER BY id").await, "[redacted] b NULL");
    let updated = sql(kind, "SELECT id FROM requests WHERE updated_at > ago(1) AND updated_at < ago(-1)");
    assert_eq!(app.db.app.list(&updated).await, "1");
}

on_servers!(fields_are_stripped_from_the_json_of_a_redacted_event and sqlite);
async fn fields_are_stripped_from_the_json_of_a_redacted_event(kind: Kind) {
    let message =
        json!({ "type": "message", "content": { "body": "hi", "format": 12_345_678_901_234_567_u64 } });
    let state = json!({ "type": "state", "content": { "body": "hi" } });
    for type_name in ["TEXT", if kind.is_postgres() { "JSONB" } else { "JSON" }] {
        let schema = format!(
            "CREATE TABLE events (id ID, json {type_name}); CREATE TABLE redactions (redacts BIGINT, at TIME);
            INSERT INTO events VALUES (1, '{message}'), (2, '{message}'), (3, '{message}'), (4, '{state}');
            INSERT INTO redactions VALUES (1, ago(9)), (2, ago(2)), (4, ago(9))"
        );
        let app = cook(kind, "Fields inside JSON", &schema).await;
        run(&app, 0);
        let stored = app.db.app.list("SELECT json FROM events ORDER BY id").await;
        let stored: Vec<Json> =
            serde_json::Deserializer::from_str(&stored).into_iter().map(Result::unwrap).collect();
        let mut stripped = message.clone();
        stripped["content"]["body"] = Json::Null;
        assert_eq!(stored, [stripped, message.clone(), message.clone(), state.clone()]);
    }
}
