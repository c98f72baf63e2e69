//! Stand-ins for the database, the object stores and the keyring, on which a workflow can be rehearsed.
//!
//! Each reads from the real thing, and keeps every write in memory, where later reads see it. The workflow runs its usual
//! code, so a dry run cannot drift from what it predicts. What it cannot show is how the real thing would answer a write:
//! its triggers, constraints and permissions.

mod database;
mod external;
mod rows;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use database::RehearsedStore;
pub(crate) use external::{RehearsedKeyring, RehearsedObjects};

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
