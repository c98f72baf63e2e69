//! Plans, runs and deletions on request, from the checks before to the report after.

use tracing::Instrument;

use super::holds::{flags, register};
use super::read::{self, Extra, Reader, Top};
use super::secrets::Secrets;
use super::sweep::{Sweeper, Writer};
use super::{Engine, Leftover, Report, Result, RunOptions, Schema, check};
use crate::eligibility::Route;
use crate::hold::require_text;
use crate::policy::Place;
use crate::store::{Access, ErrorKind, Filter, StoreError};
use crate::text::{instant, quoted};
use crate::{Action, Actor, Error, Key, Problem, Reason, Refusal};

pub(super) async fn plan(engine: &Engine, options: &RunOptions) -> Result<Report> {
    let schema = engine.schema().await?;
    let selected = select(&schema, options)?;
    let warnings = check::warnings(engine, &schema).await?;
    let reader = Reader::new(engine, &schema, options.as_of.unwrap_or_else(|| engine.clock.now()));
    let mut report = Sweeper::new(&reader, options, None, selected).sweep_all().await;
    report.warnings = warnings;
    report.warnings.extend(idle_selections(&schema, options));
    if let Some(refusal) = over_limit(&reader, &report).await? {
        report.warnings.push(Place::default().problem("a run would be refused", refusal.to_string()));
    }
    Ok(report)
}

pub(super) async fn run(engine: &Engine, actor: &Actor, options: &RunOptions) -> Result<Report> {
    require_text("actor's name", actor.name())?;
    let now = engine.clock.now();
    let as_of = options.as_of.unwrap_or(now);
    if as_of > now {
        let as_of = instant(as_of);
        return Err(Error::Input(format!(
            "a run cannot be as of {as_of}, which is in the future; a plan can"
        )));
    }
    let schema = engine.schema().await?;
    let selected = select(&schema, options)?;
    let warnings = check::warnings(engine, &schema).await?;
    if options.max_replica_lag.is_some() && engine.store.replica_lag().await?.is_none() {
        return Err(Error::Input(
            "this store cannot tell how far replicas are behind; on MySQL, name each replica".to_owned(),
        ));
    }
    let has_limit = engine.policy.model.datasets.iter().any(|own| own.limit.is_set());
    if has_limit && !options.ignore_limits {
        enforce_limits(&Reader::new(engine, &schema, as_of), options, selected.clone()).await?;
    }
    let writer = prepare(engine, &schema, actor, None).await?;
    let reader = Reader::new(engine, &schema, as_of);
    let sweep = Sweeper::new(&reader, options, Some(writer), selected).sweep_all();
    let mut report = sweep.instrument(tracing::info_span!("run", policy = engine.policy.hash())).await;
    report.warnings = warnings;
    report.warnings.extend(idle_selections(&schema, options));
    reclaim(engine, options, &mut report).await;
    Ok(report)
}

pub(super) async fn delete(
    engine: &Engine,
    actor: &Actor,
    name: &str,
    key: Key,
    reason: &str,
) -> Result<Report> {
    require_text("actor's name", actor.name())?;
    require_text("reason", reason)?;
    let (schema, options) = (engine.schema().await?, RunOptions::new());
    let dataset = schema.book.find(name)?;
    flags::check(engine, &schema).await?;
    let reader = Reader::new(engine, &schema, engine.clock.now());
    let missing = || {
        Error::NotFound(format!(
            "{} has no record {}; if it has been disposed of, `explain` shows when",
            quoted(name),
            quoted(&key.to_string())
        ))
    };
    let found =
        read::find(&mut reader.open(Access::Read).await?, dataset, &key).await?.ok_or_else(missing)?;
    let top = Top { dataset, key: found };

    // Judged once beforehand, so that a refusal writes nothing at all. The sweep judges again under the fence.
    let obstacles = read::assess(&reader, &top, Action::Delete, options.family_size).await?;
    let mut view = reader.open(Access::Read).await?;
    let facts = view.fetch_one(dataset, &top.key, Extra::None).await?.ok_or_else(missing)?;
    let route = Route::requested(&view.judge(), &facts, obstacles);
    refuse(Leftover::of(route.status(view.now)), route.reasons())?;
    drop(view);

    let writer = prepare(engine, &schema, actor, Some(reason)).await?;
    let mut report = Sweeper::new(&reader, &options, Some(writer), Vec::new()).delete_on_request(top).await;
    reclaim(engine, &options, &mut report).await;
    if report.evidence.is_none()
        && report.datasets.values().all(|counts| counts.failed == 0 && counts.error.is_none())
    {
        let left =
            report.datasets.remove(name).and_then(|mut counts| counts.left.pop()).ok_or_else(missing)?;
        refuse(Some(left.kind), left.reasons)?;
    }
    Ok(report)
}

fn refuse(kind: Option<Leftover>, mut reasons: Vec<Reason>) -> Result<()> {
    reasons.retain(|reason| !matches!(reason.innermost(), Reason::FloorEnded { .. }));
    let held = reasons
        .iter()
        .any(|reason| matches!(reason.innermost(), Reason::Held { .. } | Reason::HoldFlag { .. }));
    Err(Error::Refused(match kind {
        None | Some(Leftover::Failed | Leftover::NotStarted) => return Ok(()),
        Some(_) if held => Refusal::Held(reasons),
        Some(Leftover::Held) => Refusal::Held(reasons),
        Some(Leftover::Floored) => Refusal::Floored(reasons),
        Some(Leftover::Blocked) => Refusal::Blocked(reasons),
        Some(Leftover::Unreadable) => Refusal::Unreadable(reasons),
    }))
}

/// The datasets whose rules are to be applied.
fn select(schema: &Schema, options: &RunOptions) -> Result<Vec<usize>> {
    for (what, size) in [
        ("batch size", options.batch_size),
        ("family size", options.family_size),
        ("rate", options.rate.map_or(1, |rate| rate as usize)),
    ] {
        if size == 0 {
            return Err(Error::Input(format!("the {what} must be at least 1")));
        }
    }
    match options.datasets.as_slice() {
        [] => Ok((0..schema.book.declared()).collect()),
        names => names.iter().map(|name| schema.book.find(name)).collect(),
    }
}

fn idle_selections(schema: &Schema, options: &RunOptions) -> Vec<Problem> {
    let book = &schema.book;
    let idle = |name: &&String| {
        book.find(name).is_ok_and(|at| !book.schedules(at, Action::Delete) && !book.can_change(at))
    };
    let warning = |name: &String| {
        let message = format!("no rule of its own makes records of {} due", quoted(name));
        Place::default().problem(message, "if they go with a parent, select the parent")
    };
    options.datasets.iter().filter(idle).map(warning).collect()
}

async fn enforce_limits(reader: &Reader<'_>, options: &RunOptions, selected: Vec<usize>) -> Result<()> {
    reader.open(Access::Read).await?;
    let quiet = RunOptions { observer: None, listed: 0, time_budget: None, ..options.clone() };
    let plan = Sweeper::new(reader, &quiet, None, selected).sweep_all().await;
    // Only a sweep that reaches a dataset with a limit needs to have been whole.
    let book = &reader.schema.book;
    let matters = |name: &str| {
        book.find(name).is_ok_and(|at| {
            book.family(at).iter().any(|&member| book.policy.model.datasets[member].limit.is_set())
        })
    };
    if let Some((name, error)) = plan
        .datasets
        .iter()
        .find_map(|(name, counts)| Some((name, counts.error.as_ref().filter(|_| matters(name))?)))
    {
        let message =
            format!("the limits cannot be checked, because {} could not be read: {error}", quoted(name));
        return Err(StoreError::new(ErrorKind::Other, message).into());
    }
    over_limit(reader, &plan).await?.map_or(Ok(()), |refusal| Err(refusal.into()))
}

async fn over_limit(reader: &Reader<'_>, plan: &Report) -> Result<Option<Refusal>> {
    for (dataset, bound) in reader.engine.policy.model.datasets.iter().zip(&reader.schema.bound) {
        let due = plan.datasets.get(&dataset.name).map_or(0, |counts| counts.due);
        let mut limit = dataset.limit.count.unwrap_or(u64::MAX);
        if let Some(share) = dataset.limit.share.filter(|_| due > 0) {
            let total =
                reader.engine.store.begin(Access::Read).await?.count(&bound.table, &Filter::All).await?;
            // 0.29 times 100 comes out a hair under 29.
            limit = limit.min((share * total as f64 + 1e-6) as u64);
        }
        if due > limit {
            return Ok(Some(Refusal::OverLimit { dataset: dataset.name.clone(), due, limit }));
        }
    }
    Ok(None)
}

/// Everything that must be written, or can be refused, before the first disposal.
async fn prepare<'a>(
    engine: &Engine,
    schema: &Schema,
    actor: &'a Actor,
    reason: Option<&'a str>,
) -> Result<Writer<'a>> {
    engine.store.migrate().await?;
    // The fence is shared, since asking for it alone would halt every worker that is under way. If a
    // hold has them waiting already, it joins the queue as a hold would.
    let mut tx = match engine.store.begin(Access::Dispose).await {
        Err(error) if error.kind() == ErrorKind::Busy => engine.store.begin(Access::Exclusive).await?,
        begun => begun?,
    };
    // Taking the head keeps two runs from preparing at once.
    tx.head().await?;
    let recorder = engine.recorder(actor);
    register::prepare(&mut *tx, schema, &recorder).await?;
    flags::record(&mut *tx, schema).await?;
    let secrets = Secrets::establish(&mut *tx, engine.secret_key.as_ref(), &recorder).await?;
    let key = secrets.current(engine.secret_key.as_ref())?;
    tx.commit().await?;
    Ok(Writer::new(actor, reason, secrets.own, key))
}

async fn reclaim(engine: &Engine, options: &RunOptions, report: &mut Report) {
    match engine.store.reclaim(options.compact).await {
        Ok(space) => report.space = space,
        Err(error) => report.space_error = Some(error.to_string()),
    }
    if report.evidence.is_some() && report.space.is_some_and(|space| !space.log_cleared) {
        report.warnings.push(Place::default().problem(
            "another connection kept the database's log in use, so copies of the records may remain in its files",
            "run again when it has finished",
        ));
    }
}
