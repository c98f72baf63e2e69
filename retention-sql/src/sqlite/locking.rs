//! SQLite's single write lock, which also serves as the fence.
//!
//! SQLite does not queue waiters. They poll, by default every 100 ms once they have waited a while. A purge that retook
//! the lock as soon as it released it could therefore starve the application.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use retention_core::store::{Access, ErrorKind, Result};
use tokio::time::Instant;

use crate::Connection;

/// How long batches may run back to back before they pause.
const WRITE_SLICE: Duration = Duration::from_millis(300);
/// How long the pause lasts. It exceeds the longest sleep of SQLite's default busy handler, so every
/// waiter gets to try the lock.
pub(super) const PAUSE: Duration = Duration::from_millis(115);

pub(super) struct Locking {
    busy_timeout: Duration,
    /// When the current write slice began, and when its last batch ended.
    write_slice: Mutex<Option<(Instant, Instant)>>,
}

impl Locking {
    pub(super) fn new(busy_timeout: Duration) -> Locking {
        Locking { busy_timeout, write_slice: Mutex::new(None) }
    }

    /// Returns the pragma that makes a connection wait for a lock for the whole busy timeout.
    pub(super) fn busy_timeout_pragma(&self) -> String {
        format!("PRAGMA busy_timeout = {};", self.busy_timeout.as_millis().min(i32::MAX as u128))
    }

    pub(super) async fn begin(&self, connection: &mut dyn Connection, access: Access) -> Result<()> {
        match access {
            Access::Read => connection.script(&(self.busy_timeout_pragma() + "BEGIN")).await,
            Access::Dispose => connection.script(&(self.busy_timeout_pragma() + "BEGIN IMMEDIATE")).await,
            Access::Exclusive => {
                // Polling every millisecond or two lets a hold take the lock in the first gap between batches.
                let began = Instant::now();
                loop {
                    match connection.script("PRAGMA busy_timeout = 3; BEGIN IMMEDIATE").await {
                        Ok(()) => return connection.script(&self.busy_timeout_pragma()).await,
                        Err(error)
                            if error.kind() == ErrorKind::Busy && began.elapsed() < self.busy_timeout => {}
                        Err(error) => return Err(error),
                    }
                }
            }
        }
    }

    /// Returns the time to pause until before the next batch, or `None` if the current write slice may continue. Call
    /// [`Locking::resume`] after the pause.
    pub(super) fn pause_until(&self) -> Option<Instant> {
        let now = Instant::now();
        let (began, ended) =
            *self.write_slice.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert((now, now));
        (now >= began + WRITE_SLICE).then_some(ended + PAUSE)
    }

    pub(super) fn resume(&self) {
        *self.write_slice.lock().unwrap_or_else(PoisonError::into_inner) =
            Some((Instant::now(), Instant::now()));
    }

    pub(super) fn end_turn(&self) {
        if let Some((_, ended)) = self.write_slice.lock().unwrap_or_else(PoisonError::into_inner).as_mut() {
            *ended = Instant::now();
        }
    }
}
