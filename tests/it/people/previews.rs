//! Dry runs. Every erasure in these modules also checks that its dry run foretold it.

use std::path::Path;

use super::erase;
use crate::db::Kind;
use crate::real::sql;
use crate::untidy::app::{App, STORES};

fn contents(folder: &Path) -> Vec<(String, Vec<u8>)> {
    let mut all = Vec::new();
    for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            all.extend(contents(&path))
        } else {
            all.push((path.display().to_string(), std::fs::read(path).unwrap()))
        }
    }
    all.sort();
    all
}

on_servers!(a_dry_run_changes_no_row_file_archive_or_key and sqlite);
async fn a_dry_run_changes_no_row_file_archive_or_key(kind: Kind) {
    let schema = "CREATE TABLE users (id ID, name VARCHAR(20), email VARCHAR(99), deleted_at TIME);
        CREATE TABLE photos (id ID, user_id BIGINT, path VARCHAR(9)); CREATE TABLE logs (id ID, user_id BIGINT, at TIME);
        CREATE TABLE invoices (id ID, user_id BIGINT, at TIME, FOREIGN KEY (user_id) REFERENCES users (id));
        CREATE TABLE visits (user_id BIGINT, page VARCHAR(9));
        INSERT INTO users VALUES (1, 'Lee', 'lee@example.org', NULL), (2, 'Kim', 'kim@example.org', NULL);
        INSERT INTO photos VALUES (1, 1, 'own'), (2, 1, 'both'), (3, 2, 'both'), (4, 1, 'missing');
        INSERT INTO logs VALUES (1, 1, ago(90)), (2, 2, ago(90)), (3, 1, ago(1));
        INSERT INTO invoices VALUES (1, 1, ago(1)), (2, 1, ago(900)); INSERT INTO visits VALUES (1, 'a'), (1, 'a'), (2, 'a')";
    let policy = format!(
        "rules = [{{ id = 'tax', dataset = 'invoices', from = 'at', keep_for = '1 year' }},
            {{ id = 'logs', dataset = 'logs', from = 'at', after = '30 days', archive = 'cold' }}]
        {STORES}encrypt = true
        [datasets]
        users = {{ subject = 'id', on_erasure = 'delete', soft_delete = 'deleted_at', anonymize = {{ name = 'redact', email = 'pseudonym' }} }}
        photos = {{ subject = 'user_id', on_erasure = 'delete', files = {{ store = 'up', column = 'path' }} }}
        logs = {{ subject = 'user_id', on_erasure = 'delete' }}
        visits = {{ subject = 'user_id', on_erasure = 'delete' }}
        invoices = {{ subject = 'user_id', on_erasure = 'delete' }}"
    );
    let app = App::new(kind, &sql(kind, schema), &policy).await;
    ["up/own", "up/both"].into_iter().for_each(|path| app.put(path));
    app.ok("run");
    app.ok("subject open --kind erasure --subject 1");
    let everything = async || {
        let mut rows = Vec::new();
        for table in [
            "users",
            "photos",
            "logs",
            "invoices",
            "visits",
            "retention_state",
            "retention_marks",
            "retention_audit",
        ] {
            rows.push(app.db.app.raw_rows(&format!("SELECT * FROM {table} ORDER BY 1, 2")).await);
        }
        (rows, ["up", "cold", "keys"].map(|folder| contents(&app.path(folder))))
    };
    let before = everything().await;
    app.ok("subject fulfil S1 --dry-run")
        .says("nothing has changed")
        .says("photos: 3 records deleted, 1 file deleted, 1 file not found")
        .says("logs: 1 record deleted, 1 archived record deleted")
        .says("users: 1 record anonymised, 1 record hidden from use")
        .says("1 of invoices, under a floor")
        .says("delete invoices 2");
    assert!(before == everything().await);
    erase(&app, "1", 0);
    assert_eq!(app.files("up"), "both");
    let access = app.request("access", "2");
    app.ask(&format!("subject fulfil {access} --dry-run")).ends(2).says("is for an erasure");
}
