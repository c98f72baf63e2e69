//! Datasets of objects.

use retention_core::audit::Method;
use retention_core::store::Absence;
use retention_core::{
    Action, Actor, ApprovalId, Clock, Error, Refusal, RunOptions, Scope, Status, SystemClock,
};

use super::meddler::Fault;
use super::site::{Medium, Site};
use crate::db::actor;

pub const LOGS: &str =
    "[datasets.logs]\nstore = 'up'\nprefix = 'logs'\npattern = '{tenant}/{subject}/{date}*'
    [[rules]]\nid = 'logs'\ndataset = 'logs'\nfrom = 'date'\nafter = '30 days'\n";

async fn objects_go_by_the_date_in_their_path(medium: Medium) {
    let site = Site::new(medium, "").await;
    let gone = ["logs/a/1/2024-12-11.log", "logs/a/1/2025-01-09 a+b%20&<é.log"];
    let kept = [
        "logs-old/a/1/2020-01-01.log",
        "logs/a/0042/2024-12-11.log",
        "logs/a/1/2025-01-10.log",
        "logs/a/1/2025-13-01.log",
        "logs/b/1/2024-12-11.log",
        "logs/readme",
        "logs/retention-archives/1/2020-01-01.log",
    ];
    site.put_all(gone.iter().chain(&kept)).await;
    assert_eq!(site.hold(LOGS, Scope::subjects(["42"])).await.covered, Some(1));
    let tenant = site.hold(LOGS, Scope::tenant("b")).await;
    let counts = &site.run(LOGS).await.datasets["logs"];
    assert_eq!((counts.disposed, counts.held, counts.unreadable), (2, 2, 2));
    assert_eq!(site.paths("up").await, kept);

    let retention = site.bind(LOGS).await;
    let [disposal] = &site.disposals().await[..] else { panic!("one entry") };
    assert_eq!(
        (disposal.count, disposal.absence, disposal.place.as_deref()),
        (2, Some(Absence::Verified), Some("up"))
    );
    assert_eq!(retention.explain("logs", gone[1]).await.unwrap().evidence.len(), 1);
    assert_eq!(
        retention.explain("logs", kept[4]).await.unwrap().verdict.unwrap().status(Action::Delete),
        Status::Held
    );
    let state = site
        .db
        .app
        .list("SELECT body FROM retention_state UNION ALL SELECT entry || hex(key_data) FROM retention_audit")
        .await;
    assert!(!state.contains("2024-12-11.log") && !state.contains("2E6C6F67"), "a path is in the evidence");

    assert!(matches!(
        retention.delete(&actor(), "logs", kept[4], "asked").await,
        Err(Error::Refused(Refusal::Held(_)))
    ));
    for outside in [kept[0], "logs/../logs-old/a/1/2020-01-01.log"] {
        retention.delete(&actor(), "logs", outside, "asked").await.unwrap_err();
    }
    let other = LOGS.replace("{tenant}/{subject}", "{subject}/{tenant}");
    assert!(matches!(
        site.bind(&other).await.run(&actor()).await,
        Err(Error::Refused(Refusal::HoldWouldLapse { .. }))
    ));
    site.release(LOGS, &tenant).await;
    assert_eq!(
        retention.delete(&actor(), "logs", kept[4], "asked").await.unwrap().datasets["logs"].disposed,
        1
    );
    assert_eq!(site.paths("up").await.len(), kept.len() - 1);
}
on_media!(objects_go_by_the_date_in_their_path);

async fn a_path_that_splits_two_ways_is_kept(medium: Medium) {
    let site = Site::new(medium, "").await;
    let policy = LOGS.replace("{tenant}/{subject}/{date}*", "{subject}-{kind}/{date:%Y/%m}/*");
    site.put_all(["logs/ann-x/2024/12/a", "logs/ann-x/2025/01/a", "logs/mary-ann-x/2024/12/a"]).await;
    assert_eq!(site.run(&policy).await.datasets["logs"].unreadable, 1);
    assert_eq!(site.paths("up").await, ["logs/ann-x/2025/01/a", "logs/mary-ann-x/2024/12/a"]);
}
on_media!(a_path_that_splits_two_ways_is_kept);

async fn an_approval_is_for_the_object_as_it_was(medium: Medium) {
    let site = Site::new(medium, "").await;
    let policy = format!("{LOGS}approval = 'a'\n[approvals.a]\nstages = [{{ role = 'legal' }}]");
    site.put_all(["logs/a/1/2020-01-01", "logs/a/2/2020-01-01"]).await;
    assert_eq!(site.run(&policy).await.datasets["logs"].awaiting_approval, 2);
    site.bind(&policy)
        .await
        .approvals()
        .approve(&Actor::new("counsel").with_role("legal"), ApprovalId(1))
        .await
        .unwrap();
    site.put("up/logs/a/2/2020-01-01", "written again").await;
    site.run(&policy).await;
    assert_eq!(site.paths("up").await, ["logs/a/2/2020-01-01"]);
    assert_eq!(site.disposals().await[0].approvers, ["counsel"]);
}
on_media!(an_approval_is_for_the_object_as_it_was);

async fn objects_that_cannot_be_removed_fail_alone(medium: Medium) {
    let site = Site::new(medium, "").await;
    site.put_all((0..7).map(|number| format!("logs/a/{number}/2020-01-01"))).await;
    site.meddling.set(Some(Fault::Refuses("/3/")));
    let report = site.try_run(LOGS, RunOptions::new().batch_size(3)).await;
    assert_eq!(
        (report.datasets["logs"].disposed, report.datasets["logs"].failed, report.is_clean()),
        (6, 1, false)
    );
    assert_eq!(site.evidence(Method::Delete).await, 6);
    site.meddling.set(None);
    site.run(LOGS).await;
    assert_eq!((site.paths("up").await.len(), site.evidence(Method::Delete).await), (0, 7));
}
on_media!(objects_that_cannot_be_removed_fail_alone);

async fn a_hold_stops_an_intent_that_a_dead_worker_left(medium: Medium) {
    let site = Site::new(medium, "").await;
    site.put_all(["logs/a/1/2020-01-01", "logs/a/2/2020-01-01"]).await;
    site.meddling.pause_at("before remove");
    assert!(site.meddling.crash(site.try_run(LOGS, RunOptions::new())).await);
    let placed = site.hold(LOGS, Scope::subjects(["1"])).await;
    assert!(placed.in_flight == 1 && placed.warnings.iter().any(|warning| warning.contains("had begun")));
    site.run(LOGS).await;
    assert_eq!(
        (site.paths("up").await, site.evidence(Method::Delete).await),
        (vec!["logs/a/1/2020-01-01".to_owned()], 1)
    );
}
on_media!(a_hold_stops_an_intent_that_a_dead_worker_left);

pub const TIERS: &str = "[datasets.backups]\nstore = 'up'\nprefix = 'b'
    [[rules]]\nid = 'move'\ndataset = 'backups'\nfrom = 'modified'\nafter = '30 days'\naction = 'transition'\nto = 'cold'
    [[rules]]\nid = 'end'\ndataset = 'backups'\nfrom = 'modified'\nkeep_for = '90 days'\nafter = '90 days'\n";

/// Sets the clock to when 30 days have just ended for what has been written. A store's
/// own clock gives objects their times, so what is written from now on is told apart by being two seconds later.
pub async fn age(site: &Site) {
    site.clock.set(SystemClock.now() + chrono::TimeDelta::days(30));
    tokio::time::sleep(std::time::Duration::from_secs(2)).await;
}

async fn a_move_to_another_store_keeps_the_clock(medium: Medium) {
    let site = Site::new(medium, "").await;
    site.put_all(["b/clash", "b/held", "b/old"]).await;
    site.put("up/b/large", vec![7; 9 << 20]).await;
    site.put("cold/b/clash", "b/clasH").await;
    age(&site).await;
    site.put_all(["b/new"]).await;
    site.hold(TIERS, Scope::dataset("backups").key("b/held")).await;
    let counts = &site.try_run(TIERS, RunOptions::new()).await.datasets["backups"];
    assert_eq!((counts.actions[&Action::Transition], counts.held, counts.failed), (2, 1, 1));
    assert_eq!(site.paths("up").await, ["b/clash", "b/held", "b/new"]);
    assert_eq!(
        (site.get("cold/b/old").await, site.get("cold/b/clash").await),
        (b"b/old".into(), b"b/clasH".into())
    );
    assert!(site.get("cold/b/large").await == vec![7; 9 << 20]);

    site.delete("cold/b/clash").await;
    site.advance(60);
    site.run(TIERS).await;
    assert_eq!(
        (site.paths("up").await, site.paths("cold").await),
        (vec!["b/held".to_owned()], vec!["b/new".to_owned()])
    );
}
on_media!(a_move_to_another_store_keeps_the_clock);

async fn a_bad_copy_leaves_the_original(medium: Medium) {
    let site = Site::new(medium, "").await;
    site.put_all(["b/old"]).await;
    site.clock.set(SystemClock.now() + chrono::TimeDelta::days(31));
    for fault in [Fault::Corrupt, Fault::Truncated, Fault::Full, Fault::Forgetful, Fault::Unreachable] {
        site.meddling.set(Some(fault));
        assert!(!site.try_run(TIERS, RunOptions::new()).await.is_clean(), "{fault:?}");
        assert_eq!(
            (site.paths("up").await.len(), site.paths("cold").await.len(), site.disposals().await.len()),
            (1, 0, 0),
            "{fault:?}"
        );
    }
}
on_media!(a_bad_copy_leaves_the_original);

async fn workers_share_the_objects(kind: crate::db::Kind) {
    let site = Site::on(kind, Medium::Directory, "", false).await;
    site.put_all((0..600).map(|number| format!("logs/a/{number}/2020-01-01"))).await;
    let mut workers = tokio::task::JoinSet::new();
    for _ in 0..3 {
        let retention = site.bind(LOGS).await;
        workers.spawn(async move {
            retention.run_with(&actor(), &RunOptions::new().batch_size(40)).await.unwrap()
        });
    }
    let reports = workers.join_all().await;
    assert!(reports.iter().all(|report| report.is_clean()), "{reports:?}");
    assert_eq!((site.paths("up").await.len(), site.evidence(Method::Delete).await), (0, 600));
}
on_servers!(workers_share_the_objects and sqlite);

async fn a_path_that_two_stores_have_is_deleted_from_neither(medium: Medium) {
    let site = Site::new(medium, "").await;
    site.put_all(["b/twin"]).await;
    site.put("cold/b/twin", "b/twiN").await;
    site.clock.set(SystemClock.now() + chrono::TimeDelta::days(91));
    let report = site.try_run(TIERS, RunOptions::new()).await;
    assert!(report.to_string().contains("each have this path"), "{report}");
    assert_eq!((site.paths("up").await.len(), site.paths("cold").await.len()), (1, 1));
}
on_media!(a_path_that_two_stores_have_is_deleted_from_neither);
