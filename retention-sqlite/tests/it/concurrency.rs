use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use retention_core::store::ErrorKind;
use retention_core::{Error, Policy, Retention};
use retention_sqlite::SqliteStore;

use crate::support::{Db, POLICY, actor, numbers};

const ONE_ROW: &str = "CREATE TABLE t (id INTEGER PRIMARY KEY, at); INSERT INTO t VALUES (1, $OLD)";

/// The runtime has one thread, so the lock is released only if waiting for it leaves that thread free.
#[tokio::test(flavor = "current_thread")]
async fn waiting_for_a_lock_does_not_block_the_runtime() {
    let db = Db::new(ONE_ROW);
    let retention = db.bind(POLICY).await;
    let application = db.connect();
    application.execute_batch("BEGIN EXCLUSIVE").unwrap();
    let run = tokio::spawn(async move { retention.run(&actor()).await });
    tokio::time::sleep(Duration::from_millis(200)).await;
    assert!(!run.is_finished());
    application.execute_batch("COMMIT").unwrap();
    assert_eq!(run.await.unwrap().unwrap().datasets["t"].disposed, 1);
}

#[tokio::test]
async fn a_lock_that_is_never_released_is_a_clear_error() {
    let db = Db::new(ONE_ROW);
    let store = SqliteStore::open(&db.path).await.unwrap().with_busy_timeout(Duration::from_millis(50));
    let retention = Retention::builder(Policy::from_toml(&format!("version = 1\n{POLICY}")).unwrap(), store)
        .build()
        .await
        .unwrap();
    let application = db.connect();
    application.execute_batch("BEGIN IMMEDIATE").unwrap();
    assert!(
        matches!(retention.run(&actor()).await, Err(Error::Store(error)) if error.kind() == ErrorKind::Busy)
    );
    application.execute_batch("COMMIT").unwrap();
    assert_eq!(retention.run(&actor()).await.unwrap().datasets["t"].disposed, 1);
}

async fn purge_beside_inserts(mode: &str, rows: u32) {
    let db = Db::new(&format!(
        "PRAGMA journal_mode = {mode}; CREATE TABLE t (id INTEGER PRIMARY KEY, at); {} INSERT INTO t SELECT i, $OLD FROM n",
        numbers(rows)
    ));
    let application = db.connect();
    let finished = Arc::new(AtomicBool::new(false));
    application.busy_timeout(Duration::from_secs(1)).unwrap();
    let stop = Arc::clone(&finished);
    let inserts = std::thread::spawn(move || {
        let mut inserted = 0;
        while !stop.load(Ordering::Relaxed) {
            inserted += application.execute("INSERT INTO t VALUES (NULL, '2999-01-01')", []).unwrap();
            std::thread::sleep(Duration::from_millis(5));
        }
        inserted
    });
    let policy = Policy::from_toml(&format!("version = 1\n{POLICY}")).unwrap();
    let report = Retention::builder(policy, SqliteStore::open(&db.path).await.unwrap())
        .build()
        .await
        .unwrap()
        .run(&actor())
        .await;
    finished.store(true, Ordering::Relaxed);
    assert_eq!(report.unwrap().datasets["t"].disposed, u64::from(rows));
    let inserted = inserts.join().unwrap();
    assert_eq!(db.list("SELECT count(*) FROM t"), inserted.to_string());
}

#[tokio::test]
async fn no_insert_fails_while_a_million_rows_are_purged() {
    purge_beside_inserts("WAL", 1_000_000).await;
}

#[tokio::test]
async fn no_insert_fails_with_a_rollback_journal_either() {
    purge_beside_inserts("DELETE", 200_000).await;
}
