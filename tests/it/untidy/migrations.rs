//! Migrations that take records away from a hold while the policy still fits.

use super::app::App;
use crate::db::{BOTH, Kind, POLICY};

const TABLE: &str =
    "CREATE TABLE t (id integer PRIMARY KEY, who integer, status varchar(9), at timestamp NULL)";

async fn app(kind: Kind) -> App {
    let rows =
        "INSERT INTO t VALUES (1, 7, 'disputed', $OLD), (2, 7, 'disputed', $OLD), (3, 8, 'closed', $OLD)";
    App::new(kind, &format!("{TABLE}; {rows}"), &format!("{POLICY}subject = 'who'")).await
}

async fn a_renamed_table_is_refused_until_the_hold_is_rebound(kind: Kind) {
    // The new table may well give out the same key again.
    for refill in ["SELECT 1", "INSERT INTO t VALUES (1, 7, 'disputed', $OLD)"] {
        let mut app = app(kind).await;
        app.hold("--dataset t --key 1");
        let new_table = TABLE.replace("PRIMARY KEY", "CONSTRAINT anew PRIMARY KEY");
        app.execute(&format!(
            "ALTER TABLE t RENAME TO u; {}; {refill}",
            kind.pick(new_table.as_str(), TABLE)
        ))
        .await;
        app.policy = BOTH.to_owned();
        for command in ["check", "plan", "run", "delete u 1 --reason r"] {
            assert_eq!(
                app.ask(&format!("{command} --json")).ends(2).json["error"]["kind"],
                "hold_would_lapse"
            );
        }
        app.ok("hold rebind H1 --dataset u --reason renamed").says("covered now: 1");
        app.ok("run").omits("covers less");
        assert_eq!(app.db.ids("u").await, "1");
    }
}
on_servers!(a_renamed_table_is_refused_until_the_hold_is_rebound and sqlite);

async fn rewritten_values_are_refused(kind: Kind) {
    for (scope, migration) in [
        ("--subject 7", "UPDATE t SET who = who + 1000"),
        ("--subject 7", "UPDATE t SET who = NULL WHERE id = 2"),
        ("--dataset t --when status=disputed", "UPDATE t SET status = 'contested' WHERE status = 'disputed'"),
        ("--dataset t --key 1", "ALTER TABLE t ADD old_id integer; UPDATE t SET old_id = id, id = id + 10"),
    ] {
        let app = app(kind).await;
        app.hold(scope);
        app.execute(migration).await;
        app.ask("run").ends(2).says("hold H1 would lapse");
        assert_eq!(app.db.app.list("SELECT count(*) FROM t").await, "3", "{migration}");
    }
}
on_servers!(rewritten_values_are_refused and sqlite);

async fn what_the_application_may_have_done_is_a_warning(kind: Kind) {
    for (scope, change) in [
        ("--subject 7", "DELETE FROM t WHERE id = 2"),
        ("--dataset t --when status=disputed", "UPDATE t SET status = 'closed' WHERE id = 2"),
    ] {
        let app = app(kind).await;
        app.hold(scope);
        app.execute("ALTER TABLE t ADD note integer; CREATE TABLE other (id integer PRIMARY KEY)").await;
        app.ok("plan").omits("warning");
        app.execute(change).await;
        app.ok("run").says("warning: hold H1 covers less than it did").says("at least 1 record");
        assert_eq!(app.db.ids("t").await, "1");
        app.ok("hold rebind H1 --reason known");
        app.ok("run").omits("warning");
    }
}
on_servers!(what_the_application_may_have_done_is_a_warning and sqlite);

#[tokio::test]
async fn a_hold_with_no_sample_gets_one_from_the_next_run_and_loses_it_when_it_ends() {
    let app = app(Kind::Rusqlite).await;
    let samples = "SELECT count(*) FROM retention_state WHERE kind = 'sample'";
    app.hold("--subject 7");
    app.execute("DELETE FROM retention_state WHERE kind = 'sample'").await;
    app.ok("run").omits("warning");
    app.execute("UPDATE t SET who = 9").await;
    app.ask("run").ends(2).says("hold H1 would lapse");
    app.ok("hold release H1 --reason r");
    app.ok("run");
    assert_eq!(app.db.app.list(samples).await, "0");
}

#[tokio::test]
async fn an_exception_does_not_lapse_in_a_migration_either() {
    let app = app(Kind::Rusqlite).await;
    app.ok("exception request --subject 7 --permanent ground --justification j --risk r --controls c");
    app.ok("exception grant X1 --actor other");
    app.execute("UPDATE t SET who = who + 1000").await;
    assert_eq!(app.ask("run --json").ends(2).json["error"]["kind"], "exception_would_lapse");
}

#[tokio::test]
async fn a_record_is_followed_by_its_values_into_a_table_of_any_name() {
    let rotate = format!("DROP TABLE u; ALTER TABLE t RENAME TO u; {TABLE}");
    for migration in [
        rotate.clone(),
        format!("{rotate}; INSERT INTO t VALUES (1, 9, 'new', $NEW)"),
        format!("{rotate}; ALTER TABLE u RENAME status TO state"),
    ] {
        let mut app = app(Kind::Rusqlite).await;
        app.execute(&format!(
            "{}; INSERT INTO u VALUES (1, 5, 'earlier', $NEW)",
            TABLE.replace(" t ", " u ")
        ))
        .await;
        app.policy = BOTH.to_owned();
        app.hold("--dataset t --key 1");
        app.execute(&migration).await;
        app.ask("run")
            .ends(2)
            .says("the table `u` now has at least 1 record that it covered in `t`, such as key `1`");
        assert_eq!(app.db.ids("u").await, "1 2 3");
    }
}

#[tokio::test]
async fn a_similar_table_or_a_reused_key_is_no_migration() {
    let similar = TABLE.replace(" t ", " u ");
    let twin = format!("{similar}; INSERT INTO u SELECT * FROM t");
    for (before, after) in [
        ("SELECT 1", format!("{similar}; INSERT INTO u VALUES (2, 9, 'other', $NEW)")),
        ("SELECT 1", format!("{similar}; INSERT INTO t VALUES (2, 9, 'other', $NEW)")),
        (twin.as_str(), "SELECT 1".to_owned()),
    ] {
        let mut app = app(Kind::Rusqlite).await;
        app.execute(before).await;
        app.hold("--dataset t --subject 7");
        app.execute(&format!("DELETE FROM t WHERE id = 2; {after}")).await;
        app.policy = BOTH.replace("datasets.t]", "datasets.t]\nsubject = 'who'");
        app.ok("plan").says("something other than a run has deleted at least 1 record");
    }
}

#[tokio::test]
async fn a_run_adds_newer_records_to_the_sample_and_accepts_a_harmless_migration() {
    let app = app(Kind::Rusqlite).await;
    app.hold("--subject 9");
    app.execute("INSERT INTO t VALUES (4, 9, 'later', $OLD); ALTER TABLE t ADD note integer").await;
    app.ok("run");
    app.execute("UPDATE t SET who = 10").await;
    app.ask("run").ends(2).says("such as key `4`");
    app.execute("DELETE FROM t").await;
    app.ok("run").says("covers less");
}

#[tokio::test]
async fn a_hold_flag_that_a_renamed_table_has_left_behind_is_warned_of() {
    let mut app = app(Kind::Rusqlite).await;
    app.execute(&TABLE.replace(" t ", " u ")).await;
    app.policy = BOTH.replace("datasets.t]", "datasets.t]\nhold_flag = 'who'");
    app.ok("check").says("its column `who` keeps no record, though it is the `hold_flag` of `t`");
}

#[tokio::test]
async fn among_many_holds_a_change_to_the_last_record_of_one_is_noticed() {
    let app = app(Kind::Rusqlite).await;
    app.execute(&format!("INSERT INTO t SELECT i + 10, 9, 'open', $OLD FROM {}", app.db.numbers(200))).await;
    for subject in 9..21 {
        app.hold(&format!("--subject {subject}"));
    }
    app.ok("plan").omits("warning");
    app.execute("UPDATE t SET who = 99 WHERE id = 210").await;
    app.ask("run").ends(2).says("hold H1 would lapse").says("such as key `210`");
}

/// The first of many holds covers the records 11 to 70. A quick check leaves out those in the middle.
async fn under_many_holds(scope: &str) -> App {
    let app = app(Kind::Rusqlite).await;
    app.execute(&format!("INSERT INTO t SELECT i + 10, 9, 'open', $OLD FROM {}", app.db.numbers(60))).await;
    app.hold(scope);
    for subject in 100..139 {
        app.hold(&format!("--subject {subject}"));
    }
    app
}

#[tokio::test]
async fn a_sample_is_checked_whole_before_it_is_replaced() {
    let app = under_many_holds("--subject 9").await;
    app.execute("UPDATE t SET who = 99 WHERE id = 40").await;
    for command in ["run", "plan", "run"] {
        app.ask(command).ends(2).says("hold H1 would lapse").says("such as key `40`");
    }
    assert_eq!(app.db.app.list("SELECT count(*) FROM t").await, "63");
}

#[tokio::test]
async fn a_hold_by_value_lapses_only_if_its_whole_sample_has_left_it() {
    let app = under_many_holds("--dataset t --when status=open").await;
    app.execute("UPDATE t SET status = 'closed' WHERE id <> 40").await;
    app.ok("run").says("warning: hold H1 covers less than it did").says("at least 59 records");
    assert_eq!(app.db.ids("t").await, "40");
}
