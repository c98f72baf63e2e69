//! Keys and constraints that promise more than the rows keep.

use super::{answer, archiving, attempt, erase, succeed};
use crate::db::{BOTH, Db, Kind, POLICY};
use crate::servers::Server;

#[tokio::test]
async fn a_foreign_key_that_sqlite_cannot_enforce_stops_nothing() {
    for (schema, left) in [
        ("CREATE TABLE t (id integer PRIMARY KEY, at date, code int REFERENCES gone (id))", ""),
        (
            "CREATE TABLE t (id integer PRIMARY KEY, at date, code int);
             CREATE TABLE refs (code int REFERENCES t (code) ON DELETE CASCADE); INSERT INTO refs VALUES (7)",
            "1",
        ),
    ] {
        let sql =
            format!("PRAGMA foreign_keys = OFF; {schema}; INSERT INTO t VALUES (1, $OLD, 7), (2, $OLD, 8)");
        let db = Db::new(Kind::Rusqlite, &sql).await;
        succeed(&db, POLICY, "run");
        assert_eq!(db.ids("t").await, left, "{schema}");

        let db = Db::new(Kind::SqlxSqlite, &sql).await;
        assert!(db.run(POLICY).await.is_clean());
        assert_eq!(db.ids("t").await, left, "{schema}");
    }
}

on_postgres!(a_key_that_two_inheriting_tables_share_is_reported);
async fn a_key_that_two_inheriting_tables_share_is_reported() {
    for [own, inherited] in [["$NEW", "$OLD"], ["$OLD", "$NEW"], ["$OLD", "$OLD"]] {
        let sql = format!(
            "CREATE TABLE t (id int PRIMARY KEY, at date, who int); CREATE TABLE below () INHERITS (t);
             INSERT INTO t VALUES (1, {own}, 5), (2, $OLD, 5); INSERT INTO below VALUES (1, {inherited}, 6)"
        );
        let db = Db::new(Kind::Postgres, &sql).await;
        let policy = format!("{POLICY}subject = 'who'\non_erasure = 'delete'");
        let (status, text) = attempt(&db, &policy, "run --as-of 2025-02-09T12:00:00Z");
        assert!(status == 1 && text.contains("several rows have this key"), "{text}");
        assert_eq!(db.ids("t").await, "1 1");
        assert_ne!(erase(&db, &policy, "6")["state"], "fulfilled");
    }
}

/// Purges a table that has 40 rows with keys and 40 without, in pages that are smaller than either.
async fn null_keys_are_reported(schema: &str, table: &str, constraint: &str) {
    for index in ["", "CREATE INDEX ON t (at)"] {
        let sql = format!(
            "{schema}; INSERT INTO {table} SELECT CASE WHEN i % 2 = 0 THEN i END, $OLD FROM generate_series(1, 80) AS i;
             INSERT INTO {table} VALUES (1001, NULL); {constraint}; {index}"
        );
        let db = Db::new(Kind::Postgres, &sql).await;
        let counts = &answer(&db, &format!("{POLICY}key = 'id'"), "run --batch-size 7")["datasets"]["t"];
        assert_eq!(
            [&counts["disposed"], &counts["unreadable"], &counts["not_started"]],
            [40, 40, 1],
            "{counts}"
        );
        assert_eq!(db.app.list("SELECT count(*), count(id) FROM t").await, "41 1");
    }
}

on_postgres!(a_null_key_in_an_inheriting_table_is_reported);
async fn a_null_key_in_an_inheriting_table_is_reported() {
    let schema = "CREATE TABLE t (id int UNIQUE, at date); CREATE TABLE below () INHERITS (t)";
    let constraint = "DO $$ BEGIN
        IF current_setting('server_version_num')::int >= 180000 THEN
            EXECUTE 'ALTER TABLE t ADD NOT NULL id NO INHERIT';
        ELSE
            ALTER TABLE ONLY t ALTER id SET NOT NULL;
        END IF; END $$";
    null_keys_are_reported(schema, "below", constraint).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(newest_postgres), ignore = "needs the newest PostgreSQL")]
async fn a_null_under_a_constraint_that_is_not_validated_is_reported() {
    let constraints = "ALTER TABLE t ADD NOT NULL id NOT VALID, ADD NOT NULL at NOT VALID";
    let test = null_keys_are_reported("CREATE TABLE t (id int UNIQUE, at date)", "t", constraints);
    Server::NewestPostgres.run(test).await;
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(newest_postgres), ignore = "needs the newest PostgreSQL")]
async fn a_temporal_key_is_a_key_and_is_referred_to_by_overlap() {
    let sql = "CREATE EXTENSION btree_gist; SET TimeZone = 'UTC';
        CREATE TABLE t (id int, during tstzrange, at date, PRIMARY KEY (id, during WITHOUT OVERLAPS));
        CREATE TABLE u (id int PRIMARY KEY, t int, during tstzrange, at date, FOREIGN KEY (t, PERIOD during) REFERENCES t (id, PERIOD during));
        INSERT INTO t SELECT 1, tstzrange(make_date(y, 1, 1), make_date(y + 1, 1, 1)), $OLD FROM generate_series(2001, 2030) AS y;
        INSERT INTO u VALUES (1, 1, '[2002-06-01, 2003-06-01)', NULL)";
    let db = Server::NewestPostgres.run(Db::new(Kind::Postgres, sql)).await;
    let (status, text) = attempt(
        &db,
        &BOTH.replace("[datasets.u]", "[datasets.u]\nparent = { dataset = 't', via = ['t', 'during'] }"),
        "check",
    );
    assert!(status != 0 && text.contains("the parent's key has a period"), "{text}");

    // The library's pool is in Tokyo, and the command's is not.
    let key = ["1", "[\"2010-01-01 00:00:00+00\",\"2011-01-01 00:00:00+00\")"].map(str::to_owned);
    assert_eq!(
        db.hold(POLICY, retention_core::Scope::dataset("t").key(retention_core::Key::new(key))).await,
        1
    );
    let counts = &answer(&db, POLICY, "run --batch-size 7")["datasets"]["t"];
    assert_eq!(
        [&counts["disposed"], &counts["blocked"], &counts["held"], &counts["failed"]],
        [27, 2, 1, 0],
        "{counts}"
    );
    assert_eq!(
        db.app.list("SELECT extract(year FROM lower(during)) FROM t ORDER BY 1").await,
        "2002 2003 2010"
    );
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(newest_postgres), ignore = "needs the newest PostgreSQL")]
async fn virtual_columns_and_keys_that_are_not_enforced_are_honoured() {
    let sql = "CREATE TABLE t (id int PRIMARY KEY, made timestamp, at date GENERATED ALWAYS AS (made::date) VIRTUAL);
        CREATE TABLE refs (t int REFERENCES t NOT ENFORCED); INSERT INTO t VALUES (1, $OLD), (2, $OLD); INSERT INTO refs VALUES (1)";
    let db = Server::NewestPostgres.run(Db::new(Kind::Postgres, sql)).await;
    let policy = archiving(&db);
    assert_eq!(answer(&db, &policy, "run")["datasets"]["t"]["blocked"], 1);
    assert_eq!(db.ids("t").await, "1");
    succeed(&db, &policy, "archive restore R1");
    assert_eq!(db.app.list("SELECT id FROM t WHERE at = '2024-12-11' ORDER BY id").await, "1 2");
}
