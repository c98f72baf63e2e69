//! Running the policy's jobs at their times, and delivering notifications meanwhile.

mod delivery;
pub(crate) mod scheduler;
