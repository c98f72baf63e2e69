//! Lost connections, crashed servers and slow replicas.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use retention_core::store::ErrorKind;
use retention_core::{Error, RunOptions, Stop};
use retention_sqlx::{MySqlStore, PostgresStore};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::command::{OwnServer, json, printed, retention};
use crate::db::{Db, Kind, POLICY, Session, actor, bind, run, until};
use crate::races::fill;

fn policy() -> String {
    format!("{POLICY}[datasets.c]\nparent = {{ dataset = 't', via = 't' }}")
}

/// Checks that families are whole and that the evidence is for exactly the rows that are gone. Returns how many are left.
async fn left_of(db: &Db, rows: u64) -> u64 {
    let trail = db.bind(&policy()).await.verify_trail().await.unwrap();
    let left: u64 = db.app.list("SELECT count(*) FROM t").await.parse().unwrap();
    assert_eq!((trail.valid, trail.records, db.ids("c").await), (true, (rows - left) * 2, db.ids("t").await));
    left
}

on_servers!(killed_connections_lose_nothing);
async fn killed_connections_lose_nothing(kind: Kind) {
    let db = Db::new(kind, "").await;
    fill(&db, 3_000).await;
    let retention = db.bind(&policy()).await;
    let admin = Session::new(&db.admin_url);
    let purge = tokio::spawn(async move {
        retention.run_with(&actor(), &RunOptions::new().batch_size(20)).await.unwrap()
    });
    until(&db.app, "SELECT count(*) FROM t WHERE id = 1", "0").await;
    let mut kills = 0;
    while !purge.is_finished() && kills < 8 {
        let sessions = kind.pick(
            "SELECT pid FROM pg_stat_activity WHERE backend_type = 'client backend' AND datname",
            "SELECT id FROM information_schema.processlist WHERE user",
        );
        for id in admin.list(&format!("{sessions} = '{}'", db.name)).await.split_whitespace() {
            // The session may have ended since it was listed.
            drop(
                admin
                    .try_execute(
                        &kind.pick(format!("SELECT pg_terminate_backend({id})"), format!("KILL {id}")),
                    )
                    .await,
            );
        }
        kills += 1;
        tokio::time::sleep(Duration::from_millis(170)).await;
    }
    let report = purge.await.unwrap();
    assert!(
        kills > 1 && report.is_clean() && report.datasets["t"].disposed == 3_000,
        "{kills} kills: {report}"
    );
    assert_eq!(left_of(&db, 3_000).await, 0);
}

/// A proxy to the test's server that cuts the connection at the `nth` commit, before or after the server has it.
async fn cutting_proxy(url: &str, commits: Arc<AtomicU32>, nth: u32, after: bool) -> String {
    let server = url.rsplit_once('@').unwrap().1.split('/').next().unwrap().to_owned();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let through =
        url.split('?').next().unwrap().replace(&server, &listener.local_addr().unwrap().to_string());
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let mut server = TcpStream::connect(&server).await.unwrap();
            let commits = Arc::clone(&commits);
            tokio::spawn(async move {
                client.set_nodelay(true).and(server.set_nodelay(true))?;
                let mut up = [0; 8_192];
                let mut down = [0; 8_192];
                loop {
                    tokio::select! {
                        read = client.read(&mut up) => {
                            let sent = &up[..read?];
                            // A message that needs no answer can arrive in the same read as the commit.
                            let is_commit = sent.ends_with(b"\x03COMMIT") || sent.ends_with(b"\x0bCOMMIT\0");
                            let cut = is_commit && commits.fetch_add(1, Ordering::Relaxed) + 1 == nth;
                            if sent.is_empty() || (cut && !after) {
                                return std::io::Result::Ok(());
                            }
                            server.write_all(sent).await?;
                            if cut {
                                return server.read(&mut down).await.map(drop);
                            }
                        }
                        read = server.read(&mut down) => match read? {
                            0 => return Ok(()),
                            length => client.write_all(&down[..length]).await?,
                        },
                    }
                }
            });
        }
    });
    through + if url.starts_with("mysql") { "?ssl-mode=disabled" } else { "?sslmode=disable" }
}

on_servers!(a_commit_whose_answer_is_lost_is_counted_once);
async fn a_commit_whose_answer_is_lost_is_counted_once(kind: Kind) {
    for after in [false, true] {
        let db = Db::new(kind, "").await;
        let commits = Arc::new(AtomicU32::new(0));
        fill(&db, 50).await;
        let store = Session::new(&cutting_proxy(&db.url, Arc::clone(&commits), 4, after).await).store();
        let report = run(&bind(&policy(), store).await, RunOptions::new().batch_size(10)).await;
        assert!(report.is_clean() && report.datasets["t"].disposed == 50, "{report}");
        assert!(commits.load(Ordering::Relaxed) > 4, "no commit was cut");
    }
}

on_servers!(a_server_that_crashes_mid_run_loses_nothing, if own_servers);
async fn a_server_that_crashes_mid_run_loses_nothing(kind: Kind) {
    let server = OwnServer::start(kind, None);
    let db = Db::on(kind, server.url.clone(), "").await;
    fill(&db, 6_000).await;
    // The rate keeps each run going until the crash. The first may not try again; the second outlasts it.
    for retries in [0, 20] {
        let before = db.app.list("SELECT min(id) FROM t").await;
        let worker =
            retention(&db, &policy(), &format!("run --json --batch-size 10 --rate 1500 --retries {retries}"))
                .spawn()
                .unwrap();
        until(&db.app, &format!("SELECT count(*) FROM t WHERE id = {before}"), "0").await;
        server.crash();
        let output = worker.wait_with_output().unwrap();
        // A crash that falls between two transactions costs even the first run nothing but a wait.
        let finished = left_of(&db, 6_000).await == 0;
        assert_eq!(output.status.code(), Some(if finished { 0 } else { 1 }), "{}", printed(&output));
        assert!(finished || (retries == 0 && json(&output)["datasets"]["t"]["error"].is_string()));
        if finished {
            break;
        }
    }
}

on_servers!(a_run_waits_for_a_replica_that_lags, if own_servers);
async fn a_run_waits_for_a_replica_that_lags(kind: Kind) {
    let primary = OwnServer::start(kind, None);
    let replica = OwnServer::start(kind, Some(&primary));
    let db = Db::on(kind, primary.url.clone(), "").await;
    let standby = Session::new(&replica.url);
    let retention = match (Session::new(&db.url), standby.clone()) {
        (Session::Postgres(pool), _) => bind(&policy(), PostgresStore::new(pool)).await,
        (Session::MySql(pool), Session::MySql(replica)) => {
            bind(&policy(), MySqlStore::new(pool).with_replica(replica)).await
        }
        _ => panic!(),
    };
    if kind.is_postgres() {
        until(&db.app, "SELECT state FROM pg_stat_replication", "streaming").await;
        standby.execute("ALTER SYSTEM SET wal_receiver_status_interval = 1").await;
        standby.execute("SELECT pg_reload_conf()").await;
    }
    standby.execute(kind.pick("SELECT pg_wal_replay_pause()", "STOP REPLICA SQL_THREAD")).await;
    fill(&db, 100).await;
    let most = Duration::from_millis(500);
    while retention.store().replica_lag().await.unwrap() <= Some(most) {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let options = RunOptions::new().max_replica_lag(most);
    let paused = run(&retention, options.clone().time_budget(Duration::from_secs(1))).await;
    assert_eq!((paused.stopped, paused.datasets["t"].disposed), (Some(Stop::TimeBudget), 0));
    standby.execute(kind.pick("SELECT pg_wal_replay_resume()", "START REPLICA SQL_THREAD")).await;
    assert_eq!(run(&retention, options).await.datasets["t"].disposed, 100);
}

/// A limit on the size of files stands in for the disk, since that needs no privilege.
#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn a_disk_that_fills_during_a_run_gives_an_error_and_loses_nothing() {
    for mode in ["WAL", "DELETE"] {
        let db = Db::new(Kind::Rusqlite, &format!("PRAGMA journal_mode = {mode}")).await;
        db.open_store().await.migrate().await.unwrap();
        fill(&db, 3_000).await;
        db.app
            .execute(
                "ALTER TABLE t ADD body; UPDATE t SET body = zeroblob(1000); PRAGMA wal_checkpoint(TRUNCATE)",
            )
            .await;
        let plain = retention(&db, &policy(), "run --batch-size 100");
        let mut limited = Command::new("sh");
        limited.args(["-c", "trap '' XFSZ; ulimit -f 2000; exec \"$@\"", "sh"]);
        limited.arg(plain.get_program()).args(plain.get_args());
        let output =
            limited.envs(plain.get_envs().filter_map(|(name, value)| Some((name, value?)))).output().unwrap();
        assert!(output.status.code() == Some(1) && printed(&output).contains("disk"), "{}", printed(&output));
        // Without a log, even the first batch writes to pages that lie beyond the limit.
        let left = left_of(&db, 3_000).await;
        assert!(if mode == "WAL" { (1..3_000).contains(&left) } else { left == 3_000 }, "{mode}: {left}");
        assert!(db.run(&policy()).await.is_clean());
        assert_eq!(left_of(&db, 3_000).await, 0);
    }
}

on_servers!(a_read_only_server_can_plan_but_not_run, if own_servers);
async fn a_read_only_server_can_plan_but_not_run(kind: Kind) {
    let server = OwnServer::start(kind, None);
    let db = Db::on(kind, server.url.clone(), "").await;
    fill(&db, 5).await;
    db.open_store().await.migrate().await.unwrap();
    let postgres = format!("ALTER DATABASE {} SET default_transaction_read_only = on", db.name);
    Session::new(&server.url).execute(kind.pick(postgres.as_str(), "SET GLOBAL read_only = 1")).await;
    let retention = db.bind(&policy()).await;
    assert_eq!(retention.plan().await.unwrap().datasets["t"].due, 5);
    let error = retention.run(&actor()).await.unwrap_err();
    assert!(matches!(&error, Error::Store(cause) if cause.kind() == ErrorKind::ReadOnly), "{error}");
    assert_eq!(left_of(&db, 5).await, 5);
}

/// Without optimisation, a caller's stack frame has a copy of each future that it awaits.
#[tokio::test]
async fn the_long_operations_have_small_futures() {
    let db = Db::new(Kind::Rusqlite, "CREATE TABLE t (id INTEGER PRIMARY KEY)").await;
    let retention = db.bind("[datasets.t]").await;
    let actor = actor();
    let requests = retention.subject_requests();
    let sizes = [
        size_of_val(&retention.run(&actor)),
        size_of_val(&retention.plan()),
        size_of_val(&retention.delete(&actor, "t", 1, "why")),
        size_of_val(&requests.erase(&actor, "S1".parse().unwrap())),
    ];
    assert!(sizes.iter().all(|size| *size < 4_000), "{sizes:?}");
}
