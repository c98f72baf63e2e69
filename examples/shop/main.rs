//! Creates a small shop's database in a temporary directory, and enforces its retention policy.

use std::error::Error;
use std::path::Path;

use retention_core::{Actor, NewHold, Policy, Retention};
use retention_sqlite::SqliteStore;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let directory = tempfile::tempdir()?;
    enforce(&directory.path().join("shop.db")).await
}

async fn enforce(database: &Path) -> Result<(), Box<dyn Error>> {
    rusqlite::Connection::open(database)?.execute_batch(include_str!("schema.sql"))?;

    let policy = Policy::from_toml(include_str!("retention.toml"))?;
    let store = SqliteStore::open(database).await?;
    let retention = Retention::builder(policy, store.clone()).build().await?;

    let hold = NewHold::subject("2", "2026-CV-17", "pending suit");
    let placed = retention.holds().place(&Actor::new("counsel"), hold).await?;
    println!(
        "Hold {} on {} covers {} records.\n",
        placed.hold.id,
        placed.hold.scope,
        placed.covered.unwrap_or(0)
    );

    println!("{}\n", retention.plan().await?);
    println!("{}\n", retention.run(&Actor::new("scheduler")).await?);

    // Both invoices are old enough to go, but the second is the held customer's.
    println!("{}\n", retention.explain("invoices", 2).await?);
    println!("{}\n", retention.explain("invoices", 1).await?);

    let trail = retention.verify_trail().await?;
    println!("{trail}");
    store.close().await;
    if trail.valid { Ok(()) } else { Err("the trail does not verify".into()) }
}

#[cfg(test)]
#[tokio::test]
async fn only_the_held_customer_keeps_old_records() -> Result<(), Box<dyn Error>> {
    let directory = tempfile::tempdir()?;
    let database = directory.path().join("shop.db");
    enforce(&database).await?;
    let left =
        "SELECT (SELECT group_concat(id) FROM invoices WHERE id < 12), (SELECT count(*) FROM sessions),
                       (SELECT count(*) FROM customers WHERE email LIKE '%@%')";
    let left: (String, i64, i64) =
        rusqlite::Connection::open(&database)?.query_row(left, [], |row| row.try_into())?;
    assert_eq!(left, ("2,7,10,11".to_owned(), 6, 4));
    Ok(())
}
