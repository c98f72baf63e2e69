//! Workers in processes of their own.

use std::collections::BTreeSet;
use std::process::Child;

use retention_core::{NewHold, Scope};

use crate::command::{json, printed, retention};
use crate::db::{Db, Kind, POLICY, Session, actor, until};

fn policy() -> String {
    format!("{POLICY}subject = 'id'\n[datasets.c]\nparent = {{ dataset = 't', via = 't' }}\n")
}

pub async fn fill(db: &Db, rows: u32) {
    db.app
        .execute(&format!(
            "CREATE TABLE t (id int PRIMARY KEY, at date); CREATE TABLE c (id int PRIMARY KEY, t int, FOREIGN KEY (t) REFERENCES t (id));
             CREATE INDEX i ON c (t); INSERT INTO t SELECT i, $OLD FROM {0}; INSERT INTO c SELECT i, i FROM {0}",
            db.numbers(rows)
        ))
        .await;
}

/// Waits for the workers, and returns how many records of `t` each disposed of.
fn finish(workers: Vec<Child>) -> Vec<u64> {
    let disposed = |worker: Child| {
        let output = worker.wait_with_output().unwrap();
        assert!(output.status.success(), "{}", printed(&output));
        json(&output)["datasets"]["t"]["disposed"].as_u64().unwrap()
    };
    workers.into_iter().map(disposed).collect()
}

on_servers!(every_row_seen_after_its_hold_is_there_at_the_end and sqlite);
async fn every_row_seen_after_its_hold_is_there_at_the_end(kind: Kind) {
    const ROWS: u32 = 5_000;
    const HOLDS: u32 = 200;
    let db = Db::new(kind, if kind == Kind::Rusqlite { "PRAGMA journal_mode = WAL" } else { "" }).await;
    fill(&db, 1).await;
    db.app.execute("CREATE TABLE later (id int PRIMARY KEY)").await;
    // The holds come from a newer policy than the workers have.
    let counsel =
        db.bind(&(policy().replace("30 days", "31 days") + "[datasets.later]\nsubject = 'id'")).await;
    let mut placed = 0;
    let mut promised = BTreeSet::new();
    let mut disposed = 0;
    let mut rows = 1;
    let mut lead = 50;
    while placed < HOLDS {
        let more = format!("SELECT i + {rows} AS id FROM {}", db.numbers(ROWS));
        db.app
            .execute(&format!(
                "INSERT INTO t SELECT id, $OLD FROM ({more}) m; INSERT INTO c SELECT id, id FROM ({more}) m"
            ))
            .await;
        let workers = (0..3)
            .map(|_| retention(&db, &policy(), "run --json --batch-size 25").spawn().unwrap())
            .collect();
        until(&db.app, &format!("SELECT count(*) FROM t WHERE id = {}", rows + 1), "0").await;
        let mut last = rows;
        rows += ROWS;
        while placed < HOLDS {
            let ahead = format!("SELECT id FROM t WHERE id > {last} ORDER BY id LIMIT 1");
            let Some(id) = db
                .app
                .list(&ahead)
                .await
                .parse::<u32>()
                .ok()
                .map(|front| front + lead)
                .filter(|id| *id <= rows)
            else {
                break;
            };
            counsel
                .holds()
                .place(&actor(), NewHold::new(Scope::dataset("t").key(id), "case", "why"))
                .await
                .unwrap();
            let in_time = db.app.list(&format!("SELECT count(*) FROM t WHERE id = {id}")).await == "1";
            promised.extend(in_time.then_some(id));
            // The aim follows the workers, so that about half of the holds come just in time.
            placed += 1;
            last = id;
            lead = if in_time { lead * 2 / 3 } else { (lead * 3 / 2 + 5).min(ROWS / 2) };
        }
        disposed += finish(workers).iter().sum::<u64>();
    }
    assert!(!promised.is_empty());
    let promised_ids = promised.iter().map(u32::to_string).collect::<Vec<_>>().join(" ");
    assert_eq!((db.ids("t").await, db.ids("c").await), (promised_ids.clone(), promised_ids));
    let trail = counsel.verify_trail().await.unwrap();
    assert_eq!(
        (trail.valid, trail.records, disposed),
        (true, disposed * 2, u64::from(rows) - promised.len() as u64)
    );
}

on_servers!(four_workers_share_a_backlog_and_dispose_of_each_row_once);
async fn four_workers_share_a_backlog_and_dispose_of_each_row_once(kind: Kind) {
    let db = Db::new(kind, "").await;
    fill(&db, 20_000).await;
    let shares = finish(
        (0..4).map(|_| retention(&db, &policy(), "run --json --batch-size 100").spawn().unwrap()).collect(),
    );
    assert!(shares.iter().sum::<u64>() == 20_000 && shares.iter().all(|share| *share > 0), "{shares:?}");
    let trail = db.bind(&policy()).await.verify_trail().await.unwrap();
    assert_eq!((trail.valid, trail.records, db.ids("t").await), (true, 40_000, String::new()));
}

on_servers!(a_dead_workers_part_is_picked_up);
async fn a_dead_workers_part_is_picked_up(kind: Kind) {
    let db = Db::new(kind, "").await;
    fill(&db, 500).await;
    // The first worker claims a batch and then waits for a child that the application has locked.
    let application = Session::new(&db.url);
    application.execute("BEGIN; SELECT * FROM c WHERE id = 1 FOR UPDATE").await;
    let survivor = db.bind(&policy()).await;
    survivor.run_with(&actor(), &retention_core::RunOptions::new().dataset("c")).await.unwrap();
    let mut doomed =
        retention(&db, &policy(), "run --batch-size 50 --lock-timeout 5min --statement-timeout 5min")
            .spawn()
            .unwrap();
    until(&db.admin(), &crate::pitfalls::waiting(&db), "1").await;
    let other = retention(&db, &policy(), "run --json --batch-size 50").spawn().unwrap();
    until(&db.app, "SELECT count(*) FROM t", "50").await;
    doomed.kill().unwrap();
    doomed.wait().unwrap();
    application.execute("COMMIT").await;
    assert_eq!(finish(vec![other]), [500]);
    assert_eq!(survivor.verify_trail().await.unwrap().records, 1_000);
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn a_termination_signal_ends_a_run_with_a_true_report() {
    let db = Db::new(Kind::Rusqlite, "").await;
    fill(&db, 5_000).await;
    let worker = retention(&db, &policy(), "run --json --rate 40").spawn().unwrap();
    until(&db.app, "SELECT count(*) FROM t WHERE id = 1", "0").await;
    assert!(
        std::process::Command::new("sh")
            .args(["-c", &format!("kill -TERM {}", worker.id())])
            .status()
            .unwrap()
            .success()
    );
    let output = worker.wait_with_output().unwrap();
    assert_eq!((output.status.code(), json(&output)["stopped"].as_str()), (Some(1), Some("cancelled")));
    let disposed = json(&output)["datasets"]["t"]["disposed"].as_u64().unwrap();
    assert_eq!(db.app.list("SELECT count(*) FROM t").await, (5_000 - disposed).to_string());
}

on_servers!(a_row_that_is_locked_in_a_backlog_is_judged_as_it_was_left);
async fn a_row_that_is_locked_in_a_backlog_is_judged_as_it_was_left(kind: Kind) {
    let db = Db::new(kind, "CREATE TABLE t (id int PRIMARY KEY, at date); CREATE INDEX i ON t (at)").await;
    db.app.execute(&format!("INSERT INTO t SELECT i, $OLD FROM {}", db.numbers(3_000))).await;
    let application = Session::new(&db.url);
    application
        .execute("BEGIN; UPDATE t SET at = '2999-01-01' WHERE id = 1500; SELECT * FROM t WHERE id = 2000 FOR UPDATE")
        .await;
    let worker = retention(&db, POLICY, "run --json --batch-size 100 --retries 30").spawn().unwrap();
    until(&db.app, "SELECT count(*) FROM t", "2").await;
    application.execute("COMMIT").await;
    assert_eq!((finish(vec![worker]), db.ids("t").await), (vec![2_999], "1500".to_owned()));
}
