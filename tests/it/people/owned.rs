//! Postal addresses that belong to whoever refers to them.

use super::{erase, exported, left, state};
use crate::db::Kind;
use crate::real::{run, sql};
use crate::untidy::app::App;

const TABLES: [&str; 3] = ["users", "orders", "addresses"];

/// Address 1 is a household's, 2 is user 1's alone, 3 and 4 are on old orders, and nothing refers to 9.
async fn app(kind: Kind) -> App {
    let schema = "CREATE TABLE addresses (id ID, street VARCHAR(20));
        CREATE TABLE users (id ID, address_id BIGINT, FOREIGN KEY (address_id) REFERENCES addresses (id));
        CREATE TABLE orders (id ID, user_id BIGINT, ship_to BIGINT, placed_at TIME);
        INSERT INTO addresses VALUES (1, 's'), (2, 's'), (3, 's'), (4, 's'), (9, 's');
        INSERT INTO users VALUES (1, 1), (2, 1), (3, 4);
        INSERT INTO orders VALUES (1, 1, 2, ago(1)), (2, 2, 3, ago(400)), (3, 2, 3, ago(400)), (4, 3, 4, ago(400))";
    super::app(kind, "Records that belong to whoever refers to them", schema).await
}

on_servers!(an_address_is_everyones_who_refers_to_it_and_goes_with_the_last and sqlite);
async fn an_address_is_everyones_who_refers_to_it_and_goes_with_the_last(kind: Kind) {
    let app = app(kind).await;
    assert_eq!(exported(&app, "1", TABLES), ["1", "1", "1 2"]);
    let first = erase(&app, "1", 0);
    assert_eq!((&first["state"], &first["erasure"]["shared"]["addresses"]), (&"fulfilled".into(), &1.into()));
    app.ok("subject confirmation S2").says("addresses: 1 record, which other people or records use too");
    assert_eq!(left(&app, TABLES).await, ["2 3", "2 3 4", "1 3 4 9"]);
    assert_eq!(erase(&app, "2", 0)["state"], "fulfilled");
    assert_eq!(left(&app, TABLES).await, ["3", "4", "4 9"]);
}

on_servers!(a_rule_or_a_deletion_on_request_lets_go_of_an_address and sqlite);
async fn a_rule_or_a_deletion_on_request_lets_go_of_an_address(kind: Kind) {
    let app = app(kind).await;
    run(&app, 0);
    assert_eq!(left(&app, TABLES).await, ["1 2 3", "1", "1 2 4 9"]);
    app.ok("explain addresses 3").says("the last record that owned it");
    for user in [1, 3] {
        app.ok(&format!("delete users {user} --reason r"));
    }
    assert_eq!(app.db.ids("addresses").await, "1 2 9");
}

on_servers!(a_held_address_outlives_its_owner_and_goes_later and sqlite);
async fn a_held_address_outlives_its_owner_and_goes_later(kind: Kind) {
    let app = app(kind).await;
    app.hold("--dataset addresses --key 2 --key 3");
    assert_eq!(erase(&app, "1", 0)["erasure"]["remaining"][0]["dataset"], "addresses");
    run(&app, 0);
    assert_eq!(left(&app, TABLES).await, ["2 3", "", "1 2 3 4 9"]);
    app.ok("hold release H1 --reason r");
    run(&app, 0);
    assert_eq!(app.db.ids("addresses").await, "1 4 9");
    assert_eq!(state(&app, "S1"), "fulfilled");
}

on_servers!(whatever_holds_an_owner_holds_the_address and sqlite);
async fn whatever_holds_an_owner_holds_the_address(kind: Kind) {
    let mut app = app(kind).await;
    app.policy += "[[rules]]\nid = 'blank'\ndataset = 'addresses'\nwhen.id.gt = 0\nafter = 'immediately'
        action = 'anonymize'\nanonymize.street = 'null'";
    assert_eq!(app.hold("--subject 2 --json").json["datasets"]["addresses"], 2);
    app.hold("--dataset orders --key 1");
    run(&app, 0);
    assert_eq!(app.db.app.list("SELECT id FROM addresses WHERE street = 's' ORDER BY id").await, "1 2 3");
    app.policy = app.policy.replace("    { dataset = \"orders\", via = \"ship_to\" },\n", "");
    app.ask("run").ends(2).says("has lost an `owned_by`");
}

#[tokio::test]
async fn an_address_is_anonymised_only_once_no_owner_needs_it() {
    let mut app = app(Kind::Rusqlite).await;
    app.policy =
        app.policy.replace("owned_by", "on_erasure = 'anonymize'\nanonymize.street = 'null'\nowned_by")
            + "keep_for = '1 year'";
    let blank = || app.db.app.list("SELECT id FROM addresses WHERE street IS NULL ORDER BY id");
    assert_eq!(erase(&app, "1", 0)["erasure"]["remaining"][0]["obstacle"], "floor");
    assert_eq!(blank().await, "");
    app.execute(&sql(Kind::Rusqlite, "UPDATE orders SET placed_at = ago(400) WHERE id = 1")).await;
    app.ok("run");
    assert_eq!((blank().await, state(&app, "S1")), ("2".into(), "fulfilled".into()));
}

#[tokio::test]
async fn an_owner_that_is_anonymised_lets_go_only_if_its_reference_is_cleared() {
    let mut app = app(Kind::Rusqlite).await;
    let right = app.policy.replace(
        "\"user_id\"\non_erasure = \"delete\"",
        "'user_id'\non_erasure = 'anonymize'\nanonymize = { user_id = 'null', ship_to = 'null' }",
    );
    app.policy = right.replace(", ship_to = 'null'", "");
    let id = app.request("erasure", "1");
    app.ask(&format!("subject fulfil {id}")).ends(2).says("add `ship_to` to that dataset's `anonymize`");
    app.policy = right + "action = 'anonymize'";
    assert_eq!(erase(&app, "1", 0)["state"], "fulfilled");
    run(&app, 0);
    assert_eq!(left(&app, TABLES).await, ["2 3", "1 2 3 4", "1 4 9"]);
}

#[tokio::test]
async fn an_archived_owner_keeps_its_address_until_it_is_erased() {
    let mut app = app(Kind::Rusqlite).await;
    app.policy += "archive = 'cold'\n[stores.cold]\nurl = 'cold'";
    run(&app, 0);
    assert_eq!(left(&app, TABLES).await, ["1 2 3", "1", "1 2 3 4 9"]);
    assert_eq!(erase(&app, "2", 0)["state"], "fulfilled");
    assert_eq!(app.db.ids("addresses").await, "1 2 4 9");
}

#[tokio::test]
async fn ownership_passes_down_a_chain_to_children_and_files() {
    let schema =
        "CREATE TABLE users (id ID); CREATE TABLE attachments (id ID, user_id BIGINT, blob_id BIGINT);
        CREATE TABLE blobs (id ID, path TEXT, preview_id BIGINT); CREATE TABLE previews (id ID);
        CREATE TABLE variants (id ID, blob_id BIGINT);
        INSERT INTO users VALUES (1), (2); INSERT INTO attachments VALUES (1, 1, 1), (2, 1, 2), (3, 2, 2);
        INSERT INTO blobs VALUES (1, 'a', 1), (2, 'b', 2); INSERT INTO previews VALUES (1), (2);
        INSERT INTO variants VALUES (1, 1), (2, 2)";
    let policy = "[stores.up]\nurl = 'up'\n[datasets]\nusers = { subject = 'id', on_erasure = 'delete' }
        attachments.parent = { dataset = 'users', via = 'user_id' }
        blobs = { owned_by = { dataset = 'attachments', via = 'blob_id' }, files = { store = 'up', column = 'path' } }
        previews.owned_by = { dataset = 'blobs', via = 'preview_id' }
        variants.parent = { dataset = 'blobs', via = 'blob_id' }";
    let mut app = App::new(Kind::Rusqlite, &sql(Kind::Rusqlite, schema), policy).await;
    ["up/a", "up/b"].into_iter().for_each(|path| app.put(path));
    let tables = ["blobs", "previews", "variants"];
    assert_eq!(exported(&app, "2", tables), ["2", "2", "2"]);
    assert_eq!(erase(&app, "1", 0)["state"], "fulfilled");
    assert_eq!((left(&app, tables).await, app.files("up")), (["2", "2", "2"].map(String::from), "b".into()));
    app.policy = policy
        .replace("attachments.parent = { dataset = 'users'", "attachments.parent = { dataset = 'previews'");
    app.ask("check").ends(2).says("owns itself");
}

const BLANK: &str = "\n[[rules]]\nid = 'blank'\ndataset = 'addresses'\nwhen.id.gt = 0\nafter = 'immediately'
    action = 'anonymize'\nanonymize.street = 'null'\n";

async fn intact(app: &App) -> String {
    app.db.app.list("SELECT id FROM addresses WHERE street = 's' ORDER BY id").await
}

#[tokio::test]
async fn an_archived_owner_shares_its_address_and_passes_holds_to_it() {
    let mut app = app(Kind::Rusqlite).await;
    app.policy += "archive = 'cold'\n[stores.cold]\nurl = 'cold'";
    app.execute("UPDATE orders SET ship_to = 3 WHERE id = 1").await;
    run(&app, 0);
    assert_eq!(erase(&app, "1", 0)["erasure"]["shared"]["addresses"], 2);
    app.hold("--subject 2");
    app.policy += BLANK;
    run(&app, 0);
    assert_eq!((intact(&app).await, app.db.ids("addresses").await), ("1 3".into(), "1 2 3 4 9".into()));
    app.ok("archive restore R1");
    assert!(app.db.ids("orders").await.starts_with("2 3"));
}

#[tokio::test]
async fn owned_records_are_not_archived() {
    let mut app = app(Kind::Rusqlite).await;
    let plain = app.policy.clone() + "[stores.cold]\nurl = 'cold'\n";
    let archiving =
        "[[rules]]\nid = 'old'\ndataset = 'addresses'\nwhen.id = 9\nafter = 'immediately'\narchive = 'cold'";
    app.policy = plain.clone() + archiving;
    app.ask("check").ends(2).says("nothing would then say whose they are");
    app.policy = format!("[datasets.addresses]\n[stores.cold]\nurl = 'cold'\n{archiving}");
    app.ok("run");
    app.policy = plain;
    app.ask("run").ends(2).says("archive R1 has some of these records");
}

#[tokio::test]
async fn a_narrowed_hold_takes_the_person_from_the_owner_and_the_rest_from_the_address() {
    for scope in ["--dataset addresses", "--until 2016-01-01"] {
        let mut app = app(Kind::Rusqlite).await;
        app.policy =
            app.policy.replace("subject = \"user_id\"", "subject = 'user_id'\ndated_by = 'placed_at'")
                + BLANK;
        app.hold(&format!("--subject 1 {scope}"));
        app.ok("run");
        assert_eq!(intact(&app).await, "1 2", "{scope}");
    }
}

#[tokio::test]
async fn a_hold_reaches_an_address_whose_owners_an_open_erasure_has_deleted() {
    let app = app(Kind::Rusqlite).await;
    app.hold("--dataset addresses --key 2");
    erase(&app, "1", 0);
    app.hold("--subject 1");
    app.ok("hold release H1 --reason r");
    app.ok("run");
    app.ok("explain addresses 2").says("hold H2");
    assert!(app.db.ids("addresses").await.starts_with("1 2"));
}

#[tokio::test]
async fn an_address_is_anonymised_with_the_last_of_its_anonymised_owners() {
    let mut app = app(Kind::Rusqlite).await;
    app.execute("UPDATE orders SET ship_to = 3 WHERE id = 1").await;
    app.policy = app
        .policy
        .replace("owned_by", "on_erasure = 'anonymize'\nanonymize.street = 'null'\nowned_by")
        .replace(
            "\"user_id\"\non_erasure = \"delete\"",
            "'user_id'\non_erasure = 'anonymize'\nanonymize.user_id = 'pseudonym'",
        );
    erase(&app, "1", 0);
    assert_eq!(intact(&app).await, "1 2 3 4 9");
    assert_eq!(erase(&app, "2", 0)["state"], "fulfilled");
    assert_eq!(intact(&app).await, "2 4 9");
}

#[tokio::test]
async fn an_owner_that_is_newer_than_the_erasure_keeps_the_address() {
    let mut app = app(Kind::Rusqlite).await;
    app.policy =
        app.policy.replace("owned_by", "on_erasure = 'anonymize'\nanonymize.street = 'null'\nowned_by");
    app.hold("--dataset addresses --key 2");
    erase(&app, "1", 0);
    app.execute(&sql(Kind::Rusqlite, "INSERT INTO orders VALUES (7, 1, 2, ago(0))")).await;
    app.ok("hold release H1 --reason r");
    app.ok("run");
    assert!(intact(&app).await.starts_with("1 2"));
}

#[tokio::test]
async fn owned_by_that_is_added_during_an_erasure_needs_attention() {
    let mut app = app(Kind::Rusqlite).await;
    let with_addresses = std::mem::replace(
        &mut app.policy,
        "[datasets.orders]\nsubject = 'user_id'\non_erasure = 'delete'".into(),
    );
    app.hold("--subject 1");
    erase(&app, "1", 0);
    app.ok("hold release H1 --reason r");
    app.policy = with_addresses;
    app.ok("run");
    app.ok("subject show S1").says("partly fulfilled").says("addresses").says("was not known");
}

#[tokio::test]
async fn a_reference_in_another_letter_case_owns_its_record() {
    let schema = "CREATE TABLE addresses (id TEXT COLLATE NOCASE PRIMARY KEY NOT NULL);
        CREATE TABLE users (id INTEGER PRIMARY KEY, address_id TEXT REFERENCES addresses (id));
        INSERT INTO addresses VALUES ('ab'); INSERT INTO users VALUES (1, 'AB')";
    let policy = "[datasets]\nusers = { subject = 'id', on_erasure = 'delete' }
        addresses.owned_by = { dataset = 'users', via = 'address_id' }";
    let app = App::new(Kind::Rusqlite, schema, policy).await;
    assert_eq!(erase(&app, "1", 0)["erasure"]["erased"]["addresses"]["deleted"], 1);
}
