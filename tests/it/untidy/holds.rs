//! Holds whose records have lost their parent, and holds that name what is not there.

use super::app::App;
use crate::db::{Kind, POLICY};

const FAMILY: &str = "
    CREATE TABLE users (id integer PRIMARY KEY, org varchar(9));
    CREATE TABLE posts (id integer PRIMARY KEY, user_id integer, at timestamp NULL);
    CREATE TABLE likes (id integer PRIMARY KEY, post_id integer, at timestamp NULL);
    INSERT INTO users VALUES (1, 'a'), (2, 'a');
    INSERT INTO posts VALUES (1, 1, $OLD), (2, 2, $OLD), (3, NULL, $OLD);
    INSERT INTO likes VALUES (1, 1, $OLD), (2, 2, $OLD)";

const RULES: &str = "rules = [{ id = 'r', dataset = ['posts', 'likes'], from = 'at', after = '30 days' }]
    datasets.users = { subject = 'id', tenant = 'org' }
    datasets.posts = { parent = { dataset = 'users', via = 'user_id' } }
    datasets.likes = { parent = { dataset = 'posts', via = 'post_id' } }";

async fn a_hold_covers_the_children_of_a_deleted_parent(kind: Kind) {
    for scope in
        ["--subject 1", "--dataset users --key 1", "--subject 1 --dataset posts", "--subject 1 --tenant a"]
    {
        let app = App::new(kind, FAMILY, RULES).await;
        app.hold(scope);
        app.execute("DELETE FROM users").await;
        app.ok("run");
        assert_eq!(
            (app.db.ids("posts").await, app.db.ids("likes").await),
            ("1".into(), "1".into()),
            "{scope}"
        );
        app.ask("delete posts 1 --reason r").ends(2).says("held");
    }
}
on_servers!(a_hold_covers_the_children_of_a_deleted_parent and sqlite);

#[tokio::test]
async fn a_hold_counts_the_orphans_that_name_its_subject() {
    let app = App::new(Kind::Rusqlite, &format!("{FAMILY}; DELETE FROM users"), RULES).await;
    app.hold("--subject 1").says("covered now: 2").omits("warning");
}

#[tokio::test]
async fn an_orphan_that_may_have_been_a_held_subjects_stays() {
    let app = App::new(Kind::Rusqlite, FAMILY, RULES).await;
    app.hold("--subject 1");
    app.execute("DELETE FROM posts WHERE id = 1").await;
    app.ok("run");
    assert_eq!(app.db.ids("likes").await, "1");
    app.ok("hold release H1 --reason r");
    app.ok("run");
    assert_eq!(app.db.ids("likes").await, "");
}

#[tokio::test]
async fn each_subject_or_key_that_matches_nothing_has_a_warning() {
    let sql = "CREATE TABLE t (id integer PRIMARY KEY, who text, at timestamp); INSERT INTO t VALUES (1, 'Ann', $OLD)";
    let app = App::new(Kind::Rusqlite, sql, &format!("{POLICY}subject = 'who'")).await;
    app.hold("--subject ann --subject Bobb").says("the subject `Bobb` matches no record").omits("`ann`");
    app.hold("--dataset t --key 1 --key 9").says("the key `9` matches no record").omits("`1`");
    app.hold("--subject Bobb").says("covers no record").omits("matches no record");
    app.ok("legal open --kind preservation --authority a --reference r --subject ann --subject Cy")
        .says("the subject `Cy` matches no record");
}

#[tokio::test]
async fn an_orphan_needs_the_approval_that_its_parent_may_have_called_for() {
    let policy = RULES.replace(
        "}]",
        "}, { id = 'ask', dataset = 'posts', from = 'at', after = '9 days', when = { 'parent.org' = 'a' }, approval = 'one' }]
        roles.legal = ['counsel']
        approvals.one.stages = [{ role = 'legal' }]",
    );
    let app = App::new(Kind::Rusqlite, &format!("{FAMILY}; DELETE FROM users WHERE id = 1"), &policy).await;
    app.ok("run");
    // Post 3 never had a parent.
    assert_eq!(app.db.ids("posts").await, "1 2");
}
