//! Tests of the binary, run as a user runs it.
#![allow(clippy::unwrap_used, clippy::panic)]

mod archives;
mod decisions;
mod holds;
mod refusals;
mod requests;
mod runs;
mod signatures;
mod support;
