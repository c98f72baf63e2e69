//! Requests from data subjects and from authorities: their state machines, and what was given in answer.

mod confirmation;
mod correction;
mod erasure;
mod export;
mod legal;
mod report;
#[cfg(test)]
mod state_tests;
mod subject;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::base::{Error, ErrorCode, instant};

pub use confirmation::{Confirmation, Ground, Retained};
pub use correction::{Correction, CorrectionState, NewCorrection};
pub use erasure::{Erased, ErasureOutcome, Mention, Obstacle, Remainder, RemainingRecord};
pub use export::{Export, Production};
pub(crate) use legal::LegalEvent;
pub use legal::{LegalKind, LegalRequest, NewLegalRequest};
pub use report::ProductionReport;
pub(crate) use subject::SubjectEvent;
pub use subject::{NewSubjectRequest, SubjectKind, SubjectRequest};

/// One step in the handling of a request. A legal request's steps are its chain of custody.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RequestStep {
    /// What was done, such as `verified` or `transferred`.
    pub step: String,
    /// Who did it.
    pub by: String,
    /// When it was done.
    pub at: DateTime<Utc>,
    /// The method, basis or reason that was given. It is not in the audit trail.
    pub note: Option<String>,
}

impl RequestStep {
    fn new(step: &str, by: &str, at: DateTime<Utc>, note: Option<String>) -> Self {
        RequestStep { step: step.to_owned(), by: by.to_owned(), at, note }
    }
}

/// Returns when a request was received, which defaults to `now`. Fails if the given time is in the future.
pub(crate) fn received(given: Option<DateTime<Utc>>, now: DateTime<Utc>) -> Result<DateTime<Utc>, Error> {
    match given {
        Some(at) if at > now => Err(Error::input(
            ErrorCode::InvalidTime,
            format!("a request cannot be received at {}, which is in the future", instant(at)),
        )),
        _ => Ok(given.unwrap_or(now)),
    }
}
