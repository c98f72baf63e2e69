//! Tests of the core through its public interface.
#![allow(clippy::unwrap_used, clippy::panic)]

mod app;
mod approvals;
mod archives;
mod conditions;
mod encodings;
mod erasures;
mod events;
mod exception_states;
mod families;
mod files_and_keys;
mod hold_lapses;
mod hold_register;
mod hold_scopes;
mod hold_states;
mod interleavings;
mod jobs;
mod keeping_by_count;
mod layers;
mod links;
mod lint;
mod objects;
mod outside;
mod ownership;
mod pacing;
mod periods;
mod policy_errors;
mod policy_sources;
mod precedence;
mod properties;
mod simulation;
mod support;
mod times;
mod verdicts;

mod conformance {
    retention_core::conformance_tests!(retention_core::conformance::MemoryHarness);
}
