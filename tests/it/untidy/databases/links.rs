//! Columns that do not mean what the policy takes them to mean.

use super::{attempt, succeed};
use crate::db::{Db, Kind, POLICY};

on_servers!(a_parent_whose_foreign_key_runs_the_other_way_is_refused and sqlite);
async fn a_parent_whose_foreign_key_runs_the_other_way_is_refused(kind: Kind) {
    let sql = "CREATE TABLE customers (id int PRIMARY KEY);
        CREATE TABLE t (id int PRIMARY KEY, at date, customer int, FOREIGN KEY (customer) REFERENCES customers (id));
        CREATE TABLE profiles (id int PRIMARY KEY, at date, FOREIGN KEY (id) REFERENCES customers (id));
        INSERT INTO customers VALUES (1), (2); INSERT INTO t VALUES (1, $OLD, 2)";
    let db = Db::new(kind, sql).await;
    let child = "[datasets.customers]\nparent = { dataset = 't', via = 'id' }";
    for command in ["check", "run"] {
        let (status, text) = attempt(&db, &format!("{POLICY}{child}"), command);
        assert!(status != 0 && text.contains("the foreign key runs the other way"), "{text}");
    }
    assert_eq!(db.ids("customers").await, "1 2");
    // With a shared key the rows do pair up.
    let shared = succeed(&db, &format!("{POLICY}table = 'profiles'\n{child}"), "check");
    assert!(shared.contains("the foreign key runs the other way"), "{shared}");
    let right =
        format!("{POLICY}parent = {{ dataset = 'customers', via = 'customer' }}\n[datasets.customers]");
    assert!(!succeed(&db, &right, "check").contains("other way"));
}

#[tokio::test]
async fn an_id_that_may_be_anything_s_is_warned_of() {
    let sql = "CREATE TABLE users (id integer PRIMARY KEY);
        CREATE TABLE t (id integer PRIMARY KEY, id_type, at date, item_id, item_type, ownerId, ownerType, object_id, content_type_id,
                        author_id, user_id REFERENCES users, user_type, email, email_type)";
    let db = Db::new(Kind::Rusqlite, sql).await;
    for (keys, kind) in [
        ("subject = 'item_id'", Some("item_type")),
        ("subject = 'ownerId'", Some("ownerType")),
        ("subject = 'object_id'", Some("content_type_id")),
        ("subject = 'author_id'\nerase_by = ['item_id']\non_erasure = 'delete'", Some("item_type")),
        ("tenant = 'item_id'", Some("item_type")),
        ("subject = 'author_id'\nalso_about = ['item_id']", None),
        ("subject = 'user_id'", None),
        ("subject = 'email'", None),
        ("subject = 'id'", None),
    ] {
        let text = succeed(&db, &format!("{POLICY}{keys}"), "check");
        let named =
            text.split("several tables, depending on `").nth(1).and_then(|rest| rest.split('`').next());
        assert_eq!(named, kind, "{keys}: {text}");
    }
}

on_all_servers!(a_json_column_is_no_subject and sqlite);
async fn a_json_column_is_no_subject(kind: Kind) {
    let db = Db::new(kind, "CREATE TABLE t (id int PRIMARY KEY, at date, who json)").await;
    let (status, text) = attempt(&db, &format!("{POLICY}subject = 'who'"), "check");
    assert!(status != 0 && text.contains("no hold would match"), "{text}");
}
