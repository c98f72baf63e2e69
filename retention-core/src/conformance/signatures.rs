//! Certificates, checkpoints, exports and pruning.

use chrono::TimeDelta;

use crate::audit::certificate::{Assurance, Certificate};
use crate::audit::checkpoint::Trust;
use crate::audit::search::Search;
use crate::audit::signed::{Signed, Unverified};
use crate::audit::signing::SigningKey;
use crate::base::fault::FaultKind;
use crate::conformance::Harness;
use crate::conformance::app::{App, actor, now, old, row, rule, table};
use crate::{Error, Media, Retention, RunOptions, Scope, audit};

/// Four old records, under an engine that signs.
async fn signing(harness: &dyn Harness) -> (App, SigningKey) {
    let policy = format!(
        "[audit]\nkeep_for = '1 year'\n[datasets.logs]\n[datasets.users]\npersonal_key = true\n{}{}",
        rule("logs"),
        rule("users")
    );
    let mut app = App::new(harness, &[table("logs", "at:time"), table("users", "at:time")], &policy).await;
    app.db.insert("logs", (1..=4).map(|id| row![id, old()]).collect()).await;
    let key = SigningKey::generate().unwrap();
    let builder = Retention::builder(app.retention.policy().clone(), app.db.store().await);
    app.retention = builder.clock(app.clock.clone()).signing_key(key.clone()).build().await.unwrap();
    (app, key)
}

/// A certificate says what went, and verifies with the public key alone.
pub async fn certificates_verify_offline(harness: &dyn Harness) {
    let (app, key) = signing(harness).await;
    app.db.insert("users", vec![row![987_654_321, old()]]).await;
    let register = app.retention.certificates();
    let issued =
        register.get(app.run_with(RunOptions::new().batch_size(1)).await.certificate.unwrap()).await.unwrap();
    let mut items: Vec<_> = issued
        .content()
        .items
        .iter()
        .map(|item| (&*item.data_type, item.count, item.retention_ended.unwrap().1))
        .collect();
    items.sort_unstable();
    assert_eq!(items, [("logs", 4, now() - TimeDelta::days(30)), ("users", 1, now() - TimeDelta::days(30))]);

    let json = serde_json::to_string_pretty(&issued).unwrap();
    let keys = [key.public_key()];
    let verify = |json: &str| Signed::<Certificate>::verify(json, &keys);
    assert_eq!(verify(&json).unwrap(), issued);
    assert_eq!(verify(&json.replace("\"count\": 4", "\"count\": 5")), Err(Unverified::Changed));
    assert_eq!(verify(&json.replace("\"count\": 4", "\"note\": 5, \"count\": 4")), Err(Unverified::Changed));
    assert!(verify(&json.replace("\"count\": 4", "\"count\": 5, \"count\": 4")).is_err());
    let stranger = [SigningKey::generate().unwrap().public_key()];
    assert!(matches!(Signed::<Certificate>::verify(&json, &stranger), Err(Unverified::OtherKey { .. })));

    let personal = register.for_record(&actor(), "users", 987_654_321).await.unwrap();
    assert_eq!(personal.content().verification, Assurance::Absent);
    assert!(!serde_json::to_string(&personal).unwrap().contains("987654321"));
    app.db.insert("logs", vec![row![1, old()], row![5, old()]]).await;
    assert_eq!(
        register.for_record(&actor(), "logs", 1).await.unwrap().content().verification,
        Assurance::Present
    );
    assert!(matches!(register.for_record(&actor(), "logs", 5).await, Err(Error::NotFound(_))));
    assert!(matches!(register.for_run(&actor(), 2).await, Err(Error::NotFound(_))));
    let tape = |at| Media::new("LTO-17", "tape", "shredded", at);
    assert!(register.for_media(&actor(), tape(now() + TimeDelta::days(1))).await.is_err());
    register.for_media(&actor(), tape(now()).verified("auditor", now())).await.unwrap();
    assert_eq!(register.list().await.unwrap().len(), 4);
}

/// A checkpoint exposes a trail that is sound in itself, but shorter or another.
pub async fn a_checkpoint_exposes_a_cut_or_rewritten_trail(harness: &dyn Harness) {
    let (app, key) = signing(harness).await;
    let (other, _) = signing(harness).await;
    app.run_with(RunOptions::new().batch_size(1)).await;
    let store = app.retention.store();
    let checkpoint = audit::checkpoint(store, &key, &Trust::new(), now()).await.unwrap();
    let trust = Trust::new().key(key.public_key()).checkpoint(&checkpoint);
    assert_eq!(audit::verify_against(store, &trust).await.unwrap().checkpoints, 1);
    let fault = async || {
        audit::verify_against(other.retention.store(), &trust).await.unwrap().fault.map(|fault| fault.kind)
    };
    other.run().await;
    assert_eq!(fault().await, Some(FaultKind::CutShort));
    for _ in 0..3 {
        other.hold(Scope::all()).await;
    }
    assert_eq!(fault().await, Some(FaultKind::Rewritten));
    assert!(audit::checkpoint(other.retention.store(), &key, &trust, now()).await.is_err());

    let mut export = Vec::new();
    audit::export(store, &key, &Trust::new(), now(), &mut export).await.unwrap();
    let export = String::from_utf8(export).unwrap();
    let is_valid = |text: &str, trust: &Trust| {
        audit::verify_export(text.as_bytes(), trust).is_ok_and(|result| result.valid)
    };
    assert!(is_valid(&export, &trust) && is_valid(&export.replace('\n', "\r\n"), &trust));
    assert!(!is_valid(&export, &Trust::new().key(SigningKey::generate().unwrap().public_key())));
    assert!(
        !is_valid(&export.replacen("tester", "nobody", 1), &trust) && !is_valid(&export.repeat(2), &trust)
    );
    for gone in 0..export.lines().count() {
        let rest: Vec<&str> =
            export.lines().enumerate().filter(|(at, _)| *at != gone).map(|(_, line)| line).collect();
        assert!(!is_valid(&rest.join("\n"), &Trust::new().key(key.public_key())), "without line {gone}");
    }
}

/// Pruning removes only what is old and unheld, and leaves a trail that verifies.
pub async fn a_pruned_trail_still_verifies(harness: &dyn Harness) {
    let (app, key) = signing(harness).await;
    let store = app.retention.store();
    let trust = Trust::new().key(key.public_key());
    let prune = async || app.retention.prune_trail(&actor(), &Trust::new()).await.unwrap();
    app.run_with(RunOptions::new().batch_size(2)).await;
    assert_eq!(prune().await.removed, 0);
    app.clock.set(now() + TimeDelta::days(365));
    let hold = app.hold(Scope::dataset("logs")).await;
    assert_eq!((prune().await.removed, prune().await.kept_by), (0, Some(hold.id)));
    app.retention.holds().release(&actor(), hold.id, "settled").await.unwrap();
    assert_eq!(prune().await.through, Some(3));

    let verification = audit::verify_against(store, &trust).await.unwrap();
    assert_eq!((verification.valid, verification.pruned, verification.entries), (true, Some(3), 3));
    let stranger = Trust::new().key(SigningKey::generate().unwrap().public_key());
    assert_eq!(
        audit::verify_against(store, &stranger).await.unwrap().fault.unwrap().kind,
        FaultKind::PrunedUnsigned
    );
    let mut export = Vec::new();
    audit::export(store, &key, &Trust::new(), now(), &mut export).await.unwrap();
    assert_eq!(audit::verify_export(&export[..], &trust).unwrap(), verification);
    let found = audit::search(store, &Search::new().about(hold.id)).await.unwrap();
    assert_eq!(
        found.iter().map(|entry| entry.event.kind()).collect::<Vec<_>>(),
        ["hold_placed", "hold_released"]
    );

    // Removing more than the signed statement says is a fault.
    let mut tx = store.begin(crate::store::Access::Exclusive).await.unwrap();
    tx.remove_entries(4).await.unwrap();
    tx.commit().await.unwrap();
    assert_eq!(
        audit::verify(store).await.unwrap().fault.map(|fault| (fault.seq, fault.kind)),
        Some((4, FaultKind::Missing))
    );
}
