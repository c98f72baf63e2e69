//! Listing and deciding approval requests.

use chrono::{DateTime, Utc};
use serde::Serialize;

use crate::audit::Recorder;
use crate::base::{
    Actor, ApprovalId, ApprovalState, Error, ErrorCode, Key, Reason, Refusal, quoted, require_text,
};
use crate::engine::approval::ledger::{ApprovalLedger, Standing, matter, nomination};
use crate::engine::approval::review::Review;
use crate::engine::context::Engine;
use crate::engine::load::members::Members;
use crate::engine::load::{Extra, Pager, Reader, RootRecord, View};
use crate::engine::registers::approvals::Request;
use crate::engine::registers::{APPROVALS, Secrets};
use crate::engine::{Result, load, registers, run};
use crate::eval::{Obstacles, Route};
use crate::model::{Approval, ApprovalEvent, Exception, NewException, Scope, Term};
use crate::policy::Action;
use crate::store::{Access, Filter, Paging};

/// The register of approval requests.
///
/// A run opens a request when it finds due records that need an approval. Every decision takes the fence exclusively,
/// so that no batch acts on an earlier state, and writes an audit entry.
///
#[doc = include_str!("../example.txt")]
/// // The table `logs` has three old records, of the users 1, 2 and 3.
/// // Its rule has `approval = "review"`, of one stage for the role `legal`.
/// # let retention = logs(&(RULE.replace("days'", "days', approval = 'review'") + "\napprovals.review.stages = [{ role = 'legal' }]")).await?;
/// let report = retention.run(&scheduler).await?;
/// assert_eq!(report.datasets["logs"].awaiting_approval, 3);
///
/// let counsel = Actor::new("counsel").with_role("legal");
/// retention.approvals().approve(&counsel, report.pending_approvals[0]).await?;
/// assert_eq!(retention.run(&scheduler).await?.datasets["logs"].disposed, 3);
/// # Ok(()) }
/// ```
#[derive(Debug, Clone, Copy)]
pub struct Approvals<'a> {
    pub(crate) engine: &'a Engine,
}

/// A record in an approval request. Its descendants are not listed separately.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Candidate {
    /// The record's key.
    pub key: Vec<String>,
    /// Whether a reviewer has rejected or excluded it.
    pub refused: bool,
    /// The reasons that the record's own rules, minimum retention periods and holds give now.
    pub reasons: Vec<Reason>,
}

impl Approvals<'_> {
    /// Returns every approval request, open or closed, oldest first.
    ///
    /// # Errors
    /// [`Error::Store`] if the register cannot be read.
    pub async fn list(&self) -> Result<Vec<Approval>> {
        let all: Vec<Request> = APPROVALS.all(&mut self.engine.store.begin(Access::Read).await?).await?;
        Ok(all.into_iter().filter(|request| request.sealed).map(|request| self.as_of_now(request)).collect())
    }

    /// Returns the approval request with this id.
    ///
    /// # Errors
    /// [`Error::NotFound`] if there is none with this id.
    pub async fn get(&self, id: ApprovalId) -> Result<Approval> {
        Ok(self.as_of_now(
            registers::approvals::get(&mut self.engine.store.begin(Access::Read).await?, id).await?,
        ))
    }

    /// Returns up to `limit` of the request's records that still exist, without their descendants.
    ///
    /// This scans the request's dataset, because a request does not store the keys of its records.
    ///
    /// # Errors
    /// [`Error::NotFound`] if there is no such request, or [`Error::Input`] if the policy no longer has the request's
    /// dataset or approval procedure.
    pub async fn candidates(&self, id: ApprovalId, limit: usize) -> Result<Vec<Candidate>> {
        let approval = self.get(id).await?;
        let schema = self.engine.schema().await?;
        let dataset = schema.compiled.find(&approval.dataset)?;
        let matter = matter(&schema, &approval)?;
        let reader = Reader::new(self.engine, &schema, self.engine.clock.now());
        let mut found = Vec::new();
        let mut after = None;
        while found.len() < limit {
            let mut view = reader.open(Access::Read).await?;
            let paging = Paging { after: after.as_ref(), limit: Pager::SIZE, reverse: false };
            let (records, next) = view.scan(dataset, &Filter::All, paging, Extra::None).await?;
            let standings =
                ApprovalLedger::open(&mut view).await?.standings(&mut view, matter, &records).await?;
            let in_request = records
                .iter()
                .zip(standings)
                .filter(|(_, standing)| is_in_request(id, *standing) || *standing == Standing::Refused(id));
            found.extend(in_request.take(limit - found.len()).map(|(record, standing)| Candidate {
                key: record.shown_key(&schema.compiled),
                refused: standing == Standing::Refused(id),
                reasons: Route::own(&view.context(), record, matter.action, Obstacles::default()).reasons(),
            }));
            after = next;
            if after.is_none() {
                break;
            }
        }
        Ok(found)
    }

    /// Opens the approval requests that [`Retention::delete`](crate::Retention::delete) needs for one record, and
    /// returns them.
    ///
    /// # Errors
    /// The same as `delete` if something other than an approval keeps the record. [`Refusal::AwaitingApproval`] if
    /// every approval that is missing has been requested already, or [`Error::Input`] if none is missing.
    pub async fn request(
        &self,
        actor: &Actor,
        dataset: &str,
        key: impl Into<Key>,
        reason: &str,
    ) -> Result<Vec<Approval>> {
        self.engine.policy.authorize(actor, None)?;
        require_text("reason", reason)?;
        let schema = self.engine.schema().await?;
        let reader = Reader::new(self.engine, &schema, self.engine.clock.now());
        let (root, timing) = run::evaluate_deletion(&reader, dataset, &key.into()).await?;
        let review = Review::of(&reader, &root, Action::Delete, true).await?;
        match review.reasons(&schema) {
            reasons if reasons.is_empty() => {
                return Err(Error::input(
                    ErrorCode::NothingToDo,
                    "the deletion needs no further approval; go ahead and delete the record",
                ));
            }
            reasons if review.unasked().is_empty() => return Err(Refusal::AwaitingApproval(reasons).into()),
            _ => {}
        }
        let (mut view, recorder) = self.engine.begin_exclusive_view(&reader, actor).await?;
        Secrets::establish(&mut view.tx, None, &recorder).await?;
        let mut opened = Vec::new();
        for matter in review.unasked() {
            let mut members = Members::new(&schema, &root, Action::Delete);
            let mut id = None;
            while let Some(records) = members.next(&mut view).await? {
                let nomination = nomination(&view, matter, &root, records, timing);
                id = ApprovalLedger::enrol(&mut view, &nomination, actor, Some(reason)).await?.or(id);
            }
            let Some(id) = id else { continue };
            let mut request = APPROVALS.find(&mut view.tx, id).await?.ok_or_else(|| APPROVALS.missing(id))?;
            request.seal(&mut view.tx, &recorder).await?;
            opened.push(request.approval);
        }
        view.tx.commit().await?;
        Ok(opened)
    }

    /// Records the actor's approval at the request's current stage.
    ///
    /// # Errors
    /// [`Refusal::NotAuthorized`] if the actor lacks that stage's role. [`Refusal::SamePerson`] if the actor opened the
    /// request or has approved it already. [`Refusal::ApprovalState`] if the request is not pending, or was opened
    /// under different rules.
    pub async fn approve(&self, actor: &Actor, id: ApprovalId) -> Result<Approval> {
        self.get(id).await?;
        let (mut tx, recorder) = self.engine.begin_exclusive(actor).await?;
        let mut request = registers::approvals::get(&mut tx, id).await?;
        let approve = ApprovalEvent::Approve {
            by: actor.name().to_owned(),
            expires_at: request.expiry(recorder.policy, recorder.at),
        };
        request.approval.apply(approve.clone(), recorder.at)?;
        self.engine
            .policy
            .authorize(actor, request.approval.next_stage().map(|stage| stage.role.as_str()))?;
        if request.has_terms_of(recorder.policy) != Some(true) {
            let why =
                "the rules have changed since it was opened; the next run replaces it with a new request";
            return Err(Refusal::ApprovalState { approval: id, state: ApprovalState::Pending, why }.into());
        }
        request.change(&mut tx, &recorder, approve, None).await?;
        request.ask(&mut tx, &recorder).await?;
        tx.commit().await?;
        Ok(request.approval)
    }

    /// Rejects a pending request. Runs do not ask for approval of its records again until the request is
    /// [reopened](Approvals::reopen).
    ///
    /// # Errors
    /// [`Refusal::NotAuthorized`] unless the actor has the role of one of the request's stages, or
    /// [`Refusal::ApprovalState`] if the request's state does not allow this step.
    pub async fn reject(&self, actor: &Actor, id: ApprovalId, reason: &str) -> Result<Approval> {
        self.decide(
            actor,
            id,
            ApprovalEvent::Reject { by: actor.name().to_owned(), reason: reason.to_owned() },
            reason,
        )
        .await
    }

    /// Withdraws a request that is pending or approved. The next run opens a new request for its records.
    ///
    /// Whoever opened the request may cancel it without having a reviewer's role.
    ///
    /// # Errors
    /// As [`Approvals::reject`].
    pub async fn cancel(&self, actor: &Actor, id: ApprovalId, reason: &str) -> Result<Approval> {
        self.decide(
            actor,
            id,
            ApprovalEvent::Cancel { by: actor.name().to_owned(), reason: reason.to_owned() },
            reason,
        )
        .await
    }

    /// Allows runs to ask for approval again for the records that were rejected or excluded in a closed request.
    ///
    /// # Errors
    /// As [`Approvals::reject`].
    pub async fn reopen(&self, actor: &Actor, id: ApprovalId, reason: &str) -> Result<Approval> {
        self.decide(actor, id, ApprovalEvent::Reopen, reason).await
    }

    /// Removes a record and its descendants from an open request. They are then treated as rejected, and the request
    /// goes on for its other records.
    ///
    /// # Errors
    /// As [`Approvals::reject`], and [`Error::NotFound`] if the record is not in the request.
    pub async fn exclude(
        &self,
        actor: &Actor,
        id: ApprovalId,
        dataset: &str,
        key: impl Into<Key>,
        reason: &str,
    ) -> Result<Approval> {
        let schema = self.engine.schema().await?;
        let reader = Reader::new(self.engine, &schema, self.engine.clock.now());
        let (mut view, recorder, mut request, root) =
            self.begin_record_decision(&reader, actor, id, (dataset, key.into()), reason).await?;
        let matter = matter(&schema, &request.approval)?;
        let mut ledger = ApprovalLedger::open(&mut view).await?;
        let mut members = Members::new(&schema, &root, matter.action);
        let mut count = 0;
        while let Some(records) = members.next(&mut view).await? {
            let standings = ledger.standings(&mut view, matter, &records).await?;
            count += standings.iter().filter(|standing| is_in_request(id, **standing)).count() as u64;
            // A descendant's own rule may have put it in another request, so this is not limited to request `id`.
            let open = records.into_iter().zip(standings).filter(|(_, standing)| !standing.is_refused());
            ledger
                .exclude(&mut view, matter, id, &open.map(|(record, _)| record).collect::<Vec<_>>())
                .await?;
        }
        request.change(&mut view.tx, &recorder, ApprovalEvent::Exclude(count), Some(reason)).await?;
        view.tx.commit().await?;
        Ok(request.approval)
    }

    /// Keeps one record of an open request until a later date, by granting an exception in the reviewer's name.
    ///
    /// # Errors
    /// As [`Approvals::exclude`], and [`Error::Input`] if the policy does not allow an exception to last that long.
    pub async fn extend(
        &self,
        actor: &Actor,
        id: ApprovalId,
        dataset: &str,
        key: impl Into<Key>,
        until: DateTime<Utc>,
        reason: &str,
    ) -> Result<Exception> {
        let schema = self.engine.schema().await?;
        let reader = Reader::new(self.engine, &schema, self.engine.clock.now());
        let (mut view, recorder, _, root) =
            self.begin_record_decision(&reader, actor, id, (dataset, key.into()), reason).await?;
        let new = NewException::new(
            Scope::dataset(dataset).key(root.key),
            Term::Until(until),
            format!("in the review of {id}: {reason}"),
        );
        let exception = registers::exceptions::enter(&mut view.tx, &schema, &recorder, new, true).await?;
        view.tx.commit().await?;
        Ok(exception)
    }

    fn as_of_now(&self, request: Request) -> Approval {
        Approval { state: request.approval.state_at(self.engine.clock.now()), ..request.approval }
    }

    /// Fails unless the actor has the role of at least one of the request's stages.
    fn authorise_reviewer(&self, actor: &Actor, approval: &Approval) -> Result<()> {
        let mut roles = approval.stages.iter().map(|stage| stage.role.as_str());
        let role =
            roles.clone().find(|role| self.engine.policy.has_role(actor, role)).or_else(|| roles.next());
        self.engine.policy.authorize(actor, role)
    }

    async fn decide(
        &self,
        actor: &Actor,
        id: ApprovalId,
        event: ApprovalEvent,
        reason: &str,
    ) -> Result<Approval> {
        require_text("reason", reason)?;
        let known = self.get(id).await?;
        if !(matches!(event, ApprovalEvent::Cancel { .. }) && known.requested_by.contains(actor.name())) {
            self.authorise_reviewer(actor, &known)?;
        }
        let (mut tx, recorder) = self.engine.begin_exclusive(actor).await?;
        let mut request = registers::approvals::get(&mut tx, id).await?;
        request.change(&mut tx, &recorder, event, Some(reason)).await?;
        tx.commit().await?;
        Ok(request.approval)
    }

    /// Begins the transaction for a reviewer's decision on one record. It fails unless the request is open and includes
    /// the record.
    async fn begin_record_decision<'r>(
        &self,
        reader: &'r Reader<'r>,
        actor: &'r Actor,
        id: ApprovalId,
        (name, key): (&str, Key),
        reason: &str,
    ) -> Result<(View<'r>, Recorder<'r>, Request, RootRecord)> {
        require_text("reason", reason)?;
        self.authorise_reviewer(actor, &self.get(id).await?)?;
        let dataset = reader.schema.compiled.find(name)?;
        let (mut view, recorder) = reader.engine.begin_exclusive_view(reader, actor).await?;
        let request = registers::approvals::get(&mut view.tx, id).await?;
        request.approval.apply(ApprovalEvent::Exclude(0), recorder.at)?;
        let found = load::find(&mut view, dataset, &key).await?;
        let records = view.fetch(dataset, found.as_slice(), Extra::None).await?;
        let matter = matter(reader.schema, &request.approval)?;
        let standings = ApprovalLedger::open(&mut view).await?.standings(&mut view, matter, &records).await?;
        let missing = || {
            Error::not_found(
                ErrorCode::RecordNotFound,
                format!(
                    "request {id} does not include the record {} of {}",
                    quoted(&key.to_string()),
                    quoted(name)
                ),
            )
        };
        let key = found
            .filter(|_| standings.iter().any(|standing| is_in_request(id, *standing)))
            .ok_or_else(missing)?;
        Ok((view, recorder, request, RootRecord { dataset, key }))
    }
}

/// Returns whether a record with this standing is pending or approved in request `id`.
pub(crate) fn is_in_request(id: ApprovalId, standing: Standing) -> bool {
    standing == Standing::Pending(id) || standing == Standing::Approved(id)
}
