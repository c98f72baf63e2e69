//! Erasing again whoever a backup has brought back.

use std::collections::BTreeMap;
use std::io::BufRead;

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::{archived, carry_out, check_ready, enrol, register};
use crate::audit::{self, Entry, Event, Recorder, Trust};
use crate::eligibility::{Erasing, Facts, Mandate, Rulebook};
use crate::engine::holds::{Holds, digested};
use crate::engine::read::Reader;
use crate::engine::secrets::Secrets;
use crate::engine::{Engine, Exceptions, Report, Result, RunOptions, Schema, archives, run, subjects};
use crate::store::{Access, Transaction};
use crate::time::{Instant, NEVER, PAST};
use crate::value::parse_whole;
use crate::{
    Actor, Error, Exception, ExceptionId, Hold, HoldId, NewSubjectRequest, Refusal, Scope, SecretKey,
    SubjectEvent, SubjectKind, SubjectRequest, SubjectRequestId, SubjectState, Value,
};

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

    /// Replays every erasure that did anything from this time on, even if the database knows it. That is for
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
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Replay {
    /// The erasures whose people the database has.
    pub replayed: Vec<Replayed>,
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

/// An erasure as the evidence has it.
struct Past {
    token: String,
    subject: String,
    tenant: Option<String>,
    begun_at: Instant,
    last_active: Instant,
}

/// What stood at the end of an export.
#[derive(Default)]
struct Evidence {
    erasures: BTreeMap<SubjectRequestId, Past>,
    /// Each with its case, its digested scope, its start and its end.
    holds: BTreeMap<HoldId, (String, Scope, Instant, Instant)>,
    exceptions: BTreeMap<ExceptionId, Exception>,
}

impl Evidence {
    fn add(&mut self, Entry { at, event, .. }: Entry) {
        let mut end = |hold, ends| self.holds.get_mut(&hold).into_iter().for_each(|own| own.3 = ends);
        match event {
            Event::HoldExtended { hold, expires_at, .. } => end(hold, expires_at.unwrap_or(NEVER)),
            Event::HoldReleased { hold, grace_until, .. } => end(hold, grace_until.unwrap_or(PAST)),
            Event::HoldPlaced { hold, case, scope, expires_at, .. } => {
                drop(self.holds.insert(hold, (case, scope, at, expires_at.unwrap_or(NEVER))))
            }
            Event::HoldRebound { hold, scope, .. } => {
                self.holds.get_mut(&hold).into_iter().for_each(|own| own.1 = scope.clone())
            }
            Event::ExceptionRequested { exception } => drop(self.exceptions.insert(exception.id, *exception)),
            Event::ExceptionChanged { exception, state, .. } => {
                self.exceptions.get_mut(&exception).into_iter().for_each(|own| own.state = state)
            }
            Event::ErasureBegun { request, token, subject, tenant, begun_at } => {
                self.erasures.retain(|_, own| own.token != token);
                self.erasures.insert(request, Past { token, subject, tenant, begun_at, last_active: at });
            }
            Event::SubjectRequestChanged { request, state: SubjectState::Rejected, .. } => {
                drop(self.erasures.remove(&request))
            }
            Event::Disposal(disposal) => disposal
                .request
                .and_then(|request| self.erasures.get_mut(&request))
                .into_iter()
                .for_each(|own| own.last_active = at),
            _ => {}
        }
    }

    /// A hold that was placed after the backup was taken has been lost with it, and the evidence has only digests to go by.
    async fn check_restraints(&self, engine: &Engine, secret: &SecretKey) -> Result<()> {
        let (now, holds, exceptions) =
            (engine.clock.now(), Holds::new(engine).list().await?, Exceptions { engine }.list().await?);
        let sorted = |mut scope: Scope| {
            scope.subjects.iter_mut().for_each(|subjects| subjects.sort());
            scope.keys.sort();
            scope
        };
        let is_same = |own: &Scope, shown: &Scope| sorted(digested(own, secret)) == sorted(shown.clone());
        let mut lost = Vec::new();
        for (id, (case, scope, placed_at, _)) in self.holds.iter().filter(|(_, own)| now < own.3) {
            let is_released = |own: &Hold| {
                own.case == *case && own.release.as_ref().is_some_and(|release| release.at > *placed_at)
            };
            if !holds
                .iter()
                .any(|own| is_same(&own.scope, scope) && (own.protects_at(now) || is_released(own)))
            {
                lost.push(format!("hold {id} (case {case})"));
            }
        }
        for shown in self.exceptions.values().filter(|own| now < own.ends()) {
            if !exceptions.iter().any(|own| is_same(&own.scope, &shown.scope) && now < own.ends()) {
                lost.push(format!("exception {}", shown.id));
            }
        }
        if lost.is_empty() { Ok(()) } else { Err(Refusal::RestraintsLost(lost).into()) }
    }
}

pub(in crate::engine) async fn replay(
    engine: &Engine,
    actor: &Actor,
    export: impl BufRead,
    options: &ReplayOptions,
) -> Result<Replay> {
    let (trust, mut evidence) = (
        engine.signing_key.iter().fold(options.trust.clone(), |trust, key| trust.and_own(key)),
        Evidence::default(),
    );
    let (verification, carried) = audit::read_export(export, &trust, |entry| evidence.add(entry))?;
    let pruned = verification.sound()?.pruned.is_some();
    let (schema, mut replay) = (
        check_ready(engine, &options.run).await?,
        Replay { replayed: Vec::new(), known: 0, absent: 0, pruned, report: None },
    );
    let mut tx = engine.store.begin(Access::Read).await?;
    let mut wanted = Vec::new();
    for (original, past) in &evidence.erasures {
        match options.since {
            Some(since) if past.last_active >= since => wanted.push((*original, past)),
            None if !register::remembers(&mut *tx, &past.token).await? => wanted.push((*original, past)),
            Some(_) | None => replay.known += 1,
        }
    }
    let own = Secrets::read(&mut *tx).await?.map(|secrets| secrets.own);
    drop(tx);
    if wanted.is_empty() {
        return Ok(replay);
    }
    let secret = carried.and_then(|carried| {
        own.filter(|own| own.fingerprint() == carried.fingerprint)
            .or_else(|| carried.open(engine.signing_key.as_ref()?))
    });
    let keyless = || {
        Error::Input("this database lacks the key by which the evidence names people; pass the signing key that sealed the export (`--signing-key`)".to_owned())
    };
    let secret = secret.ok_or_else(keyless)?;
    evidence.check_restraints(engine, &secret).await?;
    let ids =
        find(engine, &schema, &secret, wanted.iter().map(|(_, past)| (past.subject.clone(), None)).collect())
            .await?;
    let person = |past: &Past| ids.get(&past.subject).cloned().flatten();
    replay.absent = wanted.iter().filter(|(_, past)| person(past).is_none()).count() as u64;
    if options.dry_run {
        let found = wanted.iter().filter_map(|(original, past)| {
            Some(Replayed { original: *original, request: None, subject: Some(person(past)?) })
        });
        return Ok(Replay { replayed: found.collect(), ..replay });
    }

    let (writer, _) = run::prepare(engine, &schema, actor, None).await?;
    let (mut tx, recorder) = engine.begin_deciding(actor).await?;
    for (original, past) in wanted {
        match person(past) {
            Some(subject) => {
                let request = reopen(&mut *tx, &recorder, original, past, subject).await?;
                replay.replayed.push(Replayed { original, request: Some(request), subject: None });
            }
            // Whoever is given the id from now on is someone else.
            None => register::remember(&mut *tx, &past.token).await?,
        }
    }
    tx.commit().await?;
    if !replay.replayed.is_empty() {
        enrol::all(engine, &schema, Default::default()).await?;
        replay.report =
            Some(carry_out(engine, &schema, (actor, writer), Mandate::Erasures, &options.run).await);
    }
    Ok(replay)
}

/// Begins the erasure again, in the person's own request if the backup has that. Its grace period does not start anew.
async fn reopen(
    tx: &mut dyn Transaction,
    recorder: &Recorder<'_>,
    original: SubjectRequestId,
    past: &Past,
    subject: String,
) -> Result<SubjectRequestId> {
    let is_it = |own: &SubjectRequest| {
        own.id == original
            && own.kind == SubjectKind::Erasure
            && own.is_about(&subject, &past.tenant)
            && matches!(own.state, SubjectState::Received | SubjectState::Verified)
    };
    let mut request = match subjects::register::all(tx, true).await?.into_iter().find(is_it) {
        Some(request) => request,
        None => {
            let new = past
                .tenant
                .iter()
                .fold(NewSubjectRequest::new(SubjectKind::Erasure, &subject), NewSubjectRequest::in_tenant);
            subjects::register::enter(tx, recorder, new).await?
        }
    };
    let verify = (request.state == SubjectState::Received)
        .then(|| SubjectEvent::Verify(format!("the signed evidence of {original}")));
    for event in verify.into_iter().chain([SubjectEvent::Begin]) {
        request = subjects::register::record(
            tx,
            recorder,
            request.apply(event, recorder.actor.name(), recorder.at)?,
        )
        .await?;
    }
    let erasing = Erasing {
        request: request.id,
        subject,
        tenant: past.tenant.clone(),
        begun_at: past.begun_at,
        enrolled: false,
    };
    register::begin(tx, recorder, &erasing, past.token.clone()).await?;
    Ok(request.id)
}

/// The ways in which a request may have spelled the ids in a record.
fn spellings(book: &Rulebook, facts: &Facts) -> Vec<String> {
    let others = book.shapes[facts.dataset].erase_by.iter().map(|slot| facts.get(slot));
    let mut all = Vec::new();
    for value in book.subject_of(facts).into_iter().chain(others).filter(|value| !value.is_null()) {
        all.push(value.to_string());
        match value {
            Value::Real(_) | Value::Decimal(_) => {
                all.extend(parse_whole(&value.to_string()).map(|number| number.to_string()))
            }
            Value::Blob(bytes) => {
                all.extend(String::from_utf8(bytes.clone()));
                all.extend(bytes.as_slice().try_into().map(|uuid| Value::Uuid(uuid).to_string()));
            }
            _ => {}
        }
    }
    all
}

/// Fills in the id behind each digest, if a table, a store or an archive has it.
async fn find(
    engine: &Engine,
    schema: &Schema,
    secret: &SecretKey,
    mut ids: BTreeMap<String, Option<String>>,
) -> Result<BTreeMap<String, Option<String>>> {
    let (book, reader) = (&schema.book, Reader::new(engine, schema, engine.clock.now()));
    let mut visit = |facts: &Facts| {
        for id in spellings(book, facts) {
            ids.get_mut(&register::digest(secret, &id))
                .into_iter()
                .for_each(|found| *found = Some(id.clone()));
        }
    };
    for (dataset, declared) in book.policy.model.datasets.iter().enumerate() {
        if declared.subject.is_some() || !declared.erasure.by.is_empty() {
            reader.each_page(dataset, |_, records| records.iter().for_each(|facts| visit(facts))).await?;
        }
    }
    let all = archives::register::all(&mut *engine.store.begin(Access::Read).await?, false).await?;
    for archive in all.iter().filter(|archive| archived::may_have_people(book, archive)) {
        archived::search(&reader, archive, &mut visit).await?;
    }
    Ok(ids)
}
