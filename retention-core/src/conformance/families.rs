//! Parents, children and references.

use crate::audit::disposal::Method;
use crate::conformance::Harness;
use crate::conformance::app::{App, NULL, new, old, row, rule, table};
use crate::{Action, Reason, RunOptions, Scope, Status, Value};

const ORDERS: &str = "[datasets.orders]\n[datasets.lines]\nparent = { dataset = 'orders', via = 'orders' }\nhold_flag = 'flag'\n";

/// A held or floored child keeps its parent and its siblings.
pub async fn a_family_goes_or_stays_as_one(harness: &dyn Harness) {
    let floor = "[[rules]]\nid = 'warranty'\ndataset = 'lines'\nwhen.kind = 'warranty'\nfrom = 'parent.at'\nkeep_for = '2 years'";
    let tables = [table("orders", "at:time"), table("lines", "orders:orders! flag:int kind:text")];
    let app = App::new(harness, &tables, &format!("{ORDERS}{}{floor}", rule("orders"))).await;
    app.db.insert("orders", vec![row![1, old()], row![2, old()], row![3, old()], row![4, new()]]).await;
    app.db
        .insert(
            "lines",
            (1..=4).flat_map(|id| [row![id * 10, id, 0, NULL], row![id * 10 + 1, id, NULL, NULL]]).collect(),
        )
        .await;
    app.db.set("lines", 21, "flag", 1.into()).await;
    app.db.set("lines", 31, "kind", "warranty".into()).await;
    let status = async |id: i64| {
        app.retention.explain("lines", id).await.unwrap().verdict.unwrap().status(Action::Delete)
    };
    assert_eq!(
        [status(10).await, status(20).await, status(30).await, status(40).await],
        [Status::Due, Status::Held, Status::Floored, Status::NotDue]
    );

    let report = app.run().await;
    assert_eq!(
        (app.ids("orders").await, app.ids("lines").await),
        (vec![2, 3, 4], vec![20, 21, 30, 31, 40, 41])
    );
    let lines = &report.datasets["lines"];
    assert_eq!((lines.disposed, lines.held, lines.floored), (2, 2, 2));
    let with = app.disposals().await.into_iter().find(|disposal| disposal.dataset == "lines").unwrap();
    assert_eq!((with.with.as_deref(), with.rule.as_deref()), (Some("orders"), Some("orders")));
}

/// A child's own rule works under a parent that stays, unless the parent is held.
pub async fn a_child_can_go_before_its_parent(harness: &dyn Harness) {
    let tables = [table("orders", "at:time"), table("lines", "orders:orders flag:int at:time")];
    let app = App::new(harness, &tables, &format!("{ORDERS}{}{}", rule("orders"), rule("lines"))).await;
    app.db.insert("orders", vec![row![1, new()], row![2, old()], row![3, old()]]).await;
    let lines = [(1, 1, old()), (2, 1, new()), (3, 2, old()), (4, 3, old()), (5, 3, new())];
    app.db.insert("lines", lines.map(|(id, order, at)| row![id, order, 0, at]).into()).await;
    app.db.insert("lines", vec![row![6, NULL, 0, old()]]).await;
    app.hold(Scope::dataset("orders").key(2)).await;
    let report = app.run().await;
    assert_eq!((report.datasets["lines"].disposed, report.datasets["lines"].held), (4, 1));
    assert_eq!((app.ids("orders").await, app.ids("lines").await), (vec![1, 2], vec![2, 3]));
}

/// Whatever its `ON DELETE` says, a surviving referrer blocks a row and is not touched.
pub async fn a_referenced_row_is_blocked_and_the_rest_go(harness: &dyn Harness) {
    let tables = [
        table("accounts", "at:time"),
        table("visits", "account:accounts at:time"),
        table("notes", "account:accounts"),
    ];
    let policy = format!("[datasets.accounts]\n[datasets.visits]\n{}{}", rule("accounts"), rule("visits"));
    let app = App::new(harness, &tables, &policy).await;
    app.db.insert("accounts", (1..=4).map(|id| row![id, old()]).collect()).await;
    app.db.insert("visits", vec![row![1, 1, new()], row![2, 2, old()]]).await;
    app.db.insert("notes", vec![row![1, 3]]).await;
    assert_eq!(app.run().await.datasets["accounts"].blocked, 2);
    assert_eq!(app.ids("accounts").await, [1, 3]);
    assert_eq!(
        (app.column("visits", 1).await, app.column("notes", 1).await),
        (vec![(1, 1.into())], vec![(1, 3.into())])
    );
    let verdict = app.retention.explain("accounts", 3).await.unwrap().verdict.unwrap();
    let reason = Reason::Referenced { table: "notes".to_owned(), columns: vec!["account".to_owned()] };
    assert!(verdict.decisions[0].reasons.contains(&reason), "{verdict}");
}

/// Replies to replies, running either way across many batches.
pub async fn one_run_clears_a_chain_of_references(harness: &dyn Harness) {
    let app = App::new(
        harness,
        &[table("posts", "reply_to:posts at:time")],
        &format!("[datasets.posts]\n{}", rule("posts")),
    )
    .await;
    app.db
        .insert("posts", (1..=45).map(|id| row![id, NULL, if id == 43 { new() } else { old() }]).collect())
        .await;
    let links = (2..=20).map(|id| (id, id - 1)).chain((21..40).map(|id| (id, id + 1)));
    for (from, to) in links.chain([(43, 42), (42, 41), (44, 44)]) {
        app.db.set("posts", from, "reply_to", to.into()).await;
    }
    assert_eq!(app.run_with(RunOptions::new().batch_size(3)).await.datasets["posts"].blocked, 2);
    assert_eq!(app.ids("posts").await, [41, 42, 43]);
}

/// A parent that points at its own latest child.
pub async fn a_circle_inside_a_family_is_deleted(harness: &dyn Harness) {
    let tables = [table("orders", "at:time latest:lines"), table("lines", "orders:orders! flag:int")];
    let app = App::new(harness, &tables, &format!("{ORDERS}{}", rule("orders"))).await;
    app.db.insert("orders", vec![row![1, old(), NULL], row![2, new(), NULL]]).await;
    app.db.insert("lines", vec![row![1, 1, 0], row![2, 1, 0], row![3, 2, 0]]).await;
    app.db.set("orders", 1, "latest", 2.into()).await;
    app.db.set("orders", 2, "latest", 3.into()).await;
    app.run().await;
    assert_eq!((app.column("orders", 2).await, app.ids("lines").await), (vec![(2, 3.into())], vec![3]));
}

/// A listed reference is set to NULL, with evidence, unless its row is held.
pub async fn detaching_frees_a_row_unless_the_referrer_is_held(harness: &dyn Harness) {
    let tables =
        [table("users", "at:time"), table("posts", "editor:users flag:int"), table("tags", "maker:int")];
    let policy = format!(
        "[datasets.users]\ndetach = ['posts.editor', 'tags.maker']\n[datasets.posts]\nhold_flag = 'flag'\n{}",
        rule("users")
    );
    for options in [RunOptions::new(), RunOptions::new().family_size(1)] {
        let app = App::new(harness, &tables, &policy).await;
        app.db.insert("users", vec![row![1, old()], row![2, old()]]).await;
        app.db.insert("posts", vec![row![1, 1, 0], row![2, 2, 0], row![3, 2, 1], row![4, 1, 0]]).await;
        app.db.insert("tags", vec![row![1, 1], row![2, 2]]).await;
        let report = app.run_with(options).await;
        assert_eq!((report.datasets["users"].blocked, report.datasets["posts"].detached), (1, 2));
        assert_eq!(app.ids("users").await, [2]);
        assert_eq!(app.column("posts", 1).await, [(1, NULL), (2, 2.into()), (3, 2.into()), (4, NULL)]);
        assert_eq!(app.column("tags", 1).await, [(1, Value::Null), (2, 2.into())]);
        let evidence = app.retention.explain("posts", 1).await.unwrap().evidence;
        assert!(
            matches!(&evidence[0].event, crate::audit::Event::Disposal(disposal) if disposal.method == Method::Detach)
        );
    }
}

/// A family larger than a transaction goes parent last, or if any of it is held, not at all.
pub async fn a_huge_family_is_checked_whole_and_deleted_in_parts(harness: &dyn Harness) {
    let tables = [
        table("orders", "at:time"),
        table("lines", "orders:orders! flag:int"),
        table("notes", "line:lines! flag:int"),
    ];
    let notes = "[datasets.notes]\nparent = { dataset = 'lines', via = 'line' }\nhold_flag = 'flag'\n";
    let app = App::new(harness, &tables, &format!("{ORDERS}{notes}{}", rule("orders"))).await;
    app.db.insert("orders", vec![row![1, old()], row![2, old()]]).await;
    app.db.insert("lines", (0..40).map(|id| row![id, id / 20 + 1, 0]).collect()).await;
    app.db
        .insert(
            "notes",
            (0..60).map(|id| row![id, if id < 30 { 19 } else { 39 }, i64::from(id == 59)]).collect(),
        )
        .await;
    let report = app.run_with(RunOptions::new().family_size(12)).await;
    assert_eq!(
        ["orders", "lines", "notes"].map(|name| (report.datasets[name].disposed, report.datasets[name].held)),
        [(1, 1), (20, 20), (30, 30)]
    );
    assert_eq!((app.ids("lines").await, app.ids("notes").await), ((20..40).collect(), (30..60).collect()));
    let disposals = app.disposals().await;
    assert!(disposals.iter().all(|disposal| disposal.count <= 12));
    let parent = disposals.iter().position(|disposal| disposal.dataset == "orders").unwrap();
    assert!(parent + 2 >= disposals.len(), "the parent did not go in the last transaction");
}
