//! Erasing again after a restore.

use retention_core::audit::{self, SigningKey, Trust};
use retention_core::{
    Clock, Error, Obstacle, Refusal, Replay, ReplayOptions, Scope, SubjectKind, SubjectState,
};

use super::erasures::{S1, after_run, erase, obstacles, verified};
use super::site::{Medium, Site};
use crate::db::{Kind, actor};

const TABLE: &str = "CREATE TABLE users (id INT PRIMARY KEY, mail VARCHAR(20));";
const ROWS: &str = "INSERT INTO users VALUES (1, 'a'), (2, 'b'), (3, 'c')";
const POLICY: &str = "[datasets.users]\nsubject = 'mail'\non_erasure = 'delete'";

async fn backup(kind: Kind) -> Site {
    Site::on(kind, Medium::Directory, &format!("{TABLE} {ROWS}"), false).await
}

async fn export(site: &Site, key: &SigningKey) -> Vec<u8> {
    let mut trail = Vec::new();
    audit::export(&*site.db.open_store().await, key, &Trust::new(), site.clock.now(), &mut trail)
        .await
        .unwrap();
    trail
}

async fn replay(
    site: &Site,
    key: &SigningKey,
    trail: &[u8],
    options: ReplayOptions,
) -> Result<Replay, Error> {
    let retention = site.builder(POLICY).await.signing_key(key.clone()).build().await.unwrap();
    retention.subject_requests().replay(&actor(), trail, &options).await
}

on_servers!(whoever_a_backup_brings_back_is_erased_again_unless_held and sqlite);
async fn whoever_a_backup_brings_back_is_erased_again_unless_held(kind: Kind) {
    let live = backup(kind).await;
    let restored = backup(kind).await;
    let key = SigningKey::generate().unwrap();
    live.db.app.execute("INSERT INTO users VALUES (4, 'd')").await;
    live.hold(POLICY, Scope::subjects(["b"])).await;
    for subject in ["a", "b", "d"] {
        erase(&live.bind(POLICY).await, subject).await;
    }
    let trail = export(&live, &key).await;
    let plain = ReplayOptions::default;

    let tampered = String::from_utf8(trail.clone()).unwrap().replacen("hold_placed", "hold_plaved", 1);
    assert!(matches!(
        replay(&restored, &key, tampered.as_bytes(), plain()).await,
        Err(Error::Refused(Refusal::Unsound(_)))
    ));
    let other = SigningKey::generate().unwrap();
    let trusting = ReplayOptions::new(Trust::new().key(key.public_key()));
    assert!(matches!(
        replay(&restored, &other, &trail, plain()).await,
        Err(Error::Refused(Refusal::Unsound(_)))
    ));
    assert!(matches!(replay(&restored, &other, &trail, trusting).await, Err(Error::Input(_))));
    restored.hold(POLICY, Scope::subjects(["c"])).await;
    assert!(matches!(
        replay(&restored, &key, &trail, plain()).await,
        Err(Error::Refused(Refusal::RestraintsLost(_)))
    ));
    restored.hold(POLICY, Scope::subjects(["b"])).await;
    let trial = replay(&restored, &key, &trail, plain().dry_run(true)).await.unwrap();
    assert_eq!(
        (trial.replayed[0].subject.as_deref(), trial.absent, restored.db.ids("users").await),
        (Some("a"), 1, "1 2 3".into())
    );

    let done = replay(&restored, &key, &trail, plain()).await.unwrap();
    let held =
        restored.bind(POLICY).await.subject_requests().get(done.replayed[1].request.unwrap()).await.unwrap();
    assert_eq!((restored.db.ids("users").await, obstacles(&held)), ("2 3".into(), vec![Obstacle::Hold]));

    restored.db.app.execute("INSERT INTO users VALUES (1, 'a'), (4, 'd')").await;
    assert_eq!(
        (replay(&restored, &key, &trail, plain()).await.unwrap().known, restored.db.ids("users").await),
        (3, "1 2 3 4".into())
    );
}

#[tokio::test]
async fn a_backup_of_only_the_tables_is_replayed_from_its_time() {
    let site = backup(Kind::Rusqlite).await;
    let key = SigningKey::generate().unwrap();
    erase(&site.bind(POLICY).await, "a").await;
    site.advance(1);
    erase(&site.bind(POLICY).await, "b").await;
    site.db.app.execute("INSERT INTO users VALUES (1, 'a'), (2, 'b')").await;
    replay(&site, &key, &export(&site, &key).await, ReplayOptions::default().since(site.clock.now()))
        .await
        .unwrap();
    assert_eq!(site.db.ids("users").await, "1 3");
}

#[tokio::test]
async fn a_request_in_the_backup_is_taken_up_and_a_withdrawn_one_is_not() {
    let live = backup(Kind::Rusqlite).await;
    let restored = backup(Kind::Rusqlite).await;
    let key = SigningKey::generate().unwrap();
    erase(&live.bind(POLICY).await, "a").await;
    let staged = live.bind(&format!("{POLICY}\nerase_after = '1 day'")).await;
    staged.subject_requests().reject(&actor(), erase(&staged, "b").await.id, "withdrawn").await.unwrap();
    verified(&restored.bind(POLICY).await, SubjectKind::Erasure, "a").await;
    replay(&restored, &key, &export(&live, &key).await, ReplayOptions::default()).await.unwrap();
    let requests = restored.bind(POLICY).await.subject_requests().list().await.unwrap();
    assert_eq!(
        (requests.len(), requests[0].id, requests[0].state, restored.db.ids("users").await),
        (1, S1, SubjectState::Fulfilled, "2 3".into())
    );
}

#[tokio::test]
async fn what_happened_to_an_erasure_after_the_backup_counts() {
    let site = backup(Kind::Rusqlite).await;
    let key = SigningKey::generate().unwrap();
    let policy = format!("{POLICY}\nerase_after = '1 day'");
    let staged = site.bind(&policy).await;
    erase(&staged, "a").await;
    erase(&staged, "b").await;
    let copy = restored(&site).await;
    staged.subject_requests().reject(&actor(), S1, "withdrawn").await.unwrap();
    site.hold(&policy, Scope::subjects(["b"])).await;
    let refused = replay(&copy, &key, &export(&site, &key).await, ReplayOptions::default()).await;
    assert!(matches!(refused, Err(Error::Refused(Refusal::RestraintsLost(_)))));
    assert_eq!(
        copy.bind(POLICY).await.subject_requests().get(S1).await.unwrap().state,
        SubjectState::Rejected
    );
}

async fn restored(site: &Site) -> Site {
    let copy = Site::new(Medium::Directory, "").await;
    copy.db.app.close().await;
    drop(std::fs::remove_file(&copy.db.url));
    site.db.app.execute(&format!("VACUUM INTO '{}'", copy.db.url)).await;
    copy
}

#[tokio::test]
async fn an_erasure_that_began_before_a_partial_backup_is_left_to_a_person() {
    let site = backup(Kind::Rusqlite).await;
    let key = SigningKey::generate().unwrap();
    let placed = site.hold(POLICY, Scope::dataset("users").key(1)).await;
    erase(&site.bind(POLICY).await, "a").await;
    site.db.app.execute("INSERT INTO users VALUES (9, 'a')").await;
    site.advance(1);
    site.release(POLICY, &placed).await;
    after_run(&site, POLICY).await;
    let done =
        replay(&site, &key, &export(&site, &key).await, ReplayOptions::default().since(site.clock.now()))
            .await
            .unwrap();
    assert_eq!((done.undecided.len(), site.db.ids("users").await), (1, "2 3 9".into()));
}

#[tokio::test]
async fn other_peoples_records_are_found_again_in_a_rewritten_archive() {
    let mut site = super::archives::shop(Kind::Rusqlite, Medium::Directory).await;
    let key = SigningKey::generate().unwrap();
    site.settings[1] = "encrypt = true";
    let policy = super::archives::policy("").replace("hold_flag = 'flag'", "on_erasure = 'delete'");
    site.run(&policy).await;
    let copy = restored(&site).await;
    erase(&site.bind(&policy).await, "1").await;
    let trail = export(&site, &key).await;
    std::fs::copy(&copy.db.url, &site.db.url).unwrap();
    let retention = site.builder(&policy).await.signing_key(key).build().await.unwrap();
    let done = retention
        .subject_requests()
        .replay(&actor(), trail.as_slice(), &ReplayOptions::default())
        .await
        .unwrap();
    assert_eq!((done.archives, done.absent), (1, 1));
    site.run(&policy).await;
    super::archives::assert_sound(&site, &policy).await;
    assert_eq!(
        retention.archives().restore(&actor(), "R3".parse().unwrap()).await.unwrap().restored["orders"],
        1
    );
}

#[tokio::test]
async fn a_replay_keeps_the_day_of_receipt_and_the_deadline() {
    let live = backup(Kind::Rusqlite).await;
    let restored = backup(Kind::Rusqlite).await;
    let key = SigningKey::generate().unwrap();
    let original = erase(&live.bind(POLICY).await, "a").await;
    restored.advance(20);
    let replay = replay(&restored, &key, &export(&live, &key).await, ReplayOptions::default()).await.unwrap();
    let again = restored
        .bind(POLICY)
        .await
        .subject_requests()
        .get(replay.replayed[0].request.unwrap())
        .await
        .unwrap();
    assert_eq!((again.received_at, again.due_at), (original.received_at, original.due_at));
}
