//! Ways in which retention jobs on servers have lost or kept the wrong rows, beyond those in the conformance suite.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use retention_core::{Policy, Retention, RunOptions, Scope};
use retention_sqlx::{MySqlStore, PostgresStore, Timeouts};

use crate::command::{printed, retention};
use crate::db::{BOTH, Db, Kind, POLICY, Session, actor, bind, run};

on_servers!(a_clock_change_and_foreign_zones_move_no_cutoff);
async fn a_clock_change_and_foreign_zones_move_no_cutoff(kind: Kind) {
    // The cutoff is 07:00 UTC on 9 March, the instant at which New York's clocks went forward.
    let (zoned, local) = kind.pick(("timestamptz", "timestamp"), ("timestamp NULL", "datetime"));
    let cases = [
        (zoned, "'text'", ["15:30", "16:30"]),
        (local, "'text'", ["06:30", "07:30"]),
        (local, "{ zone = 'America/New_York' }", ["01:30", "03:30"]),
        (local, "{ zone = 'Asia/Tokyo' }", ["15:30", "16:30"]),
    ];
    let db = Db::new(kind, "").await;
    for (declared, times, [before, after]) in cases {
        for host in ["Asia/Tokyo", "America/New_York", ""] {
            let rows = format!("INSERT INTO t VALUES (1, '2025-03-09 {before}'), (2, '2025-03-09 {after}')");
            db.app.execute(&format!("DROP TABLE IF EXISTS t; CREATE TABLE t (id int PRIMARY KEY, at {declared}); CREATE INDEX i ON t (at); {rows}")).await;
            let policy = format!("{POLICY}times.at = {times}");
            if host.is_empty() {
                // Through the application's pool, whose session is in Tokyo.
                let retention = Retention::builder(
                    Policy::from_toml(&format!("version = 1\n{policy}")).unwrap(),
                    db.app.store(),
                );
                run(
                    &retention.build().await.unwrap(),
                    RunOptions::new().as_of("2025-04-08T07:00:00Z".parse().unwrap()),
                )
                .await;
            } else {
                let output = retention(&db, &policy, "run --as-of 2025-04-08T07:00:00Z")
                    .env("TZ", host)
                    .output()
                    .unwrap();
                assert!(output.status.success(), "{}", printed(&output));
            }
            assert_eq!(db.ids("t").await, "2", "{declared} {times} {host}");
        }
    }
}

on_servers!(text_times_are_read_as_times);
async fn text_times_are_read_as_times(kind: Kind) {
    let rows = "(1, '2025-01-10 08:00:00'), (2, '2025-01-10 18:00:00.123456'), (3, '2025-01-10T08:00:00-08:00'), (4, 'junk'), (5, '03/04/2025')";
    let db = Db::new(kind, &format!("CREATE TABLE t (id int PRIMARY KEY, at varchar(40)); CREATE INDEX i ON t (at); INSERT INTO t VALUES {rows}")).await;
    assert_eq!((db.run(POLICY).await.datasets["t"].unreadable, db.ids("t").await), (2, "2 3 4 5".to_owned()));
}

on_all_servers!(no_foreign_key_action_ever_fires);
async fn no_foreign_key_action_ever_fires(kind: Kind) {
    for action in ["RESTRICT", "CASCADE", "SET NULL"] {
        let tables = format!(
            "CREATE TABLE t (id int PRIMARY KEY, at date); CREATE TABLE keyless (t int, FOREIGN KEY (t) REFERENCES t (id) ON DELETE {action})"
        );
        let db = Db::new(
            kind,
            &format!("{tables}; INSERT INTO t VALUES (1, $OLD), (2, $OLD); INSERT INTO keyless VALUES (1)"),
        )
        .await;
        let report = db.run(POLICY).await;
        assert!(report.is_clean() && report.datasets["t"].blocked == 1, "{action}: {report}");
        assert_eq!(db.app.list("SELECT id FROM t UNION ALL SELECT t FROM keyless").await, "1 1");
    }
}

const TWO_TABLES: &str = "CREATE TABLE t (id int PRIMARY KEY, at date); CREATE TABLE u (id int PRIMARY KEY, at date); CREATE TABLE totals (n int);
    INSERT INTO t VALUES (1, $OLD), (2, $OLD), (3, $OLD), (4, $NEW); INSERT INTO u VALUES (1, $OLD), (2, $NEW); INSERT INTO totals VALUES (4)";

/// A trigger on the deletion of row 2 of `t`.
async fn add_trigger(db: &Db, when: &str, body: &str) {
    let postgres = format!(
        "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN {}; RETURN OLD; END';
         CREATE {} FOR EACH ROW WHEN (OLD.id = 2) EXECUTE FUNCTION f()",
        body.replace('\'', "''"),
        if when.starts_with("DEFERRED") {
            "CONSTRAINT TRIGGER g AFTER DELETE ON t INITIALLY DEFERRED".to_owned()
        } else {
            format!("TRIGGER g {when} DELETE ON t")
        }
    );
    let mysql = format!("CREATE TRIGGER g {when} DELETE ON t FOR EACH ROW IF OLD.id = 2 THEN {body}; END IF");
    db.admin().execute(&db.kind.pick(postgres, mysql)).await;
    if when == "DEFERRED AGAIN" {
        let function = "CREATE FUNCTION d() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN SET CONSTRAINTS ALL DEFERRED; RETURN OLD; END'";
        db.app
            .execute(&format!(
                "{function}; CREATE TRIGGER d BEFORE DELETE ON t FOR EACH ROW EXECUTE FUNCTION d()"
            ))
            .await;
    }
}

on_all_servers!(a_delete_that_a_trigger_stops_or_widens_fails_alone_and_without_evidence);
async fn a_delete_that_a_trigger_stops_or_widens_fails_alone_and_without_evidence(kind: Kind) {
    let common = [
        ("AFTER", "DELETE FROM u WHERE id = 2"),
        ("BEFORE", "UPDATE u SET at = NULL"),
        ("AFTER", "UPDATE totals SET n = 0"),
    ];
    let postgres = [
        ("BEFORE", "RAISE 'no'"),
        ("BEFORE", "RETURN NULL"),
        ("AFTER", "INSERT INTO t VALUES (OLD.*)"),
        ("AFTER", "DELETE FROM t WHERE id = 4"),
        ("AFTER", "TRUNCATE u"),
        ("AFTER", "INSERT INTO u VALUES (2, NULL) ON CONFLICT (id) DO UPDATE SET at = NULL"),
        ("DEFERRED", "DELETE FROM u WHERE id = 2"),
        ("DEFERRED AGAIN", "DELETE FROM u WHERE id = 2"),
    ];
    let mysql = [("BEFORE", "SIGNAL SQLSTATE '45000'"), ("AFTER", "REPLACE INTO u VALUES (2, NULL)")];
    for (when, body) in common.iter().chain(kind.pick(&postgres[..], &mysql)) {
        let db = Db::new(kind, TWO_TABLES).await;
        add_trigger(&db, when, body).await;
        let report = db.run(BOTH).await;
        let t = &report.datasets["t"];
        assert_eq!((t.disposed, t.failed, report.datasets["u"].disposed), (2, 1, 1), "{body}: {report}");
        assert_eq!(
            (db.ids("t").await, db.app.list("SELECT id, n FROM u, totals WHERE at IS NOT NULL").await),
            ("2 4".to_owned(), "2 4".to_owned()),
            "{body}"
        );
    }
}

on_all_servers!(a_trigger_may_insert_and_change_only_the_listed_tables);
async fn a_trigger_may_insert_and_change_only_the_listed_tables(kind: Kind) {
    let cases = [
        ("INSERT INTO u VALUES (9, NULL)", "4"),
        ("UPDATE totals SET n = n - 1", "4"),
        ("UPDATE totals SET n = n - 1; DELETE FROM u", "2 4"),
    ];
    for (body, left) in cases {
        let db = Db::new(kind, TWO_TABLES).await;
        add_trigger(&db, "AFTER", body).await;
        db.run(&format!("{BOTH}side_effects = ['totals']")).await;
        assert_eq!(db.ids("t").await, left, "{body}");
    }
}

on_all_servers!(rows_that_the_application_keeps_locked_fail_alone);
async fn rows_that_the_application_keeps_locked_fail_alone(kind: Kind) {
    let db = Db::new(kind, "CREATE TABLE t (id int PRIMARY KEY, at date); CREATE TABLE c (id int PRIMARY KEY, t int); CREATE INDEX i ON c (t)").await;
    db.app
        .execute(&format!(
            "INSERT INTO t SELECT i, $OLD FROM {0}; INSERT INTO c SELECT i, i FROM {0}",
            db.numbers(200)
        ))
        .await;
    let policy = format!("{POLICY}[datasets.c]\nparent = {{ dataset = 't', via = 't' }}");
    let timeouts = Timeouts::default().lock(Duration::from_millis(200));
    let retention = match Session::new(&db.url) {
        Session::Postgres(pool) => bind(&policy, PostgresStore::new(pool).with_timeouts(timeouts)).await,
        Session::MySql(pool) => bind(&policy, MySqlStore::new(pool).with_timeouts(timeouts)).await,
        Session::Sqlite(_) => panic!(),
    };
    db.app
        .execute("BEGIN; SELECT * FROM t WHERE id = 5 FOR UPDATE; SELECT * FROM c WHERE id = 9 FOR UPDATE")
        .await;
    let report = run(&retention, RunOptions::new().retries(1)).await;
    db.app.execute("COMMIT").await;
    assert_eq!((report.datasets["t"].failed, db.ids("t").await), (2, "5 9".to_owned()), "{report}");
    assert_eq!(run(&retention, RunOptions::new()).await.datasets["t"].disposed, 2);
}

on_servers!(a_deadlock_with_the_application_is_retried);
async fn a_deadlock_with_the_application_is_retried(kind: Kind) {
    let tables = "CREATE TABLE t (id int PRIMARY KEY, at date); CREATE TABLE c (id int PRIMARY KEY, t int, n int); CREATE TABLE ballast (id int)";
    let db =
        Db::new(kind, &format!("{tables}; INSERT INTO t VALUES (1, $OLD); INSERT INTO c VALUES (1, 1, 0)"))
            .await;
    let retention = db.bind(&format!("{POLICY}[datasets.c]\nparent = {{ dataset = 't', via = 't' }}")).await;
    // PostgreSQL ends the transaction that looks for a deadlock first, and InnoDB the one that has done least.
    let survive = kind.pick(
        "SET LOCAL deadlock_timeout = '1min'".to_owned(),
        format!("INSERT INTO ballast SELECT i FROM {}", db.numbers(100)),
    );
    db.app.execute(&format!("BEGIN; {survive}; UPDATE c SET n = 1")).await;
    let purge = tokio::spawn(async move { run(&retention, RunOptions::new()).await });
    crate::db::until(&db.admin(), &waiting(&db), "1").await;
    db.app.execute("SELECT * FROM t FOR UPDATE; COMMIT").await;
    let report = purge.await.unwrap();
    assert!(report.is_clean() && report.datasets["c"].disposed == 1, "{report}");
}

/// A query for how many of the database's sessions are waiting for a row.
pub fn waiting(db: &Db) -> String {
    db.kind.pick(
        format!("SELECT count(*) FROM pg_stat_activity WHERE datname = '{}' AND wait_event_type = 'Lock'", db.name),
        format!("SELECT count(*) FROM information_schema.processlist WHERE user = '{}' AND time > 0 AND info LIKE '%FOR UPDATE'", db.name),
    )
}

on_servers!(no_insert_fails_while_a_million_rows_are_purged);
async fn no_insert_fails_while_a_million_rows_are_purged(kind: Kind) {
    let db = Db::new(kind, "CREATE TABLE t (id int PRIMARY KEY, at date NOT NULL)").await;
    db.app.execute(&format!("INSERT INTO t SELECT i, '2020-01-01' FROM {}", db.numbers(1_000_000))).await;
    db.app
        .execute(kind.pick(
            "ANALYZE t; SET lock_timeout = '1s'",
            "SET innodb_lock_wait_timeout = 1, lock_wait_timeout = 1",
        ))
        .await;
    let application = db.app.clone();
    let finished = Arc::new(AtomicBool::new(false));
    let stop = Arc::clone(&finished);
    let inserts = tokio::spawn(async move {
        let mut inserted = 0;
        while !stop.load(Ordering::Relaxed) {
            inserted += 1;
            // At both ends of the key's range, where a gap lock would catch them.
            application
                .execute(&format!(
                    "INSERT INTO t VALUES (-{inserted}, '2999-01-01'), (1000000 + {inserted}, '2999-01-01')"
                ))
                .await;
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        inserted * 2
    });
    let policy = Policy::from_toml(&format!("version = 1\n{POLICY}")).unwrap();
    let report = Retention::builder(policy, db.open_store().await).build().await.unwrap().run(&actor()).await;
    finished.store(true, Ordering::Relaxed);
    let inserted = inserts.await.unwrap();
    assert_eq!(
        (report.unwrap().datasets["t"].disposed, db.app.list("SELECT count(*) FROM t").await),
        (1_000_000, inserted.to_string())
    );
}

on_all_servers!(the_pools_connection_comes_back_as_it_was);
async fn the_pools_connection_comes_back_as_it_was(kind: Kind) {
    let db = Db::new(kind, TWO_TABLES).await;
    let settings = kind.pick(
        "SELECT pg_backend_pid(), now() = statement_timestamp(), string_agg(setting, ' ' ORDER BY name) FROM pg_settings",
        "SELECT connection_id(), @@time_zone, @@sql_mode, @@wait_timeout, @@innodb_lock_wait_timeout, @@lock_wait_timeout",
    );
    let before = db.app.list(settings).await;
    let retention = bind(BOTH, db.app.store()).await;
    retention
        .holds()
        .place(&actor(), retention_core::NewHold::new(Scope::dataset("u"), "case", "why"))
        .await
        .unwrap();
    run(&retention, RunOptions::new()).await;
    assert_eq!(db.app.list(settings).await, before);
    // Were a read-only transaction still open, this would fail.
    db.app.execute("INSERT INTO t VALUES (9, NULL)").await;
}

#[tokio::test]
async fn a_sqlite_pools_connection_comes_back_as_it_was() {
    let db = Db::new(
        Kind::SqlxSqlite,
        &format!("{TWO_TABLES}; PRAGMA secure_delete = FAST; PRAGMA foreign_keys = OFF"),
    )
    .await;
    let settings =
        "SELECT * FROM pragma_secure_delete, pragma_foreign_keys, pragma_busy_timeout, pragma_cache_size";
    let before = db.app.list(settings).await;
    run(&bind(BOTH, db.app.store()).await, RunOptions::new()).await;
    assert_eq!((db.app.list(settings).await, db.ids("t").await), (before, "4".to_owned()));
}
