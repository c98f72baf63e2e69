//! Tests of the core through its public interface.
#![allow(clippy::unwrap_used, clippy::panic)]

mod conditions;
mod decision_states;
mod hold_states;
mod interleavings;
mod jobs;
mod lint;
mod pacing;
mod periods;
mod policy_errors;
mod policy_sources;
mod precedence;
mod properties;
mod requests;
mod simulation;
mod support;
mod times;

mod conformance {
    retention_core::conformance_tests!(retention_core::conformance::MemoryHarness);
}
