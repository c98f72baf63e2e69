//! The steps that follow the last batch of a run, an erasure or a deletion on request.

use std::collections::BTreeMap;

use super::jobs;
use crate::base::{Actor, ApprovalId, Place, SubjectState};
use crate::engine::certificates::Certificates;
use crate::engine::context::Engine;
use crate::engine::options::RunOptions;
use crate::engine::purge::Purged;
use crate::engine::registers::control::LastRun;
use crate::engine::registers::{Topic, outbox};
use crate::engine::report::{Report, Stop};
use crate::engine::{Result, registers};

/// Issues the certificate, updates the approvals, posts the notification, records the run and reclaims space.
///
/// The disposals are committed already, so a failure here goes in the report. The next run makes up for it.
pub(crate) async fn close(
    engine: &Engine,
    actor: &Actor,
    options: &RunOptions,
    purged: Purged,
    executed: &[ApprovalId],
) -> Report {
    let Purged { mut report, notice, is_run, .. } = purged;
    if let Some((run, _)) = report.evidence.filter(|_| engine.signing_key.is_some()) {
        match (Certificates { engine }).for_run(actor, run).await {
            Ok(signed) => report.certificate = Some(signed.content().id),
            Err(error) => report.fail_closing("no certificate was issued", &error),
        }
    }
    let write = async {
        let (mut tx, recorder) = engine.begin_shared(actor).await?;
        let pending = registers::approvals::finish(&mut tx, &recorder, executed).await?;
        if let (Some(notice), Some((run, _))) = (notice, report.evidence) {
            let disposed = report.datasets.iter().filter(|(_, counts)| counts.disposed > 0);
            let records: BTreeMap<String, u64> =
                disposed.map(|(name, counts)| (name.clone(), counts.disposed)).collect();
            let to = engine.policy.owners(records.keys());
            outbox::close(&mut tx, notice).await?;
            let topic = Topic::DisposalDone { run, records: Some(records), certificate: report.certificate };
            outbox::post(&mut tx, recorder.at, to, topic).await?;
        }
        if is_run {
            let actor = actor.name().to_owned();
            let policy = engine.policy.hash().to_owned();
            LastRun { at: recorder.at, actor, policy, clean: report.is_clean() }.write(&mut tx).await?;
            // A cancelled job stays marked as unfinished, so that a scheduler resumes it.
            if report.stopped != Some(Stop::Cancelled) {
                jobs::ended(&mut tx, &recorder, options.job.as_deref(), report.summary_of_faults()).await?;
            }
        }
        tx.commit().await?;
        Result::Ok(pending)
    };
    match write.await {
        Ok(pending) => report.pending_approvals = pending,
        Err(error) => report.fail_closing("the end of the run was not recorded", &error),
    }
    reclaim(engine, options, is_run, &mut report).await;
    report
}

/// Asks the store to reclaim space, and warns if copies of the records may remain in the database's files.
async fn reclaim(engine: &Engine, options: &RunOptions, is_run: bool, report: &mut Report) {
    match engine.store.reclaim(options.compact).await {
        Ok(space) => report.space = space,
        Err(error) => {
            report.space_error = Some(error.to_string());
            report.space_error_code = Some(error.kind().into());
        }
    }
    let has_erased =
        report.erasures.iter().any(|erasure| !is_run || erasure.state == SubjectState::Fulfilled);
    if has_erased && report.evidence.is_some() && report.space.is_some() && !options.compact {
        report.warnings.push(Place::default().problem(
            "the database's unused space may have old copies of the erased records, from the application's \
             own writes",
            "use `run --compact`, unless the application has always had `secure_delete` on",
        ));
    }
    if report.evidence.is_some() && report.space.is_some_and(|space| !space.log_cleared) {
        report.warnings.push(Place::default().problem(
            "another connection kept the database's log in use, so copies of the records may remain in its files",
            "run again when it has finished",
        ));
    }
}
