//! The states of the things in the registers. The module of each has its transitions.

use serde::{Deserialize, Serialize};

/// Where a hold is in its life.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum HoldState {
    /// In force as it was placed.
    Active,
    /// In force, with a later end than it was placed with.
    Extended,
    /// Ended by a person. It still protects its records during any grace period.
    Released,
    /// Ended by reaching its date.
    Expired,
}

/// Where a request for approval is in its life.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ApprovalState {
    /// It waits for decisions.
    Pending,
    /// Every stage is complete, so its records may go.
    Approved,
    /// A reviewer said no. Its records are not put forward again until it is reopened.
    Rejected,
    /// It was not decided, or not carried out, in time.
    Expired,
    /// It was withdrawn, or the rules changed under it.
    Cancelled,
    /// It has been carried out. Any of its records that stayed need a new approval.
    Executed,
}

/// Where an exception is in its life.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ExceptionState {
    /// It waits for a decision, and keeps nothing yet.
    Requested,
    /// In force.
    Granted,
    /// It was turned down.
    Denied,
    /// Ended by a person.
    Revoked,
    /// Ended by reaching its date.
    Expired,
}

/// Where a subject request stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SubjectState {
    /// It has been entered. Nothing can be released or changed yet.
    Received,
    /// The person's identity has been checked.
    Verified,
    /// Work on it has begun, and has not finished.
    #[strum(to_string = "in progress")]
    InProgress,
    /// It was answered, but something had to be left. It stays open unless it is closed.
    #[strum(to_string = "partly fulfilled")]
    PartlyFulfilled,
    /// It was answered in full.
    Fulfilled,
    /// It was turned down.
    Rejected,
}

/// Where a legal request stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum LegalState {
    /// It has been logged.
    Received,
    /// Its authority has been checked.
    Validated,
    /// Counsel has set the scope of the production.
    Reviewed,
    /// The production has been made.
    Collected,
    /// The production has been handed over.
    Transferred,
    /// Nothing more is to be done.
    Closed,
    /// It was turned down.
    Rejected,
}
