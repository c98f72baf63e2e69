//! Values that look like times and are not, times in unusual forms, and the words that the command has for them.

mod conditions;
mod notifiers;
mod placeholders;
mod soft_deletes;
mod units;
mod wording;
mod zones;

use chrono::{DateTime, TimeDelta, Utc};
use retention_core::{Clock, SystemClock};
use serde_json::Value;

use crate::command::{json, printed, retention};
use crate::db::{Db, Kind};

/// The exit status of a command, and all that it printed.
fn said(db: &Db, policy: &str, arguments: &str) -> (i32, String) {
    let output = retention(db, policy, arguments).output().unwrap();
    (output.status.code().unwrap(), printed(&output))
}

/// The counts of a run for the dataset `t`.
fn run(db: &Db, policy: &str) -> Value {
    let output = retention(db, policy, "run --json").output().unwrap();
    assert_ne!(output.status.code(), Some(2), "{}", printed(&output));
    json(&output)["datasets"]["t"].take()
}

/// A policy for the dataset `t`, from its keys and the insides of its rules.
fn policy(dataset: &str, rules: &[&str]) -> String {
    let rule = |(at, rule)| format!("{{ id = 'r{at}', dataset = 't', {rule} }}");
    let rules: Vec<String> = rules.iter().enumerate().map(rule).collect();
    format!("rules = [{}]\n[datasets.t]\n{dataset}\n", rules.join(", "))
}

/// The type of a time with no zone.
fn datetime(kind: Kind) -> &'static str {
    kind.pick("timestamp", "datetime")
}

/// The command goes by the real clock.
fn hours_ago(hours: i64) -> DateTime<Utc> {
    SystemClock.now() - TimeDelta::hours(hours)
}
