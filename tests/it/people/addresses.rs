//! Records that know a person only by their e-mail address.

use serde_json::json;

use super::{erase, exported, left, remembers, state};
use crate::db::Kind;
use crate::untidy::app::App;

const TABLES: [&str; 3] = ["users", "invitations", "orders"];
const PURGE: &str = "[[rules]]\nid = 'all'\ndataset = 'invitations'\nwhen.id.gt = 0\nafter = 'immediately'\n";

async fn app(kind: Kind) -> App {
    let schema =
        "CREATE TABLE users (id ID, email VARCHAR(99)); CREATE TABLE invitations (id ID, email VARCHAR(99));
        CREATE TABLE orders (id ID, user_id BIGINT, guest_email VARCHAR(99));
        INSERT INTO users VALUES (7, 'lee@example.org'), (8, 'kim@example.org'), (9, '');
        INSERT INTO invitations VALUES (1, 'lee@example.org'), (2, 'Lee@Example.org'), (3, 'kim@example.org'),
            (4, 'guest@example.org'), (5, ''), (6, '7');
        INSERT INTO orders VALUES (1, 7, NULL), (2, NULL, 'lee@example.org'), (3, 8, 'lee@example.org')";
    super::app(kind, "Records that have only an e-mail address", schema).await
}

on_servers!(requests_follow_the_address_and_then_forget_it and sqlite);
async fn requests_follow_the_address_and_then_forget_it(kind: Kind) {
    let app = app(kind).await;
    assert_eq!(app.ok("subject find LEE@example.org --json").json, json!([{ "kind": null, "subject": "7" }]));
    assert_eq!(app.ok("subject find nobody@example.org --json").json, json!([]));
    assert_eq!(exported(&app, "7", TABLES), ["7", "1 2", "1 2"]);
    assert_eq!(erase(&app, "7", 0)["state"], "fulfilled");
    assert_eq!(erase(&app, "9", 0)["state"], "fulfilled");
    assert_eq!(left(&app, TABLES).await, ["8", "3 4 5 6", "3"]);
    assert!(!remembers(&app, "lee@").await);
}

on_servers!(someone_without_an_account_is_named_by_their_address and sqlite);
async fn someone_without_an_account_is_named_by_their_address(kind: Kind) {
    let app = app(kind).await;
    assert_eq!(app.ok("subject find guest@example.org --json").json[0]["subject"], "guest@example.org");
    assert_eq!(erase(&app, "guest@example.org", 0)["state"], "fulfilled");
    let id = app.request("erasure", "kim@example.org");
    app.ask(&format!("subject fulfil {id}")).ends(2).says("of the subject `8`");
    app.hold("--subject kim@example.org").says("belongs to the subject `8`");
    assert_eq!(left(&app, TABLES).await, ["7 8 9", "1 2 3 5 6", "1 2 3"]);
}

on_servers!(a_hold_follows_every_address_that_the_person_has_had and sqlite);
async fn a_hold_follows_every_address_that_the_person_has_had(kind: Kind) {
    let mut app = app(kind).await;
    app.policy += PURGE;
    assert_eq!(app.hold("--subject 7 --json").json["datasets"]["invitations"], 2);
    app.execute("UPDATE users SET email = 'new@example.org' WHERE id = 7; INSERT INTO invitations VALUES (7, 'new@example.org')").await;
    app.ok("explain invitations 7").says("hold H1");
    app.ok("run");
    assert_eq!(app.db.ids("invitations").await, "1 2 7");
    app.execute("DELETE FROM users WHERE id = 7").await;
    app.ok("run");
    app.ask("delete invitations 7 --reason r").ends(2).says("hold H1");
    assert_eq!(app.db.ids("invitations").await, "1 2 7");

    app.ok("hold release H1 --reason r");
    assert!(!remembers(&app, "new@").await);
    app.ok("run");
    assert_eq!(app.db.ids("invitations").await, "");
}

#[tokio::test]
async fn a_hold_sees_an_address_that_changes_during_a_run() {
    use std::sync::atomic::{AtomicBool, Ordering};
    let mut app = app(Kind::Rusqlite).await;
    app.policy += PURGE;
    app.hold("--subject 7");
    let session = app.db.app.clone();
    let has_changed = AtomicBool::new(false);
    let options = retention_core::RunOptions::new().on_progress(move |_| {
        if !has_changed.swap(true, Ordering::Relaxed) {
            let change = session.execute("UPDATE users SET email = 'guest@example.org' WHERE id = 7");
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            std::thread::scope(|scope| drop(scope.spawn(move || runtime.block_on(change))));
        }
    });
    app.db.bind(&app.policy).await.run_with(&crate::db::actor(), &options).await.unwrap();
    assert_eq!(app.db.ids("invitations").await, "1 2 4");
}

on_servers!(a_hold_follows_the_address_of_an_id_that_is_a_uuid and sqlite);
async fn a_hold_follows_the_address_of_an_id_that_is_a_uuid(kind: Kind) {
    const ID: &str = "0f8fad5b-d9cb-469f-a165-70867728950e";
    let mut app = app(kind).await;
    let uuid = if kind == Kind::Postgres { "UUID" } else { "CHAR(36)" };
    app.execute(&format!("DROP TABLE users; CREATE TABLE users (id {uuid} PRIMARY KEY, email VARCHAR(99)); INSERT INTO users VALUES ('{ID}', 'kim@example.org')")).await;
    app.policy += PURGE;
    app.hold(&format!("--subject {}", ID.to_uppercase()));
    app.execute("UPDATE users SET email = 'guest@example.org'").await;
    app.ok("explain invitations 4").says("hold H1");
    app.ok("run");
    assert_eq!(app.db.ids("invitations").await, "3 4");
}

on_servers!(an_address_that_has_passed_to_someone_else_does_not_erase_them and sqlite);
async fn an_address_that_has_passed_to_someone_else_does_not_erase_them(kind: Kind) {
    let app = app(kind).await;
    app.hold("--dataset invitations --key 1");
    assert_eq!(erase(&app, "7", 0)["state"], "partly_fulfilled");
    // The erasure is the only one that still knows the address.
    assert_eq!(app.hold("--subject 7 --json").json["datasets"]["invitations"], 1);
    app.execute("INSERT INTO users VALUES (10, 'lee@example.org'); INSERT INTO invitations VALUES (10, 'lee@example.org')").await;
    app.ok("hold release H1 --reason r");
    app.ok("run");
    assert_eq!(app.db.ids("invitations").await, "1 3 4 5 6 10");
    app.ok("hold release H2 --reason r");
    app.ok("run");
    assert_eq!(left(&app, TABLES).await, ["8 9 10", "3 4 5 6 10", "3"]);
    assert_eq!(state(&app, "S1"), "fulfilled");
}

on_servers!(an_address_that_two_people_have_is_refused_where_a_record_has_it and sqlite);
async fn an_address_that_two_people_have_is_refused_where_a_record_has_it(kind: Kind) {
    let app = app(kind).await;
    app.execute("INSERT INTO users VALUES (10, 'LEE@example.org'), (11, 'both@example.org'), (12, 'both@example.org')").await;
    for request in ["erasure", "access"] {
        let id = app.request(request, "7");
        app.ask(&format!("subject fulfil {id} --out out"))
            .ends(2)
            .says("someone else has the same")
            .omits("lee@");
    }
    assert_eq!(erase(&app, "11", 0)["state"], "fulfilled");
    assert_eq!(left(&app, TABLES).await, ["7 8 9 10 12", "1 2 3 4 5 6", "1 2 3"]);
}

#[tokio::test]
async fn a_request_is_not_fulfilled_if_the_address_is_gone() {
    let app = app(Kind::Rusqlite).await;
    app.execute("DELETE FROM users WHERE id = 7").await;
    let access = app.request("access", "7");
    app.ask(&format!("subject fulfil {access} --out out")).ends(1).says("their own record is gone");
    let request = erase(&app, "7", 1);
    assert_eq!(request["state"], "partly_fulfilled");
    assert_eq!(request["erasure"]["remaining"][0]["needs_attention"], true);
    app.hold("--subject 7").says("no `users.email` of the subject `7` is known");
}

#[tokio::test]
async fn an_address_is_read_from_an_archive_and_erased_in_one() {
    let mut app = app(Kind::Rusqlite).await;
    app.policy += "[stores.cold]\nurl = 'cold'\n[[rules]]\nid = 'old'\ndataset = ['users', 'invitations']
        when.id = [1, 3, 7]\nafter = 'immediately'\narchive = 'cold'";
    app.ok("run");
    let request = erase(&app, "7", 0);
    assert_eq!(request["state"], "fulfilled");
    assert_eq!(request["erasure"]["erased"]["invitations"]["deleted_from_archives"], 1);
    assert_eq!(app.db.ids("invitations").await, "4 5 6");
}

#[tokio::test]
async fn an_identifier_that_names_no_own_record_is_refused() {
    let mut app = app(Kind::Rusqlite).await;
    let right = app.policy.clone();
    for (identifier, error) in [
        ("email", "not a column of a dataset"),
        ("users.mail", "no column `mail`"),
        ("invitations.email", "not a table whose `subject` is a person's id"),
    ] {
        app.policy = right.replace("users.email", identifier);
        app.ask("check").ends(2).says(error);
    }
}

#[tokio::test]
async fn a_hold_reads_the_address_of_an_archived_person() {
    let mut app = app(Kind::Rusqlite).await;
    app.policy += "[stores.cold]\nurl = 'cold'\n[[rules]]\nid = 'old'\ndataset = 'users'\nwhen.id = 7
        after = 'immediately'\narchive = 'cold'\n";
    app.ok("run");
    app.policy += PURGE;
    assert_eq!(app.hold("--subject 7 --json").json["datasets"]["invitations"], 2);
    app.ok("run");
    assert_eq!(app.db.ids("invitations").await, "1 2");
}

#[tokio::test]
async fn an_address_that_was_anonymised_or_has_gone_with_its_person_is_unknown() {
    let mut anonymised = app(Kind::Rusqlite).await;
    anonymised.policy += "[[rules]]\nid = 'dormant'\ndataset = 'users'\nwhen.id = 7\nafter = 'immediately'
        action = 'anonymize'\nanonymize.email = 'pseudonym'";
    anonymised.ok("run");
    let mut in_a_table = app(Kind::Rusqlite).await;
    in_a_table.execute("CREATE TABLE emails (id INTEGER PRIMARY KEY, user_id INT, email TEXT); DELETE FROM users WHERE id = 7").await;
    in_a_table.policy = in_a_table.policy.replace("users.email", "emails.email")
        + "[datasets.emails]\nsubject = 'user_id'\non_erasure = 'delete'";
    for app in [anonymised, in_a_table] {
        let request = erase(&app, "7", 1);
        assert_eq!(request["erasure"]["remaining"][0]["dataset"], "invitations", "{request}");
    }
}

#[tokio::test]
async fn the_new_holder_of_an_address_is_not_given_what_an_open_erasure_has_left() {
    let app = app(Kind::Rusqlite).await;
    app.hold("--dataset invitations --key 1");
    erase(&app, "7", 0);
    app.execute("UPDATE users SET email = 'lee@example.org' WHERE id = 8").await;
    let id = app.request("access", "8");
    app.ask(&format!("subject fulfil {id} --out out")).ends(2).says("someone else has the same");
}

#[tokio::test]
async fn a_request_that_was_opened_by_address_is_forgotten_too() {
    let app = app(Kind::Rusqlite).await;
    let mistaken = app.request("erasure", "Lee@example.org");
    app.ok(&format!("subject reject {mistaken} --reason r"));
    erase(&app, "7", 0);
    assert!(!remembers(&app, "ee@").await);
}

#[tokio::test]
async fn a_replay_finds_an_address_that_was_typed_in_another_case() {
    let app = app(Kind::Rusqlite).await;
    app.ok("audit keygen key.pem");
    app.execute(&format!("VACUUM INTO '{}'", app.path("backup.db").display())).await;
    erase(&app, "Guest@Example.org", 0);
    app.ok("audit export --out trail --signing-key key.pem");
    app.ok("subject replay trail --signing-key key.pem --database backup.db").says("Erasures to replay: 1");
}

#[tokio::test]
async fn a_key_that_has_an_address_is_not_written_to_the_trail() {
    let schema = "CREATE TABLE emails (address TEXT PRIMARY KEY NOT NULL, user_id INT); INSERT INTO emails VALUES ('lee@example.org', 7)";
    let policy = "[datasets.emails]\nsubject = 'user_id'\non_erasure = 'delete'\n[erasure]\nsearch_for = 'emails.address'";
    let app = App::new(Kind::Rusqlite, schema, policy).await;
    assert_eq!(app.ok("subject find lee@example.org --json").json[0]["subject"], "7");
    erase(&app, "7", 0);
    let in_trail = "SELECT count(*) FROM retention_audit WHERE instr(hex(key_data), hex('lee@'))";
    assert_eq!(app.db.app.list(in_trail).await, "0");
}
