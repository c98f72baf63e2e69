//! The `daemon` command.

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use retention_core::store::Store;
use retention_core::{
    CancellationToken, Clock, Error, Policy, Printable, Refusal, RunOptions, SystemClock, Tick,
};
use serde_json::json;
use tokio::task::JoinHandle;

use crate::arguments::{Options, Pacing};
use crate::notify::Program;
use crate::output::{Output, time, without_passwords};
use crate::running::with_pacing;
use crate::{Failure, signals};

pub(crate) async fn execute(
    options: &Options,
    (pacing, exec): (&Pacing, &[OsString]),
    store: Arc<dyn Store>,
) -> Result<Output, Failure> {
    let stop = signals::cancellation();
    let as_json = options.json;
    loop {
        let retention = options.retention(Arc::clone(&store)).await?;
        retention.check().await?.iter().for_each(|warning| log_line(&format!("warning: {warning}")));
        let scheduler = retention
            .scheduler(options.actor()?)
            .options(with_pacing(RunOptions::new(), pacing))
            .on_tick(move |tick| log_tick(tick, as_json));
        let scheduler = Program::new(exec)
            .into_iter()
            .fold(scheduler, |scheduler, program| scheduler.notifier(Arc::new(program)));
        scheduler
            .next_run()
            .into_iter()
            .for_each(|at| log_line(&format!("The next job is at {}.", time(at))));
        let halt = stop.child_token();
        let watcher = (!options.stored).then(|| {
            tokio::spawn(watch_policy_file(
                options.policy.clone(),
                retention.policy().hash().to_owned(),
                halt.clone(),
            ))
        });
        let ended = scheduler.run(halt.clone()).await;
        watcher.iter().for_each(JoinHandle::abort);
        match ended {
            Ok(()) if !stop.is_cancelled() => {
                let message = "the policy file has changed, so the daemon has stopped; \
                    check the new policy with `retention plan`, then start the daemon again";
                return Err(Failure::Usage(message.to_owned()));
            }
            Err(Error::Refused(Refusal::NotActive { version, .. })) if options.stored => {
                log_line(&format!("Version {version} of the policy is now active."))
            }
            ended => return Ok(ended.map(|()| Output::nothing())?),
        }
    }
}

/// Cancels `halt` once the policy file cannot be read or no longer holds the policy with this hash.
///
/// The daemon cannot safely continue with either policy: the old one may delete records that the new one keeps, and the
/// new file may be only half written.
async fn watch_policy_file(file: PathBuf, hash: String, halt: CancellationToken) {
    let mut known = None;
    while let Ok(bytes) = std::fs::read(&file) {
        if known.as_ref() != Some(&bytes)
            && !Policy::from_file(&file).is_ok_and(|policy| policy.hash() == hash)
        {
            break;
        }
        known = Some(bytes);
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    halt.cancel();
}

/// Writes a line to standard error. A failed write is ignored, because a closed pipe must not stop the daemon.
fn log_line(line: &str) {
    drop(writeln!(std::io::stderr(), "{}", without_passwords(line)));
}

/// Logs one line for each run. It logs only a run's counts, because database errors can quote the contents of records.
fn log_tick(tick: &Result<Tick, Error>, as_json: bool) {
    let now = time(SystemClock.now());
    let tick = match tick {
        Ok(tick) => tick,
        Err(error) => {
            return log_line(&format!("{now} error: {}; trying again within a minute", Printable(error)));
        }
    };
    for (job, outcome) in &tick.runs {
        let report = match outcome {
            Ok(report) => report,
            Err(error) => {
                log_line(&format!("{now} error: job {} was refused: {}", Printable(job), Printable(error)));
                continue;
            }
        };
        let sum = |count: fn(&retention_core::DatasetReport) -> u64| {
            report.datasets.values().map(count).sum::<u64>()
        };
        let disposed = sum(|dataset| dataset.disposed);
        let held = sum(|dataset| dataset.held);
        let clean = report.is_clean();
        let ending = report.stopped.map_or(
            if clean { "" } else { ", with failures; `plan` or `run` gives details" }.to_owned(),
            |why| format!(", and stopped because {why}"),
        );
        let line = match as_json {
            true => json!({ "at": now, "job": job, "disposed": disposed, "held": held, "clean": clean, "stopped": report.stopped, "evidence": report.evidence }).to_string(),
            false => format!("{now} job {}: {disposed} disposed of, {held} held{ending}", Printable(job)),
        };
        drop(writeln!(std::io::stdout(), "{line}"));
    }
    tick.delivery.failed.iter().for_each(|(id, error)| {
        log_line(&format!("{now} error: {id} was not delivered: {}", Printable(error)))
    });
}
