//! Deleting an account as a password manager and a forum do.

use super::{erase, exported, left, state};
use crate::db::Kind;
use crate::untidy::app::App;

const VAULT: [&str; 4] = ["users", "memberships", "secrets", "invitations"];

/// Users 1 and 2 own organisation 1, and user 3 is only a member of it.
async fn vault(kind: Kind) -> App {
    let schema = "CREATE TABLE users (id ID, email VARCHAR(99)); CREATE TABLE invitations (id ID, email VARCHAR(99));
        CREATE TABLE memberships (id ID, user_id BIGINT, org_id BIGINT, role VARCHAR(9), FOREIGN KEY (user_id) REFERENCES users (id));
        CREATE TABLE secrets (id ID, user_id BIGINT, FOREIGN KEY (user_id) REFERENCES users (id));
        INSERT INTO users VALUES (1, 'lee@example.org'), (2, 'kim@example.org'), (3, 'sam@example.org');
        INSERT INTO invitations VALUES (1, 'lee@example.org'), (3, 'sam@example.org');
        INSERT INTO memberships VALUES (1, 1, 1, 'owner'), (2, 2, 1, 'owner'), (3, 3, 1, 'member');
        INSERT INTO secrets VALUES (1, 1), (2, 2)";
    super::app(kind, "Delete an account", schema).await
}

on_servers!(an_account_stays_whole_while_it_is_the_last_owner and sqlite);
async fn an_account_stays_whole_while_it_is_the_last_owner(kind: Kind) {
    let app = vault(kind).await;
    assert_eq!(erase(&app, "1", 0)["state"], "fulfilled");
    assert_eq!(erase(&app, "2", 0)["state"], "partly_fulfilled");
    assert_eq!(left(&app, VAULT).await, ["2 3", "2 3", "2", "3"]);
    app.execute("UPDATE memberships SET role = 'owner'").await;
    app.ok("run");
    assert_eq!(left(&app, VAULT).await, ["3", "3", "", "3"]);
    assert_eq!(state(&app, "S2"), "fulfilled");
}

on_servers!(two_owners_who_are_erased_by_one_run_do_not_both_go and sqlite);
async fn two_owners_who_are_erased_by_one_run_do_not_both_go(kind: Kind) {
    let app = vault(kind).await;
    app.hold("--all");
    for subject in ["1", "2"] {
        erase(&app, subject, 0);
    }
    app.ok("hold release H1 --reason r");
    app.ok("run");
    assert_eq!(app.db.app.list("SELECT count(*) FROM memberships WHERE role = 'owner'").await, "1");
}

const FORUM: [&str; 4] = ["accounts", "users", "posts", "votes"];

/// Each person's account has the number of the other's user row.
async fn forum(kind: Kind) -> App {
    let [list, ids] = if kind == Kind::Postgres { ["BIGINT[]", "{3,30}"] } else { ["JSON", "[3, 30]"] };
    let schema = format!(
        "CREATE TABLE accounts (id ID); CREATE TABLE users (id ID, account_id BIGINT, FOREIGN KEY (account_id) REFERENCES accounts (id));
        CREATE TABLE posts (id ID, account_id BIGINT, reply_to BIGINT,
            FOREIGN KEY (account_id) REFERENCES accounts (id), FOREIGN KEY (reply_to) REFERENCES posts (id));
        CREATE TABLE votes (id ID, account_id BIGINT, post_id BIGINT, FOREIGN KEY (post_id) REFERENCES posts (id));
        CREATE TABLE reports (id ID, post_ids {list}, closed INT);
        CREATE TABLE logins (id ID, user_id BIGINT, FOREIGN KEY (user_id) REFERENCES users (id));
        INSERT INTO accounts VALUES (1), (2); INSERT INTO users VALUES (2, 1), (1, 2);
        INSERT INTO posts VALUES (1, 1, NULL), (2, 2, 1), (3, 1, NULL), (4, 2, NULL);
        INSERT INTO votes VALUES (1, 2, 1), (2, 1, 4), (3, 2, 4); INSERT INTO reports VALUES (1, '{ids}', 0), (2, NULL, 0)"
    );
    super::app(kind, "Delete an account on a forum", &schema).await
}

on_servers!(a_reported_post_stays_until_its_report_is_closed and sqlite);
async fn a_reported_post_stays_until_its_report_is_closed(kind: Kind) {
    let mut app = forum(kind).await;
    assert_eq!(exported(&app, "1", FORUM), ["1", "2", "1 3", "2"]);
    assert_eq!(erase(&app, "1", 0)["state"], "partly_fulfilled");
    assert_eq!(left(&app, FORUM).await, ["1 2", "1 2", "3 4", "3"]);
    app.execute("UPDATE reports SET closed = 1").await;
    app.ok("run");
    assert_eq!(left(&app, FORUM).await, ["2", "1", "4", "3"]);
    assert_eq!(state(&app, "S2"), "fulfilled");
    app.policy = app.policy.replace("[]", "");
    app.ask("check").ends(2).says("to look in a list");
}

#[tokio::test]
async fn a_list_that_cannot_be_read_keeps_every_post() {
    let app = forum(Kind::Rusqlite).await;
    app.execute("UPDATE reports SET post_ids = '1;3' WHERE id = 2").await;
    let id = app.request("erasure", "1");
    app.ask(&format!("subject fulfil {id}")).says("partly fulfilled");
    assert_eq!(app.db.ids("posts").await, "1 2 3 4");
}

#[tokio::test]
async fn a_column_that_has_the_other_number_of_each_person_is_refused() {
    let mut app = forum(Kind::Rusqlite).await;
    app.execute("INSERT INTO logins VALUES (1, 1), (2, 2)").await;
    app.policy = app
        .policy
        .replace("[datasets.users]", "[datasets.users]\nsubject = 'account_id'\non_erasure = 'delete'")
        + "[datasets.logins]\nsubject = 'user_id'\non_erasure = 'delete'";
    app.ok("check").says("add `matches = \"users.id\"`");
    let id = app.request("access", "1");
    app.ask(&format!("subject fulfil {id} --out out")).ends(2).says("the subject's id there is `account_id`");
    app.policy =
        app.policy.replace("subject = 'user_id'", "subject = { column = 'user_id', matches = 'users.id' }");
    assert_eq!(exported(&app, "1", ["logins"]), ["2"]);
}
