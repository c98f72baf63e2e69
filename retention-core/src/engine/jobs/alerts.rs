//! Telling people what has gone wrong.

use crate::audit::Recorder;
use crate::engine::outbox::{self, Topic};
use crate::engine::{Archives, Engine, LegalRequests, Report, Result, SubjectRequests, documents, telemetry};
use crate::store::{Access, Transaction};
use crate::{Actor, Archive};

const SENT: &str = "alert";

pub(super) async fn post(
    tx: &mut dyn Transaction,
    recorder: &Recorder<'_>,
    role: Option<&String>,
    topic: Topic,
) -> Result<()> {
    let to = role.and_then(|role| recorder.policy.model.roles.get(role)).cloned().unwrap_or_default();
    outbox::post(tx, recorder.at, to, topic).await.map(drop)
}

/// Posts one alert for each deadline that has passed.
pub(super) async fn overdue(engine: &Engine, actor: &Actor) -> Result<()> {
    let (model, subjects) = (&engine.policy.model, SubjectRequests { engine }.overdue().await?);
    let legal = LegalRequests { engine }.all_overdue().await?;
    telemetry::overdue(subjects.len(), legal.len());
    let mut late: Vec<_> =
        subjects.iter().map(|own| (own.id.to_string(), own.due_at, model.request_role.as_ref())).collect();
    late.extend(legal.iter().map(|own| (own.id.to_string(), own.due_at, model.legal_role.as_ref())));
    for (request, due_at, role) in late {
        let id = format!("{request} {}", due_at.timestamp());
        if engine.store.begin(Access::Read).await?.document(SENT, &id).await?.is_some() {
            continue;
        }
        let (mut tx, recorder) = engine.begin_noting(actor).await?;
        if tx.document(SENT, &id).await?.is_none() {
            documents::put(&mut *tx, SENT, &id, false, &()).await?;
            post(&mut *tx, &recorder, role, Topic::RequestOverdue { request, due_at }).await?;
            tx.commit().await?;
        }
    }
    Ok(())
}

/// Verifies every archive that is kept. A broken one is an error of the run, and has an alert.
pub(in crate::engine) async fn verify_archives(
    engine: &Engine,
    actor: &Actor,
    report: &mut Report,
) -> Result<()> {
    let broken = Archives { engine }.broken().await?;
    telemetry::broken_archives(broken.len());
    for (Archive { id, .. }, fault) in broken {
        report.archives.errors.push(format!("archive {id} does not verify: {fault}"));
        let (mut tx, recorder) = engine.begin_noting(actor).await?;
        post(
            &mut *tx,
            &recorder,
            engine.policy.model.archive_role.as_ref(),
            Topic::ArchiveBroken { archive: id },
        )
        .await?;
        tx.commit().await?;
    }
    Ok(())
}
