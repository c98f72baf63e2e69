use retention_core::Error;

use crate::support::{Db, POLICY, actor};

#[tokio::test]
async fn check_plan_and_run_all_warn_of_a_policy_that_is_probably_wrong() {
    let cases = [
        (POLICY.replace("days'", "days', when.status.not = 'disputed'"), "excludes no record"),
        (POLICY.replace("'at'", "'millis'") + "times.millis = 'unix_s'", "the unit is probably `unix_ms`"),
        (
            format!("{POLICY}[datasets.notes]\nparent = {{ dataset = 't', via = 'notable_id' }}"),
            "several tables",
        ),
    ];
    for (policy, expected) in cases {
        let db = Db::new(
            "CREATE TABLE t (id INTEGER PRIMARY KEY, at, status, millis); INSERT INTO t VALUES (1, $NEW, 'DISPUTED', 1600000000000);
             CREATE TABLE notes (id INTEGER PRIMARY KEY, notable_type, notable_id)",
        );
        let retention = db.bind(&policy).await;
        for warnings in [
            retention.check().await.unwrap(),
            retention.plan().await.unwrap().warnings,
            db.run(&policy).await.warnings,
        ] {
            assert!(warnings.len() == 1 && warnings[0].message.contains(expected), "{warnings:?}");
        }
        assert!(db.bind(POLICY).await.check().await.unwrap().is_empty());
    }
}

#[tokio::test]
async fn a_soft_delete_never_writes_text_among_numbers() {
    for (rows, times) in [
        ("(1, $OLD, NULL), (2, $OLD, 1600000000000)", ""),
        ("(1, 1600000000000, NULL)", "times.at = 'unix_ms'"),
    ] {
        let db = Db::new(&format!(
            "CREATE TABLE t (id INTEGER PRIMARY KEY, at DATETIME, gone DATETIME); INSERT INTO t VALUES {rows}"
        ));
        let policy = POLICY.replace("days'", "days', action = 'soft_delete'")
            + &format!("soft_delete = 'gone'\n{times}\n");
        assert!(matches!(db.bind(&policy).await.run(&actor()).await, Err(Error::Policy(_))));
        db.run(&(policy + "times.gone = 'unix_ms'")).await;
        assert_eq!(db.list("SELECT DISTINCT typeof(gone) FROM t"), "integer");
    }
}
