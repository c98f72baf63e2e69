//! The pure engine: a record and the holds go in, a verdict comes out. It has no store and no clock.
//!
//! Everything about a record is first reduced to instants that do not depend on the time of asking:
//! when it is due, and when its last floor and hold end. A status compares those with one instant,
//! and the next change of a verdict is the first of them at which a status differs.

mod conditions;
mod erasures;
mod evaluator;
mod events;
mod facts;
mod floors;
mod holds;
mod identifiers;
mod judge;
mod links;
mod matcher;
mod narrowing;
mod outlook;
mod ownership;
mod ranking;
mod reason;
mod route;
mod rulebook;
mod scopes;
mod stages;
mod verdict;

pub(crate) use erasures::{Cover, Erasing, ErasureIndex, Mandate};
pub use evaluator::{Evaluator, Record};
pub(crate) use facts::Facts;
pub(crate) use holds::{HoldIndex, is_raised};
pub(crate) use judge::{Judge, Notes, Now, Schedule, Timing};
pub(crate) use links::{FileSlot, KeySlot, ObjectSlots};
pub(crate) use matcher::is_literal;
pub(crate) use outlook::Outlook;
pub(crate) use ownership::{Belonging, Ids, Owners};
pub(crate) use ranking::{Rank, Ranking};
pub use reason::Reason;
pub(crate) use route::{Obstacles, Route};
pub(crate) use rulebook::{Clause, Names, Rulebook, Shape, Slot};
pub use verdict::{Decision, Status, Verdict};
