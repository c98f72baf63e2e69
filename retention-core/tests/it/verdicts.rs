//! The statuses, dates and reasons in a verdict.

use retention_core::{Action, Evaluator, Hold, HoldId, NewHold, Reason, Record, Scope, Status, Verdict};

use crate::app::{App, NOW, NULL, OLD, actor, except, policy, rows, rule};
use crate::support::{at, toml, verdict};

const FAMILY: &str = "[approvals.single]\nstages = [{ role = 'legal' }]
    [datasets]
    orders = { key = 'id', anonymize.note = 'null' }
    lines = { key = 'id', parent = { dataset = 'orders', via = 'order_id' } }";

/// The verdicts on an old order, then on its lines, which have these dates.
fn family(rules: &str, dates: &[&str], scope: Option<Scope>) -> Vec<Verdict> {
    let policy = policy(&format!("{FAMILY}{rules}"));
    let hold = scope.map(|scope| {
        Hold::new(HoldId(1), NewHold::new(scope, "case", "reason"), &actor(), at(NOW), &policy).unwrap()
    });
    let record = |id: i64, date: &str| Record::new().with("id", id).with("at", date);
    let lines = (10..).zip(dates).map(|(id, date)| record(id, date));
    let order = lines.fold(record(1, OLD), |order, line| order.with_child("lines", line));
    Evaluator::new(&policy).with_holds(&hold).unwrap().family_verdicts("orders", &order, at(NOW)).unwrap()
}

fn count(verdict: &Verdict, wanted: fn(&Reason) -> bool) -> usize {
    verdict.decisions[0].reasons.iter().filter(|reason| wanted(reason.innermost())).count()
}

#[test]
fn a_record_in_doubt_is_unreadable_only_while_the_doubt_matters() {
    let record = Record::new().with("at", OLD).with("total", "many");
    let status = |rules: &[&str], now| verdict(&toml("", "", rules), &record, now).status(Action::Delete);
    let before = "2020-12-31T23:59:59Z";
    let end = "2021-01-01";
    let action = ["when.total = { gt = 0 }, from = 'at', after = '1 year'"];
    assert_eq!((status(&action, before), status(&action, end)), (Status::NotDue, Status::Unreadable));
    let floor = ["when.total = { gt = 0 }, from = 'at', keep_for = '1 year'", "from = 'at', after = '1 day'"];
    assert_eq!((status(&floor, before), status(&floor, end)), (Status::Unreadable, Status::Due));
}

#[test]
fn a_record_with_a_null_key_is_unreadable() {
    let policy = toml("", "key = 'id'", &["from = 'at', after = '1 day'"]);
    let record = Record::new().with("id", NULL).with("at", OLD);
    assert_eq!(verdict(&policy, &record, NOW).status(Action::Delete), Status::Unreadable);
}

#[test]
fn an_anonymised_record_is_done_with_that_and_can_still_be_deleted() {
    let rules = ["from = 'at', after = '1 day', action = 'anonymize'", "from = 'at', after = '1 year'"];
    let policy = toml("", "anonymize.note = 'null'", &rules);
    let verdict = verdict(&policy, &Record::new().with("at", OLD).anonymized(), NOW);
    assert_eq!(
        (verdict.status(Action::Anonymize), verdict.status(Action::Delete)),
        (Status::Done, Status::Due)
    );
}

#[test]
fn a_descendants_approval_is_needed_to_delete_its_family() {
    let blur = rule("orders").replace("id = 'orders'", "action = 'anonymize'\nid = 'blur'");
    let rules = format!("{}{blur}{}approval = 'single'", rule("orders"), rule("lines"));
    let order = &family(&rules, &[NOW], None)[0];
    assert_eq!(order.status(Action::Delete), Status::AwaitingApproval);
    assert_eq!(order.status(Action::Anonymize), Status::Due);
}

#[test]
fn a_family_names_the_descendant_whose_floor_lasts_longest() {
    let floor = "[[rules]]\nid = 'floor'\ndataset = 'lines'\nfrom = 'at'\nkeep_for = '9 years'";
    let verdicts =
        family(&format!("{}{floor}", rule("orders")), &[OLD, "2022-01-01 00:00", "2021-01-01"], None);
    assert!(verdicts.len() == 4 && verdicts.iter().all(|own| own.status(Action::Delete) == Status::Floored));
    let order = &verdicts[0].decisions[0];
    assert_eq!(order.due_at, Some(at("2031-01-01")));
    let named = order.reasons.iter().filter_map(|reason| match reason {
        Reason::Descendant { key, .. } => Some(key[0].as_str()),
        _ => None,
    });
    assert_eq!(named.collect::<Vec<_>>(), ["11"]);
}

#[test]
fn a_child_has_its_parents_reasons_with_each_hold_named_once() {
    for scope in [Scope::dataset("orders"), Scope::dataset("lines"), Scope::dataset("lines").key(10)] {
        for verdict in family(&rule("orders"), &[OLD, OLD], Some(scope)) {
            assert_eq!(verdict.status(Action::Delete), Status::Held);
            assert_eq!(count(&verdict, |reason| matches!(reason, Reason::Held { .. })), 1, "{verdict}");
            assert_eq!(count(&verdict, |reason| matches!(reason, Reason::Scheduled { .. })), 1, "{verdict}");
        }
    }
}

#[test]
fn a_verdict_reads_as_its_status_and_what_it_waits_for() {
    let text = verdict(
        &toml("", "", &["from = 'closed', after = '1 day'"]),
        &Record::new().with("closed", NULL),
        NOW,
    )
    .to_string();
    assert!(text.contains("delete: not started") && text.contains("closed"), "{text}");
}

#[tokio::test]
async fn an_explanation_names_an_exception_until_it_ends_and_only_the_actions_with_rules() {
    let app = App::new(&["orders at"]);
    app.insert("orders", rows![[1, OLD]]).await;
    let retention = app.under(&format!("[datasets.orders]{}", rule("orders"))).await;
    except(&retention, Scope::all(), at("2026-02-01")).await;
    for (as_of, status, named) in [(NOW, Status::Floored, 1), ("2026-02-01", Status::Due, 0)] {
        let verdict = retention.explain_as_of("orders", 1, at(as_of)).await.unwrap().verdict.unwrap();
        assert_eq!(verdict.decisions.iter().map(|own| own.status).collect::<Vec<_>>(), [status]);
        assert_eq!(count(&verdict, |reason| matches!(reason, Reason::Excepted { .. })), named);
    }
}
