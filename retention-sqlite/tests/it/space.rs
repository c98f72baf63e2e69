use retention_core::RunOptions;

use crate::support::{Db, POLICY, actor, numbers};

const MARKER: &str = "CONFIDENTIAL";

/// 100 MB in old rows, short and long, and one new row.
fn filled(mode: &str) -> Db {
    Db::new(&format!(
        "PRAGMA journal_mode = {mode}; CREATE TABLE t (id INTEGER PRIMARY KEY, at, body);
         {} INSERT INTO t SELECT i, $OLD, replace(hex(zeroblob(iif(i % 2, 5, 8400))), '00', '{MARKER}') FROM n;
         INSERT INTO t VALUES (9999, $NEW, 'kept')",
        numbers(2_000)
    ))
}

#[tokio::test]
async fn purged_text_is_gone_from_the_file_and_its_log() {
    for mode in ["WAL", "DELETE"] {
        let db = filled(mode);
        // The application's open connection keeps the log from being removed on close.
        let application = db.connect();
        application
            .execute_batch("PRAGMA secure_delete = ON; UPDATE t SET body = body || '.' WHERE id < 9")
            .unwrap();
        let size = || std::fs::metadata(&db.path).unwrap().len();
        let before = size();
        assert!(before > 100_000_000 && db.files_contain(MARKER));

        let space = db.run(POLICY).await.space.unwrap();
        assert!(!db.files_contain(MARKER), "{mode}");
        assert!(
            space.log_cleared
                && space.free_bytes > 100_000_000
                && space.returned_bytes == 0
                && size() >= before,
            "{space:?}"
        );

        let before = size();
        let space = db
            .bind(POLICY)
            .await
            .run_with(&actor(), &RunOptions::new().compact(true))
            .await
            .unwrap()
            .space
            .unwrap();
        assert_eq!((space.free_bytes, space.returned_bytes), (0, before - size()));
        assert!(size() < 100_000 && db.list("SELECT body FROM t") == "kept");
    }
}

#[tokio::test]
async fn a_reader_that_pins_the_log_is_reported_and_the_next_run_clears_it() {
    let db = Db::new(&format!(
        "PRAGMA journal_mode = WAL; CREATE TABLE t (id INTEGER PRIMARY KEY, at, body); INSERT INTO t VALUES (1, $OLD, '{MARKER}')"
    ));
    let reader = db.connect();
    reader.execute_batch("BEGIN; SELECT count(*) FROM t").unwrap();
    let report = db.run(POLICY).await;
    assert!(!report.space.unwrap().log_cleared && report.warnings.len() == 1 && db.files_contain(MARKER));
    reader.execute_batch("COMMIT").unwrap();
    assert!(db.run(POLICY).await.space.unwrap().log_cleared && !db.files_contain(MARKER));
}

/// A connection without `secure_delete` leaves copies in places that no later `DELETE` touches.
#[tokio::test]
async fn compaction_removes_the_copies_that_the_application_left() {
    let db = Db::new(&format!(
        "PRAGMA secure_delete = OFF; CREATE TABLE t (id INTEGER PRIMARY KEY, at, body);
         {} INSERT INTO t SELECT i, iif(i < 500, $OLD, $NEW), iif(i < 500, '{MARKER}', 'kept') FROM n",
        numbers(1_000)
    ));
    db.run(POLICY).await;
    assert!(db.files_contain(MARKER), "the documented limit no longer holds");
    db.bind(POLICY).await.run_with(&actor(), &RunOptions::new().compact(true)).await.unwrap();
    assert!(!db.files_contain(MARKER));
}
