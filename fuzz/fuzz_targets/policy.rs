//! The input is a policy in TOML.
#![no_main]

use std::collections::BTreeSet;

use libfuzzer_sys::{fuzz_mutator, fuzz_target};
use retention_core::{Evaluator, Policy, Problem, Record, Value};
use retention_fuzz::{assert_printable, mutate, now};

const SAMPLES: &[&str] = &[
    include_str!("../../examples/jobs/src/clinic/retention.toml"),
    include_str!("../../examples/jobs/src/finance/retention.toml"),
    include_str!("../../examples/jobs/src/foia/retention.toml"),
    include_str!("../../examples/jobs/src/messaging/retention.toml"),
    include_str!("../../examples/jobs/src/vault/retention.toml"),
    include_str!("../seeds/policy/rows.toml"),
    include_str!("../seeds/policy/objects.toml"),
];

fuzz_mutator!(|data: &mut [u8], size: usize, most: usize, seed: u32| {
    mutate(data, size, most, seed, SAMPLES)
});

fuzz_target!(|text: &str| {
    let policy = match Policy::from_toml(text) {
        Ok(policy) => policy,
        Err(error) => {
            assert!(!error.problems().is_empty());
            return check(error.problems(), text);
        }
    };
    check(&policy.lint(), text);
    serde_json::to_string(&policy.schedule()).unwrap();

    assert_eq!(Policy::from_toml(&policy.to_toml().unwrap()).unwrap().hash(), policy.hash());
    // A stored version is JSON.
    let json = serde_json::to_string(&policy).unwrap();
    assert_eq!(serde_json::from_str::<Policy>(&json).unwrap().hash(), policy.hash());

    let evaluator = Evaluator::new(&policy);
    let tree = serde_json::to_value(&policy).unwrap();
    let words: BTreeSet<&str> = json.split(['"', '.', '{', '}', ':']).chain(["id"]).collect();
    let values =
        ["2001-02-03".into(), Value::Int(1_000_000_000), Value::Null, true.into(), "8999-12-31".into()];
    for step in [0, 1] {
        let value = |word: &str| values[step * (word.len() + json.len()) % values.len()].clone();
        let record = words.iter().fold(Record::new(), |record, word| record.with(*word, value(word)));
        let record = if step == 0 { record.approved().outnumbered() } else { record };
        for top in policy.datasets().filter(|name| tree["datasets"][name]["parent"].is_null()) {
            match evaluator.family_verdicts(top, &family(&policy, &tree, top, &record), now()) {
                Ok(verdicts) => verdicts.iter().for_each(assert_printable),
                Err(error) => assert_printable(error),
            }
        }
    }
});

fn check(problems: &[Problem], text: &str) {
    let lines = 1..=text.split('\n').count();
    for problem in problems {
        assert_printable(problem);
        assert!(!problem.message.is_empty() && !problem.remedy.is_empty(), "{problem:?}");
        assert!(problem.line.is_none_or(|line| lines.contains(&line)), "{problem:?}");
    }
}

/// The record, with one like it in each dataset below its own.
fn family(policy: &Policy, tree: &serde_json::Value, dataset: &str, record: &Record) -> Record {
    let children = policy.datasets().filter(|name| tree["datasets"][name]["parent"]["dataset"] == dataset);
    children
        .fold(record.clone(), |parent, child| parent.with_child(child, family(policy, tree, child, record)))
}
