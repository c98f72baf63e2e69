//! A run dies before or after each call to a store in turn, and the next run puts everything right.

use std::sync::atomic::Ordering;

use retention_core::audit::Method;
use retention_core::{Clock, KeyState, Keyring, RunOptions, SystemClock};

use super::archives::{assert_sound, everything, listed, policy, shop};
use super::objects::{LOGS, TIERS};
use super::site::{Medium, Site};
use crate::db::{Kind, actor};

/// Whether the run got as far as that call. If it did, another has run since.
async fn crash_and_recover(site: &Site, policy: &str, call: i64) -> bool {
    site.meddling.countdown.store(call, Ordering::Relaxed);
    let crashed = site.meddling.crash(site.try_run(policy, RunOptions::new().batch_size(2))).await;
    site.meddling.countdown.store(0, Ordering::Relaxed);
    assert!(crashed || call > 3, "the run made no calls to die at");
    let report = site.try_run(policy, RunOptions::new()).await;
    assert!(report.is_clean(), "after call {call}: {report}");
    assert_eq!(site.db.app.list("SELECT count(*) FROM retention_state WHERE kind LIKE 'intent%'").await, "0");
    crashed
}

async fn each_row_is_in_exactly_one_archive_on(kind: Kind, medium: Medium, step: usize) {
    for call in (1..).step_by(step) {
        let mut site = shop(kind, medium).await;
        let policy = policy("");
        site.settings[1] = "encrypt = true";
        let before = everything(&site).await;
        let crashed = crash_and_recover(&site, &policy, call).await;
        assert_eq!(
            (site.db.ids("items").await, site.paths("up").await.len()),
            ("40 41".to_owned(), 1),
            "call {call}"
        );
        assert_eq!(
            (site.evidence(Method::Delete).await, site.evidence(Method::DeleteFile).await),
            (9, 3),
            "call {call}"
        );
        assert_sound(&site, &policy).await;
        for archive in listed(&site, &policy).await {
            assert_eq!(
                site.bind(&policy).await.archives().restore(&actor(), archive.id).await.unwrap().present,
                0,
                "call {call}"
            );
        }
        assert_eq!(everything(&site).await, before, "call {call}");
        if !crashed {
            return;
        }
    }
}

async fn each_row_is_in_exactly_one_archive(medium: Medium) {
    each_row_is_in_exactly_one_archive_on(Kind::Rusqlite, medium, if medium == Medium::S3 { 5 } else { 1 })
        .await;
}
on_media!(each_row_is_in_exactly_one_archive);

async fn each_row_of_a_server_is_in_exactly_one_archive(kind: Kind) {
    each_row_is_in_exactly_one_archive_on(kind, Medium::Directory, 7).await;
}
on_servers!(each_row_of_a_server_is_in_exactly_one_archive);

async fn each_object_has_its_evidence_once(medium: Medium) {
    for call in 1.. {
        let site = Site::new(medium, "").await;
        site.put_all((0..3).map(|number| format!("logs/a/{number}/2020-01-01"))).await;
        let crashed = crash_and_recover(&site, LOGS, call).await;
        assert_eq!(
            (site.paths("up").await.len(), site.evidence(Method::Delete).await),
            (0, 3),
            "call {call}"
        );
        if !crashed {
            return;
        }
    }
}
on_media!(each_object_has_its_evidence_once);

async fn a_moved_object_is_whole_and_keeps_its_clock(medium: Medium) {
    for to in ["'cold'", "'STANDARD_IA'"].into_iter().take(if medium == Medium::S3 { 2 } else { 1 }) {
        for call in 1.. {
            let site = Site::new(medium, "").await;
            let policy = TIERS.replace("'cold'", to);
            site.put_all(["b/a"]).await;
            site.clock.set(SystemClock.now() + chrono::TimeDelta::days(30));
            // S3 keeps whole seconds, and the file system's clock is coarse too.
            tokio::time::sleep(std::time::Duration::from_millis(if medium == Medium::S3 {
                1_100
            } else {
                30
            }))
            .await;
            let crashed = crash_and_recover(&site, &policy, call).await;
            assert_eq!(site.get(if to == "'cold'" { "cold/b/a" } else { "up/b/a" }).await, b"b/a");
            assert_eq!(site.evidence(Method::Transition).await, 1, "call {call}");
            site.advance(60);
            site.run(&policy).await;
            assert_eq!(site.paths("up").await.len() + site.paths("cold").await.len(), 0, "call {call}");
            if !crashed {
                break;
            }
        }
    }
}
on_media!(a_moved_object_is_whole_and_keeps_its_clock);

#[tokio::test]
async fn an_expired_archive_goes_with_its_keys_and_its_evidence() {
    for call in 1.. {
        let mut site = shop(Kind::Rusqlite, Medium::Directory).await;
        let policy = policy("archive_for = '1 day'");
        site.settings[1] = "encrypt = true";
        site.run(&policy).await;
        site.advance(2);
        let keys = site.paths("cold").await;
        let crashed = crash_and_recover(&site, &policy, call * 2 - call % 2).await;
        assert_eq!(
            (site.paths("cold").await.len(), site.evidence(Method::DeleteCopy).await),
            (0, 9),
            "call {call}"
        );
        for name in keys {
            assert!(!matches!(site.keyring().get(&name).await.unwrap(), KeyState::Live(_)), "call {call}");
        }
        if !crashed {
            return;
        }
    }
}

#[tokio::test]
async fn each_destroyed_key_has_its_evidence_once() {
    for call in 1.. {
        let site = super::shredding::vault(Kind::Rusqlite).await;
        let crashed = crash_and_recover(&site, super::shredding::VAULT, call).await;
        assert_eq!(
            (super::shredding::live(&site).await, site.evidence(Method::Shred).await),
            (vec![2, 3], 5),
            "call {call}"
        );
        if !crashed {
            return;
        }
    }
}
