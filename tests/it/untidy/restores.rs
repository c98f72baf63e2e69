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
