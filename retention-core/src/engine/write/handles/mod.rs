//! The handles on the database, the object stores, the keyring and the outside services.
//!
//! Each wraps what the application attached, and never gives it back. Any part of the engine may read through a
//! handle, keep the registers, and add an object or a key where there was none. The methods that delete or change
//! something are visible only in [`write`](super), and each takes a [`Permit`](super::cleared::Permit).

mod database;
mod erasers;
mod keyring;
pub(crate) mod stores;

pub(crate) use database::{Database, Tx};
pub(crate) use erasers::{Call, CallFailure, EraserHandle, Erasers};
pub(crate) use keyring::KeyringHandle;
pub(crate) use stores::{ExternalStores, MOST_OBJECTS, NamedStore};
