//! Whose clock a recorded event starts.

use retention_core::{Error, Scope};

use crate::app::{App, NULL, actor, rows};
use crate::support::at;

const RULE: &str = "[[rules]]\nid = 'end'\ndataset = 'orders'\nfrom.event = 'end'\nafter = '30 days'";

#[tokio::test]
async fn an_event_covers_only_what_fits_every_part_of_its_scope() {
    let datasets = "[datasets]
        users = {}
        orders = { subject = 'user', tenant = 'tenant', parent = { dataset = 'users', via = 'user' } }";
    for (scope, left) in [
        (Scope::subjects(["1"]), vec![3, 4]),
        (Scope::subjects(["1"]).in_tenant("acme"), vec![2, 3, 4]),
        (Scope::tenant("acme"), vec![2, 4]),
        (Scope::dataset("orders").key(2), vec![1, 3, 4]),
        (Scope::dataset("users").key(2), vec![1, 2]),
        (Scope::subjects(["1"]).in_dataset("orders").key(2), vec![1, 3, 4]),
        (Scope::dataset("orders"), vec![]),
    ] {
        let app = App::new(&["users", "orders user tenant"]);
        app.insert("users", rows![[1], [2]]).await;
        app.insert("orders", rows![[1, 1, "acme"], [2, 1, "zeta"], [3, 2, "acme"], [4, 2, NULL]]).await;
        let retention = app.under(&format!("{datasets}\n{RULE}")).await;
        let event =
            retention.events().record(&actor(), "end", scope.clone(), at("2025-01-01")).await.unwrap();
        assert_eq!(retention.events().covered(event.id).await.unwrap(), 4 - left.len() as u64, "{scope}");
        retention.run(&actor()).await.unwrap();
        assert_eq!(app.ids("orders").await, left, "{scope}");
    }
}

/// Checks which events, recorded under some datasets, make others be refused.
async fn check(dropped: &'static str, before: &str, after: &str, expected: &str) {
    let mut refused = Vec::new();
    for (name, scope) in [
        ("subject", Scope::subjects(["1"])),
        ("tenant", Scope::tenant("acme")),
        ("dataset", Scope::dataset("orders")),
        ("key", Scope::dataset("orders").key(1)),
    ] {
        let columns = "user other tenant org at made code";
        let app = App::new(&[&format!("orders {columns}"), &format!("sales {columns}"), "users"]);
        let policy = |datasets| format!("[datasets]\nusers = {{}}\n{datasets}\n{RULE}");
        let retention = app.under(&policy(before)).await;
        retention.events().record(&actor(), "end", scope, at("2025-01-01")).await.unwrap();
        match app.lacking(dropped, &policy(after)).await.plan().await {
            Ok(_) => {}
            Err(Error::Input(message)) if message.contains("withdraw") => refused.push(name),
            Err(error) => panic!("{error}"),
        }
    }
    assert_eq!(refused.join(" "), expected, "from\n{before}\nto\n{after}");
}

const ORDERS: &str = "orders = { subject = 'user', tenant = 'tenant', dated_by = 'at' }";
const EVERY: &str = "subject tenant dataset key";

#[tokio::test]
async fn a_policy_is_refused_if_another_column_would_say_what_an_event_means() {
    for (old, new, expected) in [
        ("'user'", "'other'", "subject"),
        ("'tenant'", "'org'", "tenant"),
        ("'at'", "'made'", EVERY),
        ("'at'", "'at', key = 'code'", "key"),
        ("'at'", "'at', also_about = ['other']", ""),
    ] {
        check("", ORDERS, &ORDERS.replace(old, new), expected).await;
    }
    let child = ORDERS.replace("'at'", "'at', parent = { dataset = 'users', via = 'other' }");
    check("", &child, &child.replace("'other'", "'org'"), EVERY).await;
    check("", &child, &child, "").await;

    let objects = "orders = { store = 'hot', prefix = 'orders', pattern = '{tenant}/{subject}/*' }";
    check("", objects, &objects.replace("{tenant}/{subject}", "{subject}/{tenant}"), EVERY).await;
    check("", objects, objects, "").await;
}

#[tokio::test]
async fn a_policy_is_refused_if_an_events_dataset_has_another_table() {
    let moved = ORDERS.replace("'at'", "'at', table = 'sales'");
    check("", ORDERS, &moved, "dataset key").await;
    check("", &format!("{ORDERS}\n{}", moved.replace("orders", "sales")), &moved, "dataset key").await;
}

#[tokio::test]
async fn an_event_outlasts_the_renaming_of_a_column_or_table() {
    check("orders.user", ORDERS, &ORDERS.replace("'user'", "'other'"), "").await;
    check("orders", ORDERS, &ORDERS.replace("'at'", "'at', table = 'sales'"), "").await;
}
