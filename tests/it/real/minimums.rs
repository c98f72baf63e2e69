//! Minimum retention periods that read linked rows, and the parts of a policy that could end them.

use super::sql;
use crate::db::Kind;
use crate::untidy::app::App;

async fn app(minimum: &str, users: &str, logins: &str) -> App {
    let schema = "CREATE TABLE users (id ID, other BIGINT, at TIME);
        CREATE TABLE logins (id ID, user_id BIGINT, raw TIME, at TIME AS (raw), seen TIME);
        INSERT INTO users VALUES (1, 1, ago(900)); INSERT INTO logins VALUES (1, 1, ago(90), ago(90))";
    let policy = format!(
        "rules = [{{ id = 'm', dataset = 'users', keep_for = '2 years', after = '2 years', {minimum} }}]
        [datasets.users]\nlinks.logins = {{ table = 'logins', on.other = 'user_id' }}\n{users}\n{logins}"
    );
    App::new(Kind::Rusqlite, &sql(Kind::Rusqlite, schema), &policy).await
}

const ACTIVITY: &str = "from.last_activity = ['at', 'logins.at']";

#[tokio::test]
async fn a_later_policy_cannot_end_a_locked_minimum_through_its_link() {
    let locked = format!("{ACTIVITY}, locked = true");
    let mut first = app(&locked, "", "").await;
    first.ok("run");
    for (users, logins) in [
        ("unset.other = [1]", ""),
        ("side_effects = ['logins']", ""),
        ("detach = ['logins.user_id']", ""),
        ("", "[datasets.logins]\nanonymize.raw = 'null'"),
        ("", "[datasets.logins]\nparent = { dataset = 'users', via = 'user_id' }"),
    ] {
        first.policy = app(&locked, users, logins).await.policy;
        first.ask("run").ends(2).says("locked");
    }
}

#[tokio::test]
async fn anonymising_cannot_end_a_minimum_through_its_link() {
    let app = app(ACTIVITY, "", "[datasets.logins]\nanonymize.user_id = 'null'").await;
    app.ask("run").ends(2).says("this minimum reads rows of `logins`");
}

#[tokio::test]
async fn an_erasure_cannot_shorten_a_minimum_by_deleting_its_linked_rows_first() {
    let erased = "subject = 'id'\non_erasure = 'delete'";
    let mut app =
        app(ACTIVITY, erased, "[datasets.logins]\nsubject = 'user_id'\non_erasure = 'delete'").await;
    let request = app.request("erasure", "1");
    app.ask(&format!("subject fulfil {request}")).ends(2).says("and so shorten it");

    // As children, the logins are kept for as long as their user is.
    app.policy =
        app.policy.replace("on.other", "on.id") + "\nparent = { dataset = 'users', via = 'user_id' }";
    app.ask(&format!("subject fulfil {request}")).says("partly fulfilled");
    assert_eq!([app.db.ids("users").await, app.db.ids("logins").await], ["1", "1"]);
}
