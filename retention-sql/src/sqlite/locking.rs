//! SQLite's one write lock, which is also the fence.
//!
//! Waiters are not queued: they poll, by default every 100 ms once they have waited a while. A purge
//! that takes the lock back as soon as it lets go could therefore shut the application out.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use retention_core::store::{Access, ErrorKind, Result};
use tokio::time::Instant;

use crate::Connection;

/// How long batches may follow each other before a rest.
const STINT: Duration = Duration::from_millis(300);
/// Longer than the longest sleep of SQLite's default busy handler, so that every waiter gets a try.
pub(super) const REST: Duration = Duration::from_millis(115);

pub(super) struct Locking {
    busy_timeout: Duration,
    /// When the present stint of batches began, and when its last batch ended.
    stint: Mutex<Option<(Instant, Instant)>>,
}

impl Locking {
    pub(super) fn new(busy_timeout: Duration) -> Locking {
        Locking { busy_timeout, stint: Mutex::new(None) }
    }

    /// The pragma that makes a connection wait the full time for a lock.
    pub(super) fn patience(&self) -> String {
        format!("PRAGMA busy_timeout = {};", self.busy_timeout.as_millis().min(i32::MAX as u128))
    }

    pub(super) async fn begin(&self, connection: &mut dyn Connection, access: Access) -> Result<()> {
        match access {
            Access::Read => connection.script(&(self.patience() + "BEGIN")).await,
            Access::Dispose => connection.script(&(self.patience() + "BEGIN IMMEDIATE")).await,
            Access::Exclusive => {
                // Polling every millisecond or two, a hold gets in at the first gap between batches.
                let began = Instant::now();
                loop {
                    match connection.script("PRAGMA busy_timeout = 3; BEGIN IMMEDIATE").await {
                        Ok(()) => return connection.script(&self.patience()).await,
                        Err(error)
                            if error.kind() == ErrorKind::Busy && began.elapsed() < self.busy_timeout => {}
                        Err(error) => return Err(error),
                    }
                }
            }
        }
    }

    /// Until when to rest before the next batch, unless the present stint may go on. [`Locking::resume`] must follow.
    pub(super) fn rest(&self) -> Option<Instant> {
        let now = Instant::now();
        let (began, ended) =
            *self.stint.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert((now, now));
        (now >= began + STINT).then_some(ended + REST)
    }

    pub(super) fn resume(&self) {
        *self.stint.lock().unwrap_or_else(PoisonError::into_inner) = Some((Instant::now(), Instant::now()));
    }

    pub(super) fn end_turn(&self) {
        if let Some((_, ended)) = self.stint.lock().unwrap_or_else(PoisonError::into_inner).as_mut() {
            *ended = Instant::now();
        }
    }
}
