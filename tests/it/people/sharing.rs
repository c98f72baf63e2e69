//! Messages that belong to two people.

use super::{erase, exported, left, state};
use crate::db::Kind;
use crate::untidy::app::App;

const TABLES: [&str; 3] = ["users", "messages", "attachments"];
const REFERENCES: &str =
    "FOREIGN KEY (sender_id) REFERENCES users (id), FOREIGN KEY (recipient_id) REFERENCES users (id)";

async fn app(kind: Kind, columns: &str) -> App {
    let schema = format!(
        "CREATE TABLE users (id ID); CREATE TABLE messages (id ID, body VARCHAR(20), {columns});
        CREATE TABLE attachments (id ID, message_id BIGINT, FOREIGN KEY (message_id) REFERENCES messages (id));
        INSERT INTO users VALUES (0), (1), (2), (3);
        INSERT INTO messages VALUES (1, 'hi', 1, 2), (2, 'hi', 2, 1), (3, 'hi', 1, 1), (4, 'hi', 2, 3);
        INSERT INTO attachments VALUES (1, 1), (3, 3), (4, 4)"
    );
    super::app(kind, "Records that two people share", &schema).await
}

async fn nullable(kind: Kind) -> App {
    app(kind, &format!("sender_id BIGINT, recipient_id BIGINT, {REFERENCES}")).await
}

async fn naming(app: &App, id: i64) -> String {
    app.db
        .app
        .list(&format!("SELECT id FROM messages WHERE {id} IN (sender_id, recipient_id) ORDER BY id"))
        .await
}

on_servers!(each_person_is_taken_out_and_the_record_goes_with_the_last and sqlite);
async fn each_person_is_taken_out_and_the_record_goes_with_the_last(kind: Kind) {
    let mut with_placeholder =
        app(kind, &format!("sender_id BIGINT NOT NULL, recipient_id BIGINT NOT NULL, {REFERENCES}")).await;
    with_placeholder.ask("check").ends(2).says("give it the `value` of a placeholder row");
    with_placeholder.policy = with_placeholder
        .policy
        .replace("shared_by", "anonymize = { sender_id.value = 0, recipient_id.value = 0 }\nshared_by");
    for app in [
        nullable(kind).await,
        app(kind, "sender_id INT NOT NULL, recipient_id INT NOT NULL").await,
        with_placeholder,
    ] {
        assert_eq!(exported(&app, "1", TABLES), ["1", "1 2 3", "1 3"]);
        assert_eq!(erase(&app, "1", 0)["state"], "fulfilled");
        assert_eq!(left(&app, TABLES).await, ["0 2 3", "1 2 4", "1 4"]);
        assert_eq!([naming(&app, 1).await, naming(&app, 2).await], ["", "1 2 4"]);
        assert_eq!(
            app.db.app.list("SELECT count(*) FROM messages WHERE sender_id > 3 OR body <> 'hi'").await,
            "0"
        );
        assert_eq!(exported(&app, "2", TABLES), ["2", "1 2 4", "1 4"]);
        assert_eq!(erase(&app, "2", 0)["state"], "fulfilled");
        assert_eq!(left(&app, TABLES).await, ["0 3", "4", "4"]);
    }
}

on_servers!(a_hold_on_either_person_keeps_the_record_as_it_is and sqlite);
async fn a_hold_on_either_person_keeps_the_record_as_it_is(kind: Kind) {
    let app = nullable(kind).await;
    app.hold("--subject 2");
    let request = erase(&app, "1", 0);
    assert_eq!(request["erasure"]["remaining"][0]["obstacle"], "hold", "{request}");
    assert_eq!(naming(&app, 1).await, "1 2");
    // Both erasures wait, and are then carried out by one run.
    erase(&app, "2", 0);
    app.ok("hold release H1 --reason r");
    app.ok("run");
    assert_eq!(left(&app, TABLES).await, ["0 3", "4", "4"]);
    assert_eq!([state(&app, "S1"), state(&app, "S2")], ["fulfilled"; 2]);
}

#[tokio::test]
async fn one_persons_erasure_neither_hides_nor_deletes_what_the_other_still_has() {
    let mut app = nullable(Kind::Rusqlite).await;
    app.execute("ALTER TABLE messages ADD deleted_at TEXT").await;
    app.policy = app
        .policy
        .replace(
            "subject = \"id\"",
            "subject = 'id'\ncascade = ['messages.sender_id', 'messages.recipient_id']",
        )
        .replace("shared_by", "soft_delete = 'deleted_at'\nerase_after = '1 day'\nshared_by")
        + "on_erasure = 'delete'";
    let id = app.request("erasure", "1");
    app.ok(&format!("subject fulfil {id}")).says("partly fulfilled");
    assert_eq!(left(&app, TABLES).await, ["0 1 2 3", "1 2 3 4", "1 3 4"]);
    assert_eq!(app.db.app.list("SELECT id FROM messages WHERE deleted_at IS NOT NULL").await, "3");
}

#[tokio::test]
async fn the_last_person_can_leave_the_record_anonymised() {
    let mut app = nullable(Kind::Rusqlite).await;
    app.policy =
        app.policy.replace("shared_by", "on_erasure = 'anonymize'\nanonymize.body = 'null'\nshared_by");
    for subject in ["1", "2"] {
        assert_eq!(erase(&app, subject, 0)["state"], "fulfilled");
    }
    assert_eq!(
        app.db
            .app
            .list("SELECT id FROM messages WHERE coalesce(body, sender_id, recipient_id) IS NOT NULL")
            .await,
        "4"
    );
    assert_eq!(app.db.ids("messages").await, "1 2 3 4");
}

#[tokio::test]
async fn an_archived_record_stays_for_the_other_person_and_is_reported() {
    let mut app = nullable(Kind::Rusqlite).await;
    app.policy += "[stores.cold]\nurl = 'cold'\n[[rules]]\nid = 'old'\ndataset = 'messages'\nwhen.id = [1, 3]\nafter = 'immediately'\narchive = 'cold'";
    app.ok("run");
    let request = erase(&app, "1", 0);
    assert_eq!(request["erasure"]["erased"]["messages"]["deleted_from_archives"], 1);
    assert_eq!(request["erasure"]["remaining"][0]["needs_attention"], true, "{request}");
    let access = app.request("access", "2");
    let export = app.ok(&format!("subject fulfil {access} --out out --json")).json;
    assert_eq!(export["export"]["archived"], serde_json::json!({ "attachments": 1, "messages": 1 }));
}

#[tokio::test]
async fn settings_under_which_the_other_person_would_lose_something_are_refused() {
    let mut app = nullable(Kind::Rusqlite).await;
    let right = app.policy.clone();
    for (from, to, error) in [
        ("shared_by", "erase_by = 'body'\nshared_by", "other people share"),
        ("shared_by", "parent = { dataset = 'users', via = 'sender_id' }\nshared_by", "link to the parent"),
        ("parent", "on_erasure = 'delete'\nerase_by = 'id'\nparent", "everyone who shares their parent"),
        ("shared_by", "shred = 'sender_id'\nshared_by", "file or key"),
        (
            "parent",
            "on_erasure = 'anonymize'\nanonymize.id = 'null'\nparent",
            "everyone who shares their parent",
        ),
    ] {
        app.policy = right.replace(from, to);
        app.ask("check").ends(2).says(error);
    }
}

on_servers!(a_persons_own_columns_are_cleared_with_their_id and sqlite);
async fn a_persons_own_columns_are_cleared_with_their_id(kind: Kind) {
    let mut app = nullable(kind).await;
    app.policy = app.policy.replace("\"sender_id\"", "{ column = 'sender_id', with = 'body' }");
    erase(&app, "1", 0);
    assert_eq!(app.db.app.list("SELECT id FROM messages WHERE body IS NULL").await, "1");
    assert_eq!(app.db.ids("messages").await, "1 2 4");
}

on_mysql!(a_required_unsigned_column_needs_a_placeholder);
async fn a_required_unsigned_column_needs_a_placeholder() {
    let app = app(Kind::MySql, "sender_id BIGINT UNSIGNED NOT NULL, recipient_id BIGINT").await;
    app.ask("check").ends(2).says("`sender_id` can be neither NULL nor negative");
}
