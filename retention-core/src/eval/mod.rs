//! The evaluator. It takes a record, a policy and the holds, and returns a verdict. It reads no store and no clock.
//!
//! Evaluation has two steps. The first reduces a record to a few instants: when an action is due, and when its last
//! floor and its last hold end. The second compares those instants with the current time to get a [`Status`]. A status
//! can change only at one of those instants, so the next change of a verdict is found by trying each in turn.
//!
//! Doubt always counts in favour of keeping a record. Whatever keeps records (a hold, an exception, a floor) is
//! therefore matched loosely, and whatever disposes of them or exports them is matched strictly.
//!
//! These words recur in the comments:
//!
//! - A *floor* is a minimum retention period.
//! - A record's *lineage* is the record followed by its ancestors. Each of them is a *level*.
//! - The *root* of a family is the record that an action is taken on. Its descendants are affected with it.
//! - A rule's *clock* starts at the time in its `from` column, or at its event. The rule's periods count from then.

mod amounts;
mod awaited;
mod cascades;
mod column_ref;
mod compiled;
mod conditions;
mod context;
mod erasures;
mod evaluator;
mod events;
mod external;
mod floors;
mod holds;
mod identifiers;
mod identity;
mod ids;
mod links;
mod matcher;
mod narrowing;
mod orphans;
mod outlook;
mod owned;
mod ownership;
mod parents;
mod people;
mod predicate;
mod ranking;
mod reasons;
mod record;
mod rewrites;
mod route;
mod run_mode;
mod scopes;
mod sharing;
mod soft_delete;
mod stages;
mod status;
mod unmatched;
mod verdict;

pub(crate) use awaited::{AwaitedExport, AwaitedIndex};
pub(crate) use cascades::Cascade;
pub(crate) use column_ref::ColumnRef;
pub(crate) use compiled::{Clause, CompiledDataset, CompiledPolicy, Names};
pub(crate) use context::{EvalContext, Now, Schedule, Timing};
pub use evaluator::{Evaluator, Record};
pub(crate) use external::{CompiledFileLink, CompiledKeyColumn, ObjectColumns, claimants, is_folder};
pub(crate) use holds::{HoldIndex, HoldOrException, KnownIdentifiers, is_raised};
pub(crate) use ids::{Ids, Reach};
pub(crate) use links::{CompiledLink, LinkedRows};
pub(crate) use matcher::is_literal;
pub(crate) use outlook::Outlook;
pub(crate) use owned::{CompiledOwner, OwnerState, Ownership};
pub(crate) use ownership::{Belonging, Owners};
pub(crate) use parents::CompiledParent;
pub(crate) use people::{Aliases, Identifier, Namespace, Person, PersonRef, may_be_identifier};
pub(crate) use ranking::Ranking;
pub(crate) use reasons::ReasonCollector;
pub(crate) use record::{EqualId, ErasureCoverage, Id, LoadedRecord, Rank};
pub(crate) use rewrites::{Progress, Rewrites};
pub(crate) use route::{Obstacles, Route};
pub(crate) use run_mode::{ActiveErasure, ErasureIndex, RunMode};
pub(crate) use soft_delete::{Marking, SoftDelete};
pub use status::Status;
pub(crate) use unmatched::Unmatched;
pub use verdict::{Decision, Verdict};
