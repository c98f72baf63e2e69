//! The tests that every store must pass.
//!
//! Implement [`Harness`] for your database, then let [`conformance_tests!`](crate::conformance_tests)
//! make a test of each case. A case panics when it fails.
//!
//! ```no_run
//! retention_core::conformance_tests!(retention_core::conformance::MemoryHarness);
//! # fn main() {}
//! ```
//!
//! There are two more suites, which need no database:
//!
//! | For | Implement | Then call |
//! |---|---|---|
//! | An [`ObjectStore`](crate::store::ObjectStore) | [`ObjectHarness`] | [`object_store_conformance_tests!`](crate::object_store_conformance_tests) |
//! | A [`Keyring`](crate::Keyring) | [`KeyringHarness`] | [`keyring_conformance_tests!`](crate::keyring_conformance_tests) |

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "these are tests")]

mod app;
mod approvals;
mod changes;
mod erasures;
mod families;
mod holds;
mod keyrings;
mod model;
mod object_stores;
mod policies;
mod races;
mod random;
mod registers;
mod requests;
mod runs;
pub mod scenario;
mod signatures;
mod storage;

#[doc(hidden)]
use std::sync::Arc;

use async_trait::async_trait;

pub use keyrings::KeyringHarness;
pub use object_stores::{ObjectFixture, ObjectHarness};

use crate::Value;
use crate::store::Store;
use crate::store::catalog::Table;
use crate::store::memory::MemoryStore;
use crate::store::request::Row;

/// The cases, each of which takes the harness of its suite.
#[doc(hidden)]
pub mod cases {
    pub use super::approvals::*;
    pub use super::changes::*;
    pub use super::erasures::*;
    pub use super::families::*;
    pub use super::holds::*;
    pub use super::keyrings::*;
    pub use super::object_stores::*;
    pub use super::policies::*;
    pub use super::races::*;
    pub use super::random::*;
    pub use super::registers::*;
    pub use super::requests::*;
    pub use super::runs::*;
    pub use super::signatures::*;
    pub use super::storage::*;
}

/// Makes databases to test on.
#[async_trait]
pub trait Harness: Send + Sync {
    /// A new, empty database with these tables and nothing of the engine's.
    ///
    /// Create every key, index, length limit and not-null constraint. Declare foreign keys `ON DELETE
    /// CASCADE` if the database can, since that is the form in which a mistake loses rows. Tables may
    /// refer to later ones.
    async fn create(&self, tables: &[Table]) -> Arc<dyn Fixture>;

    /// How many random policies to try, unless `RETENTION_SCENARIOS` says. Each takes a new database.
    fn scenarios(&self) -> usize {
        60
    }
}

/// One database. All but [`Fixture::store`] act as the application does, not through the store.
#[async_trait]
pub trait Fixture: Send + Sync {
    /// A store on the database, with a connection of its own if the database has connections.
    async fn store(&self) -> Arc<dyn Store>;

    /// Adds rows, each with a value for every column.
    async fn insert(&self, table: &str, rows: Vec<Row>);

    /// Sets one column of the row whose `id` column has this value.
    async fn set(&self, table: &str, id: i64, column: &str, value: Value);

    /// Every row, in any order. A time may come back in any form but NULL.
    async fn rows(&self, table: &str) -> Vec<Row>;
}

/// The harness for [`MemoryStore`].
#[derive(Debug, Clone, Copy)]
pub struct MemoryHarness;

#[async_trait]
impl Harness for MemoryHarness {
    async fn create(&self, tables: &[Table]) -> Arc<dyn Fixture> {
        Arc::new(MemoryStore::new(tables.to_vec()))
    }
}

#[async_trait]
impl Fixture for MemoryStore {
    async fn store(&self) -> Arc<dyn Store> {
        Arc::new(self.clone())
    }

    async fn insert(&self, table: &str, rows: Vec<Row>) {
        MemoryStore::insert(self, table, rows).await.unwrap();
    }

    async fn set(&self, table: &str, id: i64, column: &str, value: Value) {
        MemoryStore::set(self, table, ("id", id.into()), (column, value)).await.unwrap();
    }

    async fn rows(&self, table: &str) -> Vec<Row> {
        MemoryStore::rows(self, table).await.unwrap()
    }
}

/// Runs a case on a runtime of its own.
#[doc(hidden)]
pub fn block_on(case: impl Future<Output = ()>) {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .unwrap()
        .block_on(case);
}

/// Makes a `#[test]` of every conformance case, on the [`Harness`](crate::conformance::Harness) that the
/// expression gives. Attributes before the expression, such as `#[ignore]`, go on each test.
#[macro_export]
macro_rules! conformance_tests {
    (@each $attributes:tt $harness:expr; $($case:ident)*) => {
        $($crate::conformance_tests!(@one $attributes $harness; $case);)*
    };
    (@one [$(#[$attribute:meta])*] $harness:expr; $case:ident) => {
        #[test]
        $(#[$attribute])*
        fn $case() {
            $crate::conformance::block_on(async { $crate::conformance::cases::$case(&$harness).await });
        }
    };
    ($(#[$attribute:meta])* $harness:path $(,)?) => {
        $crate::conformance_tests!(@each [$(#[$attribute])*] $harness;
            the_catalog_describes_the_applications_tables
            a_scan_meets_every_row_once_while_rows_are_deleted
            a_page_of_wide_rows_is_cut_short
            a_copied_row_can_be_added_again_but_replaces_none
            dropping_a_transaction_undoes_all_of_it
            state_is_returned_as_it_was_stored
            a_write_that_would_touch_other_rows_fails
            the_fence_orders_holds_and_disposals
            one_run_clears_a_backlog_of_many_batches
            a_backlog_loses_only_what_is_due_and_unheld
            a_record_goes_on_its_date_and_not_before
            numbers_in_the_wrong_unit_are_unreadable
            a_floor_that_matches_nothing_is_caught
            the_evidence_answers_for_records_that_are_gone
            composite_keys_are_deleted_held_and_explained
            a_deletion_on_request_respects_holds_floors_and_references
            a_family_goes_or_stays_as_one
            a_child_can_go_before_its_parent
            a_referenced_row_is_blocked_and_the_rest_go
            one_run_clears_a_chain_of_references
            a_circle_inside_a_family_is_deleted
            detaching_frees_a_row_unless_the_referrer_is_held
            a_huge_family_is_checked_whole_and_deleted_in_parts
            a_soft_delete_starts_the_clock_of_the_delete
            anonymising_respects_constraints_and_happens_once
            pseudonyms_are_keyed
            a_hold_stops_every_action
            each_scope_covers_its_records
            a_hold_lasts_until_it_expires
            a_released_hold_lasts_through_its_grace
            a_hold_never_lapses_through_a_change_of_policy
            a_hold_keeps_the_reach_that_it_has_gained
            a_change_after_selection_keeps_the_row
            a_hold_stops_a_huge_family_half_way
            a_decision_stops_a_run_half_way
            holds_win_against_concurrent_runs
            dropping_a_run_leaves_rows_and_evidence_in_step
            nothing_goes_until_every_stage_has_approved
            an_approval_covers_only_the_records_as_they_were
            what_a_reviewer_keeps_back_stays
            an_approval_is_for_the_rule_as_it_stood
            every_matching_rule_has_its_approval
            no_path_goes_round_an_approval
            concurrent_runs_and_decisions_have_one_result
            a_subject_request_keeps_its_deadline
            an_erasure_waits_for_a_floor_and_runs_finish_it
            a_hold_wins_over_an_erasure_and_is_not_revealed
            an_erasure_does_not_pass_to_later_records
            a_staged_erasure_hides_first_and_can_be_withdrawn
            an_erasure_takes_nobody_elses_record
            an_erasure_does_not_lose_track_of_what_must_wait
            an_erasure_needs_the_same_approvals
            an_erasure_is_refused_while_anything_is_in_doubt
            a_correction_is_reviewed_where_it_must_be
            a_preservation_request_holds_for_ninety_days_at_a_time
            an_exception_only_lengthens_retention
            an_event_starts_the_clock_for_its_scope
            notifications_are_delivered_at_least_once
            the_active_policy_governs
            a_locked_minimum_can_only_be_strengthened
            certificates_verify_offline
            a_checkpoint_exposes_a_cut_or_rewritten_trail
            a_pruned_trail_still_verifies
            random_runs_agree_with_a_naive_model
        );
    };
}
