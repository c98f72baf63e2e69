//! Running the policy's jobs at their times, and delivering notifications meanwhile.

pub(crate) mod delivery;
pub(crate) mod scheduler;
