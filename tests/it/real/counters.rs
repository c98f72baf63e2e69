//! Triggers that keep a counter in another dataset.

use retention_core::{Scope, Test};

use crate::db::{Db, Kind, POLICY};
use crate::untidy::app::{App, STORES};

const TABLES: &str = "
    CREATE TABLE users (id int PRIMARY KEY, name varchar(20), post_count int);
    CREATE TABLE t (id int PRIMARY KEY, who int, at date);
    INSERT INTO users VALUES (1, 'ann', 3), (2, 'bob', 1);
    INSERT INTO t VALUES (1, 1, $OLD), (2, 1, $OLD), (3, 1, $NEW), (4, 2, $OLD)";
const USERS: &str = "SELECT id, name, post_count FROM users ORDER BY id";
const COUNT_DOWN: &str = "UPDATE users SET post_count = post_count - 1 WHERE id = OLD.who;";

fn policy() -> String {
    format!("{POLICY}side_effects = ['users.post_count']\n[datasets.users]\n")
}

/// Creates or replaces the trigger that runs after this event on `t`.
async fn trigger(db: &Db, event: &str, body: &str) {
    let sql = if db.kind.is_postgres() {
        // The exception handler puts the changes in a subtransaction.
        format!(
            "CREATE OR REPLACE FUNCTION on_{event}() RETURNS trigger LANGUAGE plpgsql AS
             $$ BEGIN {body} RETURN NULL; EXCEPTION WHEN division_by_zero THEN RETURN NULL; END $$;
             DROP TRIGGER IF EXISTS on_{event} ON t;
             CREATE TRIGGER on_{event} AFTER {event} ON t FOR EACH ROW EXECUTE FUNCTION on_{event}()"
        )
    } else {
        format!(
            "DROP TRIGGER IF EXISTS on_{event}; CREATE TRIGGER on_{event} AFTER {event} ON t FOR EACH ROW BEGIN {body} END"
        )
    };
    // With a binary log, MySQL lets only an administrator create a trigger.
    if db.kind == Kind::MySql { db.admin().execute(&sql).await } else { db.app.execute(&sql).await }
}

on_all_servers!(a_trigger_may_change_the_listed_column_and_nothing_else and sqlite);
async fn a_trigger_may_change_the_listed_column_and_nothing_else(kind: Kind) {
    let db = Db::new(kind, TABLES).await;
    for more in [
        "UPDATE users SET name = upper(name) WHERE id = OLD.who;",
        "UPDATE users SET id = id + 10 WHERE id = OLD.who;",
        "DELETE FROM users WHERE id = OLD.who;",
    ] {
        trigger(&db, "delete", &format!("{COUNT_DOWN} {more}")).await;
        let report = db.run(&policy()).await;
        assert_eq!(report.datasets["t"].failed, 3, "{more}: {report}");
        assert!(report.to_string().contains("`post_count`"), "{report}");
        assert_eq!(db.app.list(USERS).await, "1 ann 3 2 bob 1");
    }

    trigger(&db, "delete", COUNT_DOWN).await;
    assert_eq!(db.run(&format!("{POLICY}[datasets.users]")).await.datasets["t"].failed, 3);
    assert_eq!(db.hold(&policy(), Scope::dataset("users").when("post_count", Test::is(3))).await, 1);
    let report = db.run(&policy()).await;
    assert!(report.to_string().contains("H1 tests `post_count`"), "{report}");
    assert_eq!(db.ids("t").await, "1 2 3 4");
}

on_all_servers!(a_counter_follows_a_purge_and_a_restore and sqlite);
async fn a_counter_follows_a_purge_and_a_restore(kind: Kind) {
    let archiving = policy().replace("days'", "days', archive = 'cold'") + STORES;
    let app = App::new(kind, TABLES, &archiving).await;
    trigger(&app.db, "delete", COUNT_DOWN).await;
    trigger(&app.db, "insert", "UPDATE users SET post_count = post_count + 1 WHERE id = NEW.who;").await;
    app.hold("--dataset users --key 1");
    app.ok("run --as-of 2025-02-09T12:00:00Z");
    assert_eq!(app.db.ids("t").await, "3");
    assert_eq!(app.db.app.list(USERS).await, "1 ann 1 2 bob 0");
    app.ok("archive restore R1");
    assert_eq!(app.db.app.list(USERS).await, "1 ann 3 2 bob 1");
}

on_servers!(a_column_that_changes_along_with_the_counter_must_be_listed_too and sqlite);
async fn a_column_that_changes_along_with_the_counter_must_be_listed_too(kind: Kind) {
    let stamp = match kind {
        Kind::MySql => "ALTER TABLE users ADD seen datetime ON UPDATE CURRENT_TIMESTAMP",
        Kind::Postgres | Kind::PgBouncer => {
            "ALTER TABLE users ADD seen date;
             CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.seen = now(); RETURN NEW; END';
             CREATE TRIGGER stamp BEFORE UPDATE ON users FOR EACH ROW EXECUTE FUNCTION stamp()"
        }
        Kind::Rusqlite | Kind::SqlxSqlite => {
            "ALTER TABLE users ADD seen date;
             CREATE TRIGGER stamp AFTER UPDATE ON users BEGIN UPDATE users SET seen = date() WHERE id = NEW.id; END"
        }
    };
    let db = Db::new(kind, &format!("{TABLES}; {stamp}")).await;
    trigger(&db, "delete", COUNT_DOWN).await;
    assert_eq!(db.run(&policy()).await.datasets["t"].failed, 3);
    db.run(&policy().replace("post_count'", "post_count', 'users.seen'")).await;
    assert_eq!(db.app.list(USERS).await, "1 ann 1 2 bob 0");
}

/// MySQL's triggers cannot write to their own table.
async fn a_counter_can_be_in_the_purged_table(kind: Kind) {
    let sql = "CREATE TABLE t (id int PRIMARY KEY, reply_to int, replies int, at date, gone date);
        INSERT INTO t VALUES (1, NULL, 2, $NEW, NULL), (2, 1, 1, $OLD, NULL), (3, 1, 0, $OLD, NULL), (4, 2, 0, $OLD, NULL)";
    let deleting = format!("{POLICY}side_effects = ['t.replies']\nsoft_delete = 'gone'");
    let hiding = deleting.replace("days'", "days', action = 'soft_delete'");
    for (event, policy, when) in
        [("delete", deleting, ""), ("update", hiding, "AND OLD.gone IS NULL AND NEW.gone IS NOT NULL")]
    {
        let db = Db::new(kind, sql).await;
        let body = |set: &str| format!("UPDATE t SET {set} WHERE id = 1 AND OLD.reply_to = 1 {when};");
        trigger(&db, event, &body("replies = replies - 1, reply_to = 9")).await;
        assert_eq!(db.run(&policy).await.datasets["t"].failed, 2, "{event}");
        trigger(&db, event, &body("replies = replies - 1")).await;
        assert_eq!(db.run(&policy).await.datasets["t"].disposed, 2, "{event}");
        assert_eq!(db.app.list("SELECT id, reply_to, replies FROM t WHERE gone IS NULL").await, "1 NULL 0");
    }
}

mod a_counter_can_be_in_the_purged_table {
    use super::Kind;

    server_test!(postgres, super::a_counter_can_be_in_the_purged_table(Kind::Postgres));

    #[tokio::test]
    async fn sqlite() {
        super::a_counter_can_be_in_the_purged_table(Kind::Rusqlite).await;
    }
}

#[tokio::test]
async fn a_column_that_the_policy_uses_is_refused() {
    let sql = format!("{TABLES}; ALTER TABLE users ADD busy AS (post_count > 9); CREATE TABLE log (n int)");
    let mut app = App::new(Kind::Rusqlite, &sql, "").await;
    for (column, users, expected) in [
        ("users.id", "", "which identifies a row"),
        ("users.name", "subject = 'name'", "which the policy uses"),
        ("users.post_count", "parent = { dataset = 't', via = 'post_count' }", "which the policy uses"),
        ("users.post_count", "hold_flag = 'busy'", "may be generated from it"),
        ("t.at", "", "which the policy uses"),
        ("log.n", "", "its table has no key"),
        ("users.post_cont", "", "did you mean `post_count`?"),
    ] {
        app.policy = policy().replace("users.post_count", column) + users;
        app.ask("check").ends(2).says(expected);
    }
}
