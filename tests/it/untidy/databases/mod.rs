//! Schemas and server settings that are out of the ordinary.

mod clusters;
mod copies;
mod keys;
mod large_objects;
mod links;
mod sessions;
mod triggers;
mod zones;

use serde_json::Value;

use crate::command::{json, printed, retention};
use crate::db::Db;

/// Runs the command, and returns its exit status and all that it printed.
fn attempt(db: &Db, policy: &str, arguments: &str) -> (i32, String) {
    let output = retention(db, policy, arguments).output().unwrap();
    (output.status.code().unwrap(), printed(&output))
}

/// Runs a command that must succeed, and returns all that it printed.
fn succeed(db: &Db, policy: &str, arguments: &str) -> String {
    let (status, text) = attempt(db, policy, arguments);
    assert_eq!(status, 0, "{arguments}: {text}");
    text
}

/// The JSON that a command prints, whatever its exit status.
fn answer(db: &Db, policy: &str, arguments: &str) -> Value {
    json(&retention(db, policy, &format!("{arguments} --json")).output().unwrap())
}

/// Opens and verifies the first request of a database.
fn open_request(db: &Db, policy: &str, kind: &str, subject: &str) {
    succeed(db, policy, &format!("subject open --kind {kind} --subject {subject}"));
    succeed(db, policy, "subject verify S1 --method passport");
}

/// Erases a person, and returns the request.
fn erase(db: &Db, policy: &str, subject: &str) -> Value {
    open_request(db, policy, "erasure", subject);
    answer(db, policy, "subject fulfil S1")
}

/// The policy's table for a new directory, as the store `cold`.
fn cold_store(db: &Db) -> String {
    let path = db.directory.path().join("cold");
    std::fs::create_dir_all(&path).unwrap();
    format!("\n[stores.cold]\nurl = '{}'\n", path.display())
}

/// A policy that archives the records of `t` 30 days after `at`.
fn archiving(db: &Db) -> String {
    crate::db::POLICY.replace("days'", "days', archive = 'cold'") + &cold_store(db)
}
