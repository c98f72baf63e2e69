//! Repeating the erasures that were undone by restoring a backup.

mod evidence;
mod people;

use std::io::BufRead;

use chrono::{DateTime, Utc};
use serde::Serialize;

use crate::audit;
use crate::audit::{Recorder, Trust};
use crate::base::{Actor, Error, ErrorCode, Instant, SecretKey, SubjectRequestId, SubjectState};
use crate::engine::context::Engine;
use crate::engine::erasure::enrol;
use crate::engine::options::RunOptions;
use crate::engine::registers::erasures::{ServiceProgress, Work};
use crate::engine::registers::{ERASURES, SUBJECT_REQUESTS, Secrets};
use crate::engine::report::Report;
use crate::engine::run::erase::{check_ready, execute};
use crate::engine::schema::Schema;
use crate::engine::write::handles::Tx;
use crate::engine::{Result, registers, run};
use crate::eval::{ActiveErasure, RunMode};
use crate::model::{NewSubjectRequest, SubjectEvent, SubjectKind, SubjectRequest};
use crate::store::Access;
use evidence::{Evidence, PastErasure};

/// The settings of [`SubjectRequests::replay`](crate::SubjectRequests::replay).
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct ReplayOptions {
    trust: Trust,
    since: Option<DateTime<Utc>>,
    dry_run: bool,
    run: RunOptions,
}

impl ReplayOptions {
    /// Accepts an export that was signed with one of the keys in `trust`, or with the engine's own signing key.
    pub fn new(trust: Trust) -> Self {
        ReplayOptions { trust, ..ReplayOptions::default() }
    }

    /// Replays the erasures that were active at or after this time, even if the database already knows them.
    ///
    /// Use this when only the application's tables were restored, and pass the time at which the backup was taken.
    pub fn since(self, backup: DateTime<Utc>) -> Self {
        ReplayOptions { since: Some(backup), ..self }
    }

    /// If `true`, only reports who would be erased, and changes nothing.
    pub fn dry_run(self, dry_run: bool) -> Self {
        ReplayOptions { dry_run, ..self }
    }

    /// Sets the options that pace the erasures.
    pub fn with(self, run: RunOptions) -> Self {
        ReplayOptions { run, ..self }
    }
}

/// What a replay found and did.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Replay {
    /// The erasures that are replayed, because the database has records of their subjects.
    pub replayed: Vec<Replayed>,
    /// The erasures that a person must decide on, because a replay could erase more than the original did.
    pub undecided: Vec<Undecided>,
    /// The erasures that were under way in the backup, but were rejected or closed afterwards. The replay stops them.
    pub stopped: Vec<SubjectRequestId>,
    /// The number of archives that were destroyed after the backup. The register now lists their replacements.
    pub archives: u64,
    /// The number of erasures that the database already knows. Ordinary runs continue those.
    pub known: u64,
    /// The number of erasures whose subjects have no record in the database.
    pub absent: u64,
    /// Whether entries were pruned from the exported trail, in which case it may lack some erasures.
    pub pruned: bool,
    /// The report of what was erased. It is `None` in a dry run, or if no erasure was replayed.
    pub report: Option<Report>,
}

/// One erasure that is carried out again.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Replayed {
    /// The id of the request in the exported trail.
    pub original: SubjectRequestId,
    /// The id of the request in this database. It is `None` in a dry run, which opens no request.
    pub request: Option<SubjectRequestId>,
    /// The person's id. It is given only in a dry run.
    pub subject: Option<String>,
}

/// An erasure that was not replayed. If the person should be erased, open a new request.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Undecided {
    /// The id of the request in the exported trail.
    pub original: SubjectRequestId,
    /// The id of the person that the request was about.
    pub subject: String,
    /// Why it is not safe to replay the erasure automatically.
    pub why: String,
}

pub(crate) async fn replay(
    engine: &Engine,
    actor: &Actor,
    export: impl BufRead,
    options: &ReplayOptions,
) -> Result<Replay> {
    let trust =
        engine.signing_key.iter().fold(options.trust.clone(), |trust, key| trust.with_signing_key(key));
    let mut evidence = Evidence::default();
    let (verification, carried) = audit::read_export(export, &trust, |entry| evidence.add(entry))?;
    let mut replay = Replay { pruned: verification.sound()?.pruned.is_some(), ..Replay::default() };
    let (schema, Some(carried)) = (check_ready(engine, &options.run).await?, carried) else {
        return Ok(replay);
    };
    let database_key =
        Secrets::read(&mut engine.store.begin(Access::Read).await?).await?.map(|secrets| secrets.own);
    let secret = database_key
        .filter(|key| key.fingerprint() == carried.fingerprint)
        .or_else(|| carried.open(engine.signing_key.as_ref()?));
    let keyless = || {
        Error::input(
            ErrorCode::MissingSigningKey,
            "this database lacks the secret key that identifies the people in the export; \
             pass the signing key that sealed the export (`--signing-key`)",
        )
    };
    let secret = secret.ok_or_else(keyless)?;
    // Do this before the check below, which may refuse the replay. Otherwise, while the operator deals with the
    // refusal, a run could erase someone who has withdrawn their request.
    stop_withdrawn(engine, actor, &evidence, options.dry_run, &mut replay).await?;
    evidence.check_restraints(engine, &secret).await?;
    let mut writer = None;
    if !options.dry_run {
        writer = Some(run::prepare(engine, &schema, actor, None).await?.0);
        let (mut tx, recorder) = engine.begin_exclusive(actor).await?;
        replay.archives = evidence.update_archives(&mut tx, &recorder).await?;
        tx.commit().await?;
    }
    let found = classify_erasures(engine, &schema, (&evidence, &secret), options.since, &mut replay).await?;
    let Some(writer) = writer else {
        let preview = |erasing: ActiveErasure| Replayed {
            original: erasing.request,
            request: None,
            subject: Some(erasing.subject),
        };
        return Ok(Replay {
            replayed: found.into_iter().filter_map(|(_, erasing)| erasing).map(preview).collect(),
            ..replay
        });
    };
    let (mut tx, recorder) = engine.begin_exclusive(actor).await?;
    for (past, erasing) in found {
        match erasing {
            Some(erasing) => {
                let original = erasing.request;
                replay.replayed.push(Replayed {
                    original,
                    request: Some(reopen(&mut tx, &recorder, erasing, past).await?),
                    subject: None,
                });
            }
            // Mark the erasure as known, because anyone who is given this id from now on is a different person.
            None => registers::erasures::record_token(&mut tx, &past.token, None).await?,
        }
    }
    tx.commit().await?;
    if !replay.replayed.is_empty() {
        enrol::all(engine, &schema, Default::default()).await?;
        replay.report =
            Some(execute(engine, &schema, (actor, writer), RunMode::Erasures, &options.run).await);
    }
    Ok(replay)
}

/// Stops the erasures that are under way in the database, but that the export shows as rejected or closed.
async fn stop_withdrawn(
    engine: &Engine,
    actor: &Actor,
    evidence: &Evidence,
    dry_run: bool,
    replay: &mut Replay,
) -> Result<()> {
    let mut tx = engine.store.begin(Access::Read).await?;
    for past in evidence.erasures.values() {
        if past.stopped.is_some()
            && let Some(Some(id)) = registers::erasures::find_token(&mut tx, &past.token).await?
        {
            replay.stopped.extend(ERASURES.find(&mut tx, id).await?.map(|_| id));
        }
    }
    drop(tx);
    for &id in if dry_run { &[][..] } else { &replay.stopped } {
        let (mut tx, recorder) = engine.begin_exclusive(actor).await?;
        let event =
            SubjectEvent::Reject("by the evidence, it was stopped after the backup was taken".to_owned());
        let request = SUBJECT_REQUESTS.get(&mut tx, id).await?.apply(event, actor.name(), recorder.at)?;
        registers::subjects::record(&mut tx, &recorder, request).await?;
        tx.commit().await?;
    }
    Ok(())
}

/// Returns the erasures to replay, each with the state to begin it from, or `None` if its subject has no record.
///
/// Erasures that are already known, or that a person must decide on, are left out and noted in `replay`.
async fn classify_erasures<'e>(
    engine: &Engine,
    schema: &Schema,
    (evidence, secret): (&'e Evidence, &SecretKey),
    since: Option<DateTime<Utc>>,
    replay: &mut Replay,
) -> Result<Vec<(&'e PastErasure, Option<ActiveErasure>)>> {
    let mut tx = engine.store.begin(Access::Read).await?;
    let mut wanted = Vec::new();
    for (original, past) in &evidence.erasures {
        match since {
            _ if past.stopped == Some(SubjectState::Rejected) => {}
            Some(since) if past.last_active >= since => wanted.push((*original, past)),
            None if registers::erasures::find_token(&mut tx, &past.token).await?.is_none() => {
                wanted.push((*original, past))
            }
            Some(_) | None => replay.known += 1,
        }
    }
    drop(tx);
    if wanted.is_empty() {
        return Ok(Vec::new());
    }
    let ids = people::find(
        engine,
        schema,
        secret,
        wanted.iter().map(|(_, past)| (past.subject.clone(), None)).collect(),
    )
    .await?;
    let mut found = Vec::new();
    for (request, past) in wanted {
        let PastErasure { subject_kind, tenant, every_tenant, begun_at, .. } = past;
        let erasing = |subject| ActiveErasure {
            subject_kind: subject_kind.clone(),
            tenant: tenant.clone(),
            every_tenant: *every_tenant,
            ..ActiveErasure::new(request, subject, *begun_at)
        };
        let Some(mut erasing) = ids.get(&past.subject).cloned().flatten().map(erasing) else {
            found.push((past, None));
            continue;
        };
        let why = match enrol::identify(engine, schema, &mut erasing, false).await {
            Err(Error::NotFound(_)) => {
                found.push((past, None));
                continue;
            }
            Err(error @ Error::Input(_)) => error.to_string(),
            Err(error) => return Err(error),
            Ok(_) if past.stopped.is_some() => {
                "it was closed while records were left, and a replay would erase those too".to_owned()
            }
            Ok(_) if since.is_some_and(|since| *begun_at < since) => {
                "it began before the backup was taken, so the id may now belong to someone else".to_owned()
            }
            Ok(_) => {
                found.push((past, Some(erasing)));
                continue;
            }
        };
        replay.undecided.push(Undecided { original: request, subject: erasing.subject, why });
    }
    replay.absent = found.iter().filter(|(_, erasing)| erasing.is_none()).count() as u64;
    Ok(found)
}

/// Begins an erasure again. It uses the original request if the backup has it, and otherwise opens a new one.
///
/// The deadline and the grace period still count from their original dates.
async fn reopen(
    tx: &mut Tx,
    recorder: &Recorder<'_>,
    erasing: ActiveErasure,
    past: &PastErasure,
) -> Result<SubjectRequestId> {
    let ActiveErasure { request: original, subject, subject_kind, tenant, .. } = &erasing;
    let is_original = |request: &SubjectRequest| {
        request.id == *original
            && request.kind == SubjectKind::Erasure
            && request.is_about(subject, subject_kind, tenant)
            && matches!(request.state, SubjectState::Received | SubjectState::Verified)
    };
    let mut request = match SUBJECT_REQUESTS.open(tx).await?.into_iter().find(is_original) {
        Some(request) => request,
        None => {
            let new = NewSubjectRequest::new(SubjectKind::Erasure, subject)
                .received_at(past.received_at.min(recorder.at));
            let new = subject_kind.iter().fold(new, NewSubjectRequest::of_kind);
            let new = tenant.iter().fold(new, NewSubjectRequest::in_tenant);
            registers::subjects::enter(
                tx,
                recorder,
                if erasing.every_tenant { new.in_every_tenant() } else { new },
            )
            .await?
        }
    };
    let verify = (request.state == SubjectState::Received)
        .then(|| SubjectEvent::Verify(format!("the signed evidence of {original}")));
    for event in verify.into_iter().chain([SubjectEvent::Begin]) {
        request = registers::subjects::record(
            tx,
            recorder,
            request.apply(event, recorder.actor.name(), recorder.at)?,
        )
        .await?;
    }
    let erasing = ActiveErasure { request: request.id, ..erasing };
    let confirmed = |at: &Instant| ServiceProgress { confirmed_at: Some(*at), ..ServiceProgress::default() };
    let work = Work {
        services: past.services.iter().map(|(name, at)| (name.clone(), confirmed(at))).collect(),
        ..Work::default()
    };
    registers::erasures::begin(tx, recorder, &erasing, past.token.clone(), request.received_at, &work)
        .await?;
    Ok(request.id)
}
