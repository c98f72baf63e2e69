//! PostgreSQL's large objects, which a row names by a number.

use serde_json::json;

use super::{archiving, attempt, erase, open_request, succeed};
use crate::db::{Db, Kind, POLICY};

const TABLE: &str = "CREATE EXTENSION lo; CREATE TABLE t (id int PRIMARY KEY, at date, scan lo);
    INSERT INTO t VALUES (1, $OLD, lo_from_bytea(0, 'a passport')), (2, $OLD, NULL), (3, $OLD, lo_from_bytea(0, ''));";
const MANAGED: &str =
    "CREATE TRIGGER g BEFORE UPDATE OR DELETE ON t FOR EACH ROW EXECUTE FUNCTION lo_manage(scan)";
const OBJECTS: &str = "SELECT count(*) FROM pg_largeobject_metadata";
const ERASING: &str = "subject = 'id'\non_erasure = 'delete'";

on_postgres!(an_archive_has_the_content);
async fn an_archive_has_the_content() {
    let db = Db::new(Kind::Postgres, &format!("{TABLE} {MANAGED}")).await;
    let policy = archiving(&db);
    succeed(&db, &policy, "run");
    assert_eq!(db.app.list(OBJECTS).await, "0");
    succeed(&db, &policy, "archive restore R1");
    assert_eq!(
        db.app.list("SELECT convert_from(lo_get(scan), 'UTF8') FROM t ORDER BY id").await,
        "a passport NULL "
    );
}

on_postgres!(a_number_that_names_no_object_stays_a_number);
async fn a_number_that_names_no_object_stays_a_number() {
    let db = Db::new(Kind::Postgres, &format!("{TABLE} UPDATE t SET scan = 42 WHERE id = 2")).await;
    let policy = archiving(&db);
    succeed(&db, &policy, "run");
    db.app.execute("SELECT lo_unlink(oid) FROM pg_largeobject_metadata").await;
    succeed(&db, &policy, "archive restore R1");
    assert_eq!(db.app.list("SELECT scan FROM t WHERE id = 2").await, "42");
    assert_eq!(
        db.app.list("SELECT convert_from(lo_get(scan), 'UTF8') FROM t WHERE id = 1").await,
        "a passport"
    );
}

on_postgres!(an_export_has_the_content);
async fn an_export_has_the_content() {
    let db = Db::new(Kind::Postgres, &format!("{TABLE} {MANAGED}")).await;
    let policy = format!("{POLICY}{ERASING}");
    open_request(&db, &policy, "access", "1");
    let out = db.directory.path().join("out");
    succeed(&db, &policy, &format!("subject fulfil S1 --out {}", out.display()));
    let records = std::fs::read_to_string(out.join("records/t.json")).unwrap();
    assert!(records.contains(&data_encoding::BASE64.encode(b"a passport")), "{records}");
}

on_postgres!(an_erasure_removes_the_content_or_names_it);
async fn an_erasure_removes_the_content_or_names_it() {
    let deleting = format!("{POLICY}{ERASING}");
    let anonymizing = deleting.replace("'delete'", "'anonymize'\nanonymize.scan = 'null'");
    for policy in [&deleting, &anonymizing] {
        let db = Db::new(Kind::Postgres, &format!("{TABLE} {MANAGED}")).await;
        assert_eq!(erase(&db, policy, "1")["erasure"].get("copies_remaining"), None);
        assert_eq!(db.app.list(OBJECTS).await, "1");
    }
    let db = Db::new(Kind::Postgres, &TABLE.replace("scan lo", "scan oid")).await;
    assert!(succeed(&db, &deleting, "check").contains("vacuumlo"));
    assert_eq!(
        erase(&db, &deleting, "1")["erasure"]["copies_remaining"],
        json!({ "t.scan": "large_objects" })
    );
}

on_postgres!(a_key_whose_object_would_be_destroyed_is_refused);
async fn a_key_whose_object_would_be_destroyed_is_refused() {
    let sql = format!(
        "CREATE EXTENSION lo; CREATE TABLE t (scan lo PRIMARY KEY, at date); INSERT INTO t VALUES (lo_create(0), $OLD); {MANAGED}"
    );
    let db = Db::new(Kind::Postgres, &sql).await;
    let (status, text) = attempt(&db, &archiving(&db), "run");
    assert!(status != 0 && text.contains("would lack the large objects"), "{text}");
    assert_eq!(db.app.list(OBJECTS).await, "1");
}

on_postgres!(a_managed_column_of_another_type_has_content_too);
async fn a_managed_column_of_another_type_has_content_too() {
    for declared in ["bigint", "text"] {
        let db = Db::new(
            Kind::Postgres,
            &format!("{} {MANAGED}", TABLE.replace("scan lo", &format!("scan {declared}"))),
        )
        .await;
        let policy = archiving(&db);
        succeed(&db, &policy, "run");
        succeed(&db, &policy, "archive restore R1");
        let content = "SELECT convert_from(lo_get(scan::oid), 'UTF8') FROM t WHERE id = 1";
        assert_eq!(db.app.list(content).await, "a passport");
    }
}
