use retention_core::{
    Action, Actor, Error, Evaluator, Hold, HoldId, NewHold, Policy, Reason, Record, Scope, Status, Value,
};

use crate::support::{at, toml, verdict};

fn record() -> Record {
    Record::new()
        .with("at", "2020-01-01 00:00:00")
        .with("level", "error")
        .with("closed", Value::Null)
        .with("name", "x")
}

/// Checks the date from both sides, and that the verdict announces it.
fn assert_due_on(rules: &[&str], record: &Record, date: &str) {
    let policy = toml("", "", rules);
    let before = verdict(&policy, record, &(at(date) - chrono::TimeDelta::seconds(1)).to_rfc3339());
    assert_ne!(before.status(Action::Delete), Status::Due);
    assert_eq!((before.next_change, before.decisions[0].due_at), (Some(at(date)), Some(at(date))));
    assert_eq!(verdict(&policy, record, date).status(Action::Delete), Status::Due);
}

#[test]
fn a_higher_priority_beats_both_an_earlier_and_a_later_rule() {
    let rules = [
        "from = 'at', after = '5 years'",
        "from = 'at', after = '10 years'",
        "from = 'at', after = '7 years', priority = 5",
    ];
    assert_due_on(&rules, &record(), "2027-01-01");
}

#[test]
fn among_equal_priorities_the_earliest_wins() {
    assert_due_on(
        &["from = 'at', after = '10 years'", "from = 'at', after = '5 years'"],
        &record(),
        "2025-01-01",
    );
}

#[test]
fn a_conditional_rule_beats_a_longer_general_one() {
    let rules = ["from = 'at', after = '10 years'", "from = 'at', after = '5 years', when.level = 'error'"];
    assert_due_on(&rules, &record(), "2025-01-01");
    assert_due_on(&rules, &record().with("level", "info"), "2030-01-01");
}

#[test]
fn a_floor_postpones_an_earlier_delete() {
    let rules = ["from = 'at', after = '3 years', priority = 9", "from = 'at', keep_for = '7 years'"];
    assert_due_on(&rules, &record(), "2027-01-01");
    assert_eq!(
        verdict(&toml("", "", &rules), &record(), "2024-01-01").status(Action::Delete),
        Status::Floored
    );
}

#[test]
fn a_conditional_rule_beats_a_shorter_general_one() {
    let rules = [
        "from = 'at', after = '90 days'",
        "from = 'at', after = '180 days', when.level = ['error', 'fatal']",
    ];
    assert_due_on(&rules, &record(), "2020-06-29");
    assert_due_on(&rules, &record().with("level", "info"), "2020-03-31");
}

#[test]
fn floors_are_compared_by_date_and_not_by_length() {
    let rules =
        ["from = 'at', keep_for = '7 years', after = '1 day'", "from = 'closed', keep_for = '1 year'"];
    assert_due_on(&rules, &record().with("closed", "2026-06-01 00:00:00"), "2027-06-01");
}

#[test]
fn a_winning_rule_that_has_not_started_makes_the_record_wait() {
    let rules = ["from = 'at', after = '1 day'", "from = 'closed', after = '1 day', when.level = 'error'"];
    let verdict = verdict(&toml("", "", &rules), &record(), "2030-01-01");
    assert_eq!((verdict.status(Action::Delete), verdict.next_change), (Status::NotStarted, None));
    assert!(matches!(&verdict.decisions[0].reasons[1], Reason::Outranked { rule, .. } if rule == "r0"));
}

#[test]
fn a_floor_that_has_not_started_keeps_the_record_indefinitely() {
    let verdict = verdict(
        &toml("", "", &["from = 'at', after = '1 day'", "from = 'closed', keep_for = '1 day'"]),
        &record(),
        "2999-01-01",
    );
    assert_eq!((verdict.status(Action::Delete), verdict.next_change), (Status::Floored, None));
}

#[test]
fn a_floor_lets_through_only_what_it_allows() {
    let rules = [
        "from = 'at', keep_for = '7 years', allow = ['anonymize']",
        "from = 'at', after = '1 year', action = 'anonymize'",
        "from = 'at', after = '1 year', action = 'soft_delete'",
    ];
    let verdict = verdict(
        &toml("", "anonymize.name = 'null'\nsoft_delete = 'closed'", &rules),
        &record(),
        "2022-01-01",
    );
    let statuses =
        [Action::Delete, Action::SoftDelete, Action::Anonymize].map(|action| verdict.status(action));
    assert_eq!(statuses, [Status::NoRule, Status::Floored, Status::Due]);
}

#[test]
fn globs_and_classes_select_datasets() {
    let policy = Policy::from_toml(
        "version = 1
         datasets = { log_a = {}, log_b = { class = 'restricted' }, other = { class = 'restricted' } }
         rules = [{ id = 'logs', dataset = 'log_*', from = 'at', after = '1 day' },
                  { id = 'class', class = 'restricted', keep_for = 'forever' }]",
    )
    .unwrap();
    let status = |dataset| {
        Evaluator::new(&policy).verdict(dataset, &record(), at("2030-01-01")).unwrap().status(Action::Delete)
    };
    assert_eq!(["log_a", "log_b", "other"].map(status), [Status::Due, Status::Floored, Status::NoRule]);
}

#[test]
fn the_end_of_a_hold_is_the_next_change_and_holds_are_named_first() {
    let policy = Policy::from_toml(&toml("", "", &["from = 'at', after = '1 day'"])).unwrap();
    let new = NewHold::new(Scope::all(), "case", "why").lasting("90 days".parse().unwrap());
    let hold = Hold::new(HoldId(1), new, &Actor::new("counsel"), at("2025-01-01"), &policy).unwrap();
    let verdict = Evaluator::new(&policy)
        .with_holds([&hold])
        .unwrap()
        .verdict("d", &record(), at("2025-02-01"))
        .unwrap();
    assert_eq!((verdict.status(Action::Delete), verdict.next_change), (Status::Held, Some(at("2025-04-01"))));
    assert!(matches!(verdict.decisions[0].reasons[..], [Reason::Held { .. }, Reason::Scheduled { .. }]));
}

#[test]
fn a_column_that_was_not_supplied_is_an_error_and_not_null() {
    let policy =
        Policy::from_toml(&toml("", "hold_flag = 'legal_hold'", &["from = 'at', after = '1 day'"])).unwrap();
    let error = Evaluator::new(&policy).verdict("d", &record(), at("2030-01-01")).unwrap_err();
    assert!(matches!(error, Error::Input(message) if message.contains("legal_hold")));
}

#[test]
fn an_approval_is_needed_even_if_its_rule_is_outranked() {
    let rules =
        ["from = 'at', after = '9 years', approval = 'a'", "when.kind = 'x', from = 'at', after = '1 day'"];
    let policy = toml("approvals.a.stages = [{ role = 'r' }]", "", &rules);
    let record = Record::new().with("at", "2020-01-01").with("kind", "x");
    let status = |record| verdict(&policy, record, "2021-01-01").status(Action::Delete);
    assert_eq!(
        (status(&record), status(&record.clone().approved())),
        (Status::AwaitingApproval, Status::Due)
    );
}

#[test]
fn the_short_answer_is_the_verdicts() {
    let policy = retention_core::Policy::from_toml(
        "version = 1
         approvals.review.stages = [{ role = 'legal' }]
         roles.legal = ['lee']
         datasets.t.anonymize.name = 'null'
         datasets.u.parent = { dataset = 't', via = 't' }
         rules = [
           { id = 'd', dataset = 't', from = 'at', after = '1 day', approval = 'review' },
           { id = 'a', dataset = 't', from = 'at', after = '1 day', action = 'anonymize' },
           { id = 'k', dataset = 'u', when.kept = true, keep_for = 'forever' },
         ]",
    )
    .unwrap();
    let evaluator = retention_core::Evaluator::new(&policy);
    let now = at("2025-01-01");
    let old = Record::new().with("at", "2999-01-01").with("at", "2020-01-01");
    let child =
        |kept: bool| old.clone().approved().with_child("u", Record::new().with("t", 1).with("kept", kept));
    for (record, expected) in [
        (old.clone(), [false, true]),
        (old.clone().approved(), [true, true]),
        (old.clone().approved().anonymized(), [true, false]),
        (old.clone().approved().with("at", "2025-01-01"), [false, false]),
        (child(false), [true, true]),
        (child(true), [false, true]),
    ] {
        let verdict = evaluator.verdict("t", &record, now).unwrap();
        let actions = [Action::Delete, Action::Anonymize];
        assert_eq!(actions.map(|action| verdict.status(action) == Status::Due), expected, "{record:?}");
        assert_eq!(
            actions.map(|action| evaluator.is_due("t", &record, action, now).unwrap()),
            expected,
            "{record:?}"
        );
    }
}
