//! Takes a plan, a run or a deletion on request from its first check to its report.

mod closing;
pub(crate) mod erase;
pub(crate) mod jobs;

use tracing::Instrument;

use crate::base::{
    Actor, Error, ErrorCode, ErrorKind, Key, Place, Problem, Problems, Reason, Refusal, StoreError, instant,
    quoted, require_text,
};
use crate::engine::approval::review::Review;
use crate::engine::archive::Archives;
use crate::engine::context::Engine;
use crate::engine::inspect::check;
use crate::engine::load::{Extra, Reader, RootRecord};
use crate::engine::options::RunOptions;
use crate::engine::purge::Purge;
use crate::engine::registers::alerts::post;
use crate::engine::registers::{Control, Secrets, Topic};
use crate::engine::report::{DatasetReport, Failure, Leftover, Report, Stop, telemetry};
use crate::engine::safety::{flags, places, samples};
use crate::engine::schema::Schema;
use crate::engine::write::Writer;
use crate::engine::{Result, erasure, external, load, registers, run, safety};
use crate::eval::{Route, RunMode, Timing};
use crate::model::{Approval, Archive};
use crate::policy::{Action, DatasetId};
use crate::store::Access;
use closing::close;

pub(crate) async fn plan(engine: &Engine, options: &RunOptions) -> Result<Report> {
    let options = &jobs::resolve(&engine.policy, options)?.1;
    let schema = engine.schema().await?;
    let selected = select(&schema, options)?;
    let warnings = check::warnings(engine, &schema).await?;
    let reader = Reader::new(engine, &schema, options.as_of.unwrap_or_else(|| engine.clock.now()));
    let mut report = Purge::plan(&reader, options, &selected).apply_rules().await.report;
    report.warnings.extend(warnings);
    report.warnings.extend(idle_dataset_warnings(&schema, options));
    if let Some(refusal) = over_limit(&reader, &report).await? {
        report.warnings.push(Place::default().problem("a run would be refused", refusal.to_string()));
    }
    Ok(report)
}

pub(crate) async fn run(engine: &Engine, actor: &Actor, options: &RunOptions) -> Result<Report> {
    require_text("actor's name", actor.name())?;
    let now = engine.clock.now();
    let (job, options) = jobs::resolve(&engine.policy, options)?;
    let options = &options;
    let as_of = options.as_of.unwrap_or(now);
    if as_of > now {
        let as_of = instant(as_of);
        return Err(Error::input(
            ErrorCode::InvalidTime,
            format!("a run cannot be as of {as_of}, which is in the future; use a plan to look ahead"),
        ));
    }
    let schema = engine.schema().await?;
    let selected = select(&schema, options)?;
    let warnings = check::warnings(engine, &schema).await?;
    if options.max_replica_lag.is_some() && engine.store.replica_lag().await?.is_none() {
        return Err(Error::input(
            ErrorCode::Unsupported,
            "this store cannot tell how far replicas are behind; on MySQL, name each replica",
        ));
    }
    let has_limit = engine.policy.model.datasets.iter().any(|dataset| dataset.limit.is_set());
    if has_limit && !options.ignore_limits {
        enforce_limits(&Reader::new(engine, &schema, as_of), options, &selected).await?;
    }
    let (writer, approved) = prepare(engine, &schema, actor, None).await?;
    let enrolled = erasure::enrol::all(engine, &schema, Default::default()).await;
    let reader = Reader::new(engine, &schema, as_of);
    let purge = Purge::run(&reader, options, &selected, writer).apply_rules();
    let mut purged =
        purge.instrument(tracing::info_span!("run", policy = engine.policy.hash(), job = ?options.job)).await;
    purged.report.warnings.extend(warnings);
    purged.report.warnings.extend(idle_dataset_warnings(&schema, options));
    erasure::services::send(engine, &schema, actor, (RunMode::Erasures, options), &mut purged.report).await;
    let accounted =
        erasure::update_requests(engine, &schema, actor, RunMode::Erasures, false, &mut purged.report).await;
    if let Err(error) = enrolled.and(accounted) {
        purged.report.fail_closing("the erasures were not brought up to date", &error);
    }
    // An approval is used up only when a run has processed every one of its records.
    let is_executed = |approval: &&Approval| {
        let is_complete = |counts: &DatasetReport| counts.failed == 0 && counts.error.is_none();
        approval.reason.is_none()
            && approval.as_of <= as_of
            && schema.compiled.find(&approval.dataset).is_ok_and(|dataset| selected.contains(&dataset))
            && purged.report.stopped.is_none()
            && purged.report.datasets.get(&approval.dataset).is_some_and(is_complete)
            && !purged.unfinished.contains(&approval.id)
    };
    let executed: Vec<_> = approved.iter().filter(is_executed).map(|approval| approval.id).collect();
    if job.is_some_and(|job| job.verify_archives)
        && purged.report.stopped != Some(Stop::Cancelled)
        && let Err(error) = run::verify_archives(engine, actor, &mut purged.report).await
    {
        purged.report.archives.fail(Failure::because("the archives could not be verified", &error));
    }
    let report = close(engine, actor, options, purged, &executed).await;
    telemetry::ran(options.job.as_deref().unwrap_or_default(), &report, now, engine.clock.now());
    Ok(report)
}

pub(crate) async fn delete(
    engine: &Engine,
    actor: &Actor,
    name: &str,
    key: Key,
    reason: &str,
) -> Result<Report> {
    require_text("actor's name", actor.name())?;
    require_text("reason", reason)?;
    let schema = engine.schema().await?;
    let options = RunOptions::new();
    let reader = Reader::new(engine, &schema, engine.clock.now());
    // Evaluate the record first, so that a refusal writes nothing. The purge evaluates it again under the fence.
    let (root, _) = evaluate_deletion(&reader, name, &key).await?;
    let review = Review::of(&reader, &root, Action::Delete, true).await?;
    let reasons = review.reasons(&schema);
    refuse((!reasons.is_empty()).then_some(Leftover::AwaitingApproval), reasons)?;

    let (writer, approved) = prepare(engine, &schema, actor, Some(reason)).await?;
    let mut purged = Purge::run(&reader, &options, &[], writer).delete_on_request(root).await;
    let report = &mut purged.report;
    let is_complete = report.datasets.values().all(|counts| counts.failed == 0 && counts.error.is_none());
    if report.evidence.is_none() && is_complete {
        let left = report
            .datasets
            .remove(name)
            .and_then(|mut counts| counts.left.pop())
            .ok_or_else(|| missing(name, &key))?;
        refuse(Some(left.kind), left.reasons)?;
    }
    let is_done = is_complete && report.datasets.get(name).is_some_and(|counts| counts.disposed > 0);
    let executed = approved.iter().filter(|approval| {
        is_done
            && approval.reason.is_some()
            && approval.dataset == name
            && review.approvals.contains(&approval.id)
    });
    Ok(close(engine, actor, &options, purged, &executed.map(|approval| approval.id).collect::<Vec<_>>())
        .await)
}

/// Finds the record that is to be deleted on request, and refuses if anything other than an approval keeps it.
pub(crate) async fn evaluate_deletion(
    reader: &Reader<'_>,
    name: &str,
    key: &Key,
) -> Result<(RootRecord, Timing)> {
    let dataset = reader.schema.compiled.find(name)?;
    safety::require_safe(reader, &mut Problems::default()).await?;
    external::probe(reader.engine, reader.schema, dataset, &[Action::Delete]).await?;
    let mut view = reader.open(Access::Read).await?;
    let root = RootRecord {
        dataset,
        key: load::find(&mut view, dataset, key).await?.ok_or_else(|| missing(name, key))?,
    };
    drop(view);
    let obstacles = load::assess(reader, &root, Action::Delete, RunOptions::new().family_size).await?;
    let mut view = reader.open(Access::Read).await?;
    let record = view.fetch_one(dataset, &root.key, Extra::None).await?.ok_or_else(|| missing(name, key))?;
    let route = Route::requested(&view.context(), &record, obstacles);
    refuse(Leftover::of(route.status(view.now)), route.reasons())?;
    let timing =
        view.context().eligible_on_request(&record).map_err(|_| Refusal::Floored(route.reasons()))?;
    Ok((root, timing))
}

fn missing(name: &str, key: &Key) -> Error {
    let name = quoted(name);
    let key = quoted(&key.to_string());
    Error::not_found(
        ErrorCode::RecordNotFound,
        format!("{name} has no record {key}; if it has been disposed of, `explain` shows when"),
    )
}

/// Fails with the refusal that matches why a record was left. A hold takes precedence over any other cause.
fn refuse(kind: Option<Leftover>, mut reasons: Vec<Reason>) -> Result<()> {
    reasons.retain(|reason| !matches!(reason.innermost(), Reason::FloorEnded { .. }));
    let held = reasons
        .iter()
        .any(|reason| matches!(reason.innermost(), Reason::Held { .. } | Reason::HoldFlag { .. }));
    Err(Error::Refused(match kind {
        None | Some(Leftover::Failed | Leftover::NotStarted) => return Ok(()),
        Some(_) if held => Refusal::Held(reasons),
        Some(Leftover::Held) => Refusal::Held(reasons),
        Some(Leftover::AwaitingApproval) => Refusal::AwaitingApproval(reasons),
        Some(Leftover::Floored) => Refusal::Floored(reasons),
        Some(Leftover::Blocked) => Refusal::Blocked(reasons),
        Some(Leftover::Unreadable) => Refusal::Unreadable(reasons),
    }))
}

/// Validates the options, and returns the datasets whose rules are to be applied.
pub(crate) fn select(schema: &Schema, options: &RunOptions) -> Result<Vec<DatasetId>> {
    for (what, size) in [
        ("batch size", options.batch_size),
        ("family size", options.family_size),
        ("rate", options.rate.map_or(1, |rate| rate as usize)),
    ] {
        if size == 0 {
            return Err(Error::input(ErrorCode::InvalidOption, format!("the {what} must be at least 1")));
        }
    }
    match options.datasets.as_slice() {
        [] => Ok(schema.compiled.declared().collect()),
        names => names.iter().map(|name| schema.compiled.find(name)).collect(),
    }
}

/// Returns a warning for each dataset that the caller selected, but that has no rule to make its records due.
fn idle_dataset_warnings(schema: &Schema, options: &RunOptions) -> Vec<Problem> {
    let compiled = &schema.compiled;
    let idle = |name: &&String| {
        compiled.find(name).is_ok_and(|dataset| {
            !compiled.schedules(dataset, Action::Delete) && !compiled.can_change(dataset)
        })
    };
    let warning = |name: &String| {
        let message = format!("the dataset {} has no rule of its own that makes records due", quoted(name));
        Place::default().problem(message, "if they are deleted with a parent, select the parent")
    };
    options.datasets.iter().filter(|_| options.job.is_none()).filter(idle).map(warning).collect()
}

/// Plans the run, and refuses it if it would exceed a dataset's `limit`.
async fn enforce_limits(reader: &Reader<'_>, options: &RunOptions, selected: &[DatasetId]) -> Result<()> {
    reader.open(Access::Read).await?;
    let quiet = RunOptions { observer: None, listed: 0, time_budget: None, ..options.clone() };
    let plan = Purge::plan(reader, &quiet, selected).apply_rules().await.report;
    // An error in the plan matters only if the dataset, or one of its descendants, has a limit.
    let compiled = &reader.schema.compiled;
    let affects_limit = |name: &str| {
        compiled.find(name).is_ok_and(|dataset| {
            compiled
                .reach(dataset)
                .iter()
                .any(|&member| compiled.policy.model.datasets[member].limit.is_set())
        })
    };
    if let Some((name, error)) = plan
        .datasets
        .iter()
        .find_map(|(name, counts)| Some((name, counts.error.as_ref().filter(|_| affects_limit(name))?)))
    {
        let message =
            format!("the limits cannot be checked, because {} could not be read: {error}", quoted(name));
        return Err(StoreError::new(ErrorKind::Other, message).into());
    }
    over_limit(reader, &plan).await?.map_or(Ok(()), |refusal| Err(refusal.into()))
}

/// Returns the refusal for the first dataset in which the plan exceeds the `limit`.
async fn over_limit(reader: &Reader<'_>, plan: &Report) -> Result<Option<Refusal>> {
    for (id, dataset) in reader.engine.policy.model.datasets.iter_enumerated() {
        let due = plan.datasets.get(&dataset.name).map_or(0, |counts| counts.due);
        let mut limit = dataset.limit.count.unwrap_or(u64::MAX);
        if let Some(share) = dataset.limit.share.filter(|_| due > 0) {
            let total = reader.count(id).await?;
            // The small addition corrects for rounding: in floating point, 0.29 times 100 is just under 29.
            limit = limit.min((share * total as f64 + 1e-6) as u64);
        }
        if due > limit {
            return Ok(Some(Refusal::OverLimit { dataset: dataset.name.clone(), due, limit }));
        }
    }
    Ok(None)
}

/// Makes the checks and writes that must come before the first disposal. It returns the writer, and the approval
/// requests that are approved at this point.
pub(crate) async fn prepare<'a>(
    engine: &Engine,
    schema: &Schema,
    actor: &'a Actor,
    reason: Option<&'a str>,
) -> Result<(Writer<'a>, Vec<Approval>)> {
    schema.permit_disposal()?;
    let has_new_locks =
        registers::locks::any_new(&mut engine.store.begin(Access::Read).await?, schema).await?;
    let (mut tx, recorder) =
        if has_new_locks { engine.begin_exclusive(actor).await? } else { engine.begin_shared(actor).await? };
    Control::read(&mut tx).await?.permit_disposal(&engine.policy)?;
    registers::locks::record(&mut tx, schema, &recorder).await?;
    registers::holds::prepare(&mut tx, schema, &recorder).await?;
    registers::exceptions::prepare(&mut tx, schema, &recorder).await?;
    registers::identifiers::remember(&mut tx, schema, None, recorder.at).await?;
    let approved = registers::approvals::prepare(&mut tx, &recorder).await?;
    flags::record(&mut tx, schema).await?;
    let secrets = Secrets::establish(&mut tx, engine.secret_key.as_ref(), &recorder).await?;
    let key = secrets.current(engine.secret_key.as_ref())?;
    registers::subjects::await_exports(&mut tx).await?;
    tx.commit().await?;
    places::stores::claim(engine, schema).await?;
    places::keyring::claim(engine, schema).await?;
    // Only a refusal ends the run. One unreadable table must not stop the others, and the next run tries again.
    if let Err(refusal @ Error::Refused(_)) = samples::refresh_due(engine, schema).await {
        return Err(refusal);
    }
    Ok((Writer::new(actor, reason, secrets.own, key), approved))
}

/// Verifies every archive that is being kept. Each broken one is added to the report's errors, and raises an alert.
pub(crate) async fn verify_archives(engine: &Engine, actor: &Actor, report: &mut Report) -> Result<()> {
    let broken = Archives { engine }.broken().await?;
    telemetry::broken_archives(broken.len());
    for (Archive { id, .. }, fault) in broken {
        report
            .archives
            .fail(Failure::new(ErrorCode::Damaged, format!("archive {id} does not verify: {fault}")));
        let (mut tx, recorder) = engine.begin_shared(actor).await?;
        post(
            &mut tx,
            &recorder,
            engine.policy.model.archive_role.as_ref(),
            Topic::ArchiveBroken { archive: id },
        )
        .await?;
        tx.commit().await?;
    }
    Ok(())
}
