//! Bounds on a policy, far above real use, so that a wrong file is refused quickly.

pub(super) const BYTES: usize = 1 << 20;
pub(super) const NESTING: usize = 16;
pub(super) const DATASETS: usize = 2_000;
pub(super) const RULES: usize = 5_000;
pub(super) const STORES: usize = 200;
/// Rules times the datasets that each applies to, times the values that each names.
pub(super) const EXPANDED_VALUES: usize = 1_000_000;
/// Globs times the datasets that each must be tried against.
pub(super) const GLOB_TRIALS: usize = 2_000_000;
pub(super) const FAMILY_DEPTH: usize = 16;
pub(super) const NAME_BYTES: usize = 256;
pub(super) const JOBS: usize = 100;
