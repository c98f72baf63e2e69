//! Running the policy's jobs on schedule, and delivering notifications in between.

mod delivery;
pub(crate) mod scheduler;
