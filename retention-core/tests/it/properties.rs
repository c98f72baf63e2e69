use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use retention_core::conformance::scenario::{RandomHold, RandomRule, Scenario};
use retention_core::{Action, Actor, Evaluator, Hold, HoldId, Record, Status, Verdict};

const ACTIONS: [Action; 3] = [Action::Delete, Action::SoftDelete, Action::Anonymize];

type Id = (usize, usize);

pub fn config(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(20_260_101), failure_persistence: None, ..Config::default() }
}

/// Builds a row's record with its descendants, and notes their ids in the order of their verdicts.
fn record(scenario: &Scenario, row: Id, order: &mut Vec<Id>) -> Record {
    order.push(row);
    let own = scenario
        .values(row.0, row.1)
        .into_iter()
        .fold(Record::new(), |record, (name, value)| record.with(name, value));
    let children = Scenario::ids().filter(|child| scenario.parent(*child) == Some(row));
    children.fold(own, |own, child| own.with_child(format!("t{}", child.0), record(scenario, child, order)))
}

fn verdicts_at(
    scenario: &Scenario,
    rules: impl IntoIterator<Item = usize>,
    now: chrono::DateTime<chrono::Utc>,
) -> BTreeMap<Id, Verdict> {
    let policy = scenario.policy(rules);
    let hold = |(id, hold): (u64, &RandomHold)| {
        Hold::new(HoldId(id), hold.request(), &Actor::new("counsel"), Scenario::now(), &policy).unwrap()
    };
    let holds: Vec<Hold> = (1..).zip(&scenario.holds).map(hold).collect();
    let evaluator = Evaluator::new(&policy).with_holds(&holds).unwrap();
    let mut verdicts = BTreeMap::new();
    for root in Scenario::ids().filter(|row| matches!(row.0, 0 | 3)) {
        let mut order = Vec::new();
        let dataset = format!("t{}", root.0);
        let record = record(scenario, root, &mut order);
        let family = evaluator.family_verdicts(&dataset, &record, now);
        for action in ACTIONS {
            let status = family.as_ref().unwrap()[0].status(action);
            assert_eq!(evaluator.is_due(&dataset, &record, action, now).unwrap(), status == Status::Due);
        }
        verdicts.extend(order.into_iter().zip(family.unwrap()));
    }
    verdicts
}

fn verdicts(scenario: &Scenario) -> BTreeMap<Id, Verdict> {
    verdicts_at(scenario, 0..scenario.rules.len(), Scenario::now())
}

fn due(scenario: &Scenario) -> Vec<(Id, Action)> {
    let verdicts = verdicts(scenario);
    let all = verdicts
        .iter()
        .flat_map(|(row, verdict)| ACTIONS.map(|action| (*row, action, verdict.status(action))));
    all.filter(|(.., status)| *status == Status::Due).map(|(row, action, _)| (row, action)).collect()
}

proptest! {
    #![proptest_config(config(200))]

    #[test]
    fn no_held_record_is_ever_due(scenario in Scenario::any()) {
        for (row, action) in due(&scenario) {
            prop_assert!(!scenario.is_held(row), "{action} is due on the held {row:?}");
        }
    }

    #[test]
    fn nothing_is_due_before_its_floor(scenario in Scenario::any()) {
        for (row, action) in due(&scenario) {
            prop_assert!(!scenario.is_floored(row, action), "{action} is due on the floored {row:?}");
        }
    }

    #[test]
    fn adding_a_hold_never_adds_a_disposal(mut scenario in Scenario::any(), hold in RandomHold::any()) {
        let before = due(&scenario);
        scenario.holds.push(hold);
        prop_assert!(due(&scenario).iter().all(|disposal| before.contains(disposal)));
    }

    #[test]
    fn adding_a_floor_never_adds_a_disposal(mut scenario in Scenario::any(), floor in RandomRule::floor()) {
        let before = due(&scenario);
        scenario.rules.push(floor);
        prop_assert!(due(&scenario).iter().all(|disposal| before.contains(disposal)));
    }

    #[test]
    fn the_order_of_rules_is_irrelevant(scenario in Scenario::any(), mut order in Just((0..8).collect::<Vec<usize>>()).prop_shuffle()) {
        order.retain(|rule| *rule < scenario.rules.len());
        let shuffled = scenario.policy(order.clone());
        let written = scenario.policy(0..order.len());
        prop_assert_eq!(shuffled.hash(), written.hash());
        prop_assert_eq!(verdicts_at(&scenario, order, Scenario::now()), verdicts(&scenario));
    }

    #[test]
    fn the_engine_agrees_with_a_naive_model(scenario in Scenario::any()) {
        for (row, verdict) in verdicts(&scenario) {
            for action in ACTIONS {
                prop_assert_eq!(verdict.status(action) == Status::Due, scenario.is_due(row, action), "{} on {:?}:\n{}", action, row, verdict);
            }
        }
    }
}

proptest! {
    #![proptest_config(config(30))]

    #[test]
    fn a_verdict_changes_when_it_says_that_it_will(scenario in Scenario::any()) {
        let days: Vec<_> = (0..18).map(|day| Scenario::now() + chrono::TimeDelta::days(day)).collect();
        let history: Vec<_> = days.iter().map(|day| verdicts_at(&scenario, 0..scenario.rules.len(), *day)).collect();
        for (row, today) in &history[0] {
            let differs = |later: &BTreeMap<Id, Verdict>| ACTIONS.iter().any(|action| later[row].status(*action) != today.status(*action));
            prop_assert_eq!(today.next_change, history.iter().position(differs).map(|day| days[day]));
        }
    }
}
