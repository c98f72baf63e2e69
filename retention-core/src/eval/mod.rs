//! The pure engine: a record and the holds go in, a verdict comes out. It has no store and no clock.
//!
//! Everything about a record is first reduced to instants that do not depend on the time of asking:
//! when it is due, and when its last floor and hold end. A status compares those with one instant,
//! and the next change of a verdict is the first of them at which a status differs.

mod awaited;
mod column_ref;
mod compiled;
mod conditions;
mod context;
mod erasures;
mod evaluator;
mod events;
mod floors;
mod holds;
mod identifiers;
mod identity;
mod links;
mod matcher;
mod narrowing;
mod orphans;
mod outlook;
mod ownership;
mod ranking;
mod reasons;
mod record;
mod route;
mod run_mode;
mod scopes;
mod stages;
mod status;
mod unmatched;
mod verdict;

pub(crate) use awaited::{Awaited, AwaitedIndex};
pub(crate) use column_ref::ColumnRef;
pub(crate) use compiled::{Clause, CompiledDataset, CompiledPolicy, Names};
pub(crate) use context::{EvalContext, Now, Schedule, Timing};
pub use evaluator::{Evaluator, Record};
pub(crate) use holds::{HoldIndex, Keeper, is_raised};
pub(crate) use links::{CompiledFileLink, CompiledKeyColumn, ObjectColumns};
pub(crate) use matcher::is_literal;
pub(crate) use outlook::Outlook;
pub(crate) use ownership::{Belonging, Ids, Owners, Reach};
pub(crate) use ranking::Ranking;
pub(crate) use reasons::ReasonCollector;
pub(crate) use record::{Cover, EqualId, Id, LoadedRecord, Rank};
pub(crate) use route::{Obstacles, Route};
pub(crate) use run_mode::{Erasing, ErasureIndex, RunMode};
pub use status::Status;
pub(crate) use unmatched::Unmatched;
pub use verdict::{Decision, Verdict};
