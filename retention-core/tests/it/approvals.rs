//! Who may decide a request, what it shows, and what its decisions bind.

use retention_core::store::Access;
use retention_core::{
    Actor, ApprovalId, ApprovalState, Error, NewHold, Reason, Refusal, Retention, RunOptions, Scope, Topic,
};

use crate::app::{App, NEW, OLD, actor, rows, rule};
use crate::support::at;

const A1: ApprovalId = ApprovalId(1);
const A2: ApprovalId = ApprovalId(2);

const SHOP: &str = "[roles]\nlegal = ['counsel']\nadmin = ['admin-1', 'admin-2']
    [approvals]
    single = { stages = [{ role = 'legal' }], expires = '90 days' }
    dual = { stages = [{ role = 'legal' }, { role = 'admin', count = 2 }] }
    [datasets]
    orders = {}
    lines = { parent = { dataset = 'orders', via = 'order_id' } }";

fn counsel() -> Actor {
    Actor::new("counsel")
}

fn needing(dataset: &str, approval: &str) -> String {
    format!("{}approval = '{approval}'\n", rule(dataset))
}

/// Two old orders with a new line each.
async fn shop(rules: &str) -> (App, Retention) {
    let app = App::new(&["orders at", "lines order_id at"]);
    app.insert("orders", rows![[1, OLD], [2, OLD]]).await;
    app.insert("lines", rows![[10, 1, NEW], [20, 2, NEW]]).await;
    let retention = app.under(&format!("{SHOP}{rules}")).await;
    (app, retention)
}

#[tokio::test]
async fn only_reviewers_decide_a_request_but_its_requester_may_cancel_it() {
    let (_, retention) = shop(&needing("orders", "dual")).await;
    let approvals = retention.approvals();
    let stranger = Actor::new("stranger");
    retention.run(&actor()).await.unwrap();
    for error in [
        approvals.cancel(&stranger, A1, "why").await.err(),
        approvals.reject(&actor(), A1, "why").await.err(),
        approvals.exclude(&actor(), A1, "orders", 1, "why").await.err(),
        approvals.extend(&actor(), A1, "orders", 1, at("2027-01-01"), "why").await.err(),
    ] {
        assert!(matches!(error, Some(Error::Refused(Refusal::NotAuthorized { .. }))), "{error:?}");
    }
    approvals.cancel(&actor(), A1, "why").await.unwrap();

    retention.run(&actor()).await.unwrap();
    approvals.reject(&Actor::new("admin-2"), A2, "why").await.unwrap();
    let reopened = approvals.reopen(&actor(), A2, "why").await;
    assert!(matches!(reopened, Err(Error::Refused(Refusal::NotAuthorized { .. }))));
}

#[tokio::test]
async fn each_stage_is_notified_once_when_its_turn_comes() {
    let (_, retention) = shop(&needing("orders", "dual")).await;
    retention.run(&actor()).await.unwrap();
    for name in ["counsel", "admin-1", "admin-2"] {
        retention.approvals().approve(&Actor::new(name), A1).await.unwrap();
    }
    let pending = retention.outbox().pending().await.unwrap();
    let wanted = pending.iter().filter(|own| matches!(own.topic, Topic::ApprovalWanted { .. }));
    assert_eq!(wanted.map(|own| own.to.join(" ")).collect::<Vec<_>>(), ["counsel", "admin-1 admin-2"]);
}

#[tokio::test]
async fn a_request_shows_its_dates_its_holds_and_what_was_excluded() {
    let (app, retention) = shop(&format!("{}keep_for = '2 years'", needing("orders", "single"))).await;
    let new = NewHold::new(Scope::dataset("orders").key(9), "case", "reason");
    let hold = retention.holds().place(&counsel(), new).await.unwrap().hold;
    retention.run(&actor()).await.unwrap();
    let approvals = retention.approvals();
    let shown = approvals.exclude(&counsel(), A1, "orders", 2, "why").await.unwrap().candidates;
    assert_eq!(shown.retention_ended, Some((at("2022-01-01"), at("2022-01-01"))));
    assert_eq!((shown.holds_checked, shown.excluded), ([hold.id].into(), 2));

    let listed = approvals.candidates(A1, 10).await.unwrap();
    let listed: Vec<_> = listed.iter().map(|own| (own.key[0].as_str(), own.refused)).collect();
    assert_eq!(listed, [("1", false), ("2", true)]);
    assert_eq!(approvals.candidates(A1, 1).await.unwrap().len(), 1);

    app.clock.set(at("2026-04-01"));
    assert_eq!(approvals.get(A1).await.unwrap().state.to_string(), "expired");
}

#[tokio::test]
async fn an_excluded_family_stays_whatever_rules_of_its_own_say() {
    let (app, retention) = shop(&format!("{}{}", needing("orders", "single"), rule("lines"))).await;
    retention.run(&actor()).await.unwrap();
    retention.approvals().exclude(&counsel(), A1, "orders", 1, "disputed").await.unwrap();
    app.clock.set(at("2026-03-01"));
    let lines = &retention.run(&actor()).await.unwrap().datasets["lines"];
    assert_eq!((app.ids("lines").await, lines.awaiting_approval, lines.failed), (vec![10], 1, 0));
}

#[tokio::test]
async fn after_one_rejection_no_other_approval_is_asked_for() {
    let second = needing("orders", "dual").replace("id = 'orders'", "id = 'second'");
    let (_, retention) = shop(&format!("{}{second}", needing("orders", "single"))).await;
    assert_eq!(retention.run(&actor()).await.unwrap().pending_approvals, [A1, A2]);
    retention.approvals().reject(&counsel(), A1, "no").await.unwrap();
    retention.approvals().cancel(&counsel(), A2, "moot").await.unwrap();
    assert_eq!(retention.run(&actor()).await.unwrap().pending_approvals, []);
}

#[tokio::test]
async fn a_record_stays_if_a_column_read_from_its_parent_has_changed() {
    let (app, retention) = shop(&needing("lines", "single").replace("'at'", "'parent.at'")).await;
    retention.run(&actor()).await.unwrap();
    retention.approvals().approve(&counsel(), A1).await.unwrap();
    app.set("orders", 1, "at", "2021-01-01").await;
    assert_eq!(retention.run(&actor()).await.unwrap().pending_approvals, [A2]);
    assert_eq!(app.ids("lines").await, [10]);
}

#[tokio::test]
async fn an_approval_that_is_still_open_does_not_pass_to_a_later_record_with_the_same_key() {
    let (app, retention) = shop(&needing("orders", "single")).await;
    retention.run(&actor()).await.unwrap();
    retention.approvals().approve(&counsel(), A1).await.unwrap();
    retention.delete(&actor(), "orders", 1, "asked").await.unwrap();
    assert_eq!(retention.approvals().get(A1).await.unwrap().state, ApprovalState::Approved);
    app.insert("orders", rows![[1, OLD]]).await;
    retention.run(&actor()).await.unwrap();
    assert_eq!(app.ids("orders").await, [1]);
}

#[tokio::test]
async fn a_run_on_other_datasets_leaves_an_approval_unused_and_does_not_call_it_pending() {
    let app = App::new(&["orders at", "lines order_id", "logs at"]);
    app.insert("orders", rows![[1, OLD]]).await;
    let retention =
        app.under(&format!("{SHOP}\nlogs = {{}}{}{}", needing("orders", "single"), rule("logs"))).await;
    retention.run(&actor()).await.unwrap();
    retention.approvals().approve(&counsel(), A1).await.unwrap();
    let report = retention.run_with(&actor(), &RunOptions::new().dataset("logs")).await.unwrap();
    assert_eq!(report.pending_approvals, []);
    assert_eq!(retention.approvals().get(A1).await.unwrap().state, ApprovalState::Approved);
}

#[tokio::test]
async fn a_pending_request_does_not_stand_for_a_changed_rule() {
    let (app, retention) = shop(&needing("orders", "single")).await;
    retention.run(&actor()).await.unwrap();
    let changed = app.under(&format!("{SHOP}{}basis = 'another law'", needing("orders", "single"))).await;
    for (retention, request) in [(retention, Some(A1)), (changed, None)] {
        let verdict = retention.explain("orders", 1).await.unwrap().verdict.unwrap();
        let needed =
            |own: &Reason| matches!(own, Reason::ApprovalNeeded { request: own, .. } if *own == request);
        assert!(verdict.decisions[0].reasons.iter().any(needed), "{verdict}");
    }
}

#[tokio::test]
async fn a_deletion_is_put_forward_once_and_only_if_it_lacks_an_approval() {
    let (_, retention) = shop(&needing("orders", "single")).await;
    let approvals = retention.approvals();
    let asker = actor();
    let ask = || approvals.request(&asker, "orders", 1, "asked");
    assert_eq!(ask().await.unwrap().len(), 1);
    assert!(matches!(ask().await, Err(Error::Refused(Refusal::AwaitingApproval(_)))));
    approvals.approve(&counsel(), A1).await.unwrap();
    assert!(matches!(ask().await, Err(Error::Input(_))));
}

#[tokio::test]
async fn no_more_candidates_are_shown_than_were_asked_for() {
    let app = App::new(&["orders at", "lines order_id at"]);
    // They lie on both sides of the end of the first page.
    let row = |id: i64| vec![id.into(), if id > 4_997 { OLD } else { NEW }.into()];
    app.insert("orders", (1..=5_005).map(row).collect()).await;
    let retention = app.under(&format!("{SHOP}{}", needing("orders", "single"))).await;
    retention.run(&actor()).await.unwrap();
    assert_eq!(retention.approvals().candidates(A1, 5).await.unwrap().len(), 5);
}

#[tokio::test]
async fn a_deletion_on_request_that_comes_to_need_an_approval_is_refused_and_opens_no_request() {
    let app = App::new(&["orders at kind", "lines order_id at"]);
    app.insert("orders", rows![[1, NEW, "plain"]]).await;
    let db = app.db.clone();
    // The order changes after the first look at it, which only reads.
    let promote = move |access| {
        let db = db.clone();
        async move {
            if access != Access::Read {
                db.set("orders", ("id", 1.into()), ("kind", "vip".into())).await.unwrap();
            }
        }
    };
    let policy = format!("{SHOP}{}when.kind = 'vip'", needing("orders", "single"));
    let retention = app.hooked(&policy, promote).await;
    let error = retention.delete(&actor(), "orders", 1, "asked").await.unwrap_err();
    assert!(matches!(error, Error::Refused(Refusal::AwaitingApproval(_))), "{error}");
    assert_eq!(app.ids("orders").await, [1]);
    assert_eq!(retention.approvals().list().await.unwrap().len(), 0);
}
