//! Storing approval requests, and updating them before and after a run.

use serde::{Deserialize, Serialize};

use super::{Register, Registered, Topic, outbox};
use crate::audit::{Event, Recorder};
use crate::base::{ApprovalId, ApprovalState, Instant};
use crate::engine::Result;
use crate::engine::write::handles::Tx;
use crate::model::{Approval, ApprovalEvent};
use crate::policy::Policy;

pub(crate) const APPROVALS: Register<Request> = Register::new("approval");

impl Registered for Request {
    type Id = ApprovalId;

    fn id(&self) -> ApprovalId {
        self.approval.id
    }

    fn is_open(&self) -> bool {
        self.approval.is_open()
    }
}

/// An approval request as it is stored.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Request {
    pub(crate) approval: Approval,
    /// The digest of the [terms](Policy::terms) under which the request was opened.
    pub(crate) terms: String,
    /// Whether the set of records is final. Until then records can be added, and nobody can see or decide the request.
    pub(crate) sealed: bool,
}

impl Request {
    /// Returns whether the policy has the terms under which the request was opened, or `None` if the policy does not
    /// have the request's dataset.
    pub(crate) fn has_terms_of(&self, policy: &Policy) -> Option<bool> {
        let dataset = policy.model.datasets.position(|dataset| dataset.name == self.approval.dataset)?;
        Some(policy.terms(dataset, &self.approval.procedure) == self.terms)
    }

    /// Makes the set of records final, and notifies the reviewers of the first stage.
    pub(crate) async fn seal(&mut self, tx: &mut Tx, recorder: &Recorder<'_>) -> Result<()> {
        self.sealed = true;
        // Another run may have collected the records and then crashed. This actor counts as a requester either way.
        self.approval.requested_by.insert(recorder.actor.name().to_owned());
        self.approval.requested_at = recorder.at;
        self.approval.expires_at = self.expiry(recorder.policy, recorder.at);
        recorder
            .append(tx, None, |_| Event::ApprovalRequested { approval: Box::new(self.approval.clone()) })
            .await?;
        self.ask(tx, recorder).await?;
        APPROVALS.put(tx, self).await
    }

    /// Returns when the request expires, counting from `from`. It is `None` if the procedure sets no expiry.
    pub(crate) fn expiry(&self, policy: &Policy, from: Instant) -> Option<Instant> {
        let procedure =
            policy.model.procedures.iter().find(|procedure| procedure.name == self.approval.procedure)?;
        Some(policy.model.calendar.add(from, procedure.expires?))
    }

    /// Applies an event to the request, and stores the request together with an audit entry.
    pub(crate) async fn change(
        &mut self,
        tx: &mut Tx,
        recorder: &Recorder<'_>,
        event: ApprovalEvent,
        reason: Option<&str>,
    ) -> Result<()> {
        let step: &str = (&event).into();
        self.approval = self.approval.apply(event, recorder.at)?;
        let Approval { id, state, candidates, .. } = &self.approval;
        let step = step.to_owned();
        let reason = reason.map(str::to_owned);
        let event = Event::ApprovalChanged {
            approval: *id,
            step,
            reason,
            state: *state,
            excluded: candidates.excluded,
        };
        recorder.append(tx, None, |_| event).await?;
        APPROVALS.put(tx, self).await
    }

    /// Notifies the role of the next stage, unless someone has already approved at that stage.
    pub(crate) async fn ask(&self, tx: &mut Tx, recorder: &Recorder<'_>) -> Result<()> {
        let approval = &self.approval;
        let Some(stage) = approval.next_stage().filter(|stage| stage.approved_by.is_empty()) else {
            return Ok(());
        };
        let topic = Topic::ApprovalWanted {
            approval: approval.id,
            role: stage.role.clone(),
            action: approval.action,
            records: approval.candidates.records.clone(),
        };
        let to = recorder.policy.model.roles.get(&stage.role).cloned().unwrap_or_default();
        outbox::post(tx, recorder.at, to, topic).await.map(drop)
    }
}

/// Returns a sealed request. One that is not sealed yet counts as missing.
pub(crate) async fn get(tx: &mut Tx, id: ApprovalId) -> Result<Request> {
    APPROVALS.find(tx, id).await?.filter(|request| request.sealed).ok_or_else(|| APPROVALS.missing(id))
}

/// Closes the requests that have expired or whose rules have changed, and returns the approved ones. It is called
/// before a run.
pub(crate) async fn prepare(tx: &mut Tx, recorder: &Recorder<'_>) -> Result<Vec<Approval>> {
    const CHANGED: &str = "the rules that it was opened under have changed";
    let mut approved = Vec::new();
    for mut request in APPROVALS.open(tx).await? {
        let state = request.approval.state_at(recorder.at);
        if state == ApprovalState::Expired {
            request.change(tx, recorder, ApprovalEvent::Expire, None).await?;
        } else if request.has_terms_of(recorder.policy) == Some(false) {
            let cancel =
                ApprovalEvent::Cancel { by: recorder.actor.name().to_owned(), reason: CHANGED.to_owned() };
            request.change(tx, recorder, cancel, Some(CHANGED)).await?;
        } else if state == ApprovalState::Approved {
            approved.push(request.approval);
        }
    }
    Ok(approved)
}

/// Marks the `executed` requests as carried out, seals the new ones, and returns the pending ones. It is called after a
/// run.
pub(crate) async fn finish(
    tx: &mut Tx,
    recorder: &Recorder<'_>,
    executed: &[ApprovalId],
) -> Result<Vec<ApprovalId>> {
    let mut pending = Vec::new();
    for mut request in APPROVALS.open(tx).await? {
        let id = request.approval.id;
        let state = request.approval.state_at(recorder.at);
        if !request.sealed && request.has_terms_of(recorder.policy) == Some(true) {
            request.seal(tx, recorder).await?;
        } else if state == ApprovalState::Approved && executed.contains(&id) {
            request.change(tx, recorder, ApprovalEvent::Execute, None).await?;
        }
        pending.extend((request.sealed && state == ApprovalState::Pending).then_some(id));
    }
    Ok(pending)
}
