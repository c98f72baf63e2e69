//! Erasing again whoever a backup has brought back.

mod evidence;
mod people;

use std::io::BufRead;

use chrono::{DateTime, Utc};
use serde::Serialize;

use crate::audit;
use crate::audit::{Recorder, Trust};
use crate::base::{Actor, Error, ErrorCode, SecretKey, SubjectRequestId, SubjectState};
use crate::engine::context::Engine;
use crate::engine::erasure::enrol;
use crate::engine::options::RunOptions;
use crate::engine::registers::{ERASURES, SUBJECT_REQUESTS, Secrets};
use crate::engine::report::Report;
use crate::engine::run::erase::{check_ready, execute};
use crate::engine::schema::Schema;
use crate::engine::write::handles::Tx;
use crate::engine::{Result, registers, run};
use crate::eval::{Erasing, RunMode};
use crate::model::{NewSubjectRequest, SubjectEvent, SubjectKind, SubjectRequest};
use crate::store::Access;
use evidence::{Evidence, Past};

/// The settings of a replay.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct ReplayOptions {
    trust: Trust,
    since: Option<DateTime<Utc>>,
    dry_run: bool,
    run: RunOptions,
}

impl ReplayOptions {
    /// Believes an export that these keys, or the signing key, have sealed.
    pub fn new(trust: Trust) -> Self {
        ReplayOptions { trust, ..ReplayOptions::default() }
    }

    /// Replays every erasure that began from this time on, even if the database knows it. That is for
    /// a backup of only the application's tables; give the time at which it was taken.
    pub fn since(self, backup: DateTime<Utc>) -> Self {
        ReplayOptions { since: Some(backup), ..self }
    }

    /// Only says who would be erased.
    pub fn dry_run(self, dry_run: bool) -> Self {
        ReplayOptions { dry_run, ..self }
    }

    /// Paces the erasures.
    pub fn with(self, run: RunOptions) -> Self {
        ReplayOptions { run, ..self }
    }
}

/// What a replay found and did.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Replay {
    /// The erasures whose people the database has.
    pub replayed: Vec<Replayed>,
    /// Those that a person must decide on, because replaying them could erase more than they did.
    pub undecided: Vec<Undecided>,
    /// The erasures that the backup has under way, and that were rejected or closed afterwards. They are stopped.
    pub stopped: Vec<SubjectRequestId>,
    /// How many archives had been destroyed since the backup. The register now has their replacements.
    pub archives: u64,
    /// How many erasures the database knows already. Runs go on with those.
    pub known: u64,
    /// How many are of people who have no record in it.
    pub absent: u64,
    /// Whether the export lacks pruned entries, and so may lack erasures.
    pub pruned: bool,
    /// What was disposed of, unless it was a dry run or nobody was found.
    pub report: Option<Report>,
}

/// One erasure that is carried out again.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Replayed {
    /// Its request in the evidence.
    pub original: SubjectRequestId,
    /// Its request in this database. A dry run opens none.
    pub request: Option<SubjectRequestId>,
    /// The person's id, but only in a dry run.
    pub subject: Option<String>,
}

/// An erasure that is not carried out again. Open a new request if it should be.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Undecided {
    /// Its request in the evidence.
    pub original: SubjectRequestId,
    /// The id that it was about.
    pub subject: String,
    /// What is in doubt.
    pub why: String,
}

pub(crate) async fn replay(
    engine: &Engine,
    actor: &Actor,
    export: impl BufRead,
    options: &ReplayOptions,
) -> Result<Replay> {
    let trust = engine.signing_key.iter().fold(options.trust.clone(), |trust, key| trust.and_own(key));
    let mut evidence = Evidence::default();
    let (verification, carried) = audit::read_export(export, &trust, |entry| evidence.add(entry))?;
    let mut replay = Replay { pruned: verification.sound()?.pruned.is_some(), ..Replay::default() };
    let (schema, Some(carried)) = (check_ready(engine, &options.run).await?, carried) else {
        return Ok(replay);
    };
    let own = Secrets::read(&mut engine.store.begin(Access::Read).await?).await?.map(|secrets| secrets.own);
    let secret = own
        .filter(|own| own.fingerprint() == carried.fingerprint)
        .or_else(|| carried.open(engine.signing_key.as_ref()?));
    let keyless = || {
        Error::input(
            ErrorCode::MissingSigningKey,
            "this database lacks the key by which the evidence names people; pass the signing key that sealed the export (`--signing-key`)",
        )
    };
    let secret = secret.ok_or_else(keyless)?;
    // This comes first, so that no run erases someone who has withdrawn while a refusal below is being dealt with.
    stop_withdrawn(engine, actor, &evidence, options.dry_run, &mut replay).await?;
    evidence.check_restraints(engine, &secret).await?;
    let mut writer = None;
    if !options.dry_run {
        writer = Some(run::prepare(engine, &schema, actor, None).await?.0);
        let (mut tx, recorder) = engine.begin_deciding(actor).await?;
        replay.archives = evidence.update_archives(&mut tx, &recorder).await?;
        tx.commit().await?;
    }
    let found = sort_out(engine, &schema, (&evidence, &secret), options.since, &mut replay).await?;
    let Some(writer) = writer else {
        let shown =
            |own: Erasing| Replayed { original: own.request, request: None, subject: Some(own.subject) };
        return Ok(Replay {
            replayed: found.into_iter().filter_map(|(_, erasing)| erasing).map(shown).collect(),
            ..replay
        });
    };
    let (mut tx, recorder) = engine.begin_deciding(actor).await?;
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
            // Whoever is given the id from now on is someone else.
            None => registers::erasures::remember(&mut tx, &past.token, None).await?,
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
            && let Some(Some(id)) = registers::erasures::recall(&mut tx, &past.token).await?
        {
            replay.stopped.extend(ERASURES.find(&mut tx, id).await?.map(|_| id));
        }
    }
    drop(tx);
    for &id in if dry_run { &[][..] } else { &replay.stopped } {
        let (mut tx, recorder) = engine.begin_deciding(actor).await?;
        let event =
            SubjectEvent::Reject("by the evidence, it was stopped after the backup was taken".to_owned());
        let request = SUBJECT_REQUESTS.get(&mut tx, id).await?.apply(event, actor.name(), recorder.at)?;
        registers::subjects::record(&mut tx, &recorder, request).await?;
        tx.commit().await?;
    }
    Ok(())
}

/// The erasures that the database lacks and that are not in doubt, each with what to begin if it has the person.
async fn sort_out<'e>(
    engine: &Engine,
    schema: &Schema,
    (evidence, secret): (&'e Evidence, &SecretKey),
    since: Option<DateTime<Utc>>,
    replay: &mut Replay,
) -> Result<Vec<(&'e Past, Option<Erasing>)>> {
    let mut tx = engine.store.begin(Access::Read).await?;
    let mut wanted = Vec::new();
    for (original, past) in &evidence.erasures {
        match since {
            _ if past.stopped == Some(SubjectState::Rejected) => {}
            Some(since) if past.last_active >= since => wanted.push((*original, past)),
            None if registers::erasures::recall(&mut tx, &past.token).await?.is_none() => {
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
        let Past { tenant, every_tenant, begun_at, .. } = past;
        let erasing = |subject| Erasing {
            request,
            subject,
            tenant: tenant.clone(),
            every_tenant: *every_tenant,
            begun_at: *begun_at,
            enrolled: false,
        };
        let Some(erasing) = ids.get(&past.subject).cloned().flatten().map(erasing) else {
            found.push((past, None));
            continue;
        };
        let why = match enrol::identify(engine, schema, &erasing).await {
            Err(Error::NotFound(_)) => {
                found.push((past, None));
                continue;
            }
            Err(error @ Error::Input(_)) => error.to_string(),
            Err(error) => return Err(error),
            Ok(_) if past.stopped.is_some() => {
                "it was closed with records left, which a replay would erase too".to_owned()
            }
            Ok(_) if since.is_some_and(|since| *begun_at < since) => {
                "it began before the backup, which may have someone else under the id".to_owned()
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

/// Begins the erasure again, in the person's own request if the backup has that. Its deadline and grace period do not start anew.
async fn reopen(
    tx: &mut Tx,
    recorder: &Recorder<'_>,
    erasing: Erasing,
    past: &Past,
) -> Result<SubjectRequestId> {
    let Erasing { request: original, subject, tenant, .. } = &erasing;
    let is_it = |own: &SubjectRequest| {
        own.id == *original
            && own.kind == SubjectKind::Erasure
            && own.is_about(subject, tenant)
            && matches!(own.state, SubjectState::Received | SubjectState::Verified)
    };
    let mut request = match SUBJECT_REQUESTS.open(tx).await?.into_iter().find(is_it) {
        Some(request) => request,
        None => {
            let new = NewSubjectRequest::new(SubjectKind::Erasure, subject)
                .received_at(past.received_at.min(recorder.at));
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
    let erasing = Erasing { request: request.id, ..erasing };
    registers::erasures::begin(tx, recorder, &erasing, past.token.clone(), request.received_at).await?;
    Ok(request.id)
}
