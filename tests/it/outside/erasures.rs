//! Erasing a person from files, archives and keys.

use std::sync::atomic::Ordering;

use retention_core::audit::{self, Method, SigningKey, Trust};
use retention_core::{
    Actor, ArchiveId, ArchiveState, Clock, KeyState, Keyring, NewCorrection, NewSubjectRequest, Obstacle,
    Retention, RunOptions, Scope, SubjectKind, SubjectRequest, SubjectRequestId, SubjectState,
};

use super::archives::{R1, SHOP, assert_sound, listed, policy, shop};
use super::meddler::Fault;
use super::site::{Medium, Site};
use crate::db::{Kind, actor};

pub const S1: SubjectRequestId = SubjectRequestId(1);

pub async fn verified(retention: &Retention, kind: SubjectKind, subject: &str) -> SubjectRequestId {
    let id =
        retention.subject_requests().open(&actor(), NewSubjectRequest::new(kind, subject)).await.unwrap().id;
    retention.subject_requests().verify(&actor(), id, &format!("a call from {subject}")).await.unwrap().id
}

/// An erasure that may fail in part.
pub async fn erase(retention: &Retention, subject: &str) -> SubjectRequest {
    let id = verified(retention, SubjectKind::Erasure, subject).await;
    let (request, report) =
        retention.subject_requests().erase_with(&actor(), id, &RunOptions::new().retries(0)).await.unwrap();
    assert!(retention.verify_trail().await.unwrap().valid);
    println!("{report}\n{:?}", request.erasure);
    request
}

pub fn obstacles(request: &SubjectRequest) -> Vec<Obstacle> {
    let mut all: Vec<_> =
        request.erasure.iter().flat_map(|outcome| &outcome.remaining).map(|own| own.obstacle).collect();
    all.dedup();
    all
}

fn erasing(more: &str) -> String {
    policy(more).replace("hold_flag = 'flag'", "hold_flag = 'flag'\non_erasure = 'delete'")
}

pub async fn after_run(site: &Site, policy: &str) -> SubjectRequest {
    site.try_run(policy, RunOptions::new()).await;
    site.bind(policy).await.subject_requests().get(S1).await.unwrap()
}

async fn states(site: &Site, policy: &str) -> Vec<ArchiveState> {
    listed(site, policy).await.iter().map(|archive| archive.state).collect()
}

async fn an_archive_is_rewritten_without_the_person(medium: Medium) {
    use ArchiveState::{Erased, Kept};
    for settings in ["", "encrypt = true"] {
        let mut site = shop(Kind::Rusqlite, medium).await;
        let policy = erasing("archive_for = '10 days'");
        site.settings[1] = settings;
        site.run(&policy).await;
        site.advance(5);
        let retention = site.bind(&policy).await;
        for subject in ["1", "3", "4"] {
            assert_eq!(erase(&retention, subject).await.state, SubjectState::Fulfilled);
        }
        let archives = listed(&site, &policy).await;
        assert_eq!(
            (states(&site, &policy).await, archives[2].replaces, archives[2].expires_at),
            (vec![Erased, Erased, Kept], Some(R1), archives[0].expires_at)
        );
        assert_sound(&site, &policy).await;
        assert_eq!((site.evidence(Method::DeleteCopy).await, site.paths("up").await.len()), (6, 0));
        assert!(
            retention.archives().restore(&actor(), R1).await.unwrap_err().to_string().contains("are in R3")
        );
        retention.archives().restore(&actor(), ArchiveId(3)).await.unwrap();
        assert_eq!(
            (site.db.ids("orders").await, site.db.ids("items").await, site.paths("up").await),
            ("2".into(), "20 21".into(), vec!["f2".to_owned()])
        );
        assert_eq!((site.get("up/f2").await, archives[2].files), (b"f2".to_vec(), 1));
    }
}
on_media!(an_archive_is_rewritten_without_the_person);

on_servers!(holds_floors_and_approvals_keep_an_archived_record and sqlite);
async fn holds_floors_and_approvals_keep_an_archived_record(kind: Kind) {
    let site = shop(kind, Medium::Directory).await;
    let floor = "[[rules]]\nid = 'floor'\ndataset = 'items'\nfrom = 'parent.at'\nkeep_for = '1 year'\nallow = ['archive']\n";
    let policy = erasing("") + floor;
    site.run(&policy).await;
    assert_eq!(obstacles(&erase(&site.bind(&policy).await, "1").await), [Obstacle::Floor]);
    site.advance(400);
    let policy = erasing("approval = 'one'\n[approvals.one]\nstages = [{ role = 'boss' }]")
        .replace("30 days", "30 years");
    let placed = site.hold(&policy, Scope::dataset("items").key(11)).await;
    assert_eq!(obstacles(&after_run(&site, &policy).await), [Obstacle::Hold]);
    site.release(&policy, &placed).await;
    assert_eq!(
        (obstacles(&after_run(&site, &policy).await), site.evidence(Method::DeleteCopy).await),
        (vec![Obstacle::AwaitingApproval], 0)
    );
    site.bind(&policy)
        .await
        .approvals()
        .approve(&Actor::new("other").with_role("boss"), "A1".parse().unwrap())
        .await
        .unwrap();
    assert_eq!(
        (after_run(&site, &policy).await.state, site.evidence(Method::DeleteCopy).await),
        (SubjectState::Fulfilled, 3)
    );
    assert_eq!(site.disposals().await.pop().unwrap().approvers, ["other"]);
    assert_sound(&site, &policy).await;
}

#[tokio::test]
async fn a_record_is_followed_into_an_archive_and_back() {
    let site = shop(Kind::Rusqlite, Medium::Directory).await;
    let policy = erasing("")
        + "[[rules]]\nid = 'floor'\ndataset = 'orders'\nfrom = 'at'\nkeep_for = '1 year'\nallow = ['archive']";
    assert_eq!(obstacles(&erase(&site.bind(&policy).await, "1").await), [Obstacle::Floor]);
    assert!(listed(&site, &policy).await.is_empty());
    assert_eq!(after_run(&site, &policy).await.erasure.unwrap().remaining[0].archive, Some(R1));
    site.bind(&policy).await.archives().restore(&actor(), R1).await.unwrap();
    site.advance(400);
    let policy = policy.replace("30 days", "30 years");
    assert_eq!(
        (after_run(&site, &policy).await.state, site.db.ids("orders").await),
        (SubjectState::Fulfilled, "2 4".into())
    );
}

#[tokio::test]
async fn an_erasure_makes_a_copy_only_if_the_policy_asks() {
    let site = shop(Kind::Rusqlite, Medium::Directory).await;
    let policy = erasing("archive_on_erasure = true");
    let request = erase(&site.bind(&policy).await, "4").await;
    assert_eq!(
        (request.state, request.erasure.unwrap().kept["items (archived)"]),
        (SubjectState::Fulfilled, 2)
    );
    assert_eq!(
        (states(&site, &policy).await, site.db.ids("orders").await),
        (vec![ArchiveState::Kept], "1 2 3".into())
    );
}

#[tokio::test]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn a_write_once_archive_loses_its_keys_or_is_reported() {
    for (settings, encrypted) in
        [("lock = 'compliance'", false), ("lock = 'compliance'\nencrypt = true", true)]
    {
        let mut site = Site::on(Kind::Rusqlite, Medium::S3, SHOP, true).await;
        let policy = erasing("archive_for = '100 years'");
        site.settings[1] = settings;
        site.put_all(["f1", "f2", "f3"]).await;
        site.run(&policy).await;
        let before = site.paths("cold").await;
        let folder = listed(&site, &policy).await.remove(0).folder;
        let request = erase(&site.bind(&policy).await, "1").await;
        let after = site.paths("cold").await;
        assert!(before.iter().all(|path| after.contains(path)));
        if !encrypted {
            assert_eq!((obstacles(&request), after), (vec![Obstacle::WriteOnce], before));
            continue;
        }
        assert_eq!(
            (request.state, states(&site, &policy).await[0], site.evidence(Method::ShredCopy).await),
            (SubjectState::Fulfilled, ArchiveState::Shredded, 3)
        );
        let keys: Vec<_> = before.iter().filter(|path| path.ends_with(".enc")).collect();
        assert!(keys.len() > 4);
        for name in keys {
            assert_eq!(
                matches!(site.keyring().get(name).await.unwrap(), KeyState::Destroyed),
                name.starts_with(&folder),
                "{name}"
            );
        }
        assert!(site.bind(&policy).await.archives().verify(ArchiveId(3)).await.unwrap().valid);
    }
}

#[tokio::test]
#[cfg_attr(not(s3), ignore = "needs an S3 emulator")]
async fn a_shredded_archives_files_wait_for_a_hold_and_their_removal_is_in_the_trail() {
    // By the emulator's clock, this lock has ended long ago.
    let mut site = Site::on(Kind::Rusqlite, Medium::S3, SHOP, true).await;
    let policy = erasing("archive_for = '10 days'");
    site.settings[1] = "lock = 'compliance'\nencrypt = true";
    site.put_all(["f1", "f2", "f3"]).await;
    site.run(&policy).await;
    erase(&site.bind(&policy).await, "1").await;
    let mut hold = Some(site.hold(&policy, Scope::all()).await);
    for (days, state, entries) in [
        (0, ArchiveState::Shredded, 0),
        (11, ArchiveState::Shredded, 0),
        (31, ArchiveState::Erased, 1),
        (1, ArchiveState::Erased, 1),
    ] {
        if let Some(hold) = hold.take_if(|_| state == ArchiveState::Erased) {
            site.release(&policy, &hold).await;
        }
        site.advance(days);
        site.run(&policy).await;
        let search = retention_core::audit::Search::new().kind("archive_cleared");
        let found = retention_core::audit::search(&*site.db.open_store().await, &search).await.unwrap();
        assert_eq!((states(&site, &policy).await[0], found.len()), (state, entries));
    }
}

#[tokio::test]
async fn a_hold_that_comes_during_a_rewrite_keeps_the_old_archive() {
    let site = shop(Kind::Rusqlite, Medium::Directory).await;
    let policy = erasing("");
    site.run(&policy).await;
    let retention = site.bind(&policy).await;
    site.meddling.pause_at("before finish");
    let request =
        site.meddling.meanwhile(erase(&retention, "1"), site.hold(&policy, Scope::subjects(["1"]))).await;
    assert_eq!(
        (obstacles(&request), states(&site, &policy).await),
        (vec![Obstacle::Hold], vec![ArchiveState::Kept; 2])
    );
    assert_sound(&site, &policy).await;

    retention.holds().release(&actor(), "H1".parse().unwrap(), "ended").await.unwrap();
    site.meddling.set(Some(Fault::CannotRemove));
    assert_eq!(obstacles(&after_run(&site, &policy).await), [Obstacle::Pending]);
    site.meddling.set(None);
    let placed = site.hold(&policy, Scope::subjects(["1"])).await;
    assert_eq!(
        (after_run(&site, &policy).await.state, site.evidence(Method::DeleteCopy).await),
        (SubjectState::PartlyFulfilled, 0)
    );
    assert!(retention.archives().verify(R1).await.unwrap().valid);
    site.release(&policy, &placed).await;
    assert_eq!(
        (after_run(&site, &policy).await.state, site.evidence(Method::DeleteCopy).await),
        (SubjectState::Fulfilled, 3)
    );
}

#[tokio::test]
async fn a_store_that_fails_loses_nothing_and_keeps_the_request_open() {
    for fault in [Fault::Full, Fault::Corrupt, Fault::Forgetful, Fault::Refuses("f4")] {
        let site = shop(Kind::Rusqlite, Medium::Directory).await;
        let policy = erasing("");
        site.db.app.execute("UPDATE orders SET owner = 1 WHERE id = 4").await;
        site.run(&policy).await;
        site.meddling.set(Some(fault));
        assert_eq!(
            erase(&site.bind(&policy).await, "1").await.state,
            SubjectState::PartlyFulfilled,
            "{fault:?}"
        );
        site.meddling.set(None);
        assert_eq!(
            (after_run(&site, &policy).await.state, site.paths("up").await.len()),
            (SubjectState::Fulfilled, 0),
            "{fault:?}"
        );
        assert_sound(&site, &policy).await;
    }
}

#[tokio::test]
async fn an_erasure_that_dies_at_any_call_is_finished_with_exact_evidence() {
    for settings in ["", "encrypt = true"] {
        for calls in (1..).step_by(7) {
            let mut site = shop(Kind::Rusqlite, Medium::Directory).await;
            let policy = erasing("");
            site.settings[1] = settings;
            site.db.app.execute("UPDATE orders SET owner = 1 WHERE id = 4").await;
            site.run(&policy).await;
            let retention = site.bind(&policy).await;
            verified(&retention, SubjectKind::Erasure, "1").await;
            site.meddling.countdown.store(calls, Ordering::Relaxed);
            if !site.meddling.crash(retention.subject_requests().erase(&actor(), S1)).await {
                assert!(calls > 50);
                break;
            }
            if after_run(&site, &policy).await.state == SubjectState::Verified {
                retention.subject_requests().erase(&actor(), S1).await.unwrap();
            }
            let request = retention.subject_requests().get(S1).await.unwrap();
            let erased = request.erasure.unwrap().erased["items"];
            assert_eq!(
                // A file that went just before the crash is not found afterwards, and is counted apart.
                (
                    request.state,
                    erased.deleted_from_archives,
                    erased.deleted,
                    erased.files + erased.missing_files
                ),
                (SubjectState::Fulfilled, 2, 2, 1),
                "{calls}"
            );
            assert_sound(&site, &policy).await;
            assert_eq!(
                listed(&site, &policy)
                    .await
                    .iter()
                    .filter(|own| own.is_extant())
                    .map(|own| own.records["orders"])
                    .sum::<u64>(),
                2
            );
        }
    }
}

#[tokio::test]
async fn a_key_goes_with_its_person_unless_another_record_needs_it() {
    let site = super::shredding::vault(Kind::Rusqlite).await;
    let policy =
        super::shredding::VAULT.replace("subject = 'owner'", "subject = 'owner'\non_erasure = 'delete'");
    for subject in ["2", "3"] {
        assert_eq!(erase(&site.bind(&policy).await, subject).await.state, SubjectState::Fulfilled);
    }
    assert_eq!(
        (super::shredding::live(&site).await, site.db.ids("cards").await),
        (vec![1, 3, 4, 5], "1 5 6 7 8".into())
    );
}

fn contains(haystack: &[u8], needle: &str) -> bool {
    haystack.windows(needle.len()).any(|window| window == needle.as_bytes())
}

/// Each of the person's values has `zq7` in it, and each of the other's `kx4`.
#[tokio::test]
async fn no_byte_of_the_person_is_left() {
    let sql = "PRAGMA journal_mode = WAL; CREATE TABLE users (mail TEXT PRIMARY KEY, name TEXT, city TEXT);
        CREATE TABLE notes (id INTEGER PRIMARY KEY, mail TEXT REFERENCES users, body TEXT, path TEXT, at TIMESTAMP); CREATE INDEX bodies ON notes (body);
        CREATE TABLE audit (id INTEGER PRIMARY KEY, mail TEXT, address TEXT);";
    let site = Site::new(Medium::Directory, sql).await;
    for (first, tag) in [(0, "zq7"), (1, "kx4")] {
        let rows = format!("INSERT INTO users VALUES ('{tag}@a', 'name {tag}', 'city {tag}');
            INSERT INTO notes SELECT 2 * i + {first}, '{tag}@a', 'body {tag} ' || i, CASE WHEN i < 3 THEN 'files/{tag}' || i END, CASE i % 2 WHEN 0 THEN '2020-01-01' ELSE '2099-01-01' END FROM {};
            INSERT INTO audit VALUES ({first}, '{tag}@a', 'address {tag}'); UPDATE users SET name = name || ' and more'", site.db.numbers(400));
        site.db.app.execute(&rows).await;
        site.put_all([format!("files/{tag}1"), format!("files/{tag}2"), format!("home/{tag}@a/photo")]).await;
    }
    let policy = "[datasets.users]\nsubject = 'mail'\non_erasure = 'delete'\nsensitive = ['name']
        [datasets.notes]\nparent = { dataset = 'users', via = 'mail' }\nfiles = [{ store = 'up', column = 'path' }]
        [datasets.audit]\nsubject = 'mail'\non_erasure = 'anonymize'\nanonymize = { mail = 'pseudonym', address = 'null' }
        [datasets.photos]\nstore = 'up'\nprefix = 'home/'\npattern = '{subject}/{name}'\non_erasure = 'delete'
        [[rules]]\nid = 'r'\ndataset = 'notes'\nfrom = 'at'\nafter = '30 days'\narchive = 'cold'";
    site.run(policy).await;
    let others = "SELECT * FROM users JOIN notes USING (mail) JOIN audit USING (mail) WHERE mail LIKE 'kx4%' ORDER BY notes.id";
    let before = site.db.app.list(others).await;
    let retention = site.bind(policy).await;
    let register = retention.subject_requests();
    let correction = verified(&retention, SubjectKind::Correction, "zq7@a").await;
    register
        .correct(
            &actor(),
            correction,
            NewCorrection::new("users", "zq7@a")
                .set("city", "zq7 town")
                .set("name", "zq7 new")
                .evidence("zq7 wrote"),
        )
        .await
        .unwrap();
    let id = verified(&retention, SubjectKind::Erasure, "zq7@a").await;
    let (request, report) =
        register.erase_with(&actor(), id, &RunOptions::new().compact(true)).await.unwrap();
    assert_eq!(
        (request.state, site.db.app.list(others).await),
        (SubjectState::Fulfilled, before),
        "{report} {request:?}"
    );

    let mut trail = Vec::new();
    audit::export(
        retention.store(),
        &SigningKey::generate().unwrap(),
        &Trust::new(),
        site.clock.now(),
        &mut trail,
    )
    .await
    .unwrap();
    let mut places = vec![("trail".to_owned(), trail)];
    for path in site.paths(".").await {
        let mut content = std::fs::read(site.path(&path)).unwrap();
        if path.ends_with(".parquet") {
            let rows = retention_core::store::TableFormat::decode(&retention_objectstore::Parquet, content)
                .await
                .unwrap()
                .rows;
            content = format!("{rows:?}").into();
        }
        places.push((path, content));
    }
    for (name, content) in &places {
        assert!(!name.contains("zq7") && !contains(content, "zq7"), "{name}");
    }
    for ending in ["-wal", ".parquet", "photo", "kx41"] {
        assert!(
            places
                .iter()
                .any(|(name, content)| name.ends_with(ending)
                    && (ending == "-wal" || contains(content, "kx4"))),
            "{ending}"
        );
    }
}
