//! The states of the items in the registers. The transitions between them are in `model`.

use serde::{Deserialize, Serialize};

/// The state of a hold.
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

/// The state of a request for approval.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ApprovalState {
    /// Waiting for reviewers to decide.
    Pending,
    /// Every stage is complete, so the records may be disposed of.
    Approved,
    /// A reviewer rejected the request. Its records are not put up for approval again until it is reopened.
    Rejected,
    /// It was not decided, or not carried out, in time.
    Expired,
    /// The request was withdrawn, or the rules changed after it was opened.
    Cancelled,
    /// The disposal has been carried out. Any records that it left in place need a new approval.
    Executed,
}

/// The state of an exception.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ExceptionState {
    /// Waiting for a decision. The exception keeps nothing yet.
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

/// The state of a subject request.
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
    /// The request was answered only in part. It stays open until it is closed or fulfilled.
    #[strum(to_string = "partly fulfilled")]
    PartlyFulfilled,
    /// It was answered in full.
    Fulfilled,
    /// It was turned down.
    Rejected,
}

/// The state of a legal request.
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
    /// The records to be produced have been collected.
    Collected,
    /// The production has been handed over.
    Transferred,
    /// Nothing more is to be done.
    Closed,
    /// It was turned down.
    Rejected,
}
