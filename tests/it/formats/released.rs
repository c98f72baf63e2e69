//! `tests/fixtures/N/KIND` is what `begin` left under format N. A released fixture is never written again.

use std::path::{Path, PathBuf};
use std::process::Command;

use chrono::{DateTime, TimeDelta, Utc};
use retention_core::audit::{self, Certificate, Checkpoint, Signed, SigningKey, Trust};
use retention_core::{
    Actor, ApprovalId, ArchiveId, CertificateId, HoldId, HoldState, LegalKind, ManualClock, NewException,
    NewHold, NewLegalRequest, NewSubjectRequest, Policies, Policy, Retention, Scope, SubjectKind,
    SubjectRequestId, SubjectState, Term,
};
use retention_objectstore::{Directory, FileKeyring, Parquet};

use crate::command::printed;
use crate::db::{Db, Kind, NOW};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/1");

/// Person 1's records are due, 2 is held, 3 has an exception, and 4 asks to be erased while a floor lasts.
const TABLES: &str = "
    CREATE TABLE people (id INT PRIMARY KEY, name VARCHAR(80), at DATE);
    CREATE TABLE orders (id INT PRIMARY KEY, person INT, file VARCHAR(20), at DATE);
    CREATE TABLE items (id INT PRIMARY KEY, order_id INT, price DECIMAL(8, 2));
    CREATE TABLE notes (code VARCHAR(20) NOT NULL PRIMARY KEY, person INT, at DATE);
    CREATE TABLE cases (id INT PRIMARY KEY);
    INSERT INTO people VALUES (1, 'one', $OLD), (2, 'two', $OLD), (3, 'three', $NEW), (4, 'four', $NEW);
    INSERT INTO orders VALUES (1, 1, 'f1', $OLD), (2, 2, NULL, $OLD), (3, 3, NULL, $OLD), (4, 4, NULL, $NEW);
    INSERT INTO items VALUES (1, 1, 9.25), (2, 2, 0.75);
    INSERT INTO notes VALUES ('n1', 1, $OLD), ('n2', 2, $OLD);
    INSERT INTO cases VALUES (1), (2)";

fn day(days: i64) -> DateTime<Utc> {
    NOW.parse::<DateTime<Utc>>().unwrap() + TimeDelta::days(days)
}

fn person(name: &str) -> Actor {
    Actor::new(name).with_role("legal").with_role("admin")
}

fn signing_key(db: &Db) -> SigningKey {
    SigningKey::from_pem(std::fs::read(db.directory.path().join("test-key.pem")).unwrap()).unwrap()
}

async fn bind(db: &Db, policy: Policy, days: i64) -> Retention {
    let root = db.directory.path();
    let builder = Retention::builder(policy, db.open_store().await)
        .clock(ManualClock::new(day(days)))
        .signing_key(signing_key(db))
        .object_store("up", Directory::new(root.join("up")))
        .object_store("cold", Directory::new(root.join("cold")));
    builder.table_format(Parquet).keyring(FileKeyring::new(root.join("keys"))).build().await.unwrap()
}

fn policy() -> Policy {
    Policy::from_toml(&std::fs::read_to_string(format!("{FIXTURES}/retention.toml")).unwrap()).unwrap()
}

/// Leaves something in every register, and work under way.
async fn begin(kind: Kind) -> Db {
    let db = Db::new(kind, TABLES).await;
    let root = db.directory.path();
    let key = SigningKey::generate().unwrap();
    let counsel = person("counsel");
    ["up", "cold", "keys"].iter().for_each(|name| std::fs::create_dir(root.join(name)).unwrap());
    for (name, content) in
        [("up/f1", "first"), ("up/other", "stays"), ("test-key.pem", &key.to_pem().unwrap())]
    {
        std::fs::write(root.join(name), content).unwrap();
    }
    let retention = bind(&db, policy(), 0).await;
    retention.policies().store(&person("author"), "first").await.unwrap();
    retention.policies().activate(&counsel).await.unwrap();
    for subject in ["2", "1"] {
        retention.holds().place(&counsel, NewHold::subject(subject, "case", "why")).await.unwrap();
    }
    retention.holds().release(&counsel, HoldId(2), "settled").await.unwrap();
    let exception = NewException::new(Scope::dataset("orders").key(3), Term::Until(day(20)), "audit");
    let exception =
        retention.exceptions().request(&person("asker"), exception.assessed("low", "none")).await.unwrap();
    retention.exceptions().grant(&counsel, exception.id, None).await.unwrap();
    retention.events().record(&counsel, "closed", Scope::dataset("cases").key(1), day(0)).await.unwrap();
    let subpoena =
        NewLegalRequest::new(LegalKind::Subpoena, "court", "ref", ["9"]).asking("orders").due_at(day(90));
    retention.legal_requests().open(&counsel, subpoena).await.unwrap();
    assert!(retention.run(&person("scheduler")).await.unwrap().is_clean());
    let requests = retention.subject_requests();
    let id = requests.open(&counsel, NewSubjectRequest::new(SubjectKind::Erasure, "4")).await.unwrap().id;
    requests.verify(&counsel, id, "in person").await.unwrap();
    requests.erase(&counsel, id).await.unwrap();

    let checkpoint = audit::checkpoint(retention.store(), &key, &Trust::new(), day(0)).await.unwrap();
    std::fs::write(root.join("checkpoint.json"), serde_json::to_vec(&checkpoint).unwrap()).unwrap();
    let certificate = retention.certificates().get(CertificateId(1)).await.unwrap();
    std::fs::write(root.join("certificate.json"), serde_json::to_vec(&certificate).unwrap()).unwrap();
    let mut export = std::fs::File::create(root.join("trail.jsonl")).unwrap();
    audit::export(retention.store(), &key, &Trust::new(), day(0), &mut export).await.unwrap();
    db
}

async fn carry_on(db: &Db) {
    let read = |name: &str| std::fs::read(db.directory.path().join(name)).unwrap();
    let keys = [signing_key(db).public_key()];
    let counsel = person("counsel");
    let checkpoint = Signed::<Checkpoint>::verify(read("checkpoint.json"), &keys).unwrap();
    let trust = Trust::new().key(keys[0].clone()).checkpoint(&checkpoint);
    assert!(audit::verify_export(&read("trail.jsonl")[..], &trust).unwrap().valid);
    let certificate = Signed::<Certificate>::verify(read("certificate.json"), &keys).unwrap();
    let stored = Policies::active(&*db.open_store().await).await.unwrap();
    assert_eq!(stored.hash, policy().hash());

    let retention = bind(db, policy(), 1).await;
    assert!(audit::verify_against(retention.store(), &trust).await.unwrap().valid);
    assert_eq!(retention.certificates().get(CertificateId(1)).await.unwrap(), certificate);
    let states: Vec<_> = retention.holds().list().await.unwrap().iter().map(|hold| hold.state).collect();
    assert_eq!(states, [HoldState::Active, HoldState::Released]);
    assert_eq!(retention.legal_requests().list(&counsel).await.unwrap()[0].reference, "ref");
    assert!(!retention.outbox().pending().await.unwrap().is_empty());
    assert!(!retention.explain("orders", 1).await.unwrap().evidence.is_empty());
    assert!(retention.archives().verify(ArchiveId(1)).await.unwrap().valid);

    // The approval finds its record, a pseudonym is not made twice, and the hold and the exception still keep theirs.
    let names = db.app.list("SELECT name FROM people ORDER BY id").await;
    assert!(names.contains("two three") && !names.contains("one ") && !names.contains("four"), "{names}");
    retention.approvals().approve(&counsel, ApprovalId(1)).await.unwrap();
    let report = retention.run(&person("scheduler")).await.unwrap();
    assert!(report.is_clean() && report.datasets["people"].disposed == 0, "{report}");
    assert_eq!([db.app.list("SELECT code FROM notes").await, db.ids("orders").await], ["n2", "2 3 4"]);
    assert_eq!(db.app.list("SELECT name FROM people ORDER BY id").await, names);
    retention.archives().restore(&counsel, ArchiveId(1)).await.unwrap();
    assert_eq!(db.app.list("SELECT price FROM items ORDER BY id").await, "9.25 0.75");
    assert_eq!(read("up/f1"), b"first");

    // The exception and the floor end, the event's period passes, and the first archive expires.
    let retention = bind(db, policy(), 400).await;
    let placed = retention.holds().place(&counsel, NewHold::subject("3", "case", "why")).await.unwrap();
    assert_eq!(placed.hold.id, HoldId(3));
    let report = retention.run(&person("scheduler")).await.unwrap();
    assert!(report.is_clean() && report.archives.expired == 1, "{report}");
    assert_eq!([db.ids("orders").await, db.ids("cases").await], ["2 3", "2"]);
    let erasure = retention.subject_requests().get(SubjectRequestId(1)).await.unwrap();
    assert_eq!(erasure.state, SubjectState::Fulfilled);
    assert!(audit::verify_against(retention.store(), &trust).await.unwrap().valid);
    let weaker = policy().to_toml().unwrap().replace("keep_for = \"30 days\"", "keep_for = \"3 days\"");
    let refused = bind(db, Policy::from_toml(&weaker).unwrap(), 400).await.check().await.unwrap_err();
    assert!(refused.to_string().contains("locked minimum"), "{refused}");
}

fn fixture(root: &Path, kind: Kind) -> PathBuf {
    root.join(if kind == Kind::Rusqlite { "sqlite" } else { kind.pick("postgres", "mysql") })
}

fn copy(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            copy(&entry.path(), &to.join(entry.file_name()));
        } else {
            std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

/// The server's own dump, without the lines that are for its client.
fn dump(db: &Db) -> String {
    let mut command = Command::new(db.kind.pick("pg_dump", "mariadb-dump"));
    if db.kind.is_postgres() {
        command.args(["--inserts", "--no-owner", "--no-privileges", &db.url]);
    } else {
        let (host, port) = db.url.split(['@', '/']).nth(3).unwrap().split_once(':').unwrap();
        command.args([
            "--no-defaults",
            "--compact",
            "--hex-blob",
            "-phunter2",
            "-h",
            host,
            "-P",
            port,
            "-u",
            &db.name,
            &db.name,
        ]);
    }
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", printed(&output));
    let is_sql = |line: &&str| {
        !line.is_empty() && !["--", "\\", "/*", "SET ", "SELECT "].iter().any(|start| line.starts_with(start))
    };
    String::from_utf8(output.stdout).unwrap().lines().filter(is_sql).flat_map(|line| [line, "\n"]).collect()
}

on_servers!(what_this_version_stores_can_be_carried_on_from and sqlite);
async fn what_this_version_stores_can_be_carried_on_from(kind: Kind) {
    let db = begin(kind).await;
    if let Some(out) = std::env::var_os("RETENTION_WRITE_FIXTURES").map(|root| fixture(root.as_ref(), kind)) {
        assert!(!out.exists(), "{} exists", out.display());
        copy(db.directory.path(), &out);
        if kind != Kind::Rusqlite {
            std::fs::write(out.join("app.sql"), dump(&db)).unwrap();
        }
    }
    carry_on(&db).await;
}

on_servers!(what_format_1_stored_can_be_carried_on_from and sqlite);
async fn what_format_1_stored_can_be_carried_on_from(kind: Kind) {
    let db = Db::new(kind, "").await;
    let from = fixture(FIXTURES.as_ref(), kind);
    copy(&from, db.directory.path());
    if kind != Kind::Rusqlite {
        db.app.execute(&std::fs::read_to_string(from.join("app.sql")).unwrap()).await;
    }
    carry_on(&db).await;
}
