//! Explains one record: its verdict, and the evidence that the audit trail has about it.

use std::fmt;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use serde::Serialize;

use crate::audit::{Entry, Event, Method};
use crate::base::{Error, ErrorCode, Key, Printable, instant, quoted, quoted_list};
use crate::engine::approval::review::Review;
use crate::engine::context::Engine;
use crate::engine::load::cascade::keys;
use crate::engine::load::{Extra, Reader, RootRecord, View, rewrite};
use crate::engine::options::RunOptions;
use crate::engine::registers::Secrets;
use crate::engine::{Result, load};
use crate::eval::{LoadedRecord, Now, Obstacles, Route, RunMode, Status, Verdict};
use crate::policy::{Action, ByDataset};
use crate::store::Access;

/// What is known about one record. It has a verdict, evidence, or both.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Explanation {
    /// The dataset.
    pub dataset: String,
    /// The key.
    pub key: Vec<String>,
    /// The instant at which the rules were applied.
    pub as_of: DateTime<Utc>,
    /// The verdict, if the record exists. A reference counts as blocking the record, even if a run would delete the
    /// referring row first.
    pub verdict: Option<Verdict>,
    /// The disposals and corrections of records with this key, oldest first. The application may have reused the key
    /// since.
    pub evidence: Vec<Entry>,
}

/// Returns the verdict on a record and the evidence about it. Fails if there is neither.
pub(crate) async fn explain(
    engine: &Engine,
    name: &str,
    key: Key,
    as_of: Option<DateTime<Utc>>,
) -> Result<Explanation> {
    let schema = engine.schema().await?;
    let dataset = schema.compiled.find(name)?;
    let reader = Reader::new(engine, &schema, as_of.unwrap_or_else(|| engine.clock.now()));
    let mut view = reader.open(Access::Read).await?;
    let secrets = Secrets::read(&mut view.tx).await?;
    let stored = load::find(&mut view, dataset, &key).await?;
    let found = view.fetch(dataset, stored.as_slice(), Extra::None).await?;
    drop(view);

    let lineage = found.iter().flat_map(|loaded| loaded.lineage());
    let lineage: Vec<RootRecord> = lineage
        .map(|loaded| RootRecord { dataset: loaded.dataset, key: loaded.key(&schema.compiled) })
        .collect();
    let verdict = verdict(
        &reader,
        &lineage,
        found.iter().flat_map(|loaded| loaded.lineage()).any(|level| !level.covered_by().is_empty()),
    )
    .await?;

    let current = match secrets.as_ref().map(|secrets| secrets.current(engine.secret_key.as_ref())) {
        Some(Err(error)) if schema.bound[dataset].personal_key => return Err(error),
        current => current.and_then(Result::ok),
    };
    let digest_keys: Vec<_> = secrets.iter().map(|secrets| &secrets.own).chain(&current).collect();
    let keys = match lineage.first() {
        Some(record) => vec![record.key.clone()],
        None => load::readings(&schema, dataset, &key)?,
    };
    let evidence =
        engine.store.evidence_for(&schema.compiled.datasets[dataset].table, &keys, &digest_keys).await?;
    if verdict.is_none() && evidence.is_empty() {
        let name = quoted(name);
        let key = quoted(&key.to_string());
        return Err(Error::not_found(
            ErrorCode::RecordNotFound,
            format!("{name} has no record {key}, and the trail has no evidence of one"),
        ));
    }
    let key = schema.compiled.datasets[dataset].shown(lineage.first().map_or(&key, |record| &record.key));
    Ok(Explanation { dataset: name.to_owned(), key, as_of: reader.as_of, verdict, evidence })
}

/// Returns the verdict on a record, or `None` if it does not exist.
///
/// `lineage` is the record followed by its ancestors. `is_covered` says whether an erasure covers any of them.
async fn verdict(reader: &Reader<'_>, lineage: &[RootRecord], is_covered: bool) -> Result<Option<Verdict>> {
    let Some((mut actions, now)) = routes(reader, lineage).await? else { return Ok(None) };
    if is_covered {
        reader.set_mode(RunMode::Erasures);
        for (action, mut erasure_routes) in
            routes(reader, lineage).await?.into_iter().flat_map(|(actions, _)| actions)
        {
            erasure_routes.retain(Route::is_scheduled);
            match actions.iter_mut().find(|(listed, _)| *listed == action) {
                Some((_, routes)) => routes.append(&mut erasure_routes),
                None => actions.extend((!erasure_routes.is_empty()).then_some((action, erasure_routes))),
            }
        }
    }
    Ok(Some(Verdict::new(&actions, now)))
}

/// Returns each action with the routes by which it could reach the record, in the reader's run mode.
async fn routes(
    reader: &Reader<'_>,
    lineage: &[RootRecord],
) -> Result<Option<(Vec<(Action, Vec<Route>)>, Now)>> {
    let Some(record) = lineage.first() else { return Ok(None) };
    let mut to_deletion = Vec::new();
    for (up, level) in lineage.iter().enumerate() {
        let matters = up == 0 || reader.schedules(level.dataset, Action::Delete);
        to_deletion.push(if matters {
            obstacles(reader, level, Action::Delete).await?
        } else {
            Obstacles::default()
        });
    }
    let cascaded = cascade_routes(reader, lineage).await?;
    let mut to_changes = Vec::new();
    for action in Action::IN_PLACE.into_iter().filter(|&action| reader.schedules(record.dataset, action)) {
        to_changes.push((action, obstacles(reader, record, action).await?));
    }

    let mut view = reader.open(Access::Read).await?;
    let Some(loaded) = view.fetch_one(record.dataset, &record.key, Extra::Anonymized).await? else {
        return Ok(None);
    };
    rewrite::load_progress(&mut view, std::slice::from_ref(&loaded)).await?;
    let mut shredded = false;
    if let Some((_, obstacles)) = to_changes.iter_mut().find(|(action, _)| *action == Action::Shred) {
        shredded = assess_key(&mut view, &loaded, obstacles).await?;
    }
    let context = view.context();
    let routes = loaded.lineage().zip(to_deletion).map(|(level, obstacles)| {
        let route = Route::own(&context, level, Action::Delete, obstacles);
        if level.dataset == loaded.dataset { route } else { route.shared_by(&context, level) }
    });
    let mut actions = vec![(Action::Delete, routes.chain(cascaded).collect())];
    for (action, obstacles) in to_changes {
        let done = action == Action::Shred && shredded;
        actions.push((action, vec![Route::unless_done(done, &context, &loaded, action, obstacles)]));
    }
    Ok(Some((actions, context.now)))
}

/// Returns the routes by which a `cascade` could delete the first record of `lineage`, nearest first.
async fn cascade_routes(reader: &Reader<'_>, lineage: &[RootRecord]) -> Result<Vec<Route>> {
    /// A reply deep in a thread is below every earlier one, and each route takes a reading of its whole family.
    const MOST: usize = 32;
    let Some(record) = lineage.first().filter(|record| reader.schema.compiled.is_cascaded(record.dataset))
    else {
        return Ok(Vec::new());
    };
    let mut view = reader.open(Access::Read).await?;
    let found = view.fetch(record.dataset, std::slice::from_ref(&record.key), Extra::None).await?;
    let carriers = view.carriers(&found).await?;
    drop(view);
    let node = (record.dataset, record.key.clone());
    let mut above = carriers.above(&node);
    above.retain(|(dataset, key)| {
        reader.schedules(*dataset, Action::Delete)
            && !lineage.iter().any(|level| (level.dataset, &level.key) == (*dataset, key))
    });
    // The farthest are kept, as they are usually the oldest.
    let mut routes = Vec::new();
    for (dataset, key) in above.split_off(above.len().saturating_sub(MOST)) {
        let obstacles =
            obstacles(reader, &RootRecord { dataset: *dataset, key: key.clone() }, Action::Delete).await?;
        let mut view = reader.open(Access::Read).await?;
        let carrier = view.fetch_one(*dataset, key, Extra::None).await?;
        let context = view.context();
        routes.extend(carrier.map(|carrier| {
            Route::own(&context, &carrier, Action::Delete, obstacles).shared_by(&context, &carrier)
        }));
    }
    Ok(routes)
}

/// Adds to `obstacles` whatever prevents the destruction of the record's encryption key. Returns `true` if there is
/// no key left to destroy.
async fn assess_key(
    view: &mut View<'_>,
    record: &Arc<LoadedRecord>,
    obstacles: &mut Obstacles,
) -> Result<bool> {
    let compiled = &view.schema().compiled;
    match keys::live(view.reader, std::slice::from_ref(record)).await?.pop().unwrap_or(Ok(None)) {
        Ok(None) => return Ok(true),
        Ok(Some(name)) => {
            let sharers = keys::sharers(
                view,
                &[name],
                &ByDataset::from(vec![true; compiled.datasets.len()]),
                usize::MAX,
            )
            .await?;
            let needed = sharers.into_iter().flatten().filter_map(|(_, sharers)| sharers.needed);
            needed.for_each(|reason| obstacles.block(&view.context(), None, reason));
        }
        Err(cause) => obstacles.doubt_key(&view.context(), record, cause),
    }
    Ok(false)
}

/// Returns what prevents an action on a record, including any approval that is missing.
async fn obstacles(reader: &Reader<'_>, top: &RootRecord, action: Action) -> Result<Obstacles> {
    let mut obstacles = load::assess(reader, top, action, RunOptions::new().family_size).await?;
    // No approval is requested for a record that is blocked anyway.
    if obstacles.status(reader.open(Access::Read).await?.now) != Some(Status::Blocked) {
        Review::of(reader, top, action, false).await?.add_to(reader.schema, &mut obstacles);
    }
    Ok(obstacles)
}

fn was_moved(entry: &Entry) -> bool {
    matches!(&entry.event, Event::Disposal(disposal) if disposal.method == Method::Transition)
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let record = Printable(format!("{} {}", self.dataset, self.key.join(" ")));
        match &self.verdict {
            Some(verdict) => write!(f, "{record}, as of {}:\n{verdict}", instant(self.as_of))?,
            None if self.evidence.last().is_some_and(was_moved) => {
                write!(f, "{record} is in no store that the policy gives its dataset.")?
            }
            None => write!(f, "{record} is gone.")?,
        }
        for entry in &self.evidence {
            if let Event::RecordCorrected { request, columns, .. } = &entry.event {
                let at = instant(entry.at);
                let actor = Printable(&entry.actor);
                let columns = Printable(quoted_list(columns));
                write!(
                    f,
                    "\n  Audit entry {}: {columns} corrected at {at} by {actor}, for {request}",
                    entry.seq
                )?;
            }
            let Event::Disposal(disposal) = &entry.event else { continue };
            let seq = entry.seq;
            let method = disposal.method;
            let at = instant(entry.at);
            let actor = Printable(&entry.actor);
            write!(f, "\n  Audit entry {seq}: {method} at {at} by {actor}")?;
            if self.verdict.is_some() && disposal.method == Method::Delete {
                write!(f, " (an earlier record with this key)")?;
            }
            let details = [
                disposal.rule.as_deref().map(|rule| format!("under rule {}", quoted(rule))),
                disposal.basis.as_ref().map(|basis| format!("legal basis: {basis}")),
                disposal.request.map(|request| format!("for the erasure {request}")),
                disposal.reason.as_ref().map(|reason| format!("on request: {reason}")),
                disposal
                    .with
                    .as_deref()
                    .map(|with| format!("because a record of {} was deleted", quoted(with))),
                (!disposal.columns.is_empty())
                    .then(|| format!("columns: {}", quoted_list(&disposal.columns))),
                disposal
                    .partition
                    .as_deref()
                    .map(|name| format!("with the whole partition {}", quoted(name))),
                disposal.place.as_deref().map(|place| {
                    format!(
                        "{} {}",
                        if method == Method::Transition { "to" } else { "in the store" },
                        quoted(place)
                    )
                }),
                disposal.absence.map(|absence| absence.to_string()),
                (!disposal.archives.is_empty()).then(|| {
                    format!("archive {}", quoted_list(disposal.archives.iter().map(ToString::to_string)))
                }),
                (!disposal.approvers.is_empty())
                    .then(|| format!("approved by {}", quoted_list(&disposal.approvers))),
                Some(format!("policy {}", entry.policy)),
            ];
            details.iter().flatten().try_for_each(|detail| write!(f, "\n    - {}", Printable(detail)))?;
        }
        Ok(())
    }
}
