//! Files, buckets, archives and keys.

mod archives;
mod buckets;
mod changes;
mod counts;
mod crashes;
mod directories;
mod erasure_guards;
pub mod erasures;
mod expiry;
pub mod exports;
mod files;
mod kills;
mod meddler;
mod objects;
mod replays;
mod round_trips;
mod shredding;
pub mod site;
mod throttling;
