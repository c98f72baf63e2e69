//! A search by an index finds the same records as one that reads the whole table.

use super::erase;
use crate::db::Kind;
use crate::untidy::app::App;

const POLICY: &str = "[datasets.t]\nsubject = 'who'\non_erasure = 'delete'";

#[tokio::test]
async fn an_index_on_sqlite_misses_no_type_and_no_page() {
    for (declared, subject, theirs, others) in [
        ("INTEGER", "7", "(7), (7.0), (x'37')", "(70), (7.5), ('seven'), (NULL)"),
        ("TEXT", "o'é", "('o''é'), (CAST('o''é' AS BLOB))", "('o'), (x'00'), (NULL)"),
        ("TEXT COLLATE NOCASE", "lee", "('lee'), ('LEE')", "('leeds')"),
    ] {
        let mut left = Vec::new();
        for index in ["", "CREATE INDEX by_who ON t (who)"] {
            let sql = format!(
                "CREATE TABLE t (id INTEGER PRIMARY KEY, who {declared}); INSERT INTO t (who) VALUES {others}, {theirs};
                WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {})
                INSERT INTO t (who) SELECT 7 FROM n WHERE '{declared}' = 'INTEGER'; {index}",
                if index.is_empty() { 1 } else { 5_100 }
            );
            let app = App::new(Kind::Rusqlite, &sql, POLICY).await;
            let id = app.request("erasure", subject);
            app.ok(&format!("subject fulfil {id}")).says("is fulfilled");
            left.push(app.db.app.list("SELECT count(*) FROM t").await);
        }
        assert_eq!(left, [others.matches('(').count().to_string().as_str(); 2], "{declared}");
    }
}

on_servers!(a_column_of_uuids_is_searched_in_any_letter_case);
async fn a_column_of_uuids_is_searched_in_any_letter_case(kind: Kind) {
    const ID: &str = "0f8fad5b-d9cb-469f-a165-70867728950e";
    let other = ID.replace("0e", "0f");
    let sql = format!(
        "CREATE TABLE t (id BIGINT PRIMARY KEY, who UUID); CREATE INDEX by_who ON t (who);
        INSERT INTO t VALUES (1, '{ID}'), (2, '{other}'), (3, NULL)"
    );
    let app = App::new(kind, &sql, POLICY).await;
    assert_eq!(erase(&app, &ID.to_uppercase(), 0)["state"], "fulfilled");
    assert_eq!(app.db.ids("t").await, "2 3");
}
