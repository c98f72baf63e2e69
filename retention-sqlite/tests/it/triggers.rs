use retention_core::Scope;

use crate::support::{Db, POLICY};

const TABLES: &str = "CREATE TABLE t (id INTEGER PRIMARY KEY, at, name TEXT, touched INT DEFAULT 0);
    CREATE TABLE u (id INTEGER PRIMARY KEY, at); CREATE TABLE log (id PRIMARY KEY, n) WITHOUT ROWID;
    INSERT INTO t (id, at, name) VALUES (1, $OLD, 'a'), (2, $OLD, 'b'), (3, $OLD, 'c'), (4, $NEW, 'd');
    INSERT INTO u VALUES (1, $OLD), (2, $NEW); INSERT INTO log VALUES (0, 0);";

const BOTH: &str =
    "rules = [{ id = 'r', dataset = '*', from = 'at', after = '30 days' }]\n[datasets.u]\n[datasets.t]\n";

fn anonymizing(how: &str) -> String {
    POLICY.replace("days'", "days', action = 'anonymize'") + &format!("anonymize.name = '{how}'")
}

#[tokio::test]
async fn a_delete_that_a_trigger_stops_or_widens_fails_alone_and_without_evidence() {
    let triggers = [
        ("BEFORE", "SELECT RAISE(ABORT, 'no')"),
        ("BEFORE", "SELECT RAISE(ROLLBACK, 'no')"),
        ("AFTER", "SELECT RAISE(FAIL, 'no')"),
        ("BEFORE", "SELECT RAISE(IGNORE)"),
        ("BEFORE", "UPDATE t SET touched = 1 WHERE id = OLD.id; SELECT RAISE(IGNORE)"),
        ("BEFORE", "SELECT json(OLD.name)"),
        ("AFTER", "INSERT INTO t VALUES (OLD.id, OLD.at, OLD.name, 0)"),
        ("AFTER", "DELETE FROM t WHERE id = 4"),
        ("AFTER", "UPDATE t SET touched = 1 WHERE id = 4"),
        ("AFTER", "DELETE FROM u WHERE id = 2"),
        ("AFTER", "REPLACE INTO u VALUES (2, NULL)"),
        ("AFTER", "REPLACE INTO t VALUES (4, NULL, NULL, 1)"),
        ("AFTER", "UPDATE log SET n = 1"),
        ("AFTER", "DELETE FROM retention_state"),
    ];
    for (when, body) in triggers {
        let db = Db::new(TABLES);
        db.hold(BOTH, Scope::dataset("u").key(2)).await;
        db.execute(&format!("CREATE TRIGGER g {when} DELETE ON t WHEN OLD.id = 2 BEGIN {body}; END"));
        let report = db.run(BOTH).await;
        let t = &report.datasets["t"];
        assert_eq!((t.due, t.disposed, t.failed, report.is_clean()), (3, 2, 1, false), "{body}: {report}");
        let left = "SELECT id || ':' || touched FROM t UNION ALL SELECT id || ':' || count(at) FROM u UNION ALL SELECT n FROM log";
        assert_eq!(db.list(left), "2:0 4:0 2:1 0", "{body}");
        assert!(db.bind(BOTH).await.explain("t", 2).await.unwrap().evidence.is_empty(), "{body}");
    }
}

#[tokio::test]
async fn triggers_may_log_and_keep_a_search_index_and_listed_tables_in_step() {
    let db = Db::new(&format!(
        "{TABLES} CREATE VIRTUAL TABLE search USING fts5(name); INSERT INTO search (rowid, name) SELECT id, name FROM t;
         CREATE TABLE totals (n); INSERT INTO totals VALUES (4);
         CREATE TRIGGER g AFTER DELETE ON t BEGIN
           INSERT OR REPLACE INTO log VALUES (OLD.id, 1); DELETE FROM search WHERE rowid = OLD.id; UPDATE totals SET n = n - 1;
         END"
    ));
    let policy = format!("{POLICY}side_effects = ['totals']");
    assert!(db.bind(&policy).await.check().await.unwrap()[0].message.contains("has triggers (`g`)"));
    let report = db.run(&policy).await;
    assert!(report.is_clean(), "{report}");
    assert_eq!(db.list("SELECT id FROM t UNION ALL SELECT name FROM search UNION ALL SELECT n FROM totals UNION ALL SELECT sum(n) FROM log"), "4 d 1 3");
}

#[tokio::test]
async fn a_cascade_from_a_listed_table_cannot_reach_a_dataset() {
    let db = Db::new(&format!(
        "{TABLES} ALTER TABLE u ADD log REFERENCES log ON DELETE CASCADE; UPDATE u SET log = 0;
         CREATE TRIGGER g AFTER DELETE ON t BEGIN DELETE FROM log; END"
    ));
    assert_eq!(db.run(&format!("{BOTH}side_effects = ['log']")).await.datasets["t"].failed, 3);
    assert_eq!(db.list("SELECT id FROM u"), "2");
}

#[tokio::test]
async fn an_update_trigger_may_touch_its_own_row_but_not_undo_the_change() {
    for (body, left) in [("touched = 1", "NULL NULL NULL d"), ("name = OLD.name", "a b c d")] {
        let db = Db::new(&format!(
            "{TABLES} CREATE TRIGGER g AFTER UPDATE ON t BEGIN UPDATE t SET {body} WHERE id = NEW.id; END"
        ));
        assert_eq!(db.run(&anonymizing("null")).await.is_clean(), left.starts_with("NULL"));
        assert_eq!(db.list("SELECT name FROM t"), left);
    }
}

#[tokio::test]
async fn on_conflict_replace_never_costs_a_row_and_a_checked_length_is_kept() {
    let db = Db::new(&format!(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, at, name TEXT NOT NULL UNIQUE ON CONFLICT REPLACE CHECK (length( \"name\" ) < 3));
         {} INSERT INTO t SELECT i, $OLD, printf('%02x', i) FROM n",
        crate::support::numbers(150)
    ));
    let report = db.run(&anonymizing("pseudonym")).await;
    assert!(report.is_clean(), "{report}");
    assert_eq!(db.list("SELECT count(*) FROM t WHERE name <> printf('%02x', id)"), "150");
}

#[tokio::test]
async fn a_huge_family_that_a_trigger_keeps_refilling_fails_and_the_run_ends() {
    let db = Db::new(&format!(
        "{TABLES} CREATE TABLE c (id INTEGER PRIMARY KEY AUTOINCREMENT, t); {} INSERT INTO c SELECT i, 1 FROM n;
         CREATE TRIGGER g AFTER DELETE ON c BEGIN INSERT INTO c VALUES (NULL, OLD.t); END",
        crate::support::numbers(20)
    ));
    let retention = db.bind(&format!("{POLICY}[datasets.c]\nparent = {{ dataset = 't', via = 't' }}")).await;
    let report = retention
        .run_with(&crate::support::actor(), &retention_core::RunOptions::new().family_size(16))
        .await
        .unwrap();
    assert_eq!((report.datasets["t"].failed, db.list("SELECT id FROM t")), (1, "1 4".to_owned()));
}

#[tokio::test]
async fn a_table_that_forbids_deletion_lets_through_only_its_own_announced_disposals() {
    let forbid = |table| {
        format!(
            "CREATE TRIGGER forbid_{table} BEFORE DELETE ON {table} WHEN NOT EXISTS (SELECT 1 FROM retention_state WHERE kind = 'disposing')
             BEGIN SELECT RAISE(ABORT, 'no'); END;"
        )
    };
    let db = Db::new(&format!("{TABLES}{}{}", forbid("t"), forbid("u")));
    let family = |announce| {
        format!(
            "{POLICY}announce = true\n[datasets.u]\nparent = {{ dataset = 't', via = 'id' }}\nannounce = {announce}"
        )
    };
    assert_eq!(db.run(&family(false)).await.datasets["t"].failed, 2);
    assert_eq!(db.list("SELECT id FROM t UNION ALL SELECT id FROM u"), "1 2 4 1 2");
    assert!(db.run(&family(true)).await.is_clean());
    assert_eq!(db.list("SELECT id FROM t"), "4");
}

#[tokio::test]
async fn a_correction_is_announced_too() {
    use retention_core::{NewCorrection, NewSubjectRequest, SubjectKind};
    let db = Db::new(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, at TEXT, city TEXT); INSERT INTO t VALUES (1, $NEW, 'old');
         CREATE TRIGGER forbid BEFORE UPDATE ON t WHEN NOT EXISTS (SELECT 1 FROM retention_state WHERE kind = 'disposing')
         BEGIN SELECT RAISE(ABORT, 'no'); END;",
    );
    for (announce, city) in [(false, "old"), (true, "new")] {
        let retention = db.bind(&format!("{POLICY}subject = 'id'\nannounce = {announce}")).await;
        let actor = crate::support::actor();
        let requests = retention.subject_requests();
        let id =
            requests.open(&actor, NewSubjectRequest::new(SubjectKind::Correction, "1")).await.unwrap().id;
        requests.verify(&actor, id, "in person").await.unwrap();
        let corrected = requests.correct(&actor, id, NewCorrection::new("t", 1).set("city", "new")).await;
        assert_eq!((corrected.is_ok(), db.list("SELECT city FROM t")), (announce, city.to_owned()));
    }
    assert_eq!(db.list("SELECT count(*) FROM retention_state WHERE kind = 'disposing'"), "0");
}
