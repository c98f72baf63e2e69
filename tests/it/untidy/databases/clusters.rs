//! Databases in which more than one server takes writes.

use std::process::Child;

use retention_core::store::Access;
use retention_core::{NewHold, RunOptions, Scope};

use super::{answer, archiving, attempt, cold_store, succeed};
use crate::command::{OwnServer, printed, retention};
use crate::db::{Db, Kind, POLICY, Session, actor, bind, relocated, until};
use crate::servers::Server;

/// A database on the first node, and its URL on the second.
async fn on_two_nodes(sql: &str) -> (Db, String) {
    let db = Server::Galera.run(Db::new(Kind::MySql, sql)).await;
    let second = &Server::Galera.admin_urls()[1];
    let admin = Session::new(second);
    admin.execute("SET wsrep_sync_wait = 1; SELECT count(*) FROM mysql.global_priv").await;
    admin.close().await;
    let url = relocated(second, &db.name, Some((&db.name, "hunter2")));
    (db, url)
}

async fn up_to_date(url: &str) -> Session {
    let session = Session::new(url);
    session.execute("SET wsrep_sync_wait = 1").await;
    session
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(galera), ignore = "needs a Galera cluster")]
async fn a_hold_on_one_node_aborts_the_batch_that_is_open_on_another() {
    let (db, other) =
        on_two_nodes("CREATE TABLE t (id int PRIMARY KEY, at date); INSERT INTO t VALUES (1, $OLD)").await;
    let store = db.open_store().await;
    store.migrate().await.unwrap();
    let mut batch = store.begin(Access::Dispose).await.unwrap();
    assert!(batch.documents("hold", true).await.unwrap().is_empty());

    let counsel = bind(POLICY, Session::new(&other).store()).await;
    counsel.holds().place(&actor(), NewHold::new(Scope::dataset("t"), "case", "why")).await.unwrap();
    up_to_date(&db.url).await.list("SELECT count(*) FROM retention_state").await;
    assert!(batch.head().await.is_err());
    drop(batch);
    assert_eq!(db.run(POLICY).await.datasets["t"].held, 1);
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(galera), ignore = "needs a Galera cluster")]
async fn holds_on_one_node_win_against_runs_on_another() {
    const ROWS: u32 = 6_000;
    let (db, other) = on_two_nodes("CREATE TABLE t (id int PRIMARY KEY, at date, who int)").await;
    db.app.execute(&format!("INSERT INTO t SELECT i, $OLD, i % 30 FROM {}", db.numbers(ROWS))).await;
    let policy = format!("{POLICY}subject = 'who'");
    db.open_store().await.migrate().await.unwrap();
    let counsel = bind(&policy, Session::new(&other).store()).await;
    let there = up_to_date(&other).await;
    let start = |_| retention(&db, &policy, "run --batch-size 20").spawn().unwrap();
    let workers: Vec<Child> = (0..2).map(start).collect();
    until(&there, &format!("SELECT count(*) < {ROWS} FROM t"), "1").await;

    let mut promised = Vec::new();
    for who in 0..20 {
        counsel.holds().place(&actor(), NewHold::subject(who.to_string(), "case", "why")).await.unwrap();
        promised.push(there.list(&format!("SELECT count(*) FROM t WHERE who = {who}")).await);
    }
    for worker in workers {
        let output = worker.wait_with_output().unwrap();
        assert!(matches!(output.status.code(), Some(0 | 1)), "{}", printed(&output));
    }
    // A worker that holds have interrupted too often leaves the rest to the next run.
    assert!(crate::db::run(&db.bind(&policy).await, RunOptions::new()).await.is_clean());
    assert_ne!(promised[0], "0", "the runs ended before the first hold");
    promised.retain(|count| count != "0");
    assert_eq!(there.list("SELECT count(*) FROM t GROUP BY who ORDER BY who").await, promised.join(" "));
    let trail = counsel.verify_trail().await.unwrap();
    assert!(trail.valid, "{trail}");
    assert_eq!(there.list(&format!("SELECT {ROWS} - count(*) FROM t")).await, trail.records.to_string());
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(galera), ignore = "needs a Galera cluster")]
async fn holds_that_are_placed_on_both_nodes_at_once_all_stand() {
    let (db, other) = on_two_nodes("CREATE TABLE t (id int PRIMARY KEY, at date)").await;
    db.open_store().await.migrate().await.unwrap();
    let place = |url: String| async move {
        let counsel = bind(POLICY, Session::new(&url).store()).await;
        for key in 0..15 {
            counsel
                .holds()
                .place(&actor(), NewHold::new(Scope::dataset("t").key(key), "case", "why"))
                .await
                .unwrap();
        }
    };
    tokio::join!(place(db.url.clone()), place(other));
    assert_eq!(answer(&db, POLICY, "hold list").as_array().unwrap().len(), 30);
    succeed(&db, POLICY, "audit verify");
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(galera), ignore = "needs a Galera cluster")]
async fn a_cluster_keeps_what_no_rollback_could_bring_back() {
    let (db, _) = on_two_nodes(
        "CREATE TABLE t (id int PRIMARY KEY, at date, path varchar(9), KEY (path)); CREATE TABLE u (id int PRIMARY KEY, at date);
         INSERT INTO t VALUES (1, $OLD, 'a.png')",
    )
    .await;
    let store = cold_store(&db);
    let file = db.directory.path().join("cold/a.png");
    std::fs::write(&file, "picture").unwrap();
    let linked = format!("{}files = [{{ store = 'cold', column = 'path' }}]{store}", crate::db::BOTH);
    let archived = crate::db::BOTH
        .replace("['t', 'u']", "'u'")
        .replace("}]", "}, { id = 'a', dataset = 't', from = 'at', after = '30 days', archive = 'cold' }]")
        + &store;
    for policy in [linked, archived] {
        db.app.execute("INSERT INTO u VALUES (1, $OLD)").await;
        assert!(succeed(&db, &policy, "check").contains("only plain rows are disposed of"));
        let (status, text) = attempt(&db, &policy, "run");
        assert!(status == 1 && text.contains("run this on a database with one primary"), "{text}");
        assert_eq!(db.app.list("SELECT count(*) FROM t UNION ALL SELECT count(*) FROM u").await, "1 0");
        assert!(file.exists());
    }
    assert_eq!(attempt(&db, &archiving(&db), "delete t 1 --reason asked").0, 1);
    assert_eq!(db.ids("t").await, "1");
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(all(mysql, own_servers)), ignore = "needs to start MariaDB")]
async fn a_server_that_replicates_from_another_disposes_of_nothing() {
    let primary = OwnServer::start(Kind::MySql, None);
    let replica = OwnServer::start(Kind::MySql, Some(&primary));
    let sql = "CREATE TABLE t (id int PRIMARY KEY, at date); INSERT INTO t VALUES (1, $OLD)";
    let db = Db::on(Kind::MySql, replica.url.clone(), sql).await;
    until(&db.app, "SHOW GLOBAL STATUS LIKE 'Slaves_running'", "Slaves_running 1").await;
    assert!(succeed(&db, POLICY, "check").contains("a run would be refused"));
    let (status, text) = attempt(&db, POLICY, "run");
    assert!(status != 0 && text.contains("replicates from another"), "{text}");
    assert_eq!(db.ids("t").await, "1");
    succeed(&db, POLICY, "hold place --dataset t --case c --reason r");
}

on_postgres!(a_subscriber_to_the_holds_disposes_of_nothing);
async fn a_subscriber_to_the_holds_disposes_of_nothing() {
    let sql = "CREATE TABLE t (id int PRIMARY KEY, at date); INSERT INTO t VALUES (1, $OLD)";
    let db = Db::new(Kind::Postgres, sql).await;
    db.open_store().await.migrate().await.unwrap();
    // The test servers publish nothing, so the subscription's table is entered as a first refresh would enter it.
    db.app
        .execute("CREATE SUBSCRIPTION s CONNECTION 'dbname=none' PUBLICATION p WITH (connect = false, slot_name = NONE)")
        .await;
    db.app
        .execute(
            "INSERT INTO pg_subscription_rel SELECT s.oid, 'retention_state'::regclass, 'r', '0/0' FROM pg_subscription s
             JOIN pg_database d ON d.oid = subdbid AND datname = current_database()",
        )
        .await;
    let (status, text) = attempt(&db, POLICY, "run");
    let left = db.ids("t").await;
    db.app.execute("DROP SUBSCRIPTION s").await;
    assert!(status != 0 && text.contains("run on the publisher"), "{text}");
    assert_eq!(left, "1");
    succeed(&db, POLICY, "run");
    assert_eq!(db.ids("t").await, "");
}

on_all_servers!(a_table_beside_other_retention_tables_is_refused);
async fn a_table_beside_other_retention_tables_is_refused(kind: Kind) {
    let table = "CREATE TABLE t (id int PRIMARY KEY, at date); INSERT INTO t VALUES (1, $OLD)";
    let owner = Db::new(kind, table).await;
    succeed(&owner, POLICY, "hold place --dataset t --case c --reason r");
    let (status, text) = if kind.is_postgres() {
        let role = &owner.name;
        owner
            .app
            .execute(&format!("CREATE SCHEMA other; ALTER DATABASE {role} SET search_path = other"))
            .await;
        attempt(&owner, &format!("{POLICY}table = 'public.t'"), "run --home-schema other")
    } else {
        let other = Db::new(kind, "").await;
        owner.admin().execute(&format!("GRANT ALL ON {}.* TO {}", owner.name, other.name)).await;
        attempt(&other, &format!("{POLICY}table = '{}.t'", owner.name), "run")
    };
    assert!(status != 0 && text.contains("has retention tables of its own"), "{text}");
    assert_eq!(owner.ids("t").await, "1");
}
