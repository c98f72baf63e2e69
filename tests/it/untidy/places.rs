//! A store or a keyring that is not the one from before.

use retention_core::{KeyState, Keyring, RunOptions};
use retention_objectstore::FileKeyring;

use super::app::{App, STORES};
use crate::db::Kind;
use crate::outside::site::{Medium, Site};

const SQL: &str = "CREATE TABLE t (id integer PRIMARY KEY, who integer, path varchar(50), at timestamp NULL);
    INSERT INTO t VALUES (1, 1, 'a', $OLD), (2, 2, 'b', '2037-01-01')";
const ARCHIVING: &str =
    "rules = [{ id = 'r', dataset = 't', from = 'at', after = '30 days', archive = 'cold' }]
    datasets.t = { subject = 'who', on_erasure = 'delete', files = [{ store = 'up', column = 'path' }] }\n";
const AGE: &str = "UPDATE t SET at = $OLD";

async fn app(kind: Kind) -> App {
    let app = App::new(kind, SQL, &format!("{ARCHIVING}{STORES}")).await;
    app.put("up/a");
    app.put("up/b");
    app
}

/// Leaves the database and the stores as the first release would have.
async fn forget_markers(app: &App) {
    app.execute("DELETE FROM retention_state WHERE kind = 'place'").await;
    for store in ["up", "cold"] {
        for entry in
            std::fs::read_dir(app.path(store).join("retention-archives")).unwrap().map(Result::unwrap)
        {
            if entry.file_type().unwrap().is_file() {
                std::fs::remove_file(entry.path()).unwrap();
            }
        }
    }
}

async fn a_store_that_is_not_mounted_is_refused(kind: Kind) {
    let app = app(kind).await;
    app.ok("run").omits("warning: the store");
    app.execute(AGE).await;
    for has_markers in [true, false] {
        for store in ["cold", "up"] {
            app.unmount(store);
            for command in ["check", "run", "delete t 2 --reason r"] {
                let error = &app.ask(&format!("{command} --json")).ends(2).says(store).json["error"];
                assert_eq!(error["kind"], "wrong_place", "{has_markers} {command}");
            }
            app.mount(store);
        }
        if has_markers {
            forget_markers(&app).await;
        }
    }
    assert_eq!(app.db.ids("t").await, "2");
    assert_eq!(app.ok("run --json").json["datasets"]["t"]["files"]["removed"], 1);
}
on_servers!(a_store_that_is_not_mounted_is_refused and sqlite);

#[tokio::test]
async fn the_first_run_of_all_notices_that_the_files_are_not_there() {
    let app = app(Kind::Rusqlite).await;
    app.unmount("up");
    app.ask("run").ends(2).says("none of the first files that rows name");
    let erasure = app.request("erasure", "1");
    app.ask(&format!("subject fulfil {erasure}")).ends(2).says("the store `up`");
    assert_eq!(app.db.ids("t").await, "1 2");
    app.mount("up");
}

#[tokio::test]
async fn new_uploads_do_not_make_the_empty_folder_the_right_one() {
    let app = app(Kind::Rusqlite).await;
    app.ok("run");
    app.unmount("up");
    app.put("up/c");
    app.execute("INSERT INTO t VALUES (3, 3, 'c', $OLD)").await;
    app.ask("run").ends(2).says("lacks the marker");
    let access = app.request("access", "2");
    app.ask(&format!("subject fulfil {access} --out export")).ends(2).says("lacks the marker");
    app.ask("archive restore R1").ends(2).says("lacks the marker");
}

#[tokio::test]
async fn stores_that_have_changed_places_are_refused_and_one_that_has_moved_whole_is_not() {
    let mut app = app(Kind::Rusqlite).await;
    app.ok("run");
    app.execute(AGE).await;
    let swap = || {
        for (from, to) in [("up", "x"), ("cold", "up"), ("x", "cold")] {
            std::fs::rename(app.path(from), app.path(to)).unwrap();
        }
    };
    swap();
    app.ask("run").ends(2).says("lacks the marker");
    swap();
    std::fs::rename(app.path("cold"), app.path("colder")).unwrap();
    app.policy = app.policy.replace("url = 'cold'", "url = 'colder'");
    app.ok("run");
    app.ok("archive verify");
}

#[tokio::test]
async fn a_store_that_was_replaced_on_purpose_can_be_adopted() {
    let app = app(Kind::Rusqlite).await;
    app.ok("run");
    app.unmount("cold");
    app.ask("adopt store warm --reason r").ends(2).says("no store `warm`");
    app.ok("adopt store cold --reason replaced");
    app.ok("run");
    assert_eq!(app.ok("audit search --kind place_adopted --json").json[0]["event"]["store"], "cold");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_volume_that_goes_away_during_a_run_costs_no_record() {
    for store in ["cold", "up"] {
        let site = Site::new(Medium::Directory, SQL).await;
        site.put_all(["a", "b"]).await;
        site.run(ARCHIVING).await;
        site.db.app.execute(AGE).await;
        let retention = site.bind(ARCHIVING).await;
        let meddling = std::sync::Arc::clone(&site.meddling);
        // Progress is first told once the run's own checks are over.
        let is_first = std::sync::atomic::AtomicBool::new(true);
        let options = RunOptions::new().retries(0).on_progress(move |_| {
            if is_first.swap(false, std::sync::atomic::Ordering::Relaxed) {
                meddling.pause_at("before find");
            }
        });
        let unmount = async {
            std::fs::rename(site.path(store), site.path("away")).unwrap();
            std::fs::create_dir(site.path(store)).unwrap();
        };
        let report = site
            .meddling
            .meanwhile(retention.run_with(&crate::db::actor(), &options), unmount)
            .await
            .unwrap();
        assert!(report.to_string().contains("may not be mounted"), "{report}");
        assert_eq!(site.db.ids("t").await, "2");
    }
}

async fn a_fresh_start_beside_old_archives_is_refused(kind: Kind) {
    let app = app(kind).await;
    app.ok("run");
    app.execute(AGE).await;
    app.execute("DROP TABLE retention_meta; DROP TABLE retention_state; DROP TABLE retention_marks; DROP TABLE retention_audit").await;
    app.ask("run").ends(2).says("may have been dropped with their holds");
    app.hold("--subject 9");
    app.ask("run").ends(2).says("may have been dropped with their holds");
    assert_eq!(app.db.ids("t").await, "2");
}
on_servers!(a_fresh_start_beside_old_archives_is_refused and sqlite);

#[tokio::test]
async fn a_file_that_was_not_found_is_not_counted_as_deleted() {
    let app = app(Kind::Rusqlite).await;
    std::fs::remove_file(app.path("up/a")).unwrap();
    let erasure = app.request("erasure", "1");
    app.ok(&format!("subject fulfil {erasure}"));
    app.ok(&format!("subject confirmation {erasure}"))
        .says("1 record deleted, 1 file not found")
        .omits("file deleted");
}

const SHREDDING: &str =
    "rules = [{ id = 'r', dataset = 't', from = 'at', after = '30 days', action = 'shred' }]
    datasets.t = { subject = 'who', shred = { column = 'who', prefix = 'user-' } }";

#[tokio::test]
async fn a_keyring_serves_one_database() {
    // Whichever database has met the keyring first, the other's hold keeps the key.
    for shredder_is_first in [false, true] {
        let holder = App::new(Kind::Rusqlite, SQL, SHREDDING).await;
        let mut shredder = App::new(Kind::Rusqlite, SQL, SHREDDING).await;
        shredder.keyring = holder.keyring.clone();
        let keyring = FileKeyring::new(&holder.keyring);
        keyring.create("user-1").await.unwrap();
        keyring.create("user-2").await.unwrap();
        if shredder_is_first {
            shredder.ok("run");
        }
        assert_eq!(
            holder.hold("--subject 2").text.contains("belongs to another database"),
            shredder_is_first
        );
        shredder.execute(AGE).await;
        assert_eq!(shredder.ask("run --json").ends(2).json["error"]["kind"], "wrong_place");
        assert!(matches!(keyring.get("user-2").await.unwrap(), KeyState::Live(_)));

        shredder.ok("adopt keyring --reason agreed");
        shredder.ok("run");
        assert!(matches!(keyring.get("user-2").await.unwrap(), KeyState::Destroyed));
    }
}

#[tokio::test]
async fn a_keyring_that_is_not_mounted_gets_no_keys() {
    let mut app = app(Kind::Rusqlite).await;
    app.policy += "encrypt = true";
    app.ok("run");
    app.execute(AGE).await;
    app.unmount("keys");
    app.ask("run").ends(2).says("the keyring is not the one").says("lacks the marker");
    app.execute("DELETE FROM retention_state WHERE kind = 'place' AND id = 'keyring'").await;
    app.ask("run").ends(2).says("lacks the keys of the archives");
    app.mount("keys");
    app.ok("run");
    app.ok("archive verify");
}

#[tokio::test]
async fn check_warns_of_a_keyring_or_an_archives_store_that_is_out_of_reach() {
    let sql = "CREATE TABLE t (id integer PRIMARY KEY, at text); INSERT INTO t VALUES (1, $OLD)";
    let policy = format!(
        "rules = [{{ id = 'r', dataset = 't', from = 'at', after = '1 day', archive = 'cold' }}]\n[datasets.t]\n{STORES}encrypt = true"
    );
    let mut app = App::new(Kind::Rusqlite, sql, &policy).await;
    app.ok("run").omits("warning");
    app.policy = policy.replace("'cold' }", "'vault' }").replace("stores.cold", "stores.vault");
    app.ok("check").says("archives are in the store `cold`, which the policy lacks");
    app.keyring = app.path("typo");
    app.ok("check").says("the keyring cannot be read");
}
