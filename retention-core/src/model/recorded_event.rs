//! Events that the application records to start a rule's clock.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::Scope;
use crate::base::{Ending, EventId};

/// A recorded event, such as the end of a contract. It starts the clock of each rule that has
/// `from = { event = NAME }`, for the records in its scope.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RecordedEvent {
    /// Its id.
    pub id: EventId,
    /// The name by which rules know it.
    pub name: String,
    /// Whose event it is. Unlike a hold's, this scope covers only what it certainly means.
    pub scope: Scope,
    /// When it happened.
    pub at: DateTime<Utc>,
    /// Who recorded it.
    pub recorded_by: String,
    /// When.
    pub recorded_at: DateTime<Utc>,
    /// Who withdrew it, and why, if it was a mistake.
    pub withdrawn: Option<Ending>,
}
