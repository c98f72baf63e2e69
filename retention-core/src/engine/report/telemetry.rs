//! All the metrics that the engine reports to the application's recorder. No label contains a subject or a key.

use metrics::{counter, gauge, histogram};

use super::{Report, Stop};
use crate::base::Instant;
use crate::policy::Action;

pub(crate) fn disposed(dataset: &str, action: Action, records: u64) {
    counter!("retention_records_disposed_total", "dataset" => dataset.to_owned(), "action" => action.name())
        .increment(records);
}

/// Records how long a batch took, from taking the fence to committing.
pub(crate) fn committed(fenced: Instant, ended: Instant) {
    histogram!("retention_batch_duration_seconds").record((ended - fenced).as_seconds_f64());
}

pub(crate) fn ran(job: &str, report: &Report, began: Instant, ended: Instant) {
    let outcome = match report.stopped {
        _ if report.is_clean() => "clean",
        Some(Stop::Cancelled) if (Report { stopped: None, ..report.clone() }).is_clean() => "cancelled",
        Some(_) | None => "failed",
    };
    counter!("retention_runs_total", "job" => job.to_owned(), "outcome" => outcome).increment(1);
    histogram!("retention_run_duration_seconds", "job" => job.to_owned())
        .record((ended - began).as_seconds_f64());
    if report.is_clean() {
        gauge!("retention_last_clean_run_timestamp_seconds", "job" => job.to_owned())
            .set(ended.timestamp() as f64);
    }
    for (dataset, counts) in &report.datasets {
        let left = [
            ("held", counts.held),
            ("blocked", counts.blocked),
            ("awaiting_approval", counts.awaiting_approval),
            ("floored", counts.floored),
            ("unreadable", counts.unreadable),
            ("failed", counts.failed),
        ];
        for (cause, records) in left {
            gauge!("retention_records_left", "dataset" => dataset.clone(), "cause" => cause)
                .set(records as f64);
        }
    }
}

pub(crate) fn refused(job: &str) {
    counter!("retention_runs_total", "job" => job.to_owned(), "outcome" => "refused").increment(1);
}

pub(crate) fn missed(job: &str, times: u64) {
    counter!("retention_runs_missed_total", "job" => job.to_owned()).increment(times);
}

pub(crate) fn overdue(subject: usize, legal: usize) {
    gauge!("retention_requests_overdue", "kind" => "subject").set(subject as f64);
    gauge!("retention_requests_overdue", "kind" => "legal").set(legal as f64);
}

pub(crate) fn broken_archives(count: usize) {
    gauge!("retention_archives_broken").set(count as f64);
}
