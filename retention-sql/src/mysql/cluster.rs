//! The fence on a cluster in which more than one server accepts writes.
//!
//! On Galera, a row lock is local to its node, and only writes conflict across nodes. So placing a hold *writes* the
//! fence row. When another node applies that write, it aborts every batch that has the row locked. A batch that is
//! already committing is caught too: it and the hold both write the head of the audit trail, and only the first of two
//! such writes can commit.
//!
//! That makes a hold safe, but a busy run would nearly always commit first. So the hold first takes a lease, in a
//! separate transaction, and batches wait while the lease lasts. The lease decides only who wins the conflict. No
//! record is at risk if it expires early or the nodes' clocks differ.
//!
//! MariaDB does not always tell a client that it has aborted its transaction. The statements that follow would then
//! commit one by one, without the fence. So autocommit is off, and each transaction starts with a savepoint. Only the
//! transaction that still has that savepoint is committed.

use std::time::Duration;

use retention_core::store::{ErrorKind, Result, StoreError};
use tokio::time::Instant;

use crate::Connection;
use crate::connection::RowExt;

const ROW: &str = "kind = 'fence' AND id = 'fence'";
const NOW: &str = "TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6))";
/// How long a lease lasts if its holder dies, in microseconds. The fence row stores the expiry time in `is_open`.
const LEASE: u64 = 10_000_000;
const POLL: Duration = Duration::from_millis(10);

/// The statement that marks a transaction, so that [`confirm`] can recognise it.
pub(super) const MARK: &str = "SAVEPOINT retention_fence";

/// Fails with [`ErrorKind::Contended`] unless the transaction that was marked is still open. If it is, `then` runs in
/// the same request.
pub(super) async fn confirm(connection: &mut dyn Connection, then: &str) -> Result<()> {
    match connection.script(&format!("RELEASE {MARK}; {then}")).await {
        Err(error) if error.to_string().contains("retention_fence") => Err(StoreError::new(
            ErrorKind::Contended,
            "a write on another node of the cluster aborted the transaction; try again",
        )),
        outcome => outcome,
    }
}

/// Returns the SQL condition that a lease is in force. An expiry too far in the future was written by a node with a
/// wrong clock, and is ignored.
fn is_leased() -> String {
    format!("(is_open - {NOW} BETWEEN 0 AND {})", 2 * LEASE)
}

async fn variable(connection: &mut dyn Connection, name: &str) -> Result<Option<String>> {
    let sql = format!("SHOW GLOBAL VARIABLES WHERE Variable_name = '{name}'");
    Ok(connection.all(sql.as_str()).await?.first().map(|row| row.text(1)))
}

pub(super) async fn is_galera(connection: &mut dyn Connection) -> Result<bool> {
    Ok(variable(connection, "wsrep_on").await?.is_some_and(|value| value == "ON"))
}

/// Returns a message with a remedy if a hold that another server has acknowledged may not have arrived here yet.
pub(super) async fn why_holds_may_be_missed(
    connection: &mut dyn Connection,
    is_mariadb: bool,
) -> Result<Option<String>> {
    const REPLICA: &str = "this server replicates from another, so a hold placed there may not have arrived; \
                           run on the server that takes all writes, and make sure that it is not a replica";
    const GROUP: &str = "with multi-primary Group Replication, a hold placed on another member does not stop a \
                         disposal on this one; switch the group to single-primary mode";
    const CHANNELS: &str = "SELECT count(*) FROM performance_schema.replication_applier_status
                            WHERE service_state = 'ON' AND channel_name NOT LIKE 'group\\_replication\\_%'";
    if is_mariadb {
        let running = connection.all("SHOW GLOBAL STATUS WHERE Variable_name = 'Slaves_running'").await?;
        return Ok(running.iter().any(|row| row.text(1) != "0").then(|| REPLICA.to_owned()));
    }
    if variable(connection, "group_replication_single_primary_mode")
        .await?
        .is_some_and(|value| value == "OFF")
    {
        return Ok(Some(GROUP.to_owned()));
    }
    match connection.number(CHANNELS).await {
        // MySQL shows its replication channels only to a user who has been granted access to them.
        Err(error) if matches!(error.kind(), ErrorKind::Denied | ErrorKind::Other) => Ok(None),
        channels => Ok((channels? > 0).then(|| REPLICA.to_owned())),
    }
}

/// Returns the SQL that ends this session's lease. A transaction that committed has ended its lease already, so the
/// script reads the row first, to avoid waiting for its lock.
pub(super) fn release() -> String {
    format!(
        "START TRANSACTION; SELECT count(*) INTO @retention_leased FROM retention_state WHERE {ROW} AND is_open = @retention_lease;
         UPDATE retention_state SET is_open = 0 WHERE @retention_leased AND {ROW} AND is_open = @retention_lease; COMMIT"
    )
}

/// Waits until no hold has a lease, and takes the fence shared. Returns whether the fence row exists.
pub(super) async fn share(connection: &mut dyn Connection, start: &str, timeout: Duration) -> Result<bool> {
    let deadline = Instant::now() + timeout;
    let lock =
        format!("SELECT CAST({} AS SIGNED) FROM retention_state WHERE {ROW} LOCK IN SHARE MODE", is_leased());
    loop {
        match unless_aborted(connection.all(lock.as_str()).await)?.as_deref() {
            Some([]) => return Ok(false),
            Some([row, ..]) if row.int(0) == 0 => return Ok(true),
            Some(_) | None => start_again(connection, start, deadline).await?,
        }
    }
}

/// Takes the fence exclusively, so that no batch on any node can commit before this transaction does. Returns whether
/// the fence row exists.
pub(super) async fn take(connection: &mut dyn Connection, start: &str, timeout: Duration) -> Result<bool> {
    // A write that changes nothing is not replicated, so the script changes the row and then changes it back.
    const TOUCH_HEAD: &str = "UPDATE retention_meta SET head_seq = head_seq + 1;
                           UPDATE retention_meta SET head_seq = head_seq - 1; COMMIT";
    let deadline = Instant::now() + timeout;
    if connection.all(format!("SELECT id FROM retention_state WHERE {ROW}").as_str()).await?.is_empty() {
        return Ok(false);
    }
    while unless_aborted(lease(connection).await)? != Some(true) {
        start_again(connection, start, deadline).await?;
    }
    // Every batch writes the head of the audit trail too. So once this write commits, a batch that began before the
    // lease has either committed or never will.
    connection.script(start).await?;
    while unless_aborted(connection.script(TOUCH_HEAD).await)?.is_none() {
        start_again(connection, start, deadline).await?;
    }
    connection.script(start).await?;
    let write = format!("UPDATE retention_state SET is_open = 0, body = JSON_QUOTE(UUID()) WHERE {ROW}");
    Ok(connection.execute(vec![write.as_str().into()]).await? == 1)
}

/// Takes a lease and commits it. Returns false if another session has the lease.
async fn lease(connection: &mut dyn Connection) -> Result<bool> {
    let sql = format!(
        "UPDATE retention_state SET is_open = (@retention_lease := {NOW} + {LEASE}) WHERE {ROW} AND NOT {}",
        is_leased()
    );
    let is_taken = connection.execute(vec![sql.as_str().into()]).await? == 1;
    confirm(connection, "COMMIT").await?;
    Ok(is_taken)
}

/// Turns the error of a transaction that lost a conflict into `None`.
fn unless_aborted<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::Contended => Ok(None),
        outcome => outcome.map(Some),
    }
}

async fn start_again(connection: &mut dyn Connection, start: &str, deadline: Instant) -> Result<()> {
    unless_aborted(connection.script("ROLLBACK").await)?;
    if Instant::now() >= deadline {
        return Err(StoreError::new(
            ErrorKind::Busy,
            "another node of the cluster kept the fence (the lock that orders holds and disposals) for too long; try again",
        ));
    }
    tokio::time::sleep(POLL).await;
    connection.script(start).await
}
