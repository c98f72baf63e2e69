//! Limits on a policy. They are far above real use, and exist so that a wrong file is refused quickly.

pub(super) const BYTES: usize = 1 << 20;
pub(super) const NESTING: usize = 16;
pub(super) const DATASETS: usize = 2_000;
pub(super) const IGNORED: usize = 2_000;
pub(super) const RULES: usize = 5_000;
pub(super) const STORES: usize = 200;
/// The number of values in all rules, counted once for each dataset that a rule applies to.
pub(super) const EXPANDED_VALUES: usize = 1_000_000;
/// The number of globs and classes in all rules, multiplied by the number of datasets.
pub(super) const GLOB_TRIALS: usize = 2_000_000;
pub(super) const FAMILY_DEPTH: usize = 16;
pub(super) const NAME_BYTES: usize = 256;
pub(super) const JOBS: usize = 100;
/// The entries of one polymorphic `parent`.
pub(super) const PARENTS: usize = 100;
