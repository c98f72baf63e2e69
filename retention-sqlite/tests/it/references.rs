use retention_core::{Error, Refusal, Scope, Test};

use crate::support::{Db, POLICY, actor};

#[tokio::test]
async fn no_foreign_key_action_ever_fires() {
    for action in
        ["RESTRICT", "CASCADE", "SET NULL", "SET DEFAULT", "NO ACTION DEFERRABLE INITIALLY DEFERRED"]
    {
        let db = Db::new(&format!(
            "CREATE TABLE t (id INTEGER PRIMARY KEY, at); CREATE TABLE other (t REFERENCES T ON DELETE {action});
             INSERT INTO t VALUES (1, $OLD), (2, $OLD); INSERT INTO other VALUES (1), (NULL)"
        ));
        let report = db.run(POLICY).await;
        assert!(report.is_clean() && report.datasets["t"].blocked == 1, "{action}: {report}");
        assert_eq!(
            (db.list("SELECT id FROM t"), db.list("SELECT t FROM other")),
            ("1".to_owned(), "1 NULL".to_owned())
        );
    }
}

#[tokio::test]
async fn references_match_as_sqlites_own_do() {
    // In each case the referring value means the first row, and only that.
    let cases = [
        ("TEXT COLLATE NOCASE", "'abc'", "'abd'", "TEXT", "'ABC'"),
        ("TEXT", "'abc'", "'ABC'", "TEXT COLLATE NOCASE", "'abc'"),
        ("TEXT", "'42'", "'042'", "INTEGER", "42"),
        ("TEXT", "'42'", "'43'", "", "42"),
        ("INTEGER", "42", "43", "TEXT", "'042'"),
    ];
    for (kind, meant, other, referring, value) in cases {
        let db = Db::new(&format!(
            "CREATE TABLE t (k {kind} PRIMARY KEY, at, n); CREATE TABLE c (id INTEGER PRIMARY KEY, k {referring} REFERENCES t);
             INSERT INTO t VALUES ({meant}, $NEW, 1), ({other}, $OLD, 2); INSERT INTO c VALUES (1, {value})"
        ));
        let family = format!("{POLICY}[datasets.c]\nparent = {{ dataset = 't', via = 'k' }}");
        assert_eq!(db.run(&family).await.datasets["c"].due, 0, "{kind} from {referring}");
        db.execute("UPDATE t SET at = $OLD");
        assert_eq!(db.run(POLICY).await.datasets["t"].blocked, 1, "{kind} from {referring}");
        assert_eq!(db.run(&family).await.datasets["c"].disposed, 1, "{kind} from {referring}");
    }
}

#[tokio::test]
async fn a_reference_to_another_unique_key_blocks_too() {
    let db = Db::new(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, a, b, at, UNIQUE (a, b));
         CREATE TABLE other (x, y, FOREIGN KEY (y, x) REFERENCES t (b, a) ON DELETE CASCADE);
         INSERT INTO t VALUES (1, 1, 2, $OLD), (2, 2, 1, $OLD); INSERT INTO other VALUES (1, 2)",
    );
    db.run(POLICY).await;
    assert_eq!(db.list("SELECT id FROM t"), "1");
}

#[tokio::test]
async fn a_circle_that_cannot_be_broken_is_blocked() {
    let db = Db::new(
        "PRAGMA foreign_keys = OFF; CREATE TABLE t (id INTEGER PRIMARY KEY, at, first NOT NULL REFERENCES c);
         CREATE TABLE c (id INTEGER PRIMARY KEY, t NOT NULL REFERENCES t); INSERT INTO t VALUES (1, $OLD, 1); INSERT INTO c VALUES (1, 1)",
    );
    let report = db.run(&format!("{POLICY}[datasets.c]\nparent = {{ dataset = 't', via = 't' }}")).await;
    assert!(report.datasets["c"].blocked == 1 && report.to_string().contains("circle"), "{report}");
}

#[tokio::test]
async fn a_hold_on_a_column_or_table_that_is_renamed_stops_the_run() {
    let cases = [
        (
            Scope::dataset("t").when("status", Test::is("disputed")),
            "ALTER TABLE t RENAME status TO state",
            "subject = 'who'",
        ),
        (
            Scope::dataset("t").when("status", Test::is("disputed")),
            "ALTER TABLE t DROP status",
            "subject = 'who'",
        ),
        (Scope::subjects(["7"]), "ALTER TABLE t RENAME TO u", "table = 'u'"),
    ];
    for (scope, change, dataset) in cases {
        let db = Db::new(
            "CREATE TABLE t (id INTEGER PRIMARY KEY, at, status, who); INSERT INTO t VALUES (1, $OLD, 'disputed', 7)",
        );
        db.hold(&format!("{POLICY}subject = 'who'"), scope).await;
        db.execute(change);
        let error = db.bind(&format!("{POLICY}{dataset}")).await.run(&actor()).await.unwrap_err();
        assert!(matches!(error, Error::Refused(Refusal::HoldWouldLapse { .. })), "{change}: {error}");
    }
}

#[tokio::test]
async fn a_hold_reaches_a_child_that_stores_the_key_in_another_type() {
    let db = Db::new(
        "CREATE TABLE p (id PRIMARY KEY); CREATE TABLE t (id INTEGER PRIMARY KEY, p INTEGER, at);
         INSERT INTO p VALUES ('1'); INSERT INTO t VALUES (1, 1, $OLD)",
    );
    let policy = format!("{POLICY}parent = {{ dataset = 'p', via = 'p' }}\n[datasets.p]");
    db.hold(&policy, Scope::dataset("p")).await;
    assert_eq!(db.run(&policy).await.datasets["t"].held, 1);
}

#[tokio::test]
async fn no_other_change_of_policy_ends_a_hold_silently() {
    let cases = [
        (Some(Scope::subjects(["7"])), "[datasets.m]\nsubject = 'who'", "side_effects = ['m']"),
        (
            Some(Scope::dataset("t").when("at", Test::is("2024-12-11T12:00:00Z"))),
            "",
            "times.at.zone = 'Europe/Paris'",
        ),
        (None, "hold_flag = 'flag'", ""),
    ];
    for (scope, before, after) in cases {
        let db = Db::new(
            "CREATE TABLE t (id INTEGER PRIMARY KEY, at, flag); CREATE TABLE m (id INTEGER PRIMARY KEY, who); INSERT INTO t VALUES (1, $OLD, 1)",
        );
        match &scope {
            Some(scope) => assert!(db.hold(&format!("{POLICY}{before}"), scope.clone()).await <= 1),
            None => assert_eq!(db.run(&format!("{POLICY}{before}")).await.datasets["t"].held, 1),
        }
        let retention = db.bind(&format!("{POLICY}{after}")).await;
        for result in [retention.run(&actor()).await, retention.delete(&actor(), "t", 1, "why").await] {
            assert!(
                matches!(
                    result,
                    Err(Error::Refused(Refusal::HoldWouldLapse { .. } | Refusal::FlagWouldLapse { .. }))
                ),
                "{before}"
            );
        }
        db.execute("UPDATE t SET flag = 0");
        assert_eq!(retention.run(&actor()).await.is_ok(), scope.is_none());
    }
}

#[tokio::test]
async fn a_rule_cannot_be_cut_short_through_a_generated_or_detached_column() {
    let db = Db::new(
        "CREATE TABLE p (id INTEGER PRIMARY KEY); CREATE TABLE t (id INTEGER PRIMARY KEY, at, meta, p REFERENCES p, kind AS (meta || p))",
    );
    let longer = |column: &str| {
        POLICY.replace(
            "}]",
            &format!("}}, {{ id = 'l', dataset = 't', when.{column} = 1, from = 'at', after = '9 years' }}]"),
        )
    };
    let detach = "[datasets.p]\ndetach = ['t.p']";
    for policy in [longer("kind") + "anonymize.meta = 'null'", longer("kind") + detach, longer("p") + detach]
    {
        assert!(
            db.bind(&policy).await.check().await.unwrap_err().to_string().contains("how long"),
            "{policy}"
        );
    }
    db.bind(&(longer("meta") + detach)).await.check().await.unwrap();
}
