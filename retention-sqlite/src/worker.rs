//! The thread that owns the connection.
//!
//! Jobs run in the order in which they were sent. So when a future is dropped in the middle of a
//! transaction, the rollback that its [`Lease`] sends runs before the next user's first statement.

use std::sync::{Arc, mpsc};

use async_trait::async_trait;
use retention_core::store::{ErrorKind, Result, StoreError};
use retention_sql::{Connection, Driver, Rows, Stage, Statement};
use rusqlite::params_from_iter;
use tokio::sync::{Mutex, OwnedMutexGuard, oneshot};

use crate::convert;

enum Job {
    Run(Box<dyn FnOnce(&rusqlite::Connection) + Send>),
    Stop(oneshot::Sender<()>),
}

/// A handle to the thread that owns the connection. The mutex is fair, so a hold waits for one batch at most.
#[derive(Debug, Clone)]
pub(crate) struct Worker(Arc<Mutex<mpsc::Sender<Job>>>);

/// Exclusive use of the connection. Dropping it rolls back any open transaction.
struct Lease(OwnedMutexGuard<mpsc::Sender<Job>>);

fn closed() -> StoreError {
    StoreError::new(ErrorKind::Unavailable, "the SQLite connection has been closed")
}

fn failed(error: rusqlite::Error) -> StoreError {
    convert::error(error, Stage::Other)
}

impl Worker {
    pub(crate) async fn start(
        open: impl FnOnce() -> rusqlite::Result<rusqlite::Connection> + Send + 'static,
    ) -> Result<Worker> {
        let (jobs, queue) = mpsc::channel();
        let (opened, outcome) = oneshot::channel();
        let serve = move || match open().and_then(set_up) {
            Err(error) => drop(opened.send(Err(failed(error)))),
            Ok(connection) => {
                drop(opened.send(Ok(())));
                serve(connection, &queue);
            }
        };
        std::thread::Builder::new().name("retention-sqlite".to_owned()).spawn(serve).map_err(|error| {
            StoreError::new(ErrorKind::Unavailable, "cannot start a thread for SQLite").caused_by(error)
        })?;
        outcome.await.map_err(|_| closed())??;
        Ok(Worker(Arc::new(Mutex::new(jobs))))
    }

    pub(crate) async fn stop(self) {
        let (stopped, done) = oneshot::channel();
        // Either step fails only if the thread has already ended.
        drop(self.0.lock().await.send(Job::Stop(stopped)));
        drop(done.await);
    }
}

fn set_up(connection: rusqlite::Connection) -> rusqlite::Result<rusqlite::Connection> {
    roll_back(&connection)?;
    connection.busy_timeout(crate::BUSY_TIMEOUT)?;
    connection.set_prepared_statement_cache_capacity(32);
    // Opening a file reads nothing, so only this query finds out whether the file is a database.
    connection.query_row("SELECT count(*) FROM main.sqlite_master", [], |_| Ok(()))?;
    Ok(connection)
}

fn serve(connection: rusqlite::Connection, queue: &mpsc::Receiver<Job>) {
    for job in queue {
        match job {
            Job::Run(job) => job(&connection),
            Job::Stop(stopped) => {
                drop(connection);
                return stopped.send(()).unwrap_or(());
            }
        }
    }
}

fn roll_back(connection: &rusqlite::Connection) -> rusqlite::Result<()> {
    if connection.is_autocommit() { Ok(()) } else { connection.execute_batch("ROLLBACK") }
}

#[async_trait]
impl Driver for Worker {
    async fn connect(&self) -> Result<Box<dyn Connection>> {
        Ok(Box::new(Lease(Arc::clone(&self.0).lock_owned().await)))
    }
}

impl Lease {
    async fn call<T: Send + 'static>(
        &mut self,
        job: impl FnOnce(&rusqlite::Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.0
            .send(Job::Run(Box::new(move |connection| drop(reply.send(job(connection))))))
            .map_err(|_| closed())?;
        answer.await.map_err(|_| closed())?
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // If the rollback fails, the next BEGIN does too, so nothing of this transaction can be committed.
        drop(self.0.send(Job::Run(Box::new(|connection| drop(roll_back(connection))))));
    }
}

#[async_trait]
impl Connection for Lease {
    async fn query(&mut self, statement: Statement, most_bytes: usize) -> Result<Rows> {
        self.call(move |connection| query(connection, &statement, most_bytes).map_err(failed)).await
    }

    async fn execute(&mut self, statements: Vec<Statement>) -> Result<u64> {
        let run = |connection: &rusqlite::Connection, statement: &Statement| {
            let mut prepared = connection.prepare_cached(&statement.sql).map_err(failed)?;
            let changed = prepared.execute(params_from_iter(statement.params.iter().map(convert::parameter)));
            changed.map(|rows| rows as u64).map_err(|error| convert::error(error, Stage::Changing))
        };
        self.call(move |connection| statements.iter().map(|statement| run(connection, statement)).sum()).await
    }

    async fn script(&mut self, sql: &str) -> Result<()> {
        let sql = sql.to_owned();
        self.call(move |connection| connection.execute_batch(&sql).map_err(failed)).await
    }

    async fn commit(&mut self) -> Result<()> {
        self.script("COMMIT").await
    }

    /// Does nothing. The application does not share this connection, so there are no settings to restore.
    fn on_release(&mut self, _: String) {}
}

fn query(
    connection: &rusqlite::Connection,
    statement: &Statement,
    most_bytes: usize,
) -> rusqlite::Result<Rows> {
    let mut prepared = connection.prepare_cached(&statement.sql)?;
    let width = prepared.column_count();
    let mut cursor = prepared.query(params_from_iter(statement.params.iter().map(convert::parameter)))?;
    let mut found = Rows::default();
    let mut bytes = 0;
    while let Some(row) = cursor.next()? {
        let mut values = Vec::with_capacity(width);
        for column in 0..width {
            values.push(convert::value(row.get_ref(column)?));
        }
        if !found.push(values, &mut bytes, most_bytes) {
            break;
        }
    }
    Ok(found)
}
