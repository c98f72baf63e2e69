//! Placing, listing and rebinding holds, and what placing one reports.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use retention_core::audit::{self, Event};
use retention_core::{
    Actor, Error, Extension, HoldState, NewHold, Rebinding, Refusal, Retention, Scope, Test, Topic,
};

use crate::app::{App, NOW, OLD, actor, hold, rows, rule};
use crate::support::at;

/// Orders, with a child that inherits everything and one for each column that a child can have of its own.
async fn shop() -> Retention {
    let app = App::new(&[
        "orders user tenant at",
        "lines order_id",
        "replies order_id user",
        "stamps order_id at",
        "parts order_id tenant",
        "logs at",
    ]);
    let late = "2024-01-01";
    app.insert("orders", rows![[1, 1, "acme", OLD], [2, 2, "acme", late], [3, 1, "zeta", late]]).await;
    app.insert("lines", rows![[10, 1], [11, 1], [20, 2], [30, 3], [90, 9]]).await;
    app.insert("replies", rows![[1, 1, 2], [2, 2, 1], [3, 2, 2]]).await;
    app.insert("stamps", rows![[1, 1, late], [2, 3, OLD]]).await;
    app.insert("parts", rows![[1, 1, "zeta"]]).await;
    app.insert("logs", rows![[1, OLD]]).await;
    let parent = "parent = { dataset = 'orders', via = 'order_id' }";
    app.under(&format!(
        "[datasets]
        orders = {{ subject = 'user', tenant = 'tenant', dated_by = 'at' }}
        lines = {{ {parent} }}
        replies = {{ {parent}, subject = 'user' }}
        stamps = {{ {parent}, dated_by = 'at' }}
        parts = {{ {parent}, tenant = 'tenant' }}
        logs = {{}}"
    ))
    .await
}

#[tokio::test]
async fn placing_a_hold_counts_its_records_in_each_dataset_that_it_reaches() {
    let retention = shop().await;
    for (scope, expected) in [
        (Scope::all(), "lines 5, logs 1, orders 3, parts 1, replies 3, stamps 2"),
        (Scope::subjects(["1"]), "lines 3, orders 2, parts 1, replies 2, stamps 2"),
        (Scope::subjects(["1"]).since(at("2023-01-01")), "lines 1, orders 1, parts 0, replies 1, stamps 2"),
        (Scope::tenant("zeta"), "lines 1, orders 1, parts 1, replies 0, stamps 1"),
        (Scope::dataset("orders").key(2), "lines 1, orders 1, parts 0, replies 2, stamps 0"),
        (Scope::dataset("lines"), "lines 5"),
    ] {
        let placed = hold(&retention, scope.clone()).await;
        let counts: Vec<_> = placed.datasets.iter().map(|(name, count)| format!("{name} {count}")).collect();
        assert_eq!(counts.join(", "), expected, "{scope}");
        assert_eq!((placed.covered, placed.in_flight), (Some(placed.datasets.values().sum()), 0));
        assert!(placed.warnings.is_empty(), "{scope}: {:?}", placed.warnings);
    }
    let mistyped = hold(&retention, Scope::subjects(["9"])).await;
    assert_eq!(mistyped.covered, Some(0));
    assert!(matches!(&mistyped.warnings[..], [warning] if warning.contains("covers no record")));
}

#[tokio::test]
async fn placing_a_hold_names_the_datasets_that_it_cannot_reach_or_narrow() {
    let app = App::new(&["orders user tenant at", "logs at", "notes at text", "idle at"]);
    app.insert("orders", rows![[1, 1, "acme", OLD]]).await;
    app.insert("logs", rows![[1, OLD]]).await;
    let datasets = "[datasets]
        orders = { subject = 'user', tenant = 'tenant', dated_by = 'at' }
        logs = {}
        notes = { anonymize = { text = 'null' } }
        idle = {}";
    let rules = [rule("orders"), rule("logs"), rule("notes")].concat();
    let retention = app.under(&format!("{datasets}{rules}action = 'anonymize'")).await;
    for (scope, expected) in [
        (Scope::subjects(["1"]), "logs notes subject"),
        (Scope::subjects(["1"]).in_dataset("orders"), ""),
        (Scope::tenant("acme"), "logs notes tenant"),
        (Scope::tenant("acme").in_dataset("logs"), ""),
        (Scope::all(), ""),
        (Scope::all().until(at(NOW)), "logs notes idle dated_by"),
        (Scope::dataset("orders").until(at(NOW)), ""),
    ] {
        let warnings = hold(&retention, scope.clone()).await.warnings.concat();
        let names = ["orders", "logs", "notes", "idle", "subject", "tenant", "dated_by"];
        let named: Vec<_> = names.into_iter().filter(|name| warnings.contains(name)).collect();
        assert_eq!(named.join(" "), expected, "{scope}: {warnings}");
    }
}

#[tokio::test]
async fn every_change_to_a_hold_needs_the_role() {
    let app = App::new(&["logs at"]);
    let retention = app.under("[roles]\nlegal = ['counsel']\n[datasets.logs]").await;
    let holds = retention.holds();
    let new = NewHold::new(Scope::all(), "case", "reason");
    let brief = new.clone().lasting("1 day".parse().unwrap());
    let hold = holds.place(&Actor::new("counsel"), brief).await.unwrap().hold;
    for error in [
        holds.place(&actor(), new).await.err(),
        holds.extend(&actor(), hold.id, Extension::indefinitely()).await.err(),
        holds.rebind(&actor(), hold.id, Rebinding::new("why")).await.err(),
        holds.release(&actor(), hold.id, "why").await.err(),
    ] {
        assert!(matches!(error, Some(Error::Refused(Refusal::NotAuthorized { .. }))), "{error:?}");
    }
    assert_eq!(holds.list().await.unwrap(), [hold]);
}

#[tokio::test]
async fn a_hold_shows_as_expired_at_its_end_and_a_run_tells_the_owner() {
    let app = App::new(&["logs at"]);
    let retention = app.under(&format!("[datasets.logs]\nowner = 'ops'{}", rule("logs"))).await;
    let holds = retention.holds();
    let day = "1 day".parse().unwrap();
    let new = NewHold::new(Scope::all(), "case", "reason").lasting(day);
    let id = holds.place(&actor(), new).await.unwrap().hold.id;
    holds.extend(&actor(), id, Extension::by(day).because("an appeal")).await.unwrap();
    assert_eq!(holds.get(id).await.unwrap().state.to_string(), "extended");
    let last = audit::entries(retention.store(), 0).await.unwrap().pop().unwrap().event;
    assert!(matches!(last, Event::HoldExtended { reason: Some(reason), .. } if reason == "an appeal"));

    app.clock.set(at("2026-01-03"));
    assert_eq!(holds.get(id).await.unwrap().state, HoldState::Expired);
    let rebound = holds.rebind(&actor(), id, Rebinding::new("why")).await;
    assert!(matches!(rebound, Err(Error::Refused(Refusal::HoldState { .. }))));
    retention.run(&actor()).await.unwrap();
    let notifications = retention.outbox().pending().await.unwrap();
    assert!(notifications.iter().all(|own| own.to == ["ops"]));
    assert!(matches!(
        notifications.iter().map(|own| &own.topic).collect::<Vec<_>>()[..],
        [Topic::HoldPlaced { .. }, Topic::HoldReleased { state: HoldState::Expired, .. }]
    ));
}

#[tokio::test]
async fn rebinding_renames_only_what_the_hold_names() {
    let app = App::new(&["orders user status state at"]);
    app.insert("orders", rows![[1, 1, "", "open", OLD], [2, 2, "open", "", OLD]]).await;
    let before = app.under("[datasets.orders]\nsubject = 'user'").await;
    let tested = hold(&before, Scope::dataset("orders").when("status", Test::is("open"))).await.hold.id;
    let personal = hold(&before, Scope::subjects(["9"])).await.hold.id;

    let after =
        app.under(&format!("[datasets.sales]\ntable = 'orders'\nsubject = 'user'{}", rule("sales"))).await;
    let holds = after.holds();
    let renamed = Rebinding::new("renamed").dataset("sales");
    for (id, rebinding) in [(personal, renamed.clone()), (tested, renamed.clone().column("kind", "state"))] {
        assert!(matches!(holds.rebind(&actor(), id, rebinding).await, Err(Error::Input(_))));
    }
    holds.rebind(&actor(), personal, Rebinding::new("as it is")).await.unwrap();
    let rebound = holds.rebind(&actor(), tested, renamed.column("status", "state")).await.unwrap();
    assert_eq!(rebound.hold.scope, Scope::dataset("sales").when("state", Test::is("open")));
    after.run(&actor()).await.unwrap();
    assert_eq!(app.ids("orders").await, [1]);
}

#[tokio::test]
async fn counting_what_a_hold_covers_does_not_page_through_other_peoples_children() {
    let policy = "[datasets]
        orders = { subject = 'user', tenant = 'company' }
        lines = { parent = { dataset = 'orders', via = 'order_id' } }";
    for scope in [Scope::subjects(["1"]), Scope::tenant("acme")] {
        let mut transactions = Vec::new();
        for others in [1, 6_000] {
            let app = App::new(&["orders user company", "lines order_id"]);
            app.insert("orders", rows![[1, 1, "acme"], [2, 2, "zeta"]]).await;
            app.insert("lines", rows![[-1, 1], [-2, 1]]).await;
            app.insert("lines", (0..others).map(|id| vec![id.into(), 2.into()]).collect()).await;
            let begun = Arc::new(AtomicU32::new(0));
            let counter = Arc::clone(&begun);
            let count = move |_| {
                counter.fetch_add(1, Ordering::Relaxed);
                async {}
            };
            let placed = hold(&app.hooked(policy, count).await, scope.clone()).await;
            assert_eq!((placed.datasets["orders"], placed.datasets["lines"]), (1, 2), "{scope:?}");
            transactions.push(begun.load(Ordering::Relaxed));
        }
        assert_eq!(transactions[0], transactions[1], "{scope:?}");
    }
}
