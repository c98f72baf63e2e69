use chrono::{DateTime, Utc};
use retention_core::{Evaluator, Policy, Record, Verdict};

pub fn at(text: &str) -> DateTime<Utc> {
    let full = if text.len() == 10 { format!("{text}T00:00:00Z") } else { text.to_owned() };
    full.parse().unwrap()
}

/// A policy with the one dataset `d`. Each rule is the inside of an inline table, without id or dataset.
pub fn toml(top: &str, dataset: &str, rules: &[&str]) -> String {
    let rules: Vec<String> = rules
        .iter()
        .enumerate()
        .map(|(n, rule)| format!("{{ id = 'r{n}', dataset = 'd', {rule} }}"))
        .collect();
    format!("version = 1\n{top}\nrules = [{}]\n[datasets.d]\n{dataset}", rules.join(", "))
}

pub fn verdict(toml: &str, record: &Record, now: &str) -> Verdict {
    let policy = Policy::from_toml(toml).unwrap_or_else(|error| panic!("{error}"));
    Evaluator::new(&policy).verdict("d", record, at(now)).unwrap()
}
