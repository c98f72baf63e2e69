//! Approvals, from the request to the disposal.

use chrono::TimeDelta;

use crate::base::states::ApprovalState::{Approved, Cancelled, Executed, Expired, Pending, Rejected};
use crate::conformance::Harness;
use crate::conformance::app::{App, actor, days_ago, new, now, old, row, rule, table};
use crate::{Action, Actor, ApprovalId, ApprovalState, Error, Refusal, RunOptions, Scope, Status, Value};

const A1: ApprovalId = ApprovalId(1);
const A2: ApprovalId = ApprovalId(2);

const PEOPLE: &str = "[roles]\nlegal = ['counsel', 'tester']\nadmin = ['admin-1', 'admin-2', 'counsel']
    [approvals.dual]\nstages = [{ role = 'legal' }, { role = 'admin', count = 2 }]\nexpires = '10 days'
    [approvals.single]\nstages = [{ role = 'legal' }]
    [datasets.orders]\nsubject = 'user'\nanonymize = { note = 'null' }
    [datasets.lines]\nparent = { dataset = 'orders', via = 'order_id' }\n";

/// Three old orders and a new one, with two lines each.
async fn shop(harness: &dyn Harness, rules: &str) -> App {
    let tables = [table("orders", "user:int at:time note:text"), table("lines", "order_id:orders")];
    let app = App::new(harness, &tables, &format!("{PEOPLE}{rules}")).await;
    app.db
        .insert(
            "orders",
            (1..=4).map(|id| row![id, id, if id < 4 { old() } else { days_ago(29) }, "note"]).collect(),
        )
        .await;
    app.db.insert("lines", (1..=4).flat_map(|id| [row![id * 10, id], row![id * 10 + 1, id]]).collect()).await;
    app
}

fn needing(approval: &str) -> String {
    format!("{}approval = '{approval}'\n", rule("orders"))
}

async fn approve(app: &App, name: &str, id: ApprovalId) -> Result<ApprovalState, Error> {
    Ok(app.retention.approvals().approve(&Actor::new(name), id).await?.state)
}

async fn states(app: &App) -> Vec<ApprovalState> {
    app.retention.approvals().list().await.unwrap().iter().map(|approval| approval.state).collect()
}

/// Legal review and then two administrators.
pub async fn nothing_goes_until_every_stage_has_approved(harness: &dyn Harness) {
    let app = shop(harness, &needing("dual")).await;
    let first = app.run().await;
    assert_eq!(
        (first.datasets["orders"].awaiting_approval, first.datasets["lines"].awaiting_approval),
        (3, 6)
    );
    assert_eq!(first.pending_approvals, [A1]);
    let report = app.retention.approvals().get(A1).await.unwrap().candidates;
    assert_eq!((report.records["orders"], report.records["lines"]), (3, 6));
    assert_eq!(report.retention_ended.map(|(first, _)| Value::from(first)), Some(days_ago(30)));

    let entries = app.events().await.len();
    let refusal = async |name| match approve(&app, name, A1).await {
        Err(Error::Refused(refusal)) => refusal,
        other => panic!("{name}: {other:?}"),
    };
    assert!(matches!(refusal("admin-1").await, Refusal::NotAuthorized { role, .. } if role == "legal"));
    assert!(matches!(refusal("tester").await, Refusal::SamePerson { .. }));
    assert_eq!(app.events().await.len(), entries, "a refused step left an entry");
    assert_eq!(approve(&app, "counsel", A1).await.unwrap(), Pending);
    assert_eq!(approve(&app, "admin-1", A1).await.unwrap(), Pending);
    for twice in ["admin-1", "counsel", "Admin-1 "] {
        assert!(matches!(refusal(twice).await, Refusal::SamePerson { .. }));
    }

    // Order 4 falls due meanwhile, and gets no request of its own while the first is pending.
    app.clock.set(now() + TimeDelta::days(2));
    assert_eq!(app.run().await.evidence, None);
    assert_eq!(states(&app).await, [Pending]);
    assert_eq!(approve(&app, "admin-2", A1).await.unwrap(), Approved);
    app.hold(Scope::subjects(["2"])).await;
    let orders = &app.run().await.datasets["orders"];
    assert_eq!((orders.disposed, orders.held, orders.awaiting_approval), (2, 1, 1));
    assert_eq!((app.ids("orders").await, app.ids("lines").await), (vec![2, 4], vec![20, 21, 40, 41]));
    assert_eq!(states(&app).await, [Executed, Pending]);
    let disposals = app.disposals().await;
    assert_eq!(disposals.len(), 2);
    assert!(
        disposals
            .iter()
            .all(|own| own.approvers == ["admin-1", "admin-2", "counsel"] && own.approvals == [A1])
    );
}

/// The set shrinks and never grows, whether a family fits in one transaction or not.
pub async fn an_approval_covers_only_the_records_as_they_were(harness: &dyn Harness) {
    for family_size in [100, 1] {
        let app = shop(harness, &needing("single")).await;
        let run = async || app.run_with(RunOptions::new().family_size(family_size)).await;
        run().await;
        approve(&app, "counsel", A1).await.unwrap();
        app.db.insert("lines", vec![row![12, 1]]).await;
        app.db.set("orders", 2, "at", days_ago(90)).await;
        run().await;
        assert_eq!(
            (app.ids("orders").await, app.ids("lines").await),
            (vec![1, 2, 4], vec![10, 11, 12, 20, 21, 40, 41])
        );
        let second = app.retention.approvals().get(A2).await.unwrap().candidates;
        assert_eq!((second.records["orders"], second.records["lines"]), (2, 5));

        // The same key and the same values do not inherit an approval that has been used.
        app.db.insert("orders", vec![row![3, 3, old(), "note"]]).await;
        approve(&app, "counsel", A2).await.unwrap();
        run().await;
        assert_eq!(app.ids("orders").await, [3, 4]);
    }
}

/// A rejection or an exclusion lasts until someone reopens it.
pub async fn what_a_reviewer_keeps_back_stays(harness: &dyn Harness) {
    let app = shop(harness, &needing("single")).await;
    let counsel = Actor::new("counsel");
    let approvals = app.retention.approvals();
    app.run().await;
    approvals.reject(&counsel, A1, "not yet").await.unwrap();
    app.db.set("orders", 1, "at", days_ago(90)).await;
    assert_eq!(app.run().await.datasets["orders"].awaiting_approval, 3);
    assert_eq!(states(&app).await, [Rejected]);

    approvals.reopen(&counsel, A1, "now").await.unwrap();
    app.run().await;
    assert!(matches!(
        approvals.exclude(&counsel, A2, "orders", 4, "not in it").await,
        Err(Error::NotFound(_))
    ));
    assert_eq!(
        approvals.exclude(&counsel, A2, "lines", 10, "disputed").await.unwrap().candidates.excluded,
        1
    );
    approvals.extend(&counsel, A2, "orders", 2, now() + TimeDelta::hours(1), "an audit").await.unwrap();
    let listed = approvals.candidates(A2, 10).await.unwrap();
    assert_eq!(
        listed.iter().map(|own| own.key.join("")).collect::<std::collections::BTreeSet<_>>(),
        ["1", "2", "3"].map(String::from).into()
    );
    approve(&app, "counsel", A2).await.unwrap();
    let orders = &app.run().await.datasets["orders"];
    assert_eq!((orders.disposed, orders.floored, orders.awaiting_approval), (1, 1, 1));
    app.run().await;
    assert_eq!((app.ids("orders").await, states(&app).await), (vec![1, 2, 4], vec![Rejected, Executed]));
}

/// An approval lapses with time, and with the rule that it was given under.
pub async fn an_approval_is_for_the_rule_as_it_stood(harness: &dyn Harness) {
    let app = shop(harness, &needing("dual")).await;
    let approve_all = async |id| {
        for name in ["counsel", "admin-1", "admin-2"] {
            approve(&app, name, id).await.unwrap();
        }
    };
    app.run().await;
    approve_all(A1).await;
    app.clock.set(now() + TimeDelta::days(10));
    assert_eq!(app.run().await.evidence, None);
    approve_all(A2).await;
    let changed = app.under(&format!("{PEOPLE}{}basis = 'another law'", needing("dual"))).await;
    assert_eq!(changed.plan().await.unwrap().datasets["orders"].due, 0);
    assert_eq!(changed.run(&actor()).await.unwrap().evidence, None);
    assert_eq!(states(&app).await, [Expired, Cancelled, Pending]);
}

/// A descendant's rule counts, and one approval is not used up while another is awaited.
pub async fn every_matching_rule_has_its_approval(harness: &dyn Harness) {
    let floor = "[[rules]]\nid = 'lines'\ndataset = 'lines'\nwhen.id = 10\nfrom = 'parent.at'\nkeep_for = '1 day'\napproval = 'dual'";
    let app = shop(harness, &format!("{}{floor}", needing("single"))).await;
    assert_eq!(app.run().await.pending_approvals, [A1, A2]);
    approve(&app, "counsel", A2).await.unwrap();
    app.run().await;
    assert_eq!((app.ids("orders").await, states(&app).await), (vec![1, 4], vec![Pending, Approved]));
    for name in ["counsel", "admin-1", "admin-2"] {
        approve(&app, name, A1).await.unwrap();
    }
    app.run().await;
    assert_eq!((app.ids("orders").await, states(&app).await), (vec![4], vec![Executed, Executed]));
}

/// Changes and deletions on request pass the same gate.
pub async fn no_path_goes_round_an_approval(harness: &dyn Harness) {
    let rules = "[[rules]]\nid = 'blur'\ndataset = 'orders'\nfrom = 'at'\nafter = '30 days'\naction = 'anonymize'\napproval = 'single'
        [[rules]]\nid = 'end'\ndataset = 'orders'\nfrom = 'at'\nafter = '9 years'\napproval = 'single'";
    let app = shop(harness, rules).await;
    for (dataset, key) in [("orders", 4), ("lines", 40)] {
        let refused = app.retention.delete(&actor(), dataset, key, "asked").await;
        assert!(matches!(refused, Err(Error::Refused(Refusal::AwaitingApproval(_)))), "{refused:?}");
    }
    assert_eq!(app.events().await, []);
    app.retention.approvals().request(&actor(), "orders", 4, "asked").await.unwrap();
    approve(&app, "counsel", A1).await.unwrap();
    assert_eq!(app.run().await.datasets["orders"].awaiting_approval, 3);
    let verdict = app.retention.explain("orders", 1).await.unwrap().verdict.unwrap();
    assert_eq!(verdict.status(Action::Anonymize), Status::AwaitingApproval);
    assert!(app.retention.delete(&actor(), "orders", 3, "asked").await.is_err());
    app.retention.delete(&actor(), "orders", 4, "asked").await.unwrap();

    app.db.set("orders", 3, "at", new()).await;
    approve(&app, "counsel", A2).await.unwrap();
    app.run().await;
    assert_eq!(app.column("orders", 3).await, [(1, Value::Null), (2, Value::Null), (3, "note".into())]);
    assert_eq!(states(&app).await, [Executed, Executed]);
}

/// Workers on their own connections gather one request, and of two opposite decisions one is taken.
pub async fn concurrent_runs_and_decisions_have_one_result(harness: &dyn Harness) {
    let policy = format!("{PEOPLE}{}", needing("single"));
    let app = shop(harness, &needing("single")).await;
    let other = app.under(&policy).await;
    let scheduler = actor();
    let counsel = Actor::new("counsel");
    let (left, right) = tokio::join!(app.retention.run(&scheduler), other.run(&scheduler));
    assert!(left.unwrap().is_clean() && right.unwrap().is_clean());
    let requests = other.approvals().list().await.unwrap();
    assert_eq!(requests.iter().map(|own| own.candidates.records["orders"]).collect::<Vec<_>>(), [3]);

    let here = app.retention.approvals();
    let there = other.approvals();
    let (approved, rejected) = tokio::join!(here.approve(&counsel, A1), there.reject(&counsel, A1, "no"));
    assert_ne!(approved.is_ok(), rejected.is_ok());
    assert_eq!(states(&app).await, [if approved.is_ok() { Approved } else { Rejected }]);
    assert_eq!(app.run().await.datasets["orders"].disposed, if approved.is_ok() { 3 } else { 0 });
}
