//! Rows that go with the row that they refer to.

use super::{cook, run};
use crate::db::Kind;

const POSTS: &str = "CREATE TABLE posts (id ID, origin VARCHAR(9), created_at TIME, repost_of BIGINT, FOREIGN KEY (repost_of) REFERENCES posts (id));
    CREATE TABLE likes (id ID, post_id BIGINT, at TIME, FOREIGN KEY (post_id) REFERENCES posts (id));
    INSERT INTO posts VALUES (1, 'remote', ago(40), NULL), (2, 'remote', ago(40), NULL), (3, 'remote', ago(2), NULL), (4, 'local', ago(40), NULL);
    INSERT INTO posts VALUES (11, 'local', ago(1), 1), (12, 'local', ago(1), 2), (13, 'local', ago(1), 3), (14, 'remote', ago(40), 4);
    INSERT INTO posts VALUES (21, 'local', ago(1), 11);
    INSERT INTO likes VALUES (1, 1, ago(90)), (2, 21, ago(90)), (3, 12, ago(1)), (4, 3, ago(90))";
const RECIPE: &str = "Rows that go with a row";

on_servers!(reposts_and_likes_go_with_a_post and sqlite);
async fn reposts_and_likes_go_with_a_post(kind: Kind) {
    let app = cook(kind, RECIPE, POSTS).await;
    app.ok("explain likes 2").says("remote-posts");
    run(&app, 0);
    assert_eq!(app.db.ids("posts").await, "3 4 13");
    assert_eq!(app.db.ids("likes").await, "4");
}

on_servers!(a_held_or_floored_row_keeps_the_record_that_it_refers_to and sqlite);
async fn a_held_or_floored_row_keeps_the_record_that_it_refers_to(kind: Kind) {
    let mut app = cook(kind, RECIPE, POSTS).await;
    app.hold("--dataset likes --key 2");
    app.policy += "[[rules]]\nid = 'likes'\ndataset = 'likes'\nfrom = 'at'\nkeep_for = '7 days'";
    run(&app, 0);
    assert_eq!(app.db.ids("posts").await, "1 2 3 4 11 12 13 21");
    assert_eq!(app.db.ids("likes").await, "1 2 3 4");
}

on_servers!(rows_that_went_with_a_record_come_back_with_it and sqlite);
async fn rows_that_went_with_a_record_come_back_with_it(kind: Kind) {
    let mut app = cook(kind, RECIPE, POSTS).await;
    app.policy += "archive = 'cold'\n[stores.cold]\nurl = 'cold'";
    run(&app, 0);
    assert_eq!(app.db.ids("posts").await, "3 4 13");
    app.ok("archive restore R1");
    assert_eq!(app.db.ids("posts").await, "1 2 3 4 11 12 13 14 21");
    assert_eq!(app.db.ids("likes").await, "1 2 3 4");
}

#[tokio::test]
async fn a_row_that_needs_an_approval_keeps_the_record_that_it_refers_to() {
    let mut app = cook(Kind::Rusqlite, RECIPE, POSTS).await;
    app.policy +=
        "[[rules]]\nid = 'likes'\ndataset = 'likes'\nfrom = 'at'\nafter = '1 year'\napproval = 'legal'
        [approvals.legal]\nstages = [{ role = 'legal' }]";
    app.ok("run");
    assert_eq!(app.db.ids("likes").await, "1 2 3 4");
    assert_eq!(app.db.ids("posts").await, "1 2 3 4 11 12 13 21");
}

on_servers!(rows_that_cascade_to_each_other_in_a_cycle_go_together and sqlite);
async fn rows_that_cascade_to_each_other_in_a_cycle_go_together(kind: Kind) {
    let app = cook(kind, RECIPE, POSTS).await;
    app.execute("UPDATE posts SET repost_of = 21 WHERE id = 1; UPDATE posts SET repost_of = 2 WHERE id = 2")
        .await;
    run(&app, 0);
    assert_eq!(app.db.ids("posts").await, "3 4 13");
}

on_servers!(an_account_goes_with_what_others_added_to_its_comments and sqlite);
async fn an_account_goes_with_what_others_added_to_its_comments(kind: Kind) {
    let schema = "CREATE TABLE users (id ID);
        CREATE TABLE comments (id ID, author_id BIGINT, answers BIGINT, FOREIGN KEY (author_id) REFERENCES users (id), FOREIGN KEY (answers) REFERENCES comments (id));
        CREATE TABLE votes (id ID, voter_id BIGINT, comment_id BIGINT, FOREIGN KEY (voter_id) REFERENCES users (id), FOREIGN KEY (comment_id) REFERENCES comments (id));
        CREATE TABLE reports (comment_id BIGINT, closed_at TIME);
        INSERT INTO users VALUES (1), (2);
        INSERT INTO comments VALUES (1, 1, NULL), (2, 1, NULL), (3, 2, NULL);
        INSERT INTO comments VALUES (4, 2, 1), (5, 1, 3), (6, 2, 2);
        INSERT INTO votes VALUES (1, 2, 1), (2, 1, 3), (3, 2, 3), (4, 2, 4);
        INSERT INTO reports VALUES (1, ago(3)), (2, NULL)";
    let app = cook(kind, "Deleting an account", schema).await;
    let access = app.request("access", "1");
    let export = app.ok(&format!("subject fulfil {access} --out export --json")).json;
    assert_eq!(
        export["export"]["records"],
        serde_json::json!({ "users": 1, "comments": 3, "votes": 1 }),
        "{export}"
    );

    let erasure = app.request("erasure", "1");
    app.ask(&format!("subject fulfil {erasure}")).says("partly fulfilled");
    assert_eq!(app.db.ids("comments").await, "2 3 6");
    assert_eq!(app.db.ids("votes").await, "3");

    app.execute("UPDATE reports SET closed_at = '2025-01-01 10:00:00'").await;
    app.ok("run").says(&format!("Erasure {erasure} is fulfilled"));
    assert_eq!(app.db.ids("comments").await, "3");
    assert_eq!(app.db.ids("users").await, "2");
}
