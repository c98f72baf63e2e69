//! Requests for approval as the store keeps them.

use serde::{Deserialize, Serialize};

use crate::audit::{Event, Recorder};
use crate::engine::outbox::Topic;
use crate::engine::{Result, documents, outbox};
use crate::store::Transaction;
use crate::time::Instant;
use crate::{Approval, ApprovalEvent, ApprovalId, ApprovalState, Policy};

pub(in crate::engine) const KIND: &str = "approval";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::engine) struct Request {
    pub(in crate::engine) approval: Approval,
    /// The [terms](Policy::terms) on which its records were put forward.
    pub(in crate::engine) terms: String,
    /// Until it is sealed it can gain records, and nobody can see or decide it. Afterwards it cannot.
    pub(in crate::engine) sealed: bool,
}

impl Request {
    /// `None` if the policy does not have the dataset, and so has no say.
    pub(in crate::engine) fn has_terms_of(&self, policy: &Policy) -> Option<bool> {
        let dataset = policy.datasets().position(|name| name == self.approval.dataset)?;
        Some(policy.terms(dataset, &self.approval.procedure) == self.terms)
    }

    pub(in crate::engine) async fn put(&self, tx: &mut dyn Transaction) -> Result<()> {
        documents::put(tx, KIND, &documents::padded(self.approval.id.0), self.approval.is_open(), self).await
    }

    /// Fixes the set of records and asks for the first decision.
    pub(in crate::engine) async fn seal(
        &mut self,
        tx: &mut dyn Transaction,
        recorder: &Recorder<'_>,
    ) -> Result<()> {
        self.sealed = true;
        // Another run may have gathered the records and died, but this actor opens the request.
        self.approval.requested_by.insert(recorder.actor.name().to_owned());
        self.approval.requested_at = recorder.at;
        self.approval.expires_at = self.expiry(recorder.policy, recorder.at);
        recorder
            .append(tx, None, |_| Event::ApprovalRequested { approval: Box::new(self.approval.clone()) })
            .await?;
        self.ask(tx, recorder).await?;
        self.put(tx).await
    }

    pub(in crate::engine) fn expiry(&self, policy: &Policy, from: Instant) -> Option<Instant> {
        let procedure = policy.model.procedures.iter().find(|own| own.name == self.approval.procedure)?;
        Some(policy.model.calendar.add(from, procedure.expires?))
    }

    pub(in crate::engine) async fn change(
        &mut self,
        tx: &mut dyn Transaction,
        recorder: &Recorder<'_>,
        event: ApprovalEvent,
        reason: Option<&str>,
    ) -> Result<()> {
        let step = match event {
            ApprovalEvent::Approve { .. } => "approve",
            ApprovalEvent::Reject { .. } => "reject",
            ApprovalEvent::Cancel { .. } => "cancel",
            ApprovalEvent::Exclude(_) => "exclude",
            ApprovalEvent::Reopen => "reopen",
            ApprovalEvent::Execute => "execute",
            ApprovalEvent::Expire => "expire",
        };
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
        self.put(tx).await
    }

    /// Notifies the role whose turn has just come.
    pub(in crate::engine) async fn ask(
        &self,
        tx: &mut dyn Transaction,
        recorder: &Recorder<'_>,
    ) -> Result<()> {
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

pub(in crate::engine) async fn find(tx: &mut dyn Transaction, id: ApprovalId) -> Result<Option<Request>> {
    documents::get(tx, KIND, &documents::padded(id.0)).await
}

pub(in crate::engine) async fn get(tx: &mut dyn Transaction, id: ApprovalId) -> Result<Request> {
    find(tx, id).await?.filter(|request| request.sealed).ok_or_else(|| documents::missing(KIND, id))
}

pub(in crate::engine) async fn open(tx: &mut dyn Transaction) -> Result<Vec<Request>> {
    documents::all(tx, KIND, true).await
}

/// Before a run: closes the requests that have expired or whose rules have changed, and returns those that are approved.
pub(in crate::engine) async fn prepare(
    tx: &mut dyn Transaction,
    recorder: &Recorder<'_>,
) -> Result<Vec<Approval>> {
    const CHANGED: &str = "the rules that it was opened under have changed";
    let mut approved = Vec::new();
    for mut request in open(tx).await? {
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
pub(in crate::engine) async fn finish(
    tx: &mut dyn Transaction,
    recorder: &Recorder<'_>,
    executed: &[ApprovalId],
) -> Result<Vec<ApprovalId>> {
    let mut pending = Vec::new();
    for mut request in open(tx).await? {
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
