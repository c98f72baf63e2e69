//! Erasing and exporting real people: several kinds, other identifiers, shared records and outside services.

mod accounts;
mod addresses;
mod exports;
mod indexes;
mod kinds;
mod mentions;
mod owned;
mod previews;
mod random;
#[cfg(unix)]
mod services;
mod sharing;

use serde_json::Value as Json;

use crate::db::Kind;
use crate::real::sql;
use crate::untidy::app::App;

/// The policy under this heading of the manual, without its `version` line.
fn example(heading: &str) -> &'static str {
    const PAGES: &str =
        concat!(include_str!("../../../docs/people.md"), include_str!("../../../docs/services.md"));
    let (_, section) = PAGES.split_once(&format!("## {heading}\n")).unwrap();
    section.split_once("```toml\nversion = 1\n").unwrap().1.split("```").next().unwrap()
}

async fn app(kind: Kind, heading: &str, schema: &str) -> App {
    App::new(kind, &sql(kind, schema), example(heading)).await
}

/// Erases a person, and checks that a dry run foretold the outcome exactly. Returns the request.
#[track_caller]
fn erase(app: &App, subject: &str, status: i32) -> Json {
    let id = app.request("erasure", subject);
    let preview = app.ask(&format!("subject fulfil {id} --dry-run --json"));
    assert_eq!(preview.json["dry_run"], true, "{}", preview.text);
    assert_eq!(app.ok(&format!("subject show {id} --json")).json["state"], "verified");
    let request = app.ask(&format!("subject fulfil {id} --json")).ends(status).json;
    let undated = |request: &Json| {
        let mut outcome = request["erasure"].clone();
        outcome["erased_at"].take();
        outcome["services"] =
            outcome["services"].as_object().into_iter().flat_map(|all| all.keys().cloned()).collect();
        (request["state"].clone(), outcome)
    };
    assert_eq!(undated(&preview.json), undated(&request));
    app.ok("audit verify");
    request
}

/// Exports a person, and returns the ids of their records in each of these datasets.
#[track_caller]
fn exported<const N: usize>(app: &App, subject: &str, datasets: [&str; N]) -> [String; N] {
    let id = app.request("access", subject);
    app.ok(&format!("subject fulfil {id} --out {id}"));
    datasets.map(|dataset| {
        let text =
            std::fs::read_to_string(app.path(&format!("{id}/records/{dataset}.json"))).unwrap_or("[]".into());
        let records: Vec<Json> = serde_json::from_str(&text).unwrap();
        let mut ids: Vec<i64> = records.iter().map(|record| record["id"].as_i64().unwrap()).collect();
        ids.sort_unstable();
        ids.iter().map(i64::to_string).collect::<Vec<_>>().join(" ")
    })
}

async fn left<const N: usize>(app: &App, tables: [&str; N]) -> [String; N] {
    let mut ids = Vec::new();
    for table in tables {
        ids.push(app.db.ids(table).await);
    }
    ids.try_into().unwrap()
}

#[track_caller]
fn state(app: &App, id: &str) -> Json {
    app.ok(&format!("subject show {id} --json")).json["state"].take()
}

/// Whether retention's own documents have this text anywhere.
async fn remembers(app: &App, text: &str) -> bool {
    app.db.app.list(&format!("SELECT count(*) FROM retention_state WHERE body LIKE '%{text}%'")).await != "0"
}
