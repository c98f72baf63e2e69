//! The rules of real applications, on schemas with the same shapes.

mod cascades;
mod counters;
mod drafts;
mod files;
mod keys;
mod links;
mod minimums;
mod parents;
mod plans;
mod random;
mod rewrites;
mod soft_deletes;
mod strict;
mod times;
mod unset;

use crate::db::Kind;
use crate::untidy::app::App;

/// The policy under this heading of the cookbook, without its `version` line.
fn recipe(heading: &str) -> &'static str {
    let (_, section) =
        include_str!("../../../docs/cookbook.md").split_once(&format!("### {heading}\n")).unwrap();
    section.split_once("```toml\nversion = 1\n").unwrap().1.split("```").next().unwrap()
}

/// Writes out a schema for one kind of database.
///
/// `TIME` is a column of times, `id ID` is a key, and `ago(N)` is the time N days before the present.
pub fn sql(kind: Kind, text: &str) -> String {
    let time = if kind == Kind::Rusqlite { "TEXT" } else { kind.pick("TIMESTAMP", "DATETIME") };
    let text = text.replace("TIME", time).replace("id ID", "id BIGINT NOT NULL PRIMARY KEY");
    let mut parts = text.split("ago(");
    let start = parts.next().unwrap().to_owned();
    parts.fold(start, |written, part| {
        let (days, rest) = part.split_once(')').unwrap();
        let now = retention_core::Clock::now(&retention_core::SystemClock);
        let time = now - chrono::TimeDelta::days(days.parse().unwrap());
        format!("{written}'{}'{rest}", time.format("%Y-%m-%d %H:%M:%S"))
    })
}

async fn cook(kind: Kind, heading: &str, schema: &str) -> App {
    App::new(kind, &sql(kind, schema), recipe(heading)).await
}

/// Runs, and checks that the plan foretold what the run did and that a second run finds nothing to do.
#[track_caller]
pub fn run(app: &App, status: i32) {
    let counts = |report: &serde_json::Value, field: &str| -> Vec<(String, u64)> {
        let datasets = report["datasets"].as_object().unwrap_or_else(|| panic!("{report}"));
        datasets.iter().map(|(name, counts)| (name.clone(), counts[field].as_u64().unwrap())).collect()
    };
    let plan = app.ask("plan --json");
    assert!(plan.status < 2, "{}", plan.text);
    let report = app.ask("run --json").ends(status).json;
    assert_eq!(counts(&plan.json, "due"), counts(&report, "disposed"));
    let again = app.ask("run --json").ends(status).json;
    assert!(counts(&again, "disposed").iter().all(|(_, count)| *count == 0), "{again}");
    app.ok("audit verify");
}

#[test]
fn every_recipe_has_a_test() {
    let tests = [
        include_str!("cascades.rs"),
        include_str!("files.rs"),
        include_str!("links.rs"),
        include_str!("parents.rs"),
        include_str!("rewrites.rs"),
    ]
    .concat();
    let headings =
        include_str!("../../../docs/cookbook.md").lines().filter_map(|line| line.strip_prefix("### "));
    let untested: Vec<&str> = headings.filter(|heading| !tests.contains(&format!("\"{heading}\""))).collect();
    assert_eq!(untested, [""; 0]);
}
