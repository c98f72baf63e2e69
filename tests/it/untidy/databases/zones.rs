//! Servers and sessions that are not in UTC.

use retention_core::{ManualClock, Policy, Retention, RunOptions};

use super::{answer, archiving, succeed};
use crate::command::OwnServer;
use crate::db::{Db, Kind, POLICY, actor};

/// In Tokyo, row 2 is of New Year's Day. In UTC it is of the year before.
const DAYS: &str =
    "CREATE TABLE t (id int PRIMARY KEY, at timestamp NULL, day date AS (date(at)) VIRTUAL, KEY (day));
    CREATE TABLE log (at datetime);
    INSERT INTO t (id, at) VALUES (1, '2023-06-01 05:00:00'), (2, '2024-01-01 05:00:00')";

async fn purge_by_local_days(db: &Db) {
    db.admin()
        .execute("CREATE TRIGGER g AFTER DELETE ON t FOR EACH ROW INSERT INTO log VALUES (OLD.at)")
        .await;
    let policy = "time_zone = 'Asia/Tokyo'\nrules = [{ id = 'r', dataset = 't', from = 'day', round_to = 'year', after = '30 days' }]
        [datasets.t]";
    succeed(db, policy, "run --as-of 2024-06-01");
    assert_eq!(db.app.list("SELECT id FROM t IGNORE INDEX (day)").await, "2");
    assert_eq!(db.app.list("SELECT day FROM t FORCE INDEX (day) ORDER BY day").await, "2024-01-01");
    assert_eq!(db.app.list("SELECT at FROM log").await, "2023-06-01 05:00:00");
    assert!(db.app.list("CHECK TABLE t").await.ends_with("check status OK"));
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(all(mysql, own_servers)), ignore = "needs to start MariaDB")]
async fn the_command_works_in_the_zone_of_a_mysql_server() {
    let server = OwnServer::start(Kind::MySql, None);
    let db = Db::on(Kind::MySql, server.url.clone(), DAYS).await;
    db.admin().execute("SET GLOBAL time_zone = '+09:00'").await;
    purge_by_local_days(&db).await;
}

on_mysql!(the_command_works_in_the_zone_that_its_url_names);
async fn the_command_works_in_the_zone_that_its_url_names() {
    let mut db = Db::new(Kind::MySql, DAYS).await;
    db.url += "&timezone=%2B09:00";
    purge_by_local_days(&db).await;
}

/// 06:00 UTC on 3 November 2024, when the clocks of New York went back from 02:00 to 01:00.
const CHANGE: i64 = 1_730_613_600;

/// A database whose URL names a zone of its own that has that change, and whose application is in UTC.
async fn with_a_change_of_the_clocks(sql: &str) -> Db {
    let mut db = Db::new(Kind::MySql, &format!("SET time_zone = '+00:00'; {sql}")).await;
    let zone = &db.name;
    db.admin()
        .execute(&format!(
            "INSERT INTO mysql.time_zone (Use_leap_seconds) VALUES ('N'); SET @zone = last_insert_id();
             INSERT INTO mysql.time_zone_transition_type VALUES (@zone, 0, -18000, 0, 'EST'), (@zone, 1, -14400, 1, 'EDT');
             INSERT INTO mysql.time_zone_transition VALUES (@zone, 1710054000, 1), (@zone, {CHANGE}, 0);
             INSERT INTO mysql.time_zone_name VALUES ('{zone}', @zone)"
        ))
        .await;
    db.url += &format!("&timezone={zone}");
    db
}

on_mysql!(an_hour_that_comes_twice_is_read_and_restored_exactly);
async fn an_hour_that_comes_twice_is_read_and_restored_exactly() {
    const ALL: &str = "SELECT id, unix_timestamp(at) FROM t ORDER BY at, id";
    for keys in ["PRIMARY KEY (id)", "PRIMARY KEY (id), KEY (at)", "PRIMARY KEY (at)", "PRIMARY KEY (at, id)"]
    {
        let db = with_a_change_of_the_clocks(&format!(
            "CREATE TABLE t (id int, at timestamp(3) NOT NULL, {keys})"
        ))
        .await;
        // One row every two minutes, from two hours before the change to two hours after it.
        let rows = format!(
            "SELECT 200 - i, from_unixtime({CHANGE} - 7200 + i * 120 + 0.25) FROM {}",
            db.numbers(120)
        );
        db.app.execute(&format!("INSERT INTO t {rows}")).await;
        let before = db.app.list(ALL).await;
        let policy = archiving(&db).replace("30 days", "24 hours");
        for (as_of, left) in [("05:31", "75"), ("06:31", "45")] {
            succeed(&db, &policy, &format!("run --batch-size 7 --as-of 2024-11-04T{as_of}:00Z"));
            assert_eq!(
                db.app.list("SELECT count(*), max(id) - 79 FROM t").await,
                format!("{left} {left}"),
                "{keys}"
            );
        }
        for archive in answer(&db, &policy, "archive list").as_array().unwrap() {
            succeed(&db, &policy, &format!("archive restore {}", archive["id"].as_str().unwrap()));
        }
        assert_eq!(db.app.list(ALL).await, before, "{keys}");
        succeed(&db, POLICY, "run --batch-size 7");
        assert_eq!(db.ids("t").await, "", "{keys}");
    }
}

on_mysql!(an_hour_that_is_left_out_hides_no_row);
async fn an_hour_that_is_left_out_hides_no_row() {
    let db = with_a_change_of_the_clocks("CREATE TABLE t (at timestamp NOT NULL PRIMARY KEY)").await;
    // One row every ten minutes from 02:10 to 12:00 UTC on 10 March 2024. The clocks went forward at 07:00.
    db.app
        .execute(&format!("INSERT INTO t SELECT from_unixtime(1710036000 + i * 600) FROM {}", db.numbers(60)))
        .await;
    let policy = POLICY.replace("30 days", "24 hours");
    for (as_of, left) in [("10T02:30", "60"), ("11T07:05", "30"), ("11T13:00", "0")] {
        succeed(&db, &policy, &format!("run --batch-size 1 --as-of 2024-03-{as_of}:00Z"));
        assert_eq!(db.app.list("SELECT count(*) FROM t").await, left, "{as_of}");
    }
}

on_mysql!(a_child_is_found_by_an_instant_in_an_hour_that_comes_twice);
async fn a_child_is_found_by_an_instant_in_an_hour_that_comes_twice() {
    let [early, late] = [CHANGE - 1800, CHANGE + 1800].map(|seconds| format!("from_unixtime({seconds})"));
    for index in ["", ", KEY (made)"] {
        let sql = format!(
            "CREATE TABLE t (made timestamp NOT NULL PRIMARY KEY, at date); CREATE TABLE c (id int PRIMARY KEY, made timestamp NULL{index});
             INSERT INTO t VALUES ({early}, NULL), ({late}, $OLD); INSERT INTO c VALUES (1, {early}), (2, {late})"
        );
        let db = with_a_change_of_the_clocks(&sql).await;
        succeed(&db, &format!("{POLICY}[datasets.c]\nparent = {{ dataset = 't', via = 'made' }}"), "run");
        assert_eq!(db.ids("c").await, "1", "{index}");
    }
}

on_mysql!(a_soft_delete_in_an_hour_that_comes_twice_has_the_right_instant);
async fn a_soft_delete_in_an_hour_that_comes_twice_has_the_right_instant() {
    let db = with_a_change_of_the_clocks("CREATE TABLE t (id int PRIMARY KEY, at date, gone timestamp NULL)")
        .await;
    let policy = POLICY.replace("days'", "days', action = 'soft_delete'") + "soft_delete = 'gone'";
    for now in [CHANGE - 1800, CHANGE + 1800] {
        db.app.execute("DELETE FROM t; INSERT INTO t VALUES (1, '2020-01-01', NULL)").await;
        let store = retention_sqlx::MySqlStore::connect(&db.url).await.unwrap();
        let builder =
            Retention::builder(Policy::from_toml(&format!("version = 1\n{policy}")).unwrap(), store);
        let clock = ManualClock::new(chrono::DateTime::from_timestamp(now, 0).unwrap());
        builder.clock(clock).build().await.unwrap().run_with(&actor(), &RunOptions::new()).await.unwrap();
        assert_eq!(db.app.list("SELECT unix_timestamp(gone) FROM t").await, now.to_string());
    }
}

on_mysql!(the_first_and_last_instants_can_be_keys);
async fn the_first_and_last_instants_can_be_keys() {
    let sql = "SET time_zone = '+00:00'; CREATE TABLE t (made timestamp(6) NOT NULL PRIMARY KEY, at date);
        INSERT INTO t VALUES (0, $OLD), (from_unixtime(1), $OLD), (from_unixtime(2147483647.5), $OLD)";
    for zone in ["%2B09:00", "-08:00"] {
        let mut db = Db::new(Kind::MySql, sql).await;
        db.url += &format!("&timezone={zone}");
        succeed(&db, POLICY, "run --batch-size 1");
        assert_eq!(db.app.list("SELECT count(*) FROM t").await, "0");
    }
}

on_postgres!(triggers_run_in_the_zone_that_the_application_has);
async fn triggers_run_in_the_zone_that_the_application_has() {
    let sql = "CREATE TABLE t (id int PRIMARY KEY, at date); CREATE TABLE log (id serial, zone text);
        CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS
            $$BEGIN INSERT INTO log (zone) VALUES (current_setting('TimeZone')); RETURN NULL; END$$;
        INSERT INTO t VALUES (1, $OLD); CREATE TRIGGER g AFTER INSERT OR DELETE ON t FOR EACH ROW EXECUTE FUNCTION f()";
    let mut db = Db::new(Kind::Postgres, sql).await;
    db.app.execute(&format!("ALTER DATABASE {} SET TimeZone = 'Europe/Paris'", db.name)).await;
    let policy = archiving(&db);
    succeed(&db, &policy, "run");
    db.url += "&options[TimeZone]=America/Lima";
    succeed(&db, &policy, "archive restore R1");
    db.run(POLICY).await;
    assert_eq!(db.app.list("SELECT zone FROM log ORDER BY id").await, "Europe/Paris America/Lima Asia/Tokyo");
}
