//! Storing subject requests.

use super::scopes::digested;
use super::{Register, Registered, Secrets, Topic};
use crate::audit::{Event, Recorder};
use crate::base::{SubjectRequestId, SubjectState};
use crate::engine::services::texts;
use crate::engine::write::handles::Tx;
use crate::engine::{Result, registers};
use crate::eval::AwaitedExport;
use crate::model::{Export, NewSubjectRequest, Scope, SubjectEvent, SubjectKind, SubjectRequest};

pub(crate) const SUBJECT_REQUESTS: Register<SubjectRequest> = Register::new("subject request");

impl Registered for SubjectRequest {
    type Id = SubjectRequestId;

    fn id(&self) -> SubjectRequestId {
        self.id
    }

    fn is_open(&self) -> bool {
        SubjectRequest::is_open(self)
    }
}

/// Adds a new request to the register. The caller must have locked the head of the audit trail, as for [`record`].
pub(crate) async fn enter(
    tx: &mut Tx,
    recorder: &Recorder<'_>,
    new: NewSubjectRequest,
) -> Result<SubjectRequest> {
    let id = SUBJECT_REQUESTS.next_id(tx).await?;
    record(tx, recorder, SubjectRequest::new(id, new, recorder.actor, recorder.at, recorder.policy)?).await
}

/// Stores a request together with the audit entry for its last step. Closing an erasure request also ends the erasure.
pub(crate) async fn record(
    tx: &mut Tx,
    recorder: &Recorder<'_>,
    mut request: SubjectRequest,
) -> Result<SubjectRequest> {
    append(tx, recorder, &request).await?;
    if request.kind == SubjectKind::Erasure && !request.is_open() {
        let erasing = registers::ERASURES.find(tx, request.id).await?;
        let identifiers =
            erasing.iter().flat_map(|erasing| erasing.values.values()).flat_map(texts).collect();
        registers::erasures::end(tx, request.id).await?;
        if request.state != SubjectState::Rejected {
            forget_others(tx, recorder, &request, identifiers).await?;
            request.forget();
        }
    }
    if request.kind == SubjectKind::Erasure && request.state == SubjectState::Fulfilled {
        let role = recorder.policy.model.request_role.as_ref();
        registers::alerts::post(tx, recorder, role, Topic::ErasureCompleted { request: request.id }).await?;
    }
    // The request would otherwise be the only record of this person.
    if request.state == SubjectState::Fulfilled && request.export.as_ref().is_some_and(Export::is_empty) {
        request.forget();
    }
    await_export(tx, &request).await?;
    SUBJECT_REQUESTS.put(tx, &request).await?;
    Ok(request)
}

/// Records whether an access request is waiting for its export.
async fn await_export(tx: &mut Tx, request: &SubjectRequest) -> Result<()> {
    if request.kind != SubjectKind::Access {
        return Ok(());
    }
    let awaited = request.is_open().then(|| AwaitedExport {
        request: request.id.to_string(),
        subjects: request.subject.iter().cloned().collect(),
        subject_kind: request.subject_kind.clone(),
        tenant: request.tenant.clone(),
        is_pressing: request.state != SubjectState::Received && request.export.is_none(),
    });
    registers::awaited::set(tx, &request.id.to_string(), awaited).await
}

/// Records that each open access request is waiting for its export, since one stored by an older program may not be
/// marked so. It is called before a run. The caller must have locked the head of the audit trail.
pub(crate) async fn await_exports(tx: &mut Tx) -> Result<()> {
    for request in SUBJECT_REQUESTS.open(tx).await? {
        await_export(tx, &request).await?;
    }
    Ok(())
}

async fn append(tx: &mut Tx, recorder: &Recorder<'_>, request: &SubjectRequest) -> Result<()> {
    let scope = Scope {
        tenant: request.tenant.clone(),
        subject_kind: request.subject_kind.clone(),
        ..Scope::subjects(&request.subject)
    };
    let event = Event::SubjectRequestChanged {
        request: request.id,
        asks: request.kind,
        step: request.steps.last().map(|last| last.step.clone()).unwrap_or_default(),
        state: request.state,
        scope: digested(&scope, &Secrets::establish(tx, None, recorder).await?.own),
        due_at: request.due_at,
        manifest: request.export.as_ref().map(|export| export.manifest.clone()),
    };
    recorder.append(tx, None, |_| event).await.map(drop)
}

/// Removes an erased person's id and addresses from their other requests. A request that was received after the erasure began is left
/// alone, because the id may by then be someone else's.
async fn forget_others(
    tx: &mut Tx,
    recorder: &Recorder<'_>,
    erased: &SubjectRequest,
    mut identifiers: Vec<String>,
) -> Result<()> {
    let begun_at = erased.steps.iter().find(|step| step.step == "begun").map(|step| step.at);
    let subject = erased.person()?;
    identifiers.retain(|value| value.contains('@'));
    for mut other in SUBJECT_REQUESTS.all(tx).await? {
        let is_by_address =
            identifiers.iter().any(|address| other.may_be_about(address, &None, &erased.tenant));
        if other.id == erased.id
            || !(is_by_address || other.is_about(subject, &erased.subject_kind, &erased.tenant))
            || Some(other.received_at) > begun_at
        {
            continue;
        }
        if other.is_open() && other.kind == SubjectKind::Correction {
            other = other.apply(SubjectEvent::Reject(String::new()), recorder.actor.name(), recorder.at)?;
            append(tx, recorder, &other).await?;
        }
        if !other.is_open() {
            other.forget();
            SUBJECT_REQUESTS.put(tx, &other).await?;
        }
    }
    Ok(())
}
