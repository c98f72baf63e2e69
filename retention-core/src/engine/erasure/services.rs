//! Passes erasures on to the outside services, and records each confirmation.

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::task::JoinSet;

use super::archived;
use crate::audit::Event;
use crate::base::{Actor, ErrorCode, Instant, Place, SubjectRequestId, quoted};
use crate::engine::context::Engine;
use crate::engine::external::Folder;
use crate::engine::load::{Reader, SubjectWalk};
use crate::engine::options::RunOptions;
use crate::engine::registers::ERASURES;
use crate::engine::registers::erasures::{ServiceProgress, Work};
use crate::engine::report::{Failure, Report};
use crate::engine::schema::Schema;
use crate::engine::services::texts;
use crate::engine::write::ServiceErasure;
use crate::engine::write::handles::{Call, CallFailure};
use crate::engine::{Result, registers};
use crate::eval::{ActiveErasure, HoldIndex, Ids, Reach, RunMode};
use crate::model::{Obstacle, Remainder};
use crate::policy::{Policy, Service};
use crate::store::Access;

const ID_REUSED: &str =
    "the id may have passed to someone else; erase the person at the service yourself, and close the request";
const VALUE_SHARED: &str = "a value that it needs is someone else's too; erase the person at the service yourself, and close the request";
const VALUE_UNKNOWN: &str = "a value that it needs was not known when the erasure began; erase the person at the service yourself, and close the request";

const KIND_UNKNOWN: &str = "the request has no subject kind, so the service could take the id for someone else's; erase the person at the service yourself, and close the request";

/// Why an erasure is not sent to a service for now.
type Wait = (Obstacle, Option<String>);

struct Sender<'a> {
    reader: Reader<'a>,
    actor: &'a Actor,
    /// The services that have left a call waiting. They get no further call, so that one costs a run one timeout.
    hung: BTreeSet<&'a str>,
}

/// Sends each erasure that `mode` includes to the services that have not confirmed it. Failures go in the report.
pub(crate) async fn send(
    engine: &Engine,
    schema: &Schema,
    actor: &Actor,
    (mode, options): (RunMode, &RunOptions),
    report: &mut Report,
) {
    if engine.policy.model.erasure_settings.services.is_empty() || report.stopped.is_some() {
        return;
    }
    let mut sender =
        Sender { reader: Reader::new(engine, schema, engine.clock.now()), actor, hung: BTreeSet::new() };
    let sent = options.cancellation.run_until_cancelled(sender.send_all(mode, report)).await;
    if let Some(Err(error)) = sent {
        report
            .service_failures
            .push(Failure::because("the erasures were not sent to the outside services", &error));
    }
}

/// Returns each service that has yet to confirm an erasure, with what it is waiting for.
pub(super) fn unconfirmed(policy: &Policy, erasing: &ActiveErasure, work: &Work) -> Vec<Remainder> {
    let remainder = |name: &String, (obstacle, detail): Wait, until: Option<Instant>| Remainder {
        dataset: name.clone(),
        is_service: true,
        archive: None,
        obstacle,
        detail,
        basis: None,
        count: 0,
        until: until.map(|until| (until, until)),
        needs_attention: obstacle == Obstacle::Unreadable,
        records: Vec::new(),
    };
    let services = &policy.model.erasure_settings.services;
    let waiting = waiting(policy, erasing, work).map(|service| {
        let (obstacle, detail) = work
            .services
            .get(&service.name.text)
            .and_then(|progress| progress.wait.clone())
            .unwrap_or((Obstacle::Pending, None));
        let until = service
            .grace
            .filter(|_| obstacle == Obstacle::Grace)
            .map(|grace| policy.period_end(erasing.begun_at, grace));
        remainder(&service.name.text, (obstacle, detail), until)
    });
    let is_dropped = |(name, progress): &(&String, &ServiceProgress)| {
        progress.confirmed_at.is_none() && services.iter().all(|service| service.name.text != **name)
    };
    let dropped = work.services.iter().filter(is_dropped);
    waiting
        .chain(dropped.map(|(name, _)| {
            remainder(
                name,
                (Obstacle::Unreadable, Some("the policy no longer has the service".to_owned())),
                None,
            )
        }))
        .collect()
}

fn waiting<'p>(
    policy: &'p Policy,
    erasing: &ActiveErasure,
    work: &Work,
) -> impl Iterator<Item = &'p Service> {
    policy.model.erasure_settings.services.iter().filter(|service| {
        service.knows(erasing.subject_kind.as_deref())
            && work.services.get(&service.name.text).is_none_or(|progress| progress.confirmed_at.is_none())
    })
}

impl<'a> Sender<'a> {
    async fn send_all(&mut self, mode: RunMode, report: &mut Report) -> Result<()> {
        let engine = self.reader.engine;
        let mut tx = engine.store.begin(Access::Read).await?;
        let mut erasures = Vec::new();
        for erasing in ERASURES.open(&mut tx).await?.into_iter().filter(|erasing| mode.includes(erasing)) {
            let work = registers::erasures::work(&mut tx, erasing.request).await?.unwrap_or_default();
            let services: Vec<&'a Service> = waiting(&engine.policy, &erasing, &work).collect();
            let attempts = work.services.values().map(|progress| progress.attempts).max();
            erasures.extend((!services.is_empty()).then_some((attempts, erasing, services)));
        }
        drop(tx);
        // If one request makes a service hang, the others still get their turn.
        erasures.sort_by_key(|(attempts, ..)| *attempts);
        for (_, erasing, services) in erasures {
            let mut calls = JoinSet::new();
            let mut called = Vec::new();
            for (position, (name, call)) in
                self.begin(&erasing, services, report).await?.into_iter().enumerate()
            {
                calls.spawn(async move { (position, call.await) });
                called.push(name);
            }
            while let Some(ended) = calls.join_next().await {
                let Ok((position, answer)) = ended else { continue };
                self.record(erasing.request, called[position], answer, report).await?;
            }
        }
        Ok(())
    }

    /// Notes why each service that cannot be called has to wait, and returns the calls to the others.
    async fn begin(
        &self,
        erasing: &ActiveErasure,
        services: Vec<&'a Service>,
        report: &mut Report,
    ) -> Result<Vec<(&'a str, Call<()>)>> {
        let engine = self.reader.engine;
        let mut waits = Vec::new();
        let mut ready = Vec::new();
        for service in services.into_iter().filter(|service| !self.hung.contains(service.name.text.as_str()))
        {
            match (
                self.own_wait(erasing, service).await?,
                engine.erasers.for_erasure(service, &engine.policy),
            ) {
                (Some(wait), _) => waits.push((service, wait)),
                (None, Some(eraser)) => ready.push((service, eraser)),
                (None, None) => {
                    let message = format!(
                        "the service {} has no `exec`, and this program has attached no eraser for it",
                        quoted(&service.name.text)
                    );
                    let warning = Place::default()
                        .problem(message, "erasures wait for a run by the program that attaches it");
                    report
                        .warnings
                        .extend(Some(warning).filter(|warning| !report.warnings.contains(warning)));
                }
            }
        }
        // The records are read before the fence is taken. If the holds change meanwhile, they are read again.
        for _ in 0..3 {
            let (holds, by_records) = self.wait_for_records(erasing).await?;
            let mut view = self.reader.open(Access::Dispose).await?;
            if !view.holds.erasures.all.iter().any(|active| active.request == erasing.request) {
                break;
            }
            if !Arc::ptr_eq(&holds, &view.holds) {
                continue;
            }
            if let Some(wait) =
                holds.covers_person(erasing, view.now.holds).then_some((Obstacle::Hold, None)).or(by_records)
            {
                waits.extend(ready.drain(..).map(|(service, _)| (service, wait.clone())));
            }
            let note = |work: &mut Work| {
                for (service, wait) in waits {
                    work.services.entry(service.name.text.clone()).or_default().wait = Some(wait);
                }
            };
            registers::erasures::update(&mut view.tx, erasing.request, note).await?;
            if ready.is_empty() {
                view.tx.commit().await?;
                break;
            }
            let names: Vec<&'a str> = ready.iter().map(|(service, _)| service.name.text.as_str()).collect();
            let calls =
                ServiceErasure { erasing, checked_under: &holds, services: ready }.begin(view).await?;
            return Ok(names.into_iter().zip(calls).collect());
        }
        Ok(Vec::new())
    }

    /// Returns why one service must wait, whatever the holds say.
    async fn own_wait(&self, erasing: &ActiveErasure, service: &Service) -> Result<Option<Wait>> {
        let Reader { engine, schema, as_of, .. } = self.reader;
        if service.grace.is_some_and(|grace| as_of < engine.policy.period_end(erasing.begun_at, grace)) {
            return Ok(Some((Obstacle::Grace, None)));
        }
        if erasing.subject_kind.is_none()
            && !service.kinds.is_empty()
            && engine.policy.model.subject_kinds().len() > 1
        {
            return Ok(Some((Obstacle::Unreadable, Some(KIND_UNKNOWN.to_owned()))));
        }
        let identifiers = schema.compiled.identifiers_of(erasing.subject_kind.as_deref());
        for identifier in
            identifiers.filter(|identifier| service.send.iter().any(|name| name.text == identifier.name))
        {
            let Some(values) = erasing.values.get(&identifier.name).map(texts) else {
                return Ok(Some((Obstacle::Unreadable, Some(VALUE_UNKNOWN.to_owned()))));
            };

            let mut view = self.reader.open(Access::Read).await?;
            if view.could_mistake(identifier, values, (erasing.person(), erasing.tenant.as_ref())).await? {
                return Ok(Some((Obstacle::Unreadable, Some(VALUE_SHARED.to_owned()))));
            }
        }
        Ok(None)
    }

    /// Returns why the person's records make every service wait, and the holds under which they were read.
    async fn wait_for_records(&self, erasing: &ActiveErasure) -> Result<(Arc<HoldIndex>, Option<Wait>)> {
        let schema = self.reader.schema;
        let compiled = &schema.compiled;
        let holds = Arc::clone(&self.reader.open(Access::Read).await?.holds);
        let Some(erasure) = holds.erasures.all.iter().position(|active| active.request == erasing.request)
        else {
            return Ok((holds, None));
        };
        let may_be_held =
            holds.ids().next().is_some() || compiled.datasets.iter().any(|spec| spec.hold_flag.is_some());
        let ids = Ids::of_people([erasing.person()]);
        let mut wait = None;
        for dataset in compiled.declared().filter(|&dataset| may_be_held || schema.has_everyone(dataset)) {
            let shows_reuse = schema.has_everyone(dataset) && compiled.erasure_action(dataset).is_some();
            let mut walk = SubjectWalk::to_erase(compiled, dataset, &ids, Reach::Equal);
            while let Some((view, records)) = walk.next(&self.reader).await? {
                // The caller notices that the holds have changed, and asks again.
                if !Arc::ptr_eq(&holds, &view.holds) {
                    return Ok((holds, None));
                }
                for record in records
                    .iter()
                    .filter(|record| holds.erasures.naming(compiled, record).certain.contains(&erasure))
                {
                    if holds.is_held_as_record(compiled, record, view.now.holds) {
                        return Ok((holds, Some((Obstacle::Hold, None))));
                    }
                    let is_anonymized = record.cover.get().is_some_and(|cover| cover.anonymized);
                    if shows_reuse && !is_anonymized && !record.covered_by().contains(&erasure) {
                        wait = Some((Obstacle::Unreadable, Some(ID_REUSED.to_owned())));
                    }
                }
            }
        }
        if may_be_held && self.has_held_archive(erasing.request).await? {
            return Ok((holds, Some((Obstacle::Hold, None))));
        }
        Ok((holds, wait))
    }

    /// Returns whether one of the person's archived records is held for its own sake, or may be.
    async fn has_held_archive(&self, request: SubjectRequestId) -> Result<bool> {
        let mut view = self.reader.open(Access::Read).await?;
        for id in registers::erasures::work(&mut view.tx, request).await?.unwrap_or_default().archives {
            for archive in archived::with_replacements(&mut view.tx, id).await? {
                let folder = Folder::of(self.reader.engine, &archive)?;
                let Ok(snapshot) = folder.read_records().await else { return Ok(true) };
                let theirs = archived::evaluate_records(&mut view, request, &folder, &snapshot).await?;
                let compiled = &self.reader.schema.compiled;
                if theirs
                    .iter()
                    .any(|own| view.holds.is_held_as_record(compiled, &own.record, view.now.holds))
                {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Records a service's answer. A confirmation gets an audit entry, even if the request has been closed meanwhile.
    async fn record(
        &mut self,
        request: SubjectRequestId,
        service: &'a str,
        answer: std::result::Result<(), CallFailure>,
        report: &mut Report,
    ) -> Result<()> {
        let (mut tx, recorder) = self.reader.engine.begin_shared(self.actor).await?;
        let mut attempts = 1;
        let note = |work: &mut Work| {
            let progress = work.services.entry(service.to_owned()).or_default();
            attempts = progress.attempts;
            progress.is_unanswered = answer.as_ref().is_err_and(|failure| failure.is_hung);
            progress.confirmed_at = progress.confirmed_at.or(answer.is_ok().then_some(recorder.at));
            progress.wait =
                answer.as_ref().err().map(|failure| (Obstacle::Pending, Some(failure.message.clone())));
        };
        registers::erasures::update(&mut tx, request, note).await?;
        match answer {
            Ok(()) => {
                let service = service.to_owned();
                recorder
                    .append(&mut tx, None, |_| Event::ServiceConfirmed { request, service, attempts })
                    .await?;
            }
            Err(CallFailure { message, is_hung }) => {
                self.hung.extend(is_hung.then_some(service));
                let message = format!(
                    "the service {} did not confirm erasure {request}: {message}; the next run tries again",
                    quoted(service)
                );
                report.service_failures.push(Failure::new(ErrorCode::ServiceFailed, message));
            }
        }
        Ok(tx.commit().await?)
    }
}
