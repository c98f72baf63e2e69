//! Restores of an archive that cannot go through.

use retention_core::{ArchiveId, NewSubjectRequest, SubjectKind, SubjectState};

use super::app::{App, STORES};
use crate::db::{Kind, actor};
use crate::outside::site::{Medium, Site};

const SQL: &str =
    "CREATE TABLE t (id integer PRIMARY KEY, email varchar(9) UNIQUE, path varchar(9), at timestamp NULL);
    INSERT INTO t VALUES (1, 'ann', 'a', $OLD), (2, 'bob', 'b', $OLD)";
const POLICY: &str = "rules = [{ id = 'r', dataset = 't', from = 'at', after = '30 days', archive = 'cold' }]
    datasets.t = { subject = 'id', on_erasure = 'delete', files = [{ store = 'up', column = 'path' }] }\n";

async fn a_restore_that_fails_leaves_nothing_behind(kind: Kind) {
    let app = App::new(kind, SQL, &format!("{POLICY}{STORES}")).await;
    app.put("up/a");
    app.put("up/b");
    app.ok("run");
    app.execute("INSERT INTO t VALUES (3, 'bob', NULL, $OLD)").await;
    app.ask("archive restore R1").ends(2);
    assert_eq!((app.db.ids("t").await, app.files("up")), ("3".into(), String::new()));
    app.execute("DELETE FROM t").await;
    app.ok("archive restore R1");
    assert_eq!((app.db.ids("t").await, app.files("up")), ("1 2".into(), "a,b".into()));
}
on_servers!(a_restore_that_fails_leaves_nothing_behind and sqlite);

async fn a_restore_does_not_bring_back_someone_who_is_erased_meanwhile(kind: Kind) {
    let site =
        Site::on(kind, Medium::Directory, &format!("{SQL}; UPDATE t SET path = NULL WHERE id = 2"), false)
            .await;
    site.put_all(["a"]).await;
    site.run(POLICY).await;
    let restorer = site.bind(POLICY).await;
    let eraser = site.bind(POLICY).await;
    let requests = eraser.subject_requests();
    let request =
        requests.open(&actor(), NewSubjectRequest::new(SubjectKind::Erasure, "1")).await.unwrap().id;
    requests.verify(&actor(), request, "m").await.unwrap();

    // By then the restore has read the archive and written its one file, and has yet to take the fence.
    site.meddling.pause_at("after finish");
    let erase = async {
        assert_eq!(requests.erase(&actor(), request).await.unwrap().0.state, SubjectState::Fulfilled)
    };
    let id: ArchiveId = "R1".parse().unwrap();
    let error = site.meddling.meanwhile(restorer.archives().restore(&actor(), id), erase).await.unwrap_err();
    assert!(error.to_string().contains("was replaced or removed"), "{error}");
    assert_eq!(site.db.ids("t").await, "");
    assert!(!site.path("up/a").exists());
}
on_servers!(a_restore_does_not_bring_back_someone_who_is_erased_meanwhile and sqlite);

async fn an_insert_trigger_cannot_change_a_row_that_may_be_held(kind: Kind) {
    let accounts = "CREATE TABLE accounts (id integer PRIMARY KEY, balance integer); INSERT INTO accounts VALUES (7, 100)";
    for change in ["UPDATE accounts SET balance = 0", "DELETE FROM accounts"] {
        let sql = format!("{SQL}; UPDATE t SET path = NULL; {accounts}");
        let mut app = App::new(kind, &sql, &format!("{POLICY}{STORES}")).await;
        app.ok("run");
        let trigger = "CREATE TRIGGER added AFTER INSERT ON t FOR EACH ROW";
        let function = format!(
            "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN {change}; RETURN NULL; END'"
        );
        match kind {
            Kind::Postgres => app.execute(&format!("{function}; {trigger} EXECUTE FUNCTION f()")).await,
            Kind::MySql => app.db.admin().execute(&format!("{trigger} {change}")).await,
            _ => app.execute(&format!("{trigger} BEGIN {change}; END")).await,
        }
        app.ask("archive restore R1").ends(2).says("side_effects");
        assert_eq!(app.db.ids("t").await, "");
        assert_eq!(app.db.app.list("SELECT balance FROM accounts").await, "100");
        app.policy = app.policy.replace("subject = 'id',", "subject = 'id', side_effects = ['accounts'],");
        app.ok("archive restore R1");
        assert_eq!(app.db.ids("t").await, "1 2");
    }
}
on_all_servers!(an_insert_trigger_cannot_change_a_row_that_may_be_held and sqlite);

#[tokio::test]
async fn an_insert_trigger_may_update_the_restored_row_but_no_other_in_its_table() {
    for (row, status, ids) in [("NEW.id", 0, "1 2 3"), ("3", 2, "3")] {
        let sql =
            format!("{SQL}; UPDATE t SET path = NULL; INSERT INTO t VALUES (3, 'Cy', NULL, datetime('now'))");
        let app = App::new(Kind::Rusqlite, &sql, &format!("{POLICY}{STORES}")).await;
        app.ok("run");
        app.execute(&format!("CREATE TRIGGER added AFTER INSERT ON t BEGIN UPDATE t SET email = lower(email) WHERE id = {row}; END")).await;
        app.ask("archive restore R1").ends(status);
        assert_eq!(app.db.ids("t").await, ids);
        assert_eq!(app.db.app.list("SELECT email FROM t WHERE id = 3").await, "Cy");
    }
}

#[tokio::test]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn a_restore_that_fails_takes_no_earlier_version_along() {
    let site = Site::on(Kind::Rusqlite, Medium::S3, SQL, true).await;
    site.put_all(["a", "b"]).await;
    site.run(POLICY).await;
    site.put_all(["a"]).await;
    site.s3(reqwest::Method::DELETE, "/up/a", &[], "").await;
    site.db.app.execute("INSERT INTO t VALUES (3, 'bob', NULL, $OLD)").await;
    let error = site.bind(POLICY).await.archives().restore(&actor(), ArchiveId(1)).await.unwrap_err();
    assert!(error.to_string().contains("has other versions"), "{error}");
    let listing = site.s3(reqwest::Method::GET, "?versions&prefix=up/", &[], "").await.1;
    let listing = String::from_utf8(listing).unwrap();
    // The application's version and its marker are there, below the restore's own copy.
    assert_eq!(
        (listing.matches("<Key>up/a</Key>").count(), listing.matches("<Key>up/b</Key>").count()),
        (3, 0)
    );
}

#[tokio::test]
async fn a_restore_that_fails_leaves_a_file_that_has_been_written_again() {
    let site = Site::on(
        Kind::Rusqlite,
        Medium::Directory,
        &format!("{SQL}; UPDATE t SET path = NULL WHERE id = 2"),
        false,
    )
    .await;
    site.put_all(["a"]).await;
    site.run(POLICY).await;
    site.db.app.execute("INSERT INTO t VALUES (3, 'bob', NULL, $OLD)").await;
    let restorer = site.bind(POLICY).await;
    site.meddling.pause_at("after finish");
    let rewrite = async { std::fs::write(site.path("up/a"), "newer").unwrap() };
    site.meddling.meanwhile(restorer.archives().restore(&actor(), ArchiveId(1)), rewrite).await.unwrap_err();
    assert_eq!(site.get("up/a").await, b"newer");
}
