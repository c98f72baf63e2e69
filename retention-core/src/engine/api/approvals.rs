//! Deciding requests for approval.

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

/// The register of requests for approval. Runs open them. Every decision takes the fence exclusively,
/// so that no batch acts on an earlier state, and leaves an audit entry.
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

/// One record at the top of a family in a request.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Candidate {
    /// Its key.
    pub key: Vec<String>,
    /// Whether a reviewer has rejected or excluded it.
    pub refused: bool,
    /// What its own rules, floors and holds say of it now.
    pub reasons: Vec<Reason>,
}

impl Approvals<'_> {
    /// Every request there has been, oldest first.
    ///
    /// # Errors
    /// [`Error::Store`] if the register cannot be read.
    pub async fn list(&self) -> Result<Vec<Approval>> {
        let all: Vec<Request> = APPROVALS.all(&mut self.engine.store.begin(Access::Read).await?).await?;
        Ok(all.into_iter().filter(|request| request.sealed).map(|request| self.as_of_now(request)).collect())
    }

    /// One request.
    ///
    /// # Errors
    /// [`Error::NotFound`] if there is none with this id.
    pub async fn get(&self, id: ApprovalId) -> Result<Approval> {
        Ok(self.as_of_now(
            registers::approvals::get(&mut self.engine.store.begin(Access::Read).await?, id).await?,
        ))
    }

    /// The first `limit` records of the request's own dataset that it still has. It scans the dataset,
    /// since a request stores no keys.
    ///
    /// # Errors
    /// [`Error::NotFound`], or [`Error::Input`] if the policy lacks the request's dataset or procedure.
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
            let own = records
                .iter()
                .zip(standings)
                .filter(|(_, standing)| has(id, *standing) || *standing == Standing::Refused(id));
            found.extend(own.take(limit - found.len()).map(|(record, standing)| Candidate {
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

    /// Asks for the approvals that [`Retention::delete`](crate::Retention::delete) needs for one record.
    ///
    /// # Errors
    /// As `delete` if something else keeps the record, and [`Error::Input`] if there is nothing to ask for.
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
        let (top, timing) = run::judge_request(&reader, dataset, &key.into()).await?;
        let review = Review::of(&reader, &top, Action::Delete, true).await?;
        match review.reasons(&schema) {
            reasons if reasons.is_empty() => {
                return Err(Error::input(
                    ErrorCode::NothingToDo,
                    "the deletion lacks no approval; go ahead with it",
                ));
            }
            reasons if review.unasked().is_empty() => return Err(Refusal::AwaitingApproval(reasons).into()),
            _ => {}
        }
        let (mut view, recorder) = self.engine.begin_judging(&reader, actor).await?;
        Secrets::establish(&mut view.tx, None, &recorder).await?;
        let mut opened = Vec::new();
        for matter in review.unasked() {
            let mut members = Members::new(&schema, &top, Action::Delete);
            let mut id = None;
            while let Some(records) = members.next(&mut view).await? {
                let nomination = nomination(&view, matter, &top, records, timing);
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

    /// Gives one person's approval at the request's present stage.
    ///
    /// # Errors
    /// [`Refusal::NotAuthorized`] without that stage's role, [`Refusal::SamePerson`] for its requester
    /// or someone who has approved it, or [`Refusal::ApprovalState`].
    pub async fn approve(&self, actor: &Actor, id: ApprovalId) -> Result<Approval> {
        self.get(id).await?;
        let (mut tx, recorder) = self.engine.begin_deciding(actor).await?;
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
            let why = "it was opened under other rules than this policy's; the next run replaces it";
            return Err(Refusal::ApprovalState { approval: id, state: ApprovalState::Pending, why }.into());
        }
        request.change(&mut tx, &recorder, approve, None).await?;
        request.ask(&mut tx, &recorder).await?;
        tx.commit().await?;
        Ok(request.approval)
    }

    /// Rejects a pending request. No run puts its records forward again until it is [reopened](Approvals::reopen).
    ///
    /// # Errors
    /// [`Refusal::NotAuthorized`] without the role of one of its stages, or [`Refusal::ApprovalState`].
    pub async fn reject(&self, actor: &Actor, id: ApprovalId, reason: &str) -> Result<Approval> {
        self.decide(
            actor,
            id,
            ApprovalEvent::Reject { by: actor.name().to_owned(), reason: reason.to_owned() },
            reason,
        )
        .await
    }

    /// Withdraws a request that is pending or approved. The next run asks again. Its requester may do this too.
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

    /// Lets the records that were rejected or excluded in a closed request be put forward again.
    ///
    /// # Errors
    /// As [`Approvals::reject`].
    pub async fn reopen(&self, actor: &Actor, id: ApprovalId, reason: &str) -> Result<Approval> {
        self.decide(actor, id, ApprovalEvent::Reopen, reason).await
    }

    /// Takes a record and its descendants out of an open request, as if they alone had been rejected.
    ///
    /// # Errors
    /// As [`Approvals::reject`], and [`Error::NotFound`] if the request does not have the record.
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
        let (mut view, recorder, mut request, top) =
            self.single_out(&reader, actor, id, (dataset, key.into()), reason).await?;
        let matter = matter(&schema, &request.approval)?;
        let mut ledger = ApprovalLedger::open(&mut view).await?;
        let mut members = Members::new(&schema, &top, matter.action);
        let mut count = 0;
        while let Some(records) = members.next(&mut view).await? {
            let standings = ledger.standings(&mut view, matter, &records).await?;
            count += standings.iter().filter(|standing| has(id, **standing)).count() as u64;
            // A descendant may be in another request, under a rule of its own.
            let open = records.into_iter().zip(standings).filter(|(_, standing)| !standing.is_refused());
            ledger
                .exclude(&mut view, matter, id, &open.map(|(record, _)| record).collect::<Vec<_>>())
                .await?;
        }
        request.change(&mut view.tx, &recorder, ApprovalEvent::Exclude(count), Some(reason)).await?;
        view.tx.commit().await?;
        Ok(request.approval)
    }

    /// Keeps one record of an open request until a later date, by an exception in the reviewer's name.
    ///
    /// # Errors
    /// As [`Approvals::exclude`], and [`Error::Input`] if the policy allows no exception that long.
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
        let (mut view, recorder, _, top) =
            self.single_out(&reader, actor, id, (dataset, key.into()), reason).await?;
        let new = NewException::new(
            Scope::dataset(dataset).key(top.key),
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
        let (mut tx, recorder) = self.engine.begin_deciding(actor).await?;
        let mut request = registers::approvals::get(&mut tx, id).await?;
        request.change(&mut tx, &recorder, event, Some(reason)).await?;
        tx.commit().await?;
        Ok(request.approval)
    }

    /// Starts a reviewer's decision on one record of an open request.
    async fn single_out<'r>(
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
        let (mut view, recorder) = reader.engine.begin_judging(reader, actor).await?;
        let request = registers::approvals::get(&mut view.tx, id).await?;
        request.approval.apply(ApprovalEvent::Exclude(0), recorder.at)?;
        let found = load::find(&mut view, dataset, &key).await?;
        let records = view.fetch(dataset, found.as_slice(), Extra::None).await?;
        let matter = matter(reader.schema, &request.approval)?;
        let standings = ApprovalLedger::open(&mut view).await?.standings(&mut view, matter, &records).await?;
        let missing = || {
            Error::not_found(
                ErrorCode::RecordNotFound,
                format!("{id} does not have the record {} of {}", quoted(&key.to_string()), quoted(name)),
            )
        };
        let key =
            found.filter(|_| standings.iter().any(|standing| has(id, *standing))).ok_or_else(missing)?;
        Ok((view, recorder, request, RootRecord { dataset, key }))
    }
}

pub(crate) fn has(id: ApprovalId, standing: Standing) -> bool {
    standing == Standing::Pending(id) || standing == Standing::Approved(id)
}
