//! Tests on real SQLite files.
#![allow(clippy::unwrap_used, clippy::panic)]

mod audit;
mod bad_input;
mod concurrency;
mod decisions;
mod keys;
mod references;
mod space;
mod support;
mod times;
mod triggers;
mod warnings;
