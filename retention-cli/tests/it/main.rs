//! Tests of the binary, run as a user runs it.
#![allow(clippy::unwrap_used, clippy::panic)]

mod archives;
mod decisions;
mod documents;
mod holds;
mod jobs;
mod refusals;
mod requests;
mod runs;
mod signatures;
mod support;
