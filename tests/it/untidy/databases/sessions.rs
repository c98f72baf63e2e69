//! Settings that a connection brings with it.

use retention_core::{Error, NewHold, Refusal, RunOptions, Scope};

use super::attempt;
use crate::db::{Db, Kind, POLICY, actor, bind, relocated, run};

const TABLE: &str =
    "CREATE TABLE t (id int PRIMARY KEY, at date); INSERT INTO t VALUES (1, $OLD), (2, $OLD);";

on_mysql!(the_sessions_own_way_with_transactions_is_no_obstacle);
async fn the_sessions_own_way_with_transactions_is_no_obstacle() {
    for (name, value) in
        [("completion_type", "'CHAIN'"), ("completion_type", "'RELEASE'"), ("autocommit", "0")]
    {
        let db = Db::new(Kind::MySql, TABLE).await;
        db.app.execute(&format!("SET {name} = {value}")).await;
        let state = format!("SELECT connection_id(), @@{name}");
        let before = db.app.list(&state).await;
        let retention = bind(POLICY, db.app.store()).await;
        retention
            .holds()
            .place(&actor(), NewHold::new(Scope::dataset("t").key(1), "case", "why"))
            .await
            .unwrap();
        assert!(run(&retention, RunOptions::new()).await.is_clean(), "{value}");
        assert_eq!(db.admin().list("SELECT id FROM t").await, "1");
        assert_eq!(db.app.list(&state).await, before);
    }
}

on_mysql!(long_keys_that_start_alike_are_all_found);
async fn long_keys_that_start_alike_are_all_found() {
    let sql = "CREATE TABLE t (id int PRIMARY KEY, at date); CREATE TABLE c (id varchar(700) PRIMARY KEY, t int, KEY (t));
        INSERT INTO t VALUES (1, $OLD), (2, $OLD)";
    let db = Db::new(Kind::MySql, sql).await;
    let rows =
        format!("INSERT INTO c SELECT concat(repeat('x', 600), md5(i)), 1 + i % 2 FROM {}", db.numbers(60));
    db.app.execute(&format!("{rows}; SET max_sort_length = 64")).await;
    let policy = format!("{POLICY}[datasets.c]\nparent = {{ dataset = 't', via = 't' }}");
    run(&bind(&policy, db.app.store()).await, RunOptions::new().family_size(8)).await;
    assert_eq!(db.app.list("SELECT count(*) FROM c UNION ALL SELECT count(*) FROM t").await, "0 0");
}

on_postgres!(a_session_in_which_no_trigger_fires_disposes_of_nothing);
async fn a_session_in_which_no_trigger_fires_disposes_of_nothing() {
    let db = Db::new(Kind::Postgres, TABLE).await;
    db.app.execute(&format!("ALTER DATABASE {} SET session_replication_role = replica", db.name)).await;
    let (status, text) = attempt(&db, POLICY, "run");
    assert!(status != 0 && text.contains("session_replication_role"), "{text}");
    assert_eq!(db.ids("t").await, "1 2");
}

on_postgres!(an_owner_under_forced_row_security_is_not_told_to_be_the_owner);
async fn an_owner_under_forced_row_security_is_not_told_to_be_the_owner() {
    let mut db = Db::new(Kind::Postgres, TABLE).await;
    let role = db.name.clone();
    db.app
        .execute(&format!(
            "CREATE ROLE {role} LOGIN PASSWORD 'hunter2'; GRANT ALL ON SCHEMA public TO {role};
             ALTER TABLE t OWNER TO {role}, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY"
        ))
        .await;
    db.url = relocated(&db.url, &role, Some((&role, "hunter2")));
    let (status, text) = attempt(&db, POLICY, "run");
    assert!(
        status == 1 && text.contains("forced on the owner too") && !text.contains("as its owner"),
        "{text}"
    );
    db.app.execute(&format!("ALTER ROLE {role} BYPASSRLS")).await;
    assert_eq!(attempt(&db, POLICY, "run").0, 0);
}

#[tokio::test]
async fn sqlite_with_no_journal_disposes_of_nothing() {
    let db = Db::new(Kind::SqlxSqlite, &format!("{TABLE} PRAGMA journal_mode = OFF")).await;
    let error = bind(POLICY, db.app.store()).await.run(&actor()).await.unwrap_err();
    assert!(
        matches!(&error, Error::Refused(Refusal::UnsafeDatabase(why)) if why.contains("journal_mode")),
        "{error}"
    );
    assert_eq!(db.ids("t").await, "1 2");
}

#[tokio::test]
async fn a_like_that_minds_case_does_not_let_an_update_replace_another_row() {
    let sql = "CREATE TABLE t (id int PRIMARY KEY, at date, name text, kind text, UNIQUE (name, kind) ON CONFLICT REPLACE);
        INSERT INTO t VALUES (1, $OLD, 'ann', 'a'), (2, $NEW, 'nobody', 'a'); PRAGMA case_sensitive_like = ON";
    let db = Db::new(Kind::SqlxSqlite, sql).await;
    let policy =
        POLICY.replace("days'", "days', action = 'anonymize'") + "anonymize.name = { value = 'nobody' }";
    assert_eq!(run(&bind(&policy, db.app.store()).await, RunOptions::new()).await.datasets["t"].failed, 1);
    assert_eq!(db.ids("t").await, "1 2");
}

on_mysql!(a_condition_on_a_zero_date_leaves_real_dates_readable);
async fn a_condition_on_a_zero_date_leaves_real_dates_readable() {
    let sql = "CREATE TABLE t (id int PRIMARY KEY, at date, deleted_at KIND NOT NULL);
        INSERT INTO t VALUES (1, $OLD, '0000-00-00 00:00:00'), (2, $OLD, $OLD)";
    for declared in ["datetime", "timestamp"] {
        let db = Db::new(Kind::MySql, &sql.replace("KIND", declared)).await;
        let policy = POLICY.replace("days'", "days', when.deleted_at.not = '0000-00-00 00:00:00'");
        let report = db.run(&policy).await;
        assert_eq!(report.datasets["t"].unreadable, 0, "{declared}: {report}");
        assert_eq!(db.ids("t").await, "1", "{declared}");
    }
}
