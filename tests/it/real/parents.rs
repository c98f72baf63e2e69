//! Rows whose parent is in one of several tables.

use super::{cook, run};
use crate::db::Kind;
use crate::untidy::app::App;

/// Every table has the ids 1 and 2, so a link that ignores the type finds the wrong rows.
async fn app(kind: Kind) -> App {
    let schema = "CREATE TABLE users (id ID); CREATE TABLE posts (id ID, user_id BIGINT, created_at TIME);
        CREATE TABLE photos (id ID, user_id BIGINT, created_at TIME);
        CREATE TABLE attachments (id ID, owner_type VARCHAR(9), owner_id BIGINT);
        INSERT INTO users VALUES (1), (2);
        INSERT INTO posts VALUES (1, 1, ago(40)), (2, 2, ago(1));
        INSERT INTO photos VALUES (1, 2, ago(1)), (2, 1, ago(40));
        INSERT INTO attachments VALUES (11, 'User', 1), (12, 'User', 2), (21, 'Post', 1), (22, 'Post', 2),
            (31, 'Photo', 1), (32, 'Photo', 2), (41, 'Other', 1), (42, NULL, 1)";
    cook(kind, "Rows that belong to one of several tables", schema).await
}

on_servers!(a_row_goes_and_comes_back_with_the_parent_of_its_own_type and sqlite);
async fn a_row_goes_and_comes_back_with_the_parent_of_its_own_type(kind: Kind) {
    let mut app = app(kind).await;
    app.policy += "archive = 'cold'\n[stores.cold]\nurl = 'cold'";
    app.ok("check").omits("would be deleted with this parent");
    run(&app, 0);
    assert_eq!(app.db.ids("attachments").await, "11 12 22 31 41 42");
    app.ok("archive restore R1");
    app.ok("archive restore R2");
    assert_eq!(app.db.ids("attachments").await, "11 12 21 22 31 32 41 42");
}

on_servers!(a_hold_reaches_the_rows_of_its_own_type and sqlite);
async fn a_hold_reaches_the_rows_of_its_own_type(kind: Kind) {
    let mut app = app(kind).await;
    app.policy += "[[rules]]\nid = 'all'\ndataset = 'attachments'\nwhen.id.gt = 0\nafter = 'immediately'";
    assert_eq!(app.hold("--subject 2 --json").json["covered"], 6);
    // The hold on a user still covers the user's own attachment once the user's row is gone.
    app.execute("DELETE FROM users WHERE id = 2").await;
    app.hold("--dataset attachments --key 21");
    run(&app, 0);
    assert_eq!(app.db.ids("attachments").await, "12 21 22 31");
    assert_eq!([app.db.ids("posts").await, app.db.ids("photos").await], ["1 2", "1"]);

    app.policy = app.policy.replace("\"Photo\"", "\"Picture\"");
    app.ask("run").ends(2).says("has another `parent`");
}

on_servers!(a_persons_requests_follow_every_type_of_parent and sqlite);
async fn a_persons_requests_follow_every_type_of_parent(kind: Kind) {
    let app = app(kind).await;
    let access = app.request("access", "1");
    let export = app.ok(&format!("subject fulfil {access} --out export --json")).json;
    assert_eq!(export["export"]["records"]["attachments"], 3, "{export}");
    let erasure = app.request("erasure", "1");
    assert_eq!(app.ok(&format!("subject fulfil {erasure} --json")).json["state"], "fulfilled");
    assert_eq!(app.db.ids("attachments").await, "12 22 31 41 42");
}

on_servers!(a_type_in_another_spelling_keeps_the_row_and_its_parent and sqlite);
async fn a_type_in_another_spelling_keeps_the_row_and_its_parent(kind: Kind) {
    let app = app(kind).await;
    app.execute("UPDATE attachments SET owner_type = 'post' WHERE id = 21").await;
    run(&app, 1);
    assert_eq!(app.db.ids("attachments").await, "11 12 21 22 31 41 42");
    assert_eq!(app.db.ids("posts").await, "1 2");
}

#[tokio::test]
async fn a_list_of_parents_that_cannot_tell_rows_apart_is_refused() {
    let mut app = app(Kind::Rusqlite).await;
    let right = app.policy.clone();
    for (from, to, error) in [
        (", when = { owner_type = \"User\" }", "", "nothing says which rows"),
        ("\"photos\", via = \"owner_id\"", "\"photos\", via = \"id\"", "different `via`"),
        ("\"photos\", via", "\"posts\", via", "listed twice"),
        ("owner_type = \"User\"", "kind = \"User\"", "`kind`"),
        (
            "[datasets.attachments]",
            "[datasets.attachments]\nanonymize.owner_type = 'null'",
            "link to the parent",
        ),
        ("[\"posts\", \"photos\"]\nfrom = \"", "'attachments'\nfrom = \"parent.", "or several"),
    ] {
        app.policy = right.replace(from, to);
        app.ask("run").ends(2).says(error);
    }
}
