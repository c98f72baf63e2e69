//! Applications that store 0, a placeholder date or a word where they mean NULL.

use crate::db::Kind;
use crate::untidy::app::{App, STORES};

fn rule(id: &str, dataset: &str, rest: &str) -> String {
    format!("[[rules]]\nid = '{id}'\ndataset = '{dataset}'\n{rest}\n")
}

on_servers!(a_listed_value_is_null_wherever_the_policy_reads_it and sqlite);
async fn a_listed_value_is_null_wherever_the_policy_reads_it(kind: Kind) {
    let datetime = kind.pick("timestamp", "datetime");
    let sql = format!(
        "CREATE TABLE tickets (id integer PRIMARY KEY, closed {datetime} NOT NULL);
         CREATE INDEX tickets_closed ON tickets (closed);
         INSERT INTO tickets VALUES (1, '2020-01-01 00:00:00'), (2, '1900-01-01 01:00:00'), (3, '9999-12-31 23:59:59'),
             (4, '1970-01-01 00:00:00');
         CREATE TABLE invites (id integer PRIMARY KEY, sent bigint, used bigint, code varchar(9));
         CREATE INDEX invites_sent ON invites (sent);
         INSERT INTO invites VALUES (1, 1600000000, 0, 'n/a'), (2, 1600000000, 2147483647, NULL),
             (3, 1600000000, 1600000001, 'n/a'), (4, 1600000000, 0, 'N/A'), (5, -1, 0, 'n/a');
         CREATE TABLE lines_of (id integer PRIMARY KEY, ticket integer);
         INSERT INTO lines_of VALUES (1, 2), (2, 3)"
    );
    let policy = "[datasets.tickets]\nunset.closed = ['1900-01-01', '9999-12-31']
         [datasets.lines_of]\nparent = { dataset = 'tickets', via = 'ticket' }
         [datasets.invites]\ntimes = { sent = 'unix_s', used = 'unix_s' }
         unset = { sent = -1, used = [0, 2147483647], code = 'n/a' }\n"
        .to_owned()
        + &rule("closed", "tickets", "from = 'closed'\nafter = '1 year'")
        + &rule(
            "open",
            "lines_of",
            "when = { 'parent.closed' = { is_null = true }, id = 1 }\nafter = 'immediately'",
        )
        + &rule(
            "unused",
            "invites",
            "when = { used.is_null = true, code.is_null = true }\nfrom = 'sent'\nafter = '1 day'",
        );
    let app = App::new(kind, &sql, &policy).await;
    let report = app.ask("run --json").ends(1).json;
    let counts = |name: &str| {
        ["disposed", "not_started", "unreadable"].map(|count| report["datasets"][name][count].clone())
    };
    assert_eq!(counts("tickets"), [1, 2, 1], "{report}");
    assert_eq!(counts("invites"), [2, 1, 0], "{report}");
    assert_eq!(app.db.ids("tickets").await, "2 3 4");
    assert_eq!(app.db.ids("invites").await, "3 4 5");
    assert_eq!(app.db.ids("lines_of").await, "2");
}

#[tokio::test]
async fn it_cannot_weaken_a_hold_or_a_locked_minimum_unnoticed() {
    let sql = "CREATE TABLE t (id integer PRIMARY KEY, owner integer, state text);
               INSERT INTO t VALUES (1, 0, 'disputed'), (2, 0, 'none'), (3, 0, 'done')";
    let policy = |unset: &str, floor: &str| {
        format!("[datasets.t]\nsubject = 'owner'\n{unset}\n{floor}")
            + &rule("all", "t", "when.id.gt = 0\nafter = 'immediately'")
    };
    let lock = rule("lock", "t", "when.state.is_null = false\nkeep_for = 'forever'\nlocked = true");
    let mut app = App::new(Kind::Rusqlite, sql, &policy("", &lock)).await;
    app.ok("run");
    app.policy = policy("unset.state = 'disputed'", &lock);
    app.ask("run").ends(2).says("would cover fewer records");

    let mut app = App::new(Kind::Rusqlite, sql, &policy("unset.state = 'none'", "")).await;
    app.hold("--dataset t --when state=disputed");
    // A hold that names a listed value still covers the records that have it.
    app.hold("--dataset t --when state=none");
    app.ok("run");
    app.policy = policy("unset.state = ['none', 'disputed']", "");
    app.ask("run").ends(2).says("has other `times` or `unset` for a column that the hold tests");
    for column in ["id", "owner"] {
        app.policy = policy(&format!("unset.{column} = 0"), "");
        app.ask("run").ends(2).says("none of its values can mean NULL");
    }
    app.policy = policy("unset.stat = 0", "");
    app.ask("run").ends(2).says("did you mean `state`");
    assert_eq!(app.db.ids("t").await, "1 2");
}

#[tokio::test]
async fn a_listed_path_names_no_file_and_an_export_has_the_stored_value() {
    let sql = "CREATE TABLE users (id integer PRIMARY KEY, avatar text);
               INSERT INTO users VALUES (1, 'default.png'), (2, 'own.png')";
    let policy = format!(
        "{STORES}[datasets.users]\nsubject = 'id'\nunset.avatar = 'default.png'
         files = [{{ store = 'up', column = 'avatar' }}]\n{}",
        rule("all", "users", "when.id.gt = 0\nafter = 'immediately'")
    );
    let app = App::new(Kind::Rusqlite, sql, &policy).await;
    app.put("up/default.png");
    app.put("up/own.png");
    let request = app.request("access", "1");
    app.ok(&format!("subject fulfil {request} --out export"));
    let records = std::fs::read(app.path("export/records/users.json")).unwrap();
    let records: serde_json::Value = serde_json::from_slice(&records).unwrap();
    assert_eq!(records[0]["avatar"], "default.png");

    app.ok("run");
    assert_eq!(app.db.ids("users").await, "");
    assert_eq!(app.files("up"), "default.png");
}
