//! Tables whose key can be NULL, and tables that have no key.

use retention_core::store::Table;
use retention_core::{RunOptions, Scope};

use crate::db::{Db, Kind, POLICY};
use crate::untidy::app::{App, STORES};

/// A nullable time column, whose name is `at`.
fn at(kind: Kind) -> &'static str {
    if kind == Kind::MySql { "at timestamp NULL" } else { "at timestamp" }
}

/// The values in all of an export's lists of records in the folder `out`, for one column.
fn exported(app: &App, list: &str, column: &str) -> String {
    let text = std::fs::read_to_string(app.path(&format!("out/records/{list}.json"))).unwrap();
    let records: Vec<serde_json::Map<String, serde_json::Value>> = serde_json::from_str(&text).unwrap();
    assert!(records.iter().all(|record| !record.contains_key(Table::ROW_KEY)), "{text}");
    let mut values: Vec<String> = records.iter().map(|record| record[column].to_string()).collect();
    values.sort();
    values.join(" ")
}

on_all_servers!(rows_with_a_null_key_stay_and_are_never_missed and sqlite);
async fn rows_with_a_null_key_stay_and_are_never_missed(kind: Kind) {
    for index in ["SELECT 1", "CREATE INDEX by_time ON t (at)"] {
        let db =
            Db::new(kind, &format!("CREATE TABLE t (a int, b int, {}, UNIQUE (a, b)); {index}", at(kind)))
                .await;
        let numbers = db.numbers(60);
        db.app
            .execute(&format!(
                "INSERT INTO t SELECT i % 3, CASE WHEN i % 2 = 0 THEN i END, $OLD FROM {numbers}"
            ))
            .await;
        let retention = db.bind(&format!("{POLICY}key = ['a', 'b']")).await;
        let report = crate::db::run(&retention, RunOptions::new().batch_size(4)).await;
        let counts = &report.datasets["t"];
        assert_eq!([counts.disposed, counts.unreadable, counts.failed], [30, 30, 0], "{report}");
        assert_eq!(db.app.list("SELECT count(*), count(b) FROM t").await, "30 0");
    }

    let sql = format!(
        "CREATE TABLE t (id int UNIQUE, who int, {}); CREATE TABLE c (code int UNIQUE, t int, n int);
         INSERT INTO t VALUES (1, 7, $OLD), (2, 8, $OLD), (NULL, 9, $OLD);
         INSERT INTO c VALUES (1, 1, 1), (NULL, 1, 2), (NULL, 1, 2), (2, 2, 3)",
        at(kind)
    );
    let policy = format!(
        "{POLICY}key = 'id'\nsubject = 'who'\n[datasets.c]\nkey = 'code'\nparent = {{ dataset = 't', via = 't' }}"
    );
    let app = App::new(kind, &sql, &policy).await;
    app.ok(&format!("subject fulfil {} --out out", app.request("access", "7")));
    assert_eq!(exported(&app, "c", "n"), "1 2 2");
    app.db.run(&policy).await;
    assert_eq!(app.db.app.list("SELECT who FROM t ORDER BY 1").await, "7 9");
    assert_eq!(app.db.app.list("SELECT n FROM c ORDER BY 1").await, "1 2 2");
}

on_all_servers!(a_table_with_no_key_is_purged_archived_and_restored and sqlite);
async fn a_table_with_no_key_is_purged_archived_and_restored(kind: Kind) {
    const ALL: &str = "SELECT who, body, ratio, data, at FROM t ORDER BY who, at, ratio";
    let float = if kind == Kind::MySql { "float" } else { "real" };
    for index in ["SELECT 1", "CREATE INDEX by_time ON t (at)"] {
        let sql = format!(
            "CREATE TABLE t (who int, body text, ratio {float}, data json, {}); {index};
             INSERT INTO t VALUES (NULL, NULL, NULL, NULL, $OLD), (NULL, NULL, NULL, NULL, $OLD), (1, 'held', 0.1, '[1]', $OLD),
                 (1, 'held', 0.1, '[1]', $OLD), (2, 'new', 0.1, '[]', $NEW), (2, 'undated', 0.1, '[]', NULL),
                 (3, 'near', 1.0000001, '[]', $OLD), (3, 'near', 1.0000002, '[]', $OLD),
                 (5, 'older', 0, '[]', '2024-02-01 00:00:00'), (5, 'older', 0, '[]', '2024-02-02 00:00:00')",
            at(kind)
        );
        let policy =
            format!("{}subject = 'who'\n{STORES}", POLICY.replace("days'", "days', archive = 'cold'"));
        let app = App::new(kind, &sql, &policy).await;
        app.execute(&format!("INSERT INTO t SELECT 4, 'same', 0.5, '{{}}', $OLD FROM {}", app.db.numbers(7)))
            .await;
        let before = app.db.app.raw_rows(ALL).await;
        app.hold("--subject 1").says("t: 2");

        let counts = &app.ok("run --as-of 2025-02-09T12:00:00Z --batch-size 5 --json").json["datasets"]["t"];
        assert_eq!([&counts["disposed"], &counts["held"]], [13, 2], "{counts}");
        assert_eq!(app.db.app.list("SELECT body FROM t ORDER BY 1").await, "held held new undated");

        // The seven identical rows cannot all be in one archive of five.
        for id in ["R1", "R2", "R3"] {
            app.ok(&format!("archive restore {id}"));
        }
        app.ok("archive restore R2").says("rows restored 0");
        assert_eq!(app.db.app.raw_rows(ALL).await, before);
    }
}

on_servers!(rows_with_no_key_go_with_their_parent_and_are_exported_and_erased and sqlite);
async fn rows_with_no_key_go_with_their_parent_and_are_exported_and_erased(kind: Kind) {
    let sql = format!(
        "CREATE TABLE t (id int PRIMARY KEY, {}); CREATE TABLE c (t int, n int, FOREIGN KEY (t) REFERENCES t (id));
         INSERT INTO t VALUES (1, $OLD), (2, $OLD), (3, $NEW), (4, $NEW);
         INSERT INTO c VALUES (1, 1), (1, 1), (2, 2), (2, 9), (3, 3), (3, 3), (3, NULL), (4, 3)",
        at(kind)
    );
    let policy = format!(
        "{}subject = 'id'\non_erasure = 'delete'\n[datasets.c]\nparent = {{ dataset = 't', via = 't' }}\n{STORES}",
        POLICY.replace("days'", "days', archive = 'cold'")
    );
    let app = App::new(kind, &sql, &policy).await;
    let left = async || app.db.app.list("SELECT t FROM c ORDER BY 1").await;
    assert_eq!(app.db.hold(&policy, Scope::dataset("c").when("n", retention_core::Test::is(9))).await, 1);
    app.ok("run --as-of 2025-02-09T12:00:00Z");
    assert_eq!(left().await, "2 2 3 3 3 4");

    app.ok(&format!("subject fulfil {} --out out", app.request("access", "3")));
    assert_eq!(exported(&app, "c", "n"), "3 3 null");
    app.ok(&format!("subject fulfil {}", app.request("erasure", "3")));
    assert_eq!(left().await, "2 2 4");

    app.ok("archive restore R1");
    assert_eq!(left().await, "1 1 2 2 4");
    app.ok("run --as-of 2025-02-09T12:00:00Z");
    let archives = || app.ok("archive list --json").json.to_string().matches("\"kept\"").count();
    assert_eq!(archives(), 2);
    app.ok(&format!("subject fulfil {}", app.request("erasure", "1")));
    assert_eq!(archives(), 0);
}

on_servers!(nothing_takes_a_later_row_for_one_that_had_its_place and sqlite);
async fn nothing_takes_a_later_row_for_one_that_had_its_place(kind: Kind) {
    let sql = format!(
        "CREATE TABLE t (who int, n int, {});
         INSERT INTO t VALUES (8, 0, $NEW), (7, 1, $NEW), (7, 1, $NEW), (7, 2, $NEW)",
        at(kind)
    );
    let app = App::new(kind, &sql, "[datasets.t]\nsubject = 'who'\non_erasure = 'delete'").await;
    app.hold("--subject 7");
    let request = app.request("erasure", "7");
    let waiting = app.ask(&format!("subject fulfil {request} --json")).json;
    let listed =
        waiting["erasure"]["remaining"][0]["records"].as_array().unwrap_or_else(|| panic!("{waiting}"));
    let keys: Vec<&str> = listed.iter().map(|record| record["key"][0].as_str().unwrap()).collect();
    let explained = || keys.iter().filter(|key| app.ask(&format!("explain t {key}")).status == 0).count();
    assert_eq!(explained(), 3);
    app.ask(&format!("hold place --dataset t --key {} --case c --reason r", keys[0]))
        .ends(2)
        .says("has no key");

    // The two identical rows move, and other rows take all three places.
    let empty = if kind.is_postgres() { "TRUNCATE t" } else { "DELETE FROM t" };
    app.execute(&format!(
        "{empty}; INSERT INTO t VALUES (8, 0, $NEW), (7, 3, $NEW), (8, 1, $NEW), (8, 2, $NEW), (7, 1, $NEW), (7, 1, $NEW)"
    ))
    .await;
    assert_eq!(explained(), if kind == Kind::MySql { 2 } else { 0 });
    app.ok("hold release H1 --reason r");
    app.ask(&format!("subject fulfil {request} --batch-size 1")).says("may be someone else's");
    assert_eq!(app.db.app.list("SELECT who, n FROM t ORDER BY 1, 2").await, "7 3 8 0 8 1 8 2");
}

on_postgres!(rows_with_one_address_in_two_partitions_are_told_apart);
async fn rows_with_one_address_in_two_partitions_are_told_apart() {
    let sql = "CREATE TABLE t (part int, at date) PARTITION BY LIST (part);
        CREATE TABLE t1 PARTITION OF t FOR VALUES IN (1); CREATE TABLE t2 PARTITION OF t FOR VALUES IN (2);
        INSERT INTO t VALUES (1, $OLD), (1, $NEW), (1, $OLD), (2, $NEW), (2, $OLD), (2, $OLD)";
    let db = Db::new(Kind::Postgres, sql).await;
    assert_eq!(db.run(POLICY).await.datasets["t"].disposed, 4);
    assert_eq!(db.app.list("SELECT part, at > '2025-01-01' FROM t ORDER BY 1").await, "1 t 2 t");
}

#[tokio::test]
async fn what_needs_a_lasting_key_is_refused() {
    let sql =
        "CREATE TABLE t (code int UNIQUE, at date, gone date); CREATE TABLE c (id int PRIMARY KEY, t int);
        CREATE TABLE u (name text NOT NULL UNIQUE, c int UNIQUE)";
    let mut app = App::new(Kind::Rusqlite, sql, "").await;
    for (keys, expected) in [
        ("soft_delete = 'gone'", "cannot be anonymised, soft-deleted"),
        ("[datasets.c]\nparent = { dataset = 't', via = 't' }", "cannot be a parent"),
        ("detach = ['c.t']", "references to its rows"),
        ("[datasets.c]\ndetach = ['t.code']", "is in a table with no key"),
        ("[datasets.c]\ndetach = ['u.c']\n[datasets.u]\nkey = 'c'", "part of its dataset's key"),
        ("[datasets.u]\nanonymize.name = 'pseudonym'", "is part of the key"),
    ] {
        app.policy = format!("{POLICY}{keys}");
        app.ask("check").ends(2).says(expected);
    }
}
