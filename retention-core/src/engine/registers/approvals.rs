//! Requests for approval as the store keeps them.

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

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Request {
    pub(crate) approval: Approval,
    /// The [terms](Policy::terms) on which its records were put forward.
    pub(crate) terms: String,
    /// Until it is sealed it can gain records, and nobody can see or decide it. Afterwards it cannot.
    pub(crate) sealed: bool,
}

impl Request {
    /// `None` if the policy does not have the dataset, and so has no say.
    pub(crate) fn has_terms_of(&self, policy: &Policy) -> Option<bool> {
        let dataset = policy.model.datasets.position(|dataset| dataset.name == self.approval.dataset)?;
        Some(policy.terms(dataset, &self.approval.procedure) == self.terms)
    }

    /// Fixes the set of records and asks for the first decision.
    pub(crate) async fn seal(&mut self, tx: &mut Tx, recorder: &Recorder<'_>) -> Result<()> {
        self.sealed = true;
        // Another run may have gathered the records and died, but this actor opens the request.
        self.approval.requested_by.insert(recorder.actor.name().to_owned());
        self.approval.requested_at = recorder.at;
        self.approval.expires_at = self.expiry(recorder.policy, recorder.at);
        recorder
            .append(tx, None, |_| Event::ApprovalRequested { approval: Box::new(self.approval.clone()) })
            .await?;
        self.ask(tx, recorder).await?;
        APPROVALS.put(tx, self).await
    }

    pub(crate) fn expiry(&self, policy: &Policy, from: Instant) -> Option<Instant> {
        let procedure = policy.model.procedures.iter().find(|own| own.name == self.approval.procedure)?;
        Some(policy.model.calendar.add(from, procedure.expires?))
    }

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

    /// Notifies the role whose turn has just come.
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

pub(crate) async fn get(tx: &mut Tx, id: ApprovalId) -> Result<Request> {
    APPROVALS.find(tx, id).await?.filter(|request| request.sealed).ok_or_else(|| APPROVALS.missing(id))
}

/// Before a run: closes the requests that have expired or whose rules have changed, and returns those that are approved.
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

/// After a run: records what it has carried out, and seals what has been gathered. Returns the pending requests.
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
