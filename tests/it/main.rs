//! Tests of the docs, and on the public sample databases that `RETENTION_SAMPLES` points at.
#![allow(clippy::unwrap_used, clippy::panic)]

mod chinook;
mod docs;
