//! Carrying out one erasure.

use data_encoding::HEXLOWER;

use super::closing::close;
use crate::base::secret::random;
use crate::base::{Actor, Error, ErrorCode};
use crate::engine::context::Engine;
use crate::engine::erasure::{check_policy, enrol, services, update_requests};
use crate::engine::inspect::check;
use crate::engine::load::Reader;
use crate::engine::options::RunOptions;
use crate::engine::purge::Purge;
use crate::engine::registers::{ERASURES, SUBJECT_REQUESTS};
use crate::engine::report::Report;
use crate::engine::schema::Schema;
use crate::engine::write::Writer;
use crate::engine::{Result, registers, run};
use crate::eval::{ActiveErasure, RunMode};
use crate::model::{ErasureOutcome, SubjectEvent, SubjectKind, SubjectRequest};
use crate::policy::DatasetId;
use crate::store::Access;

/// Makes the checks that do not depend on who is to be erased, and returns the schema.
pub(crate) async fn check_ready(engine: &Engine, options: &RunOptions) -> Result<Schema> {
    if options.as_of.is_some() || !options.datasets.is_empty() {
        return Err(Error::input(
            ErrorCode::InvalidOption,
            "an erasure covers every dataset as of now; remove the dataset and as-of options",
        ));
    }
    let schema = engine.schema().await?;
    check_policy(&schema)?;
    run::select(&schema, options)?;
    check::warnings(engine, &schema).await?;
    Ok(schema)
}

/// Begins the erasure that a request asks for, unless it has begun already, and erases what can be erased now.
pub(crate) async fn fulfil(
    engine: &Engine,
    actor: &Actor,
    request: SubjectRequest,
    options: &RunOptions,
) -> Result<Report> {
    request.apply(SubjectEvent::Begin, actor.name(), engine.clock.now())?.apply(
        SubjectEvent::Erase(ErasureOutcome::default()),
        actor.name(),
        engine.clock.now(),
    )?;
    let schema = check_ready(engine, options).await?;
    let id = request.id;
    let mut erasing = ActiveErasure {
        subject_kind: request.subject_kind.clone(),
        tenant: request.tenant.clone(),
        every_tenant: request.every_tenant,
        ..ActiveErasure::new(id, request.person()?.clone(), engine.clock.now())
    };
    let mut tx = engine.store.begin(Access::Read).await?;
    let has_begun = ERASURES.find(&mut tx, id).await?.is_some();
    let open = SUBJECT_REQUESTS.open(&mut tx).await?;
    drop(tx);
    let wants_copy = |other: &&SubjectRequest| {
        other.kind == SubjectKind::Access
            && other.export.is_none()
            && other.may_be_about(&erasing.subject, &erasing.subject_kind, &erasing.tenant)
    };
    if let Some(other) = open.iter().find(wants_copy).filter(|_| !has_begun) {
        return Err(Error::input(
            ErrorCode::ExportPending,
            format!("the same person waits for an export in {}; fulfil or reject that first", other.id),
        ));
    }
    let searched = if has_begun {
        Default::default()
    } else {
        Box::pin(enrol::identify(engine, &schema, &mut erasing, options.allow_unknown_subject)).await?
    };
    let (writer, _) = run::prepare(engine, &schema, actor, None).await?;

    let (mut tx, recorder) = engine.begin_exclusive(actor).await?;
    if ERASURES.find(&mut tx, id).await?.is_none() {
        let begun =
            SUBJECT_REQUESTS.get(&mut tx, id).await?.apply(SubjectEvent::Begin, actor.name(), recorder.at)?;
        let received_at = registers::subjects::record(&mut tx, &recorder, begun).await?.received_at;
        registers::erasures::begin(
            &mut tx,
            &recorder,
            &erasing,
            HEXLOWER.encode(&random::<16>()?),
            received_at,
            &Default::default(),
        )
        .await?;
    }
    tx.commit().await?;
    enrol::all(engine, &schema, searched).await?;
    Ok(Box::pin(execute(engine, &schema, (actor, writer), RunMode::Erasure(id), options)).await)
}

/// Erases the records of the erasures that `mode` selects, records what remains, and closes the run.
pub(crate) async fn execute(
    engine: &Engine,
    schema: &Schema,
    (actor, writer): (&Actor, Writer<'_>),
    mode: RunMode,
    options: &RunOptions,
) -> Report {
    let reader = Reader::new(engine, schema, engine.clock.now());
    let datasets: Vec<DatasetId> = schema.compiled.declared().collect();
    let mut purged = Purge::run(&reader, options, &datasets, writer).erase(mode).await;
    services::send(engine, schema, actor, (mode, options), &mut purged.report).await;
    let accounted = update_requests(engine, schema, actor, mode, true, &mut purged.report).await;
    if let Err(error) = accounted {
        purged.report.fail_closing("the records that remain to be erased were not recorded", &error);
    }
    close(engine, actor, options, purged, &[]).await
}
