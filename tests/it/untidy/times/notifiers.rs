//! A program for notifications that never ends.
#![cfg(unix)]

use std::io::{BufRead, BufReader};

use crate::command::{json, retention};
use crate::db::{Db, Kind, POLICY};

#[tokio::test]
async fn jobs_and_shutdown_go_on_beside_a_program_that_hangs() {
    let db = Db::new(
        Kind::Rusqlite,
        "CREATE TABLE t (id integer PRIMARY KEY, at); INSERT INTO t VALUES (1, $OLD)",
    )
    .await;
    let policy = format!("{POLICY}[jobs.often]\ncron = '* * * * * *'");
    let mut daemon = retention(&db, &policy, "daemon --exec /bin/sleep 3600").spawn().unwrap();
    let runs = BufReader::new(daemon.stdout.as_mut().unwrap()).lines().take(3).count();
    std::process::Command::new("sh")
        .args(["-c", "kill -TERM $0", &daemon.id().to_string()])
        .status()
        .unwrap();
    // The program shares the daemon's standard error, so this also waits for it to be killed.
    let output = daemon.wait_with_output().unwrap();
    assert_eq!((runs, output.status.code()), (3, Some(0)));
    // No job had to wait for the program to be given up on.
    assert!(!String::from_utf8_lossy(&output.stderr).contains("was not delivered"));
    let waiting = json(&retention(&db, &policy, "notify --json").output().unwrap());
    assert_eq!(waiting[0]["topic"]["kind"], "disposal_done");
}
