use retention_core::store::ErrorKind;
use retention_core::{Error, NewHold, Policy, Retention, Scope, Test};
use retention_sqlite::SqliteStore;

use crate::support::{Db, POLICY, actor};

const TABLES: &str = "
    CREATE TABLE t (id INTEGER PRIMARY KEY, at, n INTEGER, email TEXT NOT NULL UNIQUE, code TEXT UNIQUE, short VARCHAR(3),
                    upper AS (upper(email)), partial TEXT NOT NULL DEFAULT 'p');
    CREATE UNIQUE INDEX some ON t (partial) WHERE n > 0;
    CREATE TABLE c (id INTEGER PRIMARY KEY, t NOT NULL REFERENCES t, code REFERENCES t (code), n);
    CREATE TABLE keyless (at, name); CREATE VIEW v AS SELECT * FROM t; INSERT INTO t (id, at, email) VALUES (1, $OLD, 'e')";

#[tokio::test]
async fn a_policy_that_does_not_fit_the_schema_is_refused_and_changes_nothing() {
    let cases = [
        (
            "table = 'tt'",
            "line 4: datasets.t.table: the database has no ordinary table `tt`; did you mean `t`?",
        ),
        ("table = 'v'", "no ordinary table `v`"),
        ("table = 'sqlite_master'", "no ordinary table"),
        ("table = 'keyless'\nanonymize.name = 'null'", "has no key, so its rows cannot be anonymised"),
        ("table = 'c'", "line 2: rules[0].from: the table `c` has no column `at`"),
        ("subject = 'emial'", "did you mean `email`?"),
        ("key = 'n'", "nothing makes `n` unique"),
        ("key = 'partial'", "nothing makes `partial` unique"),
        ("dated_by = 'n'", "its unit is not declared"),
        ("soft_delete = 'partial'", "cannot be NULL"),
        ("anonymize.email = 'null'", "cannot be NULL"),
        ("anonymize.email = 'redact'", "is unique"),
        ("anonymize.ID = 'pseudonym'", "part of the key"),
        ("anonymize.code = 'null'", "target of a foreign key"),
        ("anonymize.upper = 'null'", "computed"),
        ("anonymize.n = 'redact'", "cannot hold that"),
        ("anonymize.short.value = 'long'", "too short"),
        ("detach = ['c.t']", "cannot be set to NULL"),
        ("detach = ['c.nope']", "has no column"),
        ("side_effects = ['t']", "may not change the dataset"),
        ("[datasets.T]", "same table"),
        ("[datasets.c]\nparent = { dataset = 't', via = 'code' }", "not to the parent's key"),
        ("[datasets.c]\nparent = { dataset = 't', via = ['t', 'n'] }", "does not match the parent's key"),
    ];
    let db = Db::new(TABLES);
    let before = std::fs::read(&db.path).unwrap();
    for (keys, expected) in cases {
        let error = db.bind(&format!("{POLICY}{keys}")).await.run(&actor()).await.unwrap_err();
        assert!(matches!(error, Error::Policy(_)) && error.to_string().contains(expected), "{keys}: {error}");
    }
    let retention = db.bind(POLICY).await;
    for scope in [
        Scope::dataset("u"),
        Scope::dataset("t").when("nope", Test::is(1)),
        Scope::dataset("t").key(retention_core::Key::new([1, 2])),
    ] {
        assert!(matches!(
            retention.holds().place(&actor(), NewHold::new(scope, "case", "why")).await,
            Err(Error::Input(_))
        ));
    }
    assert!(retention.holds().release(&actor(), "H1".parse().unwrap(), "why").await.is_err());
    assert!(retention.delete(&actor(), "t", 2, "why").await.is_err());
    assert!(std::fs::read(&db.path).unwrap() == before);
}

#[tokio::test]
async fn a_file_that_is_no_database_is_refused_untouched() {
    let directory = tempfile::TempDir::new().unwrap();
    let text = directory.path().join("notes.txt");
    let missing = directory.path().join("missing.db");
    std::fs::write(&text, "These are notes, and not a database.".repeat(9)).unwrap();
    for path in [&text, &missing, directory.path(), ":memory:".as_ref(), "".as_ref()] {
        let error = SqliteStore::open(path).await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Unavailable && error.to_string().starts_with("cannot open"),
            "{path:?}: {error}"
        );
    }
    assert_eq!(
        (std::fs::read(&text).unwrap().len(), std::fs::read_dir(&directory).unwrap().count()),
        (324, 1)
    );
}

#[tokio::test]
async fn newer_or_damaged_state_is_refused_untouched() {
    let cases = [
        ("UPDATE retention_meta SET format = 2", ErrorKind::NewerFormat),
        ("UPDATE retention_meta SET format = 2; DROP TABLE retention_marks", ErrorKind::NewerFormat),
        ("DROP TABLE retention_state", ErrorKind::Damaged),
        ("DROP TABLE retention_meta", ErrorKind::Damaged),
        ("DELETE FROM retention_meta", ErrorKind::Damaged),
        ("UPDATE retention_state SET body = '{' WHERE kind = 'hold'", ErrorKind::Damaged),
        (
            "UPDATE retention_state SET body = json_set(body, '$.hold.scope.or_also', 1) WHERE kind = 'hold'",
            ErrorKind::Damaged,
        ),
    ];
    for (damage, kind) in cases {
        let db = Db::new(TABLES);
        db.hold(POLICY, Scope::all()).await;
        let retention = db.bind(POLICY).await;
        db.execute(damage);
        let before = std::fs::read(&db.path).unwrap();
        for result in [retention.plan().await, retention.run(&actor()).await] {
            assert!(
                matches!(&result, Err(Error::Store(error)) if error.kind() == kind),
                "{damage}: {result:?}"
            );
        }
        assert!(std::fs::read(&db.path).unwrap() == before, "{damage}");
    }
}

#[tokio::test]
async fn a_read_only_connection_can_plan_but_not_run() {
    let db = Db::new(TABLES);
    let policy = Policy::from_toml(&format!("version = 1\n{POLICY}")).unwrap();
    let retention = Retention::builder(policy, SqliteStore::open_read_only(&db.path).await.unwrap())
        .build()
        .await
        .unwrap();
    assert_eq!(retention.plan().await.unwrap().datasets["t"].due, 1);
    assert!(
        retention.explain("t", 1).await.unwrap().verdict.is_some()
            && retention.holds().list().await.unwrap().is_empty()
    );
    assert!(
        matches!(retention.run(&actor()).await, Err(Error::Store(error)) if error.kind() == ErrorKind::ReadOnly)
    );
}

#[tokio::test]
async fn a_database_that_has_become_read_only_refuses_the_run() {
    let db = Db::new(TABLES);
    db.run(&POLICY.replace("30 days", "30 years")).await;
    let policy = Policy::from_toml(&format!("version = 1\n{POLICY}")).unwrap();
    let store = SqliteStore::open_read_only(&db.path).await.unwrap();
    let refused = Retention::builder(policy, store).build().await.unwrap().run(&actor()).await;
    assert!(
        matches!(&refused, Err(Error::Store(error)) if error.kind() == ErrorKind::ReadOnly),
        "{refused:?}"
    );
}

#[tokio::test]
async fn a_hold_or_exception_that_the_register_has_lost_keeps_everything_until_it_is_ended() {
    use retention_core::{Actor, ExceptionId, HoldId, NewException, NewHold, Scope, Term};
    let db = Db::new(TABLES);
    let retention = db.bind(POLICY).await;
    let scope = || Scope::dataset("t").key(999);
    for _ in 0..2 {
        retention.holds().place(&actor(), NewHold::new(scope(), "case", "why")).await.unwrap();
    }
    let until = Term::Until("2025-06-01T00:00:00Z".parse().unwrap());
    let exception = NewException::new(scope(), until, "why").assessed("low", "none");
    retention.exceptions().request(&Actor::new("asker"), exception).await.unwrap();
    db.connect()
        .execute_batch("DELETE FROM retention_state WHERE kind IN ('hold', 'exception') AND id LIKE '%1'")
        .unwrap();

    let report = retention.run(&actor()).await.unwrap();
    assert_eq!(report.datasets["t"].disposed, 0);
    assert_eq!(
        (retention.holds().list().await.unwrap().len(), retention.exceptions().list().await.unwrap().len()),
        (2, 1)
    );
    assert_eq!(retention.report(&actor(), &Default::default()).await.unwrap().holds_maintained, Some(0.5));
    for warning in ["hold H1 is missing", "exception X1 is missing"] {
        assert!(report.to_string().contains(warning), "{report}");
    }
    retention.exceptions().revoke(&actor(), ExceptionId(1), "never granted").await.unwrap();
    let counts = &retention.run(&actor()).await.unwrap().datasets["t"];
    assert_eq!((counts.disposed, counts.held), (0, 1));
    assert!(matches!(retention.holds().release(&actor(), HoldId(3), "typo").await, Err(Error::NotFound(_))));
    retention.holds().release(&actor(), HoldId(1), "placed anew").await.unwrap();
    let report = retention.run(&actor()).await.unwrap();
    assert_eq!((report.datasets["t"].disposed, report.to_string().contains("missing")), (1, false));
    assert!(retention.verify_trail().await.unwrap().valid);
}

#[tokio::test]
async fn a_hold_is_missed_even_if_the_count_of_holds_goes_with_it() {
    for (loss, is_refused) in
        [("WHERE kind = 'counter' OR (kind = 'hold' AND id LIKE '%1')", false), ("", true)]
    {
        let db = Db::new(TABLES);
        let retention = db.bind(POLICY).await;
        for key in [1, 999] {
            let hold =
                retention_core::NewHold::new(retention_core::Scope::dataset("t").key(key), "case", "why");
            retention.holds().place(&actor(), hold).await.unwrap();
        }
        db.connect().execute_batch(&format!("DELETE FROM retention_state {loss}")).unwrap();
        let run = retention.run(&actor()).await;
        assert_eq!(
            matches!(&run, Err(Error::Store(error)) if error.kind() == ErrorKind::Damaged),
            is_refused,
            "{run:?}"
        );
        assert_eq!(db.list("SELECT count(*) FROM t WHERE id = 1"), "1");
    }
}
