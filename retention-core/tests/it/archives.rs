//! Which records are copied before they go, and what keeps the copies.

use retention_core::{ArchiveState, Retention, Scope, Test};

use crate::app::{App, NULL, OLD, actor, hold, rows, rule};
use crate::support::at;

const ARCHIVE: &str = "archive = 'cold'\narchive_for = '1 year'\n";
const FAMILY: &str = "[datasets]
    orders = { subject = 'user' }
    lines = { parent = { dataset = 'orders', via = 'order_id' } }";

async fn shop() -> App {
    let app = App::new(&["orders user at status code", "lines order_id at"]);
    app.insert("orders", rows![[1, 1, OLD, "paid", 7]]).await;
    app.insert("lines", rows![[10, 1, OLD]]).await;
    app
}

/// The tables in the archives that are kept, with their counts.
async fn copies(retention: &Retention) -> String {
    let archives = retention.archives().list().await.unwrap();
    let kept = archives.iter().filter(|archive| archive.state == ArchiveState::Kept);
    let tables = kept.flat_map(|archive| &archive.records).map(|(table, count)| format!("{table} {count}"));
    tables.collect::<Vec<_>>().join(", ")
}

#[tokio::test]
async fn a_record_is_copied_if_a_rule_for_that_action_matches_it() {
    let other = "[[rules]]\nid = 'other'\ndataset = 'orders'\nfrom = 'at'\nafter = '9 years'\n";
    for (keys, expected) in [
        ("", "lines 1, orders 1"),
        ("when.status = 'paid'\npriority = 0", "lines 1, orders 1"),
        ("when.status = 'open'", ""),
    ] {
        let app = shop().await;
        let retention = app.under(&format!("{FAMILY}{}{other}{ARCHIVE}{keys}", rule("orders"))).await;
        retention.run(&actor()).await.unwrap();
        assert!(app.ids("orders").await.is_empty());
        assert_eq!(copies(&retention).await, expected, "{keys}");
    }
}

#[tokio::test]
async fn a_child_that_goes_alone_is_copied_for_its_parents_rule_only_if_it_must_be() {
    let parent = format!("{FAMILY}{}{ARCHIVE}", rule("orders").replace("30 days", "9 years"));
    let lifted = "keep_for = '9 years'\nallow = ['archive']";
    let app = shop().await;
    let retention = app.under(&parent).await;
    retention.delete(&actor(), "lines", 10, "asked").await.unwrap();
    assert_eq!(copies(&retention).await, "lines 1");

    for (floor, expected) in [("", ""), (lifted, "lines 1")] {
        let app = shop().await;
        let retention = app.under(&format!("{parent}{}{floor}", rule("lines"))).await;
        retention.run(&actor()).await.unwrap();
        assert!(app.ids("lines").await.is_empty());
        assert_eq!(copies(&retention).await, expected, "{floor}");
    }
}

#[tokio::test]
async fn only_a_full_copy_satisfies_a_floor_and_only_one_that_allows_it() {
    let floor = "[[rules]]\nid = 'floor'\ndataset = 'orders'\nfrom = 'at'\nkeep_for = '9 years'\n";
    let allowing = "allow = ['archive']";
    let summary = format!("{ARCHIVE}aggregate.by = ['status']\n");
    for (archive, allow, left) in [(ARCHIVE, allowing, 0), (ARCHIVE, "", 1), (&summary, allowing, 1)] {
        let app = shop().await;
        let retention = app.under(&format!("{FAMILY}{}{archive}{floor}{allow}", rule("orders"))).await;
        retention.run(&actor()).await.unwrap();
        assert_eq!(app.ids("orders").await.len(), left, "{archive}{allow}");
    }
}

#[tokio::test]
async fn archives_are_filed_by_tenant_and_by_the_year_of_the_rules_clock() {
    let app = App::new(&["orders tenant at made"]);
    let rows = rows![
        [1, "acme", "2020-06-01", OLD],
        [2, "acme", "2021-06-01 12:00", OLD],
        [3, NULL, "2022-06-01", OLD]
    ];
    app.insert("orders", rows).await;
    let policy =
        format!("[datasets.orders]\ntenant = 'tenant'\ndated_by = 'made'{}{ARCHIVE}", rule("orders"));
    let retention = app.under(&policy).await;
    retention.run(&actor()).await.unwrap();
    let archives = retention.archives().list().await.unwrap();
    let mut shelves: Vec<_> = archives.iter().map(|own| (own.year, own.tenant.as_deref())).collect();
    shelves.sort_unstable();
    assert_eq!(shelves, [(2020, Some("acme")), (2021, Some("acme")), (2022, None)]);
}

/// Whether an archive, written while the database lacked a column, outlasts its period under a hold.
async fn outlasts(lacking: &'static str, keys: &str, later: &str, scope: Option<Scope>) -> bool {
    let app = shop().await;
    let rules = format!("{}{ARCHIVE}{keys}\n", rule("orders"));
    let first = app.lacking(lacking, &format!("[datasets.orders]{rules}")).await;
    first.run(&actor()).await.unwrap();
    assert_eq!(copies(&first).await, "orders 1");
    let retention = app.under(&format!("[datasets.orders]\n{later}{rules}")).await;
    if let Some(scope) = scope {
        hold(&retention, scope).await;
    }
    app.clock.set(at("2027-01-01"));
    assert!(retention.run(&actor()).await.unwrap().archives.errors.is_empty());
    !copies(&retention).await.is_empty()
}

const SUBJECT: &str = "subject = 'user'";

#[tokio::test]
async fn an_archive_stays_while_a_hold_or_a_floor_covers_one_of_its_records() {
    assert!(!outlasts("", "", SUBJECT, None).await);
    assert!(!outlasts("", "", SUBJECT, Some(Scope::subjects(["2"]))).await);
    assert!(outlasts("", "", SUBJECT, Some(Scope::subjects(["1"]))).await);
    assert!(outlasts("", "keep_for = '9 years'\nallow = ['archive']", SUBJECT, None).await);
    assert!(!outlasts("", "keep_for = '7 years'\nallow = ['archive']", SUBJECT, None).await);
}

#[tokio::test]
async fn what_a_copy_lacks_fits_any_hold_that_goes_by_it() {
    let stranger = Scope::subjects(["2"]);
    let open = Scope::dataset("orders").when("status", Test::is("open"));
    assert!(outlasts("orders.user", "", SUBJECT, Some(stranger.clone())).await);
    assert!(outlasts("orders.user", "", SUBJECT, Some(stranger.clone().in_dataset("orders"))).await);
    assert!(outlasts("orders.status", "", SUBJECT, Some(open.clone())).await);
    assert!(!outlasts("", "", SUBJECT, Some(open)).await);
    let dated = format!("{SUBJECT}\ndated_by = 'status'");
    assert!(!outlasts("orders.status", "", &dated, Some(stranger)).await);

    let another = Scope::dataset("orders").key(2);
    assert!(outlasts("orders.code", "", "key = 'code'", Some(another.clone())).await);
    assert!(!outlasts("orders.status", "", "dated_by = 'status'", Some(another)).await);
}

#[tokio::test]
async fn an_aggregate_is_kept_by_a_hold_on_its_dataset_but_not_by_one_on_records() {
    let keys = "aggregate.by = ['status']";
    assert!(outlasts("", keys, SUBJECT, Some(Scope::dataset("orders"))).await);
    assert!(!outlasts("", keys, SUBJECT, Some(Scope::subjects(["1"]))).await);
    assert!(!outlasts("", keys, SUBJECT, Some(Scope::dataset("orders").key(1))).await);
}
