//! Triggers whose effects the database does not count, or cannot undo.

use super::{attempt, succeed};
use crate::db::{Db, Kind, POLICY};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, at date); INSERT INTO t VALUES (1, $OLD);";

on_mysql!(a_trigger_does_not_get_to_change_a_table_that_has_no_rollback);
async fn a_trigger_does_not_get_to_change_a_table_that_has_no_rollback() {
    let sql = format!(
        "{TABLE} CREATE TABLE notes (id int) ENGINE = MyISAM; INSERT INTO notes VALUES (1);
         CREATE TRIGGER g AFTER DELETE ON t FOR EACH ROW DELETE FROM notes WHERE id = OLD.id"
    );
    let db = Db::new(Kind::MySql, "").await;
    db.admin().execute(&sql).await;
    assert!(succeed(&db, POLICY, "check").contains("cannot be rolled back"));
    assert_eq!(attempt(&db, POLICY, "run").0, 1);
    assert_eq!(db.app.list("SELECT id FROM t UNION ALL SELECT id FROM notes").await, "1 1");
    succeed(&db, &format!("{POLICY}side_effects = ['notes']"), "run");
    assert_eq!(db.ids("notes").await, "");
}

on_postgres!(a_trigger_does_not_get_to_change_a_foreign_table);
async fn a_trigger_does_not_get_to_change_a_foreign_table() {
    let db = Db::new(Kind::Postgres, &format!("{TABLE} CREATE TABLE notes AS SELECT 1 AS id")).await;
    let port = db.app.list("SHOW port").await;
    let password = db.admin_url.split(['@', ':']).nth(2).unwrap();
    db.app
        .execute(&format!(
            "CREATE EXTENSION postgres_fdw;
             CREATE SERVER s FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '127.0.0.1', port '{port}', dbname '{}');
             CREATE USER MAPPING FOR CURRENT_USER SERVER s OPTIONS (user 'postgres', password '{password}');
             CREATE FOREIGN TABLE far (id int) SERVER s OPTIONS (table_name 'notes');
             CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN DELETE FROM far; RETURN NULL; END';
             CREATE TRIGGER g AFTER DELETE ON t FOR EACH ROW EXECUTE FUNCTION f()",
            db.name
        ))
        .await;
    let (status, text) = attempt(&db, POLICY, "run");
    assert!(status == 1 && text.contains("the foreign table `public.far`"), "{text}");
    assert_eq!(db.app.list("SELECT id FROM t UNION ALL SELECT id FROM notes").await, "1 1");
    succeed(&db, &format!("{POLICY}side_effects = ['far']"), "run");
    assert_eq!(db.ids("notes").await, "");
}
