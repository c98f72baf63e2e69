//! Helpers shared by the commands that dispose of records.

use retention_core::{Report, RunOptions};

use crate::arguments::Pacing;
use crate::output::Output;

pub(crate) fn with_pacing(options: RunOptions, pacing: &Pacing) -> RunOptions {
    let options = pacing.batch_size.into_iter().fold(options, RunOptions::batch_size);
    let options = pacing.transaction_time.into_iter().fold(options, RunOptions::transaction_time);
    let options = pacing.rate.into_iter().fold(options, RunOptions::rate);
    let options = pacing.time_budget.into_iter().fold(options, RunOptions::time_budget);
    let options = pacing.max_replica_lag.into_iter().fold(options, RunOptions::max_replica_lag);
    pacing.retries.into_iter().fold(options, RunOptions::retries)
}

/// Turns a report into output. The report's warnings go to standard error, and a run that was not clean exits with 1.
pub(crate) fn report_output(report: Report) -> Output {
    let report = report.show_personal_keys(false);
    let mut shown = report.clone();
    let warnings = std::mem::take(&mut shown.warnings);
    Output::new(shown, &report).problems(&warnings).fail_if(
        !report.is_clean(),
        report
            .stopped
            .map_or("something failed or could not be read; the output says what".to_owned(), |why| {
                format!("the run stopped because {why}")
            }),
    )
}
