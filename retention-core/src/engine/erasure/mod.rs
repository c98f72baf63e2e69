//! Erasing a person.
//!
//! An erasure begins by marking the records that it covers (`enrol`). From then on it is part of every verdict on
//! them, and sweeps carry it out like a rule. After each sweep a `census` looks for what is left, and the request
//! is fulfilled once that is nothing.

pub(super) mod archived;
mod census;
pub(super) mod enrol;
pub(super) mod marks;
pub(super) mod register;
mod replay;
mod stay;

use data_encoding::HEXLOWER;

pub(super) use replay::replay;
pub use replay::{Replay, ReplayOptions, Replayed, Undecided};

use super::closing::close;
use super::read::Reader;
use super::sweep::{Sweeper, Writer};
use super::{Engine, ErasureStatus, Report, Result, RunOptions, Schema, Stop, check, run, subjects};
use crate::eligibility::{Erasing, Mandate};
use crate::policy::Problems;
use crate::store::Access;
use crate::{Action, Actor, ErasureOutcome, Error, SubjectEvent, SubjectKind, SubjectRequest};
use census::Findings;

/// Refuses a policy under which some of a person's records or keys could stay unnoticed.
fn check_policy(schema: &Schema) -> Result<()> {
    let (book, mut problems) = (&schema.book, Problems::default());
    for (at, dataset) in book.policy.model.datasets.iter().enumerate() {
        let mut refuse = |message: &str, remedy: &str| problems.add(&dataset.place, message, remedy);
        if dataset.subject.is_some() && dataset.erasure.declared.is_none() {
            refuse(
                "the dataset has a `subject`, and does not say what an erasure does to it",
                "set `on_erasure` to `delete`, `anonymize` or `keep`",
            );
        } else if dataset.shred.is_some() && book.is_erased_with_parent(at) {
            refuse(
                "an erasure would delete its records with their parent, and leave their keys",
                "give it `on_erasure = \"delete\"`",
            );
        }
        let Some((owner, subject)) =
            book.owner(at).filter(|(owner, _)| *owner != at && book.erased_by(at).is_some())
        else {
            continue;
        };
        let above = &book.policy.model.datasets[owner];
        let waits = book.erased_by(owner) == Some(Action::Delete)
            || (book.erased_by(owner).is_some() && above.anonymizes(above.subject.as_ref()));
        if !waits
            && schema
                .references
                .iter()
                .any(|own| own.dataset == Some(owner) && own.detach.contains(&subject.name))
        {
            refuse(
                "`detach` can clear the column that says whose its records are, before they have been erased",
                "remove that from `detach`, or give this dataset a `subject` of its own",
            );
        }
    }
    Ok(problems.or_ok(())?)
}

/// All that can refuse an erasure whoever it is about.
async fn check_ready(engine: &Engine, options: &RunOptions) -> Result<Schema> {
    if options.as_of.is_some() || !options.datasets.is_empty() {
        return Err(Error::Input("an erasure is of every dataset, as of now".to_owned()));
    }
    let schema = engine.schema().await?;
    check_policy(&schema)?;
    run::select(&schema, options)?;
    check::warnings(engine, &schema).await?;
    Ok(schema)
}

pub(super) async fn fulfil(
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
    let (schema, id) = (check_ready(engine, options).await?, request.id);
    let erasing = Erasing {
        request: id,
        subject: request.person()?.clone(),
        tenant: request.tenant.clone(),
        every_tenant: request.every_tenant,
        begun_at: engine.clock.now(),
        enrolled: false,
    };
    let mut tx = engine.store.begin(Access::Read).await?;
    let (has_begun, open) =
        (register::find(&mut *tx, id).await?.is_some(), subjects::register::all(&mut *tx, true).await?);
    drop(tx);
    let wants_copy = |other: &&SubjectRequest| {
        other.kind == SubjectKind::Access
            && other.export.is_none()
            && other.is_about(&erasing.subject, &erasing.tenant)
    };
    if let Some(other) = open.iter().find(wants_copy).filter(|_| !has_begun) {
        return Err(Error::Input(format!(
            "the same person waits for an export in {}; fulfil or reject that first",
            other.id
        )));
    }
    let searched =
        if has_begun { Default::default() } else { enrol::identify(engine, &schema, &erasing).await? };
    let (writer, _) = run::prepare(engine, &schema, actor, None).await?;

    let (mut tx, recorder) = engine.begin_deciding(actor).await?;
    if register::find(&mut *tx, id).await?.is_none() {
        let begun = subjects::register::find(&mut *tx, id).await?.apply(
            SubjectEvent::Begin,
            actor.name(),
            recorder.at,
        )?;
        subjects::register::record(&mut *tx, &recorder, begun).await?;
        register::begin(&mut *tx, &recorder, &erasing, HEXLOWER.encode(&crate::secret::random::<16>()?))
            .await?;
    }
    tx.commit().await?;
    enrol::all(engine, &schema, searched).await?;
    Ok(carry_out(engine, &schema, (actor, writer), Mandate::Erasure(id), options).await)
}

async fn carry_out(
    engine: &Engine,
    schema: &Schema,
    (actor, writer): (&Actor, Writer<'_>),
    mandate: Mandate,
    options: &RunOptions,
) -> Report {
    let reader = Reader::new(engine, schema, engine.clock.now());
    let mut swept = Sweeper::new(&reader, options, Some(writer), (0..schema.book.declared()).collect())
        .only_erase(mandate)
        .await;
    let accounted = account(engine, schema, actor, mandate, true, &mut swept.report).await;
    swept.report.closing_error =
        accounted.err().map(|error| format!("what is left was not recorded: {error}"));
    close(engine, actor, options, swept, &[]).await
}

/// Brings the requests up to date with what is left of their erasures.
pub(super) async fn account(
    engine: &Engine,
    schema: &Schema,
    actor: &Actor,
    mandate: Mandate,
    whole: bool,
    report: &mut Report,
) -> Result<()> {
    if report.stopped == Some(Stop::Cancelled) {
        return Ok(());
    }
    let reader = Reader::new(engine, schema, engine.clock.now());
    for (id, mut findings) in census::take(&reader, mandate, whole).await? {
        // The last account is of every dataset.
        if findings.remaining.is_empty() && !findings.whole {
            let Some(last) = census::take(&reader, Mandate::Erasure(id), true).await?.remove(&id) else {
                continue;
            };
            findings = last;
        }
        let Findings { remaining, kept, later, whole, had, has, marked } = findings;
        let (mut tx, recorder) = engine.begin_noting(actor).await?;
        let mut request = subjects::register::find(&mut *tx, id).await?;
        let Some(work) = register::work(&mut *tx, id).await? else { continue };
        let mut outcome = ErasureOutcome {
            erased: work.erased,
            erased_at: work.erased_at,
            remaining: remaining.into_values().collect(),
            kept,
            later,
        };
        if let Some(before) = request.erasure.clone().filter(|_| !whole) {
            outcome.kept = before.kept.into_iter().chain(outcome.kept).collect();
            outcome.later = before.later.into_iter().chain(outcome.later).collect();
        }
        // A restore or another worker may have given it more to do since the census looked.
        if work.marked != marked || !work.archives.is_subset(&had.archives) {
            continue;
        }
        let settle = |work: &mut register::Work| {
            work.tables.retain(|table, _| has.tables.contains(table));
            (work.archives, work.counted) = (has.archives, true);
        };
        register::update(&mut *tx, id, settle).await?;
        let remaining = outcome.remaining.iter().map(|own| own.count).sum();
        if request.erasure.as_ref() != Some(&outcome) {
            let changed = request.apply(SubjectEvent::Erase(outcome), actor.name(), recorder.at)?;
            request = subjects::register::record(&mut *tx, &recorder, changed).await?;
        }
        tx.commit().await?;
        report.erasures.push(ErasureStatus { request: id, state: request.state, remaining });
    }
    Ok(())
}
