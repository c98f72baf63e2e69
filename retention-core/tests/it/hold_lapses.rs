//! Which changes to a policy are refused, because a hold or a hold flag would cover less.

use retention_core::{Error, Refusal, Retention, Scope, Test};

use crate::app::{App, NOW, OLD, actor, hold, rows, rule};
use crate::support::at;

/// The holds of [`scopes`] that name the dataset `orders`.
const NAMING: &str = "dataset dataset+tenant key when dated";
/// Those that reach it if it has a subject and a tenant, but for the hold on everything, which cannot lapse.
const REACHING: &str = "subject tenant subject+tenant dataset dataset+tenant key when dated";

const WHOSE: &str = "subject = 'user', tenant = 'tenant'";

fn scopes() -> Vec<(&'static str, Scope)> {
    vec![
        ("all", Scope::all()),
        ("subject", Scope::subjects(["1"])),
        ("tenant", Scope::tenant("acme")),
        ("subject+tenant", Scope::subjects(["1"]).in_tenant("acme")),
        ("dataset", Scope::dataset("orders")),
        ("dataset+tenant", Scope::dataset("orders").in_tenant("acme")),
        ("key", Scope::dataset("orders").key(1)),
        ("when", Scope::dataset("orders").when("modified", Test::is_not("2020-01-01"))),
        ("dated", Scope::dataset("orders").until(at(NOW))),
        ("elsewhere", Scope::dataset("idle")),
    ]
}

/// Places every hold under some datasets, and checks which would lapse under others.
async fn check(before: &str, after: &str, expected: &str) {
    check_lacking("", before, after, expected).await;
}

async fn check_lacking(dropped: &'static str, before: &str, after: &str, expected: &str) {
    let columns = "user other tenant org modified made code path";
    let orders = format!("orders {columns}");
    let sales = format!("sales {columns}");
    let app = App::new(&[&orders, &sales, "lines order_id other_id", "users tenant at", "logs path", "idle"]);
    let policy = |datasets| format!("[datasets]\nidle = {{}}\n{datasets}");
    let retention = app.under(&policy(before)).await;
    let mut placed = Vec::new();
    for (name, scope) in scopes() {
        placed.push((name, hold(&retention, scope).await.hold.id));
    }
    let lapsing = match app.lacking(dropped, &policy(after)).await.plan().await {
        Ok(_) => Vec::new(),
        Err(Error::Refused(Refusal::HoldWouldLapse { hold, others, .. })) => [vec![hold], others].concat(),
        Err(error) => panic!("{error}"),
    };
    let names: Vec<_> = placed.iter().filter(|(_, id)| lapsing.contains(id)).map(|(name, _)| *name).collect();
    assert_eq!(names.join(" "), expected, "from\n{before}\nto\n{after}");
}

fn orders(keys: &str) -> String {
    format!("orders = {{ {keys} }}\n")
}

#[tokio::test]
async fn a_changed_column_lapses_only_the_holds_that_go_by_it() {
    let paris = "dated_by = 'modified', times.modified.zone = 'Europe/Paris'";
    for (before, after, expected) in [
        ("subject = 'user'", "", "subject subject+tenant"),
        ("subject = 'user', also_about = ['other']", "subject = 'user'", "subject subject+tenant"),
        ("subject = 'user'", "subject = 'user', also_about = ['other']", ""),
        (WHOSE, "subject = 'user', tenant = 'org'", "tenant subject+tenant dataset+tenant"),
        ("subject = 'user'", WHOSE, "subject+tenant dataset+tenant"),
        ("dated_by = 'modified'", "dated_by = 'made'", "dated"),
        ("", "dated_by = 'made'", "dated"),
        ("dated_by = 'modified'", paris, "when dated"),
        ("dated_by = 'modified'", "dated_by = 'modified', times.made = 'unix_s'", ""),
        (WHOSE, &format!("{WHOSE}, key = 'code'"), "key"),
    ] {
        check(&orders(before), &orders(after), expected).await;
    }
}

#[tokio::test]
async fn a_hold_lapses_if_its_table_is_replaced_or_left_open_to_triggers() {
    let before = orders(WHOSE);
    let moved = orders(&format!("{WHOSE}, table = 'sales'"));
    let renamed = format!("bills = {{ {WHOSE}, table = 'orders' }}\n");
    check(&before, &moved, REACHING).await;
    check(&before, "logs = { side_effects = ['orders'] }", REACHING).await;
    check_lacking("orders", &before, "", REACHING).await;
    check(&before, &renamed, NAMING).await;
    check(&before, &format!("{moved}{renamed}"), NAMING).await;
    check(&before, "", NAMING).await;
}

#[tokio::test]
async fn a_hold_lapses_if_a_family_is_rearranged() {
    let with_lines = |keys: &str| format!("{}lines = {{ {keys} }}", orders(WHOSE));
    let before = with_lines("parent = { dataset = 'orders', via = 'order_id' }");
    check(&before, &with_lines(""), REACHING).await;
    check(&before, &with_lines("parent = { dataset = 'orders', via = 'other_id' }"), REACHING).await;

    // A new parent supplies a tenant and a date, where the lack of them had the record covered.
    let users = "users = { tenant = 'tenant', dated_by = 'at' }\n";
    let adopted = orders("subject = 'user', parent = { dataset = 'users', via = 'user' }");
    let before = format!("{users}{}", orders("subject = 'user'"));
    check(&before, &format!("{users}{adopted}"), "subject+tenant dataset+tenant dated").await;
}

#[tokio::test]
async fn a_hold_lapses_if_its_files_or_keys_are_cut_loose() {
    let files = "files = [{ store = 'hot', column = 'path' }]";
    let plain = orders(WHOSE);
    let linked = orders(&format!("{WHOSE}, {files}"));
    check(&linked, &plain, REACHING).await;
    check(&linked, &linked.replace("hot", "cold"), REACHING).await;
    check(&orders(&format!("{WHOSE}, shred = 'path'")), &plain, REACHING).await;
    check(&linked, &format!("logs = {{ {files} }}"), REACHING).await;
    check(&linked, "", NAMING).await;
    check(&plain, &linked, "").await;
}

#[tokio::test]
async fn another_pattern_lapses_the_holds_that_go_by_fields() {
    let objects = |pattern| orders(&format!("store = 'hot', prefix = 'orders', pattern = '{pattern}'"));
    let before = objects("{tenant}/{subject}/*");
    let swapped = objects("{subject}/{tenant}/*");
    check(&before, &swapped, "subject tenant subject+tenant dataset+tenant when dated").await;
    check(&before, &format!("{before}logs = {{}}"), "").await;
}

#[tokio::test]
async fn a_raised_flag_cannot_be_dropped_while_its_table_is_in_reach() {
    let app = App::new(&["orders flag at", "logs at"]);
    app.insert("orders", rows![[1, 0, OLD], [2, "no", OLD], [3, 1, OLD]]).await;
    let is_refused = async |retention: Retention| match retention.run(&actor()).await {
        Ok(_) => false,
        Err(Error::Refused(Refusal::FlagWouldLapse { .. })) => true,
        Err(error) => panic!("{error}"),
    };
    let dropped = format!("[datasets.orders]{}", rule("orders"));
    let logs = rule("logs");
    assert!(
        !is_refused(app.under(&format!("[datasets.orders]\nhold_flag = 'flag'{}", rule("orders"))).await)
            .await
    );
    assert!(is_refused(app.under(&dropped).await).await);
    assert!(is_refused(app.under(&format!("[datasets.logs]\nside_effects = ['orders']{logs}")).await).await);

    // A policy may leave the table alone, but the flag is remembered for when it comes back.
    assert!(!is_refused(app.under(&format!("[datasets.logs]{logs}")).await).await);
    assert!(is_refused(app.under(&dropped).await).await);
    assert!(app.lacking("orders.flag", &dropped).await.plan().await.is_ok());
    assert_eq!(app.ids("orders").await, [3]);

    app.set("orders", 3, "flag", "off").await;
    assert!(!is_refused(app.under(&dropped).await).await);
    assert!(app.ids("orders").await.is_empty());
}
