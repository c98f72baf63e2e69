//! The register of subject requests.

mod corrections;
pub(crate) mod replay;

use std::io::BufRead;

use serde::Serialize;

use crate::base::{Actor, Error, Period, SubjectRequestId, SubjectState, require_text};
use crate::engine::context::Engine;
use crate::engine::export::{Audience, Destination, Order};
use crate::engine::options::RunOptions;
use crate::engine::people::FoundSubject;
use crate::engine::registers::SUBJECT_REQUESTS;
use crate::engine::report::Report;
use crate::engine::run::erase;
use crate::engine::{Result, people, registers};
use crate::model::{
    Confirmation, ErasureOutcome, NewSubjectRequest, Production, SubjectEvent, SubjectKind, SubjectRequest,
};
use crate::store::{Access, ObjectStore};
use replay::{Replay, ReplayOptions};

/// The register of subject requests, in which a person asks for access to their data, its correction or its erasure.
///
/// Anyone may open a request. Every other change needs the policy's role for requests.
///
#[doc = include_str!("../../example.txt")]
/// // The table `logs` has three old records, of the users 1, 2 and 3.
/// # let retention = logs(RULE).await?;
/// let (requests, officer) = (retention.subject_requests(), Actor::new("privacy officer"));
/// let id = requests.open(&officer, NewSubjectRequest::new(SubjectKind::Erasure, "2")).await?.id;
/// requests.verify(&officer, id, "signed in").await?;
/// let (request, report) = requests.erase(&officer, id).await?;
/// assert_eq!((request.state, report.datasets["logs"].disposed), (SubjectState::Fulfilled, 1));
/// # Ok(()) }
/// ```
#[derive(Debug, Clone, Copy)]
pub struct SubjectRequests<'a> {
    pub(crate) engine: &'a Engine,
}

/// What an erasure would do if it were carried out now.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ErasurePreview {
    /// The request.
    pub id: SubjectRequestId,
    /// The state that the request would be in.
    pub state: SubjectState,
    /// What would have been erased by then, and what would remain. Each outside service is assumed to confirm.
    pub erasure: ErasureOutcome,
    /// The same work in the form of a plan, with the warnings and the records that [`RunOptions::going`] asks for.
    pub report: Report,
}

impl SubjectRequests<'_> {
    /// Finds the people whom a value may stand for: those who have it as their id, or as an identifier that a `matches`,
    /// a `send` or `search_for` names. Other spellings count, such as another letter case. Archives are not searched.
    ///
    /// # Errors
    /// [`Error::Input`] if the value is blank, or [`Error::Policy`] if the policy does not fit the schema.
    pub async fn find(&self, value: &str) -> Result<Vec<FoundSubject>> {
        require_text("value", value)?;
        people::find(self.engine, &self.engine.schema().await?, value.trim()).await
    }

    /// Says what [`SubjectRequests::erase_with`] would do. It changes nothing, takes no lock and calls no service. The
    /// request need not be verified yet.
    ///
    /// It carries out the real erasure on a stand-in that keeps every change in memory. So it cannot foresee only what a
    /// trigger would do, and a write that the database or a store would refuse.
    ///
    /// # Errors
    /// As [`SubjectRequests::erase`].
    pub async fn preview_erasure(
        &self,
        actor: &Actor,
        id: SubjectRequestId,
        options: &RunOptions,
    ) -> Result<ErasurePreview> {
        let rehearsal = SubjectRequests { engine: &self.engine.for_rehearsal() };
        if rehearsal.get(id).await?.state == SubjectState::Received {
            rehearsal.verify(actor, id, "assumed").await?;
        }
        let unpaced = RunOptions { rate: None, max_replica_lag: None, ..options.clone() };
        let (request, mut report) = rehearsal.erase_with(actor, id, &unpaced).await?;
        report.datasets.values_mut().for_each(|counts| counts.disposed = 0);
        let report = Report {
            plan: true,
            evidence: None,
            pending_approvals: Vec::new(),
            erasures: Vec::new(),
            ..report
        };
        Ok(ErasurePreview { id, state: request.state, erasure: request.erasure.unwrap_or_default(), report })
    }

    /// Opens a request, and sets its deadline.
    ///
    /// # Errors
    /// [`Error::Input`] if the subject's or the tenant's id is blank, the time of receipt is in the future, or the
    /// policy has several kinds of subject and the request does not give one of them.
    pub async fn open(&self, actor: &Actor, new: NewSubjectRequest) -> Result<SubjectRequest> {
        self.engine.policy.require_subject_kind(new.subject_kind())?;
        SubjectRequest::new(
            SubjectRequestId(0),
            new.clone(),
            actor,
            self.engine.clock.now(),
            &self.engine.policy,
        )?;
        let (mut tx, recorder) = self.engine.begin_shared(actor).await?;
        let request = registers::subjects::enter(&mut tx, &recorder, new).await?;
        tx.commit().await?;
        Ok(request)
    }

    /// Records that the person's identity has been checked, and how.
    ///
    /// # Errors
    /// [`Refusal::NotAuthorized`](crate::Refusal::NotAuthorized) if the actor lacks the role, or
    /// [`Refusal::SubjectState`](crate::Refusal::SubjectState) if the request's state does not allow this step.
    pub async fn verify(&self, actor: &Actor, id: SubjectRequestId, method: &str) -> Result<SubjectRequest> {
        require_text("method", method)?;
        self.change(actor, id, |_| SubjectEvent::Verify(method.to_owned())).await
    }

    /// Extends the request's deadline by a period.
    ///
    /// # Errors
    /// As [`SubjectRequests::verify`].
    pub async fn extend(
        &self,
        actor: &Actor,
        id: SubjectRequestId,
        by: Period,
        reason: &str,
    ) -> Result<SubjectRequest> {
        require_text("reason", reason)?;
        let policy = &self.engine.policy;
        self.change(actor, id, |request| SubjectEvent::Extend {
            until: policy.period_end(request.due_at, by),
            reason: reason.to_owned(),
        })
        .await
    }

    /// Rejects a request, or records that the person has withdrawn it.
    ///
    /// An erasure that is under way stops. Records that it has already erased stay erased.
    ///
    /// # Errors
    /// As [`SubjectRequests::verify`].
    pub async fn reject(&self, actor: &Actor, id: SubjectRequestId, reason: &str) -> Result<SubjectRequest> {
        require_text("reason", reason)?;
        self.change(actor, id, |_| SubjectEvent::Reject(reason.to_owned())).await
    }

    /// Closes a request that is partly fulfilled and cannot be taken further. An erasure that is under way stops.
    ///
    /// # Errors
    /// As [`SubjectRequests::verify`].
    pub async fn close(&self, actor: &Actor, id: SubjectRequestId, reason: &str) -> Result<SubjectRequest> {
        require_text("reason", reason)?;
        self.change(actor, id, |_| SubjectEvent::Close(reason.to_owned())).await
    }

    /// Carries out a verified erasure request, as far as holds, minimum retention periods and approvals allow.
    ///
    /// While any of the person's records remain to be erased, the request is partly fulfilled and every run continues
    /// it.
    ///
    /// # Errors
    /// As [`SubjectRequests::verify`]. [`Error::Policy`] if a dataset with a `subject` has no `on_erasure`,
    /// [`Error::NotFound`] if no record belongs to the person, or [`Error::Input`] if the id may belong to several
    /// people.
    ///
    /// An error means that nothing was erased. Once erasing has begun, failures go in the report instead.
    pub async fn erase(&self, actor: &Actor, id: SubjectRequestId) -> Result<(SubjectRequest, Report)> {
        self.erase_with(actor, id, &RunOptions::new()).await
    }

    /// Does the same as [`SubjectRequests::erase`], with options that set the pace.
    ///
    /// # Errors
    /// As [`SubjectRequests::erase`].
    pub async fn erase_with(
        &self,
        actor: &Actor,
        id: SubjectRequestId,
        options: &RunOptions,
    ) -> Result<(SubjectRequest, Report)> {
        self.authorize(actor)?;
        let report = Box::pin(erase::fulfil(self.engine, actor, self.get(id).await?, options)).await?;
        Ok((self.get(id).await?, report))
    }

    /// Returns a confirmation to send to the person, which describes their erasure as of the last run.
    ///
    /// # Errors
    /// [`Error::NotFound`] if there is no such request. [`Refusal::SubjectState`](crate::Refusal::SubjectState) if the
    /// request is not an erasure that has begun, or was rejected.
    pub async fn confirmation(&self, id: SubjectRequestId) -> Result<Confirmation> {
        let request = self.get(id).await?;
        let outcome = request
            .erasure
            .as_ref()
            .filter(|_| request.state != SubjectState::Rejected)
            .ok_or_else(|| request.refusal("it has no erasure to confirm"))?;
        Ok(Confirmation::new(&request, outcome, &self.engine.policy))
    }

    /// Repeats the erasures that were undone by restoring a backup.
    ///
    /// It erases the people whose erasures are in an [exported](crate::audit::export) audit trail but not in the
    /// database. Call it before the application writes again, because the application may give their ids to other
    /// people.
    ///
    /// # Errors
    /// As [`SubjectRequests::erase`]. [`Refusal::Unsound`](crate::Refusal::Unsound) if the export does not verify, or
    /// [`Refusal::RestraintsLost`](crate::Refusal::RestraintsLost) if the export has holds or exceptions in force that
    /// the database lacks.
    pub async fn replay(
        &self,
        actor: &Actor,
        export: impl BufRead + Send,
        options: &ReplayOptions,
    ) -> Result<Replay> {
        self.authorize(actor)?;
        Box::pin(replay::replay(self.engine, actor, export, options)).await
    }

    /// Answers a verified access request by writing the person's records and files to `out`, which must be empty.
    ///
    /// If something had to be left out, the request is partly fulfilled and can be answered again. If nothing is found, the
    /// export says so, and the register forgets the person's id.
    ///
    /// # Errors
    /// As [`SubjectRequests::verify`]. [`Error::Input`] if `out` is not empty, [`Error::NotFound`] if the id is stored
    /// only in another spelling or tenant, or [`Error::Store`]. An incomplete export is removed again, and has no manifest
    /// while it exists.
    pub async fn export(
        &self,
        actor: &Actor,
        id: SubjectRequestId,
        out: &dyn ObjectStore,
    ) -> Result<SubjectRequest> {
        self.authorize(actor)?;
        let request = self.get(id).await?;
        let schema = self.engine.schema().await?;
        if request.kind != SubjectKind::Access {
            return Err(request.refusal("it does not ask for an export").into());
        }
        let owned = schema
            .compiled
            .declared()
            .filter(|&dataset| schema.compiled.can_belong_to(dataset, request.subject_kind.as_deref()));
        let scope = Production {
            datasets: owned.map(|dataset| (schema.compiled.datasets[dataset].name.clone(), None)).collect(),
            tenant: request.tenant.clone(),
            subject_kind: request.subject_kind.clone(),
            ..Production::of([request.person()?])
        };
        let order = Order::new(self.engine, &schema, &scope, Audience::Subject(id)).await?;
        let to = Destination::check(self.engine, out).await?;
        self.change(actor, id, |_| SubjectEvent::Begin).await?;
        let export = order.write(&id.to_string(), to).await?;
        let recorded = self.change(actor, id, |_| SubjectEvent::Export(export)).await;
        if matches!(recorded, Err(Error::Refused(_))) {
            to.discard().await;
        }
        recorded
    }

    /// Returns every request, open or closed, oldest first.
    ///
    /// # Errors
    /// [`Error::Store`] if the register cannot be read.
    pub async fn list(&self) -> Result<Vec<SubjectRequest>> {
        SUBJECT_REQUESTS.all(&mut self.engine.store.begin(Access::Read).await?).await
    }

    /// Returns the open requests whose deadlines have passed.
    ///
    /// # Errors
    /// As [`SubjectRequests::list`].
    pub async fn overdue(&self) -> Result<Vec<SubjectRequest>> {
        let mut open = SUBJECT_REQUESTS.open(&mut self.engine.store.begin(Access::Read).await?).await?;
        open.retain(|request| request.is_overdue(self.engine.clock.now()));
        Ok(open)
    }

    /// Returns the request with this id.
    ///
    /// # Errors
    /// [`Error::NotFound`] if there is none with this id.
    pub async fn get(&self, id: SubjectRequestId) -> Result<SubjectRequest> {
        SUBJECT_REQUESTS.get(&mut self.engine.store.begin(Access::Read).await?, id).await
    }

    fn authorize(&self, actor: &Actor) -> Result<()> {
        self.engine.policy.authorize(actor, self.engine.policy.model.request_role.as_deref())
    }

    async fn change(
        &self,
        actor: &Actor,
        id: SubjectRequestId,
        event: impl FnOnce(&SubjectRequest) -> SubjectEvent,
    ) -> Result<SubjectRequest> {
        self.authorize(actor)?;
        // Look the request up first, so that a mistyped id does not create the engine's tables. A change to an erasure
        // takes the fence exclusively, so that none of its batches can commit after it has ended.
        let (mut tx, recorder) = match self.get(id).await?.kind {
            SubjectKind::Erasure => self.engine.begin_exclusive(actor).await?,
            SubjectKind::Access | SubjectKind::Correction => self.engine.begin_shared(actor).await?,
        };
        let request = SUBJECT_REQUESTS.get(&mut tx, id).await?;
        let changed = request.apply(event(&request), actor.name(), recorder.at)?;
        let changed = registers::subjects::record(&mut tx, &recorder, changed).await?;
        tx.commit().await?;
        Ok(changed)
    }
}
