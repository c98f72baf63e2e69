//! The pure engine: a record and the holds go in, a verdict comes out. It has no store and no clock.
//!
//! Everything about a record is first reduced to instants that do not depend on the time of asking:
//! when it is due, and when its last floor and hold end. A status compares those with one instant,
//! and the next change of a verdict is the first of them at which a status differs.

mod awaited;
mod conditions;
mod erasures;
mod evaluator;
mod events;
mod facts;
mod floors;
mod holds;
mod identifiers;
pub(super) mod identity;
mod judge;
mod links;
pub(super) mod mandate;
mod matcher;
mod narrowing;
pub(super) mod notes;
mod orphans;
mod outlook;
mod ownership;
mod ranking;
mod route;
mod rulebook;
mod scopes;
pub(super) mod slot;
mod stages;
pub(super) mod status;
mod unmatched;
mod verdict;

pub(crate) use awaited::{Awaited, AwaitedIndex};
pub use evaluator::{Evaluator, Record};
pub(crate) use facts::{Cover, EqualId, Facts, Id, Rank};
pub(crate) use holds::{HoldIndex, Keeper, is_raised};
pub(crate) use judge::{Judge, Now, Schedule, Timing};
pub(crate) use links::{FileSlot, KeySlot, ObjectSlots};
pub(crate) use mandate::{Erasing, ErasureIndex, Mandate};
pub(crate) use matcher::is_literal;
pub(crate) use notes::Notes;
pub(crate) use outlook::Outlook;
pub(crate) use ownership::{Belonging, Ids, Owners, Reach};
pub(crate) use ranking::Ranking;
pub(crate) use route::{Obstacles, Route};
pub(crate) use rulebook::{Clause, Names, Rulebook, Shape};
pub(crate) use slot::Slot;
pub use status::Status;
pub(crate) use unmatched::Unmatched;
pub use verdict::{Decision, Verdict};
