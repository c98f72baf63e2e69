//! Applications that mark a deleted row with a flag or a status.

use crate::db::Kind;
use crate::untidy::app::App;

const HIDE: &str =
    "[[rules]]\nid = 'hide'\ndataset = '*'\nwhen.id.lt = 9\nafter = 'immediately'\naction = 'soft_delete'\n";

on_servers!(a_rule_sets_a_flag_once_and_leaves_another_status and sqlite);
async fn a_rule_sets_a_flag_once_and_leaves_another_status(kind: Kind) {
    const STATES: &str = "('active', 'draft', 'deleted', 'banned')";
    let (setup, status) = match kind {
        Kind::Postgres => (format!("CREATE TYPE state AS ENUM {STATES};"), "state".to_owned()),
        Kind::MySql => (String::new(), format!("enum {STATES}")),
        _ => (String::new(), "text".to_owned()),
    };
    let sql = format!(
        "{setup} CREATE TABLE flags (id integer PRIMARY KEY, deleted boolean NOT NULL);
         INSERT INTO flags VALUES (1, false), (2, true), (9, false);
         CREATE TABLE actives (id integer PRIMARY KEY, active smallint);
         INSERT INTO actives VALUES (1, 1), (2, 0), (3, NULL), (9, 1);
         CREATE TABLE posts (id integer PRIMARY KEY, status {status} NOT NULL);
         INSERT INTO posts VALUES (1, 'active'), (2, 'deleted'), (3, 'draft'), (4, 'banned'), (9, 'banned');
         CREATE TABLE stamps (id integer PRIMARY KEY, gone bigint NOT NULL);
         INSERT INTO stamps VALUES (1, 0), (2, 1600000000), (9, 0)"
    );
    let policy = format!(
        "{HIDE}[[rules]]\nid = 'purge'\ndataset = 'stamps'\nfrom = 'gone'\nafter = '30 days'
         [datasets.flags]\nsoft_delete = {{ column = 'deleted', value = true, live = false }}
         [datasets.actives]\nsoft_delete = {{ column = 'active', value = 0, live = 1 }}
         [datasets.posts]\nsoft_delete = {{ column = 'status', value = 'deleted', live = ['active', 'draft'] }}
         subject = 'id'\non_erasure = 'delete'\nerase_after = '30 days'
         [datasets.stamps]\nsoft_delete = {{ column = 'gone', live = 0 }}\ntimes.gone = 'unix_s'"
    );
    let mut app = App::new(kind, &sql, &policy).await;
    for expected in [[1, 2, 2, 2], [0, 0, 0, 0]] {
        let report = app.ask("run --json").ends(1).omits("placeholder").json;
        let datasets = ["flags", "actives", "posts", "stamps"].map(|name| &report["datasets"][name]);
        assert_eq!(datasets.map(|counts| counts["disposed"].clone()), expected, "{report}");
        assert_eq!(datasets.map(|counts| counts["unreadable"].clone()), [0, 0, 1, 0], "{report}");
        assert!(datasets[2]["left"].to_string().contains("other_status"), "{report}");
    }
    let list = async |app: &App, sql: &str| app.db.app.list(&format!("{sql} ORDER BY id")).await;
    assert_eq!(list(&app, "SELECT id FROM flags WHERE deleted").await, "1 2");
    assert_eq!(list(&app, "SELECT active FROM actives").await, "0 0 0 1");
    assert_eq!(list(&app, "SELECT status FROM posts").await, "deleted deleted deleted banned banned");
    assert_eq!(list(&app, "SELECT id FROM stamps WHERE gone > 1700000000").await, "1");
    assert_eq!(app.db.ids("stamps").await, "1 9");

    // An erasure hides the record whatever its status is.
    let request = app.request("erasure", "4");
    app.ok(&format!("subject fulfil {request}"));
    assert_eq!(list(&app, "SELECT status FROM posts").await, "deleted deleted deleted deleted banned");

    app.policy = policy.replace(", live = false", "");
    app.ask("check").ends(2).says("`deleted` cannot be NULL");
    app.policy = policy.replace("value = 0", "value = 'gone'");
    app.ask("check").ends(2).says("`active` is of a type that cannot hold the `value`");
}

#[tokio::test]
async fn a_flag_is_subject_to_holds_and_only_live_records_fill_a_count() {
    let sql = "CREATE TABLE t (id integer PRIMARY KEY, at text, status text);
               INSERT INTO t VALUES (1, '2020-01-01', 'on'), (2, '2020-01-02', 'on'), (3, '2020-01-03', 'on'),
                   (4, '2020-01-04', 'off'), (9, '2020-01-05', 'other')";
    let policy = format!(
        "{HIDE}[[rules]]\nid = 'newest'\ndataset = 't'\nfrom = 'at'\nkeep.last = 1
         [datasets.t]\nsoft_delete = {{ column = 'status', value = 'off', live = 'on' }}"
    );
    let app = App::new(Kind::Rusqlite, sql, &policy).await;
    app.hold("--dataset t --key 1");
    app.ok("run");
    assert_eq!(app.db.app.list("SELECT status FROM t ORDER BY id").await, "on off on off other");
    app.ok("schedule").says("Marking a record as deleted sets status to off.");
}

#[tokio::test]
async fn a_time_is_not_written_as_text_among_numbers() {
    let policy = format!("{HIDE}[datasets.t]\nsoft_delete = {{ column = 'gone', live = 0 }}");
    let sql = "CREATE TABLE t (id integer PRIMARY KEY, gone); INSERT INTO t VALUES (1, 0)";
    App::new(Kind::Rusqlite, sql, &policy).await.ask("run").ends(2).says("a soft delete would write text");
}
