//! The failures that a run reports without stopping.

use serde::Serialize;

use super::{ArchiveCounts, DatasetReport, LeftRecord, Leftover, Report};
use crate::base::{ArchiveId, Error, ErrorCode, Reason};
use crate::engine::Result;

/// Something that failed during a run, with a stable code. [`Report::failures`] lists them.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Failure {
    /// Why it failed.
    pub code: ErrorCode,
    /// What failed and what to do about it, in words.
    pub message: String,
    /// The dataset in which it failed, if it was in one.
    pub dataset: Option<String>,
    /// The record's key, if only one record failed.
    pub key: Option<Vec<String>>,
}

impl Failure {
    pub(crate) fn new(code: ErrorCode, message: impl Into<String>) -> Failure {
        Failure { code, message: message.into(), dataset: None, key: None }
    }

    pub(crate) fn of(error: &Error) -> Failure {
        Failure::new(error.code(), error.to_string())
    }

    /// Describes an error, prefixed with a few words on what it prevented.
    pub(crate) fn because(consequence: impl std::fmt::Display, error: &Error) -> Failure {
        Failure::new(error.code(), format!("{consequence}: {error}"))
    }
}

impl Report {
    /// Returns every failure that the report describes: of records, of datasets, of archives, and of the run's end.
    ///
    /// Only the first records of each dataset are listed. [`DatasetReport::failed`] counts them all.
    pub fn failures(&self) -> Vec<Failure> {
        let failure = |code: Option<ErrorCode>, message: &Option<String>| {
            Some(Failure::new(code.unwrap_or(ErrorCode::StoreFailed), message.as_ref()?))
        };
        let mut failures = Vec::new();
        for (name, counts) in &self.datasets {
            let records = counts.left.iter().chain(&counts.files.left).filter_map(|record| {
                Some(Failure { key: Some(record.key.clone()), ..failure(record.error_code, &record.error)? })
            });
            let all = records.chain(failure(counts.error_code, &counts.error));
            failures.extend(all.map(|failure| Failure { dataset: Some(name.clone()), ..failure }));
        }
        let archives = self.archives.error_codes.iter().zip(&self.archives.errors);
        failures.extend(archives.map(|(code, message)| Failure::new(*code, message)));
        failures.extend(self.service_failures.iter().cloned());
        failures.extend(failure(self.closing_error_code, &self.closing_error));
        failures.extend(failure(self.space_error_code, &self.space_error));
        failures
    }

    /// Records a failure in the steps that follow the last batch.
    pub(crate) fn fail_closing(&mut self, consequence: &str, error: &Error) {
        self.closing_error = Some(Failure::because(consequence, error).message);
        self.closing_error_code = Some(error.code());
    }
}

impl DatasetReport {
    /// Records why the dataset's scan stopped early.
    pub(crate) fn fail(&mut self, failure: Failure) {
        self.error = Some(failure.message);
        self.error_code = Some(failure.code);
    }
}

impl LeftRecord {
    pub(crate) fn new(
        key: Vec<String>,
        kind: Leftover,
        reasons: Vec<Reason>,
        failure: Option<&Failure>,
    ) -> LeftRecord {
        let error = failure.map(|failure| failure.message.clone());
        LeftRecord { key, kind, reasons, error, error_code: failure.map(|failure| failure.code) }
    }
}

impl ArchiveCounts {
    pub(crate) fn fail(&mut self, failure: Failure) {
        self.errors.push(failure.message);
        self.error_codes.push(failure.code);
    }

    /// Records the error, if the work on an archive failed.
    pub(crate) fn note(&mut self, id: ArchiveId, outcome: Result<()>) {
        if let Err(error) = outcome {
            self.fail(Failure::because(format_args!("archive {id}"), &error));
        }
    }
}
