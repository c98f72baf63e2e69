//! Applying a job's settings to a run, and recording how the run ended.

use crate::audit::Recorder;
use crate::base::{Error, ErrorCode, quoted, suggest};
use crate::engine::options::RunOptions;
use crate::engine::registers::{Topic, alerts};
use crate::engine::write::handles::Tx;
use crate::engine::{Result, registers};
use crate::policy::{Job, Policy};

/// A run that starts more than this long after its scheduled time counts as missed, although it still takes place.
pub(crate) const MISSED_AFTER: chrono::TimeDelta = chrono::TimeDelta::hours(1);

/// Returns the job that the options name, if any, and the options with that job's settings applied.
pub(crate) fn resolve<'a>(policy: &'a Policy, options: &RunOptions) -> Result<(Option<&'a Job>, RunOptions)> {
    let (model, Some(name)) = (&policy.model, &options.job) else { return Ok((None, options.clone())) };
    let remedy = || {
        if model.jobs.is_empty() {
            "add `[jobs.NAME]`".to_owned()
        } else {
            suggest(name, model.jobs.iter().map(|job| job.name.as_str()))
        }
    };
    let job = model.jobs.iter().find(|job| job.name == *name).ok_or_else(|| {
        Error::input(ErrorCode::UnknownJob, format!("the policy has no job {}; {}", quoted(name), remedy()))
    })?;
    if !options.datasets.is_empty() {
        return Err(Error::input(
            ErrorCode::InvalidOption,
            "a job selects its own datasets; name either a job or datasets, not both",
        ));
    }
    let datasets = job.datasets.iter().map(|&dataset| model.datasets[dataset].name.clone()).collect();
    Ok((
        Some(job),
        RunOptions { datasets, time_budget: options.time_budget.or(job.time_budget), ..options.clone() },
    ))
}

/// Records the end of a run, and posts an alert if the run was a job's and failed.
pub(crate) async fn ended(
    tx: &mut Tx,
    recorder: &Recorder<'_>,
    job: Option<&str>,
    failure: Option<String>,
) -> Result<()> {
    let name = job.unwrap_or_default();
    let policy = recorder.policy;
    let state = registers::jobs::JobState {
        unfinished: false,
        last_run: Some((recorder.at, failure.is_none())),
        ..registers::jobs::state(tx, name).await?
    };
    registers::jobs::put(tx, name, &state).await?;
    registers::jobs::count(
        tx,
        policy,
        name,
        recorder.at,
        registers::jobs::Counts { runs: 1, failed: failure.is_some().into(), missed: 0 },
    )
    .await?;
    match job.zip(failure) {
        Some((job, why)) => {
            alerts::post(
                tx,
                recorder,
                policy.model.policy_role.as_ref(),
                Topic::RunFailed { job: job.to_owned(), why },
            )
            .await
        }
        None => Ok(()),
    }
}
