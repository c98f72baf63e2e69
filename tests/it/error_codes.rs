//! Errors, and the failures in a run's report, have codes that programs can match on.

use retention_core::{ErrorCode, HoldId, NewHold, RunOptions, Scope};

use crate::command::{json, retention};
use crate::db::{Db, Kind, POLICY, actor};

const TABLE: &str =
    "CREATE TABLE t (id integer PRIMARY KEY, at date); INSERT INTO t VALUES (1, $OLD), (2, $OLD)";

#[tokio::test]
async fn each_kind_of_mistake_has_its_own_code() {
    let db = Db::new(Kind::Rusqlite, TABLE).await;
    let app = db.bind(POLICY).await;
    app.holds().place(&actor(), NewHold::new(Scope::dataset("t").key(1), "case", "why")).await.unwrap();
    let errors = [
        (app.explain("nothing", 1).await.unwrap_err(), ErrorCode::UnknownDataset),
        (app.explain("t", 3).await.unwrap_err(), ErrorCode::RecordNotFound),
        (app.holds().get(HoldId(9)).await.unwrap_err(), ErrorCode::NotFound),
        (app.delete(&actor(), "t", 2, " ").await.unwrap_err(), ErrorCode::InvalidText),
        (app.delete(&actor(), "t", 1, "asked").await.unwrap_err(), ErrorCode::Held),
        (app.plan_with(&RunOptions::new().batch_size(0)).await.unwrap_err(), ErrorCode::InvalidOption),
        (app.certificates().for_run(&actor(), 1).await.unwrap_err(), ErrorCode::MissingSigningKey),
    ];
    for (error, code) in errors {
        assert_eq!(error.code(), code, "{error}");
        assert!(!error.is_retryable() && !error.to_string().ends_with(']'), "{error}");
    }
}

#[tokio::test]
async fn a_record_that_the_database_rejects_is_a_failure_with_a_code() {
    let trigger = "CREATE TRIGGER no BEFORE DELETE ON t WHEN old.id = 2 BEGIN SELECT RAISE(ABORT, 'no'); END";
    let db = Db::new(Kind::Rusqlite, &format!("{TABLE}; {trigger}")).await;
    let failures = db.bind(POLICY).await.run(&actor()).await.unwrap().failures();
    let found: Vec<_> =
        failures.into_iter().map(|failure| (failure.code, failure.dataset, failure.key)).collect();
    assert_eq!(found, [(ErrorCode::Rejected, Some("t".to_owned()), Some(vec!["2".to_owned()]))]);
    assert_eq!(db.ids("t").await, "2");
}

#[tokio::test]
async fn the_command_prints_the_code_beside_the_kind() {
    let db = Db::new(Kind::Rusqlite, TABLE).await;
    let output = json(&retention(&db, POLICY, "explain nothing 1 --json").output().unwrap());
    assert_eq!(
        (&output["error"]["kind"], &output["error"]["code"]),
        (&"input".into(), &"unknown_dataset".into())
    );
}
