//! The end of an archive.

use retention_core::audit::Method;
use retention_core::{ArchiveState, KeyState, Keyring, Reason, RunOptions, Scope, Test};

use super::archives::{R1, assert_sound, listed, policy, shop};
use super::site::Medium;
use crate::db::{Kind, actor};

async fn a_hold_on_any_record_keeps_its_archive(medium: Medium) {
    let mut site = shop(Kind::Rusqlite, medium).await;
    let policy = policy("archive_for = '10 days'");
    site.settings[1] = "encrypt = true";
    site.run(&policy).await;
    let keys = site.paths("cold").await;
    site.advance(9);
    assert_eq!(site.run(&policy).await.archives.due, 0);
    site.advance(1);
    let longer = policy.replace("10 days", "11 days");
    assert_eq!(site.run(&longer).await.archives.due, 0);
    assert_eq!(site.run(&policy).await.archives.due, 0);
    site.advance(1);

    let scopes = [
        Scope::subjects(["2"]),
        Scope::tenant("a"),
        Scope::dataset("items").key(21),
        Scope::dataset("orders").when("note", Test::is("first secret")),
    ];
    for scope in scopes {
        let placed = site.hold(&policy, scope).await;
        let report = site.run(&policy).await;
        assert!(
            matches!(report.archives.left[0].reasons[..], [Reason::Held { hold, .. }] if hold == placed.hold.id),
            "{report:?}"
        );
        assert_eq!(
            listed(&site, &policy).await.iter().map(|archive| archive.state).collect::<Vec<_>>(),
            [ArchiveState::Kept, ArchiveState::Expired]
        );
        assert_sound(&site, &policy).await;
        site.release(&policy, &placed).await;
    }
    assert_eq!(site.run(&policy).await.archives.expired, 1);
    assert_eq!((site.paths("cold").await.len(), site.evidence(Method::DeleteCopy).await), (0, 9));
    for name in keys.iter().filter(|path| path.ends_with(".enc")) {
        assert!(matches!(site.keyring().get(name).await.unwrap(), KeyState::Destroyed));
    }
    let retention = site.bind(&policy).await;
    assert!(retention.explain("orders", 1).await.unwrap().to_string().contains("archived copy deleted"));
    assert!(
        retention.archives().restore(&actor(), R1).await.unwrap_err().to_string().contains("has expired")
    );
}
on_media!(a_hold_on_any_record_keeps_its_archive);

#[tokio::test]
async fn a_floor_lets_a_record_move_to_an_archive_and_then_binds_the_copy() {
    let site = shop(Kind::Rusqlite, Medium::Directory).await;
    let floor = "[[rules]]\nid = 'floor'\ndataset = 'items'\nfrom = 'parent.at'\nkeep_for = '1 year'\n";
    let allowing = format!("{}{floor}allow = ['archive']", policy("archive_for = '1 day'"));
    for strict in [
        policy("") + floor,
        allowing.replace("archive_for = '1 day'", "aggregate = {}"),
        allowing.replace("archive = 'cold'\narchive_for = '1 day'", ""),
    ] {
        assert_eq!(site.bind(&strict).await.plan().await.unwrap().datasets["orders"].floored, 2);
    }
    assert_eq!(site.run(&allowing).await.datasets["orders"].disposed, 3);
    site.advance(2);
    let archives = site.run(&allowing).await.archives;
    assert_eq!((archives.expired, archives.floored), (1, 1));
    site.clock.set("2025-12-11T11:59:59Z".parse().unwrap());
    assert_eq!(site.run(&allowing).await.archives.expired, 0);
    site.advance(1);
    assert_eq!(site.run(&allowing).await.archives.expired, 1);
}

#[tokio::test]
async fn a_childs_archive_follows_the_holds_on_the_parent_that_stayed() {
    let site = shop(Kind::Rusqlite, Medium::Directory).await;
    let policy = policy("archive_for = '1 day'")
        .replace("dataset = 'orders'\nfrom = 'at'", "dataset = 'items'\nfrom = 'parent.at'");
    site.run(&policy).await;
    site.advance(2);
    site.db.app.execute("UPDATE orders SET flag = 1 WHERE id = 2; DELETE FROM orders WHERE id = 3").await;
    site.hold(&policy, Scope::subjects(["3"])).await;
    let archives = site.run(&policy).await.archives;
    assert_eq!((archives.expired, archives.held), (0, 2));
}

#[tokio::test]
async fn an_archive_that_cannot_be_judged_stays() {
    let site = shop(Kind::Rusqlite, Medium::Directory).await;
    let policy = policy("archive_for = '1 day'");
    site.run(&policy).await;
    site.advance(2);
    let files = site.paths("cold").await;
    assert_eq!(site.try_run("[datasets.orders]", RunOptions::new()).await.archives.errors.len(), 2);
    site.put(
        &format!("cold/{}", files.iter().find(|path| path.ends_with("orders.parquet")).unwrap()),
        "spoilt",
    )
    .await;
    let archives = site.try_run(&policy, RunOptions::new()).await.archives;
    assert_eq!((archives.expired, archives.errors.len(), site.paths("cold").await.len()), (1, 1, 8));
}

#[tokio::test]
async fn a_hold_keeps_what_is_left_of_an_archive_that_was_half_removed() {
    let site = shop(Kind::Rusqlite, Medium::Directory).await;
    let policy = policy("archive_for = '1 day'");
    site.run(&policy).await;
    site.advance(2);
    site.meddling.set(Some(super::meddler::Fault::Refuses("files/")));
    assert_eq!(site.try_run(&policy, RunOptions::new()).await.archives.errors.len(), 2);
    site.meddling.set(None);
    let files = site.paths("cold").await;
    let placed = site.hold(&policy, Scope::subjects(["1"])).await;
    assert_eq!((site.run(&policy).await.archives.held, site.paths("cold").await), (2, files));
    site.release(&policy, &placed).await;
    assert_eq!((site.run(&policy).await.archives.expired, site.paths("cold").await.len()), (2, 0));
}

#[tokio::test]
async fn a_floor_binds_the_archives_of_children_that_went_before_their_parent() {
    let policy = policy("archive_for = '1 day'\nkeep_for = '5 years'\nallow = ['archive']");
    let site = shop(Kind::Rusqlite, Medium::Directory).await;
    site.bind(&policy).await.delete(&actor(), "items", 41, "asked").await.unwrap();
    site.try_run(&policy, RunOptions::new().family_size(1)).await;
    site.advance(2);
    let archives = site.run(&policy).await.archives;
    let all = listed(&site, &policy).await.len() as u64;
    assert!(all > 4 && (archives.floored, archives.expired) == (all, 0), "{archives:?}");
}

#[tokio::test]
async fn a_floor_goes_by_the_parent_as_it_is_now() {
    let site = shop(Kind::Rusqlite, Medium::Directory).await;
    let policy = policy("archive_for = '1 day'")
        .replace("dataset = 'orders'\nfrom = 'at'", "dataset = 'items'\nfrom = 'parent.at'")
        + "[[rules]]\nid = 'f'\ndataset = 'items'\nwhen = { 'parent.note' = 'disputed' }\nkeep_for = 'forever'";
    site.run(&policy).await;
    site.advance(2);
    site.db.app.execute("UPDATE orders SET note = 'disputed' WHERE id = 2").await;
    let archives = site.run(&policy).await.archives;
    assert_eq!((archives.expired, archives.floored), (1, 1));
}

#[tokio::test]
async fn after_via_changes_any_hold_on_a_subject_keeps_an_archive() {
    let site = shop(Kind::Rusqlite, Medium::Directory).await;
    let policy = policy("archive_for = '1 day'");
    site.run(&policy).await;
    site.advance(2);
    let changed = policy.replace("via = 'order_id'", "via = 'id'");
    site.hold(&changed, Scope::subjects(["11"])).await;
    assert_eq!(site.run(&changed).await.archives.held, 2);
}

#[tokio::test]
async fn lengthening_an_archive_does_not_accept_a_changed_log() {
    let site = shop(Kind::Rusqlite, Medium::Directory).await;
    let policy = policy("archive_for = '10 days'");
    site.run(&policy).await;
    let folder = listed(&site, &policy).await.remove(0).folder;
    site.delete(&format!("cold/{folder}deletion-log.json")).await;
    site.put(&format!("cold/{folder}deletion-log.json"), "{}").await;
    site.run(&policy.replace("10 days", "11 days")).await;
    let check = site.bind(&policy).await.archives().verify(R1).await.unwrap();
    assert!(check.faults.iter().any(|fault| fault.contains("deletion-log.json")), "{check:?}");
}

#[tokio::test]
async fn an_expiring_archive_that_is_whole_stays_while_it_cannot_be_read() {
    for (more, format) in
        [("", "retention-keyring-2"), ("", ""), ("aggregate = { by = ['note'] }", "retention-keyring-2")]
    {
        let mut site = shop(Kind::Rusqlite, Medium::Directory).await;
        let policy = policy(&format!("archive_for = '1 day'\n{more}"));
        site.settings[1] = "encrypt = true";
        site.run(&policy).await;
        let files = site.paths("cold").await;
        // As a crash after the intent leaves it.
        let crash = "UPDATE retention_state SET body = replace(body, '\"kept\"', '\"expiring\"') WHERE kind = 'archive'";
        site.db.app.execute(crash).await;
        assert_eq!(listed(&site, &policy).await[0].state, ArchiveState::Expiring);
        site.advance(2);
        std::fs::rename(site.path("keys"), site.path("own")).unwrap();
        std::fs::create_dir(site.path("keys")).unwrap();
        if !format.is_empty() {
            std::fs::write(site.path("keys/format"), format).unwrap();
        } else {
            let retention = site.bind(&policy).await;
            assert!(retention.run(&actor()).await.unwrap_err().to_string().contains("lacks the marker"));
            retention.adopt_keyring(&actor(), "by mistake").await.unwrap();
        }
        let archives = site.try_run(&policy, RunOptions::new()).await.archives;
        assert_eq!(
            (archives.expired, archives.errors.is_empty(), site.paths("cold").await),
            (0, false, files)
        );

        std::fs::remove_dir_all(site.path("keys")).unwrap();
        std::fs::rename(site.path("own"), site.path("keys")).unwrap();
        assert_eq!(site.run(&policy).await.archives.expired, 2);
    }
}
