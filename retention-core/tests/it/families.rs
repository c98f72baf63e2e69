//! What parents, children and referring rows mean for one another in a run.

use retention_core::{Action, Error, Refusal, RunOptions, Scope, Status};

use crate::app::{App, NEW, OLD, actor, except, hold, policy, rows, rule, status};
use crate::support::at;

const FAMILY: &str = "[datasets]
    orders = {}
    lines = { parent = { dataset = 'orders', via = 'order_id' } }";

#[tokio::test]
async fn a_rule_reads_the_parents_column_and_not_the_childs_of_the_same_name() {
    let app = App::new(&["orders status at", "lines order_id status at"]);
    let old = at("2020-01-01");
    let new = at("2025-12-31");
    app.insert("orders", rows![[1, "paid", old], [2, "open", old], [3, "paid", new]]).await;
    app.insert("lines", rows![[10, 1, "open", new], [20, 2, "paid", old], [30, 3, "paid", old]]).await;
    let rule = rule("lines").replace("'at'", "'parent.at'\nwhen.'parent.status' = 'paid'");
    app.under(&format!("{FAMILY}{rule}")).await.run(&actor()).await.unwrap();
    assert_eq!(app.ids("lines").await, [20, 30]);
}

#[tokio::test]
async fn a_parents_floor_stops_the_deletion_of_a_child_on_request() {
    let app = App::new(&["orders at", "lines order_id"]);
    app.insert("orders", rows![[1, OLD]]).await;
    app.insert("lines", rows![[10, 1]]).await;
    let retention = app.under(&format!("{FAMILY}{}keep_for = '9 years'", rule("orders"))).await;
    let refused = retention.delete(&actor(), "lines", 10, "asked").await;
    assert!(matches!(refused, Err(Error::Refused(Refusal::Floored(_)))), "{refused:?}");
}

#[tokio::test]
async fn one_descendant_keeps_all_of_a_family_that_needs_several_transactions() {
    let floor = "[[rules]]\nid = 'floor'\ndataset = 'lines'\nwhen.id = 12\nkeep_for = 'forever'";
    for (cause, expected) in [("hold", (1, 0, 0)), ("floor", (0, 1, 0)), ("reference", (0, 0, 1))] {
        let app = App::new(&["orders at", "lines order_id", "refunds line>lines"]);
        app.insert("orders", rows![[1, OLD]]).await;
        app.insert("lines", rows![[10, 1], [11, 1], [12, 1], [13, 1], [14, 1]]).await;
        let floor = if cause == "floor" { floor } else { "" };
        let retention = app.under(&format!("{FAMILY}{}{floor}", rule("orders"))).await;
        if cause == "hold" {
            hold(&retention, Scope::dataset("lines").key(12)).await;
        } else if cause == "reference" {
            app.insert("refunds", rows![[1, 12]]).await;
        }
        let report = retention.run_with(&actor(), &RunOptions::new().family_size(1)).await.unwrap();
        let orders = &report.datasets["orders"];
        assert_eq!((orders.held, orders.floored, orders.blocked), expected, "{cause}");
        assert_eq!(app.ids("lines").await.len(), 5, "{cause}");
    }
}

#[tokio::test]
async fn a_column_by_which_a_hold_or_exception_reaches_descendants_is_not_detached() {
    let datasets = "[datasets]
        users = { detach = ['orders.user'] }
        orders = { subject = 'user' }
        lines = { parent = { dataset = 'orders', via = 'order_id' } }
        logs = { subject = 'user' }";
    for (dataset, as_exception, as_of, left) in [
        ("lines", false, "2026-01-01", vec![1]),
        ("lines", true, "2026-01-01", vec![1]),
        ("logs", false, "2026-01-01", vec![]),
        ("logs", true, "2026-01-01", vec![]),
        ("lines", true, "2026-02-01", vec![]),
    ] {
        let app = App::new(&["users at", "orders user>users", "lines order_id", "logs user"]);
        app.insert("users", rows![[1, OLD], [2, OLD]]).await;
        app.insert("orders", rows![[1, 1], [2, 2]]).await;
        app.insert("lines", rows![[10, 1], [20, 2]]).await;
        let retention = app.under(&format!("{datasets}{}", rule("users"))).await;
        let scope = Scope::subjects(["1"]).in_dataset(dataset);
        if as_exception {
            except(&retention, scope, at("2026-02-01")).await;
        } else {
            hold(&retention, scope).await;
        }
        app.clock.set(at(as_of));
        retention.run(&actor()).await.unwrap();
        assert_eq!(app.ids("users").await, left, "{dataset} {as_exception} {as_of}");
    }
}

#[tokio::test]
async fn a_comparison_counts_children_with_their_parent_only_for_deletion() {
    let app = App::new(&["orders at note", "lines order_id"]);
    app.insert("orders", rows![[1, NEW, "note"]]).await;
    app.insert("lines", rows![[10, 1]]).await;
    let blur = rule("orders").replace("id = 'orders'", "action = 'anonymize'\nid = 'blur'");
    let datasets = FAMILY.replace("orders = {}", "orders = { anonymize.note = 'null' }");
    let text = format!("{datasets}{}{blur}", rule("orders"));
    let earlier = policy(&text.replace("30 days", "60 days"));
    let shifts = app.under(&text).await.compare(&earlier, None).await.unwrap().datasets;
    let sooner = |dataset: &str, action| shifts[dataset].get(&action).map_or(0, |shift| shift.sooner);
    assert_eq!([sooner("orders", Action::Delete), sooner("orders", Action::Anonymize)], [1, 1]);
    assert_eq!([sooner("lines", Action::Delete), sooner("lines", Action::Anonymize)], [1, 0]);
}

#[tokio::test]
async fn a_childs_status_is_that_of_the_nearest_deletion_that_has_come_due() {
    let app = App::new(&["orders at", "lines order_id at", "refunds line>lines"]);
    app.insert("orders", rows![[1, OLD]]).await;
    app.insert("lines", rows![[10, 1, OLD], [11, 1, NEW], [12, 1, OLD]]).await;
    app.insert("refunds", rows![[1, 10]]).await;
    let retention = app.under(&format!("{FAMILY}{}{}", rule("orders"), rule("lines"))).await;
    hold(&retention, Scope::dataset("lines").key(12)).await;
    // Line 10 is due by its own rule, so the refund is what keeps it. Line 11 could only go with the order.
    assert_eq!(status(&retention, "lines", 10, Action::Delete).await, Status::Blocked);
    assert_eq!(status(&retention, "lines", 11, Action::Delete).await, Status::Held);
}
