//! The fence where more than one server takes writes.
//!
//! On Galera a row lock is local to its node, and only writes meet. So a hold *writes* the fence's row. Applying that
//! write aborts every batch that has the row locked on another node. A batch that is already committing is caught
//! too, because it and the hold both write the head of the audit trail, and only the first of two such writes counts.
//!
//! That makes a hold safe, but a busy run would nearly always be first. So a hold takes a lease beforehand, in a
//! transaction of its own, and batches wait while there is one. The lease decides only who wins, so it can expire, and
//! the nodes' clocks can differ, at no risk to a record.

use std::time::Duration;

use retention_core::store::{ErrorKind, Result, StoreError};
use tokio::time::Instant;

use crate::Connection;
use crate::connection::Cells;

const ROW: &str = "kind = 'fence' AND id = 'fence'";
const NOW: &str = "TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6))";
/// How long a lease lasts if its holder dies, in microseconds. The fence's `is_open` has its end.
const LEASE: u64 = 10_000_000;
const POLL: Duration = Duration::from_millis(10);

/// An end that is too far off was written by a clock that is wrong.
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

/// Why a hold that another server has acknowledged may not have arrived here yet, with the remedy.
pub(super) async fn misses_holds(
    connection: &mut dyn Connection,
    is_mariadb: bool,
) -> Result<Option<String>> {
    const REPLICA: &str = "this server replicates from another, so a hold placed there may not have arrived; \
                           run on the server that takes all writes, and let it replicate from none";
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
        // MySQL shows its channels only to a user who has been granted that.
        Err(error) if matches!(error.kind(), ErrorKind::Denied | ErrorKind::Other) => Ok(None),
        channels => Ok((channels? > 0).then(|| REPLICA.to_owned())),
    }
}

/// Ends this session's lease, unless its transaction has committed and so ended it already. Looking first spares a
/// wait for the row's lock.
pub(super) fn release() -> String {
    format!(
        "START TRANSACTION; SELECT count(*) INTO @retention_leased FROM retention_state WHERE {ROW} AND is_open = @retention_lease;
         UPDATE retention_state SET is_open = 0 WHERE @retention_leased AND {ROW} AND is_open = @retention_lease; COMMIT"
    )
}

/// Takes the fence shared, once no hold is on its way. It returns whether the fence's row exists.
pub(super) async fn share(connection: &mut dyn Connection, start: &str, patience: Duration) -> Result<bool> {
    let deadline = Instant::now() + patience;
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

/// Takes the fence exclusively, such that no batch on any node can commit before this transaction does.
/// It returns whether the fence's row exists.
pub(super) async fn take(connection: &mut dyn Connection, start: &str, patience: Duration) -> Result<bool> {
    // A write that changes nothing is not replicated, so each of these changes its row.
    const OUTLAST: &str = "UPDATE retention_meta SET head_seq = head_seq + 1;
                           UPDATE retention_meta SET head_seq = head_seq - 1; COMMIT";
    let deadline = Instant::now() + patience;
    if connection.all(format!("SELECT id FROM retention_state WHERE {ROW}").as_str()).await?.is_empty() {
        return Ok(false);
    }
    while unless_aborted(lease(connection).await)? != Some(true) {
        start_again(connection, start, deadline).await?;
    }
    // A batch that began before the lease has committed by the time that this does, or never will.
    connection.script(start).await?;
    while unless_aborted(connection.script(OUTLAST).await)?.is_none() {
        start_again(connection, start, deadline).await?;
    }
    connection.script(start).await?;
    let write = format!("UPDATE retention_state SET is_open = 0, body = JSON_QUOTE(UUID()) WHERE {ROW}");
    Ok(connection.execute(vec![write.as_str().into()]).await? == 1)
}

/// Commits a lease, unless another session has one.
async fn lease(connection: &mut dyn Connection) -> Result<bool> {
    let sql = format!(
        "UPDATE retention_state SET is_open = (@retention_lease := {NOW} + {LEASE}) WHERE {ROW} AND NOT {}",
        is_leased()
    );
    let is_taken = connection.execute(vec![sql.as_str().into()]).await? == 1;
    connection.script("COMMIT").await?;
    Ok(is_taken)
}

/// `None` if the transaction lost to another.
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
            "another node of the cluster kept the fence; try again",
        ));
    }
    tokio::time::sleep(POLL).await;
    connection.script(start).await
}
