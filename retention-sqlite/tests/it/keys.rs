use retention_core::{Key, Scope};

use crate::support::{Db, POLICY, numbers};

#[tokio::test]
async fn every_shape_of_key_is_paged_through_and_explained() {
    let shapes = [
        ("(k TEXT PRIMARY KEY, at)", "'k' || i", vec!["k2"]),
        ("(k BLOB PRIMARY KEY, at) WITHOUT ROWID", "CAST('k' || i AS BLOB)", vec!["x'6b32'"]),
        ("(k REAL PRIMARY KEY, at)", "i + 0.5", vec!["2.5"]),
        (
            "(k PRIMARY KEY, at) WITHOUT ROWID",
            "CASE i % 3 WHEN 2 THEN i WHEN 1 THEN 'k' || i ELSE CAST(i AS BLOB) END",
            vec!["2"],
        ),
        ("(k TEXT PRIMARY KEY, at)", "CAST(x'ff' || i AS TEXT)", vec!["x'ff32'"]),
        ("(a TEXT, b INT, at, PRIMARY KEY (b DESC, a)) WITHOUT ROWID", "'k' || i, i % 2", vec!["0", "k2"]),
        ("(k INT PRIMARY KEY, rowid TEXT, at TEXT) STRICT", "i, 'same'", vec!["2"]),
    ];
    for (definition, key, gone) in shapes {
        let rows =
            format!("{} INSERT INTO t SELECT {key}, iif(i % 5 = 2, $OLD, $NEW) FROM n", numbers(6_000));
        let db = Db::new(&format!("CREATE TABLE t {definition}; {rows}"));
        assert_eq!(db.run(POLICY).await.datasets["t"].disposed, 1_200, "{definition}");
        assert_eq!(db.list("SELECT count(*) || ' ' || count(DISTINCT at) FROM t"), "4800 1");
        assert_eq!(
            db.bind(POLICY).await.explain("t", Key::new(gone)).await.unwrap().evidence.len(),
            1,
            "{definition}"
        );
    }
}

#[tokio::test]
async fn a_row_whose_key_is_null_stays_and_keeps_its_parent() {
    let db = Db::new(
        "CREATE TABLE t (k TEXT PRIMARY KEY, at); CREATE TABLE c (k TEXT PRIMARY KEY, t TEXT);
         INSERT INTO t VALUES (NULL, $OLD), (NULL, $OLD), ('a', $OLD), ('b', $OLD); INSERT INTO c VALUES (NULL, 'a')",
    );
    let report = db.run(&format!("{POLICY}[datasets.c]\nparent = {{ dataset = 't', via = 't' }}")).await;
    assert_eq!(
        (report.datasets["t"].unreadable, db.list("SELECT k FROM t ORDER BY k")),
        (3, "NULL NULL a".to_owned())
    );
}

#[tokio::test]
async fn a_key_that_is_unique_only_in_another_collation_takes_no_other_row() {
    let db = Db::new(
        "CREATE TABLE t (k TEXT COLLATE NOCASE, at, PRIMARY KEY (k COLLATE BINARY)) WITHOUT ROWID;
         INSERT INTO t VALUES ('a', $OLD), ('A', $NEW), ('b', $OLD)",
    );
    assert_eq!(db.run(POLICY).await.datasets["t"].failed, 1);
    assert_eq!(db.list("SELECT k FROM t"), "A a");
}

#[tokio::test]
async fn a_subject_is_found_however_it_is_typed_and_stored() {
    let db = Db::new(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, who, at);
         INSERT INTO t VALUES (1, 42, $OLD), (2, 42.0, $OLD), (3, '042', $OLD), (4, 420, $OLD), (5, '42', $OLD),
           (6, '0f8fad5b-d9cb-469f-a165-70867728950e', $OLD), (7, x'0f8fad5bd9cb469fa16570867728950e', $OLD)",
    );
    let policy = format!("{POLICY}subject = 'WHO'");
    assert_eq!(db.hold(&policy, Scope::subjects(["042"])).await, 4);
    assert_eq!(db.hold(&policy, Scope::subjects(["0F8FAD5B-D9CB-469F-A165-70867728950E"])).await, 2);
    db.run(&policy).await;
    assert_eq!(db.list("SELECT id FROM t"), "1 2 3 5 6 7");
}

#[tokio::test]
async fn personal_keys_and_content_are_not_in_the_evidence() {
    for dataset in ["personal_key = true", "subject = 'email'"] {
        let db = Db::new(
            "CREATE TABLE t (email TEXT PRIMARY KEY, at, note); CREATE TABLE c (email TEXT, n INT, PRIMARY KEY (email, n));
             INSERT INTO t VALUES ('person@example.org', $OLD, 'private'); INSERT INTO c VALUES ('person@example.org', 1)",
        );
        let policy = format!("{POLICY}{dataset}\n[datasets.c]\nparent = {{ dataset = 't', via = 'email' }}");
        assert!(db.files_contain("person@example.org"));
        db.run(&policy).await;
        assert!(!db.files_contain("person@example.org") && !db.files_contain("private"));
        assert_eq!(
            db.bind(&policy)
                .await
                .explain("c", Key::new(["person@example.org", "1"]))
                .await
                .unwrap()
                .evidence
                .len(),
            1
        );
    }
}

#[tokio::test]
async fn quotes_and_sql_in_names_and_values_stay_data() {
    let db = Db::new(
        r#"CREATE TABLE "a""; DROP TABLE v; --" ("i'd?" TEXT PRIMARY KEY, "a.t]" TEXT, "se""lect" TEXT, "order" TEXT);
           CREATE TABLE "main.x" (id INTEGER PRIMARY KEY, "?1" TEXT REFERENCES "A""; DROP TABLE V; --"); CREATE TABLE v (x);
           CREATE TRIGGER "tr""g" AFTER UPDATE ON "a""; DROP TABLE v; --" BEGIN INSERT INTO v VALUES (1); END;
           INSERT INTO "a""; DROP TABLE v; --" VALUES ('1'' OR 1=1', $OLD, 'x''); DROP TABLE v; --', 'n'), ('2', $OLD, 'x', 'n'), ('%', $OLD, 'x', 'n');
           INSERT INTO "main.x" VALUES (1, '1'' OR 1=1'), (2, '2')"#,
    );
    let policy = r#"
        datasets."d'1" = { table = 'a"; DROP TABLE v; --', anonymize.order.value = "'; DROP TABLE v; --" }
        datasets.x = { table = "main.x", parent = { dataset = "d'1", via = "?1" } }
        rules = [{ id = "'", dataset = "d'1", from = "a.t]", after = "1 day", when.'se"lect' = "x'); DROP TABLE v; --" },
                 { id = '"', dataset = "d'1", from = "a.t]", after = "1 day", action = "anonymize" }]"#;
    assert_eq!(db.hold(policy, Scope::dataset("d'1").key("%")).await, 1);
    assert!(db.run(policy).await.is_clean());
    assert_eq!(
        db.list(r#"SELECT "i'd?" || "order" FROM "a""; DROP TABLE v; --""#),
        "2'; DROP TABLE v; -- %n"
    );
    assert_eq!(
        (db.list(r#"SELECT id FROM "main.x""#), db.list("SELECT x FROM v")),
        ("2".to_owned(), "1".to_owned())
    );
}

#[tokio::test]
async fn rows_that_match_twice_do_not_hide_others_from_the_count() {
    let db = Db::new(&format!(
        "CREATE TABLE t (k TEXT COLLATE NOCASE NOT NULL, at, PRIMARY KEY (k COLLATE BINARY));
         {0} INSERT INTO t SELECT CASE i WHEN 800 THEN 'ab' WHEN 1400 THEN 'AB' ELSE i END, $OLD FROM n;
         INSERT INTO t VALUES ('Ab', $NEW), ('aB', $NEW)",
        numbers(1_700)
    ));
    db.run(POLICY).await;
    assert_eq!(db.list("SELECT k FROM t WHERE at LIKE '2025%' ORDER BY k COLLATE BINARY"), "Ab aB");
}

#[tokio::test]
async fn a_key_between_two_integers_does_not_go_with_them() {
    let db = Db::new(
        "CREATE TABLE t (id INT PRIMARY KEY, at TEXT);
         WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 100)
         INSERT INTO t SELECT i, '2000-01-01' FROM n;
         INSERT INTO t VALUES (50.5, '2999-01-01'), (9223372036854775807, '2000-01-01')",
    );
    let report = db.run(POLICY).await;
    assert_eq!((report.datasets["t"].disposed, db.list("SELECT count(*) FROM t")), (101, "1".to_owned()));
    assert_eq!(db.list("SELECT count(*) FROM retention_audit WHERE key_data IS NOT NULL"), "1");
}
