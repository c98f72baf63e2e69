use std::path::Path;

use retention_core::{Actor, NewHold, Policy, Report, Retention, RunOptions};
use retention_sqlite::SqliteStore;
use rusqlite::Connection;

const POLICY: &str = r#"
version = 1

[datasets.invoices]
table = "Invoice"
subject = "CustomerId"

[datasets.lines]
table = "InvoiceLine"
parent = { dataset = "invoices", via = "InvoiceId" }

[[rules]]
id = "invoices"
dataset = "invoices"
from = "InvoiceDate"
after = "3 years"
"#;

fn ids(db: &Connection, sql: &str) -> Vec<i64> {
    db.prepare(sql).unwrap().query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
}

/// The ids of the invoices that match, and of their lines.
fn matching(db: &Connection, condition: &str) -> [Vec<i64>; 2] {
    let lines = format!(
        "SELECT InvoiceLineId FROM InvoiceLine JOIN Invoice USING (InvoiceId) WHERE {condition} ORDER BY 1"
    );
    [ids(db, &format!("SELECT InvoiceId FROM Invoice WHERE {condition} ORDER BY 1")), ids(db, &lines)]
}

fn counts(report: &Report) -> [[u64; 3]; 2] {
    assert!(report.is_clean(), "{report}");
    ["invoices", "lines"]
        .map(|name| &report.datasets[name])
        .map(|counts| [counts.due, counts.disposed, counts.held])
}

#[tokio::test]
#[cfg_attr(not(samples), ignore = "needs RETENTION_SAMPLES")]
async fn old_invoices_go_except_those_of_a_held_customer() {
    const OLD: &str = "datetime(InvoiceDate, '+3 years') <= '2026-01-01 00:00:00'";
    let sample =
        Path::new(&std::env::var_os("RETENTION_SAMPLES").unwrap()).join("chinook/Chinook_Sqlite.sqlite");
    let directory = tempfile::TempDir::new().unwrap();
    let path = directory.path().join("chinook.db");
    std::fs::write(&path, std::fs::read(sample).unwrap()).unwrap();
    let db = Connection::open(&path).unwrap();
    let [due, held] = ["<>", "="]
        .map(|is| matching(&db, &format!("{OLD} AND CustomerId {is} 2")).map(|ids| ids.len() as u64));
    let [while_held, after_release] =
        [" OR CustomerId = 2", ""].map(|or| matching(&db, &format!("NOT ({OLD}){or}")));
    assert!(due[0] > 100 && held[0] > 0);
    let present = || {
        [
            ids(&db, "SELECT InvoiceId FROM Invoice ORDER BY 1"),
            ids(&db, "SELECT InvoiceLineId FROM InvoiceLine ORDER BY 1"),
        ]
    };

    let policy = Policy::from_toml(POLICY).unwrap();
    let options = RunOptions::new().as_of(policy.first_instant("2026-01-01").unwrap());
    let retention =
        Retention::builder(policy, SqliteStore::open(&path).await.unwrap()).build().await.unwrap();
    let actor = Actor::new("tester");
    let placed = retention.holds().place(&actor, NewHold::subject("2", "case", "why")).await.unwrap();
    assert_eq!(placed.covered, Some(matching(&db, "CustomerId = 2").concat().len() as u64));

    assert_eq!(
        counts(&retention.plan_with(&options).await.unwrap()),
        [0, 1].map(|at| [due[at], 0, held[at]])
    );
    assert_eq!(
        counts(&retention.run_with(&actor, &options).await.unwrap()),
        [0, 1].map(|at| [due[at], due[at], held[at]])
    );
    assert_eq!(present(), while_held);

    let before = std::fs::read(&path).unwrap();
    assert_eq!(
        counts(&retention.run_with(&actor, &options).await.unwrap()),
        [0, 1].map(|at| [0, 0, held[at]])
    );
    assert!(std::fs::read(&path).unwrap() == before, "the second run changed the file");

    retention.holds().release(&actor, placed.hold.id, "settled").await.unwrap();
    assert_eq!(
        counts(&retention.run_with(&actor, &options).await.unwrap()),
        [0, 1].map(|at| [held[at], held[at], 0])
    );
    assert_eq!(present(), after_release);
    let trail = retention.verify_trail().await.unwrap();
    assert_eq!((trail.valid, trail.records), (true, [due, held].concat().iter().sum()));
}
