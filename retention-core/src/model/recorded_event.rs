//! Events that the application records to start a rule's period.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::Scope;
use crate::base::{Ending, EventId};

/// A recorded event, such as the end of a contract. For the records in its scope, it starts the period of each rule
/// that has `from = { event = NAME }`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RecordedEvent {
    /// Its id.
    pub id: EventId,
    /// The name by which rules refer to it.
    pub name: String,
    /// The records that the event applies to. Unlike a hold's scope, it covers only records that certainly match.
    pub scope: Scope,
    /// When it happened.
    pub at: DateTime<Utc>,
    /// Who recorded it.
    pub recorded_by: String,
    /// When it was recorded.
    pub recorded_at: DateTime<Utc>,
    /// Who withdrew it, and why, if it was a mistake.
    pub withdrawn: Option<Ending>,
}
